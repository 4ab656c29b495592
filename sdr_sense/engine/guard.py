"""A guard protects users between tests. It can only veto."""

from collections.abc import Iterator
from typing import Protocol

from sdr_sense.detectors.watch import Alarm
from sdr_sense.jit import Bools, Floats
from sdr_sense.model.activity import Activity
from sdr_sense.model.notes import Notes
from sdr_sense.stream.messages import Decision


class Guard(Protocol):
    """In each interval: ``listen_from_s``, tests, ``vetoes``, the decision, ``protect``. Each may raise RadioFault."""

    @property
    def rates_hz(self) -> Floats:
        """How often a user arrives on each channel."""

    def listen_from_s(self, seq: int) -> float:
        """When the interval's tests should begin."""

    def vetoes(self, seq: int, idle: list[int], sensed_s: float) -> dict[str, Bools]:
        """By reason, the channels that may not be granted, although their tests found them idle."""

    def protect(self, decision: Decision) -> Iterator[Alarm]:
        """Use the rest of the interval."""

    def take_activity(self) -> Activity:
        """What it heard in the interval that has just ended."""

    def take_notes(self) -> Notes:
        """What a recording needs to know, since the last call."""
