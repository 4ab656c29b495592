"""One coherence interval: predict, plan, measure, decide, learn."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from sdr_sense.errors import InputError
from sdr_sense.jit import Floats
from sdr_sense.model.problem import Problem
from sdr_sense.model.terms import detector_of, must_listen, stakes_of, with_noise
from sdr_sense.policies.adaptive import Adaptive
from sdr_sense.policies.beliefs import Beliefs
from sdr_sense.policies.direct import WindowPlanner
from sdr_sense.policies.evidence import absorb_tests
from sdr_sense.policies.leaks import Leak, Leaks
from sdr_sense.policies.plan import Planner, make_plan, pack
from sdr_sense.policies.registry import ADAPTIVE, planner_named
from sdr_sense.policies.revisit import Revisits
from sdr_sense.policies.verdicts import UNKNOWN, blank_impossible, judge
from sdr_sense.stream.messages import GroupTest

Measure = Callable[[list[list[int]]], ArrayLike]


@dataclass(frozen=True)
class Outcome:
    """What one interval found."""

    states: str
    """One character a channel: ``I`` idle, ``B`` busy or in a busy group, ``?`` unknown."""
    idle: list[int]
    """The channels that are ``I``."""
    act: list[int]
    """The channels to act on: ``idle``, or with the objective ``"busy"`` those that are ``B``."""
    p_idle: list[float]
    """Every channel's probability of being idle."""
    tests: list[GroupTest]
    """The tests that gave a usable energy."""
    slots: int
    """The slots spent on testing."""


class Controller:
    """Senses one interval at a time, and learns the channels' habits as it goes.

    Parameters
    ----------
    problem
        The band. Its priors are the beliefs of the first interval.
    policy
        ``"greedy"``, ``"direct"``, ``"fast"``, ``"optimal"`` or ``"adaptive"``.
    """

    def __init__(self, problem: Problem, policy: str = "greedy") -> None:
        self.problem = problem
        self._planner: Planner = planner_named("direct" if policy == ADAPTIVE else policy)
        self._beliefs = Beliefs(problem.idle_prior)
        self._adaptive = Adaptive(problem, self._beliefs.states) if policy == ADAPTIVE else None
        self._revisits = Revisits(problem.channels)
        self._slot_mates: dict[int, Sequence[int]] = {}
        self._leaks: Leaks | None = None
        self._unseen = 0

    def step(self, measure: Measure) -> Outcome:
        """Sense one interval.

        ``measure(groups)`` takes a list of groups of channel indices and returns one mean energy for each, in the
        units of the problem's noise. An energy that is NaN, infinite, zero or negative leaves its group unknown.
        """
        outcome = self._decide(measure)
        self._learn(outcome)
        return outcome

    def _use_windows(self, windows: Sequence[Sequence[int]]) -> None:
        """Plan for a filter bank, which measures all channels of a window in one slot."""
        windows = [[i for i in window if i not in self.problem.excluded] for window in windows]
        self._planner, self._adaptive = WindowPlanner(windows), None
        self._slot_mates = {channel: window for window in windows for channel in window}

    def _use_batches(self, round_slots: float) -> None:
        """Allow for a radio that takes some slots to answer each call of ``measure``."""
        if self._adaptive is not None:
            self._adaptive.round_slots = round_slots

    def _use_leaks(self, leaks: Sequence[Leak]) -> None:
        """Plan around the leaks of a calibrated rig."""
        self._leaks = Leaks(leaks) if leaks else None

    def _skip(self, intervals: int) -> None:
        """Let intervals pass unobserved."""
        self._unseen += intervals

    def _decide(self, measure: Measure) -> Outcome:
        problem, beliefs, clean = self.problem, self._beliefs, None
        beliefs.predict(1 + self._unseen)
        self._unseen = 0
        if self._leaks is not None:
            clean, leaked = self._leaks.expected(beliefs)
            if problem.max_miss is None:  # a bound must hold even if the leak that is expected does not come
                problem = with_noise(problem, problem.noise + problem.min_signal * leaked)
        if self._adaptive is None:
            states, tests, slots = self._follow_plan(measure, problem, clean)
        else:
            states, tests, slots = self._adapt(measure, self._adaptive, problem, clean)
        idle = [i for i, state in enumerate(states) if state == "I"]
        act = idle if problem.objective == "idle" else [i for i, state in enumerate(states) if state == "B"]
        return Outcome(states, idle, act, beliefs.idle.tolist(), tests, slots)

    def _follow_plan(
        self, measure: Measure, problem: Problem, clean: Floats | None
    ) -> tuple[str, list[GroupTest], int]:
        idle = must_listen(problem, self._beliefs.idle)
        if clean is not None and problem.objective == "idle":
            idle *= clean
        plan = self._planner(problem, idle)
        groups, thresholds, slots = plan.groups, plan.thresholds, plan.slots
        overdue = self._revisits.pick(groups, problem.horizon - slots)
        if overdue is not None:
            singles = pack([[i] for i in self._slot_mates.get(overdue, [overdue])])
            extra = make_plan(problem, stakes_of(problem, idle), singles)
            groups, thresholds, slots = groups + extra.groups, thresholds + extra.thresholds, slots + 1
        # All that can be is prepared before measuring, since what follows delays the decision.
        members, limits, states = pack(groups), np.array(thresholds), np.full(problem.channels, UNKNOWN, np.uint8)
        energies = _measured(measure, groups)
        noises = absorb_tests(detector_of(problem), problem.noise, self._beliefs.states, members, energies)
        usable = judge(detector_of(problem), members, energies, limits, noises, states)
        tests = list(map(GroupTest, groups, energies.tolist(), thresholds, noises.tolist()))
        if usable < len(tests):
            tests = [test for test in tests if not math.isnan(test.energy)]
        return states.tobytes().decode(), tests, slots

    def _adapt(
        self, measure: Measure, adaptive: Adaptive, problem: Problem, clean: Floats | None
    ) -> tuple[str, list[GroupTest], int]:
        tests = []

        def run(groups: list[list[int]]) -> None:
            for group, energy in zip(groups, _measured(measure, groups).tolist(), strict=True):
                threshold, noise = adaptive.record(energy)
                if not math.isnan(energy):
                    tests.append(GroupTest(group, energy, threshold, noise))

        adaptive.begin(problem.noise, clean)
        while groups := adaptive.propose():
            run(groups)
        slots_left = int((problem.horizon - adaptive.slots) / (1 + adaptive.round_slots))
        overdue = self._revisits.pick([test.channels for test in tests], slots_left)
        if overdue is not None:
            run([adaptive.add(overdue)])
        return adaptive.verdicts(), tests, math.ceil(adaptive.slots)

    def _learn(self, outcome: Outcome) -> None:
        self._beliefs.learn()
        states = np.frombuffer(outcome.states.encode(), np.uint8)
        wanted, unwanted = b"IB" if self.problem.objective == "idle" else b"BI"
        self._revisits.note(states == wanted, states == unwanted)


def _measured(measure: Measure, groups: list[list[int]]) -> Floats:
    """One energy for each group, with NaN for any that cannot be the energy of noise."""
    if not groups:
        return np.empty(0)
    energies = np.array(measure([group.copy() for group in groups]), np.float64)
    if energies.shape != (len(groups),):
        raise InputError(f"measure must return one energy for each of {len(groups)} groups, not shape {energies.shape}")
    blank_impossible(energies)
    return energies
