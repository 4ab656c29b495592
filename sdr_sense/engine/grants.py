"""The state machine: the only place where a channel is given or taken back. It knows no radio, clock or socket.

A channel may be used while all of these hold:

- The latest decision has not refused it.
- It was heard quiet, and nothing that forbids transmitting has been observed since.
- It is among those that the MAC needs, if that needs only so many.
- Its lease has not run out. A lease is renewed only on evidence that is at most ``PATIENCE_S`` old.
"""

import math
from collections.abc import Mapping
from itertools import groupby
from operator import itemgetter
from typing import NamedTuple

import numpy as np

from sdr_sense.detectors.observations import FORBIDDING, MASKED, QUIET, REASONS, UNTESTED, Observations
from sdr_sense.detectors.own_signal import PATIENCE_S
from sdr_sense.jit import Bools, Floats, Ints, kernel

_NOTICE = 0.25  # of an interval: so long before its end a lease is renewed, so that the news is in time


class Given(NamedTuple):
    channels: list[int]
    at_s: float
    until_s: float


class Taken(NamedTuple):
    channels: list[int]
    at_s: float
    reason: str


Change = Given | Taken


class Ruling(NamedTuple):
    """A decision's idle channels, with the changes that go out before it and after it."""

    before: list[Change]
    idle: Bools
    after: list[Change]


