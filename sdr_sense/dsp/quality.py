"""Checks that a block of samples can be trusted."""

import numpy as np

from sdr_sense.jit import Samples, Singles, fast_kernel

_CLIPPED_SHARE = 1e-3
_STUCK_RUN = 32
_LARGEST = np.float32(1e12)  # squares and sums of anything larger could overflow single precision


def defects(samples: Samples, clip_level: float) -> list[str]:
    """Flags for what is wrong with a block: ``invalid``, ``clipped`` or ``silent``.

    Silent means 32 equal samples in a row. Noise does not do that, but a driver or recorder that pads a gap does.
    """
    invalid, clipped = _count_outliers(samples.view(np.float32), np.float32(clip_level))
    if invalid:
        return ["invalid"]
    if clipped > _CLIPPED_SHARE * 2 * len(samples):
        return ["clipped"]
    return ["silent"] if _is_stuck(samples, min(_STUCK_RUN, len(samples))) else []


@fast_kernel
def _count_outliers(x: Singles, clip_level: np.float32) -> tuple[int, int]:
    valid, clipped = 0, 0
    for n in range(len(x)):
        valid += abs(x[n]) <= _LARGEST
        clipped += abs(x[n]) >= clip_level
    return len(x) - valid, clipped


@fast_kernel
def _is_stuck(x: Samples, run: int) -> bool:
    """Whether ``run`` samples in a row are equal. Such a run spans two neighbouring probes half a run apart."""
    half = max(1, run // 2)
    for probe in range(0, len(x) - half, half):
        if x[probe] == x[probe + half]:
            low, high = probe, probe
            while low > 0 and x[low - 1] == x[probe]:
                low -= 1
            while high + 1 < len(x) and x[high + 1] == x[probe]:
                high += 1
            if high - low + 1 >= run:
                return True
    return False
