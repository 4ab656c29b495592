"""What happens in an interval that its samples do not show, and that a recording must therefore note."""

from dataclasses import dataclass, field
from typing import Annotated, NamedTuple

from msgspec import Meta

from sdr_sense.model.survey import Sighting

Index = Annotated[int, Meta(ge=0, le=2**53)]


class Gap(NamedTuple):
    """Samples that were lost, or that the watch had no time for."""

    first: Index
    end: Index


class Lapse(NamedTuple):
    """A moment at which the run found that its watch had stopped or fallen behind, and withdrew everything."""

    seq: Annotated[int, Meta(ge=-1, le=2**53)]
    """Of the latest decision then."""
    examined: Index
    """How far the watch had come."""
    known: Index
    """The sample that was being captured then."""


class Claimed(NamedTuple):
    """The samples in which the MAC's own transmission on a channel may be heard."""

    channel: Index
    first: Index
    end: Index
    early: Index = 0
    late: Index = 0
    """So many of its first and its last samples are only a fringe, which allows for doubt about the times."""


@dataclass
class Notes:
    sightings: list[Sighting] = field(default_factory=list)
    gaps: list[Gap] = field(default_factory=list)
    skips: list[Gap] = field(default_factory=list)
    """Samples that are there, but that the patrol had no time for."""
    lapses: list[Lapse] = field(default_factory=list)
    claims: list[Claimed] = field(default_factory=list)
    first_interval: Index | None = None
    """Noted once by an aligned run: where its interval 0 lies on the wall clock, which times its quiet periods."""
