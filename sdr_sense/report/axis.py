"""The frequency axis of a plot that has a column for each channel."""

import math

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.ticker import MaxNLocator, ScalarFormatter

from sdr_sense.jit import Floats
from sdr_sense.plotting import short_label
from sdr_sense.stream.occupancy import Grid

_MOST_NAMES = 64


def channel_columns(axis: Axis, grid: Grid, most_ticks: int = 13) -> Floats:
    """Label the axis, and return the columns' edges. Channels that overlap or lie apart stand side by side."""
    if grid.is_even:
        axis.set_label_text("Frequency (MHz)")
        axis.set_major_locator(MaxNLocator(most_ticks, steps=[1, 2, 5, 10]))
        axis.set_major_formatter(ScalarFormatter(useOffset=False))
        return np.linspace(*grid.range_hz(), grid.channels + 1, dtype=np.float64) / 1e6
    marked = range(0, grid.channels, math.ceil(grid.channels / most_ticks))
    axis.set_label_text("Each channel's centre (MHz)")
    axis.set_ticks(list(marked), [f"{grid.centers_hz[channel] / 1e6:.9g}" for channel in marked])
    return np.arange(grid.channels + 1, dtype=np.float64) - 0.5


def name_columns(axes: Axes, grid: Grid, edges: Floats, room: int) -> None:
    """Put the channels' names, or every so manyth, along the top. ``room`` is for so many letters side by side."""
    if grid.names:
        named = list(range(0, grid.channels, math.ceil(grid.channels / min(_MOST_NAMES, 0.6 * room))))
        names = [short_label(grid.name(channel)) for channel in named]
        rotation = 0 if max(map(len, names)) * len(names) < room else 90
        middles = ((edges[:-1] + edges[1:]) / 2)[named]
        axes.secondary_xaxis("top").set_xticks(middles, names, rotation=rotation, parse_math=False)
