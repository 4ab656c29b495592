"""The schedule with the watch: every sample is examined, and the tests are fitted in."""

import logging
import math
from collections.abc import Generator
from dataclasses import replace

import numpy as np

from sdr_sense.detectors.arrivals import Arrivals
from sdr_sense.detectors.holds import RHYTHM_S, Holds, Listening
from sdr_sense.detectors.observations import GLIMPSED, TESTED, observed
from sdr_sense.detectors.watch import Watch
from sdr_sense.engine.capture import Capture, Steps
from sdr_sense.engine.claims import Claims
from sdr_sense.engine.controller import Outcome
from sdr_sense.engine.grants import Grants
from sdr_sense.engine.outbox import Outbox
from sdr_sense.engine.schedule import Findings, Rules
from sdr_sense.engine.vetoes import channels_in
from sdr_sense.frontends.listening import Measurement, Period
from sdr_sense.frontends.windowed import Windowed
from sdr_sense.jit import Bools, Floats
from sdr_sense.model.activity import Activity
from sdr_sense.model.notes import Notes
from sdr_sense.policies.policy import Groups
from sdr_sense.policies.quiet_periods import QuietPeriods
from sdr_sense.stream.messages import Decision

_LATEST_TEST = 0.6  # of the interval
_FRESH_S = 0.1  # a signal that has lasted longer is not expected to end within the interval
_DEFERRAL_STEPS = 32  # in an interval
_OVERRUN_STEP_S = 2.5e-4  # how closely a test follows a packet that outlasts its claim
_MOST_UNTESTED = 3  # intervals in a row. The MAC's pause for the next test then costs it about 1% of its time.
_log = logging.getLogger(__name__)


