"""A policy proposes tests and judges their results."""

from collections.abc import Callable
from typing import Protocol

from sdr_sense.jit import Floats
from sdr_sense.model.problem import Problem
from sdr_sense.stream.messages import GroupTest

Groups = list[list[int]]
Energies = Callable[[Groups], Floats]
"""Measures groups. An energy that cannot be used is NaN."""


class Policy(Protocol):
    """In each interval: ``begin``, then ``propose`` and ``run`` until nothing is proposed, then ``verdicts``."""

    @property
    def slots(self) -> float:
        """The slots spent so far."""

    def begin(self, problem: Problem, clean: Floats | None) -> None:
        """Start from the beliefs' prediction. ``clean`` is each tone's chance that no leak spoils its test."""

    def propose(self) -> Groups:
        """The next tests, or none if it is time to stop."""

    def run(self, groups: Groups, measure: Energies) -> list[GroupTest]:
        """Measure any groups, proposed or not, and update the beliefs. Returns the tests that were usable."""

    def verdicts(self) -> str:
        """One character a channel."""
