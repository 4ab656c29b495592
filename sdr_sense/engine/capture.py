"""The unbroken stream, block by block: radio, watch, holds, grants. Every way of going deaf withdraws here."""

from collections.abc import Generator

import numpy as np

from sdr_sense.detectors.holds import Holds
from sdr_sense.detectors.observations import Observations
from sdr_sense.detectors.watch import Watch
from sdr_sense.engine.claims import Claims
from sdr_sense.engine.grants import Grants, Taken
from sdr_sense.engine.lapses import Lapses
from sdr_sense.engine.outbox import Outbox
from sdr_sense.frontends.windowed import Windowed
from sdr_sense.jit import Samples
from sdr_sense.model.notes import Gap, Notes
from sdr_sense.radios.base import Block

_CHUNK_S = 4e-4  # how long a paced watch waits for samples before it examines them
_MOST_SAMPLES = 1 << 17  # examined at once: they stay in the cache
_NO_SAMPLES: Samples = np.empty(0, np.complex64)

Steps = Generator[int, None, None]
"""Work in pieces. Between two, messages can be collected. Each number is the samples that the next piece needs."""


class Capture:
    """Positions are indices of samples in the stream."""

    def __init__(
        self, front: Windowed, watch: Watch, holds: Holds, claims: Claims, grants: Grants, outbox: Outbox
    ) -> None:
        self._front, self._radio, self._rate_hz = front, front.radio, front.radio.sample_rate_hz
        self._watch, self._holds, self._claims, self._grants, self._outbox = watch, holds, claims, grants, outbox
        self.lapses = Lapses(self._radio, grants, outbox, lambda: self.examined)
        self.examined = 0
        """Everything before this has been examined, or is known to be missing."""
        self.honours_claims = np.ones(front.plan.channels, np.bool_)
        """For each channel."""
        self._tail = _NO_SAMPLES
        """The last samples examined, which the watch's next segment begins with."""
        self._gaps: list[Gap] = []
        self._bursts_shown = 0

    @property
    def examined_s(self) -> float:
        return self.examined / self._rate_hz

    def move(self, watch: Watch) -> None:
        """The radio has just been tuned to another window. What was captured until now is of the old one."""
        clock = self._radio.clock
        now = max(self.examined, round(clock.now_s() * self._rate_hz) if clock.paced else 0)
        self._lose(now, "unneeded")
        self._watch = watch
        self._lose(now)

    def until(self, time_s: float, may_skip: bool = False) -> Steps:
        """Examine the stream up to a time. With ``may_skip``, a watch that lags jumps to the present."""
        radio, end = self._radio, round(time_s * self._rate_hz)
        self.lapses.repeat()
        while self.examined < end:
            yield self.examined + 1
            if may_skip and self.lapses.is_behind():
                self.lapses.lapse()
                self._skip_to(min(end, round(radio.clock.now_s() * self._rate_hz)))
            else:
                self._examine(min(end, self._next_end()))
            self.lapses.repeat()

    def observe(self, observations: Observations) -> None:
        """Pass on what was observed until the last sample examined."""
        with self._outbox.lock:
            now_s = self.examined_s
            self._outbox.send(self._grants.observe(self._holds.take(observations, now_s), now_s))

    def take_notes(self) -> Notes:
        gaps, self._gaps = self._gaps, []
        return Notes(gaps=gaps, lapses=self.lapses.take_noted())

    def _next_end(self) -> int:
        count = self._watch.whole_batches(_MOST_SAMPLES) - len(self._tail)
        if self._radio.clock.paced:
            ready_s = max(self._radio.delivered_s() - self.examined_s, _CHUNK_S)
            count = max(1, int(min(count, ready_s * self._rate_hz)))
        end = min(self.examined + count, self._radio.given)
        return int(min(end, self.lapses.next_stored) if self.lapses.next_stored > self.examined else end)

    def _examine(self, end: int) -> None:
        block, first = self._read(end), self._watch.first
        if (start := round(block.start_s * self._rate_hz)) > first:
            self._skip_to(max(start, self.examined + 1))
            return
        reached = max(self.examined, first + len(block.samples))
        self._radio.wait_until(reached / self._rate_hz)
        if self.lapses.is_behind():
            self.lapses.lapse()
        if block.flags:
            self._lose(reached, block.flags[0])
            return
        claims = self._claims.current(self.examined)
        if len(claims):
            claims = claims[self.honours_claims[claims[:, 0]]]
        observations = self._watch.scan(block.samples, claims)
        self._tail = block.samples[self._watch.first - first :]
        fresh = block.samples[self.examined - first :]
        with self._outbox.lock:
            self.examined = reached
            self.observe(observations)
        self._show(fresh, reached - len(fresh))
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
        self._gaps.append(Gap(self.examined, end))
        self._lose(end)

    def _lose(self, end: int, reason: str = "gap") -> None:
        """The samples up to here are missing or unusable."""
        with self._outbox.lock:
            lost = self._watch.skip_to(end, self.examined_s)
            changes = self._grants.observe(self._holds.take(lost, self.examined_s), self.examined_s)
            self._outbox.send([Taken(change.channels, change.at_s, reason) for change in changes])
            self.examined, self._tail = end, _NO_SAMPLES
        if self._front.display is not None:
            self._front.display.note_gap()

    def _show(self, samples: Samples, first: int) -> None:
        """Hand the display what was examined."""
        if self._front.display is not None:
            bursts = self._holds.all_bursts
            self._front.display.follow(self._front.home, samples, first, has_new_burst=bursts > self._bursts_shown)
            self._bursts_shown = bursts
