"""Second looks at channels that looked busy, which no planner would choose for their own sake."""

import numpy as np

from sdr_sense.jit import Bools

_FIRST_WAIT = 4
_LONGEST_WAIT = 64
_BUDGET = 0.02  # the share of the time left for transmitting that revisits may spend


class Revisits:
    """A channel found loud is due again after 4 intervals, and then after twice as many each time, up to 64."""

    def __init__(self, channels: int) -> None:
        self._wait = np.zeros(channels)
        self._due = np.full(channels, np.inf)
        self._now = 0
        self._credit = 0.0

    def pick(self, planned: list[list[int]], slots_left: int) -> int | None:
        """The most overdue channel outside this interval's plan, if a slot can be spared for it."""
        self._now += 1
        self._credit = min(2.0, self._credit + _BUDGET * slots_left)
        if self._credit < 1 or slots_left < 2:
            return None
        due = self._due.copy()
        due[[i for group in planned for i in group]] = np.inf
        channel = int(np.argmin(due))
        if due[channel] > self._now:
            return None
        self._credit -= 1
        self._due[channel] = self._now + self._wait[channel]  # so that a failed measurement cannot hog the budget
        return channel

    def postpone(self, channels: list[int]) -> None:
        """These were heard after the decision, which costs nothing. So they get the longest wait at once."""
        self._due[channels] += _LONGEST_WAIT - self._wait[channels]
        self._wait[channels] = _LONGEST_WAIT

    def note(self, quiet: Bools, loud: Bools) -> None:
        """Take this interval's results. A radar passes them the other way round."""
        self._wait[loud] = np.clip(2 * self._wait[loud], _FIRST_WAIT, _LONGEST_WAIT)
        self._due[loud] = self._now + self._wait[loud]
        self._wait[quiet] = 0
        self._due[quiet] = np.inf
