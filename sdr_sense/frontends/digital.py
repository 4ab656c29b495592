"""The digital front end: the radio samples the whole band, and software folds it."""

import numpy as np

from sdr_sense.calibration.effective import Effective
from sdr_sense.detectors.floor import WindowFloor
from sdr_sense.dsp.filterbank import BINS_PER_CHANNEL, Welch
from sdr_sense.dsp.fold import Fold
from sdr_sense.frontends.base import MAX_DWELL_SAMPLES, FrontEnd
from sdr_sense.frontends.sampler import Sampler
from sdr_sense.frontends.tuning import choose_gain, plan_windows
from sdr_sense.jit import Floats, Samples
from sdr_sense.model.channels import ChannelPlan
from sdr_sense.policies.plan import pack
from sdr_sense.settings.schema import Settings

_MIN_OUTPUTS = 4
_BATCH_SAMPLES = 1 << 16
_DC_MEMORY, _DC_WARM_UP = 50, 8  # blocks


class Digital(FrontEnd):
    """Tones are weighted so that every folded channel brings the same noise."""

    def __init__(
        self, sampler: Sampler, band: ChannelPlan, interval_s: float, settings: Settings, effective: Effective | None
    ) -> None:
        super().__init__(sampler, band, interval_s, settings, effective)
        (window,) = self.tunings = plan_windows(sampler.radio, band, settings.radio, may_hop=False)
        choose_gain(sampler, settings.radio.gain_db, [lambda: None])
        self.costs = sampler.costs([lambda: None])
        rate_hz, width_hz = sampler.radio.sample_rate_hz, band.channel_width_hz
        offsets_hz = band.centers_hz - window.center_hz
        step = max(1, round(rate_hz / width_hz))
        usable = 1 - self._span / (width_hz * interval_s)  # the filter fills once in an interval

        def outputs_in(dwell_s: float) -> int:
            outputs = int(min(dwell_s * usable * rate_hz, MAX_DWELL_SAMPLES) / step)
            return outputs if outputs >= _MIN_OUTPUTS else 0

        self.slots = self._choose_slots(outputs_in)
        self._fold = Fold(rate_hz, width_hz, offsets_hz, outputs_in(self._dwell_s(self.slots)), self._span)
        self.round_slots = self.costs.overhead_s / (self.costs.stretch * self._dwell_s(self.slots))
        self.samples_per_test = self._fold.independent_samples
        # The floor comes from a spectrum of each interval's first samples: between 3 and 15 segments.
        segment = BINS_PER_CHANNEL * rate_hz / width_hz
        looked = min(max(self._fold.stride, 2.2 * segment, 256), max(8 * segment, 1024), interval_s * rate_hz / 2)
        self._welch = Welch(rate_hz, width_hz, int(looked))
        self._floor = WindowFloor(self, self._welch, window)
        self._dip: float | None = None
        self._dc_in_band = sampler.radio.traits.direct_conversion and np.abs(offsets_hz).min() < width_hz
        self._dc, self._dc_blocks = 0j, 0
        self._batch_samples = MAX_DWELL_SAMPLES if sampler.radio.traits.direct_conversion else _BATCH_SAMPLES
        self._fold.energies(np.zeros(self._fold.lead, np.complex64), pack([]), np.ones(1))  # compile now

    @property
    def survey_size(self) -> int:
        return self._floor.survey_size

    @property
    def noise_shift(self) -> float:
        return self._floor.shift

    def survey(self) -> Floats:
        return self._floor.survey()

    def prime(self, levels: Floats) -> None:
        self._floor.prime(levels)

    def measure(self, groups: list[list[int]]) -> Floats:
        fold, members = self._fold, pack(groups)
        energies = np.full(len(groups), np.nan)
        batch = max(1, self._batch_samples // max(fold.stride, 2 * fold.lead))
        for first in range(0, len(groups), batch):
            tests = members[first : first + batch]
            count = max(fold.lead + len(tests) * fold.stride, self._welch.samples if self._dip is None else 0)
            floor = self._floor.channels
            mixers = None if floor is None else fold.prepare(tests, np.sqrt(self.noise / floor))
            samples = self.sampler.take(count, overlap=fold.lead)
            if samples is None:
                return np.full(len(groups), np.nan)
            if self._dc_in_band:
                samples = self._without_dc(samples)
            if self._dip is None:
                self._dip = self._floor.observe(self._welch.spectrum(samples))
            if mixers is not None:
                energies[first : first + batch] = fold.apply(samples, mixers) / self._dip
        return energies

    def _without_dc(self, samples: Samples) -> Samples:
        """Subtract the mean of earlier blocks. A carrier survives that unless it is phase-locked to the tuning."""
        cleaned = samples - np.complex64(self._dc)
        self._dc_blocks += 1
        self._dc += complex(cleaned.mean()) / min(self._dc_blocks, _DC_MEMORY)
        return cleaned if self._dc_blocks > _DC_WARM_UP else samples

    def _dwell_s(self, slots: int) -> float:
        return self.costs.dwell_s(self.interval_s) / slots  # the tests share one block

    def finish(self) -> None:
        self._dip = None
        super().finish()

    def _refit(self) -> None:
        self._floor.refit()
