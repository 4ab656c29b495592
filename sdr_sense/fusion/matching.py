"""Matching the channels of several sensors by frequency. Sets of channels are the bits of an integer."""

from bisect import bisect_left
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

from sdr_sense.stream.occupancy import Grid

_SAME_HZ = 1e-6  # of a channel's width: frequencies this close are one, whatever rounding did to them


class Channel(NamedTuple):
    center_hz: float
    width_hz: float

    @property
    def low_hz(self) -> float:
        return self.center_hz - self.width_hz / 2

    @property
    def high_hz(self) -> float:
        return self.center_hz + self.width_hz / 2

    def is_same(self, other: "Channel") -> bool:
        slack_hz = _SAME_HZ * self.width_hz
        return abs(self.center_hz - other.center_hz) <= slack_hz and abs(self.width_hz - other.width_hz) <= slack_hz


def members(bits: int) -> Iterator[int]:
    """The channels in a set, in rising order."""
    while bits:
        lowest = bits & -bits
        yield lowest.bit_length() - 1
        bits ^= lowest


def bits_of(channels: Iterable[int]) -> int:
    return sum(1 << channel for channel in set(channels))


def channels_of(grid: Grid) -> list[Channel]:
    return list(map(Channel, grid.centers_hz, grid.widths_hz))


class Match:
    """How one sensor's channels bear on the fused ones.

    Its verdict on a fused channel is that of its own same channel, or else of all its channels that overlap it.
    """

    def __init__(self, own: Sequence[Channel], fused: Sequence[Channel]) -> None:
        self.is_identity = len(own) == len(fused) and all(map(Channel.is_same, own, fused))
        self.sources: list[list[int]] = [[i] for i in range(len(own))] if self.is_identity else _sources(own, fused)
        """For each fused channel, the sensor's channels that speak for it."""
        self._affected = [0] * len(own)
        for index, sources in enumerate(self.sources):
            for source in sources:
                self._affected[source] |= 1 << index
        self.touched = bits_of(index for index, sources in enumerate(self.sources) if sources)
        """The fused channels that it hears any part of."""
        self.whole = bits_of(i for i, sources in enumerate(self.sources) if _spans([own[s] for s in sources], fused[i]))
        """Those that it hears all of."""

    def affected(self, own_channels: Iterable[int]) -> int:
        """The fused channels that some of its own speak for."""
        bits = 0
        for channel in own_channels:
            if channel < len(self._affected):
                bits |= self._affected[channel]
        return bits


class FusedPlan:
    """Every channel that any sensor has: in their common order if they agree, and otherwise by rising frequency."""

    def __init__(self, grids: Sequence[Grid]) -> None:
        named: dict[Channel, str] = {}
        for grid in grids:
            for index, channel in enumerate(channels_of(grid)):
                named[channel] = named.get(channel) or grid.name(index)
        agree = len(named) == grids[0].channels and all(grid.centers_hz == grids[0].centers_hz for grid in grids)
        self.channels: list[Channel] = []
        names: list[str] = []
        for channel in named if agree else sorted(named):
            if self.channels and channel.is_same(self.channels[-1]):
                names[-1] = names[-1] or named[channel]
            else:
                self.channels.append(channel)
                names.append(named[channel])
        self.names = tuple(names) if any(names) else ()

    def fields(self) -> dict[str, Any]:
        """Those that place the channels in a decision."""
        first, width_hz = self.channels[0], self.channels[0].width_hz
        if all(c.is_same(Channel(first.center_hz + i * width_hz, width_hz)) for i, c in enumerate(self.channels)):
            return {"version": 1, "first_center_hz": first.center_hz, "channel_width_hz": width_hz, "names": self.names}
        centers_hz, widths_hz = zip(*self.channels, strict=True)
        return {"version": 2, "centers_hz": centers_hz, "widths_hz": widths_hz, "names": self.names}


def _sources(own: Sequence[Channel], fused: Sequence[Channel]) -> list[list[int]]:
    order = sorted(range(len(own)), key=lambda index: own[index].low_hz)
    lows_hz, widest_hz = [own[index].low_hz for index in order], max(channel.width_hz for channel in own)
    table = []
    for channel in fused:
        near = order[bisect_left(lows_hz, channel.low_hz - widest_hz) : bisect_left(lows_hz, channel.high_hz)]
        same = [index for index in near if own[index].is_same(channel)]
        table.append(same or [index for index in near if _overlap(own[index], channel)])
    return table


def _overlap(one: Channel, other: Channel) -> bool:
    shared_hz = min(one.high_hz, other.high_hz) - max(one.low_hz, other.low_hz)
    return shared_hz > 2 * _SAME_HZ * min(one.width_hz, other.width_hz)


def _spans(pieces: Sequence[Channel], channel: Channel) -> bool:
    """Whether some channels, in order of their lower edges, leave no gap in another."""
    reached_hz, slack_hz = channel.low_hz, 2 * _SAME_HZ * channel.width_hz
    for piece in pieces:
        if piece.low_hz <= reached_hz + slack_hz:
            reached_hz = max(reached_hz, piece.high_hz)
    return reached_hz >= channel.high_hz - slack_hz
