"""Spectra of bursts that begin between two tests. Without them a display would show only what the tests happened on."""

from collections.abc import Iterator

import numpy as np

from sdr_sense.dsp.filterbank import Welch
from sdr_sense.jit import Floats, Samples

_BUDGET = 1 << 17  # samples between two messages: about 0.5 ms of a core in every 120 ms


class BurstLooks:
    """Each look is as long as a test, and starts with the block in which a burst began."""

    def __init__(self, welch: Welch) -> None:
        self._welch = welch
        self._look = np.empty(welch.samples, np.complex64)
        self._filled = 0
        self._looks_left = 0
        self.renew_budget()

    def renew_budget(self) -> None:
        self._looks_left = _BUDGET // self._welch.samples

    def spectra(self, samples: Samples, has_new_burst: bool) -> Iterator[Floats]:
        """Take the stream's next samples, and yield the looks that they complete."""
        while len(samples) and self._looks_left and (has_new_burst or self._filled):
            count = min(len(samples), len(self._look) - self._filled)
            self._look[self._filled : self._filled + count] = samples[:count]
            self._filled += count
            samples = samples[count:]
            if self._filled == len(self._look):
                self._filled = 0
                self._looks_left -= 1
                yield self._welch.spectrum(self._look)

    def forget(self) -> None:
        """The stream has a gap, so the look that was begun cannot go on."""
        self._filled = 0
