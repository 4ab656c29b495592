"""The fold: mix a group of channels onto one, low-pass it, and measure its energy.

    z[k] = sum_n h[n] x[kD + n] sum_j a_j s_j[k] exp(-2 pi i f_j n / fs),    energy = mean |z[k]|^2

Mixer and filter merge into one set of taps, so a test costs the same whatever the size of its group.

Two steady carriers at the same offset in two folded channels would add as voltages and could cancel. So tone j
carries the signs s_j[k] of the j-th Walsh function over the test. The signs apply after the filter, where they
cannot splatter a strong neighbour into the channel.
"""

from typing import NamedTuple

import numpy as np

from sdr_sense.dsp.filters import channel_filter
from sdr_sense.jit import Floats, Ints, Samples, Singles, fast_kernel

SPAN = 12
"""The filter's length in samples of one channel."""
_BLOCK = 64


class Mixers(NamedTuple):
    """The taps of some tests."""

    taps: Singles
    """For each part of each test, two rows. Their dot products with interleaved samples are an output's I and Q."""
    parts: Ints
    """How many parts of constant signs each test has."""


class Fold:
    """Folds channels at the given offsets from the tuning. White noise of power p reads p for a unit tone."""

    def __init__(self, rate_hz: float, width_hz: float, offsets_hz: Floats, outputs: int, span: int = SPAN) -> None:
        self.step = max(1, round(rate_hz / width_hz))
        self.outputs = outputs
        self.taps = channel_filter(rate_hz / width_hz, span)
        self.stride = self.step * outputs
        """Input samples from the start of one test to the start of the next."""
        self.lead = max(0, len(self.taps) - self.step)
        """Input samples that a run of tests needs beyond their strides."""
        self._turns = -offsets_hz / rate_hz
        # exp(2 pi i f n) = coarse[n // 64] fine[n % 64]: two small tables in place of one as long as the filter.
        blocks = -(-len(self.taps) // _BLOCK)
        self._coarse = _phasors(self._turns, _BLOCK * np.arange(blocks))
        self._fine = _phasors(self._turns, np.arange(_BLOCK))
        self._taps = self.taps.astype(np.float32)

    @property
    def independent_samples(self) -> float:
        """The Gamma shape of the energy of white noise: M / sum_l (1 - |l|/M) r[lD]^2, r being h's correlation."""
        lags = np.arange(1, min(self.outputs, -(-len(self.taps) // self.step)))
        r = np.array([self.taps[lag * self.step :] @ self.taps[: -lag * self.step] for lag in lags])
        return float(self.outputs / (1 + 2 * np.sum((1 - lags / self.outputs) * r**2)))

    def prepare(self, members: Ints, amplitudes: Floats) -> Mixers:
        """The taps for some packed groups. They do not depend on the samples, so they can be made beforehand."""
        return Mixers(*_mixers(members, amplitudes, self._taps, self._coarse, self._fine))

    def apply(self, samples: Samples, mixers: Mixers) -> Floats:
        """The mean energies of back-to-back tests."""
        if len(samples) < self.lead + len(mixers.parts) * self.stride:
            raise ValueError("too few samples for these tests")
        return _fold(samples.view(np.float32), mixers.taps, mixers.parts, self.step, self.outputs)

    def energies(self, samples: Samples, members: Ints, amplitudes: Floats) -> Floats:
        """Both in one call."""
        return self.apply(samples, self.prepare(members, amplitudes))

    def energies_reference(self, samples: Samples, members: Ints, amplitudes: Floats) -> Floats:
        """The same, channel by channel."""
        energies = []
        for test, row in enumerate(members):
            group = row[row >= 0]
            parts = 1 << (len(group) - 1).bit_length()
            k = np.arange(self.outputs)
            part = k * parts // self.outputs
            z = np.zeros(self.outputs, complex)
            for j, channel in enumerate(group):
                tone = np.exp(2j * np.pi * self._turns[channel] * np.arange(len(self.taps)))
                windows = np.lib.stride_tricks.sliding_window_view(samples[test * self.stride :], len(self.taps))
                signs = (-1.0) ** np.bitwise_count(j & part)
                z += amplitudes[channel] * signs * (windows[k * self.step] @ (self.taps * tone))
            energies.append(np.mean(np.abs(z) ** 2))
        return np.array(energies)


def _phasors(turns: Floats, n: Ints) -> Samples:
    return np.exp(2j * np.pi * np.outer(turns, n)).astype(np.complex64)


@fast_kernel
def _mixers(members: Ints, amplitudes: Floats, taps: Singles, coarse: Samples, fine: Samples) -> tuple[Singles, Ints]:
    parts, rows = np.ones(len(members), np.int64), 0
    for test in range(len(members)):
        while parts[test] < members.shape[1] and members[test, parts[test]] >= 0:
            parts[test] *= 2
        rows += parts[test]
    bank, tones = np.empty((rows, 2, 2 * len(taps)), np.float32), np.empty(coarse.shape[1] * _BLOCK, np.complex64)
    row = 0
    for test in range(len(members)):
        for part in range(parts[test]):
            tones[:] = 0
            for j in range(members.shape[1]):
                channel, bits = members[test, j], j & part
                if channel < 0:
                    break
                amplitude = np.float32(amplitudes[channel])
                while bits:
                    amplitude, bits = -amplitude, bits & (bits - 1)
                for block in range(coarse.shape[1]):
                    turn, strip = coarse[channel, block] * amplitude, tones[block * _BLOCK : (block + 1) * _BLOCK]
                    for n in range(_BLOCK):
                        strip[n] += turn * fine[channel, n]
            real_taps, imag_taps = bank[row, 0], bank[row, 1]
            for n in range(len(taps)):
                re, im = tones[n].real * taps[n], tones[n].imag * taps[n]
                real_taps[2 * n], real_taps[2 * n + 1] = re, -im
                imag_taps[2 * n], imag_taps[2 * n + 1] = im, re
            row += 1
    return bank, parts


@fast_kernel
def _fold(x: Singles, bank: Singles, parts: Ints, step: int, outputs: int) -> Floats:
    energies, row = np.zeros(len(parts)), 0
    for test in range(len(parts)):
        for part in range(parts[test]):
            first, end = -(-part * outputs // parts[test]), -(-(part + 1) * outputs // parts[test])
            source = x[2 * step * (test * outputs + first) :]
            energies[test] += _energy(source, bank[row, 0], bank[row, 1], 2 * step, end - first) / outputs
            row += 1
    return energies


@fast_kernel
def _energy(x: Singles, real_taps: Singles, imag_taps: Singles, step: int, outputs: int) -> float:
    """Four outputs at a time, so that each tap is loaded once for all four. The last are repeated to fill up."""
    total, last = np.float64(0), outputs - 1
    for k in range(0, outputs, 4):
        a, b, c, d = (
            x[step * k :],
            x[step * min(k + 1, last) :],
            x[step * min(k + 2, last) :],
            x[step * min(k + 3, last) :],
        )
        ar = ai = br = bi = cr = ci = dr = di = np.float32(0)
        for n in range(len(real_taps)):
            re, im = real_taps[n], imag_taps[n]
            ar, ai, br, bi = ar + a[n] * re, ai + a[n] * im, br + b[n] * re, bi + b[n] * im
            cr, ci, dr, di = cr + c[n] * re, ci + c[n] * im, dr + d[n] * re, di + d[n] * im
        total += ar * ar + ai * ai + (k + 1 <= last) * (br * br + bi * bi)
        total += (k + 2 <= last) * (cr * cr + ci * ci) + (k + 3 <= last) * (dr * dr + di * di)
    return float(total)
