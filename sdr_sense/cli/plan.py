"""``sdr-sense plan``."""

import argparse
import difflib
import inspect
import json
from pathlib import Path

from sdr_sense.errors import InputError
from sdr_sense.files import read_text
from sdr_sense.model.problem import Problem
from sdr_sense.policies.greedy import approximation_factor, plan_greedy
from sdr_sense.policies.registry import planner_named

_MAX_BYTES = 4 * 2**20


def main(args: argparse.Namespace) -> None:
    planner = planner_named(args.policy.lower())
    problem = _read_problem(args.problem)
    plan = planner(problem, problem.idle_prior)
    factor = approximation_factor(plan, problem.horizon) if planner is plan_greedy else None
    if args.json:
        fields = {
            name: getattr(plan, name) for name in ("groups", "thresholds", "utility", "false_alarm", "worst_miss")
        }
        fields |= {} if factor is None else {"approximation_factor": factor}
        print(json.dumps(fields).replace("Infinity", "1e999"))  # JSON has no word for infinity
        return
    print(f"{'threshold':>10} {'false alarm':>12} {'worst miss':>11}  channels")
    for group, threshold, a, b in zip(plan.groups, plan.thresholds, plan.false_alarm, plan.worst_miss, strict=True):
        print(f"{threshold:10.5g} {a:12.3g} {b:11.3g}  {' '.join(map(str, group))}")
    print(f"Tests take {plan.slots} of {problem.horizon} slots. Expected rewards less penalties: {plan.utility:.6g}.")
    if factor is not None:
        print(f"By the paper's Lemma 3 that is at least {factor:.1%} of the best plan's.")


def _read_problem(path: Path) -> Problem:
    try:
        fields = json.loads(read_text(path, _MAX_BYTES))
    except InputError:
        raise
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid JSON: {error}") from None
    if isinstance(fields, dict):
        fields = fields.get("problem", fields)
    if not isinstance(fields, dict):
        raise InputError(f"{path} must hold one JSON object with the problem's fields")
    fields = {key.lower(): value.lower() if isinstance(value, str) else value for key, value in fields.items()}
    known = inspect.signature(Problem).parameters
    for key in fields.keys() - known.keys():
        close = difflib.get_close_matches(key, known, 1)
        raise InputError(f"{path}: unknown field {key!r}" + (f"; did you mean {close[0]!r}?" if close else ""))
    missing = [name for name, field in known.items() if field.default is field.empty and name not in fields]
    if missing:
        raise InputError(f"{path} lacks {', '.join(missing)}")
    return Problem(**fields)
