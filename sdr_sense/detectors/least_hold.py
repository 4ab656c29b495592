"""The hold that the settings ask for, such as the minutes after a radar."""

import math
from collections.abc import Sequence

import numpy as np

from sdr_sense.jit import Bools, Floats
from sdr_sense.stream.messages import GroupTest


class LeastHold:
    """Tests listen for longer than a guard's looks do, so they can find a user too weak for those."""

    def __init__(self, channels: int, hold_s: float) -> None:
        self._hold_s = hold_s
        self._busy_s = np.full(channels, -math.inf)

    def note(self, tests: Sequence[GroupTest], time_s: float) -> None:
        alone = (test for test in tests if len(test.channels) == 1)
        self._busy_s[[test.channels[0] for test in alone if test.energy >= test.threshold > 0]] = time_s

    def held(self, heard_s: Floats, now_s: float) -> Bools:
        """``heard_s`` is when the guard itself last heard each channel loud."""
        return np.asarray(np.maximum(now_s - np.maximum(heard_s, self._busy_s), 0) < self._hold_s)
