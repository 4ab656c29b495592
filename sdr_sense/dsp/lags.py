"""Running sums of a signal times itself a lag earlier, from which any stretch's sum is one subtraction.

    S[k] = sum over n < 4 k of (a x[n + L] + b x[n + L + 1]) conj(x[n])

For a lag of L + f the weights are sinc(f) and sinc(1 - f), scaled so that their squares add up to 1.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sdr_sense.jit import Samples, Singles, fast_kernel

RUN = 4
"""Samples from one running sum to the next."""
_STRIP = 1024  # runs whose products are worked out together, in the first-level cache


class LagSums(NamedTuple):
    running: NDArray[np.complex128]
    mean_square: float
    """Of one product."""


def lag_sums(samples: Samples, lag: float) -> LagSums:
    whole, early, late = _taps(lag)
    runs = max(0, len(samples) - whole - 1) // RUN
    running = np.zeros(runs + 1, np.complex128)
    squares = _sums(samples.view(np.float32), whole, np.float32(early), np.float32(late), running)
    return LagSums(running, squares / max(1, runs * RUN))


def lag_sums_reference(samples: Samples, lag: float) -> LagSums:
    """The same, written plainly."""
    whole, early, late = _taps(lag)
    x = samples.astype(complex)
    products = (early * x[whole:-1] + late * x[whole + 1 :]) * x[: -whole - 1].conj()
    products = products[: len(products) // RUN * RUN]
    return LagSums(np.r_[0, np.cumsum(products)[RUN - 1 :: RUN]], float(np.mean(np.abs(products) ** 2)))


def _taps(lag: float) -> tuple[int, float, float]:
    whole = math.floor(lag)
    early, late = np.sinc([lag - whole, whole + 1 - lag]).tolist()
    return whole, early / math.hypot(early, late), late / math.hypot(early, late)


@fast_kernel
def _sums(x: Singles, whole: int, early: np.float32, late: np.float32, running: NDArray[np.complex128]) -> float:
    real, imag = np.empty(RUN * _STRIP, np.float32), np.empty(RUN * _STRIP, np.float32)
    total, squares = 0j, 0.0
    for first in range(0, len(running) - 1, _STRIP):
        runs = min(_STRIP, len(running) - 1 - first)
        now, later = x[2 * RUN * first :], x[2 * (RUN * first + whole) :]
        strip_squares = np.float32(0)
        for n in range(RUN * runs):
            re = early * later[2 * n] + late * later[2 * n + 2]
            im = early * later[2 * n + 1] + late * later[2 * n + 3]
            real[n], imag[n] = re * now[2 * n] + im * now[2 * n + 1], im * now[2 * n] - re * now[2 * n + 1]
            strip_squares += real[n] * real[n] + imag[n] * imag[n]
        squares += float(strip_squares)
        for run in range(runs):
            n = RUN * run
            total += complex(
                real[n] + real[n + 1] + real[n + 2] + real[n + 3], imag[n] + imag[n + 1] + imag[n + 2] + imag[n + 3]
            )
            running[first + run + 1] = total
    return squares
