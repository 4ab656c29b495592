"""A noise floor that ignores bursts, follows the receiver, and does not follow a signal that comes and stays."""

import math
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.special import gammainc, gammaincinv

from sdr_sense.jit import Bools, Floats

Fit = Callable[[Floats, float], Floats]
"""Turns quiet levels and their relative standard error into a floor."""

MIN_LOOKS = 8
_TRIMMING_COST = 1.2  # a quiet level scatters this much more than a plain mean
_NOISE_WITHIN = 2.0  # a cell whose level stands less than this over the floor shows the noise
_SIGNAL_OVER = 3.0  # and one this far over it is a known signal, which added noise would move a third as much
_STEADY = 1.25  # a known signal's mean over its quiet level, as a multiple of what is usual
_STILL = 1.12  # half a dB: within this the noise has not moved
_MOVED = 1.25  # 1 dB: from here a move can be told from an added signal
_UNSETTLED = 0.25  # of the cells, changing from one refit to the next
_LEFT_BEHIND = 0.05  # of the noise: a receiver's gain moves all of it, and a signal may not
_TOGETHER = 0.35  # two moves agree if they differ by less than this share, in dB
_TOGETHER_AT_MOST = 1.4  # and by less than this factor
_WITNESS_TURNOVERS = 3  # a fading signal would match any move sooner or later, so it counts only for so long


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


def scatter_of(shape: float, looks: int) -> float:
    """The relative standard error of a quiet level."""
    return _TRIMMING_COST / math.sqrt(shape * looks)


class _Witness(NamedTuple):
    """How things stood when the noise last lay still."""

    levels: Floats
    known: Bools
    """The cells that held a strong, steady signal."""
    elsewhere: float


