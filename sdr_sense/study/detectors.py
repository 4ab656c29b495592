"""Every detector that a scenario can name, as a function from a trial to its scores.

A rival with free settings returns a row of scores for each setting, and the evaluation picks the best.
"""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from sdr_sense.engine.controller import Controller
from sdr_sense.errors import InputError
from sdr_sense.jit import Bools, Floats
from sdr_sense.model.problem import Problem
from sdr_sense.model.terms import stakes_of
from sdr_sense.policies.greedy import plan_greedy
from sdr_sense.policies.plan import make_plan, pack
from sdr_sense.policies.registry import ADAPTIVE, PLANNERS
from sdr_sense.study.majority import MAX_ROW_WEIGHT, majority_busy
from sdr_sense.study.matrices import matrix_of, regular_ldpc
from sdr_sense.study.propagation import posterior_idle
from sdr_sense.study.recovery import Converter, lasso_powers
from sdr_sense.study.trial import Trial

Detector = Callable[[Trial, Problem], Floats]

_CUTS = np.array([-1.0, 0.0, 0.03, 0.1, 0.2, 0.35, 0.5, 1.0, 2.0])  # on an estimated power, in weakest signals
_SPARSITIES = (0.0, 0.01, 0.1)


def _tested(matrix: Floats) -> Bools:
    return np.asarray(matrix.any(axis=0))


def _acts(problem: Problem, busy: Bools, tested: Bools) -> Bools:
    return np.asarray((busy == (problem.objective == "busy")) & tested)


def _planned(name: str, trial: Trial, problem: Problem) -> Floats:
    """A planner as the paper uses it: fixed priors, and one threshold for each group."""
    plan = PLANNERS[name](problem, problem.idle_prior)
    matrix = matrix_of(plan.groups, problem.channels)
    busy = majority_busy(matrix, trial.energies(matrix, int(problem.samples_per_test)) >= plan.thresholds)
    return trial.score(_acts(problem, busy, _tested(matrix)), plan.slots)[None]


def _controlled(name: str, trial: Trial, problem: Problem) -> Floats:
    """A policy as the sensor uses it, learning from one interval to the next."""
    controller, fading = Controller(problem, name), trial.fading(int(problem.samples_per_test))
    acts, slots = np.zeros_like(trial.busy), np.zeros(len(trial.busy))

    def measure(levels: list[float], fades: Iterator[float], groups: list[list[int]]) -> list[float]:
        return [sum(levels[i] for i in group) * next(fades) for group in groups]

    for t, busy in enumerate(trial.busy):
        outcome = controller.step(partial(measure, (1 + busy * trial.power).tolist(), iter(fading[t].tolist())))
        acts[t, outcome.act], slots[t] = True, outcome.slots
    return trial.score(acts[trial.scenario.warm_up :], slots[trial.scenario.warm_up :])[None]


def _bayes(matrix: Floats, trial: Trial, problem: Problem) -> Floats:
    """Belief propagation that is told the true powers, then the best action for each channel."""
    energies = trial.energies(matrix, int(problem.samples_per_test))
    idle = posterior_idle(matrix, energies, problem.idle_prior, problem.noise, trial.power, problem.samples_per_test)
    right = idle if problem.objective == "idle" else 1 - idle
    return trial.score((right * problem.reward > (1 - right) * problem.penalty) & _tested(matrix), len(matrix))[None]


def _map(trial: Trial, problem: Problem) -> Floats:
    return _bayes(matrix_of(plan_greedy(problem, problem.idle_prior).groups, problem.channels), trial, problem)


def _ldpc_matrix(trial: Trial, problem: Problem) -> Floats:
    rivals = trial.scenario.rivals
    matrix = regular_ldpc(problem.channels, rivals.ldpc_row_weight, rivals.ldpc_column_weight)
    if len(matrix) >= problem.horizon:
        raise InputError(f"the LDPC matrix has {len(matrix)} tests, which leave no slot of {problem.horizon} to act in")
    return matrix


