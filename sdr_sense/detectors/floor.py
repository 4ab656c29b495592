"""The noise floor of one tuned window."""

import math
from collections import deque
from collections.abc import Callable, Iterable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter1d
from scipy.special import gammaincinv

from sdr_sense.detectors.converter import ROUNDING, is_too_coarse
from sdr_sense.detectors.examination import Finding, examine, is_levelled
from sdr_sense.detectors.passband import GRID, common_gain, fit_passband
from sdr_sense.detectors.tracker import MIN_LOOKS, RETURN_STEP, FloorTracker, quiet_levels, scatter_of
from sdr_sense.dsp.filterbank import Welch, band_means
from sdr_sense.jit import Floats, Samples, fast_kernel
from sdr_sense.model.parts import Parts
from sdr_sense.settings.units import from_db

REFIT_INTERVALS = 4
SURVEY_BLOCKS = 8
"""That a survey cuts its looks from, where each block has a cost of its own."""
NEAR_S = 2.0
"""How far a recording is read ahead for its survey."""
_FAR_S = 60.0  # and how far, more thinly, in case that was all one transmission
_FEWEST_LOOKS, _MOST_LOOKS = 32, 256
_DIP = 0.75
DROPOUT_LEVEL = 0.1
"""Of the floor. No compression explains a lower level, so the receiver has stopped hearing."""
_KEPT_BLOCKS, _KEPT_SAMPLES = 32, 1 << 18  # of the tests' own, for an examination in mid-run
_VERSION_1_GAP_DEPTH = 0.45

Looks = Callable[[int, int, int, float], Iterable[Samples]]
"""Gives looks for a survey: their samples each, how many are wanted, how many are enough, and over what time."""


def dip_level(samples: float) -> float:
    """The share of the floor under which a band of so many independent samples has dipped: six standard errors."""
    return min(_DIP, math.exp(-6 / math.sqrt(samples)))


class FloorRules(NamedTuple):
    """What the settings and the radio say of the noise."""

    min_snr: float
    fixed_dbfs: float | None
    patience: float
    """For how many refits a jump of the floor is held."""
    quantum: float
    channel_hz: float
    """The width that ``fixed_dbfs`` is stated for."""
    short_survey: bool
    """Whether the survey takes only enough looks, as on a live radio, where each costs time."""
    passband_hz: float | None
    """The width around the tuning that the receiver passes, if that was stated."""


class Reading(NamedTuple):
    """What one spectrum says of the floor."""

    dip: float
    """The factor by which the floor lies lower right now, or NaN if there is a doubt."""
    doubts: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()


