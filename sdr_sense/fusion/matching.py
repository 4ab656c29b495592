"""Matching the channels of several sensors by frequency. Sets of channels are the bits of an integer."""

from bisect import bisect_left
from collections.abc import Iterable, Sequence
from functools import cache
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


def members(bits: int) -> list[int]:
    """The channels in a set, in rising order."""
    return [channel for channel, digit in enumerate(reversed(f"{bits:b}")) if digit == "1"]


def bits_of(channels: Iterable[int], count: int) -> int:
    """The set of those that are below ``count``."""
    digits = bytearray(b"0" * (count + 1))
    for channel in channels:
        if channel < count:
            digits[count - channel] = ord("1")
    return int(digits, 2)


def bits_in_state(states: str, state: str) -> int:
    """The set of the channels that have one state."""
    return int(states[::-1].encode("ascii", "replace").translate(_digits_for(state)), 2)


@cache
def _digits_for(state: str) -> bytes:
    """A table that turns the state's letter into "1", and every other byte into "0"."""
    return b"".join(b"1" if byte == ord(state) else b"0" for byte in range(256))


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
        self.touched = bits_of((i for i, sources in enumerate(self.sources) if sources), len(fused))
        """The fused channels that it hears any part of."""
        spanned = (i for i, sources in enumerate(self.sources) if _spans([own[s] for s in sources], fused[i]))
        self.whole = bits_of(spanned, len(fused))
        """Those that it hears all of."""
        self.channels = len(own)

    def affected(self, own: int) -> int:
        """The fused channels that some of its own speak for."""
        if self.is_identity:
            return own
        bits = 0
        for channel in members(own):
            bits |= self._affected[channel]
        return bits

    def targets(self, channel: int) -> list[int]:
        """The same for one channel, as a list."""
        return members(self._affected[channel]) if channel < self.channels else []


class FusedPlan:
    """Every channel that any sensor has: in their common order if they agree, and otherwise by rising frequency."""

    def __init__(self, grids: Sequence[Grid]) -> None:
        named: dict[Channel, str] = {}
        grids = list(dict.fromkeys(grid._replace(sensor_id="") for grid in grids))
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
