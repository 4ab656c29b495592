"""When fusion speaks. It knows nothing of sockets.

A fused decision has one expiry, so a new one goes out whenever more can be offered than still stands. One also goes out
when every sensor has spoken again, and when a sensor's new decision or fault takes a channel away: an older client
does not hear withdrawals. Decisions rest on the sensors' decisions alone, so that a MAC which acts on nothing else is
silent during their tests. What their grants add goes out as grants.
"""

import time
from collections import Counter
from collections.abc import Iterator, Sequence
from functools import reduce
from operator import or_
from typing import Any

from msgspec.structs import replace

from sdr_sense.errors import RunError
from sdr_sense.fusion.matching import FusedPlan, Match, channels_of, members
from sdr_sense.fusion.member import Member
from sdr_sense.fusion.summary import MISSING, summarise
from sdr_sense.fusion.vote import Offer, Vote
from sdr_sense.settings.schema import MAX_CHANNELS
from sdr_sense.stream.messages import Claim, Decision, Grant, Message, Withdrawal

_USEFUL_NS = 500_000  # an offer with less time left would reach nobody
_QUIET_NS = 40_000_000, 1_000_000_000  # limits on how long it says nothing while there is nothing to offer
_REST = 4  # times as long as a decision took to make, before the next that only offers more
_RECHECK_NS = 20_000_000


