"""The real-time loop, and shutting it down."""

import logging
import math
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from typing import Protocol, Self

import msgspec
import numpy as np

from sdr_sense.engine import gate, recheck
from sdr_sense.engine.announcement import announce, settings_in_force
from sdr_sense.engine.assembly import (
    build_checks,
    build_decider,
    build_front_end,
    build_guard,
    build_recheck,
    session_of,
    starting_survey,
)
from sdr_sense.engine.controller import Outcome
from sdr_sense.engine.decisions import Letterhead
from sdr_sense.engine.gate import Vetoes
from sdr_sense.engine.observers import SpectrumFeed, open_history
from sdr_sense.engine.sinks import EventLog
from sdr_sense.errors import RadioFault, Stopped
from sdr_sense.frontends.listening import Measurement, Period
from sdr_sense.history.writer import default_period_s
from sdr_sense.jit import Floats
from sdr_sense.policies.policy import Groups
from sdr_sense.radios.opening import Source
from sdr_sense.radios.recorded import Recorded
from sdr_sense.stream.messages import Decision, Message, Withdrawal
from sdr_sense.stream.publisher import Publisher

_BAD_SAMPLES = {"clipped", "dropout", "invalid", "overflow", "short_read", "silent", "underflow"}
_log = logging.getLogger(__name__)


class Sink(Protocol):
    """Takes each message at once, and never blocks a paced run."""

    def put(self, message: Message) -> None: ...


