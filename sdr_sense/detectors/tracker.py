"""A noise floor that ignores bursts, follows the receiver, and does not follow a signal that comes and stays.

    floor = gain x shape

The gain is one number, and follows within a few looks. The shape is fitted to many looks, each divided by its own gain,
and is fitted again only when those have clearly changed.
"""

import math
from collections import deque
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.special import gammainc, gammaincinv

from sdr_sense.jit import Bools, Floats, kernel

Fit = Callable[[Floats, float], Floats]
"""Turns quiet levels and their relative standard error into a floor."""

MIN_LOOKS = 8
_TRIMMING_COST = 1.2  # a quiet level scatters this much more than a plain mean
_NOISE_WITHIN = 2.0  # a cell whose level stands less than this over the floor shows the noise
_SIGNAL_OVER = 3.0  # and one this far over it is a known signal, which added noise would move a third as much
_RISE_STEP = 1 / 3  # of the weakest signal's step in dB: so far the floor may rise without a witness
RETURN_STEP = 0.9
"""Of that step. A shallower dip cannot be the pause of a signal that must be heard, so the gain may return."""
_GAIN_ERROR_STEP = 1 / 40  # of that step: the standard error that the gain is averaged down to
_GAIN_LOOKS = 5  # at least, so that two odd ones move nothing
_NEWS_ERRORS = 5.6  # standard errors: two levels differ by so much once in 15,000 times
_NEWS_STEP = 1 / 15  # of the weakest signal's step. Real noise wanders by less all the time.
_SHARPER = 0.7  # levels with so much less error are news too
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


def is_compressed(look: Floats, usual: Floats) -> bool:
    """Whether new signals have brought at least half of the power that the other cells have lost.

    A strong signal compresses a receiver, and automatic gain control makes room for it. The noise will then be back.
    """
    brought = (look - usual)[look > _NOISE_WITHIN * usual].sum()
    return bool(2 * brought >= np.maximum(usual - look, 0).sum())


class _Witness(NamedTuple):
    """How things stood when the noise last lay still."""

    levels: Floats
    known: Bools
    """The cells that held a strong, steady signal."""
    elsewhere: float

    def saw(self, levels: Floats, move: float) -> bool:
        """Whether most known signals have moved as the noise has, by a factor."""
        together = np.abs(np.log(levels / (move * self.levels))[self.known]) < _allowance(move)
        return bool(2 * together.sum() > len(together))


class _Gain:
    """The receiver's gain, over the one at which the anchors were taken."""

    def __init__(self, samples: float, min_snr: float, rise: float, most_looks: int) -> None:
        wanted_looks = 1 / (samples * (_GAIN_ERROR_STEP * math.log1p(min_snr)) ** 2)
        count = min(max(math.ceil(wanted_looks), _GAIN_LOOKS), most_looks)
        self._latest: deque[float] = deque([1.0], count)
        self._unexplained: deque[float] = deque([1.0], count)
        self._median = float(gammaincinv(samples, 0.5) / samples)
        self._rise, self._deep = rise, min((1 + min_snr) ** -RETURN_STEP, 1 / rise)
        self.restart(1.0)

    def restart(self, value: float) -> None:
        for gains in (self._latest, self._unexplained):
            gains.extend([value * self._median] * (gains.maxlen or 1))
        self.value, self._least = value, min(value, 1.0)
        self.is_covered = False
        """Whether the latest look stood over the ceiling."""
        self.deep_looks = 0
        """For how many looks in a row it has lain so low, unexplained, that a signal may have left."""

    @property
    def ceiling(self) -> float:
        """A look that stands higher holds a signal. After a deep dip that is the signal which had paused."""
        if self._least < self._deep:
            return self._least * self._rise
        return min(self._rise, self._least / self._deep)

    def add(self, gain: float, is_explained: bool) -> None:
        self.is_covered = gain > self.ceiling
        if self.is_covered:
            self.deep_looks = 0
            return
        self._latest.append(gain)
        self._unexplained.append(1.0 if is_explained else gain)
        self.value, unexplained = (_middle(gains) / self._median for gains in (self._latest, self._unexplained))
        self._least = 1.0 if self.value * _STILL > 1 and self._least > self._deep else min(self._least, unexplained)
        self.deep_looks = self.deep_looks + 1 if self._least < self._deep else 0


