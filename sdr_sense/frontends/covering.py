"""Few tunings that cover channels of any centres and widths.

A channel from a to b lies in the flat width F of a tuning t if b - F / 2 <= t <= a + F / 2. It is also clear of DC if
t is a guard's width outside it. So each channel allows one or two ranges of tunings, and the greedy rule takes the
tuning that serves the lowest channel left and the most others.
"""

import numpy as np

from sdr_sense.jit import Bools, Floats, Ints
from sdr_sense.model.channels import ChannelPlan, Window

_OFF_CENTER = 0.00137  # of a channel that must hold DC: off its centre, where a carrier is likely
_SLACK_HZ = 1e-3


def cover(plan: ChannelPlan, flat_hz: float, guard_hz: float | None) -> list[Window]:
    """In rising order. ``guard_hz`` is None if the radio has no DC spike. All that fits one window gets one."""
    lows_hz, highs_hz = plan.lows_hz, plan.highs_hz
    if plan.span_hz <= flat_hz:
        return [Window(_tuning_for(lows_hz, highs_hz, flat_hz, guard_hz), list(range(plan.channels)))]
    firsts_hz, lasts_hz, owners = _allowed_tunings(plan, flat_hz, guard_hz)
    missing, windows = np.ones(plan.channels, np.bool_), []
    while missing.any():
        lowest = int(np.argmin(np.where(missing, lows_hz, np.inf)))
        open_ranges = missing[owners]
        tuning_hz = _busiest(firsts_hz[open_ranges], lasts_hz[open_ranges], owners[open_ranges] == lowest)
        served = np.unique(owners[open_ranges & (firsts_hz <= tuning_hz) & (tuning_hz <= lasts_hz)])
        windows.append(Window(_tuning_for(lows_hz[served], highs_hz[served], flat_hz, guard_hz), served.tolist()))
        missing[served] = False
    return sorted(windows, key=lambda window: window.center_hz)


def _allowed_tunings(plan: ChannelPlan, flat_hz: float, guard_hz: float | None) -> tuple[Floats, Floats, Ints]:
    """The first and last tuning of each range, and its channel. One with no room beside DC may lie across it."""
    firsts_hz = np.minimum(plan.highs_hz - flat_hz / 2, plan.centers_hz) - _SLACK_HZ
    lasts_hz = np.maximum(plan.lows_hz + flat_hz / 2, plan.centers_hz) + _SLACK_HZ
    channels = np.arange(plan.channels)
    if guard_hz is None:
        return firsts_hz, lasts_hz, channels
    beside = plan.widths_hz + guard_hz <= flat_hz / 2
    below_hz = np.where(beside, plan.lows_hz - guard_hz, lasts_hz)
    above_hz = (plan.highs_hz + guard_hz)[beside]
    return np.r_[firsts_hz, above_hz], np.r_[below_hz, lasts_hz[beside]], np.r_[channels, channels[beside]]


def _busiest(firsts_hz: Floats, lasts_hz: Floats, required: Bools) -> float:
    """The tuning within one of the required ranges that lies in the most ranges. Some range starts at one such."""
    within = (firsts_hz[required, None] <= firsts_hz) & (firsts_hz <= lasts_hz[required, None])
    candidates_hz = firsts_hz[within.any(axis=0)]
    begun = np.searchsorted(np.sort(firsts_hz), candidates_hz, "right")
    ended = np.searchsorted(np.sort(lasts_hz), candidates_hz, "left")
    return float(candidates_hz[np.argmax(begun - ended)])


def _tuning_for(lows_hz: Floats, highs_hz: Floats, flat_hz: float, guard_hz: float | None) -> float:
    """Of the tunings that hold some channels, the most central one that is clear of them, or else the clearest."""
    middle_hz = float(lows_hz.min() + highs_hz.max()) / 2
    if guard_hz is None:
        return middle_hz
    reach_hz = max(0.0, flat_hz - float(highs_hz.max() - lows_hz.min())) / 2
    if (has_room := highs_hz - lows_hz + guard_hz <= flat_hz / 2).any():  # the others hold DC in any case
        lows_hz, highs_hz = lows_hz[has_room], highs_hz[has_room]
    order = np.argsort(lows_hz)
    gaps_hz = (np.maximum.accumulate(highs_hz[order])[:-1] + lows_hz[order][1:]) / 2
    candidates_hz = np.r_[gaps_hz, lows_hz.min() - 2 * guard_hz, highs_hz.max() + 2 * guard_hz]
    candidates_hz = np.clip(candidates_hz, middle_hz - reach_hz, middle_hz + reach_hz)
    candidates_hz = candidates_hz[np.argsort(np.abs(candidates_hz - middle_hz), kind="stable")]
    clearances_hz = np.array([np.maximum(lows_hz - hz, hz - highs_hz).min() for hz in candidates_hz])
    best = int(np.argmax(np.minimum(clearances_hz, guard_hz)))
    if clearances_hz[best] > 0:
        return float(candidates_hz[best])
    return middle_hz - _OFF_CENTER * float(np.min(highs_hz - lows_hz))
