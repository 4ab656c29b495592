"""Checks that a block of samples can be trusted."""

import math

import numpy as np

from sdr_sense.jit import Samples, Singles, fast_kernel

_CLIPPED_SHARE = 1e-3
_STUCK_RUN = 32
_BESIDE = 512  # samples to each side of a run
_FEWEST_RETURNS = 6  # with fewer, what lies beside may be more padding
_UNLIKELY = 40.0  # nats. A run of r repeats with probability p^r; real noise clusters, hence the wide margin.
_LARGEST = np.float32(1e12)  # squares and sums of anything larger could overflow single precision


def defects(samples: Samples, clip_level: float) -> list[str]:
    """Flags for what is wrong with a block: ``invalid``, ``clipped`` or ``silent``.

    Silent means 32 or more equal samples in a row, as from a driver or recorder that pads a gap. Noise of a fraction of
    a converter step also repeats. So a run is excused if the samples beside it keep returning to the same value, often
    enough to make it likely.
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
    """Whether ``run`` samples in a row are equal with no excuse. They span two probes half a run apart."""
    half, high = max(1, run // 2), -1
    for probe in range(0, len(x) - half, half):
        if probe > high and x[probe] == x[probe + half]:
            low, high = probe, probe
            while low > 0 and x[low - 1] == x[probe]:
                low -= 1
            while high + 1 < len(x) and x[high + 1] == x[probe]:
                high += 1
            length = high - low + 1
            if length >= run:
                before, after = x[max(0, low - _BESIDE) : low], x[high + 1 : high + 1 + _BESIDE]
                repeats = max(_share_of(x[probe], before), _share_of(x[probe], after))
                if repeats == 0 or -length * math.log(repeats) > _UNLIKELY:
                    return True
    return False


@fast_kernel
def _share_of(value: np.complex64, x: Samples) -> float:
    """The share of samples that have a value, or 0 unless they come in several separate runs."""
    equal, returns = 0, 0
    for n in range(len(x)):
        equal += x[n] == value
        returns += x[n] == value and (n == 0 or x[n - 1] != value)
    return equal / len(x) if returns >= _FEWEST_RETURNS else 0.0
