"""Taking a receiver's DC spike out of its samples, and shifting them once it is gone."""

import cmath
import math
from functools import lru_cache

import numpy as np

from sdr_sense.jit import Samples, fast_kernel

_WARM_UP_BLOCKS = 8
_MEMORY_BLOCKS = 50
_PIECE = 128  # samples: short enough to fit between bursts, and long enough to show its own power
QUIET_MEMORY = 1 << 16
"""Samples. The error of a mean of so many adds next to nothing to the narrowest channel."""
_ROW = 512  # samples: a phasor is the product of one for its row and one for its place in the row
_NO_SAMPLES: Samples = np.empty(0, np.complex64)


class DcBlocker:
    """Subtracts the mean of earlier blocks. A carrier survives that unless it is phase-locked to the tuning.

    Where blocks are short and adjoin, ``memory_samples`` makes the mean reach at least so far back.
    """

    def __init__(self, memory_samples: float = 0.0) -> None:
        self._memory_samples = memory_samples
        self._mean, self._blocks = 0j, 0
        self.clean(_NO_SAMPLES)  # compile now

    def clean(self, samples: Samples) -> Samples:
        cleaned, total = _less(np.ascontiguousarray(samples), np.complex64(self._mean))
        if len(samples) and cmath.isfinite(rest := total / len(samples)):
            self._blocks += 1
            self._mean += rest / min(self._blocks, max(_MEMORY_BLOCKS, self._memory_samples / len(samples)))
        return cleaned if self._blocks > _WARM_UP_BLOCKS else samples


@fast_kernel
def _less(samples: Samples, offset: np.complex64) -> tuple[Samples, complex]:
    """samples - offset, and its sum."""
    cleaned, real, imag = np.empty_like(samples), 0.0, 0.0
    for n in range(len(samples)):
        value = cleaned[n] = samples[n] - offset
        real, imag = real + value.real, imag + value.imag
    return cleaned, complex(real, imag)


@fast_kernel
def count_zeros(samples: Samples) -> int:
    count = 0
    for n in range(len(samples)):
        count += (samples[n].real == 0) & (samples[n].imag == 0)
    return count


class QuietMean:
    """The offset of a stream, from its quiet moments: sum(m / v) / sum(1 / v) over pieces of mean m and variance v."""

    def __init__(self) -> None:
        self._total, self._weight = 0j, 0.0

    @staticmethod
    def of(samples: Samples) -> complex:
        total, weight = _weighted_means(samples)
        return total / weight if weight else 0j

    def clean(self, samples: Samples) -> Samples:
        """The next block, less the offset so far."""
        total, weight = _weighted_means(samples)
        kept = math.exp(-len(samples) / QUIET_MEMORY)
        self._total, self._weight = kept * self._total + total, kept * self._weight + weight
        return samples - np.complex64(self._total / self._weight if self._weight else 0)


@fast_kernel
def _weighted_means(samples: Samples) -> tuple[complex, float]:
    """Pieces that are constant or invalid say nothing."""
    total, weight = 0j, 0.0
    for first in range(0, len(samples), _PIECE):
        piece = samples[first : first + _PIECE]
        mean = piece.mean()
        variance = np.mean(np.abs(piece - mean) ** 2)
        if 0 < variance < np.inf:
            total, weight = total + len(piece) * mean / variance, weight + len(piece) / variance
    return total, weight


def without_tone(samples: Samples, cycles: float) -> Samples:
    """Less the block's own part at a frequency, in cycles a sample. The notch is one cycle in the block wide."""
    tone = Shifter().shift(np.ones(len(samples), np.complex64), cycles)
    return np.asarray(samples - tone * np.complex64(np.vdot(tone, samples) / len(samples)))


class Shifter:
    """Moves consecutive blocks up in frequency: y[n] = x[n] exp(2 pi i f n), with f in cycles a sample."""

    def __init__(self) -> None:
        self._turns = 0.0
        _shifted(_NO_SAMPLES, 0.0, 0.0, _row_phasors(0.0))  # compile now

    def shift(self, samples: Samples, cycles: float) -> Samples:
        if not cycles:
            return samples
        shifted = _shifted(np.ascontiguousarray(samples), self._turns, cycles, _row_phasors(cycles))
        self._turns = (self._turns + cycles * len(samples)) % 1
        return shifted


@lru_cache
def _row_phasors(cycles: float) -> Samples:
    return np.asarray(np.exp(2j * np.pi * cycles * np.arange(_ROW)), np.complex64)


@fast_kernel
def _shifted(samples: Samples, turns: float, cycles: float, places: Samples) -> Samples:
    shifted = np.empty_like(samples)
    for first in range(0, len(samples), _ROW):
        phasor = np.complex64(cmath.exp(2j * math.pi * (turns + cycles * first)))
        row, out = samples[first : first + _ROW], shifted[first : first + _ROW]
        for n in range(len(row)):
            out[n] = row[n] * (phasor * places[n])
    return shifted
