"""The occupancy plot."""

import logging
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from sdr_sense.plotting import COLOURS, save_png, short_label
from sdr_sense.report.axis import channel_columns, name_columns
from sdr_sense.settings.units import format_count, format_s
from sdr_sense.stream.occupancy import Occupancy

_MAX_PANELS = 8
_MAX_PARTED_CHANNELS = 64
_LAYERS = {
    "busy": "#8c3500",
    "in a busy group: may be idle": COLOURS[1],
    "granted": COLOURS[4],
    "neither: unknown, or held back": "#e4e4e4",
}
_log = logging.getLogger(__name__)


def plot_occupancy(bands: Sequence[Occupancy], path: Path) -> None:
    """Draw one panel for each band."""
    if len(bands) > _MAX_PANELS:
        _log.warning(f"The plot shows the first {_MAX_PANELS} of {len(bands)} bands; the CSV has them all.")
    shown = bands[:_MAX_PANELS]
    figure = Figure(figsize=(11, 0.6 + 3.8 * len(shown)), layout="constrained")
    for number, band in enumerate(shown, 1):
        _draw(figure.add_subplot(len(shown), 1, number), band, number)
    handles, labels = figure.axes[0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=len(labels), frameon=False)
    save_png(figure, path)


def _draw(axes: Axes, band: Occupancy, number: int) -> None:
    grid = band.grid
    edges = channel_columns(axes.xaxis, grid)

    times = band.times()
    # A user is heard a moment after starting, so busy and granted time can add up to a little more than all.
    tops = np.minimum(np.cumsum([times.busy_s, times.group_s, times.granted_s], axis=0) / times.length_s, 1)
    shares = np.diff(tops, axis=0, prepend=0, append=1)
    steps_percent = 100 * np.pad(shares, [(0, 0), (0, 1)], "edge")
    axes.stackplot(edges, steps_percent, labels=list(_LAYERS), colors=list(_LAYERS.values()), step="post", linewidth=0)
    axes.margins(x=0)
    axes.set(ylim=(0, 102), ylabel="Share of time (%)")
    counts = f"{format_count(grid.channels, 'channel')}, {format_s(times.length_s)}"
    title = f"Band {number}, {short_label(grid.sensor_id)}: {counts}"
    axes.set_title(title, loc="left", parse_math=False)
    if grid.channels <= _MAX_PARTED_CHANNELS:
        axes.vlines(edges[1:-1], 0, 100, color="white", linewidth=0.6)
    name_columns(axes, grid, edges, room=100)
