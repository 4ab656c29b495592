"""The schedule without the watch: quiet periods, and tests after the decision."""

import math
from collections import deque
from collections.abc import Generator

import numpy as np

from sdr_sense.detectors.holds import Holds, Listening
from sdr_sense.detectors.observations import GLIMPSED, observed
from sdr_sense.detectors.sampled import Heard, Sampled
from sdr_sense.engine.capture import Steps
from sdr_sense.engine.claims import Claims
from sdr_sense.engine.controller import Decider, Outcome
from sdr_sense.engine.schedule import Findings
from sdr_sense.engine.stored import stored_follow_up
from sdr_sense.frontends.base import FrontEnd
from sdr_sense.frontends.listening import Measurement, Period
from sdr_sense.jit import Bools, Floats
from sdr_sense.model.activity import Activity
from sdr_sense.model.notes import Notes
from sdr_sense.policies.follow_up import plan_follow_up
from sdr_sense.policies.policy import Groups
from sdr_sense.policies.quiet_periods import QuietPeriods
from sdr_sense.stream.messages import Decision

_SPARE = 0.1  # of the interval: its end is left for learning and for the next plan


class Following:
    """Never tests a channel for its own sake while the MAC may use it, and never takes anything back."""

    def __init__(self, front: FrontEnd, decider: Decider, claims: Claims, interval_s: float, min_hold_s: float) -> None:
        self._front, self._radio, self._decider, self._claims = front, front.radio, decider, claims
        self._interval_s = interval_s
        self._holds = Holds(front.plan.channels, Listening.by_tests(interval_s), min_hold_s)
        usable = [channel for channel in range(front.plan.channels) if channel not in front.excluded]
        self._usable = usable
        self._attended = np.ones(front.plan.channels, np.bool_)
        self._window_of: dict[int, list[int]] = {}
        if front.slot_mates is None:
            units = [usable[first : first + front.max_group] for first in range(0, len(usable), front.max_group)]
        else:
            units = [[channel for channel in mates if channel not in front.excluded] for mates in front.slot_mates]
            self._window_of = {channel: unit for unit in units for channel in unit}
        self._quiet_periods = QuietPeriods(units, together=front.slot_mates is not None)
        self._slot_s = interval_s / front.slots + front.round_slots * interval_s / front.slots
        self._sampled = Sampled(decider.problem, front.dwell_s, interval_s)
        self._withheld: Groups = []
        self._heard: list[Heard] = []
        session = self._radio.session
        self._is_deaf = session is not None and session.spans_only and session.version == 1  # nothing was stored
        # Where only spans are recorded, a replay can follow tests that were cut short for want of time.
        self._may_cut = self._radio.clock.paced and (front.isolated_tests or not self._radio.traits.unbroken)

    @property
    def rates_hz(self) -> Floats:
        return self._sampled.rates_hz + self._holds.pausing / self._interval_s

    @property
    def delay_s(self) -> float:
        return self._interval_s / 2

    def attend(self, channels: Bools) -> None:
        self._attended = channels

    def start(self) -> None:
        """Nothing runs beside the loop."""

    def close(self) -> None:
        """Nothing runs beside the loop."""

    def lapse(self) -> None:
        """A grant rests on its test alone, so no later loss bears on it."""

    def wait_for_tests(self, seq: int) -> Generator[int, None, float]:
        yield from ()
        return seq * self._interval_s

    def make_room(self, groups: Groups, so_far: Period) -> Generator[int, None, None]:
        yield from ()

    def measure(self, groups: Groups, so_far: Period) -> Measurement:
        self._radio.expect(groups)
        return self._front.measure(groups, so_far)

    def catch_up(self, time_s: float) -> Steps:
        yield from ()

    def findings(self, seq: int, outcome: Outcome, tested: Period) -> Findings:
        held = self._holds.held
        free = {channel for channel in outcome.idle if not (held[channel] or self._is_deaf)}
        self._withheld = self._quiet_periods.withhold(seq, free, self._radio.first_interval)
        quiet = np.zeros_like(held)
        for channels in self._withheld:
            quiet[list(self._front.plan.with_overlaps(channels))] = True
        return Findings(True, held, {"held": held, "quiet_period": quiet}, may_renew=False)

    def listen_on(self, decision: Decision) -> Steps:
        yield from ()
        tests = [Heard(test.channels, test.energy, decision.sensed_s) for test in decision.tests]
        first, end = (round(time_s * self._radio.sample_rate_hz) for time_s in (decision.sensed_s, decision.end_s))
        self._claims.current(first)
        claimed = np.flatnonzero(self._claims.within(first, end)).tolist()
        sending = self._front.plan.with_overlaps([*decision.idle, *claimed])
        heard = [] if "fault" in decision.flags or self._is_deaf else self._listen(decision, tests, sending)
        later = self._sampled.without_own(heard, sending, self._front.plan.neighbours)
        self._heard = [*tests, *later]
        self._learn(decision, tests, later)
        self._decider.absorb(_first_of_each_alone(later, tests))
        self._claims.forget_before(end)

    def take_activity(self) -> Activity:
        heard, self._heard = self._heard, []
        return self._sampled.activity(heard)

    def take_notes(self) -> Notes:
        return Notes(claims=self._claims.take_applied())

    def _learn(self, decision: Decision, tests: list[Heard], later: list[Heard]) -> None:
        withheld = {channel for channels in self._withheld for channel in channels}
        observations = self._sampled.observe(tests, later, withheld, self._holds.pausing)
        # A test's own threshold can lie under what counts as loud there, and the least hold protects such users too.
        busy = [
            test.channels[0] for test in decision.tests if len(test.channels) == 1 and test.energy >= test.threshold > 0
        ]
        if not self._is_deaf:
            glimpses = observed(decision.sensed_s, busy, GLIMPSED)
            self._holds.take(np.concatenate([glimpses, observations]), later[-1].time_s if later else decision.sensed_s)

    def _listen(self, decision: Decision, tests: list[Heard], sending: set[int]) -> list[Heard]:
        radio, period = self._radio, Period(decision.start_s, decision.sensed_s)
        last_s = decision.end_s - _SPARE * self._interval_s - self._slot_s
        slots = max(0, math.floor((last_s - decision.sensed_s) / self._slot_s + 1e-9) + 1)
        queue = deque(self._plan(slots, decision, tests, sending))
        heard: list[Heard] = []
        while groups := self._next(queue, max(period.end_s, radio.clock.now_s() if self._may_cut else 0.0) <= last_s):
            radio.expect(groups, after_decision=True)
            measurement = self._front.measure(groups, period, learn=False)
            if measurement.fault is not None:
                raise measurement.fault
            period = measurement.period
            energies = zip(groups, measurement.energies.tolist(), strict=True)
            fresh = [Heard(group, energy, period.end_s) for group, energy in energies if energy > 0]
            heard += fresh
            queue.extendleft(self._neighbours_to_check(fresh, heard, sending))
        return heard

    def _next(self, queue: deque[list[int]], in_time: bool) -> Groups:
        if self._radio.spans_left() is not None:
            return stored_follow_up(self._front)
        if not (queue and in_time):
            return []
        entry = queue.popleft()
        return [[channel] for channel in entry] if self._window_of else [entry]

    def _plan(self, slots: int, decision: Decision, tests: list[Heard], sending: set[int]) -> Groups:
        held = np.flatnonzero(self._holds.pausing & self._attended).tolist()
        known = {test.channels[0] for test in tests if len(test.channels) == 1}
        known.update(sending, held, *self._withheld)
        unknown = [channel for channel in self._usable if channel not in known and self._attended[channel]]
        unknown.sort(key=lambda channel: abs(decision.p_idle[channel] - 0.5))  # the most doubtful first
        restless = sorted({*held, *self._sampled.unsteady(tests)} - sending)
        withheld = [self._window_of.get(channels[0], channels) for channels in self._withheld]
        return plan_follow_up(slots, self._entries(unknown), withheld, self._entries(restless), decision.seq)

    def _entries(self, channels: list[int]) -> Groups:
        """What a slot must measure to hear each of some channels alone."""
        entries = (self._window_of.get(channel, [channel]) for channel in channels)
        return list({entry[0]: entry for entry in entries}.values())

    def _neighbours_to_check(self, fresh: list[Heard], heard: list[Heard], sending: set[int]) -> Groups:
        """What is loud beside a granted channel may be the MAC's leak. That channel's energy will tell."""
        loud = (test for test in fresh if test.channels[0] not in sending and self._sampled.is_loud(test))
        beside = {j for test in loud for i in test.channels for j in self._front.plan.neighbours[i] if j in sending}
        unchecked = beside.difference(test.channels[0] for test in heard).intersection(self._usable) if beside else ()
        return self._entries(sorted(unchecked))


def _first_of_each_alone(later: list[Heard], tests: list[Heard]) -> dict[int, float]:
    """The energy of each channel that was tested alone only after the decision."""
    before = {test.channels[0] for test in tests if len(test.channels) == 1}
    alone = (test for test in reversed(later) if len(test.channels) == 1)
    return {test.channels[0]: test.energy for test in alone if test.channels[0] not in before}
