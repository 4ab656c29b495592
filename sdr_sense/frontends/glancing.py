"""How long a patrol's glances are, and how many channels they fold.

A user who is R times the weakest signal lifts a group's level to 1 + R s, where the step s falls as the group grows.
Larger groups make a round shorter, and each glance longer. The size is the one at which such a user is heard soonest.
"""

from collections.abc import Callable
from functools import cache

import numpy as np
from scipy.special import gammaincinv

from sdr_sense.detectors.floor import DROPOUT_LEVEL
from sdr_sense.detectors.observations import DROPOUT, QUIET
from sdr_sense.detectors.patrol import Glances, noise_limit
from sdr_sense.dsp.fold import Fold
from sdr_sense.jit import Floats, Ints
from sdr_sense.model.costs import Beat

PATROLLED_SLOTS = {False: 32, True: 64}
"""The most to choose from. Under a patrol, tests are as short as is useful, since nothing else is heard meanwhile."""
LEAST_SHARE = 0.25
"""A glance lasts at least this share of the time that is lost around it. That costs little, and hears more bursts."""
SHORTEST_S = 1e-4
"""A shorter glance would fall between the symbols of many signals, and cost more computing than it saves time."""
_LARGEST_GROUP = 8  # twice as many tones do not survive a real mixer's flaws
_LEAST_STEP = 0.3  # the weakest signal must stand out of the error of a group's floor
_REFERENCE, _MISSES = 8.0, 0.15  # R, and the share of the glances that may miss such a user
_FEWEST_OUTPUTS, _MOST_OUTPUTS = 8, 1 << 16
_FALSE_DROPOUTS = 1e-9


def outputs_for(step: float) -> int:
    """The fewest samples with which one glance hears the reference user."""
    outputs = _FEWEST_OUTPUTS
    while outputs < _MOST_OUTPUTS and noise_limit(outputs) > (1 + _REFERENCE * step) * _low_level(outputs, _MISSES):
        outputs += max(1, outputs // 8)
    return outputs


def choose_glance(
    beat_for: Callable[[int, int], Beat], step_for: Callable[[int], float], most: int | None, test: Fold, rate_hz: float
) -> tuple[Beat, int]:
    """``beat_for`` takes a group's size and a glance's samples. Returns the best beat, and its samples."""
    choices, fewest = [], round(SHORTEST_S * rate_hz / test.step)
    for size in range(1, min(most or _LARGEST_GROUP, _LARGEST_GROUP) + 1):
        if size == 1 or step_for(size) >= _LEAST_STEP:
            idle, output = beat_for(size, 0), beat_for(size, 1)
            cheap = int(LEAST_SHARE * idle.round_s / max(output.round_s - idle.round_s, 1e-12))
            outputs = min(max(outputs_for(step_for(size)), cheap, fewest), max(test.outputs, _FEWEST_OUTPUTS))
            choices.append((beat_for(size, outputs), outputs))
    return min(choices, key=lambda choice: choice[0].delay_s)


def with_dropouts(troubles: Ints, levels: Floats, samples: float) -> Ints:
    """A loose cable must not look like an empty band."""
    is_deaf = ~(levels > min(DROPOUT_LEVEL, _low_level(samples, _FALSE_DROPOUTS)))
    return np.where(is_deaf & (troubles == QUIET), DROPOUT, troubles)


def folded_glances(
    members: Ints,
    levels: Floats,
    steps: Floats,
    ends_s: Floats,
    troubles: Ints,
    fold: Fold,
    samples: float,
    rate_hz: float,
) -> Glances:
    ends_s = np.rint(ends_s * rate_hz) / rate_hz  # or the last digit would depend on where the block began
    starts_s = ends_s - (fold.lead + fold.stride) / rate_hz
    troubles = with_dropouts(troubles, levels, samples)
    return Glances(members, levels, steps, starts_s, ends_s, troubles, samples, fold.stride / rate_hz)


@cache
def _low_level(samples: float, share: float) -> float:
    """So large a share of the glances read under this part of their mean."""
    return float(gammaincinv(samples, share)) / samples
