"""The majority rule for any sensing matrix, and its error rates (the paper's section IV-B)."""

from itertools import product

import numpy as np
from scipy.special import gammaincc
from scipy.stats import poisson_binom

from sdr_sense.errors import InputError
from sdr_sense.jit import Bools, Floats
from sdr_sense.study.matrices import four_cycles

MAX_ROW_WEIGHT = 12


def majority_busy(matrix: Floats, loud: Bools) -> Bools:
    """A channel is busy if at least half of its tests are loud, or if it has none. ``loud`` may have a row a trial."""
    support = matrix != 0
    return np.asarray(2 * (loud.astype(np.int64) @ support) >= support.sum(axis=0))


def majority_error_rates(
    matrix: Floats, thresholds: Floats, idle: Floats, noise: Floats, power: Floats, samples: float
) -> tuple[Floats, Floats]:
    """Each channel's false-alarm and miss probability.

    Test k is loud with probability pi_s(i, k) = E[gammaincc(M, M T_k / t_k) | s_i = s], over the states of its other
    members. Given s_i the tests are independent, so with F the Poisson-binomial CDF and h = ceil(tests of i / 2),

        alpha_i = 1 - F(h - 1; pi_0(i, .)),    beta_i = F(h - 1; pi_1(i, .))

    The paper bounds pi with the weakest signal. Here the powers are known, so the rates are exact.

    Raises
    ------
    InputError
        If the matrix has a length-4 cycle, which breaks the independence, or a row of more than 12 channels.
    """
    if cycles := four_cycles(matrix):
        raise InputError(f"the matrix has {cycles} length-4 cycles, so its tests are not independent")
    loud = np.zeros((2, *matrix.shape))
    for k, row in enumerate(matrix):
        members = np.flatnonzero(row)
        if len(members) > MAX_ROW_WEIGHT:
            raise InputError(f"a test may fold at most {MAX_ROW_WEIGHT} channels")
        states = np.array(list(product((0, 1), repeat=len(members))))
        chances = gammaincc(samples, samples * thresholds[k] / (row @ noise + states @ (row * power)[members]))
        priors = np.where(states, 1 - idle[members], idle[members])
        for j, i in enumerate(members):
            weighted = chances * np.delete(priors, j, axis=1).prod(axis=1)
            loud[:, k, i] = [weighted[states[:, j] == state].sum() for state in (0, 1)]
    quiet = np.zeros((2, matrix.shape[1]))
    for i in np.flatnonzero(matrix.any(axis=0)):
        tests = np.flatnonzero(matrix[:, i])
        quiet[:, i] = [poisson_binom.cdf((len(tests) + 1) // 2 - 1, np.clip(loud[s, tests, i], 0, 1)) for s in (0, 1)]
    return 1 - quiet[0], quiet[1]
