"""What one measured energy says about the channels that were folded into it.

A channel is in state 0 (idle) or in state g >= 1: busy, with a power in the g-th 3 dB cell above the weakest
signal. The last cell has no upper end. A group's signal power is taken to be that of its strongest member, which
makes the posterior linear in the group's size.
"""

import math

import numpy as np

from sdr_sense.jit import Floats, Ints, kernel
from sdr_sense.model.statistics import Detector

LEVELS = 12
_LEAST_LIKELIHOOD = 1e-9  # no single test is trusted beyond this


@kernel
def level_cells(detector: Detector, noise: float, cells: Floats) -> None:
    """Describe each state's range of mean energies t, for ``level_likelihoods``.

    For a known t the likelihood of a mean energy y is proportional to exp(-M (y/t + ln t)). Its integral over a cell
    is approximated from both ends: by the cell's centre when M is small, and when M is large by the t nearest y,
    times the share 1 / sqrt(1 + M w^2 / 2 pi) of the cell's width w (in ln t) that fits y. Row g gets the least and
    greatest ln t to use, their exp(-ln t), and the logarithm of that share.
    """
    t0, power = noise + detector.receiver_noise, detector.min_signal
    cells[0, 0] = cells[0, 1] = math.log(t0)
    cells[0, 2] = cells[0, 3] = 1 / t0
    cells[0, 4] = 0.0
    low = math.log(t0 + power)
    for g in range(1, LEVELS + 1):
        power *= 2
        high = math.log(t0 + power)
        sharpness = _blurred_samples(detector) * (high - low) ** 2 / (2 * math.pi)
        centre, reach = (low + high) / 2, (high - low) / 2 * sharpness / (1 + sharpness)
        cells[g, 0], cells[g, 1] = centre - reach, centre + reach if g < LEVELS else math.inf
        cells[g, 2], cells[g, 3], cells[g, 4] = (
            math.exp(-cells[g, 0]),
            math.exp(-cells[g, 1]),
            -0.5 * math.log1p(sharpness),
        )
        low = high


@kernel
def _blurred_samples(detector: Detector) -> float:
    """Uncertain noise makes every test less sharp."""
    return 1 / (1 / detector.samples + math.log(detector.uncertainty) ** 2 / 3)


@kernel
def level_likelihoods(detector: Detector, cells: Floats, energy: float, out: Floats) -> None:
    """The likelihood of a mean energy for each state of the strongest member, scaled to a peak of 1."""
    m, log_energy, peak = _blurred_samples(detector), math.log(energy), -math.inf
    for g in range(LEVELS + 1):
        side = int(log_energy > cells[g, 1])
        inside = cells[g, 0] <= log_energy <= cells[g, 1]
        out[g] = cells[g, 4] - m * (1 + log_energy if inside else energy * cells[g, 2 + side] + cells[g, side])
        peak = max(peak, out[g])
    for g in range(LEVELS + 1):
        out[g] = math.exp(out[g] - peak) if out[g] - peak > math.log(_LEAST_LIKELIHOOD) else _LEAST_LIKELIHOOD


@kernel
def absorb(states: Floats, group: Ints, likelihoods: Floats, messages: Floats) -> None:
    """Multiply a test into its members' state distributions, in place, by the sum-product rule.

    ``messages`` holds, for each member, what this test contributed before (ones for a new test). That is divided
    out first, so a test can be absorbed again after others have changed its members.
    """
    size = 0
    while size < len(group) and group[size] >= 0:
        size += 1
    cumulative = np.empty((size, LEVELS + 1))
    for j in range(size):
        total = 0.0
        for g in range(LEVELS + 1):
            states[group[j], g] /= messages[j, g]
            total += states[group[j], g]
            cumulative[j, g] = total
        for g in range(LEVELS + 1):
            cumulative[j, g] /= total
    others = np.empty(LEVELS + 1)  # P(the strongest other member is in state g or below)
    for j in range(size):
        for g in range(LEVELS + 1):
            others[g] = 1.0
            for k in range(size):
                if k != j:
                    others[g] *= cumulative[k, g]
        masked, total = 0.0, 0.0
        for g in range(LEVELS, -1, -1):
            messages[j, g] = others[g] * likelihoods[g] + masked
            if g > 0:
                masked += (others[g] - others[g - 1]) * likelihoods[g]
            states[group[j], g] *= messages[j, g]
            total += states[group[j], g]
        for g in range(LEVELS + 1):
            states[group[j], g] /= total


@kernel
def absorb_tests(detector: Detector, noise: Floats, states: Floats, members: Ints, energies: Floats) -> Floats:
    """Absorb disjoint packed groups, and return each test's noise. An energy that is NaN says nothing."""
    noises = np.zeros(len(members))
    likelihoods, cells, described = np.empty(LEVELS + 1), np.empty((LEVELS + 1, 5)), math.nan
    messages = np.empty((members.shape[1], LEVELS + 1))
    for k in range(len(members)):
        if energies[k] > 0:
            total = 0.0
            for i in members[k]:
                if i >= 0:
                    total += noise[i]
            noises[k] = total + detector.receiver_noise
            if total != described:
                level_cells(detector, total, cells)
                described = total
            level_likelihoods(detector, cells, energies[k], likelihoods)
            messages[:] = 1.0
            absorb(states, members[k], likelihoods, messages)
    return noises
