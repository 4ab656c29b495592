"""The analog front end: the radio's transmitter drives an external mixer, and its receiver sees one channel.

The mixer puts a signal at RF onto RF - LO. The transmitter is tuned one IF below the band's centre, so the tone at
a channel's offset brings that channel to the IF.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from functools import lru_cache, partial

import numpy as np
from scipy.special import gammaincinv

from sdr_sense.detectors.observations import QUIET, UNTESTED
from sdr_sense.detectors.passband import common_gain, fit_flat
from sdr_sense.detectors.patrol import Glances
from sdr_sense.detectors.tracker import FloorTracker, quiet_levels, scatter_of
from sdr_sense.dsp.fold import Fold
from sdr_sense.dsp.tones import ToneSynth
from sdr_sense.errors import InputError, RadioFault, RunError
from sdr_sense.frontends.base import MAX_DWELL_SAMPLES, Brief, FrontEnd
from sdr_sense.frontends.display import ChannelDisplay
from sdr_sense.frontends.glancing import PATROLLED_SLOTS, choose_glance, folded_glances
from sdr_sense.frontends.listening import Listener, look, trouble_of
from sdr_sense.frontends.tone_timing import burst_costs, tone_delay_s
from sdr_sense.frontends.tuning import tune
from sdr_sense.jit import Floats, Ints, Samples
from sdr_sense.model.costs import Beat
from sdr_sense.model.survey import Evidence, Survey
from sdr_sense.policies.plan import pack
from sdr_sense.policies.policy import Groups
from sdr_sense.radios.base import USABLE_SHARE, Radio
from sdr_sense.recordings.session import Span
from sdr_sense.settings.schema import AnalogSettings
from sdr_sense.settings.units import format_hz, format_rate

_PEAK = 0.9  # of the transmitter's full scale, reached when the largest group's tones line up
_MIN_OUTPUTS = 8
_SURVEY_LOOKS = 4
_SURVEY_OUTPUTS, _MOST_SURVEY_OUTPUTS = 512, 8192  # a level is then known to 2% and to 0.6%
_GAIN_LOOKS = 256
_LONGEST_BURST_S = 0.01  # of tests: a stall of the host spoils all of them, and nothing else is heard meanwhile
_BURST_SLOTS = 128  # the most to choose from where a test costs little besides its samples
_KEPT_WAVEFORMS = 256
_DEAF = 0.25  # of the folded noise
_FAINTEST = 0.1  # of the receiver's own noise: a tone that adds less cannot be measured
_LOSSES = {"overflow", "underflow"}
_ONLY = pack([[0]])


class Analog(FrontEnd):
    """Mean energy = sum of a_i^2 (s_i p_i + n_i) + n_rx. The amplitudes a_i make every a_i^2 n_i the same."""

    isolated_tests = True

    def __init__(self, radio: Radio, brief: Brief, mixer: AnalogSettings) -> None:
        super().__init__(radio, brief)
        plan, effective, width_hz = brief.plan, brief.effective, brief.plan.channel_width_hz
        if not radio.traits.can_transmit:
            raise InputError(
                "the analog front end needs a radio that transmits into an external mixer; "
                "use --front-end digital or filterbank"
            )
        if brief.noise.floor_dbfs is not None:
            raise InputError("noise.floor_dbfs is for digital and filterbank; the analog front end measures its floor")
        # The channel is received beside a real radio's DC spike.
        offset_hz, least_hz = (width_hz, 3.5 * width_hz) if radio.traits.direct_conversion else (0.0, 2 * width_hz)
        radio.choose_rate(2 * (width_hz + offset_hz), least_hz, brief.receiver.sample_rate_hz)
        if_hz = self._if_hz = mixer.if_hz
        if plan.center_hz - plan.span_hz - if_hz <= radio.traits.lowest_hz:
            raise InputError(f"analog.if_hz, {format_hz(if_hz)}, must lie well below the band")
        tune(radio, if_hz - offset_hz, width_hz)
        # One more tone beyond each end of the band lets the survey see noise even if every channel is busy.
        tones_hz = np.r_[plan.offsets_hz.min() - width_hz, plan.offsets_hz, plan.offsets_hz.max() + width_hz]
        spanned = plan.channels if plan.is_even else plan.span_hz / width_hz
        wanted_hz = max((spanned + 2) / USABLE_SHARE, spanned + 6) * width_hz
        self.tx_rate_hz = radio.prepare_tx(plan.center_hz - if_hz, wanted_hz, mixer.tx_gain_db)
        rate_hz = radio.sample_rate_hz
        if rate_hz < least_hz * (1 - 1e-6):
            raise InputError(f"the analog front end needs a sample rate of at least {format_rate(least_hz)}")
        if self.tx_rate_hz < 0.9 * wanted_hz:
            raise InputError(
                f"the tones need a TX rate of {format_rate(wanted_hz)}; the radio gives "
                f"{format_rate(self.tx_rate_hz)}. So wide a band cannot be folded; narrow it, or hop with "
                "--front-end filterbank"
            )
        step = round(rate_hz / width_hz)
        self.offset_hz = offset_hz
        self.full_amplitude = effective.calibration.tone_amplitude if effective else _PEAK / self.max_group
        self.max_group = min(self.max_group, int(_PEAK / self.full_amplitude + 1e-6))
        self.receiver_noise = effective.receiver_noise if effective else 0.0
        self._amplitudes = np.full(len(tones_hz), self.full_amplitude)
        self._synth = ToneSynth(self.tx_rate_hz, width_hz, tones_hz, _SURVEY_OUTPUTS)
        groups = np.array_split(np.arange(1, plan.channels + 1), -(-plan.channels // self.max_group))
        changes = [partial(self._send, group) for group in groups]
        radio.choose_gain(brief.receiver.gain_db, changes)
        radio.allow_for_tone_delay(partial(tone_delay_s, radio, self._fold_of(64), self._send, groups[0]))
        self.costs = radio.costs(changes[:9])
        if radio.traits.times_tones:
            waveform = self._synth.waveform(groups[0], self._amplitudes)
            self.costs = burst_costs(radio, self._fold_of(_MIN_OUTPUTS), waveform) or self.costs

        def outputs_in(dwell_s: float) -> int:
            outputs = int(min(dwell_s * rate_hz, MAX_DWELL_SAMPLES) / step) - self._span
            return outputs if outputs >= _MIN_OUTPUTS else 0

        def takes_blocks_of(dwell_s: float, size: int) -> bool:
            fold = self._fold_of(outputs_in(dwell_s))
            return fold.lead + fold.stride == size

        has_bursts = self.costs.change_s is not None and self.costs.overhead_s > 0
        most = _BURST_SLOTS if has_bursts else PATROLLED_SLOTS[brief.patrol]
        self.slots = self._choose_slots(outputs_in, takes_blocks_of, most=most)
        self.round_slots = has_bursts * self.costs.overhead_s * self.slots / brief.interval_s
        self._burst_tests = max(1, int(_LONGEST_BURST_S * self.slots / brief.interval_s)) if has_bursts else 1
        outputs = outputs_in(self._dwell_s(self.slots))
        self._filter = self._fold_of(outputs)
        self._survey_filter = self._fold_of(min(max(outputs, _SURVEY_OUTPUTS), _MOST_SURVEY_OUTPUTS))
        self.samples_per_test = self._filter.independent_samples
        self._synth = ToneSynth(self.tx_rate_hz, width_hz, tones_hz, outputs)
        self._unit, self._own = 1.0, 0.0
        self._objection: str | None = None
        self._was_in_doubt = False
        self._display: ChannelDisplay | None = None
        self._gain = FloorTracker(
            1, self.samples_per_test, _GAIN_LOOKS, self.min_snr, lambda gain, _: gain, self._rules.patience, 16
        )
        self._looked_quiet = np.zeros(plan.channels, np.bool_)
        self._least = float(gammaincinv(self.samples_per_test, 1e-7) / self.samples_per_test)
        self._waveform_of = lru_cache(_KEPT_WAVEFORMS)(self._synthesise)

    def _prepare_patrol(self) -> None:
        """A glance may have more tones than a test, each of them weaker. That makes the receiver's own noise count."""
        costs, rate_hz, effective = self.costs, self.radio.sample_rate_hz, self.effective

        def beat_for(size: int, outputs: int) -> Beat:
            dwell_s = (self._filter.lead + outputs * self._filter.step) / rate_hz
            glances = -(-(self.plan.channels - len(self.excluded)) // size)
            if costs.change_s is None:
                return Beat(costs.overhead_s + costs.stretch * dwell_s, glances, size)
            return Beat(round(costs.change_s * rate_hz) / rate_hz + dwell_s, glances, size, costs.overhead_s)

        def step_for(size: int) -> float:
            return float(self.min_snr / (size * np.median(self.noise) + self.receiver_noise / self._power_of(size)))

        limits = self._brief.sensing.max_group, effective.max_group if effective else None
        most = min(filter(None, limits), default=None)
        self.beat, outputs = choose_glance(beat_for, step_for, most, self._filter, rate_hz)
        self._glance_filter = self._fold_of(outputs)
        self._glance_mixers = self._glance_filter.prepare(_ONLY, np.ones(1))
        self._glance_samples = self._glance_filter.independent_samples

    def _power_of(self, tones: int) -> float:
        """Of each of so many, over that in a test. Their peak must stay within the transmitter's range."""
        return min(1.0, _PEAK / (tones * self.full_amplitude)) ** 2 if tones > self.max_group else 1.0

    def _synthesise(self, group: tuple[int, ...]) -> Samples:
        waveform = self._synth.waveform(np.array(group) + 1, self._amplitudes * math.sqrt(self._power_of(len(group))))
        waveform.flags.writeable = False  # it is kept and played again
        return waveform

    def batches(self, groups: Groups) -> list[list[int]]:
        bursts = -(-len(groups) // self._burst_tests)
        return [places.tolist() for places in np.array_split(np.arange(len(groups)), bursts)]

    def glance(self, stops: Groups, from_s: float) -> Glances:
        radio, fold, change_s = self.radio, self._glance_filter, self.costs.change_s
        count, rate_hz, members = fold.lead + fold.stride, radio.sample_rate_hz, pack(stops)
        waveforms = [self._waveform_of(tuple(group)) for group in stops]
        if change_s is None:
            radio.transmit(waveforms[0])
            block = radio.receive(count, from_s)
        else:
            block = radio.receive_each(waveforms, count, change_s, from_s)
        rows = block.samples.reshape(-1, count)
        troubles = np.array([trouble_of(radio, row, block.flags) for row in rows])
        if self._objection is not None:
            troubles[troubles == QUIET] = UNTESTED
        assert self._gain.floor is not None
        powers = np.array([self._power_of(len(group)) for group in stops])
        energies = np.array([fold.apply(row, self._glance_mixers)[0] for row in rows]) / powers
        noises = np.append(self.noise, 0.0)[members].sum(axis=1) + self.receiver_noise / powers
        levels = energies / (self._unit * self._gain.floor[0] * noises)
        ends_s = block.start_s + (count + (count + round((change_s or 0) * rate_hz)) * np.arange(len(stops))) / rate_hz
        return folded_glances(
            members, levels, self.min_snr / noises, ends_s, troubles, fold, self._glance_samples, rate_hz
        )

    def show(self, levels: Mapping[int, float]) -> None:
        """The tests show only the quiet channels, unless they take a loud one alone."""
        for channel, level in levels.items():
            if level > 1 and self._display is not None:
                self._display.add([channel], level)

    def _fold_of(self, outputs: int) -> Fold:
        offsets_hz = np.array([self.offset_hz])
        return Fold(self.radio.sample_rate_hz, self.plan.channel_width_hz, offsets_hz, outputs, self._span)

    def survey(self) -> Survey:
        """The energy with each tone alone, and last with none."""
        fold = self._survey_filter
        looks = np.full((_SURVEY_LOOKS, len(self._amplitudes) + 1), np.inf)
        flags: set[str] = set()
        for turn, tone in np.ndindex(looks.shape):
            self._send(np.arange(len(self._amplitudes))[tone : tone + 1])
            block = look(self.radio, fold.lead + fold.stride, turn * 16 * self._brief.interval_s)
            flags.update(block.flags)
            if not block.flags:
                looks[turn, tone] = narrow_energy(fold, block.samples)
            elif "silent" in block.flags and tone == len(self._amplitudes):
                looks[turn, tone] = 0.0  # the receiver's own noise is below one step of its converter
        if np.isinf(looks[:, :-1]).all() or np.isinf(looks[:, -1]).all():
            advice = "narrow the band or deepen the driver's queues" if flags & _LOSSES else "check the gain"
            raise RunError(f"the mixer's output is unusable ({', '.join(sorted(flags))}); {advice}")
        levels = quiet_levels(np.minimum(looks, 1e6), fold.independent_samples)
        self._own = float(levels[-1])
        return Survey(levels.tolist(), Evidence(sightings=self._scout.look_around()))

    def restore(self, levels: list[float | None], evidence: Evidence | None) -> Survey | None:
        return Survey(levels, evidence or Evidence()) if len(levels) == len(self._amplitudes) + 1 else None

    def prime(self, survey: Survey) -> None:
        levels = np.array(survey.levels, np.float64)
        scatter = scatter_of(self._survey_filter.independent_samples, _SURVEY_LOOKS)
        self._scout.elsewhere.add(survey.evidence.sightings)
        own, lowest = levels[-1], (levels[1:-2][self.effective.audible] if self.effective else levels[:-1]).min()
        if not lowest > own * (1.1 + 4 * scatter):
            raise RunError(
                "the tones add no noise to the mixer's output, so the receiver cannot hear the antenna; "
                "check the cables, the amplifier's supply and analog.tx_gain_db"
            )
        if self.effective is None:
            noise = fit_flat(levels[:-1] - own, scatter * lowest / (lowest - own), self.min_snr)
            self._objection = self._scout.conflict(self.plan.center_hz, float(noise.min()))
            if self._objection is not None:  # start from the lower level, so that the band is found once it is free
                self._explain(self._objection)
                self._was_in_doubt = True
                noise = np.full(len(noise), self._scout.elsewhere.level)
            self._unit = float(noise.min())
            self.receiver_noise = float(own / self._unit)
            self._amplitudes *= np.round(np.sqrt(self._unit / noise), 3)
            self._gain.prime(np.array([lowest / (self._unit + own) if self._objection else 1.0]), calibrated=np.ones(1))
        else:
            self._unit, self._amplitudes[1:-1] = self.effective.unit, self.effective.amplitudes
            ratios = levels[1:-2] / (self.effective.heard + self.effective.calibration.receiver_noise)
            self._gain.prime(np.array([common_gain(ratios[self.effective.audible], scatter)]), calibrated=np.ones(1))
        self._waveform_of.cache_clear()
        if self._brief.patrol:
            self._prepare_patrol()
        self._send(np.arange(min(2, self.plan.channels)))  # compile now

    def start_display(self) -> ChannelDisplay:
        self._display = ChannelDisplay(self.plan)
        return self._display

    def floors(self) -> list[Floats | None]:
        """At the mixer's output, with one tone."""
        gain = self._gain.floor
        return [None if gain is None else (self.noise + self.receiver_noise) * self._unit * float(gain[0])]

    def tests_in(self, spans: Sequence[Span], wished: Groups) -> Groups:
        """The groups whose tones played."""
        tones = (span.tones or "" for span in spans[: max(1, len(wished))])
        return [[int(tone.partition(":")[0]) for tone in described.split()] for described in tones]

    def _energies(self, groups: Groups, listener: Listener) -> Floats:
        fold = self._filter
        assert self._gain.floor is not None
        gain = float(self._gain.floor[0])
        energies = np.full(len(groups), np.nan)
        # Drift is judged from groups that looked quiet last time. Choosing by this test's own energy would bias it.
        trusted = [bool(self._looked_quiet[group].all()) for group in groups]
        for k, (group, samples) in enumerate(zip(groups, self._samples_for(groups, listener), strict=True)):
            if samples is None:
                continue
            energy = narrow_energy(fold, samples) / self._unit
            noise = float(self.noise[group].sum()) + self.receiver_noise
            if energy < min(self._least * noise, _DEAF * noise + 1.25 * self.receiver_noise):
                listener.doubts.add("dropout")  # a loose cable must not look like an empty band
                continue
            energies[k] = energy / gain
            if self._display is not None and (len(group) == 1 or energies[k] < noise + self.min_snr / 3):
                self._display.add(group, energies[k] / noise)
            if not listener.learn:
                continue
            if trusted[k] or not any(trusted):
                self._gain.add(np.array([energy / noise]))
            if energy < noise * math.sqrt(self._gain.rise):  # the band is now as quiet as it is elsewhere
                self._objection = None
            self._looked_quiet[group] = energies[k] < noise + self.min_snr / 3
        if self._objection is not None:
            listener.veto(range(self.plan.channels), "floor_doubtful")
        elif self._gain.holding:
            listener.notes.add("noise_jump")
        return energies

    def _samples_for(self, groups: Groups, listener: Listener) -> Iterator[Samples | None]:
        count, change_s = self._filter.lead + self._filter.stride, self.costs.change_s
        for batch in self.batches(groups):
            if change_s:
                yield from listener.take_each([self._waveform_of(tuple(groups[k])) for k in batch], count, change_s)
            else:
                self.send(groups[batch[0]])
                yield listener.take(count)

    def send(self, group: list[int]) -> None:
        """Play the tones of a group."""
        self._send(np.array(group, np.int64) + 1)

    @property
    def noise_shift(self) -> float:
        return float(self._gain.levels[0])

    def _send(self, tones: Ints) -> None:
        described = " ".join(f"{tone - 1}:{self._amplitudes[tone]:.4g}" for tone in tones.tolist())
        self.radio.transmit(self._synth.waveform(tones, self._amplitudes), described)

    def _refit(self) -> None:
        elsewhere = self._scout.elsewhere.level
        self._gain.refit(elsewhere + self.receiver_noise * self._unit)
        if self._gain.holding and not self._was_in_doubt:
            self._explain_jump(self._gain.move)

    def _floor_has_moved(self) -> bool:
        return self._gain.has_moved

    def _level_at(self, center_hz: float) -> float | None:
        """Move the transmitter, and with it the middle tone. The receiver stays behind its IF filter."""
        radio, fold, middle = self.radio, self._survey_filter, len(self._amplitudes) // 2
        try:
            radio.tune_tx(center_hz - self._if_hz)
            self._send(np.array([middle]))
            block = look(radio, fold.lead + fold.stride, 0.0)
        except (InputError, RadioFault):  # it cannot go there. If it has failed, the way back will show that.
            return None
        finally:
            radio.tune_tx(self.plan.center_hz - self._if_hz)
        if block.flags:
            return None
        added = max(narrow_energy(fold, block.samples) - self._own, _FAINTEST * self._own)
        return float(added * (self.full_amplitude / self._amplitudes[middle]) ** 2)


def narrow_energy(fold: Fold, samples: Samples) -> float:
    """The energy of the one channel that the mixer delivers."""
    return float(fold.energies(samples, _ONLY, np.ones(1))[0])
