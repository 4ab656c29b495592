"""Replaying the spans that a run sensed. They dictate the tests, whatever today's planners would choose."""

from collections.abc import Callable

from sdr_sense.jit import Floats
from sdr_sense.model.problem import Problem
from sdr_sense.policies.policy import Energies, Groups, Policy
from sdr_sense.stream.messages import GroupTest

StoredTests = Callable[[Callable[[], Groups]], Groups]
"""The next round of stored tests. Where a recording leaves them open, it may ask what a policy would propose."""


class Replay:
    """Proposes what was stored, and leaves the judging to the policy that the run used."""

    def __init__(self, stored: StoredTests, judge: Policy) -> None:
        self._stored, self._judge = stored, judge

    @property
    def slots(self) -> float:
        return self._judge.slots

    def begin(self, problem: Problem, clean: Floats | None) -> None:
        self._judge.begin(problem, clean)

    def propose(self) -> Groups:
        return self._stored(self._judge.propose)

    def run(self, groups: Groups, measure: Energies) -> list[GroupTest]:
        return self._judge.run(groups, measure)

    def verdicts(self) -> str:
        return self._judge.verdicts()
