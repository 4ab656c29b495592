"""What is known of the noise before the first interval, and from later looks beyond the band."""

from dataclasses import dataclass, field
from typing import Annotated

from msgspec import Meta

Level = Annotated[float, Meta(ge=0, le=1e30)]


@dataclass(frozen=True)
class Sighting:
    """The noise at a tuning beyond the band, in the units of the front end's own floor."""

    center_hz: Annotated[float, Meta(ge=-1e13, le=1e13)]
    level: Annotated[float, Meta(ge=1e-30, le=1e30)]
    time_s: float = 0.0
    """The end of the interval after whose decision it was taken, or 0 for the survey."""


@dataclass(frozen=True)
class Evidence:
    """What says whether a survey's levels are noise."""

    lowest: list[Level | None] = field(default_factory=list)
    """For each level, the same, or the lower one that gaps in time or frequency showed."""
    features: list[str | None] = field(default_factory=list)
    """For each window, what its floor has that noise does not."""
    sightings: list[Sighting] = field(default_factory=list)
    looks: list[Annotated[int, Meta(ge=0, le=2**31)]] = field(default_factory=list)
    """For each window, how many looks its levels rest on. Recordings before version 3 do not say."""


@dataclass(frozen=True)
class Survey:
    """Quiet levels, where None stands for one that could not be measured, and the evidence about them."""

    levels: list[Level | None]
    evidence: Evidence = field(default_factory=Evidence)
