"""Direct inspection: one channel a test, or one tuned window of a filter bank."""

from collections.abc import Sequence

import numpy as np

from sdr_sense.jit import Floats
from sdr_sense.model.problem import Problem
from sdr_sense.model.terms import detector_of, stakes_of
from sdr_sense.policies.plan import Plan, make_plan, rate_groups, worthwhile


def plan_direct(problem: Problem, idle: Floats) -> Plan:
    """The best plan of single channels (the paper's section IV-A)."""
    stakes = stakes_of(problem, idle)
    singles = np.arange(problem.channels).reshape(-1, 1)
    utilities = rate_groups(detector_of(problem), stakes, singles)[0]
    return make_plan(problem, stakes, singles[worthwhile(utilities, problem.horizon)])


class WindowPlanner:
    """Plans for a filter bank, where one slot measures every channel of a window singly.

    A window is worth the sum of its channels' utilities, so the rule of direct inspection is optimal here too.
    """

    def __init__(self, windows: Sequence[Sequence[int]]) -> None:
        self.windows = [np.array(window, np.int64) for window in windows]

    def __call__(self, problem: Problem, idle: Floats) -> Plan:
        stakes = stakes_of(problem, idle)
        chosen = self.windows
        if len(chosen) > 1:
            singles = rate_groups(detector_of(problem), stakes, np.arange(problem.channels).reshape(-1, 1))[0]
            worth = np.array([singles[window].sum() for window in self.windows])
            chosen = [self.windows[w] for w in worthwhile(worth, problem.horizon)]
        members = np.concatenate([np.empty(0, np.int64), *chosen]).reshape(-1, 1)
        return make_plan(problem, stakes, members, len(chosen))
