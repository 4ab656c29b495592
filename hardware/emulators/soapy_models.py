"""The radios that the SoapySDR emulator can be. Those whose real drivers run on ``stacks/`` are not among them."""

from dataclasses import dataclass, replace


@dataclass(frozen=True)
class Model:
    """The defaults are like a USRP B200's with a fixed master clock."""

    tuning_hz: tuple[float, float] = (70e6, 6e9)
    clock_hz: float | None = 32e6
    """Rates are this over a whole number. Without it, a rate must lie within ``rates_hz``."""
    rates_hz: tuple[tuple[float, float], ...] = ((62.5e3, 32e6),)
    listed_rates_hz: tuple[float, ...] = ()
    """What the driver advertises, if that is less than what works."""
    top_gain_db: float = 76.0
    gain_step_db: float = 1.0
    top_tx_gain_db: float | None = 89.75
    full_duplex: bool = True
    has_agc: bool = True
    antennas: tuple[str, ...] = ("RX2", "TX/RX")
    adc_bits: int = 12
    extra_gain_db: float = 0.0
    uhd: bool = True
    """It has true timestamps and a lock sensor, and fills a read across packets."""
    stamps: bool = True
    packet: int = 2040
    packets: int = 16
    tune_s: float = 2e-3
    """How long the call takes."""
    settle_s: float = 1e-3
    """How long after that the receiver is deaf."""
    restart_s: float = 0.0
    """The pause after an overflow."""
    echoes: bool = False
    """It reports any rate or frequency as taken. It keeps its last valid rate, and is deaf beyond its range."""
    gain_sign: int = 1
    """-1 if its gain is a reduction, and 0 if the gain does nothing."""
    filters_hz: tuple[float, ...] = ()
    """Its only analog filters, which are steep. It takes the widest that is no wider than asked."""
    datagram: int = 0
    """The packet that it admits to. Its queue runs empty between these, while the radio behind moves ``packet``."""
    delay_s: float = 0.0
    """How long samples are under way."""
    blocks: bool = False
    """A read waits for samples even with a time-out of zero."""
    flushes: bool = False
    """An overflow empties the queue, and is reported at once."""


_DONGLE = Model(
    tuning_hz=(24e6, 1766e6),
    clock_hz=None,
    rates_hz=((225_001, 300e3), (900_001, 3.2e6)),
    top_gain_db=49.6,
    gain_step_db=0.8,
    top_tx_gain_db=None,
    antennas=("RX",),
    adc_bits=8,
    extra_gain_db=16.0,
    uhd=False,
    packet=131072,
    packets=15,
    tune_s=5e-3,
    settle_s=5e-4,
)
MODELS = {
    "b200": Model(),
    "x300": Model(
        tuning_hz=(10e6, 6e9),
        clock_hz=200e6,
        rates_hz=((200e6 / 1024, 200e6),),
        top_gain_db=31.5,
        gain_step_db=0.5,
        top_tx_gain_db=31.5,
        has_agc=False,
        adc_bits=14,
        packet=1996,
        packets=256,
        restart_s=0.05,
    ),
    "unlisted": replace(_DONGLE, packet=8192, listed_rates_hz=(250e3, 1.024e6, 2.048e6, 3.2e6)),
    "airspy": replace(
        _DONGLE,
        tuning_hz=(24e6, 1800e6),
        rates_hz=((2.5e6, 2.5e6), (10e6, 10e6)),
        top_gain_db=45.0,
        adc_bits=12,
        extra_gain_db=0.0,
        packet=65536,
        packets=8,
        echoes=True,
        flushes=True,
    ),
    "sdrplay": replace(
        _DONGLE,
        rates_hz=((2e6, 10.66e6),),
        top_gain_db=66.0,
        adc_bits=12,
        extra_gain_db=-10.0,
        packet=8192,
        gain_sign=-1,
        filters_hz=(200e3, 300e3, 600e3, 1.536e6, 5e6, 6e6, 7e6, 8e6),
        flushes=True,
    ),
    "remote": replace(_DONGLE, packet=32768, datagram=714, delay_s=0.02, stamps=False),
    "bladerf": Model(uhd=False, packet=4096, packets=32, blocks=True),
    "deaf": Model(gain_sign=0),
    "sound-card": replace(_DONGLE, tuning_hz=(0, 6e9), clock_hz=96e3, rates_hz=((48e3, 96e3),), packet=1024),
}
