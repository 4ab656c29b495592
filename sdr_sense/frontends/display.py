"""The spectrum for display, gathered from what the tests compute anyway, and from snippets between them.

A level is the power, in dB from full scale, that the narrowest channel would hold at that density.
"""

import math
from collections.abc import Generator, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from sdr_sense.dsp.filterbank import BINS_PER_CHANNEL, Welch, band_means
from sdr_sense.frontends.snippets import BurstSnippets, RowSnippets
from sdr_sense.jit import Floats, Ints, Samples
from sdr_sense.model.channels import ChannelPlan, Window
from sdr_sense.model.parts import Parts
from sdr_sense.stream.messages import ROW_STEP_DB, Rows, Trace

_BINS = 2048  # in all traces together, or one for each channel if those are more
_MOST_DETAILS = 8
_SHOWN_SHARE = 0.49  # of the sample rate, to each side
_ROW_S, _ROWS_IN_INTERVAL = 0.005, 32  # a row is no shorter than the first, nor than an interval over the second
_ROW_BINS = 512  # across the sample rate, at most
_ROW_SAMPLES = 128, 8192  # that a row's spectrum rests on: enough for some bins, and few enough to be cheap
_UNDER_FLOOR_DB = 20.0  # how far below the lowest floor a row's level can be told


class Picture(NamedTuple):
    traces: list[Trace]
    """The whole band, and then each of its parts if they lie far apart."""
    rows: Rows | None = None


class Display(Protocol):
    def take(self, floors: Sequence[Floats | None]) -> Generator[None, None, Picture]:
        """What was gathered until the first step. The steps are short, so that the sensing can go on between them.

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
        self._bursts = [BurstSnippets(welch.samples) for _ in windows]
        self._rows: _RowMaker | None = None
        self._window_of = np.empty(plan.channels, np.int64)
        for index, window in enumerate(windows):
            self._window_of[window.channels] = index
        ranges_hz = _ranges_hz(plan)
        self._traces = [self._bins(*range_hz, max(_BINS // len(ranges_hz), plan.channels)) for range_hz in ranges_hz]

    def add(self, index: int, spectrum: Floats) -> None:
        self._totals[index] += spectrum
        np.maximum(self._peaks[index], spectrum, out=self._peaks[index])
        self._counts[index] += 1

    def keep_rows(self, interval_s: float) -> None:
        """For a watch on a single window."""
        self._rows = _RowMaker(self._plan, self._windows[0], self._welch.rate_hz, interval_s)

    def follow(self, index: int, samples: Samples, first: int, has_new_burst: bool) -> None:
        """Take what the watch has just examined. Bursts add only to the peaks."""
        self._bursts[index].follow(samples, has_new_burst)
        if self._rows is not None:
            self._rows.snippets.follow(samples, first, has_new_burst)

    def note_gap(self) -> None:
        for bursts in self._bursts:
            bursts.forget()
        if self._rows is not None:
            self._rows.snippets.forget()

    def take(self, floors: Sequence[Floats | None]) -> Generator[None, None, Picture]:
        heard = np.flatnonzero(self._counts).tolist()
        means, peaks = self._totals[heard] / self._counts[heard, None], self._peaks[heard]
        self._totals[:], self._peaks[:], self._counts[:] = 0, 0, 0
        levels = [np.full((3, len(bins.windows)), np.nan) for bins in self._traces]
        for index, mean, peak in zip(heard, means, peaks, strict=True):
            for snippet in self._bursts[index].take():
                yield
                np.fmax(peak, self._welch.spectrum(snippet), out=peak)
            for bins, of_bins in zip(self._traces, levels, strict=True):
                yield
                self._fill(of_bins, bins, index, (mean, peak), floors[index])
        traces = []
        for bins, of_bins in zip(self._traces, levels, strict=True):
            yield
            traces.append(_trace(bins, of_bins))
        if self._rows is None or floors[0] is None:
            return Picture(traces)
        return Picture(traces, (yield from self._rows.take(float(floors[0].min()))))

    def _bins(self, low_hz: float, high_hz: float, most: int) -> _Bins:
        rate_hz = self._welch.rate_hz
        count = max(1, min(most, math.floor((high_hz - low_hz) / rate_hz * self._welch.size)))
        bin_hz = (high_hz - low_hz) / count
        centers_hz = low_hz + (np.arange(count, dtype=np.float64) + 0.5) * bin_hz
        windows = self._window_of[_nearest_channels(self._plan, centers_hz)]
        tunings_hz = np.array([window.center_hz for window in self._windows])[windows]
        is_heard = np.abs(centers_hz - tunings_hz) <= _SHOWN_SHARE * rate_hz + bin_hz / 2
        return _Bins(float(centers_hz[0]), bin_hz, np.where(is_heard, windows, -1))

    def _fill(
        self, levels: Floats, bins: _Bins, index: int, spectra: tuple[Floats, Floats], floor: Floats | None
    ) -> None:
        """Write a window's mean, peak and floor into those bins that are taken from it."""
        taken, parts = bins.windows == index, self._parts[index]
        offsets_hz = bins.centers_hz[taken] - self._windows[index].center_hz
        for row, spectrum in enumerate(spectra):
            levels[row, taken] = band_means(spectrum, *_edges(self._welch, offsets_hz, bins.bin_hz))
        if floor is not None:
            order = np.argsort(parts.offsets_hz)
            levels[2, taken] = np.interp(offsets_hz, parts.offsets_hz[order], floor[order])
        levels[:, taken] *= _channel_share(self._plan, self._welch)


