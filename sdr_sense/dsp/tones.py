"""The multi-tone waveform that drives an external mixer's LO port.

    g[n] = sum_j a_j exp(i (2 pi k_j n / L + b cos(2 pi (c n / L + j / J)))),    b = 1.2 / sin(pi / J)

Tone j of J makes k_j whole cycles in the buffer of L samples, so the buffer repeats without a click. The cosine
sways the tones' relative phase by at least 2.4 rad, the first zero of the Bessel function J0, c times a buffer. So
two steady carriers in folded channels cannot cancel. It is smooth, so it splatters no neighbour into the channel.
"""

import math

import numpy as np

from sdr_sense.jit import Floats, Ints, Samples, kernel

_BLOCK = 64
_BUFFER_SYMBOLS = 128  # puts every tone within 0.4% of a channel's width of its place


class ToneSynth:
    """Cyclic buffers of tones at the given offsets, for tests that last ``dwell`` samples of one channel."""

    def __init__(self, rate_hz: float, width_hz: float, offsets_hz: Floats, dwell: int) -> None:
        self._sways = -(-_BUFFER_SYMBOLS // dwell)
        symbols = 2 * math.ceil(min(dwell, _BUFFER_SYMBOLS) * self._sways / 2)
        self.length = 2 * round(symbols * rate_hz / width_hz / 2)
        self._cycles = np.round(offsets_hz / rate_hz * self.length).astype(np.int64) % self.length
        self._circle = np.exp(2j * np.pi * np.arange(self.length) / self.length).astype(np.complex64)
        self._sway_tables: dict[int, Samples] = {}

    def waveform(self, group: Ints, amplitudes: Floats) -> Samples:
        """One buffer with a tone for each member, and silence for none. Its peak is at most the amplitudes' sum."""
        if len(group) not in self._sway_tables:
            self._sway_tables[len(group)] = np.exp(1j * self._sway(len(group))).astype(np.complex64)
        return _synthesise(self._circle, self._cycles[group], amplitudes[group], self._sway_tables[len(group)])

    def waveform_reference(self, group: Ints, amplitudes: Floats) -> Samples:
        """The same, written plainly."""
        phases = 2 * np.pi * np.outer(self._cycles[group], np.arange(self.length)) / self.length + self._sway(
            len(group)
        )
        return np.asarray(amplitudes[group] @ np.exp(1j * phases), np.complex64)

    def _sway(self, tones: int) -> Floats:
        depth = 1.2 / math.sin(math.pi / tones) if tones > 1 else 0.0
        turns = self._sways * np.arange(self.length) / self.length + np.arange(tones)[:, None] / max(tones, 1)
        return depth * np.cos(2 * np.pi * turns)


@kernel
def _synthesise(circle: Samples, cycles: Ints, amplitudes: Floats, sway: Samples) -> Samples:
    out = np.zeros(len(circle), np.complex64)
    for j in range(len(cycles)):
        fine = circle[np.arange(_BLOCK) * cycles[j] % len(circle)]
        for first in range(0, len(circle), _BLOCK):
            turn = circle[first * cycles[j] % len(circle)] * np.complex64(amplitudes[j])
            target, swaying = out[first : first + _BLOCK], sway[j, first:]
            for n in range(len(target)):
                target[n] += turn * fine[n] * swaying[n]
    return out
