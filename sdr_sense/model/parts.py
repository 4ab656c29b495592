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
    def of(cls, plan: ChannelPlan, window: Window, slices: Ints) -> Self:
        offsets_hz, widths_hz, firsts = [], [], []
        owners: list[int] = []
        for place, channel in enumerate(window.channels):
            offset_hz, width_hz = plan.centers_hz[channel] - window.center_hz, plan.widths_hz[channel]
            count = int(slices[channel]) if slices[channel] > 1 else 0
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