class Fuser:
    def __init__(self, sensors: Sequence[Member], quorum: int | None, sensor_id: str, run_id: str) -> None:
        self.sensors, self._quorum = sensors, quorum
        self._names: dict[str, Any] = {"sensor_id": sensor_id, "run_id": run_id}
        self.counters: Counter[str] = Counter(intervals=0, idle=0)
        self.plan: FusedPlan | None = None
        self._plan_fields: dict[str, Any] = {}
        self._vote: Vote | None = None
        self._zero_ns = self._spoke_ns = self._rested_ns = time.monotonic_ns()
        self._standing = self._standing_until_ns = 0
        """What the latest decision still offers, and until when."""
        self._grants: dict[int, int] = {}
        """The channels that fused grants still offer, by their ends."""
        self._repeated = 0
        """Those that were granted since the latest decision. A client may start afresh with each decision."""
        self._must_speak = False
        self._reason: str | None = None

    def take(self, sensor: Member, frames: list[bytes]) -> None:
        """Call ``speak`` once all that waits has been taken. Raises RunError if the sensors have too many channels."""
        message = sensor.take(frames)
        if sensor.grid is not None and sensor.match is None:
            self._match_anew()
        sensor.refresh()
        if isinstance(message, Withdrawal):
            self._reason = message.reason[:64]
        elif self._standing & sensor.refused or (self._standing and sensor.good_until_ns < self._standing_until_ns):
            self._must_speak |= self._is_outdated()

    def speak(self) -> Iterator[Message]:
        """What must go out now."""
        if self._vote is None:
            return
        now_ns = time.monotonic_ns()
        if now_ns >= self._standing_until_ns:
            self._standing = 0
        self._grants = {until_ns: bits for until_ns, bits in self._grants.items() if bits and now_ns < until_ns}
        lost = self._standing and self._standing & ~self._vote.offer(now_ns).channels
        if self._grants:
            lost |= self._granted_until(now_ns) & ~self._vote.offer(now_ns, with_grants=True).channels
        if lost:
            yield self._withdrawal(lost, now_ns)
        self._reason = None
        if self._must_speak or now_ns >= self._rested_ns:
            offer = self._vote.offer(now_ns + _USEFUL_NS)
            if self._must_speak or offer.channels & ~self._standing or self._is_time(now_ns):
                yield self._decision(offer, now_ns)
                self._rested_ns = time.monotonic_ns() + _REST * (time.monotonic_ns() - now_ns)
        if self.counters["intervals"] and any(sensor.steps for sensor in self.sensors):
            yield from self._grant(self._vote, now_ns)

    def wait_s(self) -> float:
        """How long ``speak`` can wait if no message comes."""
        now_ns = time.monotonic_ns()
        moments_ns = self._standing_until_ns, *self._grants, self._rested_ns, now_ns + _RECHECK_NS
        return (min(moment_ns for moment_ns in moments_ns if moment_ns > now_ns) - now_ns) / 1e9

    def translate(self, claim: Claim) -> Iterator[tuple[Member, Claim]]:
        """A claim on a fused channel, as claims on each sensor's own."""
        for sensor in self.sensors:
            if sensor.match is not None and claim.channel < len(sensor.match.sources):
                for channel in sensor.match.sources[claim.channel]:
                    yield sensor, replace(claim, channel=channel)

    def _is_outdated(self) -> bool:
        """Whether the standing decision offers more, or for longer, than the sensors now do."""
        assert self._vote is not None
        now_ns = time.monotonic_ns()
        last_moment_ns = max(now_ns, self._standing_until_ns - _USEFUL_NS)
        return now_ns < self._standing_until_ns and bool(self._standing & ~self._vote.offer(last_moment_ns).channels)

    def _is_time(self, now_ns: int) -> bool:
        present = [sensor for sensor in self.sensors if now_ns < sensor.awaited_until_ns]
        if present and all(sensor.is_new for sensor in present):
            return True
        return now_ns - self._spoke_ns > 2 * self._pause_ns() and not self._standing

    def _pause_ns(self) -> int:
        shortest_ns, longest_ns = _QUIET_NS
        return min(max(shortest_ns, max(sensor.interval_ns for sensor in self.sensors)), longest_ns)

    def _match_anew(self) -> None:
        plan = FusedPlan([sensor.grid for sensor in self.sensors if sensor.grid is not None])
        if len(plan.channels) > MAX_CHANNELS:
            raise RunError(
                f"the sensors have {len(plan.channels):,} different channels, and the limit is {MAX_CHANNELS:,}"
            )
        is_other = self.plan is None or plan.channels != self.plan.channels
        for sensor in self.sensors:
            if sensor.grid is not None and (is_other or sensor.match is None):
                sensor.match = Match(channels_of(sensor.grid), plan.channels)
                sensor.refresh()
        if is_other:  # the indices of the standing decision mean nothing now, so it is replaced at once
            self._must_speak |= bool(self._standing or self._grants) or any(sensor.steps for sensor in self.sensors)
            self._standing, self._grants = 0, {}
        self.plan, self._plan_fields = plan, plan.fields()
        self._vote = Vote(self.sensors, len(plan.channels), self._quorum)

    def _granted_until(self, time_ns: int) -> int:
        """The channels whose fused grants last so long."""
        return reduce(or_, (bits for until_ns, bits in self._grants.items() if until_ns >= time_ns), 0)

    def _grant(self, vote: Vote, now_ns: int) -> Iterator[Grant]:
        """All that holds until the first sensor's last grant ends, and is not offered for that long already."""
        offer = vote.offer(now_ns, with_grants=True)
        until_ns = min((sensor.last_until_ns for sensor in offer.resting_on), default=0)
        if until_ns < now_ns + _USEFUL_NS:
            return
        known = self._granted_until(until_ns - _USEFUL_NS) & self._repeated
        known |= self._standing if self._standing_until_ns >= until_ns - _USEFUL_NS else 0
        if fresh := offer.channels & vote.offer(until_ns - 1, with_grants=True).channels & ~known:
            self._grants[until_ns] = self._grants.get(until_ns, 0) | fresh
            self._repeated |= fresh
            unix_ns = time.time_ns()  # read first, so that a stall between the two clocks shortens the grant
            yield Grant(
                **self._amending(fresh, now_ns),
                until_s=(until_ns - self._zero_ns) / 1e9,
                unix_ns=unix_ns,
                expires_unix_ns=unix_ns + until_ns - time.monotonic_ns(),
            )

    def _amending(self, channels: int, now_ns: int) -> dict[str, Any]:
        """The fields that grants and withdrawals share."""
        seq, at_s = self.counters["intervals"] - 1, (now_ns - self._zero_ns) / 1e9
        return {"version": 1, **self._names, "seq": seq, "channels": members(channels), "at_s": at_s}

    def _withdrawal(self, lost: int, now_ns: int) -> Withdrawal:
        self._standing &= ~lost
        self._grants = {until_ns: bits & ~lost for until_ns, bits in self._grants.items()}
        self.counters["withdrawn"] += lost.bit_count()
        all_there = all(now_ns < sensor.last_until_ns for sensor in self.sensors)
        reason = self._reason or ("signal" if all_there else MISSING)
        return Withdrawal(**self._amending(lost, now_ns), unix_ns=time.time_ns(), reason=reason)

    def _decision(self, offer: Offer, now_ns: int) -> Decision:
        assert self.plan is not None
        until_ns, expires_unix_ns = now_ns + self._pause_ns(), time.time_ns() + self._pause_ns()
        if offer.resting_on:
            first_to_end = min(offer.resting_on, key=lambda sensor: sensor.good_until_ns)
            until_ns, expires_unix_ns = first_to_end.good_until_ns, first_to_end.expires_unix_ns
        start_s = (now_ns - self._zero_ns) / 1e9
        decision = Decision(
            **self._names,
            **self._plan_fields,
            **summarise(self.sensors, len(self.plan.channels), offer.channels, now_ns),
            seq=self.counters["intervals"],
            start_s=start_s,
            sensed_s=start_s,
            end_s=(until_ns - self._zero_ns) / 1e9,
            expires_unix_ns=expires_unix_ns,
        )
        self._standing, self._standing_until_ns, self._spoke_ns = offer.channels, until_ns, now_ns
        self._must_speak, self._repeated = False, 0
        for sensor in self.sensors:
            sensor.is_new = False
        self.counters.update(intervals=1, idle=len(decision.idle))
        return decision
