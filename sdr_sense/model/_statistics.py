"""Threshold, error rates and utility of one group test (Ferrari and Scaglione, arXiv 1707.00566, section IV)."""

import math
from typing import NamedTuple

import llvmlite.binding
import numba.extending
import numba.types
from scipy.special import cython_special

from sdr_sense._jit import Floats, kernel

# SciPy's regularised incomplete gamma functions, linked by name so that kernels which call them can be cached.
for _name in ("gammainc", "gammaincc"):
    llvmlite.binding.add_symbol(
        f"sdr_sense_{_name}", numba.extending.get_cython_function_address(cython_special.__name__, _name)
    )
_SIGNATURE = numba.types.float64(numba.types.float64, numba.types.float64, numba.types.intc)
_gammainc = numba.types.ExternalFunction("sdr_sense_gammainc", _SIGNATURE)
_gammaincc = numba.types.ExternalFunction("sdr_sense_gammaincc", _SIGNATURE)


class Detector(NamedTuple):
    """What all tests of a problem share."""

    samples: float
    min_signal: float
    receiver_noise: float
    radar: bool


class Stakes(NamedTuple):
    """Per-channel terms of the utility. A group's utility rises with the first three and falls with the last."""

    idle: Floats
    gain: Floats
    """What is at stake when the whole group is idle: the reward, or for radar the penalty."""
    blind: Floats
    """The expected worth of acting without a test: w r - (1 - w) c, or for radar (1 - w) r - w c."""
    noise: Floats


class Rating(NamedTuple):
    """A test at its best threshold."""

    utility: float
    threshold: float
    false_alarm: float
    worst_miss: float


@kernel
def below(samples: float, mean: float, threshold: float) -> float:
    """P(y < T) = gammainc(M, M T / t) for the mean energy y of M complex Gaussian samples of power t."""
    return float(_gammainc(samples, samples * threshold / mean, 0))


@kernel
def above(samples: float, mean: float, threshold: float) -> float:
    """P(y >= T) = gammaincc(M, M T / t), accurate where it is small."""
    return float(_gammaincc(samples, samples * threshold / mean, 0))


@kernel
def rate(detector: Detector, quiet: float, blind: float, noise: float) -> Rating:
    """Rate a test from its group's totals: quiet = prod(idle) sum(gain), sum(blind) and sum(noise).

    With t0 = noise + receiver noise, t1 = t0 + min_signal, and loud = quiet - blind (radar: quiet + blind),

        T = max(0, (ln(quiet / loud) / M + ln(t1 / t0)) / (1/t0 - 1/t1)),  infinite where loud <= 0
        a = gammaincc(M, M T / t0),   b = gammainc(M, M T / t1)
        u = quiet (1 - a) - loud b    (radar: loud (1 - b) - quiet a)

    T is the likelihood-ratio threshold, so it maximises u. For M = 1 these are the paper's closed forms.
    """
    loud = quiet + blind if detector.radar else quiet - blind
    t0 = noise + detector.receiver_noise
    t1 = t0 + detector.min_signal
    if loud <= 0:
        threshold = math.inf
    elif quiet <= 0:
        threshold = 0.0
    else:
        evidence = math.log(quiet / loud) / detector.samples + math.log1p(detector.min_signal / t0)
        threshold = max(0.0, evidence * t0 * (t1 / detector.min_signal))
    a = above(detector.samples, t0, threshold)
    b = below(detector.samples, t1, threshold)
    utility = loud * (1 - b) - quiet * a if detector.radar else quiet * (1 - a) - loud * b
    return Rating(utility, threshold, a, b)
