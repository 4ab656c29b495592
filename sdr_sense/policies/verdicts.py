"""From a plan's energies to channel states."""

import math

import numpy as np
from numpy.typing import NDArray

from sdr_sense.jit import Floats, Ints, kernel
from sdr_sense.model.statistics import Detector, threshold_for

_IDLE, _BUSY, UNKNOWN = b"IB?"


@kernel
def blank_impossible(energies: Floats) -> None:
    """Turn what cannot be the energy of noise into NaN."""
    for k in range(len(energies)):
        if not 0 < energies[k] < math.inf:
            energies[k] = math.nan


@kernel
def judge(
    detector: Detector, members: Ints, energies: Floats, thresholds: Floats, noises: Floats, states: NDArray[np.uint8]
) -> int:
    """Write the states of the channels in usable tests, and count those tests."""
    usable = 0
    for k in range(len(members)):
        if energies[k] > 0:
            usable += 1
            state = _BUSY if energies[k] >= thresholds[k] else _IDLE
            # A radar's threshold guards against false alarms, not misses. Idle takes the even-odds threshold too.
            if (
                state == _IDLE
                and detector.radar
                and energies[k] >= threshold_for(detector, 0.0, noises[k] - detector.receiver_noise)
            ):
                state = UNKNOWN
            for i in members[k]:
                if i >= 0:
                    states[i] = state
    return usable