class FloorTracker:
    """Keeps the latest looks at some cells, and their floor.

    Each cell has an anchor: the lowest level that it was shown to have. The floor falls freely. It may stand over the
    anchors by a third of the weakest signal's step (in dB). More is taken for a signal, however slowly it came, unless
    known signals or the noise at other tunings rose by as much: then the receiver has changed. The anchors fall only
    where a signal may have left.

    ``turnover`` is the number of refits in which the looks are all replaced. After ``patience`` refits of holding,
    the higher floor is accepted without evidence.
    """

    def __init__(
        self, cells: int, shape: float, looks: int, min_snr: float, fit: Fit, patience: float, turnover: int
    ) -> None:
        self._looks = np.empty((looks, cells))
        """Each over its own gain."""
        self._count = 0
        self._shape, self._fit, self._patience, self._turnover = shape, fit, patience, turnover
        self._news = _NEWS_STEP * math.log1p(min_snr)
        self.scatter = scatter_of(shape, looks)
        self.rise = max((1 + min_snr) ** _RISE_STEP, 1 + 4 * self.scatter)
        """The most that the floor may stand over its anchors."""
        self.floor: Floats | None = None
        """None until there are enough looks."""
        self.levels = np.full(cells, np.nan)
        """The latest quiet levels."""
        self.move = 1.0
        """Of the noise's quiet level, since the anchors were taken."""
        self._gain = _Gain(shape * cells, min_snr, self.rise, looks)
        self._usual = self._anchors = self.levels  # these differ where gaps lie under a cell's usual level
        self._basis = self._passband = self.levels
        """The levels that were last fitted, and their fit."""
        self._basis_scatter = self._survey_scatter = 0.0
        self._shows_noise = np.zeros(cells, np.bool_)
        self._held_refits = self._compressed_looks = 0
        self._witness: _Witness | None = None
        _common_level(np.ones(1), 1.0, 1.0, 1.0)  # compile now

    @property
    def holding(self) -> bool:
        """Whether most of the noise has risen too far to be followed."""
        return self.move > self._gain.ceiling

    @property
    def unexplained_dip(self) -> float:
        """The gain while it lies so low that the receiver may have stopped hearing, until that has lasted. Else 1."""
        return self._gain.value if self._gain.deep_looks else 1.0

    @property
    def has_moved(self) -> bool:
        """Whether a look elsewhere could settle something."""
        return self.move > max(_MOVED, 1 + 4 * self.scatter)

    def prime(
        self, levels: Floats, lowest: Floats | None = None, calibrated: Floats | None = None, looks: int | None = None
    ) -> None:
        """Start from a survey's quiet levels, where NaN means that it saw nothing, and from what its gaps showed.

        ``looks`` is the number that the levels rest on, if that is known.
        """
        self._survey_scatter = 0.0 if looks is None else scatter_of(self._shape, looks)
        if calibrated is not None:
            self._anchor(calibrated, calibrated)
        if np.all(levels > 0):
            if calibrated is None:
                self._anchor(levels, levels if lowest is None else lowest)
            elif (gain := self._gain_of(levels)) <= self.rise:
                self._gain.restart(gain)
            self._looks[:] = levels / self._gain.value
            self._count = len(self._looks)
            self._follow(levels, self._looks, math.nan)

    def add(self, look: Floats) -> None:
        """Remember one look, and follow its gain."""
        gain = self._gain.value
        if self.floor is not None:
            gain = self._follow_gain(look)
            self._publish()
        self._looks[self._count % len(self._looks)] = look / gain
        self._count += 1

    def refit(self, elsewhere: float = math.nan) -> None:
        """Weigh the latest looks. ``elsewhere`` is the noise at other tunings, in any unit, if it is known."""
        if self._count < MIN_LOOKS:
            return
        looks = self._looks[: self._count]
        levels = quiet_levels(looks, self._shape) * self._gain.value
        if self.floor is None or self._held_refits >= self._patience:
            self._anchor(levels, levels)
        elif self._gain.deep_looks >= len(looks):
            self._fall(levels)
        self._follow(levels, looks, elsewhere)

    def lower(self, lowest: Floats) -> None:
        """Take in the levels that gaps have shown."""
        self._anchors = np.minimum(self._anchors, np.where(lowest < self.levels, lowest / self._gain.value, np.inf))
        self._refit_to(np.minimum(self._basis, self._anchors), self._basis_scatter)
        self._publish()

    def _gain_of(self, look: Floats) -> float:
        ratios = (look / self._usual)[self._shows_noise]
        _, cut, kept_mean = _trimming(self._shape)
        return _common_level(ratios, self._gain.value, cut, kept_mean) if len(ratios) else self._gain.value

    def _follow_gain(self, look: Floats) -> float:
        """Returns the gain that the look was taken with. Compression is followed only once it has lasted."""
        gain = self._gain_of(look)
        has_dipped = gain * _MOVED < 1
        compressed = has_dipped and is_compressed(look, self._usual)
        self._compressed_looks = self._compressed_looks + 1 if compressed else 0
        is_witnessed = has_dipped and self._witness is not None and self._witness.saw(look, gain)
        if not 0 < self._compressed_looks < len(self._looks):
            self._gain.add(gain, compressed or is_witnessed)
        return gain if 0 < gain <= self._gain.ceiling else self._gain.value

    def _anchor(self, usual: Floats, lowest: Floats) -> None:
        """From now on the present gain is 1."""
        self._looks[: self._count] *= self._gain.value
        self._gain.restart(1.0)
        self._usual, self._anchors = usual, lowest
        self.move, self._held_refits = 1.0, 0
        self._refit_to(lowest, self._scatter_with_survey(self.scatter))
        self._publish()

    def _fall(self, levels: Floats) -> None:
        usual = np.minimum(self._usual, levels)
        in_gaps = self._anchors < self._usual
        self._anchor(usual, np.where(in_gaps, np.minimum(self._anchors * self._gain.value, usual), usual))

    def _scatter_with_survey(self, scatter: float) -> float:
        """The survey's error stays in the levels until later looks have replaced it."""
        share_left = min(1.0, max(0.0, 2 - self._count / len(self._looks)))
        return max(scatter, share_left * self._survey_scatter)

    def _follow(self, levels: Floats, looks: Floats, elsewhere: float) -> None:
        # While the looks turn over after a step, the cells change at different moments. Anchors wait for that to end.
        lasting = np.fmax(levels, self.levels)
        settled = not np.mean(np.abs(np.log(levels / self.levels)) > math.log(self.rise) / 2) > _UNSETTLED
        self.levels = levels
        moves = (levels / self._usual)[self._shows_noise]
        self.move = _median(moves) if len(moves) else 1.0
        if settled and self.has_moved and self._is_confirmed(levels, moves, elsewhere):
            self._anchor(self._usual * self.move, self._anchors * self.move)
        if settled:
            self._forget_departed(lasting)
        self._held_refits = self._held_refits + 1 if self.holding else 0
        gain = self._gain  # in a dip, cells that did not fall with the rest are noise too, unless a signal has come
        most = min(gain.ceiling, gain.value * self.rise) if gain.is_covered else gain.ceiling
        believed = np.where(levels > most * self._anchors, self._anchors, levels / gain.value)
        scatter = self._scatter_with_survey(scatter_of(self._shape, len(looks)))
        if self._is_news(believed, scatter):
            self._refit_to(believed, scatter)
        self._publish()
        if settled and 1 / _STILL < self.move < _STILL:
            self._take_witness(levels, looks, elsewhere)

    def _is_news(self, levels: Floats, scatter: float) -> bool:
        """Whether the noise has left the levels that were last fitted, or is now known much better."""
        is_near_floor = np.minimum(levels, self._basis) < _NOISE_WITHIN * self._passband
        changes = np.abs(np.log(levels / self._basis))[is_near_floor]
        has_changed = np.any(changes > max(self._news, _NEWS_ERRORS * self._basis_scatter))
        return bool(has_changed or scatter < _SHARPER * self._basis_scatter)

    def _refit_to(self, levels: Floats, scatter: float) -> None:
        self._basis, self._basis_scatter = levels, scatter
        self._passband = self._fit(levels, scatter)
        self._shows_noise = self._usual < _NOISE_WITHIN * self._passband

    def _publish(self) -> None:
        self.floor = np.minimum(self._gain.value * self._passband, self.rise * self._anchors)

    def _forget_departed(self, levels: Floats) -> None:
        """Where a signal has left, its level must not pass for noise when it returns."""
        dip = min(self._gain.value, 1.0)
        self._usual = np.where(levels * self.rise < self._usual * dip, levels / dip, self._usual)
        self._anchors = np.minimum(self._anchors, self._usual)

    def _take_witness(self, levels: Floats, looks: Floats, elsewhere: float) -> None:
        assert self.floor is not None
        restless = looks.mean(axis=0) / levels
        known = (levels > _SIGNAL_OVER * self.floor) & (restless < _STEADY * _median(restless))
        self._witness = _Witness(levels / self.move, known, elsewhere / self.move)

    def _is_confirmed(self, levels: Floats, moves: Floats, elsewhere: float) -> bool:
        witness = self._witness
        if witness is None or np.mean(moves * self.rise < self.move) > _LEFT_BEHIND:
            return False
        if elsewhere / witness.elsewhere > self.move * math.exp(-_allowance(self.move)):
            return True
        return self._held_refits <= _WITNESS_TURNOVERS * self._turnover and witness.saw(levels, self.move)


def _allowance(move: float) -> float:
    """By how much, in nepers, another move may differ from this one and still agree with it."""
    return min(_TOGETHER * abs(math.log(move)), math.log(_TOGETHER_AT_MOST))


@kernel
def _common_level(ratios: Floats, expected: float, cut: float, kept_mean: float) -> float:
    """The mean of the ratios that signals have not raised. Their median, unless a quarter lie as low as expected."""
    median = float(np.median(ratios))
    level = min(median, expected)
    for _ in range(2):
        kept = ratios[ratios <= level * cut]
        if 4 * len(kept) < len(ratios) or len(ratios) == 1:
            return median
        level = float(kept.mean()) / kept_mean
    return level


def _middle(values: deque[float]) -> float:
    return sorted(values)[len(values) // 2]


def _median(values: Floats) -> float:
    """The upper middle value, which is quicker than NumPy's median."""
    return float(np.partition(values, len(values) // 2)[len(values) // 2])
