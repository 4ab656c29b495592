"""The real-time loop, and shutting it down."""

import logging
import math
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack, suppress
from statistics import fmean
from typing import Self

import msgspec
import numpy as np
from msgspec.structs import replace

from sdr_sense.engine.assembly import build_front_end
from sdr_sense.engine.controller import Controller, Outcome
from sdr_sense.engine.source import Source, stored_settings
from sdr_sense.errors import InputError, RadioFault
from sdr_sense.frontends.sampler import Sampler, Stopped
from sdr_sense.jit import Floats
from sdr_sense.radios.live.base import LiveRadio
from sdr_sense.radios.live.watchdog import Watchdog
from sdr_sense.radios.replay import SpanRadio
from sdr_sense.recordings.session import SESSION_VERSION, Session
from sdr_sense.recordings.writer import Recorder, recording_paths
from sdr_sense.settings.units import format_hz, format_s
from sdr_sense.stream.messages import Decision, GroupTest
from sdr_sense.stream.publisher import Publisher

_ADVISORY = {"noise_jump", "noise_moved"}  # flags that cast no doubt on an idle
_SAMPLE_FAULTS = {"clipped", "dropout", "invalid", "overflow", "short_read", "silent", "underflow"}
_SPIN_INTERVAL_S = 0.005
_DELIVERY_S = 5e-4  # a decision with less time left than this would reach a subscriber too late
_FIRST_BACKOFF_S, _LONGEST_BACKOFF_S = 0.1, 2.0
_log = logging.getLogger(__name__)


