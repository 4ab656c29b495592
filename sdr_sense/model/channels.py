"""The channel plan: where the channels lie, and what they are called."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from sdr_sense.errors import InputError
from sdr_sense.jit import Floats


@dataclass(frozen=True, eq=False)
class ChannelPlan:
    """Channels in order of rising frequency."""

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

    @property
    def channels(self) -> int:
        return len(self.offsets_hz)

    @cached_property
    def centers_hz(self) -> Floats:
        return self.center_hz + self.offsets_hz

    @cached_property
    def span_hz(self) -> float:
        """From the lowest edge to the highest."""
        return float(2 * np.max(self.offsets_hz + self.widths_hz / 2))

    @cached_property
    def channel_width_hz(self) -> float:
        """The one width that all channels have. Raises InputError if they differ."""
        if np.ptp(self.widths_hz):
            raise InputError("this needs channels of equal width")
        return float(self.widths_hz[0])


@dataclass(frozen=True)
class Window:
    """One tuning and the channels that it measures."""

    center_hz: float
    channels: list[int]
