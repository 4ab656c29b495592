"""From the state machine's rulings to messages, and out to every sink."""

import math
import threading
import time
from collections import Counter, deque
from collections.abc import Iterable, Iterator
from statistics import fmean
from typing import Any, Protocol

from msgspec.structs import replace

from sdr_sense.engine.grants import Change, Given
from sdr_sense.model.channels import ChannelPlan
from sdr_sense.radios.clock import Clock
from sdr_sense.stream.messages import Decision, Grant, GroupTest, Message, Withdrawal


class Sink(Protocol):
    """Takes each message at once, and never blocks a paced run."""

    def put(self, message: Message) -> None: ...


class Outbox:
    """Hold ``lock`` from asking the state machine until its answer is sent, since another thread may withdraw.

    ``mw_per_unit`` is each channel's input power for one unit of energy, if a calibration knows it.
    """

    def __init__(
        self,
        names: dict[str, Any],
        plan: ChannelPlan,
        clock: Clock,
        sinks: list[Sink],
        counters: Counter[str],
        mw_per_unit: list[float] | None,
    ) -> None:
        self._names, self._clock, self._sinks, self._counters = names, clock, sinks, counters
        self._plan_fields, self._mw_per_unit = _plan_fields(plan), mw_per_unit
        self._uncollected: deque[Message] = deque()
        self.lock = threading.RLock()
        self.seq = -1
        """Of the latest decision."""

    def collect(self) -> Iterator[Message]:
        """The messages that have gone out since the last call."""
        while self._uncollected:
            yield self._uncollected.popleft()

    def send(self, changes: Iterable[Change]) -> None:
        for change in changes:
            now_ns = time.time_ns()  # read first, so that a stall between the two clocks shortens a grant's life
            shared: dict[str, Any] = self._names | {"version": 1, "seq": self.seq, "unix_ns": now_ns} | change._asdict()
            if isinstance(change, Given):
                left_s = min(self._clock.time_until_s(change.until_s), change.until_s - change.at_s)
                self._put(Grant(**shared, expires_unix_ns=now_ns + int(left_s * 1e9)))
            else:
                self._counters["withdrawn"] += len(change.channels)
                self._put(Withdrawal(**shared))

    def send_decision(self, seq: int, tests: list[GroupTest], **fields: Any) -> Decision:
        """Add the fields that all of a run's decisions share."""
        interval_s, self.seq = self._clock.interval_s, seq
        decision = Decision(
            **self._names,
            **self._plan_fields,
            **fields,
            seq=seq,
            start_s=seq * interval_s,
            end_s=(seq + 1) * interval_s,
            tests=_with_dbm(tests, self._mw_per_unit) if self._mw_per_unit else tests,
        )
        self._put(decision)
        return decision

    def _put(self, message: Message) -> None:
        self._uncollected.append(message)
        for sink in self._sinks:
            sink.put(message)


def _plan_fields(plan: ChannelPlan) -> dict[str, Any]:
    if plan.is_even:
        place = {"version": 1, "first_center_hz": float(plan.centers_hz[0]), "channel_width_hz": plan.widest_hz}
        return {**place, "names": plan.names}
    centers_hz, widths_hz = tuple(plan.centers_hz.tolist()), tuple(plan.widths_hz.tolist())
    return {"version": 2, "centers_hz": centers_hz, "widths_hz": widths_hz, "names": plan.names}


def _with_dbm(tests: list[GroupTest], mw_per_unit: list[float]) -> list[GroupTest]:
    powers_mw = (test.energy * fmean(mw_per_unit[channel] for channel in test.channels) for test in tests)
    return [replace(test, power_dbm=round(10 * math.log10(mw), 2)) for test, mw in zip(tests, powers_mw, strict=True)]
