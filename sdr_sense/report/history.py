"""The report of a history: every period as CSV, each channel's totals, and time against frequency."""

import csv
import io
import logging
import math
import sqlite3
from collections.abc import Iterator
from datetime import UTC, datetime
from functools import lru_cache
from pathlib import Path

import numpy as np

from sdr_sense.errors import InputError
from sdr_sense.files import atomic_write, csv_cell, write_csv
from sdr_sense.history.database import open_to_read
from sdr_sense.history.reader import Band, Records, bands_in, records_of
from sdr_sense.jit import Floats
from sdr_sense.report.history_plot import Picture, plot_history, time_axis
from sdr_sense.settings.units import format_count

MOST_PICTURES = 4
_PLACE = "band", "sensor_id", "channel", "name", "center_hz", "width_hz"
_FIGURES = "heard_share", "occupancy", "granted_share", "bursts", "mean_burst_s", "longest_burst_s"
_LEVELS = "mean_level_db", "peak_level_db"

_log = logging.getLogger(__name__)


class _Totals:
    """Each channel's records as one."""

    def __init__(self, channels: int) -> None:
        self._sums, self._level_s = np.zeros((len(Records._fields), channels)), np.zeros(channels)
        self._longest_s, self._peak_db = np.zeros(channels), np.full(channels, np.nan)

    def add(self, records: Records) -> None:
        channels = records.channel.astype(np.int64)
        for total, column in zip(self._sums, records, strict=True):
            total += np.bincount(channels, np.nan_to_num(column), len(total))
        np.add.at(self._level_s, channels, records.busy_s * np.nan_to_num(10 ** (records.mean_level_db / 10)))
        np.maximum.at(self._longest_s, channels, records.longest_burst_s)
        np.fmax.at(self._peak_db, channels, records.peak_level_db)

    def records(self) -> Records:
        sums = Records(*self._sums)
        with np.errstate(divide="ignore", invalid="ignore"):
            mean_db = np.round(10 * np.log10(self._level_s / sums.busy_s), 1)
        return sums._replace(longest_burst_s=self._longest_s, mean_level_db=mean_db, peak_level_db=self._peak_db)


def report_history(path: Path, folder: Path, within: tuple[float, float] = (-math.inf, math.inf)) -> None:
    """Of the periods that start within two times."""
    periods, totals, plot = folder / "history.csv", folder / "occupancy.csv", folder / "history.png"
    with open_to_read(path) as database:
        bands = bands_in(database, within)
        if not bands and (others := bands_in(database)):
            first, last = _utc(min(b.start_unix_s for b in others)), _utc(max(b.end_unix_s for b in others))
            raise InputError(f"{path} holds no period between --from and --to; it runs from {first} to {last}")
        if not bands:
            raise InputError(f"{path} holds no period yet")
        if len(bands) > MOST_PICTURES:
            _log.warning(
                f"The plot shows the first {MOST_PICTURES} of {len(bands)} bands; the CSV files have them all."
            )
        pictures = {band.id: Picture(band, time_axis(database, band)) for band in bands[:MOST_PICTURES]}
        with atomic_write(periods) as file:
            text = io.TextIOWrapper(file, "utf-8", newline="")
            summary = [record for band in bands for record in _export(database, band, text, pictures.get(band.id))]
            text.detach()
    write_csv(totals, summary)
    plot_history(list(pictures.values()), plot)
    _log.info(
        f"Wrote {periods}, {totals} and {plot} from {format_count(sum(band.periods for band in bands), 'period')}."
    )


def _export(
    database: sqlite3.Connection, band: Band, text: io.TextIOWrapper, picture: Picture | None
) -> Iterator[dict[str, object]]:
    """Write a band's periods, and yield its totals."""
    grid, totals, writer = band.grid, _Totals(band.grid.channels), csv.writer(text)
    places = [
        (band.id, grid.sensor_id, i, grid.name(i), grid.centers_hz[i], grid.widths_hz[i]) for i in range(grid.channels)
    ]
    cells = [tuple(map(csv_cell, place)) for place in places]
    if not text.tell():
        writer.writerow(["start_utc", "length_s", *_PLACE, *_FIGURES, *_LEVELS, "radio"])
    for records in records_of(database, band):
        totals.add(records)
        if picture is not None:
            picture.add(records)
        times = records.start_unix_s.tolist(), records.length_s.round(6).tolist(), records.channel.tolist()
        for start_unix_s, length_s, channel, figures in zip(*times, _figures(records), strict=True):
            writer.writerow((_utc(start_unix_s), length_s, *cells[int(channel)], *figures, csv_cell(band.radio)))
    for place, figures in zip(places, _figures(totals.records()), strict=True):
        yield dict(zip((*_PLACE, *_FIGURES, *_LEVELS, "radio"), (*place, *figures, band.radio), strict=True))


def _figures(records: Records) -> Iterator[list[float | None]]:
    def ratio(part: Floats, whole: Floats) -> Floats:
        return np.asarray(np.divide(part, whole, out=np.full(len(part), np.nan), where=whole > 0))

    table = np.column_stack(
        [
            np.minimum(1.0, ratio(records.heard_s, records.length_s)),
            ratio(records.busy_s, records.known_s),
            ratio(records.granted_s, records.length_s),
            records.bursts,
            ratio(records.busy_s, records.bursts),
            records.longest_burst_s,
            records.mean_level_db,
            records.peak_level_db,
        ]
    )
    return ([value if math.isfinite(value) else None for value in row] for row in table.round(6).tolist())


@lru_cache(2)
def _utc(unix_s: float) -> str:
    try:
        return datetime.fromtimestamp(unix_s, UTC).isoformat(timespec="milliseconds")
    except (ValueError, OverflowError, OSError):
        raise InputError(f"the history is damaged: a period starts at the time {unix_s:g}") from None