class Engine:
    """Senses a source and publishes what it finds. It takes the radio over, and closes it on every way out."""

    def __init__(self, source: Source) -> None:
        self.counters: Counter[str] = Counter(intervals=0, tests=0, idle=0, late=0, skipped=0)
        self._spectra: SpectrumFeed | None = None
        settings, clock = source.settings, source.radio.clock
        with ExitStack() as resources:
            resources.callback(source.radio.close)
            recorded = Recorded(source.radio, settings.run.record) if settings.run.record else None
            self.source = source if recorded is None else replace(source, radio=recorded.as_radio())
            self._radio = self.source.radio
            self._publisher = Publisher(settings.stream, source.plan.channels)
            self._publisher.settings, self._publisher.counters = msgspec.to_builtins(settings), self.counters
            self._sinks: list[Sink] = [self._publisher]
            logs = resources.enter_context(ExitStack())  # closed late, since a reader can hold them up
            resources.callback(self._publisher.close)
            resources.push(self._report_failure)
            resources.callback(self._radio.close)
            resources.push(self._report_failure)  # also before closing, which can crash a driver
            resources.callback(self._radio.stop_tx)
            if settings.run.events:
                events = EventLog(settings.run.events, not clock.paced, clock.should_stop)
                logs.callback(events.close)
                self._sinks.append(events)
            if (history := open_history(self.source)) is not None:
                logs.callback(history.close)
                self._sinks.append(history)
            self._history = history
            self.front_end = build_front_end(self.source)
            survey = starting_survey(self.front_end)
            self.front_end.prime(survey)
            self.decider = build_decider(self.front_end, settings.sensing.policy)
            self._checks = build_checks(self.source, self.front_end)
            self._guard = build_guard(self.source, self.front_end, self.decider, self._publisher.claims)
            self._recheck = build_recheck(self.front_end)
            if self._radio.mac is not None:
                self._sinks.append(self._radio.mac)
            self._letterhead = self._make_letterhead()
            if recorded is not None:
                recorded.record(session_of(self.source, self.front_end, survey))
            self._announce()
            self._resources = resources.pop_all()

    @property
    def intervals(self) -> float:
        """How many intervals the run will last; infinite if it has no known end."""
        limit = self.source.settings.run.intervals
        return min(math.inf if limit is None else limit, self._radio.whole_intervals(), self._intervals_in_duration)

    @property
    def _intervals_in_duration(self) -> float:
        duration_s = self.source.settings.run.duration_s
        return math.inf if duration_s is None else max(1, math.floor(duration_s / self.source.interval_s + 1e-9))

    def messages(self) -> Iterator[Message]:
        """Run until the input or the intervals end, or a stop is asked for. Each message is out when yielded."""
        radio, limit = self._radio, self.intervals
        if self._publisher.is_publishing:
            self._spectra = SpectrumFeed(self.front_end, self._publisher)
        self._publisher.wait_for_joiners()
        self._publisher.report("running")
        radio.start(lambda hang: self._publisher.report("fault", hang))
        if self._history is not None:
            period_s = self.source.settings.run.history_period_s or default_period_s(self.source.interval_s, limit)
            self._history.start(period_s, time.time() - (radio.clock.now_s() if radio.clock.aligned else 0.0))
        seq = -1
        with suppress(Stopped):
            while self.counters["intervals"] < limit and (following := radio.next_interval(seq)) is not None:
                if following >= self._intervals_in_duration:  # intervals that a live radio skipped count as time
                    if radio.fault is not None:
                        raise radio.fault
                    break
                self.decider.skip(following - seq - 1)
                self.counters["skipped"] += following - seq - 1
                seq = following
                # Whoever takes a message may take no more. Unpaced, the interval can be finished and recorded first.
                yield from self._interval(seq) if radio.clock.paced else list(self._interval(seq))
                if radio.fault is not None:
                    if self.counters["intervals"] >= limit or seq + 1 >= self._intervals_in_duration:
                        raise radio.fault
                    radio.recover()
        if self._spectra is not None:
            self._spectra.flush()

    def publish_locally(self) -> str:
        """Before the run starts, open one more endpoint for a program on this machine."""
        return self._publisher.publish_locally()

    def decisions(self) -> Iterator[Decision]:
        """``messages`` without the withdrawals."""
        return (message for message in self.messages() if isinstance(message, Decision))

    def _interval(self, seq: int) -> Iterator[Message]:
        outcome, decision = self._sense(seq)
        self._publish(decision)
        self._count(decision)
        yield decision
        if self._spectra is not None:
            self._spectra.after_decision(decision)
        sightings = []
        with suppress(Stopped):  # the next interval will notice, once this one is on record
            yield from self._protect(decision)
            with self._noting_faults():
                sightings = [] if self._radio.fault else self.front_end.look_elsewhere(decision.end_s)
        self.decider.learn(outcome)
        self.front_end.finish()
        notes = replace(self._guard.take_notes(), sightings=sightings)
        if self.counters["intervals"] == 1:
            notes.first_interval = self._radio.first_interval
        with self._noting_faults():
            self._radio.finish(seq, decision.flags, notes)
        if self._history is not None:
            self._history.end_interval(self._guard.take_activity())

    def _sense(self, seq: int) -> tuple[Outcome, Decision]:
        radio, start_s = self._radio, seq * self.source.interval_s
        if self._recheck is not None and self._recheck.is_due(start_s) and radio.fault is None:
            with self._noting_faults():
                radio.wait_until(start_s - recheck.LEAD_S)
                radio.set_again()
        with self._noting_faults():
            radio.begin(seq)
            checked_s = start_s if self._checks is None else self._checks.listen(start_s)
            start_s = max(checked_s, self._guard.listen_from_s(seq))
        heard = [Measurement(np.empty(0), Period(start_s, start_s))]

        def measure(groups: Groups) -> Floats:
            if radio.fault is not None:
                return np.full(len(groups), np.nan)
            radio.expect(groups)
            heard.append(self.front_end.measure(groups, heard[-1].period))
            if heard[-1].fault is not None:
                self._fail(heard[-1].fault)
            return heard[-1].energies

        if self._checks is None:
            outcome = self.decider.decide(measure)
        else:
            outcome = self.decider.decide(
                measure, self._checks.slots_spent, self._checks.barred(seq * self.source.interval_s)
            )
        radio.clock.wait_until(heard[-1].period.end_s)  # perhaps no test has waited for the interval to begin
        return outcome, self._decide(seq, outcome, heard)

    def _decide(self, seq: int, outcome: Outcome, heard: list[Measurement]) -> Decision:
        radio, sensed_s = self._radio, heard[-1].period.end_s
        vetoes = Vetoes(outcome.idle)
        vetoes.add_doubt("floor_doubtful", set[int]().union(*(measurement.vetoed for measurement in heard)))
        if self._checks is not None:
            self._checks.veto(seq * self.source.interval_s, outcome.states, vetoes)
        with self._noting_faults():
            for reason, channels in self._guard.vetoes(seq, outcome.idle, sensed_s).items():
                vetoes.add(reason, np.flatnonzero(channels).tolist())
        doubts = radio.doubts(seq).union(*(measurement.doubts for measurement in heard))
        notes = set[str]().union(*(measurement.notes for measurement in heard))
        if self._recheck is not None:
            vetoes.add_doubt("recheck", self._recheck.unconfirmed(outcome.states, doubts | notes))
        if self.front_end.noise_has_moved():
            notes.add("noise_moved")
        arrivals = self._guard.rates_hz * max(0.0, radio.clock.end_s - sensed_s)
        chances = gate.chances(outcome.p_idle, self.front_end.floor_risk, vetoes.doubtful, vetoes.found, arrivals)
        now_ns = time.time_ns()  # read first, so that a stall between the two clocks shortens the decision's life
        time_left_s = radio.clock.time_left_s(seq)
        if radio.clock.is_late(time_left_s):
            doubts.add("late")
        return self._letterhead.decision(
            seq,
            outcome,
            gate.admit(outcome.states, doubts, vetoes.channels),
            chances,
            flags=doubts | notes,
            vetoes=vetoes.reasons,
            sensed_s=sensed_s,
            expires_unix_ns=now_ns + int(time_left_s * 1e9),
            truly_busy=radio.truly_busy(seq) if self.source.settings.sim.publish_truth else None,
        )

    def _protect(self, decision: Decision) -> Iterator[Withdrawal]:
        with self._noting_faults():
            for alarm in self._guard.protect(decision):
                at_s = alarm.sample / self._radio.sample_rate_hz
                withdrawal = self._letterhead.withdrawal(decision, alarm.channels, at_s, alarm.reason)
                self._publish(withdrawal)
                self.counters["withdrawn"] += len(alarm.channels)
                yield withdrawal

    def _publish(self, message: Message) -> None:
        for sink in self._sinks:
            sink.put(message)

    @contextmanager
    def _noting_faults(self) -> Iterator[None]:
        try:
            yield
        except RadioFault as fault:
            self._fail(fault)

    def _fail(self, fault: RadioFault) -> None:
        self._publisher.report("fault", str(fault))
        self._radio.fail(fault)

    def _count(self, decision: Decision) -> None:
        flags = set(decision.flags) - self._letterhead.flags
        self.counters.update(flags, intervals=1, tests=len(decision.tests), idle=len(decision.idle))
        self.counters.update(self._radio.counters)
        self._radio.counters.clear()
        if self._checks is not None and self._checks.slots_spent:
            self._publisher.sensitivity = self._checks.sensitivities()
        if (inbox := self._publisher.claims) is not None:
            self.counters["claims"], self.counters["malformed_claims"] = inbox.received, inbox.malformed
        if "fault" not in flags:
            bad = ", ".join(sorted(flags & _BAD_SAMPLES))
            self._publisher.report("fault" if bad else "running", f"bad samples: {bad}" if bad else None)

    def _make_letterhead(self) -> Letterhead:
        effective = self.front_end.effective
        mw_per_unit = None if effective is None else effective.mw_per_unit
        standing = {"uncalibrated": effective is None, "partial": bool(self.front_end.partly_heard)}
        return Letterhead(
            sensor_id=self._publisher.sensor_id,
            run_id=self._publisher.run_id,
            plan=self.source.plan,
            interval_s=self.source.interval_s,
            flags=frozenset([*self._radio.traits.origin, *(flag for flag, holds in standing.items() if holds)]),
            radar=self.source.settings.sensing.objective == "busy",
            mw_per_unit=None if mw_per_unit is None else mw_per_unit.tolist(),
        )

    def _announce(self) -> None:
        checks, publisher = self._checks, self._publisher
        if checks is not None:
            publisher.sensitivity = checks.sensitivities()
            _log.info(checks.describe())
        recheck_s = None if checks is None else checks.recheck_s
        publisher.settings = settings_in_force(self.source, self.front_end, publisher.claims_endpoint, recheck_s)
        announce(self.source, self.front_end, publisher.endpoint)

    def _report_failure(self, _kind: object, error: BaseException | None, _trace: object) -> None:
        if isinstance(error, Exception) and not isinstance(error, Stopped | BrokenPipeError):
            self._publisher.report("fault", str(error))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, error: BaseException | None, _trace: object) -> None:
        self._resources.__exit__(kind, error, None)
