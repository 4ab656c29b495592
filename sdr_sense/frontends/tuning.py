"""Choosing a sample rate and tunings that cover the band."""

import math
from collections.abc import Collection
from functools import partial

import numpy as np

from sdr_sense.detectors.features.pilot import pilot_hz
from sdr_sense.errors import InputError
from sdr_sense.frontends.covering import cover
from sdr_sense.jit import Bools
from sdr_sense.model.channels import ChannelPlan, Window
from sdr_sense.model.parts import hears_enough
from sdr_sense.radios.base import USABLE_SHARE, Radio
from sdr_sense.settings.schema import RadioSettings
from sdr_sense.settings.units import format_hz, format_range_hz, format_rate

MAX_OVERSAMPLING = 1 << 16
_DC_SHARE = 0.002  # of the sample rate, on each side: the skirts of the DC spike
_DC_OFFSET = 0.137  # of a channel: where DC goes if it must lie in the band, away from any likely carrier
_HOP_CHANNELS = 7
_ROUNDING = 1 + 1e-6  # a synthesiser misses a rate by a hertz
_BESIDE_DC = 2.1  # the flat width, in channels, that has room for one of them beside DC
_WIDE_DC_OFFSET = 0.00137  # of a channel that straddles DC for want of room: off its centre, where a carrier is likely
_INTO_SKIRTS = 1.3  # such a channel may be this much wider than the analog filter, which weakens noise and signal alike
_BROADCAST_HZ = 4e6  # a channel this wide gets a window to itself where features are sought
_PILOT_OFFSET = 0.35  # of the flat width
_ROOMY_RATE_HZ = 2.5e6  # it costs little to watch so much, and narrow channels then have many spares
_BRIEF_RATE = 2.0  # times the easy rate: short blocks at this cost less than a second window or a channel under DC


def tune(radio: Radio, center_hz: float, width_hz: float) -> None:
    """Tune to within 1% of a channel's width. Some drivers clip a frequency to their range without a word."""
    taken_hz = radio.tune(center_hz)
    if abs(taken_hz - center_hz) > max(0.01 * width_hz, 10):
        raise InputError(f"the radio cannot tune to {format_hz(center_hz)}; it went to {format_hz(taken_hz)}")


def plan_windows(
    radio: Radio,
    plan: ChannelPlan,
    settings: RadioSettings,
    may_hop: bool,
    watch: bool = False,
    features: Collection[str] = (),
    need: int | None = None,
) -> list[Window]:
    """Set the rate, and tune to the first of the windows that cover the band."""
    if need is not None and may_hop and not features and _wants_windows_for(radio, plan, settings):
        _choose_rate_for(need, radio, plan)
        return _cover_uneven(radio, plan)
    if features and may_hop and plan.narrowest_hz >= _BROADCAST_HZ and radio.traits.can_tune:
        # Their blocks are long, so the link should carry nothing but the channel.
        least_hz = min(plan.widest_hz / USABLE_SHARE, radio.traits.max_rate_hz)
        radio.choose_rate(least_hz, least_hz, settings.sample_rate_hz)
    else:
        _choose_rate(radio, plan, settings, may_hop, watch)
    rate_hz, width_hz = radio.sample_rate_hz, plan.narrowest_hz
    if features and may_hop and (windows := _windows_on_parts(radio, plan, "atsc" in features)):
        return windows
    if rate_hz > MAX_OVERSAMPLING * width_hz:
        raise InputError(
            f"channels must be at least 1/{MAX_OVERSAMPLING} of the sample rate wide, "
            f"which is {format_hz(rate_hz / MAX_OVERSAMPLING)}"
        )
    traits, flat_hz = radio.traits, radio.flat_hz * _ROUNDING
    seen_hz = min(rate_hz * _ROUNDING, flat_hz / USABLE_SHARE)
    beside_hz = plan.span_hz / 2 + _dc_guard_hz(rate_hz, width_hz)
    within_hz = (_DC_OFFSET + (0.0 if plan.channels % 2 else -0.5)) * width_hz if traits.direct_conversion else 0.0
    # Version 1 recordings of spans do not store their windows, and their runs never straddled DC with a filter bank.
    may_straddle = radio.session is None and plan.span_hz + 2 * abs(within_hz) <= flat_hz
    if not traits.can_tune:
        center_hz, seen_hz = radio.center_hz, rate_hz * (1 + 1e-9)
    elif settings.tuned_hz is not None:
        center_hz = settings.tuned_hz
    elif not plan.is_even and (may_hop or plan.span_hz <= flat_hz):
        return _cover_uneven(radio, plan)
    elif traits.direct_conversion and 2 * beside_hz + plan.span_hz <= flat_hz:
        center_hz = plan.center_hz - beside_hz
    elif may_hop and (not may_straddle if traits.direct_conversion else plan.span_hz > seen_hz):
        windows = hop_windows(plan, rate_hz, radio.flat_hz, traits.top_rate_hz)
        for window in windows:
            if abs(plan.centers_hz[window.channels[0]] - window.center_hz) < width_hz / 2:
                radio.remove_dc(window.center_hz)
        tune(radio, windows[0].center_hz, width_hz)
        return windows
    else:
        center_hz = plan.center_hz + within_hz
    if 2 * abs(plan.center_hz - center_hz) + plan.span_hz > seen_hz:
        source = "the radio sees at once" if traits.can_tune else "the recording holds"
        raise InputError(
            f"the band, {_span(plan.center_hz, plan.span_hz)}, is wider than or outside what {source}, "
            f"{_span(center_hz, min(rate_hz, radio.flat_hz / USABLE_SHARE))}; "
            "check --channels, --channel-width, --center and --sample-rate"
            + (", or hop with --front-end filterbank" if traits.can_tune and not may_hop else "")
        )
    tune(radio, center_hz, width_hz)
    if abs(center_hz - plan.center_hz) < plan.span_hz / 2:
        radio.remove_dc(center_hz)
    return [Window(center_hz, list(range(plan.channels)))]


