"""The gate: the one place where a channel becomes or stops being "idle". Everything else can only veto."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from sdr_sense.jit import Floats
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


def chances(
    beliefs: list[float], floor_risk: float, doubtful: Collection[int], expected_arrivals: Floats
) -> tuple[list[float], list[float]]:
    """p_idle and p_clear = p_idle exp(-arrivals).

    Beliefs take the floor for noise. It may be a signal: as likely as not, on channels where it is doubtful.
    """
    p_idle = np.array(beliefs) * (1 - floor_risk)
    if doubtful:
        p_idle[list(doubtful)] *= 0.5
    return p_idle.round(_DIGITS).tolist(), (p_idle * np.exp(-expected_arrivals)).round(_DIGITS).tolist()


def too_late(decision: Decision) -> Decision:
    """A decision that expired on its way to its reader."""
    grant = admit(decision.states, ["late"])
    act = None if decision.act is None else grant.targets
    return replace(decision, states=grant.states, idle=grant.idle, act=act, flags=sorted({*decision.flags, "late"}))
