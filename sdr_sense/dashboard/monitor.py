"""What the dashboard remembers of the stream. One thread feeds it while others read; its size is bounded."""

import threading
import time
import uuid
from collections import Counter, deque
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any

from sdr_sense.dashboard.waterfall import FRAMES, STEP_DB, Frame, Waterfall, marked
from sdr_sense.settings.schema import MAX_CHANNELS
from sdr_sense.stream.messages import (
    Airtime,
    Decision,
    Grant,
    GroupTest,
    Sensitivity,
    SensorReport,
    Spectrum,
    Status,
    Trace,
    Withdrawal,
)
from sdr_sense.stream.occupancy import BUSY, BUSY_GROUP, IDLE, UNKNOWN, Grid, Occupancy
from sdr_sense.stream.trust import Health

STATES = ("waiting", "starting", "running", "fault", "stalled", "stopped", "silent")
HISTORY_INTERVALS = 150
MAX_WORDS = 64
_SILENCE_S = 2.5  # a sensor sends its status at least once a second
_MAX_COUNT = 2**53


@dataclass(frozen=True)
class View:
    """The monitor at one moment, as the page and the metrics read it."""

    state: str
    fault: str | None
    silence_s: float | None
    health: Health
    counters: dict[str, int]
    flag_counts: dict[str, int]
    epoch: str
    """Changes whenever the history starts afresh."""
    cursor: int
    """The number of rows so far in this epoch."""
    rows: list[str]
    """Verdicts, oldest first. An empty row is an interval whose decision was lost. For other readers of /state."""
    grid: Grid | None
    intervals: int
    looked: list[int]
    withdrawn: list[int]
    counts: dict[str, list[int]]
    times: dict[str, Any]
    """The fields of ``Times``."""
    interval_s: float
    now: str
    """The newest verdicts. Like the next two fields, it is empty unless the sensor is running."""
    tests: list[GroupTest]
    flags: list[str]
    sensors: list[SensorReport]
    """Those behind a fused stream."""
    sensitivity: dict[str, Sensitivity]
    reasons: str
    """The codes of the waterfall for the newest verdicts. It is empty unless the sensor is running."""
    traces: list[Trace]
    is_over_noise: bool
    frames: list[Frame]
    """The waterfall's rows, oldest first."""
    frame_cursor: int
    step_db: float = STEP_DB
    history_frames: int = FRAMES
    history_intervals: int = HISTORY_INTERVALS


