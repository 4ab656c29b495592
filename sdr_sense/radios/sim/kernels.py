"""The simulator's arithmetic, written so that every CPU gives the same bits.

Random numbers are a hash of a key and a position, so any span of time can be made without those before it. Phases
are integers. Floating point is strict IEEE in a fixed order, and every table is rounded to a coarse binary grid,
which hides the last-bit differences between maths libraries. Samples are interleaved I and Q.
"""

from functools import cache

import numpy as np
from scipy.special import ndtri

from sdr_sense.dsp.filters import root_raised_cosine
from sdr_sense.jit import Floats, Ints, Singles, kernel

NOISE, SINGLE_CARRIER, OFDM = range(3)
ROLLOFF = 0.1
PHASES = 16
"""Points computed for each chip. Samples between them are interpolated linearly."""
DECIMATOR_SPAN = 16
_PULSE_SPAN = 32
_OFDM_SIZE, _OFDM_PREFIX, _OFDM_SIDE = 64, 16, 28
_CIRCLE_BITS = 12


def on_grid(values: Floats, bits: int = 20) -> Singles:
    """Round to multiples of 2^-bits."""
    return np.asarray(np.round(values * 2**bits) / 2**bits, np.float32)


def _pulse() -> Singles:
    t = np.arange(PHASES * _PULSE_SPAN) / PHASES - _PULSE_SPAN / 2
    taps = root_raised_cosine(t, ROLLOFF) * np.kaiser(len(t), 4.0)
    return on_grid(taps / np.sqrt(np.sum(taps**2) / PHASES)).reshape(_PULSE_SPAN, PHASES)


GAUSSIAN = on_grid(ndtri((np.arange(2**16) + 0.5) / 2**16) * np.sqrt(0.5), 16)
PULSE = _pulse()
CIRCLE = on_grid(np.exp(2j * np.pi * np.arange(2**_CIRCLE_BITS) / 2**_CIRCLE_BITS).view(np.float64))


@cache
def decimator(factor: int) -> Singles:
    """An anti-alias filter that is flat to 0.33 of the output rate and 6 dB down at 0.47."""
    t = np.arange(DECIMATOR_SPAN * factor) / factor - DECIMATOR_SPAN / 2
    taps = np.sinc(0.94 * t) * np.kaiser(len(t) + 1, 7.0)[:-1]
    return on_grid(taps / taps.sum(), 24)


@kernel
def scramble(key: int, position: int) -> np.uint64:
    """SplitMix64: the output at a position of the sequence that the key selects."""
    z = np.uint64(key) + np.uint64(position) * np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


@kernel
def markov_states(keys: Ints, idle: Floats, persistence: Floats, epoch: int) -> Ints:
    """1 for each chain that is busy. A chain keeps its state or redraws it, so its last redraw decides."""
    busy = np.empty(len(keys), np.int64)
    for i in range(len(keys)):
        at = epoch if persistence[i] < 1 else 0
        while persistence[i] < 1 and (scramble(keys[i], at) >> np.uint64(32)) < persistence[i] * 2.0**32:
            at -= 1
        busy[i] = (scramble(keys[i], at) & np.uint64(0xFFFFFFFF)) >= idle[i] * 2.0**32
    return busy


