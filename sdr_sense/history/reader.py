"""Reading a history in pieces, so that its length costs no memory."""

import math
import sqlite3
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from sdr_sense.errors import InputError
from sdr_sense.jit import Floats
from sdr_sense.model.channels import ChannelPlan
from sdr_sense.settings.schema import MAX_CHANNELS
from sdr_sense.stream.occupancy import Grid

_ROWS = 8192


class Band(NamedTuple):
    id: int
    grid: Grid
    origin: str
    """``simulated``, ``replay``, or nothing for the air."""
    start_unix_s: float
    end_unix_s: float
    periods: int


class Records(NamedTuple):
    """Some rows, as columns. A level is NaN where nobody was heard."""

    start_unix_s: Floats
    length_s: Floats
    channel: Floats
    heard_s: Floats
    known_s: Floats
    busy_s: Floats
    granted_s: Floats
    bursts: Floats
    longest_burst_s: Floats
    mean_level_db: Floats
    peak_level_db: Floats


def bands_in(database: sqlite3.Connection) -> list[Band]:
    """Those that have any period."""
    query = """SELECT bands.id, sensor_id, origin, min(start_unix_s), max(start_unix_s + length_s), count(*)
        FROM bands JOIN periods ON band = bands.id GROUP BY bands.id"""
    bands = []
    for band, sensor_id, origin, start_s, end_s, periods in database.execute(query).fetchall():
        if not all(isinstance(time_s, float) and math.isfinite(time_s) for time_s in (start_s, end_s)):
            raise InputError(f"the history is damaged: band {band} has no proper times")
        bands.append(Band(band, _grid(database, band, str(sensor_id)), str(origin), start_s, end_s, periods))
    return bands


def records_of(database: sqlite3.Connection, band: Band) -> Iterator[Records]:
    """In the order in which they were written."""
    rows = database.execute(
        f"""SELECT {", ".join(Records._fields)} FROM periods CROSS JOIN activity ON period = id
        WHERE band = ? AND channel BETWEEN 0 AND ? ORDER BY id, channel""",
        (band.id, band.grid.channels - 1),
    )
    while some := rows.fetchmany(_ROWS):
        try:
            yield Records(*np.array(some, np.float64).T)
        except ValueError:
            raise InputError("the history is damaged: it has text where a number belongs") from None


def _grid(database: sqlite3.Connection, band: int, sensor_id: str) -> Grid:
    query = "SELECT center_hz, width_hz, name FROM channels WHERE band = ? ORDER BY channel LIMIT ?"
    rows = database.execute(query, (band, MAX_CHANNELS)).fetchall()
    if not rows or not all(isinstance(hz, float) for row in rows for hz in row[:2]):
        raise InputError(f"the history is damaged: band {band} has no proper channels")
    centers_hz, widths_hz, names = zip(*rows, strict=True)
    plan = ChannelPlan.listed(centers_hz, widths_hz)
    return Grid(sensor_id, centers_hz, widths_hz, tuple(map(str, names)) if any(names) else (), plan.is_even)
