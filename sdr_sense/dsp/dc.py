"""Taking a receiver's DC spike out of its samples, and shifting them once it is gone."""

import math

import numpy as np

from sdr_sense.jit import Samples, fast_kernel

_WARM_UP_BLOCKS = 8
_MEMORY_BLOCKS = 50
_PIECE = 128  # samples: short enough to fit between bursts, and long enough to show its own power
QUIET_MEMORY = 1 << 16
"""Samples. The error of a mean of so many adds next to nothing to the narrowest channel."""
_ROW = 512  # samples: a phasor is the product of one for its row and one for its place in the row


class DcBlocker:
    """Subtracts the mean of earlier blocks. A carrier survives that unless it is phase-locked to the tuning.

    Where blocks are short and adjoin, ``memory_samples`` makes the mean reach at least so far back.
    """

    def __init__(self, memory_samples: float = 0.0) -> None:
        self._memory_samples = memory_samples
        self._mean, self._blocks = 0j, 0

    def clean(self, samples: Samples) -> Samples:
        cleaned = samples - np.complex64(self._mean)
        if np.isfinite(rest := complex(cleaned.mean())):
            self._blocks += 1
            self._mean += rest / min(self._blocks, max(_MEMORY_BLOCKS, self._memory_samples / len(samples)))
        return cleaned if self._blocks > _WARM_UP_BLOCKS else samples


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

    def shift(self, samples: Samples, cycles: float) -> Samples:
        if not cycles:
            return samples
        rows = np.exp(2j * np.pi * (self._turns + cycles * np.arange(0, len(samples), _ROW)))
        places = np.exp(2j * np.pi * cycles * np.arange(_ROW))
        phasors = np.outer(rows.astype(np.complex64), places.astype(np.complex64)).ravel()[: len(samples)]
        self._turns = (self._turns + cycles * len(samples)) % 1
        return np.multiply(samples, phasors, out=phasors)
