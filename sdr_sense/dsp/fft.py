"""Passes of an FFT that transforms several segments at once.

Each vector lane holds another segment, so the transform is a textbook in-place decimation in frequency with no
shuffling. Its output is in digit-reversed order. A point is the lanes' real parts and then their imaginary ones.
"""

from typing import Any

import numpy as np

from sdr_sense.dsp.lanes import LANES, columns, load, splat, store
from sdr_sense.jit import Ints, Samples, Singles, inner_kernel

POINT = 2 * LANES
STRIP = LANES // 2
"""The samples of each segment that go into the lanes at once."""


def passes(size: int) -> tuple[Ints, Ints]:
    """The radix of each pass, and the bin that each point holds after the last."""
    radices, bins, rest = [], np.zeros(1, np.int64), size
    for radix in (5, 3, 4, 2):
        while rest % radix == 0:
            bins = (bins[:, None] + size // rest * np.arange(radix)).ravel()
            radices.append(radix)
            rest //= radix
    return np.array(radices), bins


def aligned(count: int) -> Singles:
    """Zeros that start on a cache line."""
    spare = np.zeros(count + 16, np.float32)
    return spare[-spare.ctypes.data % 64 // 4 :][:count]


@inner_kernel
def pad_into(x: Singles, spare: Singles) -> None:
    """For a last batch, in which some lanes would otherwise read beyond the samples."""
    for n in range(len(x)):
        spare[n] = x[n]
    spare[len(x) :] = 0


@inner_kernel
def into_lanes(x: Singles, size: int, window: Singles, points: Singles) -> None:
    """Window a half-overlapping segment in each lane. The window is padded to whole strips.

    ``x`` is I and Q in turn, so a hop is as many numbers as a segment has samples.
    """
    for n in range(0, len(window), STRIP):
        values = columns(x, 2 * n, size)
        for k in range(STRIP):
            weight = splat(window[np.uint64(n + k)])
            store(points, (n + k) * POINT, weight * values[2 * k])
            store(points, (n + k) * POINT + LANES, weight * values[2 * k + 1])


@inner_kernel
def turn(re: Any, im: Any, root: np.complex64) -> tuple[Any, Any]:
    c, s = splat(root.real), splat(root.imag)
    return re * c - im * s, re * s + im * c


@inner_kernel
def radix_4(points: Singles, roots: Samples, length: int) -> None:
    quarter, stride = length // 4, len(roots) // length
    step = quarter * POINT
    for start in range(0, len(roots), length):
        for j in range(quarter):
            a = (start + j) * POINT
            b, c, d = a + step, a + 2 * step, a + 3 * step
            ar, ai, br, bi = load(points, a), load(points, a + LANES), load(points, b), load(points, b + LANES)
            cr, ci, dr, di = load(points, c), load(points, c + LANES), load(points, d), load(points, d + LANES)
            pr, pi, mr, mi, qr, qi, nr, ni = ar + cr, ai + ci, ar - cr, ai - ci, br + dr, bi + di, br - dr, bi - di
            br, bi = turn(mr + ni, mi - nr, roots[np.uint64(j * stride)])
            cr, ci = turn(pr - qr, pi - qi, roots[np.uint64(2 * j * stride)])
            dr, di = turn(mr - ni, mi + nr, roots[np.uint64(3 * j * stride)])
            for at, re, im in ((a, pr + qr, pi + qi), (b, br, bi), (c, cr, ci), (d, dr, di)):
                store(points, at, re)
                store(points, at + LANES, im)


@inner_kernel
def any_radix(points: Singles, roots: Samples, length: int, radix: int) -> None:
    """Small transforms by their definition. Outputs k and radix - k share their products."""
    part, stride, spare, unit = length // radix, len(roots) // length, len(roots) * POINT, len(roots) // radix
    zero = splat(np.float32(0))
    for start in range(0, len(roots), length):
        for j in range(part):
            at, step = (start + j) * POINT, part * POINT
            for n in range(radix):
                store(points, spare + n * POINT, load(points, at + n * step))
                store(points, spare + n * POINT + LANES, load(points, at + n * step + LANES))
            for k in range(radix // 2 + 1):
                rc, ic, rs, is_, power = load(points, spare), load(points, spare + LANES), zero, zero, 0
                for n in range(1, radix):
                    power = power + k if power + k < radix else power + k - radix
                    root = roots[np.uint64(power * unit)]
                    re, im = load(points, spare + n * POINT), load(points, spare + n * POINT + LANES)
                    c, s = splat(root.real), splat(root.imag)
                    rc, ic, rs, is_ = rc + re * c, ic + im * c, rs + re * s, is_ + im * s
                re, im = turn(rc - is_, ic + rs, roots[np.uint64(k * j * stride)])
                store(points, at + k * step, re)
                store(points, at + k * step + LANES, im)
                if 0 < k < radix - k:
                    re, im = turn(rc + is_, ic - rs, roots[np.uint64((radix - k) * j * stride)])
                    store(points, at + (radix - k) * step, re)
                    store(points, at + (radix - k) * step + LANES, im)


@inner_kernel
def into_powers(points: Singles, roots: Samples) -> None:
    """Transform as many points as there are roots, a power of two. Each point's power replaces its real parts."""
    length = len(roots)
    while length > 4:
        radix_4(points, roots, length)
        length //= 4
    if length == 4:
        _last_pass_4(points, len(roots))
    else:
        _last_pass_2(points, len(roots))


@inner_kernel
def _last_pass_4(points: Singles, size: int) -> None:
    """It needs no twiddles."""
    for a in range(0, size * POINT, 4 * POINT):
        b, c, d = a + POINT, a + 2 * POINT, a + 3 * POINT
        ar, ai, br, bi = load(points, a), load(points, a + LANES), load(points, b), load(points, b + LANES)
        cr, ci, dr, di = load(points, c), load(points, c + LANES), load(points, d), load(points, d + LANES)
        pr, pi, mr, mi, qr, qi, nr, ni = ar + cr, ai + ci, ar - cr, ai - ci, br + dr, bi + di, br - dr, bi - di
        for at, re, im in ((a, pr + qr, pi + qi), (b, mr + ni, mi - nr), (c, pr - qr, pi - qi), (d, mr - ni, mi + nr)):
            store(points, at, re * re + im * im)


@inner_kernel
def _last_pass_2(points: Singles, size: int) -> None:
    for a in range(0, size * POINT, 2 * POINT):
        b = a + POINT
        ar, ai, br, bi = load(points, a), load(points, a + LANES), load(points, b), load(points, b + LANES)
        for at, re, im in ((a, ar + br, ai + bi), (b, ar - br, ai - bi)):
            store(points, at, re * re + im * im)