class FloorTracker:
    """Keeps the latest looks at some cells, and refits their floor on request.

    Each cell has an anchor: the lowest level that it was shown to have. The floor falls freely, and takes the anchors
    with it. It may stand over them by a third of the weakest signal's step (in dB). More is taken for a signal, however
    slowly it came, unless known signals or the noise at other tunings rose by as much: then the receiver has changed.

    ``turnover`` is the number of refits in which the looks are all replaced. After ``patience`` refits of holding,
    the higher floor is accepted without evidence.
    """

    def __init__(
        self, cells: int, shape: float, looks: int, min_snr: float, fit: Fit, patience: float, turnover: int
    ) -> None:
        self._looks = np.empty((looks, cells))
        self._count = 0
        self._shape, self._fit, self._patience, self._turnover = shape, fit, patience, turnover
        self.scatter = scatter_of(shape, looks)
        self.rise = max((1 + min_snr) ** (1 / 3), 1 + 4 * self.scatter)
        """The most that the floor may stand over its anchors."""
        self.floor: Floats | None = None
        """None until there are enough looks."""
        self.levels = np.full(cells, np.nan)
        """The latest quiet levels."""
        self.gain = 1.0
        """The noise's level now over its level at the anchors."""
        self._usual = self._anchors = self.levels  # these differ where gaps lie under a cell's usual level
        self._followed_gain = 1.0
        self._held_refits = 0
        self._survey_scatter = 0.0
        self._witness: _Witness | None = None

    @property
    def holding(self) -> bool:
        """Whether most of the noise has risen too far to be followed."""
        return self.gain > self.rise

    @property
    def has_moved(self) -> bool:
        """Whether a look elsewhere could settle something."""
        return self.gain > max(_MOVED, 1 + 4 * self.scatter)

    def prime(
        self, levels: Floats, lowest: Floats | None = None, calibrated: Floats | None = None, looks: int | None = None
    ) -> None:
        """Start from a survey's quiet levels, where NaN means that it saw nothing, and from what its gaps showed.

        ``looks`` is the number that the levels rest on, if that is fewer than are kept here.
        """
        self._survey_scatter = 0.0 if looks is None else scatter_of(self._shape, looks)
        if calibrated is not None:
            self._anchor(calibrated, calibrated)
        if np.all(levels > 0):
            if calibrated is None:
                self._anchor(levels, levels if lowest is None else lowest)
            self._looks[:] = levels
            self._count = len(self._looks)
            self._follow(levels, self._looks, math.nan)

    def add(self, look: Floats) -> None:
        """Remember one look."""
        self._looks[self._count % len(self._looks)] = look
        self._count += 1

    def refit(self, elsewhere: float = math.nan) -> None:
        """Update the floor. ``elsewhere`` is the noise at other tunings, in any unit, if it is known."""
        if self._count < MIN_LOOKS:
            return
        looks = self._looks[: self._count]
        levels = quiet_levels(looks, self._shape)
        if self.floor is None or self._held_refits >= self._patience:
            self._anchor(levels, levels)
        self._follow(levels, looks, elsewhere)

    def lower(self, lowest: Floats) -> None:
        """Take in the levels that gaps have shown."""
        self._anchor(self._usual, np.minimum(self._anchors, np.where(lowest < self.levels, lowest, np.inf)))

    def _anchor(self, usual: Floats, lowest: Floats) -> None:
        self._usual, self._anchors = usual, lowest
        self.floor = self._fit(lowest, self._scatter_with_survey(self.scatter))
        self.gain = self._followed_gain = 1.0
        self._held_refits = 0

    def _scatter_with_survey(self, scatter: float) -> float:
        """The survey's error stays in the levels until later looks have replaced it."""
        share_left = min(1.0, max(0.0, 2 - self._count / len(self._looks)))
        return max(scatter, share_left * self._survey_scatter)

    def _follow(self, levels: Floats, looks: Floats, elsewhere: float) -> None:
        assert self.floor is not None
        # While the looks turn over after a step, the cells change at different moments. Anchors wait for that to end.
        lasting = np.fmax(levels, self.levels)
        settled = not np.mean(np.abs(np.log(levels / self.levels)) > math.log(self.rise) / 2) > _UNSETTLED
        self.levels = levels
        shows_noise = self._usual < _NOISE_WITHIN * self.floor / self._followed_gain
        moves = levels[shows_noise] / self._usual[shows_noise]
        self.gain = _median(moves) if len(moves) else 1.0
        if settled and self.has_moved and self._is_confirmed(levels, moves, elsewhere):
            self._anchor(self._usual * self.gain, self._anchors * self.gain)
        elif settled and self.gain < 1 / _STILL and self._is_quieter(looks):
            self._fall(lasting)
        if settled:
            self._forget_departed(lasting)
        self._held_refits = self._held_refits + 1 if self.holding else 0
        if not self.holding:
            self._followed_gain = self.gain
        too_high = levels > self._anchors * self.rise * min(self.gain, 1.0)
        believed = np.where(too_high, self._anchors * self._followed_gain, levels)
        self.floor = self._fit(believed, self._scatter_with_survey(scatter_of(self._shape, len(looks))))
        if settled and 1 / _STILL < self.gain < _STILL:
            self._take_witness(levels, looks, elsewhere)

    def _is_quieter(self, looks: Floats) -> bool:
        """A strong signal can compress a receiver. Then the noise dips while the total rises, and it will be back."""
        dipped = np.median(looks / self._usual, axis=1) < 1 / _STILL
        return bool(dipped.any() and looks[dipped].sum(axis=1).min() < self._usual.sum())

    def _fall(self, levels: Floats) -> None:
        usual = np.minimum(self._usual, levels)
        in_gaps = self._anchors < self._usual
        self._anchor(usual, np.where(in_gaps, np.minimum(self._anchors * self.gain, usual), usual))

    def _forget_departed(self, levels: Floats) -> None:
        """Where a signal has left, its level must not pass for noise when it returns."""
        fallen = levels * self.rise < self._usual * min(self.gain, 1.0)
        self._usual = np.where(fallen, levels / min(self.gain, 1.0), self._usual)
        self._anchors = np.minimum(self._anchors, self._usual)

    def _take_witness(self, levels: Floats, looks: Floats, elsewhere: float) -> None:
        assert self.floor is not None
        restless = looks.mean(axis=0) / levels
        known = (levels > _SIGNAL_OVER * self.floor) & (restless < _STEADY * _median(restless))
        self._witness = _Witness(levels / self.gain, known, elsewhere / self.gain)

    def _is_confirmed(self, levels: Floats, moves: Floats, elsewhere: float) -> bool:
        witness, move = self._witness, math.log(self.gain)
        if witness is None or np.mean(moves * self.rise < self.gain) > _LEFT_BEHIND:
            return False
        allowed = min(_TOGETHER * move, math.log(_TOGETHER_AT_MOST))
        if elsewhere / witness.elsewhere > math.exp(move - allowed):
            return True
        together = np.abs(np.log(levels / witness.levels)[witness.known] - move) < allowed
        return self._held_refits <= _WITNESS_TURNOVERS * self._turnover and 2 * together.sum() > len(together)


def _median(values: Floats) -> float:
    """The upper middle value, which is quicker than NumPy's median."""
    return float(np.partition(values, len(values) // 2)[len(values) // 2])
