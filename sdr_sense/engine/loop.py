"""The real-time loop, and shutting it down."""

import logging
import math
import time
from collections import Counter
from collections.abc import Generator, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import replace
from functools import partial, reduce
from operator import or_
from typing import Self

import msgspec
import numpy as np

from sdr_sense.engine import recheck
from sdr_sense.engine.announcement import announce, settings_in_force
from sdr_sense.engine.assembly import (
    build_checks,
    build_decider,
    build_focus,
    build_front_end,
    build_recheck,
    build_schedule,
    session_of,
    starting_survey,
)
from sdr_sense.engine.capture import Steps
from sdr_sense.engine.claims import Claims
from sdr_sense.engine.controller import Outcome
from sdr_sense.engine.following import Following
from sdr_sense.engine.grants import Grants
from sdr_sense.engine.observers import AirtimeFeed, SpectrumFeed, open_history, require_separate_files
from sdr_sense.engine.outbox import Outbox, Sink
from sdr_sense.engine.schedule import Findings
from sdr_sense.engine.sinks import EventLog
from sdr_sense.engine.spectrum_csv import SpectrumCsv
from sdr_sense.engine.vetoes import Vetoes, channels_in, mask_of
from sdr_sense.engine.watching import Watching
from sdr_sense.errors import RadioFault, Stopped
from sdr_sense.frontends.listening import Measurement, Period, all_vetoed
from sdr_sense.history.writer import default_period_s
from sdr_sense.jit import Bools, Floats
from sdr_sense.policies.policy import Groups
from sdr_sense.radios.opening import Source
from sdr_sense.radios.recorded import Recorded
from sdr_sense.stream.messages import Decision, Message
from sdr_sense.stream.publisher import Publisher

_BAD_SAMPLES = {"clipped", "dropout", "invalid", "overflow", "short_read", "silent", "underflow"}
_log = logging.getLogger(__name__)


