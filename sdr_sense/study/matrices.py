"""Sensing matrices: a row for each test, a column for each channel."""

from collections.abc import Sequence
from functools import cache

import numpy as np

from sdr_sense.errors import InputError
from sdr_sense.jit import Floats

_SWAPS = 20_000


def matrix_of(groups: Sequence[Sequence[int]], channels: int) -> Floats:
    """Ones where a test folds a channel."""
    matrix = np.zeros((len(groups), channels))
    for row, group in zip(matrix, groups, strict=True):
        row[list(group)] = 1
    return matrix


def four_cycles(matrix: Floats) -> int:
    """The number of length-4 cycles: two tests that share two channels. With none, tests are independent given one."""
    support = (matrix != 0).astype(np.int64)
    shared = np.triu(support @ support.T, 1)
    return int((shared * (shared - 1) // 2).sum())


@cache
def regular_ldpc(channels: int, row_weight: int, column_weight: int) -> Floats:
    """A regular matrix with as few length-4 cycles as a seeded local search finds."""
    tests, spare = divmod(channels * column_weight, row_weight)
    if spare or row_weight > channels:
        raise InputError(
            f"no regular matrix has {channels} channels, rows of {row_weight} and columns of {column_weight}"
        )
    rng = np.random.default_rng(0)
    matrix = matrix_of((np.arange(tests * row_weight) % channels).reshape(tests, -1).tolist(), channels)
    cycles = four_cycles(matrix)
    for _ in range(_SWAPS):
        if not cycles or tests < 2:
            break
        rows = rng.choice(tests, 2, replace=False)
        difference = matrix[rows[0]] - matrix[rows[1]]
        if difference.any():  # exchanging one channel of each row keeps every weight
            corner = np.ix_(rows, [rng.choice(np.flatnonzero(difference == sign)) for sign in (1, -1)])
            matrix[corner] = 1 - matrix[corner]
            if (changed := four_cycles(matrix)) <= cycles or rng.random() < 0.003 ** (changed - cycles):
                cycles = changed
            else:
                matrix[corner] = 1 - matrix[corner]
    return matrix
