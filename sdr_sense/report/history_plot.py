"""A history's picture: for each band its occupancy, its levels and the share heard, in time and frequency."""

import math
from collections.abc import Sequence
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
from matplotlib import colormaps, dates
from matplotlib.figure import Figure, SubFigure

from sdr_sense.history.reader import Band, Records
from sdr_sense.jit import Floats
from sdr_sense.plotting import save_png, short_label
from sdr_sense.report.axis import channel_columns, name_columns
from sdr_sense.settings.units import format_count

_ROWS, _COLUMNS = 480, 512
_LEAST_ROWS = 1e-6  # that a record covers, so that one without length has a place too
_CLOCK_FROM_S = 600.0  # a shorter history is drawn in seconds from its start
_NOT_HEARD = "#d9d9d9"
_S_PER_DAY = 86400


class Picture:
    """Sums over cells of time and channels. Where several share a cell it shows their mean, so areas stay true."""

    def __init__(self, band: Band) -> None:
        self.band, self.span_s = band, band.end_unix_s - band.start_unix_s
        self._merged = math.ceil(band.grid.channels / _COLUMNS)
        self._sums = np.zeros((5, _ROWS, math.ceil(band.grid.channels / self._merged)))

    def add(self, records: Records) -> None:
        """Each record is spread over the rows that it covers."""
        rows_per_s = _ROWS / (self.span_s or 1.0)
        tops = np.clip((records.start_unix_s - self.band.start_unix_s) * rows_per_s, 0, _ROWS - _LEAST_ROWS)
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


def _draw(figure: SubFigure, picture: Picture) -> None:
    band, by_clock = picture.band, picture.span_s >= _CLOCK_FROM_S and not picture.band.origin
    first, last, unit = 0.0, picture.span_s, "s"
    if by_clock:
        first = float(dates.date2num(datetime.fromtimestamp(band.start_unix_s, UTC)))  # type: ignore[no-untyped-call]
        last = first + picture.span_s / _S_PER_DAY
    elif picture.span_s >= 3 * 3600:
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
    origin = f" ({short_label(band.origin)})" if band.origin else ""
    figure.suptitle(
        f"{short_label(band.grid.sensor_id)}{origin}: {format_count(band.grid.channels, 'channel')}, really heard "
        f"for {picture.heard_share():.1%} of the time that the sensor ran. Grey has no figure.",
        parse_math=False,
    )
