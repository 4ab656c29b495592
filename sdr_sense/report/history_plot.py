"""A history's picture: for each band its occupancy, its levels and the share heard, in time and frequency."""

import math
import sqlite3
from collections.abc import Sequence
from datetime import UTC, datetime
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib import colormaps, dates
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure

from sdr_sense.history.reader import Band, Records, recorded_s, stretches_of
from sdr_sense.jit import Floats
from sdr_sense.plotting import save_png, short_label
from sdr_sense.report.axis import channel_columns, name_columns
from sdr_sense.settings.units import format_count, format_s

_ROWS, _COLUMNS = 480, 512
_LEAST_ROWS = 1e-6  # that a record covers, so that one without length has a place too
_CLOCK_FROM_S = 600.0  # a shorter history is drawn in seconds from its start
_NOT_HEARD = "#d9d9d9"
_S_PER_DAY = 86400
_MOST_STRETCHED = 2.0  # a history that spans more than this times what it recorded has its gaps cut
_CUT_SHARE, _ALL_CUTS_SHARE = 0.03, 0.25  # of the recorded time: what is left of one gap, and of all together
_MOST_LABELS = 12
_RADIO_LETTERS = 24  # the end of a radio's name tells most


class TimeAxis(NamedTuple):
    """Long gaps between runs are cut short, or brief runs would be too thin to see. Places are in seconds."""

    times_unix_s: Floats
    places_s: Floats
    """Of each stretch's start and end, in turn."""

    @property
    def has_cuts(self) -> bool:
        return len(self.times_unix_s) > 2


def time_axis(database: sqlite3.Connection, band: Band) -> TimeAxis:
    drawn_s = recorded_s(database, band)
    is_mostly_gaps = band.end_unix_s - band.start_unix_s > _MOST_STRETCHED * drawn_s
    stretches = stretches_of(database, band, _CUT_SHARE * drawn_s if is_mostly_gaps else math.inf)
    steps_s = np.diff(stretches.ravel())
    steps_s[1::2] = drawn_s * min(_CUT_SHARE, _ALL_CUTS_SHARE / len(stretches))
    return TimeAxis(stretches.ravel(), np.append(0.0, np.cumsum(steps_s)))


class Picture:
    """Sums over cells of time and channels. Where several share a cell it shows their mean, so areas stay true."""

    def __init__(self, band: Band, axis: TimeAxis) -> None:
        self.band, self.axis, self.span_s = band, axis, float(axis.places_s[-1])
        self._merged = math.ceil(band.grid.channels / _COLUMNS)
        self._sums = np.zeros((5, _ROWS, math.ceil(band.grid.channels / self._merged)))

    def add(self, records: Records) -> None:
        """Each record is spread over the rows that it covers."""
        rows_per_s = _ROWS / (self.span_s or 1.0)
        tops = np.clip(np.interp(records.start_unix_s, *self.axis) * rows_per_s, 0, _ROWS - _LEAST_ROWS)
        bottoms = np.clip(tops + records.length_s * rows_per_s, tops + _LEAST_ROWS, _ROWS)
        columns = records.channel.astype(np.int64) // self._merged
        level_s = records.busy_s * np.nan_to_num(10 ** (records.mean_level_db / 10))
        values = records.length_s, records.heard_s, records.known_s, records.busy_s, level_s
        rows = np.floor(tops).astype(np.int64)
        while (covered := np.flatnonzero(rows < bottoms)).size:
            shares = (np.minimum(bottoms, rows + 1) - np.maximum(tops, rows)) / (bottoms - tops)
            for total, value in zip(self._sums, values, strict=True):
                np.add.at(total, (rows[covered], columns[covered]), (value * shares)[covered])
            rows += 1

    def panels(self) -> list[tuple[str, Floats, str, tuple[float, float]]]:
        """The title, the values, the colour map and the range of each."""
        length_s, heard_s, known_s, busy_s, level_s = self._sums
        with np.errstate(divide="ignore", invalid="ignore"):
            level_db = 10 * np.log10(level_s / busy_s)
            loudest_db = max(10.0, float(np.max(level_db, initial=0, where=np.isfinite(level_db))))
            return [
                ("Busy (% of the time known)", 100 * busy_s / known_s, "inferno", (0, 100)),
                ("SNR while busy (dB)", level_db, "viridis", (0, loudest_db)),
                ("Really heard (% of the time)", 100 * heard_s / length_s, "Blues", (0, 100)),
            ]

    def heard_share(self) -> float:
        return float(self._sums[1].sum() / (self._sums[0].sum() or 1.0))


