"""The occupancy plot."""

import logging
from collections.abc import Sequence
from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from sdr_sense.plotting import COLOURS, save_png, short_label
from sdr_sense.report.axis import channel_columns, name_columns
from sdr_sense.settings.units import format_count
from sdr_sense.stream.occupancy import BUSY, BUSY_GROUP, IDLE, UNKNOWN, Occupancy

_MAX_PANELS = 8
_MAX_PARTED_CHANNELS = 64
_LAYERS = (
    (BUSY, "busy, tested alone", "#8c3500"),
    (BUSY_GROUP, "in a busy group: may be idle", COLOURS[1]),
    (IDLE, "idle", COLOURS[4]),
    (UNKNOWN, "unknown", "#e4e4e4"),
)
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

    def steps_percent(counts: list[int]) -> list[float]:
        return [100 * count / band.intervals for count in (*counts, counts[-1])]

    axes.stackplot(
        edges,
        [steps_percent(band.counts[verdict]) for verdict, _, _ in _LAYERS],
        labels=[label for _, label, _ in _LAYERS],
        colors=[colour for _, _, colour in _LAYERS],
        step="post",
        linewidth=0,
    )
    axes.step(edges, steps_percent(band.looked), where="post", color="black", linewidth=1.4, label="looked at")
    withdrawn = steps_percent(band.withdrawn)
    axes.step(edges, withdrawn, where="post", color="black", linestyle=":", label="idle, then withdrawn")
    axes.margins(x=0)
    axes.set(ylim=(0, 102), ylabel="Share of intervals (%)")
    counts = f"{format_count(grid.channels, 'channel')}, {format_count(band.intervals, 'interval')}"
    title = f"Band {number}, {short_label(grid.sensor_id)}: {counts}"
    axes.set_title(title, loc="left", parse_math=False)
    if grid.channels <= _MAX_PARTED_CHANNELS:
        axes.vlines(edges[1:-1], 0, 100, color="white", linewidth=0.6)
    name_columns(axes, grid, edges, room=100)
