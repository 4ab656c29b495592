"""The Pluto's queue of receive blocks: a slow reader gets the oldest samples and loses the new ones."""

import math
from collections import deque

from air import Air


class RxQueue:
    """A block is filled as soon as the kernel owns it and those before it are full."""

    def __init__(self, air: Air, rate_hz: float, samples: int, blocks: int) -> None:
        self.rate_hz, self.samples = rate_hz, samples
        self._air = air
        now = self._now()
        self._firsts = deque(now + block * samples for block in range(blocks))
        self._end = now + blocks * samples
        self._lent = False
        self._lost = False

    def next_block(self) -> int:
        """Hand the last block back, and return the position of the oldest one's first sample."""
        if self._lent:
            first = max(self._end, self._now())
            self._lost |= first > self._end
            self._firsts.append(first)
            self._end = first + self.samples
        self._lent = True
        return self._firsts.popleft()

    def lose_samples(self) -> None:
        self._lost = True

    def lost_samples(self) -> bool:
        """Whether samples have had nowhere to go since the last call."""
        lost, self._lost = self._lost or self._now() > self._end, False
        return lost

    def _now(self) -> int:
        return math.ceil(self._air.now_s() * self.rate_hz)
