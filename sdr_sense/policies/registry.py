"""Planners by name."""

from sdr_sense.errors import InputError
from sdr_sense.policies.direct import plan_direct
from sdr_sense.policies.fast import plan_fast
from sdr_sense.policies.greedy import plan_greedy
from sdr_sense.policies.optimal import plan_optimal
from sdr_sense.policies.plan import Planner

PLANNERS: dict[str, Planner] = {
    "greedy": plan_greedy,
    "direct": plan_direct,
    "fast": plan_fast,
    "optimal": plan_optimal,
}
ADAPTIVE = "adaptive"


def planner_named(name: str) -> Planner:
    """Look a planner up, or raise InputError with the choices."""
    if name == ADAPTIVE:
        raise InputError("adaptive chooses each test from the results before it, so it has no plan; try 'fast'")
    if name not in PLANNERS:
        raise InputError(f"unknown policy {name!r}; choose from {', '.join([*PLANNERS, ADAPTIVE])}")
    return PLANNERS[name]
