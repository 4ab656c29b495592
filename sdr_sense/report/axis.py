"""The frequency axis of a plot that has a column for each channel."""

import math

import numpy as np
from matplotlib.axis import Axis
from matplotlib.ticker import ScalarFormatter

from sdr_sense.jit import Floats
from sdr_sense.stream.occupancy import Grid

_MOST_TICKS = 13


def channel_columns(axis: Axis, grid: Grid) -> Floats:
    """Label the axis, and return the columns' edges. Channels that overlap or lie apart stand side by side."""
    if grid.is_even:
        axis.set_label_text("Frequency (MHz)")
        axis.set_major_formatter(ScalarFormatter(useOffset=False))
        return np.linspace(*grid.range_hz(), grid.channels + 1, dtype=np.float64) / 1e6
    marked = range(0, grid.channels, math.ceil(grid.channels / _MOST_TICKS))
    axis.set_label_text("Each channel's centre (MHz)")
    axis.set_ticks(list(marked), [f"{grid.centers_hz[channel] / 1e6:.9g}" for channel in marked])
    return np.arange(grid.channels + 1, dtype=np.float64) - 0.5
