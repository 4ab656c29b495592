"""Summed periodograms of half-overlapping segments, with a segment in each lane.

SciPy's FFT alone takes twice as long as all of this.
"""

import numpy as np
from scipy import fft

from sdr_sense.dsp.fft import POINT, aligned, any_radix, passes, radix_4
from sdr_sense.dsp.lanes import LANES, load, splat, store
from sdr_sense.jit import Floats, Ints, Samples, Singles, fast_kernel

_FEW_SEGMENTS, _LONG_SEGMENT = LANES // 3, 4096  # most lanes would stay empty, so SciPy is quicker
_ROW = LANES + 1  # half segments, that the lanes' segments span


def smooth_sizes(limit: int) -> list[int]:
    """The numbers 2^a 3^b 5^c up to a limit, with at most three odd factors, since those cost most."""
    return sorted(
        odd << a
        for odd in (1, 3, 5, 9, 15, 25, 27, 45, 75, 125)
        for a in range(limit.bit_length())
        if odd << a <= limit
    )


class Periodograms:
    """For a window whose length is twice one of ``smooth_sizes``."""

    def __init__(self, window: Floats) -> None:
        size = len(window)
        self._radices, self._bins = passes(size)
        self._window = window.astype(np.float32)
        self._roots = np.exp(-2j * np.pi * np.arange(size) / size).astype(np.complex64)
        self._halves = np.zeros((size // 2, 2, _ROW), np.float32)
        self._points, self._sums = aligned(size * POINT + 5 * POINT), aligned(size * LANES)

    def total(self, samples: Samples, segments: int) -> Floats:
        """sum over segments of |FFT(window segment)|^2."""
        if segments <= _FEW_SEGMENTS and len(self._window) >= _LONG_SEGMENT:
            return self._total_of_few(samples, segments)
        work = self._halves, self._points, self._sums
        return _total(samples, segments, self._window, self._radices, self._roots, self._bins, *work)

    def _total_of_few(self, samples: Samples, segments: int) -> Floats:
        size = len(self._window)
        pieces = np.lib.stride_tricks.sliding_window_view(samples, size)[:: size // 2][:segments]
        spectra = fft.fft(pieces * self._window, overwrite_x=True)
        return np.asarray((spectra.real**2 + spectra.imag**2).sum(axis=0, dtype=np.float64))


@fast_kernel
def _total(
    x: Samples,
    segments: int,
    window: Singles,
    radices: Ints,
    roots: Samples,
    bins: Ints,
    halves: Singles,
    points: Singles,
    sums: Singles,
) -> Floats:
    size, half = len(window), len(window) // 2
    mask, power = np.empty(LANES, np.float32), np.empty(size)
    sums[:] = 0
    for first in range(0, segments, LANES):
        live = min(LANES, segments - first)
        for lane in range(LANES):
            mask[lane] = lane < live
        for start in range(0, half, 64):  # in strips that stay in the first-level cache
            for block in range(live + 1):
                source, target = x[(first + block) * half + start :], halves[start : start + 64]
                for n in range(len(target)):
                    target[n, 0, block], target[n, 1, block] = source[n].real, source[n].imag
        if live < LANES:
            halves[:, :, live + 1 :] = 0
        used = load(mask, 0)
        for n in range(half):
            for part in range(2):
                weight, source_at, at = (
                    splat(window[n + part * half]) * used,
                    2 * _ROW * n + part,
                    (n + part * half) * POINT,
                )
                store(points, at, weight * load(halves, source_at))
                store(points, at + LANES, weight * load(halves, source_at + _ROW))
        length = size
        for radix in radices:
            if radix == 4:
                radix_4(points, roots, length)
            else:
                any_radix(points, roots, length, radix)
            length //= radix
        for k in range(size):
            re, im = load(points, k * POINT), load(points, k * POINT + LANES)
            store(sums, k * LANES, load(sums, k * LANES) + re * re + im * im)
    for k in range(size):
        total = np.float32(0)
        for lane in range(LANES):
            total += sums[k * LANES + lane]
        power[bins[k]] = total
    return power
