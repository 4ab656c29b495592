"""The digital front end: the radio samples the whole band, and software folds it."""

from collections.abc import Sequence

import numpy as np

from sdr_sense.detectors.observations import UNTESTED
from sdr_sense.detectors.patrol import Glances
from sdr_sense.dsp.dc import DcBlocker
from sdr_sense.dsp.filterbank import BINS_PER_CHANNEL, Welch
from sdr_sense.dsp.fold import Fold
from sdr_sense.frontends.base import MAX_DWELL_SAMPLES, Brief
from sdr_sense.frontends.glancing import PATROLLED_SLOTS, choose_glance, folded_glances
from sdr_sense.frontends.listening import Listener, Period, trouble_of
from sdr_sense.frontends.windowed import Windowed
from sdr_sense.jit import Floats
from sdr_sense.model.costs import Beat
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
        is_patrolled = brief.patrol and self.unwatched is not None
        self.slots = self._choose_slots(self._outputs_in, self._takes_blocks_of, most=PATROLLED_SLOTS[is_patrolled])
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
        if is_patrolled:
            self._prepare_patrol()

    def _prepare_patrol(self) -> None:
        """Glances follow each other without a pause, since each can begin with the samples of the one before."""
        rate_hz, costs = self.radio.sample_rate_hz, self.costs

        def beat_for(size: int, outputs: int) -> Beat:
            glance_s = costs.stretch * outputs * self._fold.step / rate_hz
            return Beat(glance_s, -(-(self.plan.channels - len(self.excluded)) // size), size, costs.overhead_s)

        def step_for(size: int) -> float:
            return float(self.min_snr / (size * np.median(self.noise)))

        most = self._brief.sensing.max_group
        self.beat, outputs = choose_glance(beat_for, step_for, most, self._fold, rate_hz)
        self._glance_fold = Fold(rate_hz, self._width_hz, self._offsets, outputs, self._span)
        self._glance_samples = self._glance_fold.independent_samples

    def batches(self, groups: Groups) -> list[list[int]]:
        places = list(range(len(groups)))
        return [[place] for place in places] if self.radio.traits.unbroken else [places]

    def glance(self, stops: Groups, from_s: float) -> Glances:
        radio, fold, members, floor = self.radio, self._glance_fold, pack(stops), self._floors[0].parts
        rate_hz, count = radio.sample_rate_hz, fold.lead + len(stops) * fold.stride
        self.visit(self.windows[0])
        lead_s = fold.lead / rate_hz if radio.traits.unbroken else -radio.dead_time_s(count)
        block = radio.receive(count, max(0.0, from_s - lead_s))
        pieces = (block.samples[k * fold.stride :][: fold.lead + fold.stride] for k in range(len(stops)))
        troubles = np.array([trouble_of(radio, piece, block.flags) for piece in pieces])
        energies = np.ones(len(stops))
        if floor is None or not self.is_sound(0):
            troubles[:] = UNTESTED
        else:
            samples = self._dc.clean(block.samples) if self._dc_in_band else block.samples
            energies = fold.energies(samples, members, np.sqrt(self.noise / floor)) / (self._dip or 1.0)
        noises = np.append(self.noise, 0.0)[members].sum(axis=1)
        ends_s = block.start_s + (fold.lead + fold.stride * np.arange(1, len(stops) + 1)) / rate_hz
        levels, steps = energies / noises, self.min_snr / noises
        return folded_glances(members, levels, steps, ends_s, troubles, fold, self._glance_samples, rate_hz)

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
