"""The adaptive policy's kernels: what one more test is worth, and which is worth most.

Acting on channel i for a slot is worth max(0, p r - (1 - p) c) at posterior p. A test's gain is the expected rise of
that over its members, summed over a coarse histogram of the energy that it could give. The first test of a channel,
if it is alone, also gains r p (1 - p): it settles the doubt, which helps the plans of later intervals.
"""

import math
from typing import NamedTuple

import numpy as np

from sdr_sense.jit import Bools, Floats, Ints, fast_kernel
from sdr_sense.model.statistics import Detector, threshold_for
from sdr_sense.policies.evidence import LEVELS, absorb, level_cells, level_likelihoods

EDGES = np.array([0.0, 0.1, 0.2, 0.35, 0.5, 0.65, 0.8, 0.9, 1.0, 1.3, 1.8, 3.0, np.inf])
"""The histogram's edges, in units of the test's threshold."""
_BINS, _QUIET_BINS = len(EDGES) - 1, 8
_PARTNERS, _DOUBTS = 6, 4  # the channels that a group is built from


class Board(NamedTuple):
    """The adaptive policy's state. The first fields are fixed, and the rest belong to one interval."""

    detector: Detector
    log_odds: float
    """A test's threshold is where the weakest signal is this much likelier than noise."""
    most_tries: int
    """How many of a channel's tests may clear it."""
    reward: Floats
    penalty: Floats
    histograms: Floats
    """P(bin | state of the strongest member), for noise on a logarithmic grid."""
    grid: Floats
    """The grid's first logarithm, and its points for each unit of logarithm."""
    states: Floats
    noise: Floats
    clean: Floats
    open: Bools
    """Channels that may still be tested."""
    cleared: Bools
    """Channels that a test has found below its threshold."""
    tries: Ints
    alone: Floats
    """The gain of testing each channel by itself."""
    members: Ints
    likelihoods: Floats
    messages: Floats
    scratch: Floats


@fast_kernel
def worth(board: Board, i: int) -> float:
    """What acting on a channel earns in a slot, as things stand. Nothing may be acted on unheard."""
    if not (board.tries[i] > 0 if board.detector.radar else board.cleared[i]):
        return 0.0
    right = 1 - board.states[i, 0] if board.detector.radar else board.states[i, 0]
    return float(max(0.0, right * board.reward[i] - (1 - right) * board.penalty[i]))


@fast_kernel
def gain_of(board: Board, group: Ints) -> float:
    """The expected rise in the worth of a group's members if it is tested now."""
    size, scratch = len(group), board.scratch
    overall, joint = scratch[-1], scratch[-2]
    noise, clean = board.detector.receiver_noise, 1.0
    for j in range(size):
        noise, clean, total = noise + board.noise[group[j]], clean * board.clean[group[j]], 0.0
        for g in range(LEVELS + 1):
            total += board.states[group[j], g]
            scratch[j, g] = total
    place = min(max(int((math.log(noise) - board.grid[0]) * board.grid[1] + 0.5), 0), len(board.histograms) - 1)
    gain = 0.0
    for j in range(-1, size):  # the whole group first, then each member's others
        bins, below = joint if j >= 0 else overall, 0.0
        for b in range(_BINS):
            bins[b] = 0.0
        for g in range(LEVELS + 1):
            upto = 1.0
            for k in range(size):
                if k != j:
                    upto *= scratch[k, g]
            for b in range(_BINS):
                bins[b] += (upto - below) * board.histograms[place, g, b]
            below = upto
        if j >= 0:
            i = group[j]
            for b in range(_BINS if board.cleared[i] or board.detector.radar else _QUIET_BINS):
                idle = board.states[i, 0] * joint[b]
                right, wrong = (overall[b] - idle, idle) if board.detector.radar else (idle, overall[b] - idle)
                gain += max(0.0, right * board.reward[i] - wrong * board.penalty[i])
            gain -= worth(board, i)
            if size == 1 and board.tries[i] == 0:
                gain += board.reward[i] * board.states[i, 0] * (1 - board.states[i, 0])
    return gain * clean


@fast_kernel
def rate_singles(board: Board, channels: Ints) -> None:
    """Refresh ``alone`` for some channels."""
    for place in range(len(channels)):
        if channels[place] >= 0:
            board.alone[channels[place]] = gain_of(board, channels[place : place + 1])