class Sensor:
    """Senses a source and publishes what it finds. It takes the radio over, and closes it on every way out."""

    def __init__(self, source: Source, should_stop: Callable[[], bool] = lambda: False) -> None:
        self.source = source
        self.counters: Counter[str] = Counter(intervals=0, tests=0, idle=0, late=0)
        self._late_on_record = set(source.session.late if source.session else ())
        self._faults_on_record = set(source.session.faults if source.session else ())
        self._fault: RadioFault | None = None
        self._backoff_s = _FIRST_BACKOFF_S
        settings = source.settings
        with ExitStack() as resources:
            resources.enter_context(source.radio)
            if settings.run.record:
                recording_paths(settings.run.record)
            self._publisher = Publisher(settings.stream, source.band.channels)
            resources.callback(self._publisher.close)
            resources.push(self._report_failure)
            resources.callback(source.radio.stop_tx)
            self._publisher.settings, self._publisher.counters = msgspec.to_builtins(settings), self.counters
            self._sampler = Sampler(source.radio, bool(settings.run.pace), should_stop)
            spin = source.interval_s <= _SPIN_INTERVAL_S if settings.run.spin is None else settings.run.spin
            self._sampler.spin = spin and not source.radio.traits.live
            self.front_end = build_front_end(source, self._sampler)
            levels = self._survey()
            self.front_end.prime(levels)
            self._new_controller().step(lambda groups: [1.0] * len(groups))  # compiles the kernels
            self._controller = self._new_controller()
            if settings.run.record:
                self._sampler.recorder = Recorder(settings.run.record, source.radio, self._session(levels))
                resources.callback(self._sampler.recorder.close)
                resources.callback(source.radio.stop_tx)  # before the recording, which can take a while to finish
            if isinstance(source.radio, LiveRadio):
                resources.callback(Watchdog(source.radio, self._report_hang).close)
            self._announce()
            self._resources = resources.pop_all()

    @property
    def intervals(self) -> float:
        """How many intervals the run will last; infinite if it has no end."""
        limit = self.source.settings.run.intervals
        return min(math.inf if limit is None else limit, self._whole_intervals)

    @property
    def _whole_intervals(self) -> float:
        radio = self.source.radio
        whole = (radio.traits.duration_s + 0.499 / radio.sample_rate_hz) // self.source.interval_s
        return whole if math.isfinite(whole) else math.inf

    def decisions(self) -> Iterator[Decision]:
        """Run until the input or the intervals end, or a stop is asked for. Each decision is out when yielded."""
        self._publisher.wait_for_joiners()
        self._publisher.report("running")
        self._sampler.start_clock()
        radio, limit, whole = self.source.radio, self.intervals, self._whole_intervals
        seq = 0
        with suppress(Stopped):
            while self.counters["intervals"] < limit and seq < whole:
                outcome = self._sense(seq)
                decision = self._decision(seq, outcome)
                self._publisher.decide(decision)
                self._count(decision)
                yield decision
                self._controller._learn(outcome)
                self.front_end.finish()
                if self._sampler.recorder is not None:
                    self._sampler.recorder.end_interval(seq, decision.end_s, decision.flags)
                if self._fault is not None and isinstance(radio, LiveRadio):
                    if self.counters["intervals"] >= limit:
                        raise self._fault
                    self._reconnect(radio)
                following = self._following(seq)
                self._controller._skip(following - seq - 1)
                self.counters["skipped"] += following - seq - 1
                seq = following

    def _following(self, seq: int) -> int:
        """The next interval to sense. A live radio's past is gone, so intervals that are half over are skipped."""
        radio, interval_s = self.source.radio, self.source.interval_s
        if isinstance(radio, SpanRadio):
            return int(min(radio.interval_after(seq), self._whole_intervals))
        return max(seq + 1, round(self._sampler.now_s() / interval_s)) if radio.traits.live else seq + 1

    def _sense(self, seq: int) -> Outcome:
        try:
            self._sampler.begin(seq * self.source.interval_s, seq, attend=self._fault is None)
        except RadioFault as fault:
            self._fail(fault)
        outcome = self._controller._decide(self._measure)
        if not outcome.tests:  # perhaps nothing was waited for
            self._sampler.wait_until(self._sampler.sensed_s, attend=False)
        if self._fault is not None or seq in self._faults_on_record:
            self._sampler.flags.add("fault")
        return outcome

    def _measure(self, groups: list[list[int]]) -> Floats:
        if self._fault is None:
            try:
                return self.front_end.measure(groups)
            except RadioFault as fault:
                self._fail(fault)
        return np.full(len(groups), np.nan)

    def _fail(self, fault: RadioFault) -> None:
        self._publisher.report("fault", str(fault))
        if self.source.radio.traits.live:
            _log.warning(f"{fault}. Reconnecting.")
            self._fault = fault

    def _report_hang(self) -> None:
        if self._fault is None:
            self._publisher.report("fault", "the radio does not answer")

    def _reconnect(self, radio: LiveRadio) -> None:
        """Try once, after a wait that doubles. The wait also lets the fault out, since closing a radio can crash."""
        self._sampler.wait_until(self._sampler.now_s() + self._backoff_s, attend=False)
        self._backoff_s = min(2 * self._backoff_s, _LONGEST_BACKOFF_S)
        try:
            radio.reconnect()
        except (RadioFault, InputError) as fault:
            self._fault = RadioFault(str(fault))
            radio.close()
        else:
            _log.info("The radio is back.")
            self._fault = None
            self.counters["reconnects"] += 1

    def _decision(self, seq: int, outcome: Outcome) -> Decision:
        band, sampler, interval_s = self.source.band, self._sampler, self.source.interval_s
        end_s = (seq + 1) * interval_s
        unix_ns, remaining_s = time.time_ns(), end_s - sampler.now_s()
        flags = sampler.flags
        if (sampler.paced and remaining_s <= min(_DELIVERY_S, interval_s / 10)) or seq in self._late_on_record:
            flags.add("late")
        if self.front_end.check_noise():
            flags.add("noise_moved")
        effective, scene = self.front_end.effective, self.source.scene
        doubts = flags - _ADVISORY - ({"clipped"} if self.front_end.isolated_tests else set())
        return Decision(
            version=1,
            sensor_id=self._publisher.sensor_id,
            run_id=self._publisher.run_id,
            seq=seq,
            start_s=seq * interval_s,
            sensed_s=sampler.sensed_s,
            end_s=end_s,
            expires_unix_ns=unix_ns + int(remaining_s * 1e9),
            first_center_hz=band.center_hz - (band.channels - 1) / 2 * band.channel_width_hz,
            channel_width_hz=band.channel_width_hz,
            states=outcome.states.replace("I", "?") if doubts else outcome.states,
            idle=[] if doubts else outcome.idle,
            act=([] if doubts else outcome.act) if self._controller.problem.objective == "busy" else None,
            truly_busy=np.flatnonzero(scene.active(seq)).tolist()
            if scene and self.source.settings.sim.publish_truth
            else None,
            names=self.source.settings.band.names,
            p_idle=np.round(outcome.p_idle, 6).tolist(),
            tests=self._with_dbm(outcome.tests),
            flags=sorted(flags if effective else flags | {"uncalibrated"}),
        )

    def _with_dbm(self, tests: list[GroupTest]) -> list[GroupTest]:
        effective = self.front_end.effective
        if effective is None or effective.mw_per_unit is None:
            return tests
        mw = effective.mw_per_unit.tolist()
        return [
            replace(test, power_dbm=round(10 * math.log10(test.energy * fmean(mw[i] for i in test.channels)), 2))
            for test in tests
        ]

    def _count(self, decision: Decision) -> None:
        self.counters["intervals"] += 1
        self.counters["tests"] += len(decision.tests)
        self.counters["idle"] += len(decision.idle)
        for flag in self._sampler.flags:
            self.counters[flag] += 1
        if isinstance(self.source.radio, LiveRadio):
            self.counters.update(self.source.radio.counters)
            self.source.radio.counters.clear()
        if "fault" not in self._sampler.flags:
            faults = ", ".join(sorted(self._sampler.flags & _SAMPLE_FAULTS))
            self._publisher.report("fault" if faults else "running", f"bad samples: {faults}" if faults else None)
            self._backoff_s = _FIRST_BACKOFF_S

    def _survey(self) -> Floats:
        session = self.source.session
        fits = session is not None and len(session.survey) == self.front_end.survey_size
        if session is not None and (fits or isinstance(self.source.radio, SpanRadio)):
            return np.resize(np.array(session.survey or [None], np.float64), self.front_end.survey_size)
        return self.front_end.survey()

    def _new_controller(self) -> Controller:
        controller = Controller(self.front_end.problem(), self.source.settings.sensing.policy)
        if self.front_end.windows is not None:
            controller._use_windows(self.front_end.windows)
        if self.front_end.effective is not None:
            controller._use_leaks(self.front_end.effective.leaks)
        controller._use_batches(self.front_end.round_slots)
        return controller

    def _session(self, levels: Floats) -> Session:
        traits, effective = self.source.radio.traits, self.front_end.effective
        return Session(
            version=SESSION_VERSION,
            settings=stored_settings(self.source.settings),
            survey=levels.tolist(),
            clip_level=traits.clip_level,
            quantum=traits.quantum,
            spans_only=traits.live or self.front_end.isolated_tests or isinstance(self.source.radio, SpanRadio),
            direct_conversion=traits.direct_conversion,
            costs=self.front_end.costs,
            calibration=msgspec.to_builtins(effective.calibration) if effective else None,
            tx_rate_hz=self.front_end.tx_rate_hz,
        )

    def _announce(self) -> None:
        source, front_end, sensing = self.source, self.front_end, self.source.settings.sensing
        in_force = msgspec.to_builtins(source.settings)
        in_force["radio"] |= {"sample_rate_hz": source.radio.sample_rate_hz, "gain_db": source.radio.gain_db}
        in_force["sensing"] |= {"slots": front_end.slots, "max_group": front_end.max_group}
        self._publisher.settings = in_force
        if source.radio.traits.live:
            windows = len(front_end.windows or [0])
            _log.info(
                f"The radio runs at {format_hz(source.radio.sample_rate_hz)} with a gain of {source.radio.gain_db:g} dB"
                f"{f', hopping over {windows} windows' if windows > 1 else ''}. "
                f"Settling and transfer take {format_s(front_end.costs.overhead_s)} a block."
            )
        _log.info(
            f"Sensing {source.band.channels} channels of {format_hz(source.band.channel_width_hz)} around "
            f"{format_hz(source.band.center_hz)} on {source.settings.radio.device} with {sensing.front_end} and "
            f"{sensing.policy}: {front_end.slots} slots in {format_s(source.interval_s)}, "
            f"{front_end.samples_per_test:.0f} samples a test. Publishing on {self._publisher.endpoint}."
        )

    def _report_failure(self, _kind: object, error: BaseException | None, _trace: object) -> None:
        if isinstance(error, Exception) and not isinstance(error, Stopped | BrokenPipeError):
            self._publisher.report("fault", str(error))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, error: BaseException | None, _trace: object) -> None:
        self._resources.__exit__(kind, error, None)
