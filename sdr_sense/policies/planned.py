"""The policies that plan all of an interval's tests before the first."""

import math
from collections.abc import Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np

from sdr_sense.jit import Floats, Ints
from sdr_sense.model.problem import Problem
from sdr_sense.model.statistics import Detector
from sdr_sense.model.terms import detector_of, must_listen, stakes_of
from sdr_sense.policies.beliefs import Beliefs
from sdr_sense.policies.evidence import absorb_tests
from sdr_sense.policies.plan import Planner, pack, thresholds_of
from sdr_sense.policies.policy import Energies, Groups
from sdr_sense.policies.revisit import Revisits
from sdr_sense.policies.verdicts import UNKNOWN, judge
from sdr_sense.stream.messages import GroupTest


class _Rated(NamedTuple):
    groups: Groups
    detector: Detector
    members: Ints
    thresholds: Floats


class Planned:
    """Follows a planner, and adds a test of a channel whose turn has come.

    ``slot_mates`` are the sets of channels that a filter bank measures in one slot.
    """

    def __init__(
        self, planner: Planner, beliefs: Beliefs, revisits: Revisits, slot_mates: Sequence[Sequence[int]] = ()
    ) -> None:
        self._planner, self._beliefs, self._revisits = planner, beliefs, revisits
        self._mates = {channel: mates for mates in slot_mates for channel in mates}
        self._only_window = slot_mates[0] if len(slot_mates) == 1 else None
        self._rated: _Rated | None = None
        self.slots = 0.0

    def begin(self, problem: Problem, clean: Floats | None) -> None:
        self._problem, self._idle = must_listen(problem), self._beliefs.idle
        if clean is not None and problem.objective == "idle":
            self._idle = self._idle * clean
        self._states = np.full(problem.channels, UNKNOWN, np.uint8)
        self._proposed, self._rated = False, None

    def propose(self) -> Groups:
        if self._proposed:
            return []
        self._proposed = True
        groups, excluded = self._plan(), set(self._problem.excluded)  # a window holds channels that are barred for now
        groups = [group for group in groups if excluded.isdisjoint(group)] if excluded else groups
        self._rated = self._rate(groups)  # now, since what follows the samples delays the decision
        return groups

    def _plan(self) -> Groups:
        if self._only_window:
            self.slots = 1
            return [[channel] for channel in self._only_window]
        plan = self._planner(self._problem, self._idle)
        self.slots = plan.slots
        groups, slots_left = plan.groups, self._problem.horizon - plan.slots
        overdue = self._revisits.pick(chain(self._problem.excluded, *groups), slots_left)
        if overdue is not None and slots_left < 2 and groups:  # it would leave no time, so it replaces the last test
            last = self._mates.get(groups[-1][0], groups[-1])
            groups, self.slots = [group for group in groups if group[0] not in last], self.slots - 1
        if overdue is not None and self.slots + 2 <= self._problem.horizon:
            self.slots += 1
            groups = groups + [[channel] for channel in self._mates.get(overdue, [overdue])]
        return groups

    def _rate(self, groups: Groups) -> _Rated:
        detector, members = detector_of(self._problem), pack(groups)
        thresholds = thresholds_of(detector, stakes_of(self._problem, self._idle), members)
        return _Rated(groups, detector, members, thresholds)

    def run(self, groups: Groups, measure: Energies) -> list[GroupTest]:
        is_proposed = self._rated is not None and self._rated.groups is groups  # a replay may dictate others
        _, detector, members, thresholds = self._rated if self._rated and is_proposed else self._rate(groups)
        energies = measure(groups)
        noises = absorb_tests(detector, self._problem.noise, self._beliefs.states, members, energies)
        usable = judge(detector, members, energies, thresholds, noises, self._states)
        tests = list(map(GroupTest, groups, energies.tolist(), thresholds.tolist(), noises.tolist()))
        return tests if usable == len(tests) else [test for test in tests if not math.isnan(test.energy)]

    def verdicts(self) -> str:
        return self._states.tobytes().decode()