def _edges(welch: Welch, offsets_hz: Floats, bin_hz: float) -> tuple[Floats, Floats]:
    lows, highs = welch.channel_edges(offsets_hz, bin_hz)
    return np.clip(lows, 0, welch.size - 1), np.clip(highs, 1, welch.size)


def _channel_share(plan: ChannelPlan, welch: Welch) -> float:
    return min(1.0, plan.narrowest_hz / welch.rate_hz)


class _RowMaker:
    """The rows of a waterfall, over the part of the band that the window holds."""

    def __init__(self, plan: ChannelPlan, window: Window, rate_hz: float, interval_s: float) -> None:
        fewest, most = _ROW_SAMPLES
        row = max(fewest, round(max(_ROW_S, interval_s / _ROWS_IN_INTERVAL) * rate_hz))
        self._welch = Welch(rate_hz, max(plan.narrowest_hz, BINS_PER_CHANNEL * rate_hz / _ROW_BINS), min(row, most))
        self._welch.spectrum(np.zeros(self._welch.samples, np.complex64))  # it makes its tables on first use
        self.snippets = RowSnippets(row, self._welch.samples)
        low_hz = max(float(plan.lows_hz.min()), window.center_hz - rate_hz / 2)
        high_hz = min(float(plan.highs_hz.max()), window.center_hz + rate_hz / 2)
        count = max(1, math.floor((high_hz - low_hz) / rate_hz * self._welch.size))
        self._bin_hz = (high_hz - low_hz) / count
        self._first_hz = low_hz + self._bin_hz / 2
        offsets_hz = self._first_hz + self._bin_hz * np.arange(count, dtype=np.float64) - window.center_hz
        self._edges, self._share = _edges(self._welch, offsets_hz, self._bin_hz), _channel_share(plan, self._welch)

    def take(self, lowest_floor: float) -> Generator[None, None, Rows]:
        (first, snippets), rate_hz = self.snippets.take(), self._welch.rate_hz
        powers = np.full((len(snippets), len(self._edges[0])), np.nan)
        for row, snippet in enumerate(snippets):
            if snippet is not None:
                yield
                powers[row] = band_means(self._welch.spectrum(snippet), *self._edges)
        yield
        with np.errstate(divide="ignore"):
            steps = (10 * np.log10(powers / lowest_floor, dtype=np.float32) + _UNDER_FLOOR_DB) / ROW_STEP_DB
        codes = np.nan_to_num(np.clip(np.rint(steps) + 1, 1, 255)).astype(np.uint8)
        return Rows(
            start_s=first / rate_hz,
            row_s=self.snippets.row / rate_hz,
            first_hz=self._first_hz,
            bin_hz=self._bin_hz,
            base_db=10 * math.log10(lowest_floor * self._share) - _UNDER_FLOOR_DB,
            levels=[row.tobytes() for row in codes],
        )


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

    def take(self, floors: Sequence[Floats | None]) -> Generator[None, None, Picture]:
        counts = np.where(self._counts > 0, self._counts, np.nan)
        over_noise = np.array(
            [self._totals / counts, np.where(self._counts > 0, self._peaks, np.nan), np.ones(len(counts))]
        )
        levels = (over_noise * (np.nan if floors[0] is None else floors[0]))[:, self._channels]
        self._totals[:], self._peaks[:], self._counts[:] = 0, 0, 0
        yield
        return Picture([_trace(self._bins, np.where(self._bins.windows == 0, levels, np.nan))])
