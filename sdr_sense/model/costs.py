"""What listening costs in time."""

from dataclasses import dataclass
from typing import Annotated, NamedTuple

from msgspec import Meta


@dataclass(frozen=True)
class Costs:
    """A test that dwells for t takes overhead + stretch t of the interval, with settling, retuning and transfer."""

    overhead_s: Annotated[float, Meta(ge=0, le=3600)] = 0.0
    stretch: Annotated[float, Meta(ge=1, le=1e6)] = 1.0
    change_s: Annotated[float, Meta(ge=0, le=3600)] | None = None
    """If one block can hold several tests with tones of their own, the time between two. They share the overhead."""

    def dwell_s(self, slot_s: float) -> float:
        return (slot_s - (self.overhead_s if self.change_s is None else self.change_s)) / self.stretch


class Beat(NamedTuple):
    """The pace of a patrol. A *glance* is one of its short tests."""

    glance_s: float
    """From the start of one to the start of the next."""
    round_glances: int
    """So many hear every channel."""
    largest_group: int = 1
    call_s: float | None = None
    """If several can be asked for at once, what each such call costs besides."""

    @property
    def round_s(self) -> float:
        return self.round_glances * self.glance_s + (self.call_s or 0.0)

    @property
    def delay_s(self) -> float:
        """The mean time until a strong user is heard."""
        return self.round_s / 2 + (self.round_glances * self.glance_s if self.call_s else self.glance_s)
