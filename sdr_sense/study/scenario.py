"""A scenario for ``sdr-sense evaluate``. docs/paper.md explains the keys."""

import math
from dataclasses import dataclass
from itertools import product
from typing import Annotated, Any, Literal

from msgspec import Meta, field

from sdr_sense.errors import InputError
from sdr_sense.settings.reading import Table, load
from sdr_sense.settings.schema import Decibels, Positive, Probability, Section, Spread

SCENARIO_VERSION = 1
MAX_POINTS = 1000
MAX_CELLS = 2_000_000
"""Intervals times channels, or times slots, in one trial."""
# Not tuple[Probability, Probability]: msgspec 0.23 crashes on a fixed tuple in a union with a bounded number.
_Probabilities = Annotated[tuple[Probability, ...], Meta(min_length=2, max_length=2)]
_Count = Annotated[int, Meta(ge=1, le=100_000)]


class World(Section, frozen=True):
    """The slot model. A pair of numbers is a range, from which each channel of each trial draws uniformly."""

    channels: Annotated[int, Meta(ge=1, le=4096)] = 20
    horizon: Annotated[int, Meta(ge=2, le=4096)] = 10
    max_group: Annotated[int, Meta(ge=1, le=12)] = 3
    samples_per_test: _Count = 1
    objective: Literal["idle", "busy"] = "idle"
    idle_prior: Probability | _Probabilities | Literal["limit"] = 0.8
    reward_snr_db: tuple[Decibels, Decibels] | None = None
    penalty_ratio: Positive = 5.0
    min_snr_db: Annotated[float, Meta(ge=-30, le=80)] = 10.0
    snr_spread_db: Spread = 10.0
    persistence: Probability = 0.0


class Rivals(Section, frozen=True):
    ldpc_row_weight: Annotated[int, Meta(ge=1, le=12)] = 5
    ldpc_column_weight: Annotated[int, Meta(ge=1, le=12)] = 3
    lasso_sample_factor: _Count = 10
    mwc_branches: Annotated[int, Meta(ge=1, le=256)] = 8


class Scenario(Section, frozen=True):
    version: int = SCENARIO_VERSION
    seed: Annotated[int, Meta(ge=0)] = 0
    trials: Annotated[int, Meta(ge=2, le=100_000)] = 100
    intervals: _Count = 100
    warm_up: Annotated[int, Meta(ge=0, le=100_000)] = 0
    detectors: Annotated[tuple[str, ...], Meta(min_length=1, max_length=32)] = ("direct", "greedy")
    world: World = field(default_factory=World)
    rivals: Rivals = field(default_factory=Rivals)
    sweep: dict[str, Annotated[list[Any], Meta(min_length=1)]] = {}  # noqa: RUF012 - msgspec copies it


@dataclass(frozen=True)
class Point:
    """A scenario with the sweep's values filled in."""

    values: dict[str, Any]
    scenario: Scenario


def sweep_points(table: Table) -> list[Point]:
    """Check a scenario, and expand its sweep into every combination of values."""
    sweep = {key.lower().removeprefix("world."): values for key, values in load(Scenario, [table]).sweep.items()}
    if math.prod(map(len, sweep.values())) > MAX_POINTS:
        raise InputError(f"a sweep may have at most {MAX_POINTS} points")
    points = []
    for values in product(*sweep.values()):
        chosen = dict(zip(sweep, values, strict=True))
        layers = [
            {"rivals" if key in Rivals.__struct_fields__ else "world": {key: value}} for key, value in chosen.items()
        ]
        scenario = load(Scenario, [table, *layers])
        if (scenario.warm_up + scenario.intervals) * max(scenario.world.channels, scenario.world.horizon) > MAX_CELLS:
            raise InputError(f"intervals times channels, or times slots, may be at most {MAX_CELLS:,}; use more trials")
        points.append(Point(chosen, scenario))
    return points
