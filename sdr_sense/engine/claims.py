"""What the MAC has said of its own transmissions, in samples of the stream."""

import math
import time
from collections import deque

import numpy as np

from sdr_sense.jit import Bools, Ints
from sdr_sense.model.notes import Claimed
from sdr_sense.radios.base import Radio
from sdr_sense.stream.claims import ClaimInbox
from sdr_sense.stream.messages import MAX_CLAIM_S

_MOST_CLAIMS = 8192  # at once; the oldest give way
_MOST_EARLY_S = 0.02  # a stream that has only just started knows no bound yet; no transfer is longer than this
_LATE_S = 1e-3  # a transmitter starts a little after its program says so, and a program overruns its time


class Claims:
    """Gathers claims from the endpoint, from a simulated MAC and from a recording. A claim covers no earlier sample."""

    def __init__(self, radio: Radio, inbox: ClaimInbox | None, channels: int) -> None:
        self._radio, self._inbox, self._channels = radio, inbox, channels
        stored = radio.session.claims if radio.session else []
        self._stored = deque(sorted(stored, key=lambda claim: claim.first))
        self._table: Ints = np.empty((0, len(Claimed._fields)), np.int64)
        self._applied: list[Claimed] = []

    def current(self, examined: int) -> Ints:
        """Rows of ``Claimed``. ``examined`` is where the samples that were judged already end."""
        if fresh := self._gather(examined):
            self._apply(fresh)
        return self._table

    def add(self, channel: int, first: int, end: int) -> None:
        """A claim from the program that feeds the samples, which knows exactly where it lies among them."""
        self._apply([Claimed(channel, first, end)])

    def end_of_those_at(self, sample: int) -> int:
        """Where the claims that began before a sample end, without their fringes."""
        _, firsts, ends, _, lates = self._table.T
        return int((ends - lates).max(initial=sample, where=firsts < sample))

    def next_start(self, sample: int) -> float:
        """Where the next claim begins, from a sample on."""
        return min((first for first in self._table[:, 1].tolist() if first >= sample), default=math.inf)

    def within(self, first: int, end: int) -> Bools:
        """The channels that are claimed at any of some samples."""
        if not len(self._table):
            return np.zeros(self._channels, np.bool_)
        channels, firsts, ends = self._table[:, :3].T
        return np.bincount(channels[(firsts < end) & (first < ends)], minlength=self._channels) > 0

    def forget_before(self, sample: int) -> None:
        if len(self._table):
            self._table = self._table[self._table[:, 2] > sample]

    def take_applied(self) -> list[Claimed]:
        applied, self._applied = self._applied, []
        return applied

    def _apply(self, fresh: list[Claimed]) -> None:
        self._applied += fresh
        self._table = np.vstack([self._table, np.array(fresh, np.int64)])[-_MOST_CLAIMS:]

    def _gather(self, examined: int) -> list[Claimed]:
        radio, rate_hz, fresh = self._radio, self._radio.sample_rate_hz, []
        while self._stored and self._stored[0].first < radio.clock.end_s * rate_hz:
            fresh.append(self._stored.popleft())
        timed = []
        for claim in self._inbox.take() if self._inbox else ():
            offset_s = radio.clock.now_s() - time.time_ns() / 1e9
            start_s = max(claim.start_unix_ns / 1e9 + offset_s, examined / rate_hz)
            end_s = min(claim.end_unix_ns / 1e9 + offset_s, examined / rate_hz + MAX_CLAIM_S)
            if start_s < end_s:
                timed.append((claim.channel, start_s, end_s))
        if radio.mac is not None:
            timed = radio.mac.claims(timed)
        for channel, start_s, end_s in timed:
            start, late = max(examined, round(start_s * rate_hz)), round(_LATE_S * rate_hz)
            first = max(examined, start - round(min(radio.date_error_s, _MOST_EARLY_S) * rate_hz))
            fresh.append(Claimed(channel, first, max(start, round(end_s * rate_hz)) + late, start - first, late))
        return [claim for claim in fresh if claim.channel < self._channels]