def _wants_windows_for(radio: Radio, plan: ChannelPlan, settings: RadioSettings) -> bool:
    """Whether the windows are ours to choose, and the band is too wide to be streamed with ease."""
    is_open = radio.traits.can_tune and settings.sample_rate_hz is None and settings.tuned_hz is None
    return is_open and (plan.span_hz + plan.widest_hz) / USABLE_SHARE > radio.traits.easy_rate_hz


def _choose_rate_for(need: int, radio: Radio, plan: ChannelPlan) -> None:
    """A window should hold the channels that are needed and a spare, to move to when a user comes."""
    traits, order = radio.traits, np.argsort(plan.centers_hz)
    count = min(need + 1, plan.channels)
    spans_hz = plan.highs_hz[order][count - 1 :] - plan.lows_hz[order][: plan.channels - count + 1]
    flat_hz = max(float(np.median(spans_hz)), plan.widest_hz) + traits.direct_conversion * plan.widest_hz
    wanted_hz = max(flat_hz / USABLE_SHARE, min(traits.easy_rate_hz, _ROOMY_RATE_HZ))
    least_hz = plan.widest_hz / USABLE_SHARE
    radio.choose_rate(max(least_hz, min(wanted_hz, traits.max_rate_hz)), min(least_hz, traits.max_rate_hz), None)


def _windows_on_parts(radio: Radio, plan: ChannelPlan, needs_pilot: bool) -> list[Window]:
    """Tunings that hear a part of each channel, if the radio is too narrow for all of one. Otherwise none."""
    flat_hz = radio.flat_hz
    if not radio.traits.can_tune:
        heard = all(map(partial(hears_enough, radio.center_hz, flat_hz), plan.lows_hz, plan.highs_hz))
        return [Window(radio.center_hz, list(range(plan.channels)))] if heard else []
    if plan.widest_hz <= USABLE_SHARE * radio.sample_rate_hz * _ROUNDING:
        return []
    windows = []
    for channel, (center_hz, width_hz) in enumerate(
        zip(plan.centers_hz.tolist(), plan.widths_hz.tolist(), strict=True)
    ):
        tuning_hz = center_hz - _WIDE_DC_OFFSET * width_hz
        if needs_pilot and width_hz > flat_hz:  # as far into the channel as keeps the pilot well in view
            tuning_hz = pilot_hz(center_hz, width_hz) + _PILOT_OFFSET * flat_hz
        windows.append(Window(tuning_hz, [channel]))
        radio.remove_dc(tuning_hz)
    windows.sort(key=lambda window: window.center_hz)
    tune(radio, windows[0].center_hz, flat_hz)
    return windows


def _cover_uneven(radio: Radio, plan: ChannelPlan) -> list[Window]:
    _require_room(plan.widest_hz, radio.sample_rate_hz, radio.flat_hz, radio.traits.top_rate_hz)
    guard_hz = _dc_guard_hz(radio.sample_rate_hz, plan.narrowest_hz / 2)
    windows = cover(plan, radio.flat_hz * _ROUNDING, guard_hz if radio.traits.direct_conversion else None)
    for window in windows:
        if not _is_clear_of_dc(plan, window, radio.sample_rate_hz):
            radio.remove_dc(window.center_hz)
    tune(radio, windows[0].center_hz, plan.narrowest_hz)
    return windows


def hop_windows(plan: ChannelPlan, rate_hz: float, flat_hz: float, top_rate_hz: float = math.inf) -> list[Window]:
    """For an even grid, few tunings such that each channel lies in the flat part of one, clear of DC.

    A tuning sits on a channel's centre and measures those on both sides. The channel under DC is left to another.
    """
    width_hz, channels = plan.channel_width_hz, np.arange(plan.channels)
    guard_hz = _dc_guard_hz(rate_hz, width_hz)
    nearest = math.ceil(guard_hz / width_hz + 0.5 - 1e-9)
    farthest = math.floor(flat_hz / 2 / width_hz - 0.5 + 1e-6)
    if farthest < nearest:  # there is room for one channel only
        offset_hz = (flat_hz - width_hz) / 2
        if flat_hz * _ROUNDING < _BESIDE_DC * width_hz:
            _require_room(width_hz, rate_hz, flat_hz, top_rate_hz)
            offset_hz = _WIDE_DC_OFFSET * width_hz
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


