"""One channel of a block, with its spectrum made flat, its lines cut out and its impulses limited.

The block is transformed in chunks. The channel's bins are weighted and transformed back at a lower rate. A shift by
whole bins turns through whole cycles in a chunk, so the chunks join without a step of phase.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import fft
from scipy.special import gammainccinv, gammaincinv

from sdr_sense.jit import Samples, Singles, fast_kernel

_CHUNK_S, _FEWEST_CHUNKS = 2e-3, 8
_SMOOTH_HZ, _FEWEST_GROUPS = 100e3, 8  # the spectrum is followed in steps this wide: a prefix ripples it more finely
_FALSE_LINES = 1e-3  # of the bins
_OVERSAMPLING = 1.15  # so that two neighbouring samples can stand for a fractional lag
_IMPULSE = 9.0  # times the mean power. Gaussian noise is above it once in 8,000 samples.


class Flattened(NamedTuple):
    samples: Samples
    rate_hz: float
    share: float
    """Of this rate, what the samples fill. So many of them are independent."""


def flatten(samples: Samples, rate_hz: float, low_hz: float, high_hz: float) -> Flattened:
    """The part from ``low_hz`` to ``high_hz``, counted from the tuning, at a mean power of about 1."""
    size = 1 << int(math.log2(max(2.0, min(_CHUNK_S * rate_hz, len(samples) / _FEWEST_CHUNKS))))
    chunks = len(samples) // size
    bins = np.arange(math.ceil(low_hz / rate_hz * size), math.floor(high_hz / rate_hz * size))
    if len(bins) < _FEWEST_GROUPS:
        return Flattened(np.empty(0, np.complex64), rate_hz, 1.0)
    spectra = fft.fft(samples[: chunks * size].reshape(chunks, size)).take(bins, axis=1, mode="wrap")
    power = np.mean(spectra.real**2 + spectra.imag**2, axis=0)
    smooth = _smoothed(power, int(_SMOOTH_HZ / rate_hz * size)) * chunks / gammaincinv(chunks, 0.5)
    passed = power < smooth * gammainccinv(chunks, _FALSE_LINES) / chunks
    outputs = fft.next_fast_len(math.ceil(_OVERSAMPLING * len(bins)))
    spectra *= np.where(passed, 1 / np.sqrt(np.maximum(smooth * passed.sum(), 1e-30)), 0).astype(np.float32)
    placed, lower = np.zeros((chunks, outputs), np.complex64), len(bins) // 2
    placed[:, : len(bins) - lower], placed[:, outputs - lower :] = spectra[:, lower:], spectra[:, :lower]
    flat = np.asarray(fft.ifft(placed, norm="forward", overwrite_x=True), np.complex64).ravel()
    _limit(flat.view(np.float32), np.float32(_IMPULSE))
    return Flattened(flat, rate_hz * outputs / size, max(1, int(passed.sum())) / outputs)


def _smoothed(power: Singles, step: int) -> Singles:
    step = max(1, min(step, len(power) // _FEWEST_GROUPS))
    groups = len(power) // step
    medians = np.median(power[: groups * step].reshape(groups, step), axis=1)
    return np.interp(np.arange(len(power)), (np.arange(groups) + 0.5) * step - 0.5, medians).astype(np.float32)


@fast_kernel
def _limit(x: Singles, highest: np.float32) -> None:
    for n in range(len(x) // 2):
        power = x[2 * n] ** 2 + x[2 * n + 1] ** 2
        if power > highest:
            x[2 * n] *= np.sqrt(highest / power)
            x[2 * n + 1] *= np.sqrt(highest / power)
