"""The noise floor of one tuned window."""

import math
from collections import deque
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
from scipy.special import gammaincinv

from sdr_sense.detectors.examination import Finding, examine
from sdr_sense.detectors.passband import RINGS, common_gain, fit_passband
from sdr_sense.detectors.tracker import MIN_LOOKS, FloorTracker, quiet_levels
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
            self.cells = 2 * RINGS * math.ceil(rate_hz / width_hz / RINGS)  # at least two to a channel
            cell_hz = rate_hz / self.cells
            self._edges = welch.channel_edges((np.arange(self.cells) + 0.5) * cell_hz - rate_hz / 2, cell_hz)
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
        floor = self.tracker.floor
        if floor is None or not self.is_estimated:
            return math.inf
        return float(floor[3 * self.cells // 8 : 5 * self.cells // 8].mean())

    @property
    def shift(self) -> float:
        """The latest noise over the calibrated noise."""
        if self._calibrated is None or np.isnan(self.tracker.levels[0]):
            return 1.0
        return common_gain(self.tracker.levels / self._calibrated, self.tracker.scatter)

    def survey(self, looks: Looks, preview_s: Callable[[], float]) -> Floats:
        """The quiet level of each cell, or NaN if no samples were usable or the floor is stated."""
        if self._rules.fixed_dbfs is not None:
            return np.full(self.cells, np.nan)
        duration_s = preview_s()
        levels = self._levels(looks, min(duration_s, NEAR_S))
        if NEAR_S < duration_s < math.inf:
            far = self._levels(looks, min(duration_s, _FAR_S))
            levels = np.where(np.isnan(levels) | (far * (1 + self._rules.min_snr) ** 0.8 < levels), far, levels)
        return levels

    def examine(self, blocks: Samples, levels: Floats) -> Finding:
        """See whether the quiet levels are noise, from rows of consecutive samples."""
        channels_per_rate = self._welch.rate_hz / self._width_hz
        return examine(
            blocks, levels, lambda cells: self._fit(cells, self.tracker.scatter), channels_per_rate, self._rules.min_snr
        )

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

    def prime(self, levels: Floats, finding: Finding) -> None:
        """Start from a survey."""
        looks = self._enough_looks if self._rules.short_survey else None
        self.tracker.prime(levels, finding.lowest, self._calibrated, looks)
        self.feature, self._examined_level = finding.feature, self.level
        _count_below(levels, levels, 1.0)  # compile now
        band_means(self._welch.spectrum(np.zeros(self._welch.samples, np.complex64)), *self._edges)
        self._publish()

    def observe(self, samples: Samples, spectrum: Floats, expected: float = 1.0) -> Reading:
        """Remember a test's spectrum, and say whether the floor holds for it.

        A strong signal can compress a receiver, which lowers noise and weak signals alike. ``expected`` is the
        share of the floor that other tunings show the noise to be: a fall to there is a signal leaving, not a fault.
        """
        if self._rules.fixed_dbfs is not None:
            return Reading(1.0)
        look, floor = band_means(spectrum, *self._edges), self.tracker.floor
        self.tracker.add(look)
        if self._needs_examining:
            self._kept.append(samples[:_KEPT_SAMPLES])
        if floor is None:
            return Reading(math.nan, ("warming_up",))
        notes = ("noise_jump",) if self.tracker.holding else ()
        dip = 1.0  # unless half of the cells are low, which is rare and quick to count
        if 2 * _count_below(look, floor, self._dip * self._median) > self.cells:
            dip = float(np.median(look / floor)) / self._median
        if dip < DROPOUT_LEVEL * expected:
            return Reading(math.nan, ("dropout",), notes)
        return Reading(dip, (), notes)

    def refit(self, elsewhere: float) -> None:
        """Update the floor from the latest spectra. ``elsewhere`` is the noise at other tunings, or NaN."""
        enough_kept = len(self._kept) == self._kept.maxlen
        if self.tracker.floor is None and self.is_estimated and not enough_kept:
            return  # a first floor must be examined before it is used
        self.tracker.refit(elsewhere)
        if enough_kept:
            length = min(map(len, self._kept))
            finding = self.examine(np.array([block[:length] for block in self._kept]), self.tracker.levels)
            self.tracker.lower(finding.lowest)
            self.feature, self._examined_level = finding.feature, self.level
            self._kept.clear()
        self._publish()

    @property
    def _needs_examining(self) -> bool:
        """A floor that had a feature is examined again only once it has fallen: the signal may then have left."""
        if self.tracker.floor is None:
            return self.is_estimated
        return self.feature is not None and self.level * self.tracker.rise < self._examined_level

    def _publish(self) -> None:
        if self.tracker.floor is not None and self._rules.fixed_dbfs is None:
            self.parts = band_means(self.tracker.floor, *self._part_edges)

    def _fit(self, levels: Floats, scatter: float) -> Floats:
        if self._calibrated is None:
            return fit_passband(levels, scatter, self._rules.min_snr, self._rules.quantum**2 / 6)
        gain = common_gain(levels / self._calibrated, scatter)
        return np.minimum(self._calibrated * gain, levels * (1 + 3 * scatter))

    def _levels(self, looks: Looks, span_s: float) -> Floats:
        blocks = looks(self._welch.samples, self._looks, self._enough_looks, span_s)
        levels = [band_means(self._welch.spectrum(block), *self._edges) for block in blocks]
        return quiet_levels(np.array(levels), self._shape) if levels else np.full(self.cells, np.nan)


@fast_kernel
def _count_below(look: Floats, floor: Floats, factor: float) -> int:
    count = 0
    for cell in range(len(look)):
        count += look[cell] < factor * floor[cell]
    return count
