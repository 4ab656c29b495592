"""What a test costs in time."""

from dataclasses import dataclass
from typing import Annotated

from msgspec import Meta


@dataclass(frozen=True)
class Costs:
    """A test that dwells for t takes overhead + stretch t of the interval, with settling, retuning and transfer."""

    overhead_s: Annotated[float, Meta(ge=0, le=3600)] = 0.0
    stretch: Annotated[float, Meta(ge=1, le=1e6)] = 1.0

    def dwell_s(self, slot_s: float) -> float:
        return (slot_s - self.overhead_s) / self.stretch
