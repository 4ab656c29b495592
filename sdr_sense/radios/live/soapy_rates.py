"""Which of a SoapySDR radio's sample rates work well."""

import math

Ranges = list[tuple[float, float]]

TRANSFER_S = 0.0135
"""Every test and every withdrawal waits for a transfer, so one should last no longer than about this.

It is an eighth of the default interval, or a little more, and a HackRF's transfer at 10 MS/s.
"""
_HALF_BANDS = 4  # the ratio that a USRP's two half-band filters take, leaving the rest to its CIC filter
_CORDIC_GAIN = 1.648


def nearest_listed_hz(listed: Ranges, wanted_hz: float, least_hz: float) -> float:
    """Of the rates from ``least_hz`` up, the nearest to the one wanted. That itself if none is listed."""
    enough_hz = [min(max(low, wanted_hz), high) for low, high in listed if high >= least_hz]
    return min(enough_hz, key=lambda rate_hz: abs(math.log(rate_hz / wanted_hz)), default=wanted_hz)


def well_filtered_hz(clock_hz: float, rate_hz: float, transmits: bool = False) -> float:
    """The lowest rate from this one up at which a USRP's filters do well.

    Unless the clock's ratio to the rate is a multiple of 4, half-band filters are bypassed. The passband then droops,
    and signals from outside it alias in. Ratios of 1 and 2 need no other filter.
    """
    ratio = math.floor(clock_hz / rate_hz * (1 + 1e-6))
    if ratio < _HALF_BANDS:
        return rate_hz if ratio < 1 else clock_hz / min(ratio, 2)
    cic = ratio // _HALF_BANDS
    while transmits and _doubles_samples(cic):
        cic -= 1
    return clock_hz / (_HALF_BANDS * cic)


def _doubles_samples(cic: int) -> bool:
    """Whether UHD doubles TX samples on the host, where those over half of full scale then clip.

    The CIC filter's gain is g = cic^3, which the FPGA divides by the next power of 2. Its multiplier cannot make up
    for that if 1.648 g / 2^ceil(log2 g) < 1.
    """
    gain = cic**3
    return bool(_CORDIC_GAIN * gain < 2 ** math.ceil(math.log2(gain)))
