"""What cannot be measured of a SoapySDR driver, and was read in its source."""

import math
from dataclasses import dataclass, field

from sdr_sense.radios.live.gain import NOMINAL_SHARE


@dataclass(frozen=True)
class Quirks:
    """The defaults suit a driver of which nothing is known."""

    address_keys: tuple[str, ...] = ()
    """It searches the network unless one of these says which device is meant."""
    usb_types: tuple[str, ...] = ()
    """The values of ``type`` with which it looks on USB alone. The first is used if there is no address."""
    aborts_when_gone: bool = False
    """A command to a radio that has left the network throws inside a destructor, which aborts the process."""
    keeps_old_packets: bool = False
    """A new stream can begin with what the last one left in flight, so only timestamps can date its samples."""
    kernel_driver: str | None = None
    """A module of Linux that takes the device for itself."""
    rx_options: dict[str, str] = field(default_factory=dict)
    skips_slots: bool = False
    """If a transfer arrives while another is being read, it hands out an old slot of its ring of 8-bit samples."""
    gain_steps_db: dict[str, float] = field(default_factory=dict)
    """It rounds these stages' gains down to such steps, but reports what it was asked for."""
    nominal_share: float = NOMINAL_SHARE
    """Where in its range of gains a search starts, and a calibration is made."""
    whole_db: bool = False
    """It cuts the fraction off a gain, but reports that only once a stream has been set up."""
    unlocked_words: str | None = None
    """What its library prints when the tuner fails, while the call succeeds."""
    divides_clock: bool = False
    """Its rates are a master clock over a whole number, as in UHD. It may raise that clock, and so exceed its list."""
    deaf_antennas: tuple[str, ...] = ()
    tx_antenna: str | None = None
    """While it transmits, the receiver is switched away from this port without a word."""
    tx_queue_samples: float = math.inf
    """A write beyond so many blocks, whatever its time-out."""
    has_tx_status: bool = True
    times_bursts: bool = False
    """It starts a burst at a given time, and reports how the burst ended."""


QUIRKS = {
    "uhd": Quirks(
        address_keys=("addr", "resource"),
        usb_types=("b200", "b100", "usrp1"),
        aborts_when_gone=True,
        keeps_old_packets=True,
        divides_clock=True,
        tx_antenna="TX/RX",
        times_bursts=True,
    ),
    "remote": Quirks(address_keys=("remote",)),
    "rtlsdr": Quirks(
        kernel_driver="dvb_usb_rtl28xxu",
        # Its default transfer lasts 55 ms or more, and every test would have to wait one out. Of these short ones,
        # enough wait in the kernel (asyncBuffs) and in the driver (buffers) to outlast a stall of 0.2 s.
        rx_options={"bufflen": "16384", "buffers": "128", "asyncBuffs": "64"},
        nominal_share=0.78,  # 38 dB: a step lower, an antenna's noise hardly shows over that of the 8-bit converter
        whole_db=True,
        unlocked_words="PLL not locked",
    ),
    "hackrf": Quirks(
        kernel_driver="hackrf",
        rx_options={"buffers": "32"},
        skips_slots=True,
        gain_steps_db={"LNA": 8.0, "VGA": 2.0},
        nominal_share=0.5,  # its range is so wide that 10 dB more would fill the headroom with noise alone
    ),
    "lime": Quirks(deaf_antennas=("NONE", "LNAL_NC")),
    # Its status call never reports an underflow, and spins for ever if the radio's counter stands still.
    "bladerf": Quirks(tx_queue_samples=16 * 4096, has_tx_status=False),
}
