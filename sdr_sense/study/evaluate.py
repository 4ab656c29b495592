"""Monte Carlo over a sweep. Each trial has its own seed, so results do not depend on who computes them."""

import multiprocessing
import os
import signal
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
from scipy.special import stdtrit

from sdr_sense.errors import InputError, RunError
from sdr_sense.jit import Floats
from sdr_sense.study.detectors import parse_detector
from sdr_sense.study.scenario import Point, Scenario
from sdr_sense.study.trial import draw_trial

Progress = Callable[[float], None]
_T = TypeVar("_T")
_CHUNK = 10  # trials


@dataclass(frozen=True)
class Row:
    """One detector at one point. Intervals are 95% half-widths over the trials."""

    point: dict[str, Any]
    detector: str
    utility: float
    utility_ci: float
    gain: float
    """The utility less that of the first detector, trial by trial, which common random numbers make precise."""
    gain_ci: float
    acted: float
    """Channels acted on in an interval."""
    wrong_share: float
    """The share of those that were in the wrong state: for sensing, collisions."""


@contextmanager
def open_executor(workers: int | None, scheduler: str | None) -> Iterator[Executor]:
    """Processes on every core, or a Dask cluster."""
    if scheduler is None:
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
        context = multiprocessing.get_context("spawn")
        pool = ProcessPoolExecutor(workers or cores, context, signal.signal, (signal.SIGINT, signal.SIG_DFL))
        try:
            yield pool
        except BrokenProcessPool:
            raise RunError("a worker process died, perhaps for want of memory; try fewer --workers") from None
        finally:
            pool.shutdown(cancel_futures=True)
        return
    try:
        from distributed import Client
    except ImportError:
        raise InputError("--scheduler needs Dask; run: pip install distributed") from None
    try:
        client = Client(scheduler, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise RunError(f"cannot reach a Dask scheduler at {scheduler}: {error}") from None
    with client:
        yield client.get_executor(pure=False)


def run_all(
    executor: Executor, function: Callable[..., _T], jobs: Sequence[tuple[Any, ...]], progress: Progress
) -> list[_T]:
    """The results of jobs, in their order."""
    results = []
    for future in [executor.submit(function, *job) for job in jobs]:
        results.append(future.result())
        progress(len(results) / len(jobs))
    return results


def evaluate(points: Sequence[Point], executor: Executor, progress: Progress = lambda _: None) -> list[Row]:
    """Score every detector at every point."""
    for name in points[0].scenario.detectors:
        parse_detector(name)
    trials = points[0].scenario.trials
    chunk = max(1, min(_CHUNK, trials // 8))
    chunks = [range(first, min(first + chunk, trials)) for first in range(0, trials, chunk)]
    jobs = [(point.scenario, indices) for point in points for indices in chunks]
    results, rows = iter(run_all(executor, _run_trials, jobs, progress)), []
    for point in points:
        by_trial = [scores for _ in chunks for scores in next(results)]
        scores = [_best_setting(np.array(by_detector)) for by_detector in zip(*by_trial, strict=True)]
        for name, score in zip(point.scenario.detectors, scores, strict=True):
            utility, acted, wrong = score.T
            gain = utility - scores[0][:, 0]
            wrong_share = float(wrong.sum() / acted.sum()) if acted.any() else 0.0
            rows.append(Row(point.values, name, *_mean_ci(utility), *_mean_ci(gain), float(acted.mean()), wrong_share))
    return rows


def _run_trials(scenario: Scenario, indices: range) -> list[list[Floats]]:
    detectors = [parse_detector(name) for name in scenario.detectors]
    trials = (draw_trial(scenario, index) for index in indices)
    return [
        [run(trial, trial.problem(size or scenario.world.max_group)) for run, size in detectors] for trial in trials
    ]


def _best_setting(scores: Floats) -> Floats:
    """Each trial's scores at the setting that is best on the other half of the trials, so that tuning is not luck."""
    chosen = np.empty((len(scores), 3))
    for half in (0, 1):
        chosen[half::2] = scores[half::2, np.argmax(scores[1 - half :: 2, :, 0].mean(axis=0))]
    return chosen


def _mean_ci(values: Floats) -> tuple[float, float]:
    return float(values.mean()), float(stdtrit(len(values) - 1, 0.975) * values.std(ddof=1) / np.sqrt(len(values)))