class Monitor:
    """Follows one stream."""

    def __init__(self, clock_s: Callable[[], float] = time.monotonic) -> None:
        self._clock_s = clock_s
        self._lock = threading.Lock()
        self._health = Health()
        self._unusable = 0
        self._status: Status | None = None
        self._decision: Decision | None = None
        self._status_s = self._decision_s = -float("inf")
        self._flags: Counter[str] = Counter()
        self._occupancy: Occupancy | None = None
        self._rows: deque[str] = deque(maxlen=HISTORY_INTERVALS)
        self._epoch, self._cursor = "", 0
        self._waterfall: Waterfall | None = None

    def update(self, decision: Decision | None, status: Status | None, health: Health) -> None:
        """Take what a subscriber has after one ``receive``."""
        with self._lock:
            self._health = replace(health, missed=min(health.missed, _MAX_COUNT))
            if decision is not None:
                self._take(decision)
            if status is not self._status:
                self._status, self._status_s = status, self._clock_s()

    def withdraw(self, withdrawal: Withdrawal) -> None:
        """Count it. Its channels become unknown in the newest row, if that is the one it amends."""
        with self._lock:
            decision = self._decision
            if decision is None or not (self._occupancy and self._waterfall) or withdrawal.run_id != decision.run_id:
                return
            self._occupancy.amend(withdrawal)
            if withdrawal.seq == decision.seq:
                self._waterfall.withdraw(withdrawal)
                self._rows[-1] = marked(self._rows[-1], withdrawal.channels, UNKNOWN)

    def grant(self, grant: Grant) -> None:
        """Its channels become idle in the newest row."""
        with self._lock:
            decision = self._decision
            if self._occupancy is not None:
                self._occupancy.amend(grant)
            if decision and self._waterfall and (grant.run_id, grant.seq) == (decision.run_id, decision.seq):
                self._waterfall.grant(grant)
                self._rows[-1] = marked(self._rows[-1], grant.channels, IDLE)

    def add_airtime(self, airtime: Airtime) -> None:
        with self._lock:
            if self._occupancy is not None:
                self._occupancy.amend(airtime)

    def add_spectrum(self, spectrum: Spectrum) -> None:
        """Raises ValueError if it makes no sense."""
        with self._lock:
            if self._waterfall is not None:
                self._waterfall.add_spectrum(spectrum, self._clock_s())

    def _take(self, decision: Decision) -> None:
        try:
            grid = Grid.of(decision)
        except ValueError:
            grid = None
        if grid is None or grid.channels > MAX_CHANNELS:
            self._unusable += 1
            self._decision = None
            return
        last, lost = self._decision, 0
        if self._occupancy is None or self._waterfall is None or self._occupancy.grid != grid:
            self._occupancy, self._epoch, self._cursor = Occupancy(grid), uuid.uuid4().hex, 0
            self._waterfall = Waterfall(grid, self._clock_s())
            self._rows.clear()
        elif last is not None:
            lost = min(decision.seq - last.seq - 1, HISTORY_INTERVALS) if last.run_id == decision.run_id else 1
        rows = [""] * lost + [self._occupancy.add(decision)]
        self._waterfall.add_decision(decision, rows[-1], self._clock_s())
        self._rows.extend(rows)
        self._cursor += len(rows)
        self._decision, self._decision_s = decision, self._clock_s()
        for flag in _words(decision.flags):
            if flag in self._flags or len(self._flags) < MAX_WORDS:
                self._flags[flag] += 1

    def view(self, epoch: str = "", cursor: int = 0, frame_cursor: int | None = None) -> View:
        """A copy of the present, without the rows that a reader at ``epoch`` and ``cursor`` has already.

        The spectrum and the waterfall are left out unless ``frame_cursor`` says how much of them it has.
        """
        with self._lock:
            decision, status, occupancy = self._decision, self._status, self._occupancy
            if status and decision and status.run_id != decision.run_id and self._status_s < self._decision_s:
                status = None  # the last words of an earlier run
            heard = status or occupancy
            silence_s = self._clock_s() - max(self._status_s, self._decision_s) if heard else None
            state = self._state(status, silence_s)
            live = decision if state == "running" else None
            fresh = self._cursor - cursor if epoch == self._epoch else self._cursor
            counters = islice(status.counters.items(), MAX_WORDS) if status else ()
            waterfall = None if frame_cursor is None else self._waterfall
            return View(
                state=state,
                fault=status.fault[:500] if status and status.fault else None,
                silence_s=silence_s,
                health=replace(self._health, malformed=self._health.malformed + self._unusable),
                counters={name[:64]: max(0, min(count, _MAX_COUNT)) for name, count in counters},
                flag_counts=dict(self._flags),
                epoch=self._epoch,
                cursor=self._cursor,
                rows=list(self._rows)[-fresh:] if fresh > 0 else [],
                grid=occupancy.grid if occupancy else None,
                intervals=occupancy.intervals if occupancy else 0,
                looked=list(occupancy.looked) if occupancy else [],
                withdrawn=list(occupancy.withdrawn) if occupancy else [],
                counts={v: list(occupancy.counts[v]) for v in (IDLE, BUSY, BUSY_GROUP)} if occupancy else {},
                times=occupancy.times()._asdict() if occupancy else {},
                interval_s=decision.end_s - decision.start_s if decision else 0.0,
                now=self._rows[-1] if live else "",
                tests=live.tests[:MAX_CHANNELS] if live else [],
                flags=_words(live.flags) if live else [],
                sensitivity=dict(islice(status.sensitivity.items(), MAX_WORDS)) if status else {},
                reasons=self._waterfall.reasons if live and self._waterfall else "",
                traces=waterfall.traces if waterfall else [],
                is_over_noise=bool(waterfall and waterfall.is_over_noise),
                frames=waterfall.since((frame_cursor or 0) if epoch == self._epoch else 0) if waterfall else [],
                frame_cursor=waterfall.count if waterfall else 0,
                sensors=status.sensors[:MAX_CHANNELS] if status else [],
            )

    def _state(self, status: Status | None, silence_s: float | None) -> str:
        if silence_s is None:
            return "waiting"
        if status and status.state == "stopped":
            return "stopped"
        if silence_s > _SILENCE_S:
            return "silent"
        if status and status.state != "running":
            return status.state
        decision = self._decision
        if decision is None or (status and status.run_id != decision.run_id):
            return "stalled"
        if self._clock_s() - self._decision_s > max(_SILENCE_S, 2 * (decision.end_s - decision.start_s)):
            return "stalled"
        return "fault" if "fault" in decision.flags else "running"


def _words(flags: list[str]) -> list[str]:
    return sorted({flag[:64] for flag in flags[:MAX_WORDS]})
