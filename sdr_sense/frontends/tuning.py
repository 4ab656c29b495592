"""Choosing a sample rate and tunings that cover the band."""

import math

import numpy as np

from sdr_sense.errors import InputError
from sdr_sense.jit import Bools
from sdr_sense.model.channels import ChannelPlan, Window
from sdr_sense.radios.base import USABLE_SHARE, Radio
from sdr_sense.settings.schema import RadioSettings
from sdr_sense.settings.units import format_hz

MAX_OVERSAMPLING = 1 << 16
_DC_SHARE = 0.002  # of the sample rate, on each side: the skirts of the DC spike
_DC_OFFSET = 0.137  # of a channel: where DC goes if it must lie in the band, away from any likely carrier
_HOP_CHANNELS = 7


def tune(radio: Radio, center_hz: float, width_hz: float) -> None:
    """Tune to within 1% of a channel's width. Some drivers clip a frequency to their range without a word."""
    taken_hz = radio.tune(center_hz)
    if abs(taken_hz - center_hz) > max(0.01 * width_hz, 10):
        raise InputError(f"the radio cannot tune to {format_hz(center_hz)}; it went to {format_hz(taken_hz)}")


def plan_windows(radio: Radio, plan: ChannelPlan, settings: RadioSettings, may_hop: bool) -> list[Window]:
    """Set the rate, and tune to the first of the windows that cover the band."""
    rate_hz, width_hz = _choose_rate(radio, plan, settings, may_hop), plan.channel_width_hz
    if rate_hz > MAX_OVERSAMPLING * width_hz:
        raise InputError(
            f"channels must be at least 1/{MAX_OVERSAMPLING} of the sample rate wide, "
            f"which is {format_hz(rate_hz / MAX_OVERSAMPLING)}"
        )
    traits = radio.traits
    reach_hz = rate_hz / 2 * (USABLE_SHARE if traits.direct_conversion and may_hop else 1) * (1 + 1e-6)
    beside_hz = plan.span_hz / 2 + _dc_guard_hz(rate_hz, width_hz)
    if not traits.can_tune:
        center_hz, reach_hz = radio.center_hz, rate_hz / 2 * (1 + 1e-9)
    elif settings.tuned_hz is not None:
        center_hz, reach_hz = settings.tuned_hz, rate_hz / 2
    elif traits.direct_conversion and beside_hz + plan.span_hz / 2 <= USABLE_SHARE * rate_hz / 2 * (1 + 1e-6):
        center_hz = plan.center_hz - beside_hz
    elif may_hop and (traits.direct_conversion or plan.span_hz / 2 > reach_hz):
        windows = hop_windows(plan, rate_hz)
        tune(radio, windows[0].center_hz, width_hz)
        return windows
    elif traits.direct_conversion:
        center_hz = plan.center_hz + (_DC_OFFSET + (0.0 if plan.channels % 2 else -0.5)) * width_hz
    else:
        center_hz = plan.center_hz
    if abs(plan.center_hz - center_hz) + plan.span_hz / 2 > reach_hz:
        source = "the radio sees at once" if traits.can_tune else "the recording holds"
        raise InputError(
            f"the band, {_span(plan.center_hz, plan.span_hz)}, is wider than or outside what {source}, "
            f"{_span(center_hz, rate_hz)}; check --channels, --channel-width, --center and --sample-rate"
            + (", or hop with --front-end filterbank" if traits.can_tune else "")
        )
    tune(radio, center_hz, width_hz)
    return [Window(center_hz, list(range(plan.channels)))]


def hop_windows(plan: ChannelPlan, rate_hz: float) -> list[Window]:
    """Few tunings such that each channel lies in the flat part of one, clear of DC.

    A tuning sits on a channel's centre and measures those on both sides. The channel under DC is left to another.
    """
    width_hz, channels = plan.channel_width_hz, np.arange(plan.channels)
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
        return [Window(center_hz - offset_hz, [i]) for i, center_hz in enumerate(plan.centers_hz.tolist())]

    def covers(place: int) -> Bools:
        return (np.abs(channels - place) >= nearest) & (np.abs(channels - place) <= farthest)

    places: list[int] = []
    missing = np.ones(plan.channels, np.bool_)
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
    first_hz = float(plan.centers_hz[0])
    return [
        Window(first_hz + place * width_hz, sorted(share)) for place, share in zip(places, shares, strict=True) if share
    ]


def _choose_rate(radio: Radio, plan: ChannelPlan, settings: RadioSettings, may_hop: bool) -> float:
    traits, width_hz = radio.traits, plan.channel_width_hz
    whole_hz = width_hz * math.ceil(max((plan.channels + traits.direct_conversion) / USABLE_SHARE, plan.channels + 3))
    if not traits.direct_conversion:
        return radio.set_sample_rate(settings.sample_rate_hz or whole_hz)
    one_side_hz = (2 * plan.span_hz + width_hz) / (USABLE_SHARE - 2 * _DC_SHARE)
    if one_side_hz <= traits.easy_rate_hz or plan.channels == 1:
        wanted_hz = least_hz = one_side_hz
    elif may_hop:
        wanted_hz = min(max(traits.easy_rate_hz, _HOP_CHANNELS * width_hz / USABLE_SHARE), traits.max_rate_hz)
        least_hz = min(wanted_hz, max(2.1 * width_hz / USABLE_SHARE, wanted_hz / 2))
    else:
        wanted_hz, least_hz = whole_hz, (plan.channels + 1) * width_hz / 0.85
    return radio.choose_rate(wanted_hz, least_hz, settings.sample_rate_hz)


def _dc_guard_hz(rate_hz: float, width_hz: float) -> float:
    return max(width_hz / 2, _DC_SHARE * rate_hz)


def _span(center_hz: float, width_hz: float) -> str:
    return f"{format_hz(center_hz - width_hz / 2)} to {format_hz(center_hz + width_hz / 2)}"
