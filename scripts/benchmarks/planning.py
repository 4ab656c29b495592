"""Planners with fresh beliefs each time, beside greedy that lists every group."""

import time
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.common import Report, median_s, on_core
from sdr_sense import Controller, Problem
from sdr_sense.policies.greedy import plan_greedy_reference
from sdr_sense.policies.optimal import count_groups
from sdr_sense.policies.plan import Planner
from sdr_sense.policies.registry import PLANNERS

_SAMPLES = (1, 4.5, 64)  # one for each way of computing the error rates; the slowest is reported
_rng = np.random.default_rng(0)


def _problem(channels: int, size: int, horizon: int, samples: float, equal: bool) -> Problem:
    reward = np.ones(channels) if equal else np.log1p(10 ** _rng.uniform(1, 2, channels))
    return Problem(
        horizon=horizon,
        max_group=size,
        samples_per_test=samples,
        idle_prior=np.full(channels, 0.8),
        reward=reward,
        penalty=10 * reward,
        noise=1,
        min_signal=30,
    )


def _plan(planner: Planner, problem: Problem) -> None:
    planner(problem, _rng.uniform(0.5, 0.9, problem.channels))


def _adaptive_s(problem: Problem) -> float:
    """All of ``Controller.step`` but the measuring, for each test."""
    controller, spent_s, tests = Controller(problem, "adaptive"), 0.0, 0
    busy = np.zeros(problem.channels, np.bool_)

    def measure(groups: list[list[int]]) -> list[float]:
        nonlocal spent_s
        spent_s += time.perf_counter()
        shape = problem.samples_per_test
        energies = [_rng.gamma(shape, (len(group) + 60 * busy[group].sum()) / shape) for group in groups]
        spent_s -= time.perf_counter()
        return energies

    for interval in range(400):
        if interval == 100:
            spent_s, tests = 0.0, 0
        busy = np.where(_rng.random(len(busy)) < 0.9, busy, _rng.random(len(busy)) > 0.8)
        spent_s -= time.perf_counter()
        tests += len(controller.step(measure).tests)
        spent_s += time.perf_counter()
    return spent_s / tests


def run(report: Report, _folder: Path) -> None:
    cases = (
        ("greedy", 64, 3, 30, 1e-3),
        ("fast", 64, 4, 30, 3e-4),
        ("fast", 1024, 8, 100, 5e-3),
        ("adaptive", 64, 3, 30, 1e-4),
    )
    with on_core(0):
        for name, channels, size, horizon, limit_s in cases:
            problems = [_problem(channels, size, horizon, samples, name == "greedy") for samples in _SAMPLES]
            if name == "adaptive":
                taken_s = max(map(_adaptive_s, problems))
            else:
                taken_s = max(median_s(partial(_plan, PLANNERS[name], problem), 0.5) for problem in problems)
            value = f"{taken_s * 1e6:.0f} us" + (" a test" if name == "adaptive" else "")
            if count_groups(channels, size) < 1e6:
                listing_s = median_s(partial(_plan, plan_greedy_reference, problems[0]))
                value += f", 1/{listing_s / taken_s:.0f} of exhaustive greedy"
            report.figure(
                f"{name}, N = {channels}, groups of {size}, K = {horizon}",
                value,
                f"{limit_s * 1e6:.0f} us",
                taken_s <= limit_s,
            )