@kernel
def add_noise(out: Singles, key: int, first: int, amplitude: np.float32, gaussian: Singles) -> None:
    """Add white noise of power amplitude^2."""
    for n in range(len(out) // 2):
        bits = scramble(key, first + n)
        out[2 * n] += amplitude * gaussian[bits & np.uint64(0xFFFF)]
        out[2 * n + 1] += amplitude * gaussian[bits >> np.uint64(48)]


@kernel
def chips(kind: int, key: int, first: int, count: int, gaussian: Singles, circle: Singles) -> Singles:
    """Unit-power chips: Gaussian, QPSK, or OFDM with QPSK on 56 of 64 subcarriers and a cyclic prefix."""
    out = np.zeros(2 * count, np.float32)
    if kind == NOISE:
        add_noise(out, key, first, np.float32(1), gaussian)
    elif kind == SINGLE_CARRIER:
        for n in range(count):
            eighth = 1 + 2 * int(scramble(key, first + n) & np.uint64(3))
            out[2 * n], out[2 * n + 1] = (
                circle[eighth << (_CIRCLE_BITS - 2)],
                circle[(eighth << (_CIRCLE_BITS - 2)) + 1],
            )
    else:
        scale = np.float32(1 / np.sqrt(2 * _OFDM_SIDE))
        for n in range(count):
            symbol, t = divmod(first + n, _OFDM_SIZE + _OFDM_PREFIX)
            re, im = np.float32(0), np.float32(0)
            for side in range(2):
                bits = scramble(key, 2 * symbol + side)
                for k in range(1, _OFDM_SIDE + 1):
                    quadrant = int((bits >> np.uint64(2 * k)) & np.uint64(3))
                    turn = (k * t * (1 - 2 * side) + quadrant * _OFDM_SIZE // 4) & (_OFDM_SIZE - 1)
                    at = np.uint64(turn * (len(circle) // _OFDM_SIZE))
                    re, im = re + circle[at], im + circle[at + np.uint64(1)]
            out[2 * n], out[2 * n + 1] = re * scale, im * scale
    return out


@kernel
def prefixed_chips(key: int, first: int, count: int, size: int, guard: int, gaussian: Singles) -> Singles:
    """Gaussian chips in symbols that start with a copy of their last ``guard``, as OFDM with many carriers has."""
    out = np.empty(2 * count, np.float32)
    for n in range(count):
        symbol, t = divmod(first + n, size + guard)
        bits = scramble(key, symbol * size + (t - guard) % size)
        out[2 * n], out[2 * n + 1] = gaussian[bits & np.uint64(0xFFFF)], gaussian[bits >> np.uint64(48)]
    return out


def chips_needed(points: int) -> int:
    """The chips that ``shape`` turns into at least this many points."""
    return points // PHASES + _PULSE_SPAN + 1


@kernel
def shape(symbols: Singles, pulse: Singles) -> Singles:
    """Pulse-shape chips into ``PHASES`` points each."""
    count = len(symbols) // 2 - len(pulse) + 1
    out = np.empty((count, PHASES, 2), np.float32)
    total = np.empty(2 * count, np.float32)
    for phase in range(PHASES):
        total[:] = 0
        for tap in range(len(pulse)):
            weight, source = pulse[len(pulse) - 1 - tap, phase], symbols[2 * tap :]
            for n in range(2 * count):
                total[n] += weight * source[n]
        for n in range(count):
            out[n, phase, 0], out[n, phase, 1] = total[2 * n], total[2 * n + 1]
    return out.reshape(-1)


@kernel
def add_shifted(
    out: Singles, points: Singles, place: int, pace: int, phase: int, turn: int, amplitude: np.float32, circle: Singles
) -> None:
    """Resample a baseband and add it at an offset. Place, pace, phase and turn have 32 fractional bits."""
    one = np.uint64(1)
    for n in range(len(out) // 2):
        position = np.uint64(place + n * pace)
        at, part = (
            (position >> np.uint64(32)) << one,
            np.float32(np.uint32(position) >> np.uint32(8)) / np.float32(2**24),
        )
        after = at + one + one
        re = amplitude * (points[at] + part * (points[after] - points[at]))
        im = amplitude * (points[at + one] + part * (points[after + one] - points[at + one]))
        angle = np.uint64(np.uint32(phase + n * turn) >> np.uint32(32 - _CIRCLE_BITS)) << one
        out[2 * n] += re * circle[angle] - im * circle[angle + one]
        out[2 * n + 1] += re * circle[angle + one] + im * circle[angle]


@kernel
def mix(x: Singles, lo: Singles, first: int) -> None:
    """Multiply by the conjugate of a cyclic LO waveform, in place."""
    at = 2 * (first % (len(lo) // 2))
    for n in range(0, len(x), 2):
        x[n], x[n + 1] = x[n] * lo[at] + x[n + 1] * lo[at + 1], x[n + 1] * lo[at] - x[n] * lo[at + 1]
        at = at + 2 if at + 2 < len(lo) else 0


@kernel
def decimate(x: Singles, taps: Singles, factor: int, count: int) -> Singles:
    """y[k] = sum_n taps[n] x[k factor + n], summed branch by branch so that vector units keep the order."""
    out = np.zeros(2 * count, np.float32)
    branch = np.empty(2 * (count + DECIMATOR_SPAN - 1), np.float32)
    for phase in range(factor):
        for n in range(len(branch) // 2):
            branch[2 * n], branch[2 * n + 1] = x[2 * (n * factor + phase)], x[2 * (n * factor + phase) + 1]
        for tap in range(DECIMATOR_SPAN):
            weight, source = taps[tap * factor + phase], branch[2 * tap :]
            for n in range(2 * count):
                out[n] += weight * source[n]
    return out
