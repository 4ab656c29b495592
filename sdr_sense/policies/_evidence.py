"""What one measured energy says about the channels that were folded into it.

A channel is in state 0 (idle) or in state g >= 1: busy, with a power in the g-th 3 dB cell above the weakest
signal. The last cell has no upper end. A group's signal power is taken to be that of its strongest member, which
makes the posterior linear in the group's size.
"""

import math

import numpy as np

from sdr_sense._jit import Floats, Ints, kernel
from sdr_sense.model._statistics import Detector

LEVELS = 12
_LEAST_LIKELIHOOD = 1e-9  # no single test is trusted beyond this


@kernel
def level_likelihoods(detector: Detector, noise: float, energy: float, out: Floats) -> None:
    """The likelihood of a mean energy y for each state of the strongest member, scaled to a peak of 1.

    For a known mean t it is the Gamma density, proportional to exp(-M (y/t + ln t)). A cell spans a range of t, and
    its integral is approximated from both ends: by the cell's centre when M is small, and when M is large by the t
    nearest y, times the share 1 / sqrt(1 + M w^2 / 2 pi) of the cell's width w (in ln t) that fits y.
    """
    m = 1 / (1 / detector.samples + math.log(detector.uncertainty) ** 2 / 3)  # uncertain noise blurs every test
    t0 = noise + detector.receiver_noise
    log_energy = math.log(energy)
    out[0] = -m * (energy / t0 + math.log(t0))
    power = detector.min_signal
    low = math.log(t0 + power)
    peak = out[0]
    for g in range(1, LEVELS + 1):
        power *= 2
        high = math.log(t0 + power)
        sharpness = m * (high - low) ** 2 / (2 * math.pi)
        centre, reach = (low + high) / 2, (high - low) / 2 * sharpness / (1 + sharpness)
        log_mean = max(log_energy, centre - reach)
        if g < LEVELS:
            log_mean = min(log_mean, centre + reach)
        out[g] = -m * (energy * math.exp(-log_mean) + log_mean) - 0.5 * math.log1p(sharpness)
        peak = max(peak, out[g])
        low = high
    for g in range(LEVELS + 1):
        out[g] = max(math.exp(out[g] - peak), _LEAST_LIKELIHOOD)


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
    likelihoods = np.empty(LEVELS + 1)
    for k in range(len(members)):
        if energies[k] > 0:
            total = 0.0
            for i in members[k]:
                if i >= 0:
                    total += noise[i]
            noises[k] = total + detector.receiver_noise
            level_likelihoods(detector, total, energies[k], likelihoods)
            absorb(states, members[k], likelihoods, np.ones((members.shape[1], LEVELS + 1)))
    return noises
