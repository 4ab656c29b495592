"""When a feature detector has heard enough: Wald's sequential test, with the blocks that it hears as the steps.

Each block gives a log-likelihood ratio L of "a signal of this SNR" against "noise", and the blocks' ratios add up.
Whenever one stops, noise has reached L > ln(1 / a) with a probability of at most a, and a signal of that SNR has fallen
to L < ln b with at most b (Ville's inequality). So a detector says nothing until one of the two has happened.
"""

import math
from typing import NamedTuple, Protocol

import numpy as np

from sdr_sense.jit import Floats, Samples

FALSE_ALARMS, MISSES = 0.003, 0.1
RARE_MISSES = 0.001
"""One block of ``needed_s`` ends so far beyond the limit for ``MISSES`` that it misses less often than this. Shorter
blocks creep up to that limit and stop just past it, so they are this sure only if it is asked of them."""
LADDER_DB = np.arange(-4.0, 1.0)
"""The SNRs that are weighed, from the one asked for. They show how far a check really got."""
_ASKED = int(np.flatnonzero(LADDER_DB == 0)[0])
_SOUGHT = [1, _ASKED]  # a signal 3 dB weaker counts too, but a receiver's faint artefacts do not


class View(NamedTuple):
    """What a tuning hears of one channel."""

    rate_hz: float
    tuned_hz: float
    low_hz: float
    high_hz: float


class Verdict(NamedTuple):
    found: bool
    reached_db: float
    """If nothing was found, the weakest signal that is ruled out, with ``MISSES``."""


class Detector(Protocol):
    """Checks one channel for one kind of signal. After a verdict it starts afresh."""

    needed_s: float
    """So long a block nearly always gives a verdict on noise."""
    shortest_s: float
    longest_s: float

    @property
    def second_tuning_hz(self) -> float | None:
        """Where it must be heard next, if that is not its usual tuning."""

    def hear(self, samples: Samples, misses: float = MISSES) -> Verdict | None:
        """``misses`` bounds the probability that a signal of the SNR asked for is ruled out."""


def log_mean_exp(ratios: Floats) -> Floats:
    """The ratio for a signal that is equally likely at each place along the last axis."""
    highest = ratios.max(axis=-1)
    return np.asarray(highest + np.log(np.mean(np.exp(ratios - highest[..., None]), axis=-1)))


def judge(ratios: Floats, asked_db: float, misses: float = MISSES) -> Verdict | None:
    """``ratios`` has a row for each step of the ladder, and a column for each form that the signal may have."""
    if ratios[_SOUGHT].max() > math.log(len(_SOUGHT) * ratios.shape[1] / FALSE_ALARMS):
        return Verdict(True, math.nan)
    if not ratios[_ASKED].max() < math.log(misses):
        return None
    ruled_out = ratios.max(axis=1) < math.log(MISSES)
    return Verdict(False, asked_db + float(LADDER_DB[np.argmax(ruled_out)]))
