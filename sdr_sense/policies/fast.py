"""Near-optimal plans for large bands.

Sort the channels, and dynamic programming finds the best split of that order into consecutive groups. Three orders
are tried. The best split is then improved by swapping channels between groups, within a fixed budget.
"""

import numpy as np

from sdr_sense.jit import Floats, Ints, fast_kernel
from sdr_sense.model.problem import Problem
from sdr_sense.model.statistics import Detector, Stakes, rough_utility
from sdr_sense.model.terms import detector_of, stakes_of
from sdr_sense.policies.plan import Plan, make_plan, rate_groups, worthwhile

_FEWEST_SWAPS = 200
_SPARE = 6  # channels beyond those that a plan could hold, which the search may still take in
_SWAP_BUDGET = 1400  # in ratings of a group, those of the splits included


def plan_fast(problem: Problem, idle: Floats) -> Plan:
    """A plan that is never worse than direct inspection."""
    stakes, detector = stakes_of(problem, idle), detector_of(problem)
    channels, size = problem.channels, min(problem.max_group, problem.channels)
    singles = np.arange(channels).reshape(-1, 1)
    alone = rate_groups(detector, stakes, singles)[0]
    direct = worthwhile(alone, problem.horizon)
    # A further test never pays once half of the slots are spent.
    tests = min(channels, problem.horizon // 2)
    keys = np.stack([-alone, -stakes.idle, np.log(np.maximum(stakes.idle, 1e-300)) / -stakes.gain])
    orders = np.ascontiguousarray(np.argsort(keys, kind="stable")[:, : tests * size + _SPARE])
    plan = make_plan(problem, stakes, _search(detector, stakes, orders, problem.horizon, tests, size))
    if plan.utility > (problem.horizon - len(direct)) * alone[direct].sum():
        return plan
    return make_plan(problem, stakes, singles[direct])


@fast_kernel
def _search(detector: Detector, stakes: Stakes, orders: Ints, horizon: int, tests: int, size: int) -> Ints:
    best_worth, best, best_order = -1.0, np.empty((0, size), np.int64), 0
    for index in range(len(orders)):
        worth, members = _split(detector, stakes, orders[index], horizon, tests, size)
        if worth > best_worth:
            best_worth, best, best_order = worth, members, index
    swaps = max(_FEWEST_SWAPS, _SWAP_BUDGET // 2 - orders.size * size // 2)
    return _improve(detector, stakes, best, orders[0], orders[best_order], horizon, swaps)


@fast_kernel
def _split(detector: Detector, stakes: Stakes, order: Ints, horizon: int, tests: int, size: int) -> tuple[float, Ints]:
    """The best k consecutive groups: S[k, n] = max(S[k, n-1], max over l of S[k-1, n-l] + u(n-l .. n-1))."""
    count = len(order)
    utilities = np.zeros((size + 1, count + 1))
    for end in range(1, count + 1):
        idle, gain, blind, noise = 1.0, 0.0, 0.0, 0.0
        for length in range(1, min(size, end) + 1):
            i = order[end - length]
            idle, gain = idle * stakes.idle[i], gain + stakes.gain[i]
            blind, noise = blind + stakes.blind[i], noise + stakes.noise[i]
            utilities[length, end] = rough_utility(detector, idle * gain, blind, noise)
    sums, k = np.zeros((tests + 1, count + 1)), 0
    while k < tests:
        row, fewer = sums[k + 1], sums[k]
        for length in range(1, size + 1):
            for end in range(length, count + 1):
                row[end] = max(row[end], fewer[end - length] + utilities[length, end])
        for end in range(1, count + 1):
            row[end] = max(row[end], row[end - 1])
        if (horizon - k - 1) * row[count] <= (horizon - k) * fewer[count]:
            break
        k += 1
    members, end = np.full((k, size), -1, np.int64), count
    for test in range(k, 0, -1):
        while end > 0 and sums[test, end] == sums[test, end - 1]:
            end -= 1
        for length in range(1, min(size, end) + 1):
            if sums[test - 1, end - length] + utilities[length, end] >= sums[test, end]:
                for j in range(length):
                    members[test - 1, j] = order[end - length + j]
                end -= length
                break
    return (horizon - k) * sums[k, count], members


@fast_kernel
def _utility(detector: Detector, stakes: Stakes, row: Ints) -> float:
    """Zero for an empty row."""
    idle, gain, blind, noise = 1.0, 0.0, 0.0, 0.0
    for i in row:
        if i >= 0:
            idle, gain = idle * stakes.idle[i], gain + stakes.gain[i]
            blind, noise = blind + stakes.blind[i], noise + stakes.noise[i]
    return rough_utility(detector, idle * gain, blind, noise) if noise > 0 else 0.0


@fast_kernel
def _improve(
    detector: Detector, stakes: Stakes, members: Ints, by_worth: Ints, by_key: Ints, horizon: int, budget: int
) -> Ints:
    """Swap cells between rows, near rows first. An empty row and a bench of unused channels allow any move."""
    tests, size = members.shape
    rows = tests + 1
    table, used = np.full((rows + _SPARE + 1, size), -1, np.int64), np.zeros(len(stakes.idle), np.bool_)
    for k in range(tests):
        for j in range(size):
            table[k, j] = members[k, j]
            if members[k, j] >= 0:
                used[members[k, j]] = True
    benched = rows + 1  # the first row of the bench is empty, to drop a channel into
    for place in range(2 * len(by_key)):
        i = by_key[place // 2] if place % 2 else by_worth[place // 2]
        if not used[i] and benched < len(table):
            table[benched, 0], used[i] = i, True
            benched += 1
    utilities, total, live = np.zeros(len(table)), 0.0, 0
    for k in range(tests):
        utilities[k] = _utility(detector, stakes, table[k])
        total, live = total + utilities[k], live + (utilities[k] > 0)
    improved = True
    while improved and budget > 0:
        improved = False
        for distance in range(1, benched):
            for a in range(min(rows, benched - distance)):
                b = a + distance
                for x in range(size):
                    for y in range(size if b < rows else 1):
                        if (
                            budget <= 0
                            or table[a, x] == table[b, y]
                            or _is_spare(table[a], x)
                            or _is_spare(table[b], y)
                        ):
                            continue
                        budget -= 1
                        table[a, x], table[b, y] = table[b, y], table[a, x]
                        first = _utility(detector, stakes, table[a])
                        second = _utility(detector, stakes, table[b]) if b < rows else 0.0
                        new_total = total + first + second - utilities[a] - utilities[b]
                        new_live = live + (first > 0) + (second > 0) - (utilities[a] > 0) - (utilities[b] > 0)
                        if (horizon - new_live) * new_total > (horizon - live) * total * (1 + 1e-9):
                            utilities[a], utilities[b], total, live, improved = first, second, new_total, new_live, True
                        else:
                            table[a, x], table[b, y] = table[b, y], table[a, x]
    plan, k = np.empty((live, size), np.int64), 0
    for row in range(rows):
        if utilities[row] > 0:
            for j in range(size):
                plan[k, j] = table[row, j]
            k += 1
    return plan


@fast_kernel
def _is_spare(row: Ints, cell: int) -> bool:
    """Whether a cell is empty and not the row's first empty one."""
    spare = False
    for earlier in range(cell):
        spare |= row[earlier] < 0 and row[cell] < 0
    return spare
