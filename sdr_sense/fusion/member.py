"""One sensor, as fusion sees it. It is trusted exactly as far as a subscriber would trust it."""

import time
from collections import deque
from itertools import groupby
from operator import attrgetter

import msgspec

from sdr_sense.fusion.matching import Match, bits_in_state, bits_of
from sdr_sense.fusion.suspicion import Suspicion
from sdr_sense.stream.messages import (
    NOT_LIVE_FLAGS,
    Decision,
    Grant,
    MemberState,
    Message,
    SensorReport,
    Status,
    Withdrawal,
    parse_frames,
)
from sdr_sense.stream.occupancy import Grid
from sdr_sense.stream.trust import CLOCK_SLACK_NS, Health, Trust

_LEAST_PATIENCE_NS = 50_000_000  # a desktop can stall a process for 10 to 20 ms
_SILENCE_NS = 2_500_000_000  # a sensor sends its status at least once a second
_OFFSETS = 20  # the statuses of ten seconds, of which the least delayed shows the clock


class Member:
    """Times are by the monotonic clock, unless they are called unix."""

    def __init__(self, endpoint: str, margin_ns: int, reads_tests: bool = True) -> None:
        self._reads_tests = reads_tests
        self.endpoint, self._margin_ns = endpoint, margin_ns
        self.health = Health()
        self._trust = Trust(self.health, margin_ns, live_only=False)
        self.status: Status | None = None
        self.decision: Decision | None = None
        """The newest, whether it is trusted or not."""
        self.interval_ns = 0
        self.grid: Grid | None = None
        self.match: Match | None = None
        self.origins: set[str] = set()
        """Its flags that say that it is not about the air now."""
        self.is_new = False
        """Whether it has sent a decision that no fused one has taken in."""
        self.good_until_ns = self.expires_unix_ns = 0
        """The end of its trusted decision, less the margin. Both are 0 if it has none."""
        self.awaited_until_ns = 0
        """Until then its next decision is merely due, and no quorum may do without it."""
        self.refused = self.busy = 0
        """The fused channels that it does not call idle, and those that it calls busy."""
        self.busy_until_ns = 0
        self.steps: list[tuple[int, int]] = []
        """With its grants counted too: each time at which one ends, in order, with what it refuses until then."""
        self.suspected = self.suspected_until_ns = 0
        """The fused channels that it forbids even while it is not trusted, and until when."""
        self._suspicion = Suspicion(0)
        self._heard_ns: int | None = None
        self._offsets_ns: deque[int] = deque(maxlen=_OFFSETS)

    def take(self, frames: list[bytes]) -> Message | Status | None:
        """Returns the message, or None if it could not be understood. Call ``refresh`` afterwards."""
        self._heard_ns = time.monotonic_ns()
        try:
            message = parse_frames(frames, self._reads_tests)
            if isinstance(message, Decision):
                self._take_decision(message)
            elif isinstance(message, Grant):
                self._trust.take_grant(message)
            elif isinstance(message, Withdrawal):
                self._trust.take_withdrawal(message)
                self._suspicion.take_withdrawal(message)
            else:
                self._take_status(message)
        except (ValueError, RecursionError, OverflowError, msgspec.DecodeError):
            self.health.malformed += 1
            self._trust.end()
            return None
        return message

    def distrust(self) -> None:
        """Until its next decision."""
        self._trust.end()

    def refresh(self) -> None:
        """Work out what its messages mean for the fused channels."""
        decision, match, now_ns = self.decision, self.match, time.monotonic_ns()
        if decision is None or match is None:
            return
        unix_ns = time.time_ns()
        left_ns = min(decision.expires_unix_ns - self._margin_ns - unix_ns, self._trust.lives_until_ns - now_ns)
        not_idle = ((1 << match.channels) - 1) & ~bits_in_state(decision.states, "I")
        self.refused = match.affected(not_idle | bits_of(self._trust.withdrawn, match.channels))
        self.busy = match.affected(bits_in_state(decision.states, "B"))
        self.busy_until_ns = self._trust.lives_until_ns
        patience_ns = max(self.interval_ns, _LEAST_PATIENCE_NS)
        self.suspected = match.affected(self._suspicion.channels)
        self.suspected_until_ns = self._trust.lives_until_ns + patience_ns
        if self._trust.is_trusted and not self._is_ahead():
            self.good_until_ns, self.expires_unix_ns = now_ns + left_ns, unix_ns + left_ns
            self.awaited_until_ns = self.good_until_ns + patience_ns
        else:
            self.good_until_ns = self.expires_unix_ns = self.awaited_until_ns = 0
        self.steps = self._steps(match, now_ns, unix_ns) if self._trust.grants and self.good_until_ns else []

    def refused_at(self, time_ns: int, with_grants: bool) -> int | None:
        """The fused channels that it does not offer at a time. None if it has no word for then."""
        if with_grants and self.steps:
            return next((refused for until_ns, refused in self.steps if time_ns < until_ns), None)
        return self.refused if time_ns < self.good_until_ns else None

    @property
    def last_until_ns(self) -> int:
        """The end of its longest grant of either kind."""
        return self.steps[-1][0] if self.steps else self.good_until_ns

    @property
    def identity(self) -> tuple[str, str] | None:
        """It is the same for one sensor that is reached by two addresses."""
        return None if self.decision is None else (self.decision.sensor_id, self.decision.run_id)

    def report(self) -> SensorReport:
        now_ns, status = time.monotonic_ns(), self.status
        newest = self.decision or status
        return SensorReport(
            endpoint=self.endpoint,
            sensor_id=None if newest is None else newest.sensor_id[:256],
            state=self._state(now_ns),
            age_s=None if self._heard_ns is None else round((now_ns - self._heard_ns) / 1e9, 3),
            clock_offset_s=round(max(self._offsets_ns) / 1e9, 6) if self._offsets_ns else None,
            fault=status.fault[:500] if status and status.fault else None,
        )

    def _steps(self, match: Match, now_ns: int, unix_ns: int) -> list[tuple[int, int]]:
        steps, offered = [], 0
        leases = sorted(self._trust.leases(), key=attrgetter("until_s"), reverse=True)
        for _, together in groupby(leases, attrgetter("until_s")):  # their wall-clock times differ by microseconds
            ends_ns: list[int] = []
            for lease in together:
                offered |= bits_of(lease.channels, match.channels)
                ends_ns += now_ns + lease.expires_unix_ns - self._margin_ns - unix_ns, lease.lives_until_ns
            steps.append((min(ends_ns), match.affected(((1 << match.channels) - 1) & ~offered)))
        return steps[::-1]

    def _take_decision(self, decision: Decision) -> None:
        grid = Grid.of(decision)
        self._trust.take_decision(decision)
        if self.grid is None or grid[1:] != self.grid[1:]:  # all but the sensor's name
            self.grid, self.match, self._suspicion = grid, None, Suspicion(grid.channels)
        self._suspicion.take_decision(decision, time.monotonic_ns())
        self.decision, self.is_new = decision, True
        self.interval_ns = round((decision.end_s - decision.start_s) * 1e9)
        self.origins = set(NOT_LIVE_FLAGS.intersection(decision.flags))

    def _take_status(self, status: Status) -> None:
        if self.status is not None and status.run_id != self.status.run_id:
            self._offsets_ns.clear()
        self._trust.take_status(status)
        self.status = status
        self._offsets_ns.append(max(-(2**63), min(status.unix_ns - time.time_ns(), 2**63)))

    def _is_ahead(self) -> bool:
        """A clock that is ahead makes its decisions seem to last longer than they do. One behind does no harm."""
        return max(self._offsets_ns, default=0) > self._margin_ns + CLOCK_SLACK_NS

    def _state(self, now_ns: int) -> MemberState:
        if self._heard_ns is None:
            return "never_heard"
        if now_ns < self.awaited_until_ns:
            return "running"
        if self.status is not None and self.status.state == "stopped":
            return "stopped"
        if now_ns - self._heard_ns > _SILENCE_NS:
            return "silent"
        if self._is_ahead():
            return "clock_ahead"
        return self.status.state if self.status is not None and self.status.state != "running" else "stalled"
