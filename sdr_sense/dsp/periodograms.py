"""Summed periodograms of half-overlapping segments, with a segment in each lane.

SciPy's FFT alone takes twice as long as all of this.
"""

import numpy as np
from scipy import fft

from sdr_sense.dsp.fft import POINT, STRIP, aligned, any_radix, into_lanes, pad_into, passes, radix_4
from sdr_sense.dsp.lanes import LANES, load, store
from sdr_sense.jit import Floats, Ints, Samples, Singles, fast_kernel

_FEW_SEGMENTS, _LONG_SEGMENT = LANES // 3, 4096  # most lanes would stay empty, so SciPy is quicker
_SPARE_POINTS = max(5, STRIP)  # for the largest radix, and for a strip that reaches beyond the segment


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
        self._size = size = len(window)
        self._radices, self._bins = passes(size)
        self._window = np.pad(window, (0, -size % STRIP)).astype(np.float32)
        self._roots = np.exp(-2j * np.pi * np.arange(size) / size).astype(np.complex64)
        self._spare = aligned((LANES - 1) * size + 2 * len(self._window))
        self._points, self._sums = aligned((size + _SPARE_POINTS) * POINT), aligned(size * LANES)

    def total(self, samples: Samples, segments: int) -> Floats:
        """sum over segments of |FFT(window segment)|^2."""
        if segments <= _FEW_SEGMENTS and self._size >= _LONG_SEGMENT:
            return self._total_of_few(samples, segments)
        work = self._spare, self._points, self._sums
        x = np.ascontiguousarray(samples).view(np.float32)
        return _total(x, segments, self._window, self._radices, self._roots, self._bins, *work)

    def _total_of_few(self, samples: Samples, segments: int) -> Floats:
        size = self._size
        pieces = np.lib.stride_tricks.sliding_window_view(samples, size)[:: size // 2][:segments]
        spectra = fft.fft(pieces * self._window[:size], overwrite_x=True)
        return np.asarray((spectra.real**2 + spectra.imag**2).sum(axis=0, dtype=np.float64))


@fast_kernel
def _total(
    x: Singles,
    segments: int,
    window: Singles,
    radices: Ints,
    roots: Samples,
    bins: Ints,
    spare: Singles,
    points: Singles,
    sums: Singles,
) -> Floats:
    size = len(roots)
    mask, power = np.empty(LANES, np.float32), np.empty(size)
    sums[:] = 0
    for first in range(0, segments, LANES):
        for lane in range(LANES):
            mask[lane] = first + lane < segments
        batch = x[first * size : (segments + 1) * size]
        if len(batch) < len(spare):
            pad_into(batch, spare)
            batch = spare
        into_lanes(batch, size, window, points)
        length = size
        for radix in radices:
            if radix == 4:
                radix_4(points, roots, length)
            else:
                any_radix(points, roots, length, radix)
            length //= radix
        used = load(mask, 0)
        for k in range(size):
            re, im = load(points, k * POINT), load(points, k * POINT + LANES)
            store(sums, k * LANES, load(sums, k * LANES) + used * (re * re + im * im))
    for k in range(size):
        total = np.float32(0)
        for lane in range(LANES):
            total += sums[k * LANES + lane]
        power[bins[k]] = total
    return power
