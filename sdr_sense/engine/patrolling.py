"""The schedule with a patrol: short glances go round the channels, between the tests and after the decision."""

import math
from collections import deque
from collections.abc import Generator

import numpy as np

from sdr_sense.detectors.arrivals import Arrivals
from sdr_sense.detectors.holds import Holds, Listening
from sdr_sense.detectors.observations import GAP, LOUD, QUIET, SUSPECTED, TESTED, UNTESTED, Observations, observed
from sdr_sense.detectors.patrol import Glances, Patrol
from sdr_sense.engine.capture import Steps
from sdr_sense.engine.claims import Claims
from sdr_sense.engine.controller import Decider, Outcome
from sdr_sense.engine.grants import Grants
from sdr_sense.engine.lapses import Lapses
from sdr_sense.engine.outbox import Outbox
from sdr_sense.engine.recheck import LEAD_S, Recheck
from sdr_sense.engine.schedule import Findings, Rules
from sdr_sense.engine.stored import stored_follow_up
from sdr_sense.engine.vetoes import mask_of
from sdr_sense.errors import RadioFault
from sdr_sense.frontends.base import FrontEnd
from sdr_sense.frontends.listening import Measurement, Period, joined
from sdr_sense.jit import Bools, Floats, Ints
from sdr_sense.model.activity import Activity
from sdr_sense.model.notes import Gap, Notes
from sdr_sense.policies import rounds
from sdr_sense.policies.plan import pack
from sdr_sense.policies.policy import Groups
from sdr_sense.policies.quiet_periods import QuietPeriods
from sdr_sense.stream.messages import Decision

_CHUNK_S, _LONGEST_CHUNK_S = 1e-3, 8e-3  # of glances that are planned ahead: it grows while they bring no news
_CONFIRMATION_S = 0.05  # at least, between two sendings of the settings: each leaves the radio deaf for 5 ms
_GOLDEN = (math.sqrt(5) - 1) / 2
_LAG_S = 0.01  # a patrol that is further behind its samples jumps to the present


