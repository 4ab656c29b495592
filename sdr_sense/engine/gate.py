"""The gate: the one place where a channel becomes or stops being "idle". Everything else can only veto."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from sdr_sense.stream.messages import Decision

_DIGITS = 6


class Grant(NamedTuple):
    """What may be published."""

    states: str
    idle: list[int]
    targets: list[int]
    """The busy channels that a radar may act on."""


def admit(verdicts: str, doubts: Collection[str], vetoed: Collection[int] = ()) -> Grant:
    """A policy's "idle" stands only if nothing casts doubt on the interval, or on the channel."""
    if doubts:
        return Grant(verdicts.replace("I", "?"), [], [])
    if vetoed:
        verdicts = "".join("?" if state == "I" and i in vetoed else state for i, state in enumerate(verdicts))
    idle = [channel for channel, state in enumerate(verdicts) if state == "I"]
    return Grant(verdicts, idle, [channel for channel, state in enumerate(verdicts) if state == "B"])


def idle_probabilities(beliefs: list[float], floor_risk: float, vetoed: Collection[int]) -> list[float]:
    """Beliefs take the floor for noise. Allow for its being a signal: as likely as not, where it is in doubt."""
    floor_is_noise = np.full(len(beliefs), 1 - floor_risk)
    floor_is_noise[list(vetoed)] = 0.5
    return list(np.round(floor_is_noise * beliefs, _DIGITS).tolist())


def too_late(decision: Decision) -> Decision:
    """A decision that expired on its way to its reader."""
    grant = admit(decision.states, ["late"])
    act = None if decision.act is None else grant.targets
    return replace(decision, states=grant.states, idle=grant.idle, act=act, flags=sorted({*decision.flags, "late"}))
