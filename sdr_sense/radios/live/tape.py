"""A physical radio's unbroken stream, numbered in stream time. Lost samples leave their numbers out."""

import math
from collections import deque
from collections.abc import Callable

import numpy as np

from sdr_sense.jit import Samples
from sdr_sense.radios.clock import Clock

CLOCK_ERROR = 2e-4
"""How far a radio's crystal may be off the host's. Cheap dongles reach half of it."""
_LONGEST_STREAM_S = 6.0  # then it starts anew, since its dates must allow for a crystal's error over all its length


class Tape:
    """Keeps the recent samples, so that the tests, the watch and a recorder can all read them.

    ``start`` begins a stream, and gives the ``time.monotonic()`` before which its first sample was not captured.
    ``read`` gives its next samples, about as many as asked for, or None if some were lost. ``stop`` ends it.
    """

    def __init__(
        self,
        rate_hz: float,
        clock: Clock,
        start: Callable[[], float],
        read: Callable[[int], Samples | None],
        stop: Callable[[], None],
    ) -> None:
        self._rate_hz, self._clock = rate_hz, clock
        self._start, self._read, self._stop = start, read, stop
        self._pieces: deque[tuple[int, Samples]] = deque()
        self._end = -1
        self._next: int | None = None
        """The number of the stream's next sample, or None while there is no stream."""
        self._started_s = 0.0
        self.date_error_s = 0.0
        """No sample is captured after it arrives. So the least lag so far bounds how early the numbers are."""

    @property
    def end_s(self) -> float:
        """How far it has been read."""
        return self._end / self._rate_hz

    def stop(self) -> None:
        """End the stream. The next read starts another.

        What was read ahead into the next interval is dropped, or the gap would fall into that interval's test.
        """
        if self._next is None:
            return
        self._next = None
        self._stop()
        self._end = min(self._end, round(self._clock.end_s * self._rate_hz))
        self._pieces = deque(
            (first, samples[: self._end - first]) for first, samples in self._pieces if first < self._end
        )

    def renew(self) -> None:
        """End a stream that has grown old. Call it before an interval begins."""
        if self._clock.now_s() > self._started_s + _LONGEST_STREAM_S:
            self.stop()

    def forget_before(self, sample: int) -> None:
        while self._pieces and self._pieces[0][0] + len(self._pieces[0][1]) <= sample:
            self._pieces.popleft()

    def fill(self, end: int) -> None:
        """Read until the tape reaches so far. Raises RadioFault and Stopped."""
        while self._end < end:
            self._clock.check_stop()
            if self._next is None:
                self._started_s = self._start() - self._clock.zero_s
                # The numbers run ahead of the truth if the crystal is fast, so they start behind it.
                margin_s = CLOCK_ERROR * (_LONGEST_STREAM_S + self._clock.interval_s)
                self._next = math.floor((self._started_s - margin_s) * self._rate_hz)
                self.date_error_s = math.inf
                self._end += 1  # however soon it starts, a new stream does not continue the old
            samples = self._read(max(1, end - self._next))
            # Numbers that overtake the present show a radio that is faster than any crystal explains.
            if samples is None or self._next + len(samples) > self._clock.now_s() * self._rate_hz:
                self.stop()
                continue
            first, self._next = self._next, self._next + len(samples)
            drift_s = CLOCK_ERROR * len(samples) / self._rate_hz  # a slow crystal makes them earlier still
            self.date_error_s = min(self.date_error_s + drift_s, self._clock.now_s() - self._next / self._rate_hz)
            if self._next > self._end:
                self._pieces.append((max(first, self._end), samples[max(0, self._end - first) :]))
                self._end = self._next

    def first_held(self, first: int) -> int:
        """The first sample that it holds at or after this one. If there is none, the one after this."""
        recent = self._pieces_from(first)
        return max(first, recent[0][0]) if recent else first + 1

    def run_from(self, first: int, count: int) -> tuple[int, Samples]:
        """Up to ``count`` consecutive samples from the first that it holds at or after ``first``, and its number."""
        if not (recent := self._pieces_from(first)):
            return first + count, np.empty(0, np.complex64)
        first = end = max(first, recent[0][0])
        parts = []
        for start, samples in recent:
            if start > end or end == first + count:
                break
            parts.append(samples[end - start : first + count - start])
            end += len(parts[-1])
        return first, np.concatenate(parts)

    def _pieces_from(self, first: int) -> list[tuple[int, Samples]]:
        recent = []
        for start, samples in reversed(self._pieces):
            if start + len(samples) <= first:
                break
            recent.append((start, samples))
        return recent[::-1]
