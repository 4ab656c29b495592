"""The digital front end: the radio samples the whole band, and software folds it."""

from collections.abc import Sequence

import numpy as np

from sdr_sense.dsp.dc import DcBlocker
from sdr_sense.dsp.filterbank import BINS_PER_CHANNEL, Welch
from sdr_sense.dsp.fold import Fold
from sdr_sense.frontends.base import MAX_DWELL_SAMPLES, Brief
from sdr_sense.frontends.listening import Listener, Period
from sdr_sense.frontends.windowed import Windowed
from sdr_sense.jit import Floats
from sdr_sense.policies.plan import pack
from sdr_sense.policies.policy import Groups
from sdr_sense.radios.base import Radio
from sdr_sense.recordings.session import Span

_MIN_OUTPUTS = 4
_BATCH_SAMPLES = 1 << 16


class Digital(Windowed):
    """Tones are weighted so that every folded channel brings the same noise."""

    def __init__(self, radio: Radio, brief: Brief) -> None:
        self._width_hz = brief.plan.channel_width_hz
        super().__init__(radio, brief, may_hop=False)
        self._offsets = self.parts[0].offsets_hz
        self.slots = self._choose_slots(self._outputs_in, self._takes_blocks_of)
        dwell_s = self._dwell_s(self.slots)
        self._fold = self._fold_for(dwell_s)
        self._track_floors(self._welch_for(self._fold))
        self.round_slots = self.costs.overhead_s / (self.costs.stretch * dwell_s)
        self.samples_per_test = self._fold.independent_samples
        self._dip: float | None = None
        has_dc = radio.traits.direct_conversion
        self._dc_in_band = has_dc and np.abs(self._offsets).min() < self._width_hz
        self._dc = DcBlocker()
        batch_samples = MAX_DWELL_SAMPLES if has_dc else _BATCH_SAMPLES
        self._batch = max(1, batch_samples // max(self._fold.stride, 2 * self._fold.lead))
        self._fold.energies(np.zeros(self._fold.lead, np.complex64), pack([]), np.ones(1))  # compile now

    def _outputs_in(self, dwell_s: float) -> int:
        rate_hz, width_hz = self.radio.sample_rate_hz, self._width_hz
        usable = 1 - self._span / (width_hz * self._brief.interval_s)  # the filter fills once in an interval
        outputs = int(min(dwell_s * usable * rate_hz, MAX_DWELL_SAMPLES) / max(1, round(rate_hz / width_hz)))
        return outputs if outputs >= _MIN_OUTPUTS else 0

    def _fold_for(self, dwell_s: float) -> Fold:
        outputs = self._outputs_in(dwell_s)
        return Fold(self.radio.sample_rate_hz, self._width_hz, self._offsets, outputs, self._span)

    def _welch_for(self, fold: Fold) -> Welch:
        """The floor comes from a spectrum of each interval's first samples: between 3 and 15 segments."""
        rate_hz, width_hz = self.radio.sample_rate_hz, self._width_hz
        segment = BINS_PER_CHANNEL * rate_hz / width_hz
        least, most = max(2.2 * segment, 256), max(8 * segment, 1024)
        return Welch(rate_hz, width_hz, int(min(max(fold.stride, least), most, self._brief.interval_s * rate_hz / 2)))

    def _takes_blocks_of(self, dwell_s: float, size: int) -> bool:
        fold = self._fold_for(dwell_s)
        return (size - fold.lead) % fold.stride == 0 or size == self._welch_for(fold).samples

    def tests_in(self, spans: Sequence[Span], wished: Groups) -> Groups:
        """A span holds the whole band, so it serves any tests that it has room for."""
        room = 0
        for span in spans:
            tests = (span.count - self._fold.lead) // self._fold.stride
            room += tests
            if tests < self._batch:
                break
        return wished[:room]

    def end_of_tests_s(self, groups: Groups, so_far: Period) -> float:
        rate_hz = self.radio.sample_rate_hz
        start, end = round(so_far.start_s * rate_hz), round(so_far.end_s * rate_hz)
        for first in range(0, len(groups), self._batch):
            count = self._samples_for(min(self._batch, len(groups) - first), self._dip is None and not first)
            end = max(start, end - self._fold.lead) + count
        return end / rate_hz

    def _samples_for(self, tests: int, with_spectrum: bool) -> int:
        return max(self._fold.lead + tests * self._fold.stride, self._welch.samples if with_spectrum else 0)

    def _energies(self, groups: Groups, listener: Listener) -> Floats:
        fold, members, (floor,) = self._fold, pack(groups), self._floors
        energies = np.full(len(groups), np.nan)
        self.visit(self.windows[0])  # a fault may have left the radio elsewhere
        for first in range(0, len(groups), self._batch):
            tests = members[first : first + self._batch]
            count = self._samples_for(len(tests), self._dip is None and listener.learn)
            mixers = None if floor.parts is None else fold.prepare(tests, np.sqrt(self.noise / floor.parts))
            samples = listener.take(count, overlap=fold.lead)
            if samples is None:
                return np.full(len(groups), np.nan)
            if self._dc_in_band:
                samples = self._dc.clean(samples)
            if self._dip is None and listener.learn:
                self._dip = self._observe(0, samples, self._welch.spectrum(samples), listener)
            if mixers is not None:
                energies[first : first + self._batch] = fold.apply(samples, mixers) / (self._dip or 1.0)
        return energies

    def _dwell_s(self, slots: int) -> float:
        return self.costs.dwell_s(self._brief.interval_s) / slots  # the tests share one block

    def finish(self) -> None:
        self._dip = None
        super().finish()
