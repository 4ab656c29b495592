"""The guard that examines every sample, and raises an alarm when a user appears on a granted channel."""

import logging
import math
from collections.abc import Iterator

import numpy as np

from sdr_sense.detectors.arrivals import Arrivals
from sdr_sense.detectors.channel_watch import ChannelWatch
from sdr_sense.detectors.least_hold import LeastHold
from sdr_sense.detectors.watch import Alarm
from sdr_sense.engine.claims import Claims
from sdr_sense.errors import RadioFault
from sdr_sense.frontends.windowed import Windowed
from sdr_sense.jit import Bools, Floats, Samples
from sdr_sense.model.activity import Activity
from sdr_sense.model.notes import Gap, Notes
from sdr_sense.policies.quiet_periods import QuietPeriods
from sdr_sense.stream.messages import Decision

_CHUNK_S = 4e-4  # how long a paced watch waits for samples before it examines them
_MOST_SAMPLES = 1 << 17  # examined at once: they stay in the cache
_BEHIND_S = 0.02  # or half an interval, if that is longer: a watch that lags more protects nobody
_LATEST_TEST = 0.6  # of the interval
_FRESH_S = 0.1  # a signal that has lasted longer is not expected to end within the interval
_DEFERRAL_STEPS = 32  # in an interval
_log = logging.getLogger(__name__)


