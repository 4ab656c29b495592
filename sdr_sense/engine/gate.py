"""The gate: the one place where a channel becomes or stops being "idle". Everything else can only veto."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from sdr_sense.jit import Floats
from sdr_sense.stream.messages import Decision

_DIGITS = 6
_FEATURE_WAS_FALSE = 0.02


class Grant(NamedTuple):
    """What may be published."""

    states: str
    idle: list[int]
    targets: list[int]
    """The busy channels that a radar may act on."""


class Vetoes:
    """Gathers what speaks against the channels that an interval's tests found idle."""

    def __init__(self, idle: list[int]) -> None:
        self._idle = idle
        self.channels: set[int] = set()
        self.doubtful: set[int] = set()
        self.found: set[int] = set()
        self.reasons: dict[str, list[int]] = {}

    def add(self, reason: str, channels: Collection[int]) -> None:
        """It is stated only for channels that would otherwise be idle."""
        self._state(reason, set(channels).intersection(self._idle) if channels else ())

    def add_doubt(self, reason: str, channels: Collection[int]) -> None:
        """A signal may be there, unheard."""
        self.doubtful.update(channels)
        self._state(reason, channels)

    def add_finding(self, detector: str, channels: Collection[int]) -> None:
        """A detector heard a signal."""
        self.found.update(channels)
        self._state(detector, channels)

    def _state(self, reason: str, channels: Collection[int]) -> None:
        if channels:
            self.channels.update(channels)
            self.reasons[reason] = sorted(channels)


def admit(verdicts: str, doubts: Collection[str], vetoed: Collection[int] = ()) -> Grant:
    """A policy's "idle" stands only if nothing casts doubt on the interval, or on the channel."""
    if doubts:
        return Grant(verdicts.replace("I", "?"), [], [])
    if vetoed:
        verdicts = "".join("?" if state == "I" and i in vetoed else state for i, state in enumerate(verdicts))
    idle = [channel for channel, state in enumerate(verdicts) if state == "I"]
    return Grant(verdicts, idle, [channel for channel, state in enumerate(verdicts) if state == "B"])


def chances(
    beliefs: list[float],
    floor_risk: float,
    doubtful: Collection[int],
    found: Collection[int],
    expected_arrivals: Floats,
) -> tuple[list[float], list[float]]:
    """p_idle and p_clear = p_idle exp(-arrivals).

    Beliefs rest on energy, and take the floor for noise. A signal may be in it or under it: as likely as not on the
    ``doubtful`` channels, and almost surely where a feature was ``found``.
    """
    p_idle = np.array(beliefs) * (1 - floor_risk)
    if doubtful:
        p_idle[list(doubtful)] *= 0.5
    if found:
        p_idle[list(found)] *= _FEATURE_WAS_FALSE
    return p_idle.round(_DIGITS).tolist(), (p_idle * np.exp(-expected_arrivals)).round(_DIGITS).tolist()


def too_late(decision: Decision) -> Decision:
    """A decision that expired on its way to its reader."""
    grant = admit(decision.states, ["late"])
    act = None if decision.act is None else grant.targets
    return replace(decision, states=grant.states, idle=grant.idle, act=act, flags=sorted({*decision.flags, "late"}))
