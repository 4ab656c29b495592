"""Threshold, error rates and utility of one group test (Ferrari and Scaglione, arXiv 1707.00566, section IV).

A test's mean energy y over M samples is Gamma distributed with shape M. It averages t0, the noise, if all of the group
is idle, and otherwise at least t1 = t0 + the weakest signal. With the threshold T:

    a = gammaincc(M, M T / t0)    the chance of a false alarm
    b = gammainc(M, M T / t1)     the worst chance of a miss

Let w, r and c be a channel's belief, reward and penalty, and P the product of the group's beliefs. G is what a false
alarm would forgo and H what a miss would cost, each weighted by its probability. Then u is the utility of a slot:

    sensing:  G = P sum r,    H = G - sum(w r - (1 - w) c),    u = G (1 - a) - H b
    radar:    G = P sum c,    H = G + sum((1 - w) r - w c),    u = H (1 - b) - G a
    T = max(0, (ln(G / H) / M + ln(t1 / t0)) / (1 / t0 - 1 / t1))

A plan of k groups in K slots is worth (K - k) sum u.
"""

import math
from typing import NamedTuple

import llvmlite.binding
import numba.extending
import numba.types
from scipy.special import cython_special

from sdr_sense.jit import Floats, kernel

# SciPy's regularised incomplete gamma functions, linked by name so that kernels which call them can be cached.
for _name in ("gammainc", "gammaincc"):
    llvmlite.binding.add_symbol(
        f"sdr_sense_{_name}", numba.extending.get_cython_function_address(cython_special.__name__, _name)
    )
_SIGNATURE = numba.types.float64(numba.types.float64, numba.types.float64, numba.types.intc)
_gammainc = numba.types.ExternalFunction("sdr_sense_gammainc", _SIGNATURE)
_gammaincc = numba.types.ExternalFunction("sdr_sense_gammaincc", _SIGNATURE)

_RECIPROCALS = (0.0, *(1 / k for k in range(1, 9)))


class Detector(NamedTuple):
    """What all tests of a problem share."""

    samples: float
    min_signal: float
    receiver_noise: float
    radar: bool
    miss_quantile: float = math.inf
    """q: a signal falls below q times its mean no more often than the bound on misses allows."""
    uncertainty: float = 1.0
    """rho: the true noise may be this factor above or below the stated."""
    listens: bool = False
    """Whether thresholds are kept to those of even odds, however sure the beliefs: the paper's Assumption 1."""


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
def means_for(detector: Detector, noise: float) -> tuple[float, float]:
    """The highest mean energy of an idle group and the lowest of a busy one: t0 rho and (t0 + min_signal) / rho."""
    t0 = noise + detector.receiver_noise
    return t0 * detector.uncertainty, (t0 + detector.min_signal) / detector.uncertainty


@kernel
def threshold_for(detector: Detector, log_odds: float, noise: float) -> float:
    """The energy at which the weakest signal is exp(log_odds) times as likely as noise, within the bound on misses.

        T = min(q t1, max(0, (log_odds / M + ln(t1 / t0)) / (1/t0 - 1/t1)))

    It is 0 where t1 <= t0, the SNR wall: no energy then rules a signal out.
    """
    t0, t1 = means_for(detector, noise)
    if t1 <= t0:
        return 0.0
    threshold = (log_odds / detector.samples + math.log(t1 / t0)) * t0 * (t1 / (t1 - t0))
    return min(max(0.0, threshold), detector.miss_quantile * t1)


@kernel
def _loud_stake(detector: Detector, quiet: float, blind: float) -> float:
    return quiet + blind if detector.radar else quiet - blind


@kernel
def stake_threshold(detector: Detector, quiet: float, blind: float, noise: float) -> float:
    """The threshold of ``rate``, without the cost of its probabilities."""
    loud = _loud_stake(detector, quiet, blind)
    log_odds = math.inf if loud <= 0 else -math.inf if quiet <= 0 else math.log(quiet / loud)
    if detector.listens:
        log_odds = max(log_odds, 0.0) if detector.radar else min(log_odds, 0.0)
    return threshold_for(detector, log_odds, noise)


@kernel
def rate(detector: Detector, quiet: float, blind: float, noise: float) -> Rating:
    """Rate a test from its group's totals: quiet = prod(idle) sum(gain), sum(blind) and sum(noise).

    With loud = quiet - blind (radar: quiet + blind), and T the threshold for the odds quiet / loud,

        a = gammaincc(M, M T / t0),   b = gammainc(M, M T / t1)
        u = quiet (1 - a) - loud b    (radar: loud (1 - b) - quiet a)

    That T maximises u, and is infinite where loud <= 0. For M = 1 these are the paper's closed forms.
    """
    loud = _loud_stake(detector, quiet, blind)
    threshold, (t0, t1) = stake_threshold(detector, quiet, blind, noise), means_for(detector, noise)
    a = above(detector.samples, t0, threshold)
    b = below(detector.samples, t1, threshold)
    utility = loud * (1 - b) - quiet * a if detector.radar else quiet * (1 - a) - loud * b
    return Rating(utility, threshold, a, b)


@kernel
def rough_utility(detector: Detector, quiet: float, blind: float, noise: float) -> float:
    """``rate``'s utility several times sooner, with error rates good to about 0.002. For ranking groups."""
    loud = _loud_stake(detector, quiet, blind)
    threshold, (t0, t1) = stake_threshold(detector, quiet, blind, noise), means_for(detector, noise)
    a, b = _rough_above(detector.samples, threshold / t0), 1 - _rough_above(detector.samples, threshold / t1)
    return loud * (1 - b) - quiet * a if detector.radar else quiet * (1 - a) - loud * b


@kernel
def _rough_above(m: float, ratio: float) -> float:
    """Wilson and Hilferty's cube root from M = 8 up; below that, between the finite sums of whole M."""
    if ratio == math.inf:
        return 0.0
    if m >= 8:
        z = (ratio ** (1 / 3) - 1 + 1 / (9 * m)) * math.sqrt(4.5 * m)
        return 0.0 if z > 5 else 1.0 if z < -5 else 0.5 * math.erfc(z)
    whole = int(m)
    if m == whole:
        return _whole_above(whole, ratio)
    share = (1 / whole - 1 / m) * whole * (whole + 1)  # in 1 / M, which is the variance
    return (1 - share) * _whole_above(whole, ratio) + share * _whole_above(whole + 1, ratio)


@kernel
def _whole_above(m: int, ratio: float) -> float:
    term = total = 1.0
    for k in range(1, m):
        term *= m * ratio * _RECIPROCALS[k]
        total += term
    return total * math.exp(-m * ratio)
