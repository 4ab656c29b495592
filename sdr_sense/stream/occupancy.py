"""Counting what decisions say of each channel. Reports count the same way."""

import math
from typing import NamedTuple, Self

from sdr_sense.stream.messages import Decision, Withdrawal

IDLE, BUSY, BUSY_GROUP, UNKNOWN = "I", "B", "G", "?"
MAX_CHANNELS = 2**16
_MAX_HZ = 1e15


class Grid(NamedTuple):
    """One sensor's channels. Decisions are counted together only if their grids are equal."""

    sensor_id: str
    first_center_hz: float
    channel_width_hz: float
    channels: int
    names: tuple[str, ...]

    @classmethod
    def of(cls, decision: Decision) -> Self:
        """Raises ValueError if the decision describes no band."""
        channels, width_hz = len(decision.states), decision.channel_width_hz
        if not 1 <= channels <= MAX_CHANNELS:
            raise ValueError(f"it has {channels} channels, not 1 to {MAX_CHANNELS}")
        if not (0 < width_hz < _MAX_HZ and abs(decision.first_center_hz) < _MAX_HZ):
            raise ValueError("its frequencies describe no band")
        if not 0 <= decision.start_s < decision.end_s < math.inf:
            raise ValueError("its times describe no interval")
        return cls(decision.sensor_id, decision.first_center_hz, width_hz, channels, decision.names[:channels])

    def frequency_hz(self, channel: float) -> float:
        """A channel's centre. Its edges are half a channel to either side."""
        return self.first_center_hz + channel * self.channel_width_hz

    def name(self, channel: int) -> str:
        """A channel's name, or nothing."""
        return self.names[channel] if channel < len(self.names) else ""


def verdicts(decision: Decision) -> str:
    """The states, with BUSY kept for a channel that was over the threshold alone, and BUSY_GROUP for any other B."""
    alone = {test.channels[0] for test in decision.tests if len(test.channels) == 1 and test.energy >= test.threshold}
    return "".join(
        (BUSY if channel in alone else BUSY_GROUP) if state == "B" else IDLE if state == "I" else UNKNOWN
        for channel, state in enumerate(decision.states)
    )


class Occupancy:
    """For each channel, the number of intervals with each verdict, and the number in which a test included it."""

    def __init__(self, grid: Grid) -> None:
        self.grid = grid
        self.intervals = 0
        self.looked = [0] * grid.channels
        self.withdrawn = [0] * grid.channels
        """Of the intervals in which a channel was idle, those in which it was taken back."""
        self.counts = {verdict: [0] * grid.channels for verdict in (IDLE, BUSY, BUSY_GROUP, UNKNOWN)}

    def add(self, decision: Decision) -> str:
        """Count a decision on this grid, and return its verdicts."""
        row = verdicts(decision)
        self.intervals += 1
        for channel, verdict in enumerate(row):
            self.counts[verdict][channel] += 1
        for channel in {channel for test in decision.tests for channel in test.channels if channel < len(row)}:
            self.looked[channel] += 1
        return row

    def withdraw(self, withdrawal: Withdrawal) -> None:
        """Count a withdrawal from a decision that was added."""
        for channel in set(withdrawal.channels).intersection(range(self.grid.channels)):
            self.withdrawn[channel] += 1
