"""Choosing a sample rate, tunings and a gain that cover the band."""

import logging
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from sdr_sense.errors import InputError
from sdr_sense.frontends.sampler import Sampler
from sdr_sense.jit import Bools
from sdr_sense.model.channels import ChannelPlan
from sdr_sense.radios.base import Radio
from sdr_sense.radios.live.base import LiveRadio
from sdr_sense.settings.schema import RadioSettings
from sdr_sense.settings.units import format_hz

USABLE_SHARE = 0.8
"""The part of a receiver's sample rate that its filters leave flat."""
MAX_OVERSAMPLING = 1 << 16
_DC_SHARE = 0.002  # of the sample rate, on each side: the skirts of the DC spike
_DC_OFFSET = 0.137  # of a channel: where DC goes if it must lie in the band, away from any likely carrier
_HOP_CHANNELS = 7
_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Window:
    """One tuning and the channels that it measures."""

    center_hz: float
    channels: list[int]


def set_rate(radio: Radio, wanted_hz: float, least_hz: float, given_hz: float | None) -> float:
    """Set the rate that was given, or else one near ``wanted_hz`` that is at least ``least_hz`` if the radio can."""
    rate_hz = radio.set_sample_rate(given_hz or wanted_hz)
    if radio.traits.live:
        for stretch in () if given_hz else (1.25, 1.6, 2.0):
            if rate_hz < least_hz * (1 - 1e-6):
                rate_hz = radio.set_sample_rate(wanted_hz * stretch)
        asked_hz = given_hz or least_hz
        if rate_hz < 0.75 * asked_hz or (given_hz and rate_hz > 1.33 * given_hz):
            raise InputError(
                f"the radio runs at a sample rate of {format_hz(rate_hz)} when asked for {format_hz(asked_hz)}"
            )
    return rate_hz


def tune(radio: Radio, center_hz: float, width_hz: float) -> None:
    """Tune to within 1% of a channel's width. Some drivers clip a frequency to their range without a word."""
    taken_hz = radio.tune(center_hz)
    if abs(taken_hz - center_hz) > max(0.01 * width_hz, 10):
        raise InputError(f"the radio cannot tune to {format_hz(center_hz)}; it went to {format_hz(taken_hz)}")


def plan_windows(radio: Radio, band: ChannelPlan, settings: RadioSettings, may_hop: bool) -> list[Window]:
    """Set the rate, and tune to the first of the windows that cover the band."""
    rate_hz, width_hz = _choose_rate(radio, band, settings, may_hop), band.channel_width_hz
    if rate_hz > MAX_OVERSAMPLING * width_hz:
        raise InputError(
            f"channels must be at least 1/{MAX_OVERSAMPLING} of the sample rate wide, "
            f"which is {format_hz(rate_hz / MAX_OVERSAMPLING)}"
        )
    traits = radio.traits
    reach_hz = rate_hz / 2 * (USABLE_SHARE if traits.direct_conversion and may_hop else 1) * (1 + 1e-6)
    beside_hz = band.span_hz / 2 + _dc_guard_hz(rate_hz, width_hz)
    if not traits.can_tune:
        center_hz, reach_hz = radio.center_hz, rate_hz / 2 * (1 + 1e-9)
    elif settings.tuned_hz is not None:
        center_hz, reach_hz = settings.tuned_hz, rate_hz / 2
    elif traits.direct_conversion and beside_hz + band.span_hz / 2 <= USABLE_SHARE * rate_hz / 2 * (1 + 1e-6):
        center_hz = band.center_hz - beside_hz
    elif may_hop and (traits.direct_conversion or band.span_hz / 2 > reach_hz):
        windows = hop_windows(band, rate_hz)
        tune(radio, windows[0].center_hz, width_hz)
        return windows
    elif traits.direct_conversion:
        center_hz = band.center_hz + (_DC_OFFSET + (0.0 if band.channels % 2 else -0.5)) * width_hz
    else:
        center_hz = band.center_hz
    if abs(band.center_hz - center_hz) + band.span_hz / 2 > reach_hz:
        source = "the radio sees at once" if traits.can_tune else "the recording holds"
        raise InputError(
            f"the band, {_span(band.center_hz, band.span_hz)}, is wider than or outside what {source}, "
            f"{_span(center_hz, rate_hz)}; check --channels, --channel-width, --center and --sample-rate"
            + (", or hop with --front-end filterbank" if traits.can_tune else "")
        )
    tune(radio, center_hz, width_hz)
    return [Window(center_hz, list(range(band.channels)))]


