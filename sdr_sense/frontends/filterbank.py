"""The filter-bank front end: every channel of a tuned window is measured at once."""

import logging
from functools import partial

import numpy as np

from sdr_sense.calibration.effective import Effective
from sdr_sense.detectors.floor import WindowFloor
from sdr_sense.dsp.filterbank import BINS_PER_CHANNEL, Welch, band_means
from sdr_sense.frontends.base import MAX_DWELL_SAMPLES, FrontEnd
from sdr_sense.frontends.sampler import Sampler
from sdr_sense.frontends.tuning import Window, choose_gain, plan_windows, tune
from sdr_sense.jit import Floats
from sdr_sense.model.channels import ChannelPlan
from sdr_sense.policies.direct import WindowPlanner
from sdr_sense.settings.schema import Settings
from sdr_sense.settings.units import format_s

_TILT_DB_PER_HZ = 1e-8  # how fast a receiver's noise may change with its tuning
_log = logging.getLogger(__name__)


class Filterbank(FrontEnd):
    """Takes groups of one channel. Those that share a window cost one slot together."""

    def __init__(
        self, sampler: Sampler, band: ChannelPlan, interval_s: float, settings: Settings, effective: Effective | None
    ) -> None:
        super().__init__(sampler, band, interval_s, settings, effective)
        self.tunings = plan_windows(sampler.radio, band, settings.radio, may_hop=True)
        self.isolated_tests = len(self.tunings) > 1
        visits = [partial(self._visit, window) for window in self.tunings]
        choose_gain(sampler, settings.radio.gain_db, visits)
        self.costs = sampler.costs(visits)
        self.windows = [window.channels for window in self.tunings]
        rate_hz, width_hz = sampler.radio.sample_rate_hz, band.channel_width_hz
        shortest_s = min(2 * BINS_PER_CHANNEL / width_hz, interval_s / 2) * (1 - 1e-9)

        def welch_for(dwell_s: float) -> Welch:
            return Welch(rate_hz, width_hz, min(int(dwell_s * rate_hz), 2 * MAX_DWELL_SAMPLES))

        def samples_in(dwell_s: float) -> float:
            return welch_for(dwell_s).independent_samples(width_hz) if dwell_s >= shortest_s else 0.0

        # One window takes a single slot, so a longer one costs little.
        most = max(32, 4 * len(self.tunings)) if self.isolated_tests else 16
        self.slots = self._choose_slots(samples_in, WindowPlanner(self.windows), most)
        if self.slots // 2 < len(self.tunings):
            needed_s = 2.4 * len(self.tunings) * (self.costs.overhead_s + self.costs.stretch * max(shortest_s, 5e-4))
            _log.warning(
                f"An interval has time for at most {self.slots // 2} of {len(self.tunings)} windows, so the least "
                f"promising stay unknown. To visit all, try --interval {format_s(needed_s).replace(' ', '')}."
            )
        self._welch = welch_for(self._dwell_s(self.slots))
        centers_hz = np.array([window.center_hz for window in self.tunings])
        self._distances_db = _TILT_DB_PER_HZ * centers_hz
        self._caps = np.ones(len(self.tunings))
        self.samples_per_test = self._welch.independent_samples(width_hz)
        self._window_of = np.empty(band.channels, np.int64)
        self._floors, self._edges = [], []
        for index, window in enumerate(self.tunings):
            self._window_of[window.channels] = index
            offsets_hz = band.centers_hz[window.channels] - window.center_hz
            self._edges.append(self._welch.channel_edges(offsets_hz, width_hz))
            self._floors.append(WindowFloor(self, self._welch, window))

    @property
    def survey_size(self) -> int:
        return sum(floor.survey_size for floor in self._floors)

    @property
    def noise_shift(self) -> float:
        return min(floor.shift for floor in self._floors)

    def survey(self) -> Floats:
        levels = []
        for window, floor in zip(self.tunings, self._floors, strict=True):
            self._visit(window)
            levels.append(floor.survey())
        return np.concatenate(levels)

    def prime(self, levels: Floats) -> None:
        ends = np.cumsum([floor.survey_size for floor in self._floors])
        for floor, part in zip(self._floors, np.split(levels, ends[:-1]), strict=True):
            floor.prime(part)
        self._compare_windows()

    def measure(self, groups: list[list[int]]) -> Floats:
        channels = np.array([channel for (channel,) in groups])
        energies = np.full(self.band.channels, np.nan)
        for index in sorted(set(self._window_of[channels].tolist())):
            window, floor = self.tunings[index], self._floors[index]
            self._visit(window)
            samples = self.sampler.take(self._welch.samples)
            if samples is not None:
                spectrum = self._welch.spectrum(samples)
                dip = min(floor.observe(spectrum), self._caps[index])
                if floor.channels is not None:
                    energies[window.channels] = band_means(spectrum, *self._edges[index]) / (floor.channels * dip)
        energies *= self.noise
        return energies.take(channels)

    def _refit(self) -> None:
        for floor in self._floors:
            floor.refit()
        self._compare_windows()

    def _visit(self, window: Window) -> None:
        tune(self.sampler.radio, window.center_hz, self.band.channel_width_hz)

    def _compare_windows(self) -> None:
        """One signal can fill a whole window. So no window's floor may stand far above another's."""
        levels_db = 10 * np.log10([floor.level for floor in self._floors])
        known = np.isfinite(levels_db)
        if self.isolated_tests and known.any():
            tilt_db = self._distances_db
            from_below = np.minimum.accumulate(levels_db - tilt_db) + tilt_db
            from_above = np.minimum.accumulate((levels_db + tilt_db)[::-1])[::-1] - tilt_db
            allowed_db = np.minimum(from_below, from_above) + min(2.0, 10 * np.log10(1 + self.min_snr) / 3)
            self._caps[known] = np.minimum(1.0, 10 ** ((allowed_db[known] - levels_db[known]) / 10))
