"""A noise floor that ignores bursts, follows drift, and does not follow a signal that comes and stays."""

import math
from collections import deque
from collections.abc import Callable, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.special import gammainc, gammaincinv

from sdr_sense.jit import Floats

Fit = Callable[[Floats, float], Floats]
"""Turns quiet levels and their relative standard error into a floor."""

MIN_LOOKS = 8
_PEAK_MEMORY = 0.999  # per refit


@cache
def _trimming(shape: float) -> tuple[float, float, float]:
    """For unit-mean Gamma looks: their lower quartile, the cut above it, and the mean of those below the cut."""
    loose = min(shape, 50.0)  # real noise is never steadier than this
    cut = float(gammaincinv(loose, 0.98) / loose)
    kept_mean = gammainc(shape + 1, shape * cut) / gammainc(shape, shape * cut)
    return float(gammaincinv(shape, 0.25) / shape), float(cut), float(kept_mean)


def quiet_levels(looks: Floats, shape: float) -> Floats:
    """Each column's mean when no burst is on it: start from the lower quartile, then average the looks near it.

    Noise alone is Gamma distributed with the given shape, and the result is unbiased for it.
    """
    quartile, cut, kept_mean = _trimming(shape)
    lowest = np.partition(looks, len(looks) // 4, axis=0)[len(looks) // 4]
    level = lowest / quartile
    for _ in range(2):
        kept = looks <= np.maximum(level * cut, lowest)
        level = (looks * kept).sum(axis=0) / (kept.sum(axis=0) * kept_mean)
    return np.asarray(level)


class Columns(NamedTuple):
    """A run of a look's values whose noise has one Gamma shape."""

    width: int
    shape: float


class FloorTracker:
    """Keeps the latest looks at some cells, and refits their floor on request.

    The floor falls freely. It rises by at most a third of the weakest signal's step (in dB) over its peak as of
    ``refits`` refits ago, the time that the looks take to turn over. More is taken for a signal, and the floor is held.
    """

    def __init__(
        self, columns: Sequence[Columns], looks: int, min_snr: float, fit: Fit, patience: float, refits: int
    ) -> None:
        self._looks = np.empty((looks, sum(kind.width for kind in columns)))
        self._count = 0
        self._columns = columns
        self._fit = fit
        self._scatter = 1.2 / math.sqrt(columns[0].shape * looks)
        self._rise = max((1 + min_snr) ** (1 / 3), 1 + 2 * self._scatter)
        self._patience = patience
        self._held_refits = 0
        self._peaks: deque[Floats] = deque(maxlen=refits)
        self.floor: Floats | None = None
        """None until there are enough looks."""
        self.holding = False
        """Whether most of the band has jumped above the floor."""

    def prime(self, levels: Floats, calibrated: Floats | None = None) -> None:
        """Start from a survey's quiet levels, where NaN means that it saw nothing, and from a calibrated floor."""
        if calibrated is not None:
            self._restart(calibrated)
        if np.all(levels > 0):
            self._looks[:] = levels
            self._count = len(self._looks)
            self._accept(self._fit(levels, self._scatter))

    def summarise(self, looks: Floats) -> Floats:
        """The quiet level of each column of some looks."""
        parts = np.split(looks, np.cumsum([kind.width for kind in self._columns[:-1]], dtype=np.int64), axis=1)
        return np.concatenate([quiet_levels(part, kind.shape) for part, kind in zip(parts, self._columns, strict=True)])

    def add(self, look: Floats) -> None:
        """Remember one look."""
        self._looks[self._count % len(self._looks)] = look
        self._count += 1

    def refit(self) -> None:
        """Update the floor. After ``patience`` refits of holding, the higher floor is accepted."""
        if self._count < MIN_LOOKS:
            return
        looks = self._looks[: self._count]
        scatter = self._scatter * math.sqrt(len(self._looks) / len(looks))
        self._accept(self._fit(self.summarise(looks), scatter))

    def _accept(self, fitted: Floats) -> None:
        if self.floor is None or self._held_refits >= self._patience:
            self._restart(fitted)
            return
        reference = self._peaks[0]
        jumped = fitted > reference * self._rise
        self.holding = bool(jumped.mean() > 0.5)
        self._held_refits = self._held_refits + 1 if self.holding else 0
        self.floor = np.where(jumped, np.minimum(self.floor, reference), fitted)
        # The peak outlasts a dip, so that the floor may return from one in a single step.
        faded = self.floor + _PEAK_MEMORY * (self._peaks[-1] - self.floor)
        self._peaks.append(np.where(jumped, reference, np.maximum(self.floor, faded)))

    def _restart(self, floor: Floats) -> None:
        self.floor = floor
        self.holding, self._held_refits = False, 0
        self._peaks.clear()
        self._peaks.append(floor)
