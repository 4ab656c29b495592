"""A schedule says what to listen to between the tests, and what that has shown when a decision is due."""

from collections.abc import Generator
from typing import NamedTuple, Protocol

from sdr_sense.engine.capture import Steps
from sdr_sense.engine.controller import Outcome
from sdr_sense.frontends.listening import Measurement, Period
from sdr_sense.jit import Bools, Floats
from sdr_sense.model.activity import Activity
from sdr_sense.model.notes import Notes
from sdr_sense.policies.policy import Groups
from sdr_sense.stream.messages import Decision


class Rules(NamedTuple):
    """What a schedule must keep to."""

    min_hold_s: float
    needs_tests: bool
    """Whether only a channel's latest test can free it, whatever has been heard since."""
    has_beacons: Bools
    """The channels on which short bursts are expected at long intervals."""
    hears_lora: bool


class Findings(NamedTuple):
    """What a decision must know besides its tests."""

    is_tested: bool
    """False if the tests were left out, so that the decision rests on the watch."""
    held: Bools
    refused: dict[str, Bools]
    """By reason, the channels that nothing may grant until the next decision."""
    may_renew: bool
    """Whether grants may last into the next interval."""
    lora: Bools | None = None
    """The held channels on which LoRa is being heard."""


class Schedule(Protocol):
    """In each interval: ``wait_for_tests``, ``make_room`` and ``measure`` for each round, ``findings``, ``listen_on``.

    Each of those may raise RadioFault, except ``measure`` and ``findings``.
    """

    @property
    def rates_hz(self) -> Floats:
        """How often a user arrives on each channel."""

    @property
    def delay_s(self) -> float:
        """The mean time until a strong user who arrives on a granted channel ends that grant."""

    def attend(self, channels: Bools) -> None:
        """Between two intervals: only these channels are wanted from now on."""

    def start(self) -> None:
        """The radio's clock has started."""

    def wait_for_tests(self, seq: int) -> Generator[int, None, float]:
        """Returns when the interval's tests should begin."""

    def make_room(self, groups: Groups, so_far: Period) -> Generator[int, None, Period | None]:
        """Keep listening while the samples for some tests come in. Returns their period if they are not to be made."""

    def measure(self, groups: Groups, so_far: Period) -> Measurement:
        """Make the tests."""

    def catch_up(self, time_s: float) -> Steps:
        """Hear all that came before the decision."""

    def findings(self, seq: int, outcome: Outcome, tested: Period) -> Findings: ...

    def listen_on(self, decision: Decision) -> Steps:
        """Use the rest of the interval."""

    def lapse(self) -> None:
        """The radio has just lost samples, or failed."""

    def take_activity(self) -> Activity:
        """What it heard in the interval that has just ended, or with the watch since the last call."""

    def take_notes(self) -> Notes:
        """What a recording needs to know, since the last call."""

    def close(self) -> None: ...
