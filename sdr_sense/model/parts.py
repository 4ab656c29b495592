"""What is measured of a window's channels: each as a whole, and a wide one in slices too.

A signal of width b in a channel of width w raises the channel's mean by only b / w of its own SNR. So a channel that
may hold narrower signals is as loud as its loudest slice.
"""

from dataclasses import dataclass
from typing import Any, Self, TypeVar

import numpy as np
from numpy.typing import NDArray

from sdr_sense.errors import InputError
from sdr_sense.jit import Floats, Ints
from sdr_sense.model.channels import ChannelPlan, Window

MAX_SLICES = 1 << 16
_SLIVER = 2e-3  # of a channel: one as wide as the sample rate is tuned a little off centre, and its edge wraps

_Values = TypeVar("_Values", bound=NDArray[Any])


def slice_counts(plan: ChannelPlan, narrowest_signal_hz: float | None) -> Ints:
    """For each channel, so many slices that each is as wide as the narrowest channel over it, or the given signal."""
    steps_hz = np.array([plan.widths_hz[[i, *others]].min() for i, others in enumerate(plan.overlaps)])
    counts = np.rint(plan.widths_hz / np.minimum(steps_hz, narrowest_signal_hz or np.inf)).astype(np.int64)
    if counts.sum() > MAX_SLICES:
        raise InputError(
            f"hearing the narrowest signal in every channel takes more than the limit of {MAX_SLICES:,} slices; "
            "raise sensing.narrowest_signal_hz, or leave out the narrowest of the channels that overlap"
        )
    return np.asarray(counts)


def hears_enough(tuned_hz: float, flat_hz: float, low_hz: float, high_hz: float) -> bool:
    """Whether a feature detector can work on what a tuning hears of a channel: half of it, or half of the tuning."""
    heard_hz = min(high_hz, tuned_hz + flat_hz / 2) - max(low_hz, tuned_hz - flat_hz / 2)
    return 2 * heard_hz >= min(flat_hz, high_hz - low_hz)


def reaches_beyond(offset_hz: float, width_hz: float, rate_hz: float) -> bool:
    return abs(offset_hz) + width_hz / 2 > rate_hz / 2 + _SLIVER * min(width_hz, rate_hz)


@dataclass(frozen=True, eq=False)
class Parts:
    """In the order of the window's channels. Each is followed by its slices, if it has any."""

    offsets_hz: Floats
    """Centres, counted from the tuning."""
    widths_hz: Floats
    owners: Ints
    """The place of each part's channel in the window."""
    firsts: Ints
    """For each channel, the part that is all of it."""

    @classmethod
    def of(cls, plan: ChannelPlan, window: Window, slices: Ints, rate_hz: float, flat_hz: float) -> Self:
        """Of a channel that reaches beyond the sample rate, only what lies in the flat width is measured."""
        offsets_hz, widths_hz, firsts = [], [], []
        owners: list[int] = []
        for place, channel in enumerate(window.channels):
            offset_hz, width_hz = plan.centers_hz[channel] - window.center_hz, plan.widths_hz[channel]
            count = int(slices[channel])
            if reaches_beyond(offset_hz, width_hz, rate_hz):
                low_hz, high_hz = np.clip(
                    [offset_hz - width_hz / 2, offset_hz + width_hz / 2], -flat_hz / 2, flat_hz / 2
                )
                count = round(count * (high_hz - low_hz) / width_hz)
                offset_hz, width_hz = (low_hz + high_hz) / 2, high_hz - low_hz
            room_hz = max(0.0, rate_hz - width_hz) / 2
            offset_hz = min(max(offset_hz, -room_hz), room_hz)
            count = count if count > 1 else 0
            firsts.append(len(owners))
            offsets_hz += [offset_hz, *(offset_hz + ((k + 0.5) / count - 0.5) * width_hz for k in range(count))]
            widths_hz += [width_hz, *(width_hz / count for _ in range(count))]
            owners += [place] * (1 + count)
        return cls(np.array(offsets_hz), np.array(widths_hz), np.array(owners), np.array(firsts))

    @property
    def has_slices(self) -> bool:
        return len(self.owners) > len(self.firsts)

    def highest(self, values: _Values) -> _Values:
        """For each channel, the highest of its parts' values."""
        return np.maximum.reduceat(values, self.firsts) if self.has_slices else values  # type: ignore[return-value]
