"""Measure the policies against the optimum, against the paper, and against their promises. See docs/benchmarks.md."""

import dataclasses
from collections.abc import Iterator
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import partial

import numpy as np

from sdr_sense import Controller, Problem
from sdr_sense.engine.loop import Engine
from sdr_sense.frontends.listening import Measurement, Period
from sdr_sense.jit import Floats
from sdr_sense.policies.policy import Groups
from sdr_sense.policies.registry import PLANNERS
from sdr_sense.radios.opening import open_source
from sdr_sense.settings.reading import Table
from sdr_sense.settings.units import from_db
from sdr_sense.study.evaluate import Row, evaluate, open_executor
from sdr_sense.study.scenario import Scenario, World, sweep_points
from sdr_sense.study.trial import draw_trial

WORLD: Table = {"idle_prior": 0.8, "reward_snr_db": (10, 20), "penalty_ratio": 5, "max_group": 3}


def shares_of_optimum(seed: int) -> dict[str, float]:
    """Each planner's utility over the optimum, on one random problem."""
    rng = np.random.default_rng(seed)
    channels = int(rng.integers(6, 25))
    reward = np.log1p(10 ** rng.uniform(1, 2, channels))
    mixed = seed % 2  # half of the problems have uneven penalties and noise, and a wide range of priors
    problem = Problem(
        horizon=int(rng.integers(4, 31)),
        max_group=int(rng.integers(2, 5)),
        samples_per_test=int(rng.choice([1, 4, 16])),
        idle_prior=rng.uniform(*((0.45, 0.92) if mixed else (0.7, 0.83)), channels),
        reward=reward,
        penalty=reward * (rng.uniform(3, 20, channels) if mixed else 5),
        noise=rng.uniform(0.7, 1.4, channels) if mixed else 1,
        min_signal=10 ** rng.uniform(0.5, 2.3),
    )
    utilities = {name: planner(problem, problem.idle_prior).utility for name, planner in PLANNERS.items()}
    return {name: utility / utilities["optimal"] for name, utility in utilities.items()}


def against_the_paper(channels: int, horizon: int, persistence: float, trials: int, executor: Executor) -> list[Row]:
    """Fixed priors, learned beliefs and the adaptive policy, over 500 intervals after 500 of learning."""
    world = WORLD | {"channels": channels, "horizon": horizon, "persistence": persistence}
    detectors = ["greedy", "learned-greedy", "learned-fast", "adaptive"]
    scenario = {"trials": trials, "warm_up": 500, "intervals": 500, "detectors": detectors, "world": world}
    return evaluate(sweep_points(scenario), executor)


def honesty(policy: str, persistence: float, samples: int, trials: int) -> Floats:
    """For each tenth of p_idle with 1% of the cases or more: the share that was idle, less the mean p_idle."""
    world = World(**WORLD, horizon=12, persistence=persistence, samples_per_test=samples)
    stated, idle = [], []
    for index in range(trials):
        trial = draw_trial(Scenario(intervals=2000, world=world), index)
        controller, fading = Controller(trial.problem(3), policy), trial.fading(samples)
        for busy, fades in zip(trial.busy, fading, strict=True):
            stated.append(controller.step(partial(_energies, 1 + busy * trial.power, iter(fades))).p_idle)
        idle.append(~trial.busy)
    p, truth = (np.reshape(cases, (trials, -1, world.channels))[:, 500:].ravel() for cases in (stated, idle))
    bins = np.minimum(10 * p, 9).astype(int)
    counts = np.bincount(bins)
    return np.asarray((np.bincount(bins, truth - p) / np.maximum(counts, 1))[counts >= len(p) / 100])


def _energies(levels: Floats, fades: Iterator[float], groups: list[list[int]]) -> list[float]:
    return [float(levels[group].sum()) * next(fades) for group in groups]


@dataclass(frozen=True)
class Misses:
    """Busy cells that a test covered, and those of them that were called idle."""

    missed: int
    tested: int
    idle_found: float


def bounded_misses(front_end: str, policy: str, error_db: float, intervals: int) -> Misses:
    """Users at exactly the least SNR, with max_miss = 0.01 and the noise off by the whole 1 dB that is allowed for."""
    layers: Table = {
        "band": {"channels": 12},
        "sensing": {"front_end": front_end, "policy": policy, "interval_s": 0.004, "min_snr_db": 4},
        "sim": {"snr_db": [4, 4], "persistence": 0.7, "idle_probability": 0.75},
        "stream": {"publish": "none"},
        "run": {"seed": 1, "pace": False, "intervals": intervals},
    }
    layers["sensing"] |= {"max_miss": 0.01, "noise_uncertainty_db": 1.0, "penalty": 2.0}  # so that the bound binds
    layers["sensing"]["watch"] = front_end == "filterbank"  # a patrol's holds would outlast these short intervals
    source = open_source([layers])
    missed = tested = found = vacant = 0
    with Engine(source) as sensor:
        measure = sensor.front_end.measure

        def with_error(groups: Groups, so_far: Period, learn: bool = True) -> Measurement:
            measured = measure(groups, so_far, learn)
            return dataclasses.replace(measured, energies=measured.energies * from_db(error_db))

        sensor.front_end.measure = with_error  # type: ignore[method-assign]
        for decision in sensor.decisions():
            busy = source.radio.truly_busy(decision.seq)
            assert busy is not None
            missed += int(busy[decision.idle].sum())
            tested += int(busy[list({i for test in decision.tests for i in test.channels})].sum())
            found, vacant = found + int((~busy[decision.idle]).sum()), vacant + int((~busy).sum())
    return Misses(missed, tested, found / vacant)


def main() -> None:
    with open_executor(None, None) as pool:
        shares = list(pool.map(shares_of_optimum, range(400), chunksize=10))
        for name in PLANNERS:
            own = [share[name] for share in shares]
            print(f"{name}: {np.mean(own):.2%} of the optimum, {min(own):.2%} at worst")
        for channels, horizon in (20, 10), (60, 30):
            for persistence in (0.9, 0.0):
                rows = against_the_paper(channels, horizon, persistence, 20, pool)
                figures = (
                    f"{row.detector} {row.utility / rows[0].utility:.2f}x, {row.wrong_share:.2%}" for row in rows
                )
                print(f"N = {channels}, K = {horizon}, persistence {persistence}: " + "; ".join(figures))
        cases = [(policy, rho, m) for policy in ("greedy", "adaptive") for rho in (0.0, 0.9) for m in (1, 16)]
        for case, job in [(case, pool.submit(honesty, *case, 8)) for case in cases]:
            print(f"p_idle {case}: off by at most {np.abs(job.result()).max():.3f} in {len(job.result())} bins")
        rigs = [(f, p) for f in ("analog", "digital") for p in ("greedy", "adaptive")] + [("filterbank", "greedy")]
        runs = [(*rig, error_db) for rig in rigs for error_db in (-1.0, 1.0)]
        for run, misses in [(run, pool.submit(bounded_misses, *run, 3000)) for run in runs]:
            print(f"max_miss {run}: {misses.result()}")


if __name__ == "__main__":
    main()