class Patrolling:
    """For a front end that hears only a group of channels, or a window, at a time."""

    def __init__(
        self,
        front: FrontEnd,
        decider: Decider,
        claims: Claims,
        grants: Grants,
        outbox: Outbox,
        rules: Rules,
        recheck: Recheck | None,
    ) -> None:
        radio, channels, beat = front.radio, front.plan.channels, front.beat
        assert beat is not None
        self._front, self._radio, self._beat, self._decider = front, radio, beat, decider
        self._claims, self._grants, self._outbox, self._rules, self._recheck = claims, grants, outbox, rules, recheck
        self._rate_hz, self._interval_s = radio.sample_rate_hz, radio.clock.interval_s
        self._covered = pack(front.covered_by_each())
        self._patrol = Patrol(self._covered, self._rate_hz, beat.glance_s)
        self._holds = Holds(channels, Listening.by_glances(), rules.min_hold_s)
        self._lapses = Lapses(radio, grants, outbox, lambda: self._examined, beat.round_s)
        self._arrivals = Arrivals(channels)
        self._quiet_periods = QuietPeriods([range(channels)], together=True)
        self._examined = 0
        """The sample at which the latest glance or test ended."""
        self._usable = self._attended = ~mask_of(front.excluded, channels)
        self._claimed = np.zeros(channels, np.bool_)
        """In this interval or the one before."""
        self._was_claimed = False
        """Whether any channel was since the latest quiet period."""
        self._route: rounds.Route | None = None
        self._route_until_s, self._route_members = math.inf, pack([])
        self._plans_ahead = radio.traits.unbroken and front.slot_mates is None
        """Whether glances cost nothing to ask for, and those that were planned in vain can be given back."""
        self._chunk_s = _CHUNK_S
        self._skips: list[Gap] = []
        self._stored_skips = deque(radio.session.skips if radio.session else ())
        self._judge(self._as_glances([], Measurement(np.empty(0), Period(0.0, 0.0)), 0.0))  # compile now
        rounds.next_stops(np.ones(1), np.ones(1), np.ones(1), 0.0, 0.0, 1)

    @property
    def delay_s(self) -> float:
        return self._beat.delay_s

    @property
    def rates_hz(self) -> Floats:
        """The user of a held channel is expected back within its hold."""
        return self._arrivals.rates_hz + self._holds.held / np.maximum(self._holds.pause_s, self._beat.glance_s)

    def start(self) -> None:
        self._lapses.start()

    def close(self) -> None:
        self._lapses.close()

    def lapse(self) -> None:
        self._lapses.lapse()

    def attend(self, channels: Bools) -> None:
        self._attended = channels & self._usable
        left = np.flatnonzero(~self._attended & (self._patrol.states != UNTESTED))
        self._observe(self._patrol.overrule(left, self._examined_s, UNTESTED))

    def wait_for_tests(self, seq: int) -> Generator[int, None, float]:
        yield from ()
        start_s = seq * self._interval_s
        self._lapses.repeat()
        first = round(start_s * self._rate_hz)
        self._claims.forget_before(first - round(self._interval_s * self._rate_hz))
        self._claimed, self._route = np.zeros_like(self._claimed), None
        self._patrol.expect(self._arrivals.rates_hz)
        if self._recheck is not None:
            self._patrol.confirmed_s = self._recheck.set_s
        return start_s

    def make_room(self, groups: Groups, so_far: Period) -> Generator[int, None, None]:
        yield from ()

    def measure(self, groups: Groups, so_far: Period) -> Measurement:
        """Each test counts as a glance too. Where glances are cheap, those that fit a test's length precede each."""
        energies, parts = np.full(len(groups), np.nan), [Measurement(np.empty(0), so_far)]
        for number, batch in enumerate(self._front.batches(groups)):
            tests, end_s = [groups[k] for k in batch], parts[-1].period.end_s
            try:
                if end_s > so_far.start_s:
                    end_s = self._glance_between_tests(end_s)
            except RadioFault as fault:
                return joined([*parts, Measurement(np.empty(0), parts[-1].period, fault=fault)], energies)
            self._radio.expect([] if number else groups)
            parts.append(self._front.measure(tests, Period(so_far.start_s, end_s)))
            if parts[-1].fault is not None:
                break
            energies[batch] = parts[-1].energies
            self._judge(self._as_glances(tests, parts[-1], end_s))
        return joined(parts, energies)

    def catch_up(self, time_s: float) -> Steps:
        yield from ()

    def findings(self, seq: int, outcome: Outcome, tested: Period) -> Findings:
        self._take_tests(outcome, tested)
        self._note_claims()
        untested = ~mask_of(outcome.idle, len(self._usable)) & self._rules.needs_tests
        # A claim hides its channel's user, so a MAC is made to pause for the tests, and now and then for an interval.
        self._was_claimed |= bool(self._claimed.any())
        is_due = bool(self._quiet_periods.withhold(seq, outcome.idle, self._radio.first_interval)) and self._was_claimed
        self._was_claimed &= not is_due
        refused = {"untested": untested, "quiet_period": np.full_like(untested, is_due)}
        return Findings(True, self._holds.held, refused, may_renew=not self._claimed.any())

    def listen_on(self, decision: Decision) -> Steps:
        start_s = decision.sensed_s + decision.seq * _GOLDEN % 1 * self._beat.glance_s  # or a beacon could keep step
        try:
            while "fault" not in decision.flags and self._glance(start_s, decision.end_s):
                self._confirm_departures(decision.end_s)
                yield 0
        finally:
            self._learn()

    def take_activity(self) -> Activity:
        return self._patrol.take_activity()

    def take_notes(self) -> Notes:
        skips, self._skips = self._skips, []
        return Notes(lapses=self._lapses.take_noted(), skips=skips, claims=self._claims.take_applied())

    @property
    def _examined_s(self) -> float:
        return self._examined / self._rate_hz

    @property
    def _evidence_s(self) -> Floats:
        """When each channel that is quiet or granted was last heard. Those that the MAC hides lapse by other rules."""
        states = self._patrol.states
        counts = (states == QUIET) | (states == UNTESTED) & self._grants.granted(self._examined_s)
        return np.where(counts, self._patrol.heard_s, math.inf)

    def _glance_between_tests(self, from_s: float) -> float:
        """Returns when the next test can begin."""
        if self._plans_ahead and self._grants.granted(from_s).any():
            until_s = from_s + min(self._front.dwell_s, self._beat.round_s) + self._beat.glance_s / 2
            while self._glance(from_s, until_s, may_skip=False):
                pass
        while self._radio.spans_left() and self._glance(from_s, math.inf):
            pass
        return max(from_s, self._examined_s)

    def _glance(self, from_s: float, until_s: float, may_skip: bool = True) -> bool:
        """Take the next few glances. False if there is no time for any."""
        self._lapses.repeat()
        start_s = max(round(from_s * self._rate_hz), self._examined) / self._rate_hz
        if self._radio.spans_left() is not None:
            stops = stored_follow_up(self._front)
        else:
            start_s = self._skip_if_behind(start_s, until_s) if may_skip else start_s
            stops = self._next_stops(start_s, until_s)
        if stops:
            self._radio.expect(stops, after_decision=True)
            glances = self._front.glance(stops, start_s)
            self._radio.wait_until(float(glances.ends_s[-1]))
            self._judge(glances, self._plans_ahead)
        return bool(stops)

    def _confirm_departures(self, end_s: float) -> None:
        """Where another program can retune the radio, a signal has gone only if it stays away after a new tuning."""
        recheck, now_s = self._recheck, self._examined_s
        is_time = recheck is not None and recheck.set_s + _CONFIRMATION_S < now_s < end_s - 2 * LEAD_S
        if recheck is not None and is_time and self._patrol.awaits_confirmation:
            self._radio.set_again()
            self._patrol.confirmed_s = recheck.set_s = now_s

    def _skip_if_behind(self, start_s: float, until_s: float) -> float:
        """A live radio gives only the present in any case."""
        clock, first = self._radio.clock, round(start_s * self._rate_hz)
        if self._stored_skips and self._stored_skips[0].first <= first:
            self._skips.append(self._stored_skips.popleft())
        elif clock.paced and clock.now_s() > min(start_s + _LAG_S, until_s):
            self._skips.append(Gap(first, max(first, round(min(clock.now_s(), until_s) * self._rate_hz))))
        else:
            return start_s
        return self._skips[-1].end / self._rate_hz

    def _next_stops(self, start_s: float, until_s: float) -> Groups:
        beat, route = self._beat, self._current_route(start_s)
        if self._radio.traits.has_connector:
            start_s = max(start_s, self._radio.clock.now_s()) + (beat.call_s or 0.0)
        room = math.floor((until_s - start_s) / beat.glance_s + 1e-6)
        if room <= 0 or not route.stops:
            return []
        visited_s = np.append(self._patrol.visited_s, math.inf)[self._route_members].min(axis=1)
        if beat.call_s is not None and not self._plans_ahead:
            chosen = rounds.whole_round(route, visited_s)[-room:]
        else:
            ahead = math.ceil((self._chunk_end_s(start_s) - start_s) / beat.glance_s - 1e-6) if self._plans_ahead else 1
            count = min(max(1, ahead), room)
            chosen = rounds.next_stops(route.weights, route.jitters, visited_s, start_s, beat.glance_s, count)
        return [route.stops[index] for index in chosen.tolist()]

    def _chunk_end_s(self, start_s: float) -> float:
        """Glances are planned ahead only as far as nothing is known to change the route."""
        clock, end_s = self._radio.clock, start_s + self._chunk_s
        if clock.paced:
            end_s = min(end_s, max(clock.now_s(), start_s + _CHUNK_S))
        stored = self._stored_skips[0].first if self._stored_skips else math.inf
        sample = min(stored, self._lapses.next_stored, self._claims.next_start(self._examined) + 1)
        stale_s = float(self._evidence_s.min()) + self._lapses.patience_s - self._beat.glance_s
        changes_s = self._holds.next_s, self._grants.next_s, self._route_until_s, sample / self._rate_hz, stale_s
        return min(end_s, *changes_s)

    def _current_route(self, now_s: float) -> rounds.Route:
        self._note_claims()
        if self._route is None or now_s >= self._route_until_s:
            self._route_until_s = self._patrol.lift_limits(now_s)
            self._route = self._plan_route(now_s)
            self._route_members = pack(self._route.stops)
        return self._route

    def _plan_route(self, now_s: float) -> rounds.Route:
        patrol, rates_hz = self._patrol, self._arrivals.rates_hz
        roles: Ints = np.where(patrol.states == QUIET, rounds.FREE, rounds.DOUBTFUL)
        roles[patrol.states == SUSPECTED] = rounds.SUSPECT
        roles[self._holds.held] = rounds.TAKEN
        roles[~self._attended] = rounds.ABSENT
        if self._front.slot_mates is not None:
            roles[(roles == rounds.TAKEN) & (patrol.states == QUIET)] = rounds.DOUBTFUL  # its user may be back
            due_in = self._follow_bursts(now_s)
            return rounds.route_of_windows(self._front.slot_mates, roles, rates_hz, self._rules.has_beacons, due_in)
        # The channels that the MAC may be heard in keep to themselves, and so do the suspects of each alarm.
        kinds = np.where(self._claimed, -1, -2 * self._covered_by(self._claimed))
        kinds[roles == rounds.SUSPECT] = np.rint(patrol.alarms_s[roles == rounds.SUSPECT] * self._rate_hz)
        limits = np.where(patrol.limits > 0, patrol.limits, self._beat.largest_group)
        limits[self._front.spoiled_by(patrol.levels, patrol.states == LOUD)] = 1
        return rounds.route_of_groups(roles, kinds, limits, rates_hz)

    def _follow_bursts(self, now_s: float) -> Floats:
        """A new burst is heard again each time that its age has doubled. Its length tells how many like it go unheard.

        Returns for each channel within how many glances that is.
        """
        beat = self._beat
        ages_s = np.where(
            self._patrol.states == LOUD, np.maximum(now_s - self._patrol.began_s, beat.glance_s), math.inf
        )
        ages_s[ages_s > beat.round_s / 2] = math.inf
        self._route_until_s = now_s + float(ages_s.min())
        return ages_s / beat.glance_s / 2

    def _covered_by(self, channels: Bools) -> Bools:
        others = self._covered[channels]
        return mask_of(others[others >= 0].tolist(), len(channels))

    def _note_claims(self) -> None:
        if len(self._claims.current(self._examined)):
            claimed = self._claimed | self._claims.within(0, self._examined)
            if (claimed != self._claimed).any():
                self._claimed, self._route = claimed, None

    def _judge(self, glances: Glances, may_give_back: bool = False) -> None:
        claims, rows = self._claims.current(self._examined), len(glances.levels)
        with self._outbox.lock:
            if self._lapses.is_behind() and not self._radio.traits.has_connector:
                self._lapses.lapse()
            since_s = max(glances.ends_s[:1].sum() - self._lapses.patience_s, self._grants.deaf_until_s)
            if len(stale := np.flatnonzero(self._evidence_s < since_s)):
                self._observe(self._patrol.overrule(stale, self._examined_s, GAP))
                glances = glances.first() if may_give_back else glances
            taken, found, has_news = self._patrol.judge(glances, claims, self._holds.held, may_give_back)
            if taken:
                self._examined = max(self._examined, round(glances.ends_s[taken - 1] * self._rate_hz))
            if taken < rows:
                self._radio.give_back(rows - taken, self._examined_s)
            self._chunk_s = _CHUNK_S if has_news else min(2 * self._chunk_s, _LONGEST_CHUNK_S)
            self._route = None if has_news else self._route
            self._observe(found)

    def _observe(self, observations: Observations) -> None:
        with self._outbox.lock:
            told = self._holds.take(observations, self._examined_s)
            self._outbox.send(self._grants.observe(told, self._examined_s))
        if len(observations) or len(told):
            self._route = None

    def _as_glances(self, tests: Groups, measurement: Measurement, start_s: float) -> Glances:
        front, members = self._front, pack(tests)
        noises = np.append(front.noise, 0.0)[members].sum(axis=1) + front.receiver_noise
        vetoed = set[int]().union(*measurement.vetoed.values())
        is_vetoed = np.array([not vetoed.isdisjoint(test) for test in tests], np.bool_)
        is_spoiled = ~(measurement.energies > 0) | is_vetoed | bool(measurement.doubts)
        return Glances(
            members=members,
            levels=measurement.energies / noises,
            steps=front.min_snr / noises,
            starts_s=np.full(len(tests), start_s),
            ends_s=np.full(len(tests), measurement.period.end_s),
            troubles=np.where(is_spoiled, UNTESTED, QUIET),
            samples=float(front.samples_per_test),
            dwell_s=front.dwell_s,
        )

    def _take_tests(self, outcome: Outcome, tested: Period) -> None:
        held, idle, now_s = self._holds.held, np.array(outcome.idle, np.int64), self._examined_s
        loud = [t.channels for t in outcome.tests if t.energy >= t.threshold > 0 and not held[t.channels].any()]
        since_s = max(tested.start_s, self._grants.deaf_until_s)
        verdicts = self._patrol.take_verdicts(loud, idle, since_s, now_s)
        self._observe(np.concatenate([verdicts, observed(now_s, idle, TESTED)]))

    def _learn(self) -> None:
        """Hand on what the interval's glances have shown."""
        patrol = self._patrol
        self._arrivals.add(*patrol.take_arrivals())
        levels = dict.fromkeys(np.flatnonzero(patrol.states == QUIET).tolist(), 1.0)
        levels |= {channel: patrol.levels[channel] for channel in np.flatnonzero(patrol.states == LOUD).tolist()}
        self._front.show(levels)
        noise, own_noise = self._front.noise, self._front.receiver_noise
        self._decider.absorb({channel: level * (noise[channel] + own_noise) for channel, level in levels.items()})
