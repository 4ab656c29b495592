"""The fold: mix a group of channels onto one, low-pass it, and measure its energy.

    z[k] = sum_n h[n] x[kD + n] sum_j a_j s_j[k] exp(-2 pi i f_j n / fs),    energy = mean |z[k]|^2

Mixer and filter merge into one set of taps, so a test costs the same whatever the size of its group.

Two steady carriers at the same offset in two folded channels would add as voltages and could cancel. So tone j
carries the signs s_j[k] of the j-th Walsh function over the test. The signs apply after the filter, where they
cannot splatter a strong neighbour into the channel.
"""

import numpy as np

from sdr_sense._jit import Floats, Ints, Samples, Singles, fast_kernel
from sdr_sense.dsp._filters import channel_filter

SPAN = 12
"""The filter's length in samples of one channel."""
_BLOCK = 64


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

    def energies(self, samples: Samples, members: Ints, amplitudes: Floats) -> Floats:
        """The mean energies of back-to-back tests, one for each packed group."""
        if len(samples) < self.lead + len(members) * self.stride:
            raise ValueError("too few samples for these tests")
        tables = (self._taps, self._coarse, self._fine)
        return _fold(samples.view(np.float32), members, amplitudes, *tables, self.step, self.outputs)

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
def _fold(
    x: Singles,
    members: Ints,
    amplitudes: Floats,
    taps: Singles,
    coarse: Samples,
    fine: Samples,
    step: int,
    outputs: int,
) -> Floats:
    length = len(taps)
    energies = np.zeros(len(members))
    tones = np.empty(coarse.shape[1] * _BLOCK, np.complex64)
    # With x interleaved, the real and imaginary parts of an output are two plain dot products.
    real_taps, imag_taps = np.empty(2 * length, np.float32), np.empty(2 * length, np.float32)
    for test in range(len(members)):
        size, parts = 0, 1
        while size < members.shape[1] and members[test, size] >= 0:
            size += 1
        while parts < size:
            parts *= 2
        for part in range(parts):
            tones[:] = 0
            for j in range(size):
                channel, amplitude, bits = members[test, j], np.float32(amplitudes[members[test, j]]), j & part
                while bits:
                    amplitude, bits = -amplitude, bits & (bits - 1)
                for block in range(coarse.shape[1]):
                    turn, row = coarse[channel, block] * amplitude, tones[block * _BLOCK : (block + 1) * _BLOCK]
                    for n in range(_BLOCK):
                        row[n] += turn * fine[channel, n]
            for n in range(length):
                re, im = tones[n].real * taps[n], tones[n].imag * taps[n]
                real_taps[2 * n], real_taps[2 * n + 1] = re, -im
                imag_taps[2 * n], imag_taps[2 * n + 1] = im, re
            first, end = -(-part * outputs // parts), -(-(part + 1) * outputs // parts)
            energies[test] += _energy(
                x[2 * step * (test * outputs + first) :], real_taps, imag_taps, 2 * step, end - first
            )
    return energies / outputs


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