@fast_kernel
def _insert(ranked: Ints, scores: Floats, channel: int, score: float) -> None:
    if score > scores[-1]:
        for place in range(len(ranked)):
            if score > scores[place]:
                ranked[place], channel, scores[place], score = channel, ranked[place], score, scores[place]


@fast_kernel
def _best_test(board: Board, free: Bools, best: Ints) -> float:
    """Grow groups from the best single test and from the best partner. Write the best one into ``best``."""
    pool, scores = np.full(_PARTNERS + _DOUBTS, -1, np.int64), np.zeros(_PARTNERS + _DOUBTS)
    partners, doubts, partner_scores, doubt_scores = (
        pool[:_PARTNERS],
        pool[_PARTNERS:],
        scores[:_PARTNERS],
        scores[_PARTNERS:],
    )
    for i in range(len(free)):
        if free[i]:
            _insert(doubts, doubt_scores, i, board.alone[i])
            if board.tries[i] == 0:  # a partner brings its gain, and spoils the test as often as it is busy
                _insert(partners, partner_scores, i, board.alone[i] / (1.1 - board.states[i, 0]))
    best_gain, group = 0.0, np.empty(len(best), np.int64)
    for seed in (doubts[0], partners[0] if partners[0] != doubts[0] else -1):
        if seed < 0:
            continue
        group[0], size, gain = seed, 1, board.alone[seed]
        while size < len(group):
            chosen = -1
            for candidate in pool:
                fresh = candidate >= 0
                for j in range(size):
                    fresh &= group[j] != candidate
                if fresh:
                    group[size] = candidate
                    larger = gain_of(board, group[: size + 1])
                    if larger > gain:
                        gain, chosen = larger, int(candidate)
            if chosen < 0:
                break
            group[size] = chosen
            size += 1
        if gain > best_gain:
            best_gain = gain
            for j in range(len(best)):
                best[j] = group[j] if j < size else -1
    return best_gain


@fast_kernel
def propose(board: Board, done: int, most: int, slots_left: float, toll: float) -> int:
    """Write up to ``most`` disjoint tests after the ``done`` ones, and return their number.

    Each must gain more over the slots left than its own slot costs. Together they must also pay ``toll`` more slots.
    """
    free, before = board.open.copy(), 0.0
    for i in range(len(free)):
        before += worth(board, i)
    total, count = before, 0
    while count < most:
        row = board.members[done + count]
        gain = _best_test(board, free, row)
        if gain <= 1e-12 or (slots_left - toll - count - 1) * gain <= total:
            break
        for i in row:
            if i >= 0:
                free[i] = False
        total, count = total + gain, count + 1
    return count if (slots_left - toll - count) * total > slots_left * before else 0


@fast_kernel
def record(board: Board, test: int, energy: float) -> tuple[float, float]:
    """Take in a test's energy, which may be NaN. Returns its threshold and noise."""
    row, noise, overlaps = board.members[test], 0.0, False
    for i in row:
        if i >= 0:
            noise += board.noise[i]
    threshold = threshold_for(board.detector, board.log_odds, noise)
    if not energy > 0:
        for j in range(len(row)):
            if row[j] >= 0:
                board.open[row[j]], row[j] = False, -1
        return threshold, noise + board.detector.receiver_noise
    for i in row:
        if i >= 0:
            overlaps |= board.tries[i] > 0
            board.cleared[i] |= energy < threshold and board.tries[i] < board.most_tries
            board.tries[i] += 1
            board.open[i] &= board.cleared[i] or board.tries[i] < board.most_tries
    cells = np.empty((LEVELS + 1, 5))
    level_cells(board.detector, noise, cells)
    level_likelihoods(board.detector, cells, energy, board.likelihoods[test])
    board.messages[test] = 1.0
    absorb(board.states, row, board.likelihoods[test], board.messages[test])
    rate_singles(board, row)
    # Pass the news on to earlier tests of the same channels: if one half of a busy pair is idle, the other is not.
    for step in range(2 * test if overlaps else 0):
        k = abs(test - 1 - step) if step < test else step - test + 1
        shared = False
        for i in board.members[k]:
            shared |= i >= 0 and board.tries[i] > 1
        if shared:
            absorb(board.states, board.members[k], board.likelihoods[k], board.messages[k])
            rate_singles(board, board.members[k])
    return threshold, noise + board.detector.receiver_noise