def _require_room(width_hz: float, rate_hz: float, flat_hz: float, top_rate_hz: float) -> None:
    """A channel must lie in the flat part of the sample rate. On a radio that has no higher one, it may fill it all."""
    if width_hz > top_rate_hz * _ROUNDING:
        raise InputError(
            f"a channel of {format_hz(width_hz)} does not fit this radio, whose highest sample rate is "
            f"{format_rate(top_rate_hz)}; give narrower channels"
        )
    if (needed_hz := min(width_hz / USABLE_SHARE, top_rate_hz)) > rate_hz * _ROUNDING:
        raise InputError(
            f"a channel of {format_hz(width_hz)} does not fit a sample rate of {format_rate(rate_hz)}; give "
            f"--sample-rate {math.ceil(needed_hz / 1e3)}k if the radio has it, or narrower channels"
        )
    if width_hz > _INTO_SKIRTS * flat_hz:
        raise InputError(
            f"a channel of {format_hz(width_hz)} does not fit the radio's analog filter, which passes "
            f"{format_hz(flat_hz)} at this sample rate; give narrower channels"
        )


def _choose_rate(radio: Radio, plan: ChannelPlan, settings: RadioSettings, may_hop: bool, watch: bool) -> float:
    """In order of what they earn: the band beside DC, the band across DC, hopping, a window for each channel."""
    traits, width_hz = radio.traits, plan.widest_hz
    span_hz = _widest_cluster_hz(plan, traits.easy_rate_hz) if may_hop else plan.span_hz
    channels = plan.channels if plan.is_even else span_hz / width_hz
    whole_hz = width_hz * math.ceil(max((channels + traits.direct_conversion) / USABLE_SHARE, channels + 3))
    if not traits.direct_conversion:
        if may_hop and whole_hz > traits.easy_rate_hz:
            whole_hz = max(traits.easy_rate_hz, width_hz / USABLE_SHARE)
        return radio.set_sample_rate(settings.sample_rate_hz or whole_hz)
    one_side_hz = (2 * span_hz + width_hz) / (USABLE_SHARE - 2 * _DC_SHARE)
    across_hz = (span_hz + width_hz) / USABLE_SHARE
    takes_blocks = may_hop and not (traits.streams_always or (watch and across_hz <= traits.easy_rate_hz))
    if may_hop and across_hz <= traits.easy_rate_hz and _has_gap_for_dc(plan, across_hz):
        wanted_hz = least_hz = across_hz
    elif one_side_hz <= traits.easy_rate_hz * (_BRIEF_RATE if takes_blocks else 1) or (
        plan.channels == 1 and not may_hop
    ):
        wanted_hz = least_hz = one_side_hz
    elif not may_hop:
        wanted_hz, least_hz = whole_hz, (channels + 1) * width_hz / 0.85
    elif across_hz <= (traits.max_rate_hz if takes_blocks else traits.easy_rate_hz):
        wanted_hz = least_hz = across_hz
    elif _BESIDE_DC * width_hz / USABLE_SHARE <= traits.max_rate_hz:
        wanted_hz = min(max(traits.easy_rate_hz, _HOP_CHANNELS * width_hz / USABLE_SHARE), traits.max_rate_hz)
        least_hz = min(wanted_hz, max(_BESIDE_DC * width_hz / USABLE_SHARE, wanted_hz / 2))
    else:
        wanted_hz = least_hz = width_hz / USABLE_SHARE
    return radio.choose_rate(wanted_hz, least_hz, settings.sample_rate_hz)


def _has_gap_for_dc(plan: ChannelPlan, rate_hz: float) -> bool:
    """Whether one window at this rate holds the band, with DC between two channels."""
    if plan.is_even:
        return False
    windows = cover(plan, USABLE_SHARE * rate_hz, _dc_guard_hz(rate_hz, plan.narrowest_hz / 2))
    return len(windows) == 1 and _is_clear_of_dc(plan, windows[0], rate_hz)


def _is_clear_of_dc(plan: ChannelPlan, window: Window, rate_hz: float) -> bool:
    distances_hz = np.abs(plan.centers_hz - window.center_hz) - plan.widths_hz / 2
    return bool(distances_hz[window.channels].min() >= _dc_guard_hz(rate_hz, plan.narrowest_hz / 2) / 2)


def _widest_cluster_hz(plan: ChannelPlan, easy_rate_hz: float) -> float:
    """The widest part of the band that is worth one window. What lies far apart is not, at any rate."""
    clusters_hz = plan.clusters_hz(USABLE_SHARE * easy_rate_hz)
    return plan.span_hz if len(clusters_hz) == 1 else max(high_hz - low_hz for low_hz, high_hz in clusters_hz)


def _dc_guard_hz(rate_hz: float, width_hz: float) -> float:
    return max(width_hz / 2, _DC_SHARE * rate_hz)


def _span(center_hz: float, width_hz: float) -> str:
    return format_range_hz(center_hz - width_hz / 2, center_hz + width_hz / 2)
