"""The noise floor of one tuned window."""

import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
from scipy.special import gammaincinv

from sdr_sense.detectors.passband import RINGS, common_gain, fit_passband
from sdr_sense.detectors.tracker import Columns, FloorTracker
from sdr_sense.dsp.filterbank import Welch, band_means
from sdr_sense.jit import Floats, Samples, fast_kernel
from sdr_sense.settings.units import from_db

REFIT_INTERVALS = 4
_FEWEST_LOOKS, _MOST_LOOKS = 32, 256
_NEAR_S, _FAR_S = 2.0, 60.0  # how far a recording is read ahead
_GAP_SHARE, _GAP_DEPTH = 0.08, 0.45  # of a channel; of the level around it
_DIP = 0.75
_DROPOUT = 0.1

Looks = Callable[[int, int, int, float], Iterable[Samples]]
"""Gives looks for a survey: their samples each, how many are wanted, how many are enough, and over what time."""


class FloorRules(NamedTuple):
    """What the settings and the radio say of the noise."""

    min_snr: float
    fixed_dbfs: float | None
    patience: float
    """For how many refits a jump of the floor is held."""
    quantum: float


class Reading(NamedTuple):
    """What one spectrum says of the floor."""

    dip: float
    """The factor by which the floor lies lower right now, or NaN if there is a doubt."""
    doubts: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()