class Watching:
    """For a front end with one window, on a radio that delivers it without gaps."""

    def __init__(self, front: Windowed, claims: Claims, interval_s: float, min_hold_s: float) -> None:
        radio, plan = front.radio, front.plan
        self._front, self._radio, self._claims = front, radio, claims
        self._rate_hz, self._interval_s = radio.sample_rate_hz, interval_s
        self._least_hold = LeastHold(plan.channels, min_hold_s)
        snr = front.min_snr / front.noise
        self._watch = ChannelWatch(self._rate_hz, front.parts[0], snr, interval_s, radio.traits.clip_level)
        if np.any(self._watch.weakest_snr > snr):
            _log.warning(
                f"The watch hears only users {10 * math.log10(self._watch.weakest_snr.max()):.1f} dB over the noise. "
                "Weaker ones are heard by the tests alone; if they pause, --no-watch protects them better."
            )
        self._position = 0
        """Where the next tick's samples start."""
        self._granted = np.zeros(plan.channels, np.bool_)
        self._arrivals, self._arrivals_seen = Arrivals(plan.channels), self._watch.arrivals
        self._held = self._granted.copy()
        self._quiet_periods = QuietPeriods([range(plan.channels)], together=True)
        self._claimed_since_quiet = self._is_quiet_period = False
        self._tested = 0
        """Where the samples of the latest tests end."""
        self._gaps: list[Gap] = []
        self._bursts_shown = 0

    @property
    def rates_hz(self) -> Floats:
        """The user of a held channel is expected back within its hold."""
        hold_s = self._watch.tick_s * np.maximum(self._watch.hold_ticks, 1)
        return self._arrivals.rates_hz + self._held / hold_s

    def listen_from_s(self, seq: int) -> float:
        """While a burst or users who pause hold every channel, a test could grant nothing. So it waits a little."""
        start_s, watch = seq * self._interval_s, self._watch
        watch.set_floor(self._front.part_floors(0))
        latest = _LATEST_TEST - 1 / self._front.slots if self._front.slot_mates else 0.0
        for step in range(int(latest * _DEFERRAL_STEPS) + 1):
            time_s = start_s + step * self._interval_s / _DEFERRAL_STEPS
            self._catch_up(time_s)
            has_just_begun = watch.latest_start > (time_s - _FRESH_S) * self._rate_hz
            if not (watch.held().all() and (watch.hold_ticks.any() or has_just_begun)):
                return time_s
        return max(start_s, start_s + latest * self._interval_s)

    def vetoes(self, seq: int, idle: list[int], sensed_s: float) -> dict[str, Bools]:
        self._catch_up(sensed_s)
        self._held, heard = self._watch.held(), self._watch.heard
        heard_s = np.where(heard >= 0, heard / self._rate_hz, -math.inf)
        # The MAC's own signal hides a user on the same channel, so a MAC that claims gets quiet periods too.
        is_due = bool(self._quiet_periods.withhold(seq, idle, self._radio.first_interval))
        self._is_quiet_period = is_due and self._claimed_since_quiet
        self._claimed_since_quiet &= not self._is_quiet_period
        held = self._held | self._least_hold.held(heard_s, sensed_s)
        return {"held": held, "quiet_period": ~held} if self._is_quiet_period else {"held": held}

    def protect(self, decision: Decision) -> Iterator[Alarm]:
        self._granted[decision.idle] = True
        self._least_hold.note(decision.tests, decision.sensed_s)
        self._tested = round(decision.sensed_s * self._rate_hz)
        try:
            yield from self._examine_until(decision.end_s)
        except RadioFault:
            yield from self._alarm(self._position + self._watch.overlap, "gap")
            raise
        finally:
            self._granted[:] = self._is_quiet_period = False
        arrivals, claimed = self._watch.arrivals, self._claims.within(self._tested, self._position)
        heard_s = np.where(self._held | claimed, 0.0, self._interval_s)
        self._arrivals.add((arrivals - self._arrivals_seen).astype(np.float64), heard_s)
        self._arrivals_seen = arrivals
        self._claimed_since_quiet |= bool(claimed.any())
        self._claims.forget_before(self._position)

    def take_activity(self) -> Activity:
        return self._watch.take_activity()

    def take_notes(self) -> Notes:
        gaps, self._gaps = self._gaps, []
        return Notes(gaps=gaps, claims=self._claims.take_applied())

    def _catch_up(self, time_s: float) -> None:
        for _ in self._examine_until(time_s):  # nothing is granted, so there is no alarm
            pass

    def _examine_until(self, time_s: float) -> Iterator[Alarm]:
        radio, watch, rate_hz = self._radio, self._watch, self._rate_hz
        end = round(time_s * rate_hz)
        while (ticks := (end - self._position - watch.overlap) // watch.step) > 0:
            examined = self._position + watch.overlap
            ticks = min(ticks, max(1, _MOST_SAMPLES // watch.step))
            if radio.clock.paced:
                lag_s = radio.clock.now_s() - examined / rate_hz
                if lag_s > max(_BEHIND_S, self._interval_s / 2) and self._granted.any():
                    yield from self._skip(max(examined, self._tested), end)
                    return
                ready_s = radio.delivered_s() - examined / rate_hz
                ticks = min(ticks, max(1, int(max(ready_s, _CHUNK_S) / watch.tick_s)))
            count = ticks * watch.step + watch.overlap
            block = radio.follow(count, self._position)
            first = round(block.start_s * rate_hz)
            if first > self._position:
                yield from self._skip(self._position, first)
                continue
            radio.wait_until((first + len(block.samples)) / rate_hz)
            if block.flags:
                yield from self._alarm(examined, block.flags[0])
                self._show(None)
            else:
                claims = self._claims.current(examined)
                honoured = claims[:0] if self._is_quiet_period else claims  # or a long claim could hide a user
                yield from watch.scan(block.samples, first, honoured, self._granted)
                self._show(block.samples[: count - watch.overlap])
            self._position += count - watch.overlap if len(block.samples) == count else len(block.samples)

    def _show(self, samples: Samples | None) -> None:
        """Hand the display what was examined, or None for a gap."""
        if self._front.display is not None:
            bursts = self._watch.bursts
            self._front.display.follow(samples, has_new_burst=bursts > self._bursts_shown)
            self._bursts_shown = bursts

    def _skip(self, first: int, end: int) -> Iterator[Alarm]:
        self._gaps.append(Gap(first, end))
        self._position = end
        self._show(None)
        return self._alarm(first, "gap")

    def _alarm(self, sample: int, reason: str) -> Iterator[Alarm]:
        channels = np.flatnonzero(self._granted).tolist()
        self._granted[:] = False
        if channels:
            yield Alarm(sample, channels, reason)
