"""The gate: the one place where a channel becomes or stops being "idle". Everything else can only veto."""

from collections.abc import Collection
from typing import NamedTuple

from msgspec.structs import replace

from sdr_sense.stream.messages import Decision


class Grant(NamedTuple):
    """What may be published."""

    states: str
    idle: list[int]
    targets: list[int]
    """The busy channels that a radar may act on."""


def admit(verdicts: str, doubts: Collection[str]) -> Grant:
    """A policy's "idle" stands only if nothing casts doubt on the interval."""
    if doubts:
        return Grant(verdicts.replace("I", "?"), [], [])
    idle = [channel for channel, state in enumerate(verdicts) if state == "I"]
    return Grant(verdicts, idle, [channel for channel, state in enumerate(verdicts) if state == "B"])


def too_late(decision: Decision) -> Decision:
    """A decision that expired on its way to its reader."""
    grant = admit(decision.states, ["late"])
    act = None if decision.act is None else grant.targets
    return replace(decision, states=grant.states, idle=grant.idle, act=act, flags=sorted({*decision.flags, "late"}))