def plot_history(pictures: Sequence[Picture], path: Path) -> None:
    figure = Figure(figsize=(14, 7 * len(pictures)), layout="constrained")
    places = figure.add_gridspec(len(pictures))
    for row, picture in enumerate(pictures):
        _draw(figure.add_subfigure(places[row]), picture)
    save_png(figure, path)


def _label_stretches(axes: Axes, axis: TimeAxis) -> None:
    """The start of each that has room for a label."""
    places_s: list[float] = []
    labels = []
    for unix_s, place_s in zip(axis.times_unix_s[::2].tolist(), axis.places_s[::2].tolist(), strict=True):
        if not places_s or place_s - places_s[-1] >= axis.places_s[-1] / _MOST_LABELS:
            places_s.append(place_s)
            labels.append(datetime.fromtimestamp(unix_s, UTC).strftime("%Y-%m-%d\n%H:%M:%S"))
    axes.set_yticks(places_s, labels)
    axes.set_ylabel(f"Start of each run (UTC). Gaps are cut out, which leaves {format_s(axis.places_s[-1])}.")


def _draw(figure: SubFigure, picture: Picture) -> None:
    band, has_cuts = picture.band, picture.axis.has_cuts
    by_clock = picture.span_s >= _CLOCK_FROM_S and not (band.origin or has_cuts)
    first, last, unit = 0.0, picture.span_s, "s"
    if by_clock:
        first = float(dates.date2num(datetime.fromtimestamp(band.start_unix_s, UTC)))  # type: ignore[no-untyped-call]
        last = first + picture.span_s / _S_PER_DAY
    elif picture.span_s >= 3 * 3600 and not has_cuts:
        last, unit = picture.span_s / 3600, "h"
    panels = figure.subplots(1, 3, sharey=True, width_ratios=[3, 3, 2])
    for axes, (title, values, colours, (low, high)) in zip(panels, picture.panels(), strict=True):
        edges = channel_columns(axes.xaxis, band.grid, most_ticks=5)
        colour_map = colormaps[colours].with_extremes(bad=_NOT_HEARD)
        extent = edges[0], edges[-1], last, first
        image = axes.imshow(
            values, colour_map, aspect="auto", extent=extent, vmin=low, vmax=high, interpolation="nearest"
        )
        figure.colorbar(image, ax=axes, location="bottom", label=title, pad=0.01)
        name_columns(axes, band.grid, edges, room=40)
    panels[0].set_ylabel("Time (UTC)" if by_clock else f"Time from the start ({unit})")
    if by_clock:
        locator = dates.AutoDateLocator()  # type: ignore[no-untyped-call]
        panels[0].yaxis.set(major_locator=locator, major_formatter=dates.ConciseDateFormatter(locator))  # type: ignore[no-untyped-call]
    if has_cuts:
        _label_stretches(panels[0], picture.axis)
    origin = f" ({short_label(band.origin)})" if band.origin else ""
    origin += f" on {short_label(band.radio[-_RADIO_LETTERS:])}" if band.radio else ""
    figure.suptitle(
        f"{short_label(band.grid.sensor_id)}{origin}: {format_count(band.grid.channels, 'channel')}, really heard "
        f"for {picture.heard_share():.1%} of the time that the sensor ran. Grey has no figure.",
        parse_math=False,
    )
