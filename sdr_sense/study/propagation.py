"""The posterior of every channel for any sensing matrix, when the signals' powers are known."""

import math
from itertools import product

import numpy as np

from sdr_sense.errors import InputError
from sdr_sense.jit import Floats, kernel
from sdr_sense.study.majority import MAX_ROW_WEIGHT

_SWEEPS = 50
_SETTLED = 1e-11


def posterior_idle(
    matrix: Floats, energies: Floats, idle: Floats, noise: Floats, power: Floats, samples: float
) -> Floats:
    """P(idle | energies) by sum-product belief propagation, with a row for each row of energies.

    Test k's factor is the Gamma likelihood exp(-M (y / t + ln t)), t = sum_i B_ki (s_i p_i + n_i). The result is exact
    if the matrix has no cycles.
    """
    if np.count_nonzero(matrix, axis=1).max(initial=0) > MAX_ROW_WEIGHT:
        raise InputError(f"belief propagation takes tests of at most {MAX_ROW_WEIGHT} channels")
    prior = np.clip(idle, 1e-12, 1 - 1e-12)
    odds = _propagate(matrix * power, matrix @ noise, energies, np.log((1 - prior) / prior), float(samples))
    return np.asarray(np.exp(-np.logaddexp(0, odds)))


def posterior_idle_reference(
    matrix: Floats, energies: Floats, idle: Floats, noise: Floats, power: Floats, samples: float
) -> Floats:
    """The exact posterior, from all 2^N states."""
    states = np.array(list(product((0, 1), repeat=len(idle))))
    means = (states * power + noise) @ matrix.T
    logs = -samples * (energies @ (1 / means).T + np.log(means).sum(axis=1)) + np.log(
        np.where(states, 1 - idle, idle)
    ).sum(axis=1)
    weights = np.exp(logs - logs.max(axis=1, keepdims=True))
    return np.asarray(weights @ (1 - states) / weights.sum(axis=1, keepdims=True))


@kernel
def _propagate(signal: Floats, floor: Floats, energies: Floats, prior: Floats, samples: float) -> Floats:
    """Log odds of busy. Tests update in turn, which settles more often than updating all at once."""
    tests, channels = signal.shape
    odds = np.empty((len(energies), channels))
    members, logs = np.empty(channels, np.int64), np.empty(1 << MAX_ROW_WEIGHT)
    for trial in range(len(energies)):
        belief, messages = odds[trial], np.zeros((tests, channels))
        for i in range(channels):
            belief[i] = prior[i]
        for _ in range(_SWEEPS):
            change = 0.0
            for k in range(tests):
                size = 0
                for i in range(channels):
                    if signal[k, i] != 0:
                        members[size] = i
                        belief[i] -= messages[k, i]
                        size += 1
                for state in range(1 << size):
                    mean, logs[state] = floor[k], 0.0
                    for j in range(size):
                        if state >> j & 1:
                            mean += signal[k, members[j]]
                            logs[state] += belief[members[j]]
                    logs[state] -= samples * (energies[trial, k] / mean + math.log(mean))
                for j in range(size):
                    i, marginal = members[j], _log_odds(logs[: 1 << size], j)
                    change = max(change, abs(marginal - belief[i] - messages[k, i]))
                    messages[k, i], belief[i] = marginal - belief[i], marginal
            if change < _SETTLED:
                break
    return odds


@kernel
def _log_odds(logs: Floats, bit: int) -> float:
    """ln of the summed weights of the states with the bit set, over those without."""
    peak_off, peak_on, off, on = -math.inf, -math.inf, 0.0, 0.0
    for state in range(len(logs)):
        if state >> bit & 1:
            peak_on = max(peak_on, logs[state])
        else:
            peak_off = max(peak_off, logs[state])
    for state in range(len(logs)):
        if state >> bit & 1:
            on += math.exp(logs[state] - peak_on)
        else:
            off += math.exp(logs[state] - peak_off)
    return peak_on - peak_off + math.log(on / off)
