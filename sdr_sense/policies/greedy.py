"""The paper's Algorithm 1: take the best remaining group while (K - k - 1) u exceeds the sum so far.

The best group is found by branch and bound. Three facts spare listing the groups:

- u rises with every member's idle probability, gain and blind worth, and falls with its noise. So a best group
  holds every free channel that is at least as good on all four as one of its members.
- For the same reason, filling a partial group with the best of each figure bounds every way to complete it.
- u is convex in each idle probability. So among channels that differ in nothing else, only the extremes matter.
"""

from itertools import combinations

import numpy as np

from sdr_sense.errors import InputError
from sdr_sense.jit import Bools, Floats, Ints, kernel
from sdr_sense.model.problem import Problem
from sdr_sense.model.statistics import Detector, Stakes, rate
from sdr_sense.model.terms import detector_of, stakes_of
from sdr_sense.policies.plan import Plan, make_plan, pack, rate_groups

SEARCH_LIMIT = 3_000_000
"""The most steps of search for one plan: about a second."""


def plan_greedy(problem: Problem, idle: Floats) -> Plan:
    """Algorithm 1's plan.

    Raises
    ------
    InputError
        If the search would take more than ``SEARCH_LIMIT`` steps.
    """
    stakes = stakes_of(problem, idle)
    order = np.lexsort((stakes.noise, -stakes.blind, -stakes.gain, -stakes.idle))
    ranked = Stakes(*(column[order] for column in stakes))
    size = min(problem.max_group, problem.channels)
    alike = all(np.all(column == column[0]) for column in (problem.reward, problem.penalty, problem.noise))
    members, steps = _search(detector_of(problem), ranked, problem.horizon, size, alike, SEARCH_LIMIT)
    if steps > SEARCH_LIMIT:
        raise InputError(
            f"greedy passed its limit of {SEARCH_LIMIT:,} search steps on {problem.channels} channels in groups "
            f"of up to {size}; lower max_group or use the policy 'fast'"
        )
    return make_plan(problem, stakes, np.where(members >= 0, order[members], -1))


def approximation_factor(plan: Plan, horizon: int) -> float:
    """The share of the best plan's utility that greedy's plan is sure to have (the paper's Lemma 3).

    alpha = (K - 1) / (d (K - d)),   d = min(the plan's largest group, K / 2)
    """
    d = min(max(map(len, plan.groups), default=1), horizon / 2)
    return 1.0 if d <= 1 else (horizon - 1) / (d * (horizon - d))


def plan_greedy_reference(problem: Problem, idle: Floats) -> Plan:
    """The same plan from a list of every group."""
    stakes = stakes_of(problem, idle)
    groups = [g for size in range(1, problem.max_group + 1) for g in combinations(range(problem.channels), size)]
    utilities = rate_groups(detector_of(problem), stakes, pack(groups))[0]
    chosen: list[tuple[int, ...]] = []
    used: set[int] = set()
    total = 0.0
    for index in np.argsort(-utilities, kind="stable"):
        if used.isdisjoint(groups[index]):
            if (problem.horizon - len(chosen) - 1) * utilities[index] <= total:
                break
            chosen.append(groups[index])
            used.update(groups[index])
            total += utilities[index]
    return make_plan(problem, stakes, pack(chosen))


@kernel
def _search(detector: Detector, stakes: Stakes, horizon: int, size: int, alike: bool, limit: int) -> tuple[Ints, int]:
    """Return the packed groups and the steps taken. Channels come sorted, so that betters come first."""
    channels = len(stakes.idle)
    free = np.ones(channels, np.bool_)
    betters = np.zeros(channels, np.int64)
    for j in range(channels):
        for i in range(j):
            betters[j] += _no_worse(stakes, i, j)
    members = np.full((min(channels, horizon), size), -1, np.int64)
    total, steps, k = 0.0, 0, 0
    while k < min(channels, horizon - 1):
        pool = _candidates(free, betters, size, alike)
        utility, taken = _best_group(
            detector, stakes, pool, betters, total / (horizon - k - 1), members[k], limit - steps
        )
        steps += taken
        if members[k, 0] < 0 or steps > limit:
            break
        for i in members[k]:
            if i >= 0:
                free[i] = False
                for j in range(i + 1, channels):
                    betters[j] -= _no_worse(stakes, i, j)
        total += utility
        k += 1
    return members[:k], steps


