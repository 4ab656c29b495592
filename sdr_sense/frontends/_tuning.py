"""Choosing a sample rate and tunings that cover the band."""

import math
from dataclasses import dataclass

from sdr_sense._errors import InputError
from sdr_sense._settings import RadioSettings
from sdr_sense._units import format_hz
from sdr_sense.hardware._radio import Radio
from sdr_sense.model._band import Band

USABLE_SHARE = 0.8
"""The part of a receiver's sample rate that its filters leave flat."""
MAX_OVERSAMPLING = 1 << 16


@dataclass(frozen=True)
class Window:
    """One tuning and the channels that it measures."""

    center_hz: float
    channels: list[int]


def one_window(radio: Radio, band: Band, settings: RadioSettings) -> Window:
    """Set the radio up to see the whole band at once."""
    rate_hz = radio.set_sample_rate(
        settings.sample_rate_hz
        or band.channel_width_hz * math.ceil(max(band.channels / USABLE_SHARE, band.channels + 3))
    )
    center_hz = radio.tune(band.center_hz if settings.tuned_hz is None else settings.tuned_hz)
    if abs(band.center_hz - center_hz) + band.width_hz / 2 > rate_hz / 2 * (1 + 1e-9):
        source = "the radio sees" if radio.traits.can_tune else "the recording holds"
        raise InputError(
            f"the band, {_span(band.center_hz, band.width_hz)}, is wider than or outside what {source}, "
            f"{_span(center_hz, rate_hz)}; check --channels, --channel-width, --center and --sample-rate"
        )
    if rate_hz > MAX_OVERSAMPLING * band.channel_width_hz:
        raise InputError(
            f"channels must be at least 1/{MAX_OVERSAMPLING} of the sample rate wide, "
            f"which is {format_hz(rate_hz / MAX_OVERSAMPLING)}"
        )
    return Window(center_hz, list(range(band.channels)))


def _span(center_hz: float, width_hz: float) -> str:
    return f"{format_hz(center_hz - width_hz / 2)} to {format_hz(center_hz + width_hz / 2)}"
