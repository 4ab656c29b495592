"""Adding a run to a history, period by period. The disk is written from another thread."""

import hashlib
import logging
import math
import sqlite3
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from sdr_sense.errors import InputError, RunError
from sdr_sense.history.database import RADIOS_TABLE, open_to_write
from sdr_sense.jit import Floats
from sdr_sense.model.activity import Activity
from sdr_sense.model.channels import ChannelPlan
from sdr_sense.spool import Spool
from sdr_sense.stream.messages import Decision, Message
from sdr_sense.stream.spans import Spans

PERIOD_S = 60.0
_SHORT_RUN_PERIODS = 200  # a run with a known end gets about so many, if its intervals allow
_SAVE_S = 5.0  # an unfinished period is saved this often, which is the most that a crash loses
_BACKLOG = 64  # periods

_log = logging.getLogger(__name__)


class Author(NamedTuple):
    """Runs that agree in these and in their channels continue one band."""

    sensor_id: str
    origin: str
    radio: str = ""
    """What tells a sensor that has no name of its own from the others."""


class _Period(NamedTuple):
    number: int
    start_unix_s: float
    length_s: float
    activity: Activity
    granted_s: Floats


def default_period_s(interval_s: float, intervals: float) -> float:
    """A whole number of intervals."""
    return interval_s * max(1, round(min(PERIOD_S / interval_s, intervals / _SHORT_RUN_PERIODS)))


class HistoryWriter:
    """A sink for messages, which is also told what was heard in each interval."""

    def __init__(
        self, path: Path, plan: ChannelPlan, author: Author, paced: bool, should_stop: Callable[[], bool]
    ) -> None:
        self._path, self._channels = path, plan.channels
        self._database = open_to_write(path)
        try:
            self._band = self._band_id(plan, author)
        except sqlite3.Error as error:
            self._database.close()
            raise InputError(f"cannot write {path}: {error}") from None
        self._spool: Spool[_Period] = Spool(self._write, _BACKLOG, not paced, should_stop)
        self._written: tuple[int, int | None] = -1, None
        """The number of the period last written, and its row."""
        self._open: _Period | None = None
        self._decision: Decision | None = None
        self._spans = Spans()
        self._saved_s = time.monotonic()
        self._period_s, self._zero_unix_s = PERIOD_S, 0.0

    def start(self, period_s: float, zero_unix_s: float) -> None:
        self._period_s, self._zero_unix_s = period_s, zero_unix_s

    def put(self, message: Message) -> None:
        if isinstance(message, Decision):
            self._decision = message
        self._spans.take(message)

    def end_interval(self, activity: Activity) -> None:
        """Of the latest decision. An interval belongs to the period that it starts in. Raises RunError."""
        assert self._decision is not None
        start_s, end_s = self._decision.start_s, self._decision.end_s
        granted_s = np.array(self._spans.pop_granted_s(self._channels, end_s))
        number = math.floor(start_s / self._period_s + 1e-9)
        start_unix_s = self._zero_unix_s + start_s
        if self._open is not None and self._open.number != number:
            # Intervals that were skipped around the boundary count as time that was not heard.
            last = self._open
            last_end_unix_s = last.start_unix_s + last.length_s
            boundary_unix_s = min(start_unix_s, self._zero_unix_s + (last.number + 1) * self._period_s)
            last_end_unix_s = max(last_end_unix_s, boundary_unix_s)
            self._save(last._replace(length_s=last_end_unix_s - last.start_unix_s))
            self._open = None
            start_unix_s = max(last_end_unix_s, self._zero_unix_s + number * self._period_s)
        period = self._open or _Period(number, start_unix_s, 0.0, Activity.none(self._channels), granted_s * 0)
        self._open = period._replace(
            length_s=self._zero_unix_s + end_s - period.start_unix_s,
            activity=period.activity.joined(activity),
            granted_s=period.granted_s + granted_s,
        )
        if time.monotonic() > self._saved_s + _SAVE_S:
            self._save(self._open)

    def close(self) -> None:
        if self._open is not None:
            self._spool.offer(self._open, 0)
        if self._spool.close():
            self._database.close()
        else:
            _log.warning(f"The disk does not respond, so the end of {self._path} is lost.")
        self._check()

    def _save(self, period: _Period) -> None:
        self._saved_s = time.monotonic()
        if not self._spool.offer(period, 1):
            self._check()
            _log.warning(f"The disk does not keep up, so {self._path} has a gap.")

    def _check(self) -> None:
        if self._spool.error is not None:
            raise RunError(f"cannot write {self._path}: {self._spool.error}")

    def _band_id(self, plan: ChannelPlan, author: Author) -> int:
        names = plan.names or ("",) * plan.channels
        channels = list(
            zip(range(plan.channels), plan.centers_hz.tolist(), plan.widths_hz.tolist(), names, strict=True)
        )
        sensor_id, origin, radio = author
        identity = (sensor_id, origin, channels, radio) if radio else (sensor_id, origin, channels)
        digest = hashlib.sha256(repr(identity).encode()).hexdigest()
        with self._database as database:
            database.execute("INSERT OR IGNORE INTO bands VALUES (NULL, ?, ?, ?)", (sensor_id, origin, digest))
            (band,) = database.execute("SELECT id FROM bands WHERE digest = ?", (digest,)).fetchone()
            database.executemany(
                "INSERT OR IGNORE INTO channels VALUES (?, ?, ?, ?, ?)", [(band, *c) for c in channels]
            )
            if radio:
                database.execute(RADIOS_TABLE)
                database.execute("INSERT OR IGNORE INTO radios VALUES (?, ?)", (band, radio))
        return int(band)

    def _write(self, periods: list[_Period]) -> None:
        for period in periods:
            number, row = self._written
            with self._database as database:
                values = row if number == period.number else None, self._band, period.start_unix_s, period.length_s
                row = database.execute("INSERT OR REPLACE INTO periods VALUES (?, ?, ?, ?)", values).lastrowid
                records = ((row, channel, *record) for channel, record in enumerate(_records(period)))
                database.executemany("INSERT OR REPLACE INTO activity VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?)", records)
            self._written = period.number, row


def _records(period: _Period) -> list[list[float]]:
    """Levels are SNRs. SQLite stores NaN as NULL."""
    heard = period.activity
    with np.errstate(divide="ignore", invalid="ignore"):
        levels_db = np.round(10 * np.log10([heard.level_s / heard.busy_s - 1, heard.highest - 1]), 1)
    levels_db[~np.isfinite(levels_db)] = np.nan
    times_s = heard.heard_s, heard.known_s, heard.busy_s, period.granted_s
    records: list[list[float]] = np.column_stack([*times_s, heard.bursts, heard.longest_s, *levels_db]).tolist()
    return records