class Watching:
    """For a front end that stays on one window, on a radio that delivers it without gaps."""

    def __init__(self, front: Windowed, claims: Claims, grants: Grants, outbox: Outbox, rules: Rules) -> None:
        radio, channels = front.radio, front.plan.channels
        self._front, self._radio, self._claims, self._grants = front, radio, claims, grants
        self._rate_hz, self._interval_s = radio.sample_rate_hz, radio.clock.interval_s
        self._hears_lora = rules.hears_lora
        self._watch = self._new_watch()
        self._wanted_home = front.home
        snr = (front.min_snr / front.noise)[front.windows[front.home].channels]
        is_too_deaf = bool(np.any(self._watch.weakest_snr > snr))
        if is_too_deaf:
            _log.warning(
                f"The watch hears only users {10 * math.log10(self._watch.weakest_snr.max()):.1f} dB over the noise. "
                "Weaker ones are heard by the tests alone; if they pause, --no-watch protects them better."
            )
        self._needs_tests = rules.needs_tests or is_too_deaf
        self._holds = Holds(channels, Listening.unbroken(self._watch.look_s), rules.min_hold_s)
        self._capture = Capture(front, self._watch, self._holds, claims, grants, outbox)
        self._unproven = np.ones(channels, np.bool_)
        """The channels that must pass a test before the watch can speak for them."""
        self._held = np.zeros(channels, np.bool_)
        """At the latest decision."""
        self._untested = _MOST_UNTESTED
        """The intervals in a row whose tests were left out, because the MAC was sending. The first must be tested."""
        self._is_leaving_out = False
        self._arrivals = Arrivals(channels)
        self._arrivals_seen, self._bursts_seen = self._holds.arrivals, self._holds.bursts
        self._quiet_periods = QuietPeriods([range(channels)], together=True)
        self._quiet_period_at = 0
        """The sample at which the latest one began."""
        self._was_hidden = np.zeros(channels, np.bool_)
        """The channels that were claimed just before it."""

    @property
    def rates_hz(self) -> Floats:
        """The user of a held channel is expected back within its hold."""
        return self._arrivals.rates_hz + self._held / np.maximum(self._holds.pause_s, self._watch.tick_s)

    @property
    def delay_s(self) -> float:
        return self._watch.segment_s

    def attend(self, channels: Bools) -> None:
        windows = self._front.windows
        self._wanted_home = next(index for index, window in enumerate(windows) if channels[window.channels].any())

    def start(self) -> None:
        self._capture.lapses.start()

    def close(self) -> None:
        self._capture.lapses.close()

    def lapse(self) -> None:
        self._capture.lapses.lapse()

    def measure(self, groups: Groups, so_far: Period) -> Measurement:
        self._radio.expect(groups)
        return self._front.measure(groups, so_far)

    def catch_up(self, time_s: float) -> Steps:
        return self._capture.until(time_s)

    def wait_for_tests(self, seq: int) -> Generator[int, None, float]:
        """A test waits while it could grant nothing: in a lapse, under bursts on every channel, or under the MAC."""
        start_s = time_s = seq * self._interval_s
        if self._front.isolated_tests:
            time_s = max(time_s, self._go_home())
        self._watch.set_floor(self._front.part_floors(self._front.home))
        latest = _LATEST_TEST - 1 / self._front.slots if self._front.slot_mates else 0.0
        latest_s = start_s + max(0.0, latest) * self._interval_s
        last_chance_s = start_s + _LATEST_TEST * self._interval_s
        self._is_leaving_out = False
        while True:
            yield from self._capture.until(time_s)
            if time_s < self._grants.deaf_until_s <= latest_s:
                time_s = self._grants.deaf_until_s
            elif time_s < latest_s and self._is_all_held_briefly(time_s):
                time_s = min(time_s + self._interval_s / _DEFERRAL_STEPS, latest_s)
            elif time_s < (next_s := (yield from self._after_packet_s(time_s))) <= last_chance_s:
                time_s = next_s
            else:
                return time_s

    def make_room(self, groups: Groups, so_far: Period) -> Generator[int, None, Period | None]:
        """A test in which the MAC is heard would find it, and teach the floor its leaks. The watch knows better."""
        period = Period(so_far.start_s, self._front.end_of_tests_s(groups, so_far))
        yield from self._capture.until(period.end_s)
        self._is_leaving_out |= self._may_leave_out and self._heard_mac_since(period.start_s + self._watch.segment_s)
        return period if self._is_leaving_out else None

    def findings(self, seq: int, outcome: Outcome, tested: Period) -> Findings:
        self._untested = self._untested + 1 if self._is_leaving_out else 0
        self._take_tests(outcome, tested)
        self._held = self._holds.held
        refused = {"signal": self._unproven & ~self._unknown(outcome), "untested": self._unproven}
        # The MAC's own signal hides a user on the same channel, so a MAC that leaves no gaps gets quiet periods.
        free = channels_in(~self._unproven) if self._is_leaving_out else outcome.idle
        is_due = self._quiet_periods.withhold(seq, free, self._radio.first_interval)
        if is_due and self._watch.unbroken_own_end > self._quiet_period_at:
            self._quiet_period_at = now = self._capture.examined
            self._was_hidden = self._claims.within(now - round(self._interval_s * self._rate_hz), now)
            self._capture.honours_claims[:] = False  # or a long claim could hide a user
        refused["quiet_period"] = ~self._capture.honours_claims
        must_pause = not self._may_leave_out and self._heard_mac_since(tested.start_s - self._interval_s)
        return Findings(not self._is_leaving_out, self._held, refused, not must_pause, self._watch.has_lora)

    def listen_on(self, decision: Decision) -> Steps:
        try:
            yield from self._capture.until(decision.end_s, may_skip=True)
        finally:
            self._end_quiet_period()
        examined, arrivals = self._capture.examined, self._holds.arrivals
        claimed = self._claims.within(round(decision.sensed_s * self._rate_hz), examined)
        heard_s = np.where(self._held | claimed | self._unproven, 0.0, self._interval_s)
        self._arrivals.add((arrivals - self._arrivals_seen).astype(np.float64), heard_s)
        self._arrivals_seen = arrivals
        self._claims.forget_before(round(decision.start_s * self._rate_hz))

    def take_activity(self) -> Activity:
        before, self._bursts_seen = self._bursts_seen, self._holds.bursts
        return self._watch.take_activity((self._bursts_seen - before).astype(np.float64))

    def take_notes(self) -> Notes:
        return replace(self._capture.take_notes(), claims=self._claims.take_applied())

    @property
    def _may_leave_out(self) -> bool:
        is_floor_sound = self._front.is_sound(self._front.home)  # only a test carries that veto
        return is_floor_sound and not self._needs_tests and self._untested < _MOST_UNTESTED

    def _new_watch(self) -> Watch:
        front, clip_level = self._front, self._radio.traits.clip_level
        parts, window = front.parts[front.home], front.windows[front.home].channels
        snr = front.min_snr / front.noise
        watch = Watch(
            self._rate_hz, parts, snr, self._interval_s, clip_level, front.follows_dips, window, self._hears_lora
        )
        front.without_clicks = watch.blanker.cleaned
        return watch

    def _go_home(self) -> float:
        """Tune to the window that is wanted. Returns the time from which samples count."""
        front = self._front
        front.visit(front.windows[self._wanted_home])
        if front.home != self._wanted_home:
            front.home, self._unproven[:], self._untested = self._wanted_home, True, _MOST_UNTESTED
            self._watch = self._new_watch()
            self._capture.move(self._watch)
        return self._capture.examined_s

    def _end_quiet_period(self) -> None:
        """It goes on where it has found a user under a claim, for as long as that user keeps coming back."""
        if not self._capture.honours_claims.all():
            now, first_s = self._capture.examined, self._quiet_period_at / self._rate_hz + self._watch.look_s
            is_back = self._holds.began_s > max(first_s, now / self._rate_hz - RHYTHM_S)
            self._capture.honours_claims |= ~(is_back & self._was_hidden)

    def _heard_mac_since(self, time_s: float) -> bool:
        return self._watch.own_end > max(0.0, time_s * self._rate_hz)

    def _after_packet_s(self, time_s: float) -> Generator[int, None, float]:
        """If the MAC is ending a packet that no other can follow, a later time to look again. Otherwise this one."""
        sample = round(time_s * self._rate_hz)
        claimed = self._claims.within(sample, sample)
        if not claimed.any() or (self._may_leave_out and (claimed & self._grants.granted(time_s)).any()):
            return time_s
        yield from self._capture.until(time_s + self._watch.segment_s + self._watch.tick_s)
        if not self._heard_mac_since(time_s + self._watch.segment_s):
            return time_s
        return max(time_s + _OVERRUN_STEP_S, self._claims.end_of_those_at(sample) / self._rate_hz)

    def _is_all_held_briefly(self, time_s: float) -> bool:
        holds = self._holds
        return bool(holds.held.all() and (holds.pause_s.any() or holds.began_s.max() > time_s - _FRESH_S))

    def _take_tests(self, outcome: Outcome, tested: Period) -> None:
        """A loud test that the watch can explain leaves the channel to its hold. Any other has found a weak user."""
        heard = set(channels_in(self._holds.loud_since(tested.start_s)))
        loud = (test.channels for test in outcome.tests if test.energy >= test.threshold > 0)
        unexplained = [channels for channels in loud if heard.isdisjoint(channels)]
        if self._needs_tests:
            self._unproven[:] = True
        self._unproven[[channel for channels in unexplained for channel in channels]] = True
        self._unproven[outcome.idle] = False
        alone, now_s = [channels[0] for channels in unexplained if len(channels) == 1], self._capture.examined_s
        self._capture.observe(
            observed(now_s, alone + outcome.idle, [GLIMPSED] * len(alone) + [TESTED] * len(outcome.idle))
        )

    @staticmethod
    def _unknown(outcome: Outcome) -> Bools:
        return np.asarray(np.frombuffer(outcome.states.encode(), np.uint8) == ord("?"))
