"""What a subscriber may act on, given all that it has read. Whatever it cannot understand ends its trust."""

import math
import time
from collections import deque
from dataclasses import dataclass
from typing import NamedTuple

from msgspec.structs import replace

from sdr_sense.stream.messages import NOT_LIVE_FLAGS, VOIDING_FLAGS, Decision, Grant, Status, Withdrawal

CLOCK_SLACK_NS = 1_000_000
_STATES = frozenset("IB?")
_REORDERING = 1000  # a step back in `seq` of more than this is a new count, and no stray message


@dataclass
class Health:
    """What a subscriber has seen of its stream."""

    received: int = 0
    missed: int = 0
    """Intervals whose decisions never came: the gaps in ``seq``."""
    skipped: int = 0
    """Decisions that a newer one replaced before ``receive`` was called."""
    withdrawals: int = 0
    restarts: int = 0
    malformed: int = 0
    from_the_future: int = 0
    """Decisions that expire more than an interval from now, so that this host's clock must be behind the sensor's."""
    grants: int = 0


class Lease(NamedTuple):
    """Channels that may be used until one moment, which is given by three clocks."""

    channels: set[int]
    until_s: float
    expires_unix_ns: int
    lives_until_ns: int
    """By the monotonic clock, which cannot be set back."""


class Trust:
    """Holds the newest decision, and the grants around it, for as long as nothing speaks against them."""

    def __init__(self, health: Health, margin_ns: int, live_only: bool) -> None:
        self._health, self._margin_ns = health, margin_ns
        self._refused_flags = VOIDING_FLAGS | NOT_LIVE_FLAGS if live_only else VOIDING_FLAGS
        self._newest: Decision | None = None
        self.withdrawn: set[int] = set()
        self._early: deque[Withdrawal] = deque(maxlen=_REORDERING)
        self.lives_until_ns = 0  # by the monotonic clock
        self.is_trusted = False
        self.grants: list[Lease] = []
        """What the topic ``grant`` has given. Some may have expired."""
        self._withdrawn_s: dict[int, float] = {}
        """When each channel was last withdrawn since the newest decision."""
        self._longest_interval_s = 0.0

    @property
    def newest(self) -> Decision | None:
        """The newest decision, whether it may be acted on or not."""
        return self._newest

    def leases(self) -> list[Lease]:
        """All that may be used right now, by either kind of message."""
        leases = list(filter(self._stands, self.grants))
        if (decision := self.current()) is not None:
            leases.append(Lease(set(decision.idle), decision.end_s, decision.expires_unix_ns, self.lives_until_ns))
        return leases

    def lasting(self, duration_s: float) -> list[int]:
        """The channels that may be used for so long from now."""
        leases = (lease for lease in self.leases() if self._stands(lease, round(duration_s * 1e9)))
        return sorted({channel for lease in leases for channel in lease.channels})

    def current(self) -> Decision | None:
        """The newest decision, less what was withdrawn, if it may still be acted on."""
        decision = self._newest
        if decision is None or not self.is_trusted or time.monotonic_ns() >= self.lives_until_ns:
            return None
        if time.time_ns() + self._margin_ns >= decision.expires_unix_ns:
            return None
        return _without(decision, self.withdrawn) if self.withdrawn else decision

    def end(self) -> None:
        """Offer nothing until a good decision comes."""
        self.is_trusted, self.grants = False, []

    def take_decision(self, decision: Decision) -> None:
        """Raises ValueError or OverflowError if it makes no sense here."""
        health, last = self._health, self._newest
        lifetime_ns = int((decision.end_s - decision.start_s) * 1e9)
        same_run = last is not None and last.run_id == decision.run_id
        step = decision.seq - last.seq if last is not None and same_run else 1
        if -_REORDERING <= step < 0 and self._is_alive():
            raise ValueError("out of order")
        left_ns = decision.expires_unix_ns - time.time_ns()
        from_the_future = left_ns > lifetime_ns + self._margin_ns + CLOCK_SLACK_NS
        health.received += 1
        health.restarts += last is not None and not same_run
        health.missed += max(0, step - 1)
        health.from_the_future += from_the_future
        if step:  # a repeat neither prolongs a decision nor undoes what was said against it
            self.is_trusted = True
            self.withdrawn = self._withdrawn_early(decision)
            self.lives_until_ns = time.monotonic_ns() + lifetime_ns
            self._withdrawn_s = {}
            self._longest_interval_s = max(lifetime_ns / 1e9, self._longest_interval_s if same_run else 0.0)
        if self.grants:  # a decision that is missing may have come with a withdrawal
            follows = last is not None and same_run and step in (0, 1) and _place(last) == _place(decision)
            self.grants = self.grants if follows else []
            self._end_grants({channel for channel, state in enumerate(decision.states) if state == "B" and step})
        self._newest = decision
        understood = _STATES.issuperset(decision.states)
        health.malformed += not understood
        if not (understood and not from_the_future and self._refused_flags.isdisjoint(decision.flags)):
            self.end()

    def take_grant(self, grant: Grant) -> None:
        """It counts only on top of a trusted decision. Raises ValueError or OverflowError if it makes no sense."""
        self._health.grants += 1
        newest = self._newest
        if newest is None or grant.run_id != newest.run_id or grant.seq > newest.seq:
            self.end()
            return
        if max(grant.channels, default=0) >= len(newest.states):
            raise ValueError("no such channel")
        lifetime_ns = int(min(grant.until_s - grant.at_s, 2 * self._longest_interval_s) * 1e9)
        claimed_ns = int((grant.until_s - grant.at_s) * 1e9)
        if grant.expires_unix_ns - time.time_ns() > claimed_ns + self._margin_ns + CLOCK_SLACK_NS:
            self._health.from_the_future += 1
            self.end()
        if self.is_trusted and grant.seq == newest.seq:
            channels = {
                channel for channel in grant.channels if self._withdrawn_s.get(channel, -math.inf) <= grant.at_s
            }
            self._end_grants(channels)
            self.grants.append(Lease(channels, grant.until_s, grant.expires_unix_ns, time.monotonic_ns() + lifetime_ns))

    def take_withdrawal(self, withdrawal: Withdrawal) -> None:
        """One for a decision that never came shows that the newest here is out of date."""
        self._health.withdrawals += 1
        newest = self._newest
        self._end_grants(set(withdrawal.channels))
        if newest is None or withdrawal.run_id != newest.run_id or withdrawal.seq > newest.seq:
            self._early.append(withdrawal)
            self.end()
        elif withdrawal.seq == newest.seq:
            channels = [channel for channel in withdrawal.channels if channel < len(newest.states)]
            self.withdrawn.update(channels)
            self._withdrawn_s.update(dict.fromkeys(channels, withdrawal.at_s))

    def take_status(self, status: Status) -> None:
        if status.state != "running" or self._newest is None or status.run_id != self._newest.run_id:
            self.end()

    def _stands(self, lease: Lease, ahead_ns: int = 0) -> bool:
        is_alive = time.monotonic_ns() + ahead_ns < lease.lives_until_ns
        return is_alive and time.time_ns() + ahead_ns + self._margin_ns < lease.expires_unix_ns

    def _end_grants(self, channels: set[int]) -> None:
        leases = (lease._replace(channels=lease.channels - channels) for lease in self.grants if self._stands(lease))
        self.grants = [lease for lease in leases if lease.channels]

    def _withdrawn_early(self, decision: Decision) -> set[int]:
        amending = (early for early in self._early if (early.run_id, early.seq) == (decision.run_id, decision.seq))
        return {channel for early in amending for channel in early.channels}

    def _is_alive(self) -> bool:
        newest = self._newest
        unexpired = newest is not None and time.time_ns() < newest.expires_unix_ns
        return unexpired and time.monotonic_ns() < self.lives_until_ns


def _place(decision: Decision) -> tuple[object, ...]:
    """What gives the channels' numbers their meaning."""
    grid = decision.first_center_hz, decision.channel_width_hz
    return len(decision.states), grid, decision.centers_hz, decision.widths_hz


def _without(decision: Decision, channels: set[int]) -> Decision:
    taken = channels.intersection(decision.idle)
    states = "".join("?" if channel in taken else state for channel, state in enumerate(decision.states))
    return replace(decision, states=states, idle=[channel for channel in decision.idle if channel not in taken])