class WindowFloor:
    """Tracks the floor in cells across the whole sample rate, and reports it for the parts of the window's channels.

    ``width_hz`` is the narrowest part's.
    With a calibration the cells are the parts, and only their common level is tracked.
    Floors are spectral densities, scaled as ``Welch`` scales them.
    """

    def __init__(
        self, welch: Welch, parts: Parts, width_hz: float, rules: FloorRules, calibrated: Floats | None
    ) -> None:
        rate_hz, offsets_hz, widths_hz = welch.rate_hz, parts.offsets_hz, parts.widths_hz
        self._welch, self._rules, self._calibrated = welch, rules, calibrated
        self._offsets_hz, self._width_hz = offsets_hz, width_hz
        if calibrated is None:
            self.cells = GRID * math.ceil(2 * rate_hz / width_hz / GRID)  # at least two to a channel
            cell_hz = rate_hz / self.cells
            centers_hz = (np.arange(self.cells) + 0.5) * cell_hz - rate_hz / 2
            self._passed = np.abs(centers_hz) < max((rules.passband_hz or math.inf) / 2, cell_hz)
            self._edges = welch.channel_edges(centers_hz, cell_hz)
            lows = (offsets_hz - widths_hz / 2 + rate_hz / 2) / cell_hz
            self._part_edges = lows, lows + widths_hz / cell_hz
        else:
            self.cells, cell_hz = len(offsets_hz), width_hz
            self._edges = welch.channel_edges(offsets_hz, widths_hz)
            lows = np.arange(self.cells, dtype=np.float64)
            self._part_edges = lows, lows + 1
        self._shape = welch.independent_samples(cell_hz)
        self._median = float(gammaincinv(self._shape, 0.5) / self._shape)
        self._dip = dip_level(self._shape * self.cells)
        # Enough looks that three standard errors are an eighth of the weakest signal's step.
        wanted_looks = (1.2 * 3 * 8 / math.log1p(rules.min_snr)) ** 2 / self._shape
        self._looks = int(min(max(wanted_looks, _FEWEST_LOOKS), _MOST_LOOKS))
        self._enough_looks = SURVEY_BLOCKS * math.ceil(min(wanted_looks, self._looks) / SURVEY_BLOCKS)
        turnover = self._looks // REFIT_INTERVALS
        self.tracker = FloorTracker(
            self.cells, self._shape, self._looks, rules.min_snr, self._fit, rules.patience, turnover
        )
        self.feature: str | None = None
        """What the floor has that noise does not."""
        self.is_too_coarse = False
        """Whether the converter's rounding hides the weakest signal."""
        self._rounding = ROUNDING * rules.quantum**2 if calibrated is None else 0.0
        self._floor: Floats | None = None
        self.parts: Floats | None = None
        """Each part's floor, or None while it is not known."""
        if rules.fixed_dbfs is not None:
            self.parts = np.full(len(offsets_hz), from_db(rules.fixed_dbfs) * rate_hz / rules.channel_hz)
        self._examined_level = math.inf
        self._kept: deque[Samples] = deque(maxlen=max(MIN_LOOKS, min(_KEPT_BLOCKS, _KEPT_SAMPLES // welch.samples)))

    @property
    def is_estimated(self) -> bool:
        """Whether the floor comes from the samples alone."""
        return self._rules.fixed_dbfs is None and self._calibrated is None

    @property
    def level(self) -> float:
        """The floor in the middle of the window, or infinity unless it is being estimated."""
        if self._floor is None or not self.is_estimated:
            return math.inf
        return float(self._floor[3 * self.cells // 8 : 5 * self.cells // 8].mean())

    @property
    def shift(self) -> float:
        """The latest noise over the calibrated noise."""
        if self._calibrated is None or np.isnan(self.tracker.levels[0]):
            return 1.0
        return common_gain(self.tracker.levels / self._calibrated, self.tracker.scatter)

    def survey(self, looks: Looks, preview_s: Callable[[], float]) -> tuple[Floats, int]:
        """Each cell's quiet level, or NaN if no samples were usable or the floor is stated; and the looks taken."""
        if self._rules.fixed_dbfs is not None:
            return np.full(self.cells, np.nan), 0
        duration_s = preview_s()
        levels, count = self._levels(looks, min(duration_s, NEAR_S))
        if NEAR_S < duration_s < math.inf:
            far, far_count = self._levels(looks, min(duration_s, _FAR_S))
            has_paused = far * (1 + self._rules.min_snr) ** RETURN_STEP < levels
            levels, count = np.where(np.isnan(levels) | has_paused, far, levels), count or far_count
        return levels, count

    def examine(self, blocks: Samples, levels: Floats, looks: int) -> Finding:
        """See whether the quiet levels of so many looks are noise, from rows of consecutive samples."""
        fit = partial(self.fit, looks=looks)
        return examine(blocks, levels, fit, self._welch.rate_hz / self._width_hz, self._rules.min_snr)

    def fit(self, levels: Floats, looks: int) -> Floats:
        """The floor under the quiet levels of so many looks, where 0 stands for the usual number."""
        return np.maximum(self._fit(levels, scatter_of(self._shape, looks or self._looks)), self._rounding)

    @property
    def version_1_size(self) -> int:
        """The length of this window's survey in a recording of version 1, which added the channels' edges."""
        return self.cells + (len(self._offsets_hz) + 1) * (self._calibrated is None)

    def from_version_1(self, stored: Floats) -> tuple[Floats, Floats]:
        """Such a survey's levels, and the lowest that it shows."""
        levels, edges = stored[: self.cells], stored[self.cells :]
        edges_hz = np.append(self._offsets_hz, self._offsets_hz[-1] + self._width_hz)[: len(edges)] - self._width_hz / 2
        cells = np.clip((edges_hz / self._welch.rate_hz + 0.5) * self.cells, 0, self.cells - 1).astype(np.int64)
        deep = edges < _VERSION_1_GAP_DEPTH * levels[cells]
        lowest = levels.copy()
        lowest[cells[deep]] = edges[deep]
        return levels, lowest

    def prime(self, levels: Floats, finding: Finding, looks: int) -> None:
        """Start from a survey of so many looks, where 0 means that it does not say."""
        planned = self._enough_looks if self._rules.short_survey else None
        self.tracker.prime(levels, finding.lowest, self._calibrated, looks or planned)
        self._publish()
        self._judge_converter()
        self.feature, self._examined_level = finding.feature, self.level
        _count_below(levels, levels, 1.0)  # compile now
        band_means(self._welch.spectrum(np.zeros(self._welch.samples, np.complex64)), *self._edges)

    def observe(self, samples: Samples, spectrum: Floats, expected: float = 1.0) -> Reading:
        """Remember a test's spectrum, and say whether the floor holds for it.

        A strong signal can compress a receiver, which lowers noise and weak signals alike. ``expected`` is the
        share of the floor that other tunings show the noise to be: a fall to there is a signal leaving, not a fault.
        """
        if self._rules.fixed_dbfs is not None:
            return Reading(1.0)
        look = band_means(spectrum, *self._edges)
        self.tracker.add(look)
        self._publish()
        if self._needs_examining:
            self._kept.append(samples[:_KEPT_SAMPLES])
        if (floor := self._floor) is None:
            return Reading(math.nan, ("warming_up",))
        notes = ("noise_jump",) if self.tracker.holding else ()
        dip = 1.0  # unless half of the cells are low, which is rare and quick to count
        if 2 * _count_below(look, floor, self._dip * self._median) > self.cells:
            dip = float(np.median(look / floor)) / self._median
        if dip * self.tracker.unexplained_dip < DROPOUT_LEVEL * expected:
            return Reading(math.nan, ("dropout",), notes)
        return Reading(dip, (), notes)

    def refit(self, elsewhere: float) -> None:
        """Update the floor from the latest spectra. ``elsewhere`` is the noise at other tunings, or NaN."""
        enough_kept = len(self._kept) == self._kept.maxlen
        if self.tracker.floor is None and self.is_estimated and not enough_kept:
            return  # a first floor must be examined before it is used
        self.tracker.refit(elsewhere)
        self._publish()
        self._judge_converter()
        if enough_kept:
            length = min(map(len, self._kept))
            finding = self.examine(np.array([block[:length] for block in self._kept]), self.tracker.levels, self._looks)
            self.tracker.lower(finding.lowest)
            self._publish()
            self.feature, self._examined_level = finding.feature, self.level
            self._kept.clear()

    @property
    def _needs_examining(self) -> bool:
        """A floor that had a feature is examined again only once it has fallen: the signal may then have left."""
        if self.tracker.floor is None:
            return self.is_estimated
        return self.feature is not None and self.level * self.tracker.rise < self._examined_level

    def _publish(self) -> None:
        """It is never under the rounding noise: weaker noise makes the converter click, at a rate that wanders."""
        if self.tracker.floor is not None and self._rules.fixed_dbfs is None:
            self._floor = np.maximum(self.tracker.floor, self._rounding)
            self.parts = band_means(self._floor, *self._part_edges)

    def _judge_converter(self) -> None:
        floor, levels, rules = self.tracker.floor, self.tracker.levels, self._rules
        if floor is not None and not np.isnan(levels[0]):
            noise, share = float(np.median(floor)), self._width_hz / self._welch.rate_hz
            self.is_too_coarse = is_too_coarse(levels, noise, rules.quantum, rules.min_snr, share)

    def _fit(self, levels: Floats, scatter: float) -> Floats:
        if self._calibrated is not None:
            gain = common_gain(levels / self._calibrated, scatter)
            return np.minimum(self._calibrated * gain, levels * (1 + 3 * scatter))
        # A bin that spans several cells makes a staircase of a filter's skirt, and steps look like signals.
        cells_per_bin = 2 * (self.cells // (2 * self._welch.size)) + 1
        smooth = np.exp(uniform_filter1d(np.log(levels), cells_per_bin)) if cells_per_bin > 1 else levels
        passed = fit_passband(np.minimum(smooth, levels)[self._passed], scatter, self._rules.min_snr)
        return np.pad(passed, (self.cells - len(passed)) // 2, mode="edge")

    def _levels(self, looks: Looks, span_s: float) -> tuple[Floats, int]:
        blocks = looks(self._welch.samples, self._looks, self._enough_looks, span_s)
        heard = np.array([band_means(self._welch.spectrum(block), *self._edges) for block in blocks])
        if not len(heard):
            return np.full(self.cells, np.nan), 0
        heard = heard[~is_levelled(heard)]
        return quiet_levels(heard, self._shape), len(heard)


@fast_kernel
def _count_below(look: Floats, floor: Floats, factor: float) -> int:
    count = 0
    for cell in range(len(look)):
        count += look[cell] < factor * floor[cell]
    return count
