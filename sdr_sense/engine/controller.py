"""One coherence interval: predict, plan, measure, decide, learn."""

import math
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from sdr_sense.errors import InputError
from sdr_sense.jit import Floats
from sdr_sense.model.problem import Problem
from sdr_sense.model.terms import detector_of, what_is_left, with_noise
from sdr_sense.policies.adaptive import Adaptive
from sdr_sense.policies.beliefs import Beliefs
from sdr_sense.policies.direct import WindowPlanner
from sdr_sense.policies.evidence import absorb_tests
from sdr_sense.policies.leaks import Leak, Leaks
from sdr_sense.policies.planned import Planned
from sdr_sense.policies.policy import Groups, Policy
from sdr_sense.policies.registry import ADAPTIVE, planner_named
from sdr_sense.policies.replay import Replay, StoredTests
from sdr_sense.policies.revisit import Revisits
from sdr_sense.policies.verdicts import blank_impossible
from sdr_sense.stream.messages import GroupTest

_SUREST = 1 - 1e-9  # no test proves a channel idle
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
        self._decider = Decider(problem, policy)

    def step(self, measure: Measure) -> Outcome:
        """Sense one interval.

        ``measure(groups)`` takes a list of groups of channel indices and returns one mean energy for each, in the
        units of the problem's noise. An energy that is NaN, infinite, zero or negative leaves its group unknown.
        """
        outcome = self._decider.decide(measure)
        self._decider.learn(outcome)
        return outcome


class Decider:
    """A controller whose learning can wait until the decision is out, and that knows its front end.

    Parameters
    ----------
    slot_mates
        For a filter bank, the sets of channels that it measures in one slot.
    round_slots
        The slots that the radio takes to answer each call of ``measure``.
    leaks
        Those of a calibrated rig.
    stored
        The tests that a recording dictates.
    """

    def __init__(
        self,
        problem: Problem,
        policy: str,
        slot_mates: Sequence[Sequence[int]] | None = None,
        round_slots: float = 0.0,
        leaks: Sequence[Leak] = (),
        stored: StoredTests | None = None,
    ) -> None:
        self.problem = problem
        self.beliefs = Beliefs(problem.idle_prior)
        self.leaks = Leaks(leaks) if leaks else None
        self._revisits = Revisits(problem.channels, problem.excluded)
        self._unseen = 0
        self._tests: list[GroupTest] = []
        self._policy: Policy
        if slot_mates is not None:
            windows = [[channel for channel in mates if channel not in problem.excluded] for mates in slot_mates]
            self._policy = Planned(WindowPlanner(windows), self.beliefs, self._revisits, windows)
        elif policy == ADAPTIVE:
            self._policy = Adaptive(problem, self.beliefs.states, self._revisits, round_slots)
        else:
            self._policy = Planned(planner_named(policy), self.beliefs, self._revisits)
        if stored is not None:
            self._policy = Replay(stored, self._policy)

    def skip(self, intervals: int) -> None:
        """Let intervals pass unobserved."""
        self._unseen += intervals

    def decide(self, measure: Measure) -> Outcome:
        """Predict, then test for as long as the policy proposes."""
        self.begin()
        while groups := self.propose():
            self.run(groups, measure)
        return self.conclude()

    def begin(self, slots_spent: int = 0, barred: Collection[int] = ()) -> None:
        """Predict. No slot is planned for a barred channel's sake."""
        problem, clean = self.problem, None
        self.beliefs.predict(1 + self._unseen)
        self._unseen = 0
        if slots_spent or barred:
            problem = what_is_left(problem, slots_spent, barred)
        if self.leaks is not None:
            clean, leaked = self.leaks.expected(self.beliefs)
            if problem.max_miss is None:  # a bound must hold even if the leak that is expected does not come
                problem = with_noise(problem, problem.noise + problem.min_signal * leaked)
        self._policy.begin(problem, clean)
        self._tests = []

    def propose(self) -> Groups:
        """The next round of tests, or none."""
        return self._policy.propose()

    def run(self, groups: Groups, measure: Measure) -> None:
        self._tests += self._policy.run(groups, partial(_measured, measure))

    def conclude(self) -> Outcome:
        states = self._policy.verdicts()
        idle = [channel for channel, state in enumerate(states) if state == "I"]
        act = idle if self.problem.objective == "idle" else [i for i, state in enumerate(states) if state == "B"]
        p_idle = np.minimum(self.beliefs.idle, _SUREST).tolist()
        return Outcome(states, idle, act, p_idle, self._tests, math.ceil(self._policy.slots))

    def absorb(self, energies: dict[int, float]) -> None:
        """Take in tests of single channels that were made after the decision."""
        if energies:
            members, values = np.array(list(energies)).reshape(-1, 1), np.array(list(energies.values()))
            absorb_tests(detector_of(self.problem), self.problem.noise, self.beliefs.states, members, values)
            self._revisits.postpone(list(energies))

    def learn(self, outcome: Outcome) -> None:
        """Update the channels' habits from the interval that was just decided."""
        self.beliefs.learn()
        states = np.frombuffer(outcome.states.encode(), np.uint8)
        wanted, unwanted = b"IB" if self.problem.objective == "idle" else b"BI"
        self._revisits.note(states == wanted, states == unwanted)


def _measured(measure: Measure, groups: Groups) -> Floats:
    """One energy for each group, with NaN for any that cannot be the energy of noise."""
    energies = np.array(measure([group.copy() for group in groups]), np.float64)
    if energies.shape != (len(groups),):
        raise InputError(f"measure must return one energy for each of {len(groups)} groups, not shape {energies.shape}")
    blank_impossible(energies)
    return energies
