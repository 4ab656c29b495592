"""What a fused decision says besides its idle channels. For each channel, the most cautious sensor's word counts."""

import math
from collections.abc import Sequence
from typing import Any

from msgspec.structs import replace

from sdr_sense.fusion.matching import Match, bits_of, members
from sdr_sense.fusion.member import Member
from sdr_sense.stream.messages import VOIDING_FLAGS, Decision, GroupTest

MISSING = "sensor_missing"
_UNHEARD = 0.5  # the most that a channel's chance is while a sensor's word on it is missing

_Word = tuple[Decision, Match]


def summarise(sensors: Sequence[Member], channels: int, offered: int, time_ns: int) -> dict[str, Any]:
    """The fields of a decision that offers these channels at this time."""
    words: list[_Word] = []
    busy = missing = 0
    flags: set[str] = set()
    for sensor in sensors:
        flags |= sensor.origins
        busy |= sensor.busy if time_ns < sensor.busy_until_ns else 0
        if sensor.decision is not None and sensor.match is not None and time_ns < sensor.good_until_ns:
            words.append((sensor.decision, sensor.match))
            flags.update(sensor.decision.flags)
        else:
            missing |= (1 << channels) - 1 if sensor.match is None else sensor.match.touched
            flags.update([MISSING] if time_ns >= sensor.awaited_until_ns else [])
    states, idle = ["?"] * channels, members(offered)
    for state, some in ("B", members(busy)), ("I", idle):
        for channel in some:
            states[channel] = state
    unheard = members(missing & ~offered)
    has_p_clear = all(decision.p_clear for decision, _ in words)
    return {
        "states": "".join(states),
        "idle": idle,
        "p_idle": _lowest([(decision.p_idle, match) for decision, match in words], channels, unheard),
        "p_clear": _lowest([(d.p_clear, match) for d, match in words], channels, unheard) if has_p_clear else [],
        "tests": _loudest_tests(words, channels),
        "flags": sorted(flags - VOIDING_FLAGS),
        "vetoes": _vetoes(words, unheard),
    }


def _lowest(chances: Sequence[tuple[list[float], Match]], channels: int, unheard: list[int]) -> list[float]:
    rows = []
    for own, match in chances:
        if match.is_identity and len(own) == channels:
            rows.append(own)
        else:
            rows.append([min((own[i] for i in sources if i < len(own)), default=1.0) for sources in match.sources])
    lowest = list(map(min, zip(*rows, strict=True))) if rows else [1.0] * channels
    for channel in unheard:
        lowest[channel] = min(lowest[channel], _UNHEARD)
    return lowest


def _loudest_tests(words: Sequence[_Word], channels: int) -> list[GroupTest]:
    """For each channel that was tested alone, the test that came nearest to its threshold or went furthest over it."""
    ratios = [-math.inf] * channels
    loudest: list[GroupTest | None] = [None] * channels
    for decision, match in words:
        for test in decision.tests if match.is_identity else _on_fused_channels(decision.tests, match):
            if len(test.channels) == 1 and test.threshold > 0:
                channel, ratio = test.channels[0], test.energy / test.threshold
                if channel < channels and ratio > ratios[channel]:
                    ratios[channel], loudest[channel] = ratio, test
    return [test for test in loudest if test is not None]


def _on_fused_channels(tests: Sequence[GroupTest], match: Match) -> list[GroupTest]:
    alone = (test for test in tests if len(test.channels) == 1)
    return [replace(test, channels=[channel]) for test in alone for channel in match.targets(test.channels[0])]


def _vetoes(words: Sequence[_Word], unheard: list[int]) -> dict[str, list[int]]:
    reasons: dict[str, int] = {}
    for decision, match in words:
        for reason, channels in decision.vetoes.items():
            reasons[reason] = reasons.get(reason, 0) | match.affected(bits_of(channels, match.channels))
    vetoes = {reason: members(bits) for reason, bits in reasons.items() if bits}
    return vetoes | ({MISSING: unheard} if unheard else {})
