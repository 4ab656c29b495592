"""The filter-bank front end: every channel of a tuned window is measured at once."""

import numpy as np

from sdr_sense._jit import Floats
from sdr_sense._settings import Settings
from sdr_sense.dsp._filterbank import BINS_PER_CHANNEL, Welch, band_means
from sdr_sense.frontends._base import MAX_DWELL_SAMPLES, FrontEnd
from sdr_sense.frontends._floor import WindowFloor
from sdr_sense.frontends._sampler import Sampler
from sdr_sense.frontends._tuning import one_window
from sdr_sense.model._band import Band
from sdr_sense.policies._direct import WindowPlanner


class Filterbank(FrontEnd):
    """Takes groups of one channel. Those that share a window cost one slot together."""

    def __init__(self, sampler: Sampler, band: Band, interval_s: float, settings: Settings) -> None:
        super().__init__(sampler, band, interval_s, settings)
        self._windows = [one_window(sampler.radio, band, settings.radio)]
        self.windows = [window.channels for window in self._windows]
        rate_hz, width_hz = sampler.radio.sample_rate_hz, band.channel_width_hz
        shortest_s = min(2 * BINS_PER_CHANNEL / width_hz, interval_s / 2) * (1 - 1e-9)

        def welch_for(dwell_s: float) -> Welch:
            return Welch(rate_hz, width_hz, min(int(dwell_s * rate_hz), 2 * MAX_DWELL_SAMPLES))

        def samples_in(dwell_s: float) -> float:
            return welch_for(dwell_s).independent_samples(width_hz) if dwell_s >= shortest_s else 0.0

        # One window takes a single slot, so a longer one costs little.
        self.slots = self._choose_slots(samples_in, 0.0, WindowPlanner(self.windows), most=16)
        self._welch = welch_for(interval_s / self.slots)
        self.samples_per_test = self._welch.independent_samples(width_hz)
        self._window_of = np.empty(band.channels, np.int64)
        self._floors, self._edges = [], []
        for index, window in enumerate(self._windows):
            self._window_of[window.channels] = index
            offsets_hz = band.centers_hz[window.channels] - window.center_hz
            self._edges.append(
                (self._welch.edges(offsets_hz - width_hz / 2), self._welch.edges(offsets_hz + width_hz / 2))
            )
            self._floors.append(
                WindowFloor(
                    sampler, self._welch, offsets_hz, width_hz, self.min_snr, self._patience, settings.noise.floor_dbfs
                )
            )

    @property
    def survey_size(self) -> int:
        return sum(floor.cells for floor in self._floors)

    def survey(self) -> Floats:
        return np.concatenate([floor.survey() for floor in self._floors])

    def prime(self, levels: Floats) -> None:
        for floor, part in zip(self._floors, np.split(levels, len(self._floors)), strict=True):
            floor.prime(part)

    def measure(self, groups: list[list[int]]) -> Floats:
        channels = [channel for (channel,) in groups]
        energies = np.full(self.band.channels, np.nan)
        for index in sorted(set(self._window_of[channels].tolist())):
            window, floor = self._windows[index], self._floors[index]
            samples = self.sampler.take(self._welch.samples)
            if samples is not None:
                spectrum = self._welch.spectrum(samples)
                dip = floor.observe(spectrum)
                if floor.channels is not None:
                    energies[window.channels] = band_means(spectrum, *self._edges[index]) / (floor.channels * dip)
        return energies[channels]

    def _refit(self) -> None:
        for floor in self._floors:
            floor.refit()
