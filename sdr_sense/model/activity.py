"""What was heard of each channel over some time."""

from typing import NamedTuple

import numpy as np

from sdr_sense.jit import Floats


class Activity(NamedTuple):
    """Each field has one value for each channel. Levels are powers over the channel's noise."""

    heard_s: Floats
    """The time that samples were really examined for."""
    known_s: Floats
    """The time that they stand for: an interval with a test counts whole. With the watch it is the time heard."""
    busy_s: Floats
    """Of the known time."""
    bursts: Floats
    level_s: Floats
    """The level, integrated over the busy time."""
    longest_s: Floats
    highest: Floats

    @staticmethod
    def none(channels: int) -> "Activity":
        return Activity(*np.zeros((len(Activity._fields), channels)))

    def joined(self, later: "Activity") -> "Activity":
        sums = (mine + theirs for mine, theirs in zip(self[:-2], later[:-2], strict=True))
        extremes = (np.maximum(mine, theirs) for mine, theirs in zip(self[-2:], later[-2:], strict=True))
        return Activity(*sums, *extremes)
