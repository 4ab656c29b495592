"""A survey's picture: the spectrum over the waterfall. Parts of the band that lie far apart get a panel each."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.image import AxesImage

from sdr_sense.jit import Floats
from sdr_sense.model.channels import ChannelPlan
from sdr_sense.plotting import COLOURS, save_png, short_label
from sdr_sense.survey.conduct import Result
from sdr_sense.survey.notebook import Notebook

_MOST_PANELS = 4
_MOST_NAMED_CHANNELS = 50
_COLUMNS = 900  # a narrow burst must not fall between two pixels
_UNDER_FLOOR_DB, _LEAST_RANGE_DB = 4.0, 20.0


def draw(result: Result, path: Path) -> None:
    """Levels are what a channel of the narrowest width would hold at that density."""
    plan, books = result.source.plan, result.hearing.notebooks
    panels_hz = _panels_hz(plan, books)
    shift_db = 10 * np.log10(plan.narrowest_hz / books[0].rate_hz)
    floor_db = min(10 * np.log10(book.floors.min()) for book in books) + shift_db
    top_db = max(10 * np.log10(book.waterfall()[:, _shown(plan, book, books)].max()) for book in books) + shift_db
    scale = Normalize(floor_db - _UNDER_FLOOR_DB, max(top_db, floor_db + _LEAST_RANGE_DB))
    figure = Figure(figsize=(12, 7.5), layout="constrained")
    widths = [high_hz - low_hz for low_hz, high_hz in panels_hz]
    grid = figure.subplots(
        2, len(panels_hz), sharex="col", sharey="row", squeeze=False, width_ratios=widths, height_ratios=[2, 3]
    )
    for (low_hz, high_hz), above, below in zip(panels_hz, *grid, strict=True):
        for book in books:
            image = _draw_window(above, below, book, _shown(plan, book, books), shift_db, scale)
        _mark_channels(above, plan, low_hz, high_hz)
        below.set(xlim=(low_hz / 1e6, high_hz / 1e6), xlabel="Frequency (MHz)")
        below.ticklabel_format(axis="x", useOffset=False)
    grid[0, 0].set(ylabel="Level (dBFS in one channel)", ylim=(floor_db - 3 * _UNDER_FLOOR_DB, (scale.vmax or 0) + 3))
    grid[1, 0].set(ylabel="Time heard (s)", ylim=(max(book.heard_s for book in books), 0))
    handles, labels = grid[0, 0].get_legend_handles_labels()
    figure.legend(handles[:3], labels[:3], loc="outside upper center", ncols=3, frameon=False)
    figure.colorbar(image, ax=list(grid[1]), label="Level (dBFS in one channel)", pad=0.01)
    save_png(figure, path)


def _panels_hz(plan: ChannelPlan, books: list[Notebook]) -> list[tuple[float, float]]:
    if len(books) == 1:
        return [(books[0].window.center_hz - books[0].rate_hz / 2, books[0].window.center_hz + books[0].rate_hz / 2)]
    gap_hz = 4 * books[0].rate_hz
    while len(clusters_hz := plan.clusters_hz(gap_hz)) > _MOST_PANELS:
        gap_hz *= 2
    return clusters_hz


def _shown(plan: ChannelPlan, book: Notebook, books: list[Notebook]) -> slice:
    """The bins to draw: all of a lone window, and otherwise those that its channels span."""
    if len(books) == 1:
        return slice(None)
    channels, hz = book.window.channels, book.window.center_hz + book.offsets_hz
    first, end = np.searchsorted(hz, [plan.lows_hz[channels].min(), plan.highs_hz[channels].max()])
    return slice(max(0, first - 1), end + 1)


def _draw_window(
    above: Axes, below: Axes, book: Notebook, shown: slice, shift_db: float, scale: Normalize
) -> AxesImage:
    def level_db(density: Floats) -> Floats:
        return np.asarray(10 * np.log10(np.maximum(density, 1e-30)) + shift_db)

    rows, mhz = book.waterfall()[:, shown].astype(np.float64), (book.window.center_hz + book.offsets_hz[shown]) / 1e6
    above.plot(mhz, level_db(rows.max(axis=0)), color=COLOURS[1], linewidth=0.6, label="highest")
    above.plot(mhz, level_db(rows.mean(axis=0)), color=COLOURS[0], linewidth=0.9, label="mean")
    parts = book.parts
    lows_mhz = (book.window.center_hz + parts.offsets_hz - parts.widths_hz / 2)[parts.firsts] / 1e6
    highs_mhz = lows_mhz + parts.widths_hz[parts.firsts] / 1e6
    above.hlines(level_db(book.floors[parts.firsts]), lows_mhz, highs_mhz, color="black", label="noise floor", zorder=3)
    merged = max(1, len(mhz) // _COLUMNS)
    columns = rows[:, : len(mhz) // merged * merged].reshape(len(rows), -1, merged).mean(axis=2)
    extent = mhz[0], mhz[columns.shape[1] * merged - 1], len(rows) * book.row_s, 0.0
    return below.imshow(level_db(columns), aspect="auto", extent=extent, norm=scale, interpolation="antialiased")


def _mark_channels(axes: Axes, plan: ChannelPlan, low_hz: float, high_hz: float) -> None:
    inside = np.flatnonzero((low_hz <= plan.centers_hz) & (plan.centers_hz <= high_hz))
    named = inside[:: -(-len(inside) // _MOST_NAMED_CHANNELS)].tolist()
    labels = [short_label(plan.label(channel)) for channel in named]
    rotation = 0 if sum(map(len, labels)) < 80 else 90
    axes.secondary_xaxis("top").set_xticks(plan.centers_hz[named] / 1e6, labels, rotation=rotation, parse_math=False)
    if len(inside) <= _MOST_NAMED_CHANNELS:
        for edge_hz in np.r_[plan.lows_hz[inside], plan.highs_hz[inside]].tolist():
            axes.axvline(edge_hz / 1e6, color="0.85", linewidth=0.6, zorder=0)
