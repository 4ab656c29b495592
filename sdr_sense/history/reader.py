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
_WITHIN = "start_unix_s + 0 >= ? AND start_unix_s + 0 < ?"  # text in its place counts as 0, and is reported as damage


class Band(NamedTuple):
    id: int
    grid: Grid
    origin: str
    """``simulated``, ``replay``, or nothing for the air."""
    radio: str
    start_unix_s: float
    end_unix_s: float
    periods: int
    starts_within: tuple[float, float]
    """Only the periods that start from the first time on, and before the second, are read."""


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


def bands_in(database: sqlite3.Connection, within: tuple[float, float] = (-math.inf, math.inf)) -> list[Band]:
    """Those that have any period which starts within two times."""
    query = f"""SELECT bands.id, sensor_id, origin, min(start_unix_s), max(start_unix_s + length_s), count(*)
        FROM bands JOIN periods ON band = bands.id WHERE {_WITHIN} GROUP BY bands.id"""
    has_radios = database.execute("SELECT 1 FROM sqlite_master WHERE name = 'radios'").fetchone()
    radios = dict(database.execute("SELECT band, radio FROM radios")) if has_radios else {}
    bands = []
    for band, sensor_id, origin, start_s, end_s, periods in database.execute(query, within).fetchall():
        if not all(isinstance(time_s, float) and math.isfinite(time_s) for time_s in (start_s, end_s)):
            raise InputError(f"the history is damaged: band {band} has no proper times")
        grid, radio = _grid(database, band, str(sensor_id)), str(radios.get(band, ""))
        bands.append(Band(band, grid, str(origin), radio, start_s, end_s, periods, within))
    return bands


def stretches_of(database: sqlite3.Connection, band: Band, least_gap_s: float) -> Floats:
    """Rows of a start and an end, between which the band has no gap that is longer."""
    query = f"SELECT start_unix_s, start_unix_s + length_s FROM periods WHERE band = ? AND {_WITHIN} ORDER BY 1"
    stretches: list[list[float]] = []
    for start_s, end_s in database.execute(query, (band.id, *band.starts_within)):
        if stretches and start_s <= stretches[-1][1] + least_gap_s:
            stretches[-1][1] = max(stretches[-1][1], end_s)
        else:
            stretches.append([start_s, end_s])
    return np.array(stretches, np.float64)


def recorded_s(database: sqlite3.Connection, band: Band) -> float:
    query = f"SELECT total(length_s) FROM periods WHERE band = ? AND {_WITHIN}"
    return float(database.execute(query, (band.id, *band.starts_within)).fetchone()[0])


def records_of(database: sqlite3.Connection, band: Band) -> Iterator[Records]:
    """In the order in which they were written."""
    rows = database.execute(
        f"""SELECT {", ".join(Records._fields)} FROM periods CROSS JOIN activity ON period = id
        WHERE band = ? AND channel BETWEEN 0 AND ? AND {_WITHIN} ORDER BY id, channel""",
        (band.id, band.grid.channels - 1, *band.starts_within),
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