class WindowFloor:
    """Tracks the floor in cells across the whole sample rate, and reports it for the window's channels.

    With a calibration the cells are the channels, and only their common level is tracked.
    Floors are spectral densities, scaled as ``Welch`` scales them.
    """

    def __init__(
        self, welch: Welch, offsets_hz: Floats, width_hz: float, rules: FloorRules, calibrated: Floats | None
    ) -> None:
        rate_hz, min_snr, fixed_dbfs = welch.rate_hz, rules.min_snr, rules.fixed_dbfs
        self._welch, self._min_snr, self._calibrated = welch, min_snr, calibrated
        self.shift = 1.0
        """The latest noise over the calibrated noise."""
        if self._calibrated is None:
            self.cells = 2 * RINGS * math.ceil(rate_hz / width_hz / RINGS)  # at least two to a channel
            cell_hz = rate_hz / self.cells
            cell_edges = welch.channel_edges((np.arange(self.cells) + 0.5) * cell_hz - rate_hz / 2, cell_hz)
            lows = (offsets_hz - width_hz / 2 + rate_hz / 2) / cell_hz
            # Where every channel is busy, noise shows only in the guard gaps, which are narrower than a cell.
            gaps_hz = np.append(offsets_hz, offsets_hz[-1] + width_hz) - width_hz / 2
        else:
            self.cells, cell_hz = len(offsets_hz), width_hz
            cell_edges = welch.channel_edges(offsets_hz, width_hz)
            lows, gaps_hz = np.arange(self.cells, dtype=np.float64), np.empty(0)
        gap_edges = welch.channel_edges(gaps_hz, _GAP_SHARE * width_hz)
        self._edges = np.append(cell_edges[0], gap_edges[0]), np.append(cell_edges[1], gap_edges[1])
        self._gap_cells = np.clip((gaps_hz + rate_hz / 2) // cell_hz, 0, self.cells - 1).astype(np.int64)
        self.survey_size = self.cells + len(gaps_hz)
        self._channel_edges = lows, lows + width_hz / cell_hz
        self._shape = welch.independent_samples(cell_hz)
        self._median = float(gammaincinv(self._shape, 0.5) / self._shape)
        self._dip = min(_DIP, math.exp(-6 / math.sqrt(self._shape * self.cells)))
        self._quantisation = rules.quantum**2 / 6
        # Enough looks that three standard errors are an eighth of the weakest signal's step.
        self._wanted_looks = wanted = (1.2 * 3 * 8 / math.log1p(min_snr)) ** 2 / self._shape
        self._looks = int(min(max(wanted, _FEWEST_LOOKS), _MOST_LOOKS))
        refits = self._looks // REFIT_INTERVALS
        columns = (
            Columns(self.cells, self._shape),
            Columns(len(gaps_hz), welch.independent_samples(_GAP_SHARE * width_hz)),
        )
        self._tracker = FloorTracker(columns, self._looks, min_snr, self._fit, rules.patience, refits)
        self._fixed = fixed_dbfs is not None
        self.channels: Floats | None = None
        """Each channel's floor, or None while it is not known."""
        if fixed_dbfs is not None:
            self.channels = np.full(len(offsets_hz), from_db(fixed_dbfs) * rate_hz / width_hz)

    def survey(self, looks: Looks, preview_s: Callable[[], float]) -> Floats:
        """The quiet level of each cell, or NaN if no samples were usable or the floor is stated."""
        if self._fixed:
            return np.full(self.survey_size, np.nan)
        duration_s = preview_s()
        levels = self._levels(looks, min(duration_s, _NEAR_S))
        if _NEAR_S < duration_s < math.inf:  # the first seconds may all be one transmission, or one gap
            far = self._levels(looks, min(duration_s, _FAR_S))
            levels = np.where(np.isnan(levels) | (far * (1 + self._min_snr) ** 0.8 < levels), far, levels)
        return levels

    def prime(self, levels: Floats) -> None:
        """Start from a survey."""
        self._tracker.prime(levels, self._calibrated)
        _count_below(levels, levels, 1.0)  # compile now
        band_means(self._welch.spectrum(np.zeros(self._welch.samples, np.complex64)), *self._edges)
        self._publish()

    def observe(self, spectrum: Floats) -> Reading:
        """Remember a spectrum, and say whether the floor holds for it.

        A strong signal can compress a receiver, which lowers noise and weak signals alike.
        """
        if self._fixed:
            return Reading(1.0)
        look = band_means(spectrum, *self._edges)
        self._tracker.add(look)
        look = look[: self.cells]
        if self._tracker.floor is None:
            return Reading(math.nan, ("warming_up",))
        notes = ("noise_jump",) if self._tracker.holding else ()
        dip = 1.0  # unless half of the cells are low, which is rare and quick to count
        if 2 * _count_below(look, self._tracker.floor, self._dip * self._median) > self.cells:
            dip = float(np.median(look / self._tracker.floor)) / self._median
        return Reading(math.nan, ("dropout",), notes) if dip < _DROPOUT else Reading(dip, (), notes)

    def refit(self) -> None:
        """Update the floor from the latest spectra."""
        self._tracker.refit()
        self._publish()

    @property
    def level(self) -> float:
        """The floor in the middle of the window, or infinity unless it is being estimated."""
        floor = self._tracker.floor
        return (
            math.inf
            if floor is None or self._fixed or self._calibrated is not None
            else float(floor[3 * self.cells // 8 : 5 * self.cells // 8].mean())
        )

    def _publish(self) -> None:
        if self._tracker.floor is not None and not self._fixed:
            self.channels = band_means(self._tracker.floor, *self._channel_edges)

    def _fit(self, levels: Floats, scatter: float) -> Floats:
        if self._calibrated is None:
            cells, gaps = levels[: self.cells].copy(), levels[self.cells :]
            deep = gaps < _GAP_DEPTH * cells[self._gap_cells]
            cells[self._gap_cells[deep]] = gaps[deep]
            return fit_passband(cells, scatter, self._min_snr, self._quantisation)
        self.shift = common_gain(levels / self._calibrated, scatter)
        return np.minimum(self._calibrated * self.shift, levels * (1 + 3 * scatter))

    def _levels(self, looks: Looks, span_s: float) -> Floats:
        enough = math.ceil(min(self._wanted_looks, self._looks))
        blocks = looks(self._welch.samples, self._looks, enough, span_s)
        levels = [band_means(self._welch.spectrum(block), *self._edges) for block in blocks]
        return self._tracker.summarise(np.array(levels)) if levels else np.full(self.survey_size, np.nan)


@fast_kernel
def _count_below(look: Floats, floor: Floats, factor: float) -> int:
    count = 0
    for cell in range(len(look)):
        count += look[cell] < factor * floor[cell]
    return count
