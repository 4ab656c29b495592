"""Turns for the channels that no planner would choose for their own sake: the busy ones, and those worth too little.

Every channel is due at most 64 intervals after its last test, and the most overdue goes first. With s slots left for
transmitting, one is served every 50 / s intervals. So none of N channels waits longer than 64 + N ceil(50 / s).
"""

from collections.abc import Collection, Iterable

import numpy as np

from sdr_sense.jit import Bools, Floats, kernel

_FIRST_WAIT = 4
_LONGEST_WAIT = 64
_FIRST_TURN = 16  # for a channel that is heard only after decisions: by then the plan has had time to take it up
_BUDGET = 0.02  # the share of the time left for transmitting that revisits may spend


class Revisits:
    """A channel found loud is due again after 4 intervals, and then after twice as many each time, up to 64."""

    def __init__(self, channels: int, excluded: Collection[int] = ()) -> None:
        self._wait = np.zeros(channels)
        self._due = np.zeros(channels)
        """0 for a channel that was never heard. If slots are left, it does not wait for the budget."""
        self._due[list(excluded)] = np.inf
        self._now = 0
        self._credit = 0.0
        self.note(*np.zeros((2, channels), np.bool_))  # compile now

    def pick(self, passed_over: Iterable[int], slots_left: int) -> int | None:
        """The most overdue of the other channels, if a slot can be spared for it. The first plan is left as it is."""
        self._now += 1
        self._credit = min(2.0, self._credit + _BUDGET * max(1, slots_left))
        due = self._due.copy()
        due[list(passed_over)] = np.inf
        channel = int(np.argmin(due))
        cost = 0 if not due[channel] and slots_left > 2 else 1
        if due[channel] > self._now or self._credit < cost or self._now == 1:
            return None
        self._credit -= cost
        self._due[channel] = self._now + max(self._wait[channel], _FIRST_WAIT)  # or a failed test would hog the budget
        return channel

    def postpone(self, channels: list[int]) -> None:
        """These were heard after the decision, which costs nothing. So those that were loud get the longest wait."""
        loud = [channel for channel in channels if self._wait[channel]]
        self._due[loud] += _LONGEST_WAIT - self._wait[loud]
        self._wait[loud] = _LONGEST_WAIT
        self._due[[channel for channel in channels if not self._due[channel]]] = _FIRST_TURN

    def note(self, quiet: Bools, loud: Bools) -> None:
        """Take this interval's results. A radar passes them the other way round."""
        _note(self._wait, self._due, self._now, quiet, loud)


@kernel
def _note(wait: Floats, due: Floats, now: int, quiet: Bools, loud: Bools) -> None:
    for c in range(len(wait)):
        if quiet[c]:
            wait[c], due[c] = 0, now + _LONGEST_WAIT
        elif loud[c]:
            wait[c] = min(max(2 * wait[c], _FIRST_WAIT), _LONGEST_WAIT)
            due[c] = now + wait[c]
