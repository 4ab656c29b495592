"""The channel plan: where the channels lie, and what they are called."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from sdr_sense.errors import InputError
from sdr_sense.jit import Floats
from sdr_sense.settings.units import format_count, format_hz, format_range_hz

_ROUNDING = 1e-6  # of a channel's width: edges this close together are one


@dataclass(frozen=True, eq=False)
class ChannelPlan:
    """Channels of any widths, in any order. They may overlap, and have gaps between them."""

    center_hz: float
    """Halfway between the lowest and the highest edge."""
    offsets_hz: Floats
    """Each channel's centre, counted from ``center_hz``."""
    widths_hz: Floats
    names: tuple[str, ...] = ()

    @classmethod
    def even(cls, center_hz: float, channels: int, width_hz: float, names: tuple[str, ...] = ()) -> Self:
        """N adjoining channels. Channel i is centred on center + (i - (N - 1) / 2) width."""
        offsets_hz = (np.arange(channels) - (channels - 1) / 2) * width_hz
        return cls(center_hz, offsets_hz, np.full(channels, float(width_hz)), names)

    @classmethod
    def listed(cls, centers_hz: Sequence[float], widths_hz: Sequence[float], names: tuple[str, ...] = ()) -> Self:
        centers, widths = np.array(centers_hz, np.float64), np.array(widths_hz, np.float64)
        center_hz = float(np.min(centers - widths / 2) + np.max(centers + widths / 2)) / 2
        return cls(center_hz, centers - center_hz, widths, names)

    @property
    def channels(self) -> int:
        return len(self.offsets_hz)

    @cached_property
    def centers_hz(self) -> Floats:
        return self.center_hz + self.offsets_hz

    @cached_property
    def lows_hz(self) -> Floats:
        return self.centers_hz - self.widths_hz / 2

    @cached_property
    def highs_hz(self) -> Floats:
        return self.centers_hz + self.widths_hz / 2

    @cached_property
    def span_hz(self) -> float:
        """From the lowest edge to the highest."""
        return float(2 * np.max(self.offsets_hz + self.widths_hz / 2))

    @cached_property
    def narrowest_hz(self) -> float:
        return float(self.widths_hz.min())

    @cached_property
    def widest_hz(self) -> float:
        return float(self.widths_hz.max())

    @cached_property
    def is_even(self) -> bool:
        """Whether the first centre and one width say where every channel is."""
        expected_hz = self.offsets_hz[0] + np.arange(self.channels) * self.widest_hz
        on_the_grid = np.abs(self.offsets_hz - expected_hz).max() <= _ROUNDING * self.widest_hz
        return bool(self.narrowest_hz == self.widest_hz and on_the_grid)

    @cached_property
    def channel_width_hz(self) -> float:
        """The one width that all channels have. Raises InputError if they differ."""
        if self.narrowest_hz != self.widest_hz:
            raise InputError(
                "only channels of equal width can be folded, and these are from "
                f"{format_range_hz(self.narrowest_hz, self.widest_hz)} wide; use --front-end filterbank"
            )
        return self.widest_hz

    def shared_hz(self, channel: int) -> Floats:
        """How much of a channel each one covers. A gap between them counts as negative."""
        lows_hz, highs_hz = self.offsets_hz - self.widths_hz / 2, self.offsets_hz + self.widths_hz / 2
        shared_hz = np.minimum(highs_hz, highs_hz[channel]) - np.maximum(lows_hz, lows_hz[channel])
        return np.where(np.abs(shared_hz) <= _ROUNDING * self.widths_hz[channel], 0.0, shared_hz)

    @cached_property
    def overlaps(self) -> list[list[int]]:
        """For each channel, the others that share some of its frequencies."""
        return [[] if self.is_even else self._others_sharing(i, 0.0) for i in range(self.channels)]

    @cached_property
    def neighbours(self) -> list[list[int]]:
        """For each channel, the others that lie less than its width away."""
        if self.is_even:
            return [[j for j in (i - 1, i + 1) if 0 <= j < self.channels] for i in range(self.channels)]
        return [self._others_sharing(i, -(1 - _ROUNDING) * width_hz) for i, width_hz in enumerate(self.widths_hz)]

    def with_overlaps(self, channels: Collection[int]) -> set[int]:
        """All that a transmission on some channels is heard in."""
        return set(channels).union(*(self.overlaps[channel] for channel in channels))

    def clusters_hz(self, gap_hz: float) -> list[tuple[float, float]]:
        """The edges of the parts of the band that lie more than a gap apart, in rising order."""
        order = np.argsort(self.lows_hz)
        lows_hz, highs_hz = self.lows_hz[order], np.maximum.accumulate(self.highs_hz[order])
        parted = lows_hz[1:] - highs_hz[:-1] > gap_hz
        return list(zip(lows_hz[np.r_[True, parted]].tolist(), highs_hz[np.r_[parted, True]].tolist(), strict=True))

    def label(self, channel: int) -> str:
        """Its name, or else its index."""
        return (self.names[channel] if self.names else "") or str(channel)

    def describe(self) -> str:
        count = format_count(self.channels, "channel")
        if self.is_even:
            return f"{count} of {format_hz(self.widest_hz)} around {format_hz(self.center_hz)}"
        return f"{count} from {format_range_hz(self.lows_hz.min(), self.highs_hz.max())}"

    def _others_sharing(self, channel: int, more_than_hz: float) -> list[int]:
        return [other for other in np.flatnonzero(self.shared_hz(channel) > more_than_hz).tolist() if other != channel]


@dataclass(frozen=True)
class Window:
    """One tuning and the channels that it measures."""

    center_hz: float
    channels: list[int]