@kernel
def _no_worse(stakes: Stakes, i: int, j: int) -> bool:
    """Whether channel i, which sorts before j and so is at least as likely idle, matches j on the rest too."""
    gain, blind, noise = stakes.gain, stakes.blind, stakes.noise
    return bool((gain[i] >= gain[j]) & (blind[i] >= blind[j]) & (noise[i] <= noise[j]))


@kernel
def _candidates(free: Bools, betters: Ints, size: int, alike: bool) -> Ints:
    """The free channels that can be in a best group."""
    pool = np.empty(len(free), np.int64)
    remaining = 0
    for i in range(len(free)):
        remaining += free[i]
    count, position = 0, 0
    for i in range(len(free)):
        if free[i]:
            if betters[i] < size and not (alike and size <= position < remaining - size):
                pool[count] = i
                count += 1
            position += 1
    return pool[:count]


@kernel
def _best_sums(values: Floats, pool: Ints, size: int, sign: float) -> Floats:
    """Entry (p, n) sums the n largest values from place p of the pool onward, or with a sign of -1 the n smallest."""
    sums = np.zeros((len(pool), size))
    best = np.full(size, -np.inf)
    for p in range(len(pool) - 1, -1, -1):
        value = sign * values[pool[p]]
        for n in range(size - 1):
            best[n], value = max(best[n], value), min(best[n], value)
            sums[p, n + 1] = sums[p, n] + sign * best[n]
    return sums


@kernel
def _best_group(
    detector: Detector, stakes: Stakes, pool: Ints, betters: Ints, best: float, group: Ints, limit: int
) -> tuple[float, int]:
    """Write into ``group`` the best one worth more than ``best``, if any. Return its utility and the steps taken."""
    count = len(pool)
    gains, blinds = _best_sums(stakes.gain, pool, len(group), 1.0), _best_sums(stakes.blind, pool, len(group), 1.0)
    noises = _best_sums(stakes.noise, pool, len(group), -1.0)
    place = np.zeros(len(group), np.int64)
    partial = np.zeros((len(group), 4))  # product of idle, and sums of gain, blind and noise, before each depth
    partial[0, 0] = 1.0
    steps = 0
    for size in range(1, min(len(group), count) + 1):
        depth = 0
        place[0] = -1
        while depth >= 0 and steps <= limit:
            place[depth] += 1
            p, missing = place[depth], size - depth
            if p + missing > count:
                depth -= 1
                continue
            steps += 1
            i = pool[p]
            held = 0
            for d in range(depth):
                held += _no_worse(stakes, pool[place[d]], i)
            if held < betters[i]:
                continue
            idle, gain = partial[depth, 0] * stakes.idle[i], partial[depth, 1] + stakes.gain[i]
            blind, noise = partial[depth, 2] + stakes.blind[i], partial[depth, 3] + stakes.noise[i]
            rest = missing - 1
            if rest == 0:
                # Even a perfect detector earns no more than this, and it is far cheaper to compute.
                if idle * gain + (blind if detector.radar else max(blind, 0.0)) <= best:
                    continue
                utility = rate(detector, idle * gain, blind, noise).utility
                if utility > best:
                    best = utility
                    for d in range(size):
                        group[d] = pool[place[d]]
                continue
            quiet = idle * (gain + gains[p + 1, rest])
            for q in range(p + 1, p + missing):
                quiet *= stakes.idle[pool[q]]
            if rate(detector, quiet, blind + blinds[p + 1, rest], noise + noises[p + 1, rest]).utility > best:
                depth += 1
                place[depth] = p
                partial[depth, 0], partial[depth, 1], partial[depth, 2], partial[depth, 3] = idle, gain, blind, noise
    return best, steps
