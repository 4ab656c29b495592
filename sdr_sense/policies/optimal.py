"""The best plan of disjoint groups, by integer programming with SciPy's HiGHS.

For each number of tests k: maximise sum u_g x_g over binary x, with every channel in at most one group and k groups
in all. ``fast`` gives a plan to beat, and the linear relaxation rules out most k and most groups.
"""

import math
import time
from functools import lru_cache
from importlib import import_module
from itertools import combinations
from typing import Any

import numpy as np

from sdr_sense.errors import InputError
from sdr_sense.jit import Floats, Ints
from sdr_sense.model.problem import Problem
from sdr_sense.model.terms import detector_of, stakes_of
from sdr_sense.policies.fast import plan_fast
from sdr_sense.policies.plan import Plan, make_plan, pack, rate_groups

MAX_GROUPS = 50_000
TIME_LIMIT_S = 20.0
_TIE = 1 + 1e-9


def count_groups(channels: int, max_group: int) -> int:
    """How many groups there are to choose from, or some number past ``MAX_GROUPS``."""
    return sum(math.comb(channels, size) for size in range(1, min(max_group, channels, 16) + 1))


@lru_cache(4)
def _all_groups(channels: int, max_group: int) -> Ints:
    return pack([group for size in range(1, max_group + 1) for group in combinations(range(channels), size)])


def plan_optimal(problem: Problem, idle: Floats) -> Plan:
    """The exact optimum.

    Raises
    ------
    InputError
        If there are more than ``MAX_GROUPS`` groups, or the search takes more than ``TIME_LIMIT_S``.
    """
    if count_groups(problem.channels, problem.max_group) > MAX_GROUPS:
        raise InputError(
            f"optimal has a limit of {MAX_GROUPS:,} possible groups, and {problem.channels} channels in groups of up "
            f"to {problem.max_group} make more; lower max_group or use the policy 'fast'"
        )
    best, stakes = plan_fast(problem, idle), stakes_of(problem, idle)
    import_module("scipy.optimize")  # like compiling, that is no part of the search's time
    deadline_s = time.monotonic() + TIME_LIMIT_S
    groups = _all_groups(problem.channels, min(problem.max_group, problem.channels))
    utilities = rate_groups(detector_of(problem), stakes, groups)[0]
    groups, utilities = groups[utilities > 0], utilities[utilities > 0]
    ceiling = np.cumsum(np.sort(utilities)[::-1])
    start = max(1, best.slots)
    # The relaxation's value is concave in k, so (K - k) times it has one peak. Walk out from fast's k both ways.
    for ks in range(start, min(len(groups), problem.horizon // 2) + 1), range(start - 1, 0, -1):
        for k in ks:
            needed = best.utility * _TIE / (problem.horizon - k)
            if ceiling[k - 1] <= needed:
                continue
            bound, chosen = _solve(groups, utilities, problem.channels, k, needed, deadline_s)
            if chosen is not None:
                best = max(best, make_plan(problem, stakes, groups[chosen]), key=lambda plan: plan.utility)
            elif bound * _TIE**2 < needed and k != start:
                break
    return best


def _solve(
    groups: Ints, utilities: Floats, channels: int, k: int, needed: float, deadline_s: float
) -> tuple[float, Ints | None]:
    """The relaxation's bound on the sum of at most k groups, and the best such groups if it leaves room to beat."""
    # Imported here, because these take longer to load than all else that a run needs.
    from scipy.optimize import Bounds, LinearConstraint, linprog, milp
    from scipy.sparse import csc_array

    scale = utilities.max()
    rows = np.hstack([groups, np.full((len(groups), 1), channels)])
    columns = np.nonzero(rows >= 0)[0]
    uses: Any = csc_array((np.ones(len(columns)), (rows[rows >= 0], columns)), (channels + 1, len(groups)))
    room = np.r_[np.ones(channels), k]
    relaxed = linprog(
        -utilities / scale, A_ub=uses, b_ub=room, options={"time_limit": _left_s(deadline_s), "presolve": False}
    )
    if not relaxed.success or relaxed.fun is None or relaxed.x is None:
        raise _too_slow()
    bound = -relaxed.fun * scale
    if bound <= needed:
        return bound, None
    if np.all(np.abs(relaxed.x - np.rint(relaxed.x)) < 1e-9):
        return bound, np.flatnonzero(relaxed.x > 0.5)
    hopeful = np.flatnonzero(relaxed.lower.marginals <= (bound - needed) / scale + 1e-7)  # by reduced cost
    exact = milp(
        -utilities[hopeful] / scale * 1e3,  # the solver's absolute gap is 1e-6
        integrality=np.ones(len(hopeful), np.int64),
        bounds=Bounds(0, 1),
        constraints=LinearConstraint(uses[:, hopeful], ub=room),
        options={"mip_rel_gap": 0, "time_limit": _left_s(deadline_s)},
    )
    if not exact.success or exact.x is None:
        raise _too_slow()
    return bound, hopeful[exact.x > 0.5]


def _left_s(deadline_s: float) -> float:
    return max(1e-3, deadline_s - time.monotonic())


def _too_slow() -> InputError:
    return InputError(f"optimal passed its limit of {TIME_LIMIT_S:g} s; lower max_group or use the policy 'fast'")
