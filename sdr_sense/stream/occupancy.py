"""Counting what a stream says of each channel, in intervals and in time. The dashboard and reports both count so."""

import math
from copy import copy
from functools import lru_cache
from operator import add
from typing import NamedTuple, Self

from sdr_sense.stream.messages import Airtime, Decision, Grant, Withdrawal
from sdr_sense.stream.spans import Spans

IDLE, BUSY, BUSY_GROUP, UNKNOWN = "I", "B", "G", "?"
MAX_CHANNELS = 2**16
_MAX_HZ = 1e15
_USERS_REASONS = {"signal", "lora"}  # of a withdrawal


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


class Times(NamedTuple):
    """Each list has a value for each channel."""

    length_s: float
    known_s: list[float]
    busy_s: list[float]
    """Of the known time."""
    group_s: list[float]
    """Of the rest, the time in a busy group."""
    granted_s: list[float]

    def plus(self, other: "Times") -> "Times":
        sums = (list(map(add, mine, theirs)) for mine, theirs in zip(self[1:], other[1:], strict=True))
        return Times(self.length_s + other.length_s, *sums)


def _no_times(channels: int) -> Times:
    return Times(0.0, *([0.0] * channels for _ in Times._fields[1:]))


class _Run:
    """One run's time. Where the sensor states its airtime, that counts.

    Otherwise a verdict stands for its whole interval, and a channel that a user took is busy until it is given again.
    """

    def __init__(self, run_id: str, channels: int) -> None:
        self.run_id, self._channels = run_id, channels
        self.stated: Airtime | None = None
        self._length_s = self._end_s = 0.0
        self._verdict_s = {verdict: [0.0] * channels for verdict in (IDLE, BUSY, BUSY_GROUP, UNKNOWN)}
        self._granted_s, self._spans = [0.0] * channels, Spans()
        self._row: list[str] = []
        """How each channel's time is counted from now to the end of the interval."""

    def add(self, decision: Decision, row: str) -> None:
        self._granted_s = list(map(add, self._granted_s, self._spans.pop_granted_s(self._channels, decision.start_s)))
        self._spans.take(decision)
        length_s = decision.end_s - decision.start_s
        self._length_s, self._end_s, self._row = self._length_s + length_s, decision.end_s, list(row)
        for channel, verdict in enumerate(row):
            self._verdict_s[verdict][channel] += length_s

    def amend(self, message: Grant | Withdrawal) -> None:
        self._spans.take(message)
        verdict = IDLE if isinstance(message, Grant) else BUSY if message.reason in _USERS_REASONS else UNKNOWN
        left_s = min(max(0.0, self._end_s - message.at_s), self._length_s)
        for channel in message.channels:
            if channel < self._channels:
                self._verdict_s[self._row[channel]][channel] -= left_s
                self._verdict_s[verdict][channel] += left_s
                self._row[channel] = verdict

    def times(self) -> Times:
        idle_s, busy_s, group_s = ([max(0.0, s) for s in self._verdict_s[v]] for v in (IDLE, BUSY, BUSY_GROUP))
        if (stated := self.stated) is not None:
            scale = stated.length_s / self._length_s  # a listener may have joined late
            rests_s = (max(0.0, stated.length_s - known_s) for known_s in stated.known_s)
            group_s = [min(scale * time_s, rest_s) for time_s, rest_s in zip(group_s, rests_s, strict=True)]
            return Times(stated.length_s, stated.known_s, stated.busy_s, group_s, stated.granted_s)
        granted_s = map(add, self._granted_s, copy(self._spans).pop_granted_s(self._channels, self._end_s))
        return Times(self._length_s, list(map(add, idle_s, busy_s)), busy_s, group_s, list(granted_s))


class Occupancy:
    """For each channel: the intervals with each verdict, those in which a test included it, and its time."""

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
        self._run: _Run | None = None
        self._earlier = _no_times(grid.channels)
        """Of the runs before it."""

    def add(self, decision: Decision) -> str:
        """Count a decision on this grid, and return its verdicts."""
        row = verdicts(decision)
        self.intervals += 1
        self._standing, self._end_s = set(decision.idle), decision.end_s
        for channel, verdict in enumerate(row):
            self.counts[verdict][channel] += 1
        for channel in {channel for test in decision.tests for channel in test.channels if channel < len(row)}:
            self.looked[channel] += 1
        if self._run is None or self._run.run_id != decision.run_id:
            self._earlier, self._run = self.times(), _Run(decision.run_id, self.grid.channels)
        self._run.add(decision, row)
        return row

    def amend(self, message: Grant | Withdrawal | Airtime) -> None:
        """Count what follows the latest decision."""
        if self._run is None or self._run.run_id != message.run_id:
            return
        if isinstance(message, Airtime):
            if len(message.known_s) == len(message.busy_s) == len(message.granted_s) == self.grid.channels:
                self._run.stated = message if message.length_s else None
            return
        self._run.amend(message)
        if isinstance(message, Withdrawal) and message.at_s < self._end_s:
            for channel in self._standing.intersection(message.channels):
                self._standing.remove(channel)
                self.withdrawn[channel] += 1

    def times(self) -> Times:
        return self._earlier if self._run is None else self._earlier.plus(self._run.times())
