"""Planners by name."""

from sdr_sense._errors import InputError
from sdr_sense.policies._direct import plan_direct
from sdr_sense.policies._greedy import plan_greedy
from sdr_sense.policies._plan import Planner

PLANNERS: dict[str, Planner] = {"greedy": plan_greedy, "direct": plan_direct}


def planner_named(name: str) -> Planner:
    """Look a planner up, or raise InputError with the choices."""
    if name not in PLANNERS:
        raise InputError(f"unknown policy {name!r}; choose from {', '.join(PLANNERS)}")
    return PLANNERS[name]
