"""From a problem to the terms that planners and tests work with."""

import copy
import math
from collections.abc import Collection
from functools import lru_cache

from scipy.special import gammaincinv

from sdr_sense.jit import Floats
from sdr_sense.model.problem import Problem
from sdr_sense.model.statistics import Detector, Stakes
from sdr_sense.settings.units import from_db


class _Listening(Problem):
    """Made by ``must_listen``."""


def detector_of(problem: Problem, miss_share: float = 1.0) -> Detector:
    """The statistics of a test that may use ``miss_share`` of the bound on misses."""
    quantile = math.inf
    if problem.max_miss is not None:
        quantile = _miss_quantile(problem.signal_fill * problem.samples_per_test, miss_share * problem.max_miss)
    radar = problem.objective == "busy"
    uncertainty = from_db(problem.noise_uncertainty_db)
    samples, listens = problem.samples_per_test, isinstance(problem, _Listening)
    return Detector(samples, problem.min_signal, problem.receiver_noise, radar, quantile, uncertainty, listens)


@lru_cache
def _miss_quantile(signal_samples: float, miss: float) -> float:
    """q = gammaincinv(M', miss) / M', where M' is the signal's independent samples, but at least 1."""
    samples = max(1.0, signal_samples)
    return float(gammaincinv(samples, miss) / samples)


def must_listen(problem: Problem) -> Problem:
    """The same problem, but no belief is so sure that it raises a threshold past even odds, or to infinity."""
    listening = object.__new__(_Listening)
    vars(listening).update(vars(problem))
    return listening


def stakes_of(problem: Problem, idle: Floats) -> Stakes:
    """The per-channel terms of the utility when the channels are idle with probabilities ``idle``."""
    idle = idle.copy()
    if problem.excluded:
        idle[list(problem.excluded)] = problem.objective == "busy"  # certain to be useless
    if problem.objective == "idle":
        gain, blind = problem.reward, idle * problem.reward - (1 - idle) * problem.penalty
    else:
        gain, blind = problem.penalty, (1 - idle) * problem.reward - idle * problem.penalty
    return Stakes(idle, gain.copy(), blind, problem.noise.copy())


def what_is_left(problem: Problem, slots_spent: int, barred: Collection[int]) -> Problem:
    """The same problem once some slots are gone and some channels cannot be granted. Two slots always stay."""
    changed = copy.copy(problem)
    vars(changed)["horizon"] = max(2, problem.horizon - slots_spent)
    vars(changed)["excluded"] = tuple(sorted({*problem.excluded, *barred}))
    return changed


def with_noise(problem: Problem, noise: Floats) -> Problem:
    """The same problem with other noise, which is not checked again."""
    changed = copy.copy(problem)
    vars(changed)["noise"] = noise
    return changed
