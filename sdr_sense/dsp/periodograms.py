"""Summed periodograms of half-overlapping segments, eight segments at a time.

SciPy's FFT alone takes twice as long as all of this. Here each vector lane holds another segment, so the transform
is a textbook in-place decimation in frequency with no shuffling. Its output stays in digit-reversed order until the
powers have been summed. A point is eight real parts and then eight imaginary ones.
"""

from typing import Any

import numpy as np

from sdr_sense.dsp.lanes import LANES, load, splat, store
from sdr_sense.jit import Floats, Ints, Samples, Singles, fast_kernel

_POINT = 2 * LANES
_ROW = LANES + 1  # eight half-overlapping segments span nine half segments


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
        size = rest = len(window)
        radices, self._bins = [], np.zeros(1, np.int64)
        for radix in (5, 3, 4, 2):
            while rest % radix == 0:
                self._bins = (self._bins[:, None] + size // rest * np.arange(radix)).ravel()
                radices.append(radix)
                rest //= radix
        self._radices = np.array(radices)
        self._window = window.astype(np.float32)
        self._roots = np.exp(-2j * np.pi * np.arange(size) / size).astype(np.complex64)
        self._halves = np.zeros((size // 2, 2, _ROW), np.float32)
        self._points, self._sums = _aligned(size * _POINT + 5 * _POINT), _aligned(size * LANES)

    def total(self, samples: Samples, segments: int) -> Floats:
        """sum over segments of |FFT(window segment)|^2."""
        work = self._halves, self._points, self._sums
        return _total(samples, segments, self._window, self._radices, self._roots, self._bins, *work)


def _aligned(count: int) -> Singles:
    """Zeros that start on a cache line."""
    spare = np.zeros(count + 16, np.float32)
    return spare[-spare.ctypes.data % 64 // 4 :][:count]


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
                    (n + part * half) * _POINT,
                )
                store(points, at, weight * load(halves, source_at))
                store(points, at + LANES, weight * load(halves, source_at + _ROW))
        length = size
        for radix in radices:
            if radix == 4:
                _radix_4(points, roots, length)
            else:
                _any_radix(points, roots, length, radix)
            length //= radix
        for k in range(size):
            re, im = load(points, k * _POINT), load(points, k * _POINT + LANES)
            store(sums, k * LANES, load(sums, k * LANES) + re * re + im * im)
    for k in range(size):
        total = np.float32(0)
        for lane in range(LANES):
            total += sums[k * LANES + lane]
        power[bins[k]] = total
    return power


@fast_kernel
def _turn(re: Any, im: Any, root: np.complex64) -> tuple[Any, Any]:
    c, s = splat(root.real), splat(root.imag)
    return re * c - im * s, re * s + im * c


@fast_kernel
def _radix_4(points: Singles, roots: Samples, length: int) -> None:
    quarter, stride = length // 4, len(roots) // length
    step = quarter * _POINT
    for start in range(0, len(roots), length):
        for j in range(quarter):
            a = (start + j) * _POINT
            b, c, d = a + step, a + 2 * step, a + 3 * step
            ar, ai, br, bi = load(points, a), load(points, a + LANES), load(points, b), load(points, b + LANES)
            cr, ci, dr, di = load(points, c), load(points, c + LANES), load(points, d), load(points, d + LANES)
            pr, pi, mr, mi, qr, qi, nr, ni = ar + cr, ai + ci, ar - cr, ai - ci, br + dr, bi + di, br - dr, bi - di
            br, bi = _turn(mr + ni, mi - nr, roots[np.uint64(j * stride)])
            cr, ci = _turn(pr - qr, pi - qi, roots[np.uint64(2 * j * stride)])
            dr, di = _turn(mr - ni, mi + nr, roots[np.uint64(3 * j * stride)])
            for at, re, im in ((a, pr + qr, pi + qi), (b, br, bi), (c, cr, ci), (d, dr, di)):
                store(points, at, re)
                store(points, at + LANES, im)


@fast_kernel
def _any_radix(points: Singles, roots: Samples, length: int, radix: int) -> None:
    """Small transforms by their definition. Outputs k and radix - k share their products."""
    part, stride, spare, unit = length // radix, len(roots) // length, len(roots) * _POINT, len(roots) // radix
    zero = splat(np.float32(0))
    for start in range(0, len(roots), length):
        for j in range(part):
            at, step = (start + j) * _POINT, part * _POINT
            for n in range(radix):
                store(points, spare + n * _POINT, load(points, at + n * step))
                store(points, spare + n * _POINT + LANES, load(points, at + n * step + LANES))
            for k in range(radix // 2 + 1):
                rc, ic, rs, is_, power = load(points, spare), load(points, spare + LANES), zero, zero, 0
                for n in range(1, radix):
                    power = power + k if power + k < radix else power + k - radix
                    root = roots[np.uint64(power * unit)]
                    re, im = load(points, spare + n * _POINT), load(points, spare + n * _POINT + LANES)
                    c, s = splat(root.real), splat(root.imag)
                    rc, ic, rs, is_ = rc + re * c, ic + im * c, rs + re * s, is_ + im * s
                re, im = _turn(rc - is_, ic + rs, roots[np.uint64(k * j * stride)])
                store(points, at + k * step, re)
                store(points, at + k * step + LANES, im)
                if 0 < k < radix - k:
                    re, im = _turn(rc + is_, ic - rs, roots[np.uint64((radix - k) * j * stride)])
                    store(points, at + (radix - k) * step, re)
                    store(points, at + (radix - k) * step + LANES, im)
