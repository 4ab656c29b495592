"""A line that a receiver makes by itself."""

from typing import Annotated

from msgspec import Meta, Struct


class Spur(Struct, frozen=True):
    hz: Annotated[float, Meta(ge=-1e13, le=1e13)]
    over_noise_db_hz: Annotated[float, Meta(ge=-100, le=200)]
    """Its power over the noise in 1 Hz."""
