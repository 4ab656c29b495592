"""Samples that the display keeps from between the tests. They are only copied here, and transformed in spare time."""

from collections import deque

import numpy as np

from sdr_sense.jit import Samples

_BURST_BUDGET = 1 << 17  # samples between two messages: about 0.5 ms of a core in every 120 ms
_MOST_ROWS = 128  # between two messages


class BurstSnippets:
    """Each starts with the block in which a burst began. Without them a display would miss most short bursts."""

    def __init__(self, samples: int) -> None:
        self._open, self._filled = np.empty(samples, np.complex64), 0
        self._whole: list[Samples] = []

    def follow(self, samples: Samples, has_new_burst: bool) -> None:
        """Take the stream's next samples."""
        length = len(self._open)
        while len(samples) and len(self._whole) < _BURST_BUDGET // length and (has_new_burst or self._filled):
            count = min(len(samples), length - self._filled)
            self._open[self._filled : self._filled + count] = samples[:count]
            self._filled, samples = self._filled + count, samples[count:]
            if self._filled == length:
                self._whole.append(self._open.copy())
                self._filled = 0

    def forget(self) -> None:
        """The stream has a gap, so the snippet that was begun cannot go on."""
        self._filled = 0

    def take(self) -> list[Samples]:
        whole, self._whole = self._whole, []
        return whole


class RowSnippets:
    """One for each row of a waterfall, which lasts ``row`` samples. It is the row's start, or that of a burst in it."""

    def __init__(self, row: int, samples: int) -> None:
        self.row = row
        self._open, self._filled = np.empty(samples, np.complex64), 0
        self._has_burst = False
        self._number = 0
        """Of the open row, from the start of the stream."""
        self._ended: deque[Samples | None] = deque(maxlen=_MOST_ROWS)

    def follow(self, samples: Samples, first: int, has_new_burst: bool) -> None:
        """Take the stream's next samples, of which the first has the index ``first``."""
        while len(samples):
            self._move_to(first // self.row)
            left = self.row - first % self.row
            if has_new_burst and not self._has_burst and left >= len(self._open):
                self._filled, self._has_burst = 0, True
            count = min(len(samples), left, len(self._open) - self._filled)
            self._open[self._filled : self._filled + count] = samples[:count]
            self._filled += count
            samples, first = samples[left:], first + left

    def forget(self) -> None:
        """The stream has a gap, so the snippet that was begun cannot go on."""
        if self._filled < len(self._open):
            self._filled = 0

    def take(self) -> tuple[int, list[Samples | None]]:
        """The first sample of the rows that have ended, and their snippets. None stands for one that was lost."""
        ended = list(self._ended)
        self._ended.clear()
        return (self._number - len(ended)) * self.row, ended

    def _move_to(self, number: int) -> None:
        if number > self._number:
            self._ended.append(self._open.copy() if self._filled == len(self._open) else None)
            self._ended.extend([None] * min(number - self._number - 1, _MOST_ROWS))
            self._number, self._filled, self._has_burst = number, 0, False