def hop_windows(band: ChannelPlan, rate_hz: float) -> list[Window]:
    """Few tunings such that each channel lies in the flat part of one, clear of DC.

    A tuning sits on a channel's centre and measures those on both sides. The channel under DC is left to another.
    """
    width_hz, channels = band.channel_width_hz, np.arange(band.channels)
    guard_hz = _dc_guard_hz(rate_hz, width_hz)
    nearest = math.ceil(guard_hz / width_hz + 0.5 - 1e-9)
    farthest = math.floor(USABLE_SHARE * rate_hz / 2 / width_hz - 0.5 + 1e-6)
    if farthest < nearest:  # there is room for one channel only
        offset_hz = USABLE_SHARE * rate_hz / 2 - width_hz / 2
        if offset_hz < 0.55 * width_hz:
            raise InputError(
                f"a channel of {format_hz(width_hz)} does not fit beside DC at a sample rate of {format_hz(rate_hz)}; "
                f"hopping needs {format_hz(2.1 * width_hz / USABLE_SHARE)}"
            )
        return [Window(center_hz - offset_hz, [i]) for i, center_hz in enumerate(band.centers_hz.tolist())]

    def covers(place: int) -> Bools:
        return (np.abs(channels - place) >= nearest) & (np.abs(channels - place) <= farthest)

    places: list[int] = []
    missing = np.ones(band.channels, np.bool_)
    while missing.any():
        first = int(np.argmax(missing))
        options = [first + side * step for step in range(nearest, farthest + 1) for side in (1, -1)]
        places.append(max(options, key=lambda place: (int((covers(place) & missing).sum()), int(covers(place).sum()))))
        missing &= ~covers(places[-1])
    # Even shares, so that no window is too small to be worth its slot.
    places.sort()
    able = np.array([covers(place) for place in places])
    shares: list[list[int]] = [[] for _ in places]
    for channel in np.argsort(able.sum(axis=0), kind="stable").tolist():
        min((shares[w] for w in np.flatnonzero(able[:, channel])), key=len).append(channel)
    first_hz = float(band.centers_hz[0])
    return [
        Window(first_hz + place * width_hz, sorted(share)) for place, share in zip(places, shares, strict=True) if share
    ]


def nominal_gain_db(radio: LiveRadio) -> float:
    """A gain at which most receivers are neither deaf nor overloaded."""
    low_db, high_db = radio.gain_range_db()
    return low_db + 0.6 * (high_db - low_db)


def choose_gain(sampler: Sampler, gain_db: float | None, views: Sequence[Callable[[], None]]) -> None:
    """Set a live radio's gain: the one given, or one that leaves 9 dB of headroom in each of the views."""
    radio = sampler.radio
    if not isinstance(radio, LiveRadio):
        return
    if gain_db is not None:
        if abs(radio.set_gain(gain_db) - gain_db) > 2:
            _log.warning(f"The radio took a gain of {radio.gain_db:g} dB when asked for {gain_db:g} dB.")
        return
    low_db, high_db = radio.gain_range_db()
    gain_db, lowered = nominal_gain_db(radio), False
    for _ in range(10):
        radio.set_gain(gain_db)
        peak = 0.0
        for view in views:
            view()
            block = sampler.raw(min(max(4096, int(radio.sample_rate_hz * 2e-3)), 1 << 15))
            peak = max(peak, float(np.abs(np.nan_to_num(block.samples.view(np.float32))).max()))
        if peak > 0.35 and gain_db > low_db:
            gain_db, lowered = max(gain_db - 9, low_db), True
        elif peak < 0.02 and gain_db < high_db and not lowered:
            gain_db = min(gain_db + 9, high_db)
        else:
            return


def _choose_rate(radio: Radio, band: ChannelPlan, settings: RadioSettings, may_hop: bool) -> float:
    traits, width_hz = radio.traits, band.channel_width_hz
    whole_hz = width_hz * math.ceil(max((band.channels + traits.direct_conversion) / USABLE_SHARE, band.channels + 3))
    if not traits.direct_conversion:
        return radio.set_sample_rate(settings.sample_rate_hz or whole_hz)
    one_side_hz = (2 * band.span_hz + width_hz) / (USABLE_SHARE - 2 * _DC_SHARE)
    if one_side_hz <= traits.easy_rate_hz or band.channels == 1:
        wanted_hz = least_hz = one_side_hz
    elif may_hop:
        wanted_hz = min(max(traits.easy_rate_hz, _HOP_CHANNELS * width_hz / USABLE_SHARE), traits.max_rate_hz)
        least_hz = min(wanted_hz, max(2.1 * width_hz / USABLE_SHARE, wanted_hz / 2))
    else:
        wanted_hz, least_hz = whole_hz, (band.channels + 1) * width_hz / 0.85
    return set_rate(radio, wanted_hz, least_hz, settings.sample_rate_hz)


def _dc_guard_hz(rate_hz: float, width_hz: float) -> float:
    return max(width_hz / 2, _DC_SHARE * rate_hz)


def _span(center_hz: float, width_hz: float) -> str:
    return f"{format_hz(center_hz - width_hz / 2)} to {format_hz(center_hz + width_hz / 2)}"
