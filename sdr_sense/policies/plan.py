"""A plan: the tests of one interval."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import chain

import numpy as np

from sdr_sense.jit import Floats, Ints, kernel
from sdr_sense.model.problem import Problem
from sdr_sense.model.statistics import Detector, Stakes, rate, stake_threshold
from sdr_sense.model.terms import detector_of


@dataclass(frozen=True)
class Plan:
    """Disjoint groups with their thresholds and error rates. It is worth (K - slots) sum u."""

    groups: list[list[int]]
    thresholds: list[float]
    false_alarm: list[float]
    worst_miss: list[float]
    utility: float
    slots: int


Planner = Callable[[Problem, Floats], Plan]
"""Plans a problem for the given idle probabilities."""


def pack(groups: Sequence[Sequence[int]]) -> Ints:
    """Groups as a matrix with one row each, padded with -1."""
    width = max([1, *map(len, groups)])
    if sum(map(len, groups)) == width * len(groups):  # as with a filter bank's many single channels
        return np.fromiter(chain.from_iterable(groups), np.int64, width * len(groups)).reshape(-1, width)
    return np.array([[*group, *[-1] * (width - len(group))] for group in groups], np.int64).reshape(-1, width)


@kernel
def rate_groups(detector: Detector, stakes: Stakes, members: Ints) -> Floats:
    """Rows of utility, threshold, false alarm and worst miss, with a column for each packed group."""
    table = np.empty((4, len(members)))
    for k in range(len(members)):
        table[0, k], table[1, k], table[2, k], table[3, k] = rate(detector, *_totals(stakes, members[k]))
    return table


@kernel
def thresholds_of(detector: Detector, stakes: Stakes, members: Ints) -> Floats:
    """That table's row of thresholds alone."""
    thresholds = np.empty(len(members))
    for k in range(len(members)):
        thresholds[k] = stake_threshold(detector, *_totals(stakes, members[k]))
    return thresholds


@kernel
def _totals(stakes: Stakes, group: Ints) -> tuple[float, float, float]:
    """A packed group's quiet, blind and noise, as ``rate`` takes them."""
    idle, gain, blind, noise = 1.0, 0.0, 0.0, 0.0
    for i in group:
        if i >= 0:
            idle *= stakes.idle[i]
            gain += stakes.gain[i]
            blind += stakes.blind[i]
            noise += stakes.noise[i]
    return idle * gain, blind, noise


def make_plan(problem: Problem, stakes: Stakes, members: Ints, slots: int | None = None) -> Plan:
    """Rate packed groups. They take a slot each unless ``slots`` says otherwise."""
    utilities, thresholds, false_alarm, worst_miss = rate_groups(detector_of(problem), stakes, members).tolist()
    slots = len(members) if slots is None else slots
    groups = np.sort(members).tolist()
    if members.size and members.min() < 0:
        groups = [[i for i in row if i >= 0] for row in groups]
    return Plan(groups, thresholds, false_alarm, worst_miss, float((problem.horizon - slots) * sum(utilities)), slots)


def worthwhile(utilities: Floats, horizon: int) -> Ints:
    """Indices of the best tests, best first, for as long as (K - k - 1) u exceeds the sum so far."""
    order = np.argsort(-utilities, kind="stable")[: horizon - 1]
    ranked = utilities[order]
    gains = (horizon - 1 - np.arange(len(order))) * ranked > np.cumsum(ranked) - ranked
    return order[: len(order) if gains.all() else int(np.argmin(gains))]