class Engine:
    """Senses a source and publishes what it finds. It takes the radio over, and closes it on every way out."""

    def __init__(self, source: Source) -> None:
        self.counters: Counter[str] = Counter(intervals=0, tests=0, idle=0, late=0, skipped=0)
        self._spectra: SpectrumFeed | None = None
        self._airtime: AirtimeFeed | None = None
        settings = source.settings
        with ExitStack() as resources:
            resources.callback(source.radio.close)
            recorded = self._recorded = Recorded(source.radio, settings.run.record) if settings.run.record else None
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
            self._open_files(logs)
            self.front_end = build_front_end(self.source)
            self._is_fed = math.isfinite(self._radio.given)
            if not self._is_fed:
                self._learn_floor()
            self.decider = build_decider(self.front_end, settings.sensing.policy)
            self._checks = build_checks(self.source, self.front_end)
            self._recheck = build_recheck(self.front_end)
            if self._radio.mac is not None:
                self._sinks.append(self._radio.mac)
            self._outbox, self._standing_flags = self._make_outbox(), self._flags_of_the_run()
            self._grants = Grants(source.plan.channels, source.interval_s, settings.sensing.need)
            self.claims = Claims(self._radio, self._publisher.claims, source.plan.channels)
            self._schedule = build_schedule(
                self.source, self.front_end, self.decider, self.claims, self._grants, self._outbox, self._recheck
            )
            self._focus = build_focus(self.source, self.front_end)
            resources.callback(self._schedule.close)
            Vetoes(1).chances([1.0], 0.0, np.zeros(1))  # compile now
            self._announce()
            self._resources = resources.pop_all()

    def _open_files(self, files: ExitStack) -> None:
        run, clock = self.source.settings.run, self._radio.clock
        require_separate_files(run)
        self._events = files.enter_context(closing(EventLog(run.events, clock))) if run.events else None
        self._history = open_history(self.source)
        if self._history is not None:
            files.callback(self._history.close)
        self._sinks += [sink for sink in (self._events, self._history) if sink is not None]
        self._csv = None
        if run.spectrum_csv:
            self._csv = files.enter_context(closing(SpectrumCsv(run.spectrum_csv, run.spectrum_period_s, clock)))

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
        # Whoever takes a message may take no more. Unpaced, the interval can be finished and recorded first.
        for _ in self._run(in_steps=self._radio.clock.paced):
            yield from self.collect()

    def steps(self) -> Steps:
        """The same run for a radio that is fed. ``collect`` gives the messages."""
        yield max(round(self._radio.preview_s() * self._radio.sample_rate_hz), self.front_end.look_samples)
        self._learn_floor()
        yield from self._run(in_steps=True)

    def collect(self) -> Iterator[Message]:
        return self._outbox.collect()

    def granted(self, at_s: float) -> list[int]:
        """The channels that may be used at a time, which must not lie before the latest message's."""
        return channels_in(self._grants.granted(at_s))

    def _run(self, in_steps: bool) -> Steps:
        radio, limit = self._radio, self.intervals
        self._start_feeds()
        self._publisher.wait_for_joiners()
        self._publisher.report("running")
        radio.start(lambda hang: self._publisher.report("fault", hang), self._schedule.lapse)
        self._schedule.start()
        zero_unix_s = time.time() - (radio.clock.now_s() if radio.clock.aligned else 0.0)
        if self._history is not None:
            period_s = self.source.settings.run.history_period_s or default_period_s(self.source.interval_s, limit)
            self._history.start(period_s, zero_unix_s)
        if self._csv is not None:
            self._csv.start(zero_unix_s)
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
                yield from (needed for needed in self._interval(seq) if in_steps)
                yield 0
                if radio.fault is not None:
                    if self.counters["intervals"] >= limit or seq + 1 >= self._intervals_in_duration:
                        raise radio.fault
                    radio.recover()
        if self._spectra is not None:
            self._spectra.flush()
        if self._airtime is not None:
            with self._outbox.lock:
                self._airtime.add(self._schedule.take_activity())
                self._airtime.send()

    def _start_feeds(self) -> None:
        publisher, is_paced = self._publisher, self._radio.clock.paced
        if publisher.is_publishing or self._csv is not None:
            may_withdraw = not isinstance(self._schedule, Following)
            self._spectra = SpectrumFeed(self.front_end, publisher, may_withdraw and is_paced, self._csv)
        if publisher.is_publishing or self._events is not None:
            outlets = [publisher.send_airtime, *([self._events.add_airtime] if self._events else [])]
            self._airtime = AirtimeFeed(self.source.plan.channels, outlets)
            self._sinks.append(self._airtime)

    def publish_locally(self) -> str:
        """Before the run starts, open one more endpoint for a program on this machine."""
        return self._publisher.publish_locally()

    def decisions(self) -> Iterator[Decision]:
        """``messages`` without the grants and withdrawals."""
        return (message for message in self.messages() if isinstance(message, Decision))

    def _learn_floor(self) -> None:
        survey = starting_survey(self.front_end)
        self.front_end.prime(survey)
        if self._recorded is not None:
            self._recorded.record(session_of(self.source, self.front_end, survey))

    def _interval(self, seq: int) -> Steps:
        outcome, heard = yield from self._test(seq)
        decision = self._decide(seq, outcome, heard)
        self._count(decision)
        yield 0
        if self._spectra is not None:
            self._spectra.after_decision(decision)
        sightings = []
        with suppress(Stopped):  # the next interval will notice, once this one is on record
            with self._noting_faults(), closing(self._schedule.listen_on(decision)) as steps:
                for needed in steps:
                    yield needed
                    if self._spectra is not None:
                        self._spectra.before_sample(needed)
            yield 0
            with self._noting_faults():
                sightings = [] if self._radio.fault else self.front_end.look_elsewhere(decision.end_s)
        self.decider.learn(outcome)
        self.front_end.finish()
        notes = replace(self._schedule.take_notes(), sightings=sightings)
        if self.counters["intervals"] == 1:
            notes.first_interval = self._radio.first_interval
        with self._noting_faults():
            self._radio.finish(seq, decision.flags, notes)
        self._tally()

    def _tally(self) -> None:
        """The watch sums up what it hears by itself, and so need not be asked in each interval."""
        history, airtime = self._history, self._airtime
        if history is None and (airtime is None or (isinstance(self._schedule, Watching) and not airtime.is_due)):
            return
        with self._outbox.lock:
            activity = self._schedule.take_activity()
            if history is not None:
                history.end_interval(activity)
            if airtime is not None:
                airtime.add(activity)
                if airtime.is_due:
                    airtime.send()

    def _test(self, seq: int) -> Generator[int, None, tuple[Outcome, list[Measurement]]]:
        """The checks that are due, and then as many rounds of tests as the policy proposes."""
        radio, checks, start_s = self._radio, self._checks, seq * self.source.interval_s
        if self._focus is not None:
            self._schedule.attend(self._focus.channels)
        if self._recheck is not None and self._recheck.is_due(start_s) and radio.fault is None:
            with self._noting_faults():
                radio.wait_until(start_s - recheck.LEAD_S)
                radio.set_again()
        if checks is not None and checks.is_due(start_s):
            yield math.ceil(checks.latest_end_s(start_s) * radio.sample_rate_hz)
        from_s = start_s
        with self._noting_faults():
            radio.begin(seq)
            checked_s = start_s if checks is None else checks.listen(start_s)
            from_s = max(checked_s, (yield from self._schedule.wait_for_tests(seq)))
        heard = [Measurement(np.empty(0), Period(from_s, from_s))]
        unneeded = [] if self._focus is None else channels_in(~self._focus.channels)
        if checks is None:
            self.decider.begin(barred=unneeded)
        else:
            self.decider.begin(checks.slots_spent, [*checks.barred(start_s), *unneeded])
        while groups := self.decider.propose():
            left_out = None
            with self._noting_faults():
                left_out = yield from self._schedule.make_room(groups, heard[-1].period)
            if left_out is not None:
                heard.append(Measurement(np.full(len(groups), np.nan), left_out, notes=frozenset({"untested"})))
            self.decider.run(groups, partial(self._measure, heard=heard, is_made=left_out is None))
        radio.clock.wait_until(heard[-1].period.end_s)  # perhaps no test has waited for the interval to begin
        with self._noting_faults():
            yield from self._schedule.catch_up(heard[-1].period.end_s)
        return self.decider.conclude(), heard

    def _measure(self, groups: Groups, heard: list[Measurement], is_made: bool) -> Floats:
        if self._radio.fault is not None or not is_made:
            return np.full(len(groups), np.nan)
        heard.append(self._schedule.measure(groups, heard[-1].period))
        if heard[-1].fault is not None:
            self._fail(heard[-1].fault)
        return heard[-1].energies

    def _decide(self, seq: int, outcome: Outcome, heard: list[Measurement]) -> Decision:
        """Gather the evidence, have the state machine rule on it, and publish the ruling."""
        radio, period, channels = self._radio, heard[-1].period, self.source.plan.channels
        doubts = radio.doubts(seq).union(*(measurement.doubts for measurement in heard))
        notes = set[str]().union(*(measurement.notes for measurement in heard))
        vetoes = self._vetoes(seq, outcome, heard, doubts | notes)
        findings = self._schedule.findings(seq, outcome, period)
        if findings.lora is not None:
            vetoes.explain("lora", findings.lora)
        if self.front_end.noise_has_moved():
            notes.add("noise_moved")
        self._grants.risks = self._schedule.rates_hz
        arrivals = self._grants.risks * max(0.0, radio.clock.end_s - period.end_s)
        p_idle, p_clear = vetoes.chances(outcome.p_idle, self.front_end.floor_risk, arrivals)
        quiet = mask_of(outcome.idle, channels) if findings.is_tested else None
        truly_busy = radio.truly_busy(seq) if self.source.settings.sim.publish_truth else None
        is_radar = self.source.settings.sensing.objective == "busy"
        with self._outbox.lock:
            now_ns = time.time_ns()  # read first, so that a stall between the two clocks shortens the decision's life
            time_left_s = radio.clock.time_left_s(seq)
            if radio.clock.is_late(time_left_s):
                doubts.add("late")
            void = {min(doubts): np.ones(channels, np.bool_)} if doubts else {}
            refused = void | vetoes.refused | findings.refused
            if self._focus is not None:
                refused["unneeded"] = ~self._focus.channels
            ruling = self._grants.decide(
                period.end_s, radio.clock.end_s, quiet, refused, self._horizon_s(seq, findings)
            )
            self._outbox.send(ruling.before)
            usable = self._grants.usable()
            decision = self._outbox.send_decision(
                seq,
                outcome.tests,
                sensed_s=period.end_s,
                expires_unix_ns=now_ns + int(time_left_s * 1e9),
                states=_states(outcome.states, ruling.idle),
                idle=channels_in(ruling.idle),
                act=([] if doubts else outcome.act) if is_radar else None,
                truly_busy=None if truly_busy is None else channels_in(truly_busy),
                vetoes=_reasons(quiet, vetoes, findings, ruling.idle | bool(doubts), usable),
                p_idle=p_idle,
                p_clear=p_clear,
                flags=sorted(doubts | notes | self._standing_flags),
            )
            self._outbox.send(ruling.after)
        if self._focus is not None and doubts.isdisjoint({"fault", "late"}):  # those would be the same anywhere
            self._focus.note(usable | findings.refused["quiet_period"] & ~findings.held)
        return decision

    def _vetoes(self, seq: int, outcome: Outcome, heard: list[Measurement], flags: set[str]) -> Vetoes:
        vetoes = Vetoes(self.source.plan.channels)
        for reason, channels in all_vetoed(heard).items():
            vetoes.add_doubt(reason, channels)
        if self._checks is not None:
            self._checks.veto(seq * self.source.interval_s, outcome.states, vetoes)
        if self._recheck is not None:
            vetoes.add_doubt("recheck", self._recheck.unconfirmed(outcome.states, flags))
        return vetoes

    def _horizon_s(self, seq: int, findings: Findings) -> float:
        """Grants last into the next interval, unless there is none or the MAC must be silent at its start."""
        end_s = self._radio.clock.end_s
        is_last = self.counters["intervals"] + 1 >= self.intervals or seq + 1 >= self._intervals_in_duration
        has_checks = self._checks is not None and self._checks.is_due(end_s)
        return end_s if is_last or has_checks or not findings.may_renew else end_s + self.source.interval_s

    @contextmanager
    def _noting_faults(self) -> Iterator[None]:
        try:
            yield
        except RadioFault as fault:
            self._fail(fault)

    def _fail(self, fault: RadioFault) -> None:
        self._schedule.lapse()
        self._publisher.report("fault", str(fault))
        self._radio.fail(fault)

    def _count(self, decision: Decision) -> None:
        flags = set(decision.flags) - self._standing_flags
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

    def _make_outbox(self) -> Outbox:
        effective = self.front_end.effective
        mw_per_unit = None if effective is None or effective.mw_per_unit is None else effective.mw_per_unit.tolist()
        names = {"sensor_id": self._publisher.sensor_id, "run_id": self._publisher.run_id}
        return Outbox(names, self.source.plan, self._radio.clock, self._sinks, self.counters, mw_per_unit)

    def _flags_of_the_run(self) -> set[str]:
        standing = {"uncalibrated": self.front_end.effective is None, "partial": bool(self.front_end.partly_heard)}
        return {*self._radio.traits.origin, *(flag for flag, holds in standing.items() if holds)}

    def _announce(self) -> None:
        checks, publisher = self._checks, self._publisher
        if checks is not None:
            publisher.sensitivity = checks.sensitivities()
            _log.info(checks.describe())
        recheck_s = None if checks is None else checks.recheck_s
        publisher.settings = settings_in_force(self.source, self.front_end, publisher.claims_endpoint, recheck_s)
        announce(self.source, self.front_end, self._schedule.delay_s, publisher.endpoint)

    def _report_failure(self, _kind: object, error: BaseException | None, _trace: object) -> None:
        if isinstance(error, Exception) and not isinstance(error, Stopped | BrokenPipeError):
            self._publisher.report("fault", str(error))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, error: BaseException | None, _trace: object) -> None:
        self._resources.__exit__(kind, error, None)


def _states(verdicts: str, idle: Bools) -> str:
    """A test's "idle" stands only if the channel is granted."""
    states = np.frombuffer(verdicts.replace("I", "?").encode(), np.uint8)
    return np.where(idle, np.uint8(ord("I")), states).tobytes().decode()


def _reasons(
    quiet: Bools | None, vetoes: Vetoes, findings: Findings, needs_none: Bools, usable: Bools
) -> dict[str, list[int]]:
    """Why channels are not idle. A schedule's reasons are stated only for those that no test found loud."""
    candidates = ~findings.refused["untested"] if quiet is None else quiet
    reasons = vetoes.refused | {"held": candidates & findings.held} | vetoes.explained
    reasons["quiet_period"] = candidates & findings.refused["quiet_period"] & ~findings.held
    reasons["unneeded"] = candidates & usable & ~needs_none
    reasons["unheard"] = candidates & ~reduce(or_, reasons.values(), needs_none)
    return {reason: channels for reason, mask in reasons.items() if (channels := channels_in(mask))}
