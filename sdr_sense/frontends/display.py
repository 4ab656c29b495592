"""The spectrum for display, gathered from what the tests compute anyway, and from a few looks at bursts.

A level is the power, in dB from full scale, that the narrowest channel would hold at that density.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from sdr_sense.dsp.filterbank import Welch, band_means
from sdr_sense.frontends.burst_looks import BurstLooks
from sdr_sense.jit import Floats, Ints, Samples
from sdr_sense.model.channels import ChannelPlan, Window
from sdr_sense.model.parts import Parts
from sdr_sense.stream.messages import Trace

_BINS = 2048  # in all traces together, or one for each channel if those are more
_MOST_DETAILS = 8
_SHOWN_SHARE = 0.49  # of the sample rate, to each side


class Display(Protocol):
    def take(self, floors: Sequence[Floats | None]) -> list[Trace]:
        """What was gathered since the last call: the whole band, and then each of its parts if they lie far apart.

        ``floors`` has the noise of each window's parts.
        """


class _Bins(NamedTuple):
    first_hz: float
    bin_hz: float
    windows: Ints
    """The one that each bin is taken from, or -1."""

    @property
    def centers_hz(self) -> Floats:
        return self.first_hz + self.bin_hz * np.arange(len(self.windows), dtype=np.float64)


def _ranges_hz(plan: ChannelPlan) -> list[tuple[float, float]]:
    gap_hz = float(plan.widths_hz.sum()) + 4 * plan.widest_hz  # a narrower gap takes too little room to cut out
    while len(clusters_hz := plan.clusters_hz(gap_hz)) > _MOST_DETAILS:
        gap_hz *= 2
    whole_hz = clusters_hz[0][0], clusters_hz[-1][1]
    return [whole_hz, *clusters_hz] if len(clusters_hz) > 1 else [whole_hz]


def _nearest_channels(plan: ChannelPlan, hz: Floats) -> Ints:
    order = np.argsort(plan.centers_hz)
    rising_hz = plan.centers_hz[order]
    return order[np.searchsorted((rising_hz[:-1] + rising_hz[1:]) / 2, hz)]


def _trace(bins: _Bins, levels: Floats) -> Trace:
    """``levels`` has the rows mean, peak and floor. NaN is written as null."""
    with np.errstate(divide="ignore", invalid="ignore"):
        power_db, peak_db, floor_db = np.round(10 * np.log10(levels), 1).tolist()
    return Trace(first_hz=bins.first_hz, bin_hz=bins.bin_hz, power_db=power_db, peak_db=peak_db, floor_db=floor_db)


class WindowDisplay:
    """Stitches the windows' spectra. Each bin comes from the window of the channel that is nearest to it."""

    def __init__(self, plan: ChannelPlan, windows: Sequence[Window], parts: Sequence[Parts], welch: Welch) -> None:
        self._plan, self._windows, self._parts, self._welch = plan, windows, parts, welch
        self._totals, self._peaks = np.zeros((2, len(windows), welch.size))
        self._counts = np.zeros(len(windows), np.int64)
        self._bursts = BurstLooks(welch)
        self._window_of = np.empty(plan.channels, np.int64)
        for index, window in enumerate(windows):
            self._window_of[window.channels] = index
        ranges_hz = _ranges_hz(plan)
        self._traces = [self._bins(*range_hz, max(_BINS // len(ranges_hz), plan.channels)) for range_hz in ranges_hz]

    def add(self, index: int, spectrum: Floats) -> None:
        self._totals[index] += spectrum
        np.maximum(self._peaks[index], spectrum, out=self._peaks[index])
        self._counts[index] += 1

    def follow(self, index: int, samples: Samples | None, has_new_burst: bool) -> None:
        """Take what the watch has just examined, or None for a gap. Bursts add only to the peaks."""
        if samples is None:
            self._bursts.forget()
            return
        for spectrum in self._bursts.spectra(samples, has_new_burst):
            np.fmax(self._peaks[index], spectrum, out=self._peaks[index])

    def take(self, floors: Sequence[Floats | None]) -> list[Trace]:
        self._bursts.renew_budget()
        traces = [_trace(bins, self._levels(bins, floors)) for bins in self._traces]
        self._totals[:], self._peaks[:], self._counts[:] = 0, 0, 0
        return traces

    def _bins(self, low_hz: float, high_hz: float, most: int) -> _Bins:
        rate_hz = self._welch.rate_hz
        count = max(1, min(most, math.floor((high_hz - low_hz) / rate_hz * self._welch.size)))
        bin_hz = (high_hz - low_hz) / count
        centers_hz = low_hz + (np.arange(count, dtype=np.float64) + 0.5) * bin_hz
        windows = self._window_of[_nearest_channels(self._plan, centers_hz)]
        tunings_hz = np.array([window.center_hz for window in self._windows])[windows]
        is_heard = np.abs(centers_hz - tunings_hz) <= _SHOWN_SHARE * rate_hz + bin_hz / 2
        return _Bins(float(centers_hz[0]), bin_hz, np.where(is_heard, windows, -1))

    def _levels(self, bins: _Bins, floors: Sequence[Floats | None]) -> Floats:
        levels, centers_hz = np.full((3, len(bins.windows)), np.nan), bins.centers_hz
        for index in np.flatnonzero(self._counts).tolist():
            taken, parts, floor = bins.windows == index, self._parts[index], floors[index]
            offsets_hz = centers_hz[taken] - self._windows[index].center_hz
            lows, highs = self._welch.channel_edges(offsets_hz, bins.bin_hz)
            edges = np.clip(lows, 0, self._welch.size - 1), np.clip(highs, 1, self._welch.size)
            levels[0, taken] = band_means(self._totals[index], *edges) / self._counts[index]
            levels[1, taken] = band_means(self._peaks[index], *edges)
            if floor is not None:
                order = np.argsort(parts.offsets_hz)
                levels[2, taken] = np.interp(offsets_hz, parts.offsets_hz[order], floor[order])
        levels *= min(1.0, self._plan.narrowest_hz / self._welch.rate_hz)
        return levels


class ChannelDisplay:
    """For a mixer, which hears a channel only as a whole. An even grid has one bin for each."""

    def __init__(self, plan: ChannelPlan) -> None:
        self._totals, self._peaks, self._counts = np.zeros((3, plan.channels))
        count = plan.channels if plan.is_even else min(_BINS, round(8 * plan.span_hz / plan.narrowest_hz))
        bin_hz = plan.span_hz / count
        centers_hz = float(plan.lows_hz.min()) + (np.arange(count, dtype=np.float64) + 0.5) * bin_hz
        self._channels = _nearest_channels(plan, centers_hz)
        is_inside = np.abs(centers_hz - plan.centers_hz[self._channels]) <= plan.widths_hz[self._channels] / 2
        self._bins = _Bins(float(centers_hz[0]), bin_hz, np.where(is_inside, 0, -1))

    def add(self, channels: list[int], over_noise: float) -> None:
        self._totals[channels] += over_noise
        self._peaks[channels] = np.maximum(self._peaks[channels], over_noise)
        self._counts[channels] += 1

    def take(self, floors: Sequence[Floats | None]) -> list[Trace]:
        counts = np.where(self._counts > 0, self._counts, np.nan)
        over_noise = np.array(
            [self._totals / counts, np.where(self._counts > 0, self._peaks, np.nan), np.ones(len(counts))]
        )
        levels = (over_noise * (np.nan if floors[0] is None else floors[0]))[:, self._channels]
        self._totals[:], self._peaks[:], self._counts[:] = 0, 0, 0
        return [_trace(self._bins, np.where(self._bins.windows == 0, levels, np.nan))]