class Grants:
    """Times are stream times. What it answers does not depend on how the observations are cut into calls."""

    def __init__(self, channels: int, interval_s: float, need: int | None = None) -> None:
        self._interval_s, self._need = interval_s, need
        self.risks: Floats = np.zeros(channels)
        """Where there is a choice, the channel with the least is given."""
        self._kept = np.zeros(channels, np.bool_)
        """Those that were last given, and not taken back. They come first."""
        self._state = np.full(channels, UNTESTED)
        self._heard_s = np.full(channels, -math.inf)
        """For a channel that is unheard, when it was last heard quiet."""
        self._until_s = np.full(channels, -math.inf)
        """The end of each channel's grant."""
        self._allowed = np.zeros(channels, np.bool_)
        self.lease_s = -math.inf
        """The end of every grant that is given now."""
        self.deaf_until_s = -math.inf
        """Nothing that was heard before this counts."""
        self._horizon_s = self._now_s = -math.inf
        self.next_s = math.inf
        """The next moment at which time alone changes something."""
        self._settle(self._now_s)  # compile now

    def granted(self, at_s: float) -> Bools:
        return np.asarray(self._until_s > at_s)

    def usable(self) -> Bools:
        """The channels that are granted now, or could be if they were needed."""
        return self._may_give(self._now_s) | self.granted(self._now_s)

    def observe(self, observations: Observations, now_s: float) -> list[Change]:
        """Take all that was observed until now. A channel that is QUIET has been heard so until now."""
        changes: list[Change] = []
        for at_s, moment in groupby(observations.tolist(), itemgetter(0)):
            while self.next_s < at_s:
                changes += self._settle(self.next_s)
            for _, channel, state in moment:
                if state >= FORBIDDING or state == UNTESTED:  # only the MAC's own packets are bridged
                    self._heard_s[channel] = -math.inf
                elif self._state[channel] == QUIET:
                    self._heard_s[channel] = at_s
                self._state[channel] = state
            changes += self._settle(at_s)
        while self.next_s <= now_s:
            changes += self._settle(self.next_s)
        self._now_s = now_s
        return changes

    def lapse(self, at_s: float, reason: str) -> list[Change]:
        """The listening has stopped, or fallen behind. Only what is heard from this time on can grant again."""
        self.deaf_until_s = max(self.deaf_until_s, at_s)
        changes = self._take(self.granted(at_s), at_s, reason)
        self._until_s[:] = -math.inf
        self._plan_next()
        return changes

    def decide(
        self,
        sensed_s: float,
        end_s: float,
        tested_quiet: Bools | None,
        refused: Mapping[str, Bools],
        horizon_s: float,
    ) -> Ruling:
        """Rule on an interval.

        ``tested_quiet`` is None if there could be no test, and the observations must do. ``refused`` gives, by reason,
        the channels that nothing may grant until the next decision. No lease will last beyond ``horizon_s``.
        """
        at_s = max(sensed_s, self._now_s)
        before: list[Change] = []
        self._allowed[:] = True
        for reason, channels in refused.items():
            if np.count_nonzero(channels):
                before += self._take(channels & self.granted(at_s), at_s, reason)
                self._allowed &= ~channels
        if tested_quiet is not None:  # where nothing else is heard, the test has the last word
            failed = ~tested_quiet & (self._state != QUIET)
            before += self._take(failed & self.granted(at_s), at_s, "signal")
            self._heard_s[:] = np.where(tested_quiet & (self._state < FORBIDDING), sensed_s, -math.inf)
        idle = self._may_give(at_s) & (sensed_s >= self.deaf_until_s)
        if tested_quiet is not None:
            idle &= tested_quiet
        idle = self._needed(idle, at_s)
        self._until_s[idle] = self.lease_s = end_s
        self._horizon_s = horizon_s
        return Ruling(before, idle, self._settle(at_s))

    def _settle(self, at_s: float) -> list[Change]:
        """Bring the grants into line with the evidence."""
        self._now_s, changes = at_s, []
        granted = self.granted(at_s)
        for state in sorted(set(self._state[granted].tolist())):
            if state >= FORBIDDING:
                changes += self._take(granted & (self._state == state), at_s, REASONS[state])
            elif state == MASKED:
                changes += self._take(granted & (self._state == state) & ~self._is_recent(at_s), at_s, "masked")
        if at_s >= self._renewal_s:
            self.lease_s = min(at_s + self._interval_s, self._horizon_s)
        due = (self._needed(self._may_give(at_s), at_s) & (self._until_s < self.lease_s)).nonzero()[0].tolist()
        if due and at_s < self.lease_s:
            self._until_s[due] = self.lease_s
            changes.append(Given(due, at_s, self.lease_s))
        self._plan_next()
        return changes

    def _may_give(self, at_s: float) -> Bools:
        return _may_give(self._allowed, self._state, self._heard_s, self.deaf_until_s, at_s)

    def _needed(self, channels: Bools, at_s: float) -> Bools:
        """Of some channels, those that are granted, and as many others as are missing."""
        if self._need is None:
            return channels
        granted = self.granted(at_s)
        others = np.flatnonzero(channels & ~granted)
        best = others[np.lexsort((self.risks[others], ~self._kept[others]))[: max(0, self._need - int(granted.sum()))]]
        chosen = channels & granted
        chosen[best] = True
        self._kept = chosen | granted if len(best) else self._kept
        return chosen

    def _is_recent(self, at_s: float) -> Bools:
        return np.asarray(at_s < self._heard_s + PATIENCE_S)

    def _take(self, channels: Bools, at_s: float, reason: str) -> list[Change]:
        if not (taken := channels.nonzero()[0].tolist()):
            return []
        self._until_s[channels], self._kept[channels] = -math.inf, False
        return [Taken(taken, at_s, reason)]

    @property
    def _renewal_s(self) -> float:
        return self.lease_s - _NOTICE * self._interval_s if self.lease_s < self._horizon_s else math.inf

    def _plan_next(self) -> None:
        lapse_s = _oldest_masked_s(self._until_s, self._state, self._heard_s, self._now_s) + PATIENCE_S
        moments_s = self._renewal_s, self.deaf_until_s, lapse_s
        self.next_s = min((moment_s for moment_s in moments_s if moment_s > self._now_s), default=math.inf)


@kernel
def _may_give(allowed: Bools, states: Ints, heard_s: Floats, deaf_until_s: float, at_s: float) -> Bools:
    may_give = np.empty_like(allowed)
    for c in range(len(allowed)):
        has_evidence = states[c] == QUIET or (at_s < heard_s[c] + PATIENCE_S and heard_s[c] >= deaf_until_s)
        may_give[c] = allowed[c] and has_evidence and at_s >= deaf_until_s
    return may_give


@kernel
def _oldest_masked_s(until_s: Floats, states: Ints, heard_s: Floats, now_s: float) -> float:
    """Of the channels that are granted and masked, the earliest time at which one was last heard."""
    oldest_s = np.inf
    for c in range(len(states)):
        if states[c] == MASKED and until_s[c] > now_s:
            oldest_s = min(oldest_s, heard_s[c])
    return oldest_s
