"""Finding bursts in a run of powers, which are in units of the noise.

A tick with m independent samples and the power x favours a burst of the power L over noise by

    m (x (1 - 1 / L) - ln L)    nats.

The Viterbi algorithm finds the bursts that collect most of this, less a price for each start and end. A first pass
looks for the weakest signal. A second, within each of its finds and with that one's own L, sees short gaps too.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from sdr_sense.jit import Bools, Floats, kernel

_PRICE = 10.0  # nats: noise alone then makes a burst about once in 5e8 ticks
_STRONGEST = 30.0  # a higher L would cut a fading signal up
_SMEARED_TICKS = 2  # half-overlapping segments hear a burst so much before its start and after its end


class Burst(NamedTuple):
    first: int
    end: int
    power: float


def find_bursts(powers: Floats, tick_samples: float, weakest_snr: float) -> list[Burst]:
    bursts = []
    for first, end in runs(_likeliest(powers, tick_samples, 1 + weakest_snr)):
        found = powers[first:end]
        level = float(np.clip(found[found >= found.mean()].mean(), 1 + weakest_snr, _STRONGEST))
        inner = runs(_likeliest(found, tick_samples, level)) if level > 2 * (1 + weakest_snr) else []
        strong = [_trimmed(powers, first + low, first + high) for low, high in inner or [(0, len(found))]]
        bursts += [
            *strong,
            *_weak_between(powers, [first, *(i for burst in strong for i in burst[:2]), end], weakest_snr),
        ]
    return bursts


def _weak_between(powers: Floats, edges: list[int], weakest_snr: float) -> Iterator[Burst]:
    """What lies between strong bursts is a gap only if it is as quiet as noise. A user in a fade is still there."""
    for first, end in zip(edges[::2], edges[1::2], strict=True):
        if end - first > 2 * _SMEARED_TICKS and (power := float(np.median(powers[first:end]))) > 1 + weakest_snr / 2:
            yield Burst(first, end, power)


def runs(on: Bools) -> list[tuple[int, int]]:
    """The first index and the end of each run of true values."""
    edges = np.flatnonzero(np.diff(on, prepend=False, append=False)).tolist()
    return list(zip(edges[::2], edges[1::2], strict=True))


def _trimmed(powers: Floats, first: int, end: int) -> Burst:
    """Its edges are where it has half of its power."""
    core = powers[first + 1 : end - 1] if end - first > 2 else powers[first:end]
    power = float(core.mean())
    for _ in range(_SMEARED_TICKS):
        first += bool(first > 0 and end - first > 1 and 2 * powers[first] < 1 + power)
        end -= bool(end < len(powers) and end - first > 1 and 2 * powers[end - 1] < 1 + power)
    return Burst(first, end, power)


@kernel
def _likeliest(powers: Floats, tick_samples: float, level: float) -> Bools:
    """With two states, all that must be kept is the lead of the best path that is on over the best that is off."""
    leads, lead = np.empty(len(powers)), -_PRICE / 2
    for n in range(len(powers)):
        lead = min(max(lead, -_PRICE), _PRICE) + tick_samples * (powers[n] * (1 - 1 / level) - math.log(level))
        leads[n] = lead
    on, state = np.empty(len(powers), np.bool_), lead > _PRICE / 2
    for n in range(len(powers) - 1, -1, -1):
        if abs(leads[n]) > _PRICE:
            state = leads[n] > 0
        on[n] = state
    return on
