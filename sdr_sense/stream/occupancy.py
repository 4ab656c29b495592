"""Counting what decisions say of each channel. Reports count the same way."""

import math
from functools import lru_cache
from typing import NamedTuple, Self

from sdr_sense.stream.messages import Decision, Withdrawal

IDLE, BUSY, BUSY_GROUP, UNKNOWN = "I", "B", "G", "?"
MAX_CHANNELS = 2**16
_MAX_HZ = 1e15


class Grid(NamedTuple):
    """One sensor's channels. Decisions are counted together only if their grids are equal."""

    sensor_id: str
    centers_hz: tuple[float, ...]
    widths_hz: tuple[float, ...]
    names: tuple[str, ...]
    is_even: bool

    @classmethod
    def of(cls, decision: Decision) -> Self:
        """Raises ValueError if the decision describes no band."""
        channels = len(decision.states)
        if not 1 <= channels <= MAX_CHANNELS:
            raise ValueError(f"it has {channels} channels, not 1 to {MAX_CHANNELS}")
        centers_hz, widths_hz = decision.centers_hz, decision.widths_hz
        if decision.version == 1:
            centers_hz, widths_hz = _even(decision.center_hz(0), decision.width_hz(0), channels)
        ends = slice(None, None, max(1, channels - 1) if decision.version == 1 else 1)  # an even grid lies between them
        if not all(0 < hz < _MAX_HZ for hz in widths_hz[ends]) or not all(abs(hz) < _MAX_HZ for hz in centers_hz[ends]):
            raise ValueError("its frequencies describe no band")
        if not 0 <= decision.start_s < decision.end_s < math.inf:
            raise ValueError("its times describe no interval")
        return cls(decision.sensor_id, centers_hz, widths_hz, decision.names[:channels], decision.version == 1)

    @property
    def channels(self) -> int:
        return len(self.centers_hz)

    def edges_hz(self, channel: int) -> tuple[float, float]:
        center_hz, width_hz = self.centers_hz[channel], self.widths_hz[channel]
        return center_hz - width_hz / 2, center_hz + width_hz / 2

    def range_hz(self) -> tuple[float, float]:
        """The lowest edge and the highest."""
        lows_hz, highs_hz = zip(*map(self.edges_hz, range(self.channels)), strict=True)
        return min(lows_hz), max(highs_hz)

    def as_table(self) -> dict[str, object]:
        """An even grid keeps the two fields that place its channels in a decision."""
        even = {"first_center_hz": self.centers_hz[0], "channel_width_hz": self.widths_hz[0]} if self.is_even else {}
        return self._asdict() | {"channels": self.channels} | even

    def name(self, channel: int) -> str:
        """A channel's name, or nothing."""
        return self.names[channel] if channel < len(self.names) else ""


@lru_cache(8)
def _even(first_hz: float, width_hz: float, channels: int) -> tuple[tuple[float, ...], tuple[float, ...]]:
    return tuple(first_hz + channel * width_hz for channel in range(channels)), (width_hz,) * channels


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
        self._standing: set[int] = set()
        """What the latest decision granted, and has not lost."""
        self._end_s = 0.0
        self.counts = {verdict: [0] * grid.channels for verdict in (IDLE, BUSY, BUSY_GROUP, UNKNOWN)}

    def add(self, decision: Decision) -> str:
        """Count a decision on this grid, and return its verdicts."""
        row = verdicts(decision)
        self.intervals += 1
        self._standing, self._end_s = set(decision.idle), decision.end_s
        for channel, verdict in enumerate(row):
            self.counts[verdict][channel] += 1
        for channel in {channel for test in decision.tests for channel in test.channels if channel < len(row)}:
            self.looked[channel] += 1
        return row

    def withdraw(self, withdrawal: Withdrawal) -> None:
        """Count what it takes from the latest decision."""
        for channel in self._standing.intersection(withdrawal.channels) if withdrawal.at_s < self._end_s else ():
            self._standing.remove(channel)
            self.withdrawn[channel] += 1
