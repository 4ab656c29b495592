"""Simulated users who ignore the sensor's intervals. An envelope depends on its key and the time alone."""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from sdr_sense.jit import Floats, Samples

_CELLS_IN_BURST = 8  # packets start on a grid this much finer than their length
_PAGE = 16  # cells that are looked up at once
_ROUNDING_S = 1e-6
_RAYS = 16
_FADING_STEP = 0.002  # of the Doppler period: the fading is worked out this often


@dataclass(frozen=True)
class Traffic:
    """``frames``: one burst in every period. ``packets``: bursts at random, a period apart on average.

    ``fading``: always on, under Rayleigh fading whose Doppler frequency is one over the period. A user who roams is,
    on each channel, a user of ``packets`` who comes that much more seldom.
    """

    kind: Literal["frames", "packets", "fading"]
    burst_s: float
    period_s: float

    def is_on(self, key: int, times_s: Floats) -> NDArray[np.bool_]:
        """Whether the user is on the air at some rising times, however deep its fade."""
        if self.kind == "frames":
            return (times_s + self.period_s * _phase(key)) % self.period_s < self.burst_s
        if self.kind == "fading":
            return np.ones(len(times_s), np.bool_)
        cell_s = self.burst_s / _CELLS_IN_BURST
        cells = np.floor(times_s / cell_s).astype(np.int64)
        starts = _draws(key, np.arange(cells[0] - _CELLS_IN_BURST + 1, cells[-1] + 1)) < cell_s / self.period_s
        return np.asarray(np.convolve(starts, np.ones(_CELLS_IN_BURST), "valid")[cells - cells[0]] > 0)

    def may_be_on(self, key: int, start_s: float, end_s: float) -> bool:
        """A quick check, which errs only towards yes."""
        if self.kind == "fading":
            return True
        if self.kind == "frames":
            place_s = (start_s + self.period_s * _phase(key)) % self.period_s
            return not self.burst_s + _ROUNDING_S < place_s < self.period_s - (end_s - start_s) - _ROUNDING_S
        cell_s = self.burst_s / _CELLS_IN_BURST
        first, last = math.floor(start_s / cell_s) - _CELLS_IN_BURST, math.floor(end_s / cell_s) + 1
        threshold = cell_s / self.period_s
        return any(_has_a_start(key, page, threshold) for page in range(first // _PAGE, last // _PAGE + 1))

    def envelope(self, key: int, times_s: Floats) -> Samples:
        """The factor on the user's signal."""
        if self.kind != "fading":
            return self.is_on(key, times_s).astype(np.complex64)
        steps = np.floor(times_s / (self.period_s * _FADING_STEP)).astype(np.int64)
        angles, phases = 2 * np.pi * _draws(key, np.arange(2 * _RAYS)).reshape(2, -1)
        turns = np.outer(np.arange(steps[0], steps[-1] + 1) * _FADING_STEP, np.cos(angles))
        gains = np.exp(1j * (2 * np.pi * turns + phases)).sum(axis=1) / math.sqrt(_RAYS)
        return np.asarray(gains.astype(np.complex64)[steps - steps[0]])


@lru_cache(1 << 14)
def _phase(key: int) -> float:
    return float(_draws(key, np.zeros(1))[0])


@lru_cache(1 << 14)
def _has_a_start(key: int, page: int, threshold: float) -> bool:
    return bool(_draws(key, np.arange(page * _PAGE, (page + 1) * _PAGE)).min() < threshold)


def _draws(key: int, places: NDArray[np.generic]) -> Floats:
    """Uniform numbers in [0, 1), by the SplitMix64 hash."""
    x = places.astype(np.int64).view(np.uint64) * np.uint64(0x9E3779B97F4A7C15) + np.uint64(key)
    x = (x ^ (x >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return np.asarray(((x ^ (x >> np.uint64(31))) >> np.uint64(11)) / 2.0**53)
