"""The unbroken stream, block by block: radio, watch, holds, grants. Every way of going deaf withdraws here."""

import math
from collections import deque
from collections.abc import Iterator
from contextlib import ExitStack, suppress

import numpy as np

from sdr_sense.detectors.holds import Holds
from sdr_sense.detectors.observations import Observations
from sdr_sense.detectors.watch import Watch
from sdr_sense.engine.claims import Claims
from sdr_sense.engine.grants import Grants, Taken
from sdr_sense.engine.outbox import Outbox
from sdr_sense.errors import RunError
from sdr_sense.frontends.windowed import Windowed
from sdr_sense.jit import Samples
from sdr_sense.model.notes import Gap, Lapse, Notes
from sdr_sense.radios.base import Block

_CHUNK_S = 4e-4  # how long a paced watch waits for samples before it examines them
_MOST_SAMPLES = 1 << 17  # examined at once: they stay in the cache
_BEHIND_S = 0.02  # or half an interval, if that is longer: a watch that lags more protects nobody
_NO_SAMPLES: Samples = np.empty(0, np.complex64)

Steps = Iterator[int]
"""Work in pieces. Between two, messages can be collected. Each number is the samples that the next piece needs."""


class Capture:
    """Positions are indices of samples in the stream."""

    def __init__(
        self, front: Windowed, watch: Watch, holds: Holds, claims: Claims, grants: Grants, outbox: Outbox
    ) -> None:
        self._front, self._radio, self._rate_hz = front, front.radio, front.radio.sample_rate_hz
        self._watch, self._holds, self._claims, self._grants, self._outbox = watch, holds, claims, grants, outbox
        self._behind_s = max(_BEHIND_S, self._radio.clock.interval_s / 2)
        self.examined = 0
        """Everything before this has been examined, or is known to be missing."""
        self.honours_claims = np.ones(front.plan.channels, np.bool_)
        """For each channel."""
        self._tail = _NO_SAMPLES
        """The last samples examined, which the watch's next segment begins with."""
        self._notes = Notes()
        self._stored = deque(self._radio.session.lapses if self._radio.session else ())
        self._bursts_shown = 0
        self._is_closed = False
        self._resources = ExitStack()

    @property
    def examined_s(self) -> float:
        return self.examined / self._rate_hz

    def start(self) -> None:
        """From now on a thread keeps an eye on the clock, since a driver can block this one."""
        clock = self._radio.clock
        if clock.paced:
            self._resources.callback(
                clock.call_when_past(self._deadline_s, self._lapse_aside, self._behind_s / 4).close
            )

    def close(self) -> None:
        self._resources.close()
        if self._radio.clock.paced:
            self._lapse_aside("stopped")
        self._is_closed = True

    def lapse(self, reason: str = "gap") -> None:
        """Withdraw everything now. Any thread may call it."""
        with self._outbox.lock:
            if not self._is_closed and self._radio.clock.paced and math.isfinite(now_s := self._radio.clock.now_s()):
                known = max(self.examined, round(now_s * self._rate_hz))
                self._notes.lapses.append(Lapse(self._outbox.seq, self.examined, known))
                self._outbox.send(self._grants.lapse(known / self._rate_hz, reason))

    def until(self, time_s: float, may_skip: bool = False) -> Steps:
        """Examine the stream up to a time. With ``may_skip``, a watch that lags jumps to the present."""
        radio, end = self._radio, round(time_s * self._rate_hz)
        self._repeat_lapses()
        while self.examined < end:
            yield self.examined + 1
            if may_skip and self._is_behind():
                self.lapse()
                self._skip_to(min(end, round(radio.clock.now_s() * self._rate_hz)))
            else:
                self._examine(min(end, self._next_end()))
            self._repeat_lapses()

    def observe(self, observations: Observations) -> None:
        """Pass on what was observed until the last sample examined."""
        with self._outbox.lock:
            now_s = self.examined_s
            self._outbox.send(self._grants.observe(self._holds.take(observations, now_s), now_s))

    def take_notes(self) -> Notes:
        with self._outbox.lock:
            notes, self._notes = self._notes, Notes()
        return notes

    def _next_end(self) -> int:
        count = _MOST_SAMPLES
        if self._radio.clock.paced:
            ready_s = max(self._radio.delivered_s() - self.examined_s, _CHUNK_S)
            count = max(1, int(min(count, ready_s * self._rate_hz)))
        if self._stored and self._stored[0].examined > self.examined:
            count = min(count, self._stored[0].examined - self.examined)
        return int(min(self.examined + count, self._radio.given))

    def _examine(self, end: int) -> None:
        block, first = self._read(end), self._watch.first
        if (start := round(block.start_s * self._rate_hz)) > first:
            self._skip_to(max(start, self.examined + 1))
            return
        reached = max(self.examined, first + len(block.samples))
        self._radio.wait_until(reached / self._rate_hz)
        if self._is_behind():
            self.lapse()
        if block.flags:
            self._lose(reached, block.flags[0])
            return
        claims = self._claims.current(self.examined)
        observations = self._watch.scan(block.samples, claims[self.honours_claims[claims[:, 0]]])
        self._tail = block.samples[self._watch.first - first :]
        fresh = block.samples[self.examined - first :]
        with self._outbox.lock:
            self.examined = reached
            self.observe(observations)
        self._show(fresh)
        if reached < end:  # a gap has cut the block short
            self._lose(reached)

    def _read(self, end: int) -> Block:
        """The samples from the watch's next segment on. A long tail is joined to them, and a short one read again."""
        first, count = self._watch.first, end - self.examined
        if len(self._tail) < count // 2:
            return self._radio.follow(end - first, first)
        block = self._radio.follow(count, self.examined)
        if round(block.start_s * self._rate_hz) > self.examined:
            return block
        return Block(np.concatenate([self._tail, block.samples]), first / self._rate_hz, block.flags)

    def _skip_to(self, end: int) -> None:
        self._notes.gaps.append(Gap(self.examined, end))
        self._lose(end)

    def _lose(self, end: int, reason: str = "gap") -> None:
        """The samples up to here are missing or unusable."""
        with self._outbox.lock:
            lost = self._watch.skip_to(end, self.examined_s)
            changes = self._grants.observe(self._holds.take(lost, self.examined_s), self.examined_s)
            self._outbox.send([Taken(change.channels, change.at_s, reason) for change in changes])
            self.examined, self._tail = end, _NO_SAMPLES
        self._show(None)

    def _deadline_s(self) -> float:
        """When the watch will be too far behind. That matters only while its samples could grant something."""
        return self.examined_s + self._behind_s if self.examined_s < self._grants.lease_s else math.inf

    def _is_behind(self) -> bool:
        return self._radio.clock.paced and self._radio.clock.now_s() > self._deadline_s()

    def _lapse_aside(self, reason: str = "gap") -> None:
        """The publisher hears of it first. If a log has failed, its next message will say so."""
        with suppress(RunError):
            self.lapse(reason)

    def _repeat_lapses(self) -> None:
        """Those of a recorded run, each between the same two messages as then."""
        while self._stored and self._stored[0].examined <= self.examined and self._stored[0].seq <= self._outbox.seq:
            self._notes.lapses.append(lapse := self._stored.popleft())
            with self._outbox.lock:
                self._outbox.send(self._grants.lapse(lapse.known / self._rate_hz, "gap"))

    def _show(self, samples: Samples | None) -> None:
        """Hand the display what was examined, or None for a gap."""
        if self._front.display is not None:
            bursts = self._holds.all_bursts
            self._front.display.follow(samples, has_new_burst=bursts > self._bursts_shown)
            self._bursts_shown = bursts
