"""What cannot be measured of a SoapySDR driver, and was read in its source."""

import math
from dataclasses import dataclass, field


@dataclass(frozen=True)
class Quirks:
    """The defaults suit a driver of which nothing is known."""

    address_keys: tuple[str, ...] = ()
    """It searches the network unless one of these says which device is meant."""
    rx_options: dict[str, str] = field(default_factory=dict)
    deaf_antennas: tuple[str, ...] = ()
    tx_antenna: str | None = None
    """While it transmits, the receiver is switched away from this port without a word."""
    tx_queue_samples: float = math.inf
    """A write beyond so many blocks, whatever its time-out."""
    has_tx_status: bool = True


QUIRKS = {
    "uhd": Quirks(address_keys=("serial", "addr", "resource", "name"), tx_antenna="TX/RX"),
    "remote": Quirks(address_keys=("remote",)),
    # Its default transfer lasts 55 ms or more, and every test would have to wait one out.
    "rtlsdr": Quirks(rx_options={"bufflen": "16384", "buffers": "64"}),
    "lime": Quirks(deaf_antennas=("NONE", "LNAL_NC")),
    # Its status call never reports an underflow, and spins for ever if the radio's counter stands still.
    "bladerf": Quirks(tx_queue_samples=16 * 4096, has_tx_status=False),
}