def _ldpc(trial: Trial, problem: Problem) -> Floats:
    return _bayes(_ldpc_matrix(trial, problem), trial, problem)


def _majority(trial: Trial, problem: Problem) -> Floats:
    matrix = _ldpc_matrix(trial, problem)
    members = pack([np.flatnonzero(row).tolist() for row in matrix])
    thresholds = np.array(make_plan(problem, stakes_of(problem, problem.idle_prior), members).thresholds)
    energies, tested = trial.energies(matrix, int(problem.samples_per_test)), _tested(matrix)
    choices = [thresholds, *(matrix.sum(axis=1) + cut * problem.min_signal for cut in _CUTS[1:])]
    return np.array(
        [trial.score(_acts(problem, majority_busy(matrix, energies >= t), tested), len(matrix)) for t in choices]
    )


def _by_cut(trial: Trial, problem: Problem, powers: Floats, tested: Bools, slots: int) -> list[Floats]:
    return [trial.score(_acts(problem, powers > cut * problem.min_signal, tested), slots) for cut in _CUTS]


def _lasso(trial: Trial, problem: Problem) -> Floats:
    """A dense matrix over greedy's channels, with greedy's number of tests and more samples in each."""
    plan = plan_greedy(problem, problem.idle_prior)
    tested, rng = _tested(matrix_of(plan.groups, problem.channels)), trial.rng(2)
    samples = int(problem.samples_per_test) * trial.scenario.rivals.lasso_sample_factor
    odds = (problem.idle_prior / np.maximum(1 - problem.idle_prior, 1e-9))[tested] / problem.min_signal
    shape, rows = (plan.slots, problem.channels), []
    for matrix in (rng.exponential(size=shape) * tested, (rng.random(shape) < 0.5) * tested + 1e-6 * tested):
        energies = trial.energies(matrix, samples)
        for sparsity in _SPARSITIES:
            powers = np.zeros((len(energies), problem.channels))
            if tested.any():
                powers[:, tested] = [
                    lasso_powers(matrix[:, tested], y, problem.noise[tested], sparsity * odds) for y in energies
                ]
            rows += _by_cut(trial, problem, powers, tested, plan.slots)
    return np.array(rows)


def _converter(full: bool, trial: Trial, problem: Problem) -> Floats:
    """All branches sample at once, for a quarter or a half of the interval."""
    rng, everything, rows = trial.rng(3), np.ones(problem.channels, np.bool_), []
    converter = Converter(rng, trial.scenario.rivals.mwc_branches, problem.channels)
    levels = 1 + trial.busy[trial.scenario.warm_up :] * trial.power
    for slots in (max(1, problem.horizon // 4), problem.horizon // 2):
        covariances = [converter.covariance(rng, level, slots * int(problem.samples_per_test)) for level in levels]
        for sparsity in _SPARSITIES:
            powers = np.array(
                [converter.recover(c, problem.noise, sparsity * problem.min_signal, full) for c in covariances]
            )
            rows += _by_cut(trial, problem, powers, everything, slots)
    return np.array(rows)


DETECTORS: dict[str, Detector] = {
    **{name: partial(_planned, name) for name in PLANNERS},
    **{f"learned-{name}": partial(_controlled, name) for name in PLANNERS},
    ADAPTIVE: partial(_controlled, ADAPTIVE),
    "map": _map,
    "ldpc": _ldpc,
    "majority": _majority,
    "lasso": _lasso,
    "mwc": partial(_converter, False),
    "mwc-full": partial(_converter, True),
}


def parse_detector(text: str) -> tuple[Detector, int | None]:
    """``NAME``, or ``NAME:L`` for its own largest group."""
    name, colon, size = text.strip().lower().partition(":")
    if name not in DETECTORS:
        raise InputError(f"unknown detector {text!r}; choose from {', '.join(DETECTORS)}")
    if colon and size not in map(str, range(1, MAX_ROW_WEIGHT + 1)):
        raise InputError(f"the group size in {text!r} must be from 1 to {MAX_ROW_WEIGHT}")
    return DETECTORS[name], int(size) if colon else None
