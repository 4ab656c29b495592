"""What an emulated transmitter has sent, and will send."""

import math
import threading
from collections import deque
from dataclasses import dataclass

import numpy as np

from sdr_sense.jit import Samples, Singles, fast_kernel

_KEPT = 512  # emissions
_TAPS, _PHASES = 16, 512
_OFFSETS = np.arange(_TAPS) - (_TAPS // 2 - 1) - np.arange(_PHASES)[:, None] / _PHASES
_INTERPOLATOR = (np.sinc(_OFFSETS) * np.cos(np.pi * _OFFSETS / _TAPS) ** 2).astype(np.float32)


@dataclass
class _Emission:
    """Samples that repeat from position ``first`` to just before ``end``."""

    samples: Samples
    rate_hz: float
    first: int
    end: float

    def overlaps(self, start_s: float, end_s: float) -> bool:
        return self.first < end_s * self.rate_hz and self.end > start_s * self.rate_hz


class Transmitter:
    """Cyclic buffers and queued samples, on the air's clock. Full scale is 1."""

    def __init__(self) -> None:
        self.transmitted = False
        """Whether it was ever given anything but zeros."""
        self.latest: Samples = np.zeros(0, np.complex64)
        """The last samples that were not all zero."""
        self._emissions: deque[_Emission] = deque(maxlen=_KEPT)
        self._lock = threading.Lock()

    @property
    def busy_until_s(self) -> float:
        """When the last sample will have left."""
        with self._lock:
            return self._emissions[-1].end / self._emissions[-1].rate_hz if self._emissions else -math.inf

    def repeat(self, samples: Samples, rate_hz: float, start_s: float) -> None:
        """Replace whatever is being sent by a cyclic buffer."""
        self.stop(start_s)
        self._add(_Emission(samples, rate_hz, round(start_s * rate_hz), math.inf))

    def enqueue(self, samples: Samples, rate_hz: float, earliest_s: float) -> None:
        """Send samples once, after those that are waiting."""
        first = round(max(earliest_s, self.busy_until_s) * rate_hz)
        self._add(_Emission(samples, rate_hz, first, first + len(samples)))

    def stop(self, time_s: float) -> None:
        """End a cyclic buffer."""
        with self._lock:
            if self._emissions and (last := self._emissions[-1]).end == math.inf:
                last.end = max(last.first, round(time_s * last.rate_hz))

    def rate_between(self, start_s: float, end_s: float) -> float:
        """The highest sample rate in use during a span, or 0 if nothing was sent."""
        return max((emission.rate_hz for emission in self._during(start_s, end_s)), default=0.0)

    def output(self, rate_hz: float, first: int, count: int) -> Samples:
        """The output, resampled to a rate no lower than its own."""
        emissions = self._during(first / rate_hz, (first + count) / rate_hz)
        out = np.zeros(count, np.complex64)
        for own_hz in {emission.rate_hz for emission in emissions}:
            alike, step = [e for e in emissions if e.rate_hz == own_hz], own_hz / rate_hz
            if abs(step - 1) < 1e-12:
                out += _assemble(alike, first, count)
            else:
                whole, part = divmod(first * step, 1)
                own = _assemble(alike, int(whole) - _TAPS // 2 + 1, int(count * step) + _TAPS + 2)
                out += _resample(own.real.copy(), own.imag.copy(), part, step, count, _INTERPOLATOR)
        return out

    def _add(self, emission: _Emission) -> None:
        if emission.samples.any():
            self.transmitted, self.latest = True, emission.samples
        with self._lock:
            self._emissions.append(emission)

    def _during(self, start_s: float, end_s: float) -> list[_Emission]:
        found = []
        with self._lock:
            for emission in reversed(self._emissions):
                if emission.end <= start_s * emission.rate_hz:
                    break
                if emission.overlaps(start_s, end_s):
                    found.append(emission)
        return found


def _assemble(emissions: list[_Emission], first: int, count: int) -> Samples:
    out = np.zeros(count, np.complex64)
    for emission in emissions:
        at, end = max(first, emission.first), int(min(first + count, emission.end))
        while at < end:
            part = emission.samples[(at - emission.first) % len(emission.samples) :][: end - at]
            out[at - first : at - first + len(part)] = part
            at += len(part)
    return out


@fast_kernel
def _resample(real: Singles, imag: Singles, place: float, step: float, count: int, table: Singles) -> Samples:
    out = np.empty(count, np.complex64)
    for n in range(count):
        position = place + n * step
        at = int(position)
        taps, i, q = table[int((position - at) * _PHASES)], real[at:], imag[at:]
        re, im = np.float32(0), np.float32(0)
        for tap in range(_TAPS):
            re += taps[tap] * i[tap]
            im += taps[tap] * q[tap]
        out[n] = complex(re, im)
    return out
