"""The adaptive policy: each next test is chosen from the results so far, by looking one step ahead."""

import math

import numpy as np
from scipy.special import gammainc

from sdr_sense.jit import Floats
from sdr_sense.model.problem import Problem
from sdr_sense.model.statistics import threshold_for
from sdr_sense.model.terms import detector_of
from sdr_sense.policies.evidence import LEVELS
from sdr_sense.policies.lookahead import EDGES, Board, propose, rate_singles, record

_ODDS = 3.0  # however sure the beliefs, an energy this much likelier from the weakest signal never clears a channel
_BOUNDED_TRIES = 2  # with max_miss, each of a channel's tests gets an equal share of it
MISS_SHARE = 1 / _BOUNDED_TRIES
_SLOW_ROUNDS = 3
_GRID = 96


class Adaptive:
    """In each interval: ``begin``, then ``propose`` and ``record`` until nothing is proposed, then ``verdicts``."""

    def __init__(self, problem: Problem, states: Floats) -> None:
        self.round_slots = 0.0
        """What asking for more energies costs, in slots. If it is large, tests come in a few batches."""
        self._problem = problem
        channels, size = problem.channels, min(problem.max_group, problem.channels)
        detector = detector_of(problem, MISS_SHARE)
        log_odds = 0.0 if detector.radar else math.log(_ODDS)
        low, high = (
            math.log(n + problem.receiver_noise) for n in (problem.noise.min(), 1.5 * size * problem.noise.max())
        )
        noises = np.exp(np.linspace(low, high, _GRID))
        edges = np.outer(
            [max(threshold_for(detector, log_odds, n - problem.receiver_noise), 1e-300) for n in noises], EDGES
        )
        means = noises[:, None] + problem.min_signal * np.r_[0, 2 ** (np.arange(LEVELS) + 0.5)]
        below = gammainc(detector.samples, detector.samples * edges[:, None, :] / means[:, :, None])
        self._most = max(1, min(problem.horizon // 2, 4 * channels)) if problem.horizon > 1 else 0
        self._usable = ~np.isin(np.arange(channels), problem.excluded)
        self._everyone = np.arange(channels)
        self._board = Board(
            detector=detector,
            log_odds=log_odds,
            most_tries=self._most + 1 if problem.max_miss is None else _BOUNDED_TRIES,
            reward=problem.reward.copy(),
            penalty=problem.penalty.copy(),
            histograms=np.diff(below),
            grid=np.array([low, (_GRID - 1) / (high - low)]),
            states=states,
            noise=problem.noise.copy(),
            clean=np.ones(channels),
            open=self._usable.copy(),
            cleared=np.zeros(channels, np.bool_),
            tries=np.zeros(channels, np.int64),
            alone=np.zeros(channels),
            members=np.full((self._most + 1, size), -1, np.int64),
            likelihoods=np.zeros((self._most + 1, LEVELS + 1)),
            messages=np.ones((self._most + 1, size, LEVELS + 1)),
            scratch=np.zeros((size + 2, max(LEVELS + 1, len(EDGES)))),
        )
        self._done = self._rounds = 0

    @property
    def slots(self) -> float:
        """The slots spent so far."""
        return self._done + self.round_slots * max(0, self._rounds - 1)

    def begin(self, noise: Floats, clean: Floats | None) -> None:
        """Start an interval from the beliefs' prediction."""
        board = self._board
        board.noise[:], board.open[:], board.cleared[:], board.tries[:] = noise, self._usable, False, 0
        board.clean[:] = 1.0 if clean is None else clean
        rate_singles(board, self._everyone)
        self._done = self._rounds = 0

    def propose(self) -> list[list[int]]:
        """The next tests, or none if it is time to stop."""
        toll, room = self.round_slots * bool(self._rounds), int(self._most - self.slots)
        slow = self.round_slots > 0.5
        most = (0 if self._rounds == _SLOW_ROUNDS else int(room - toll)) if slow else min(room, 1)
        count = propose(self._board, self._done, most, float(self._problem.horizon - self.slots), toll)
        self._rounds += bool(count)
        return [
            sorted(i for i in row if i >= 0) for row in self._board.members[self._done : self._done + count].tolist()
        ]

    def add(self, channel: int) -> list[int]:
        """Put a single test of the caller's choosing after those proposed."""
        self._board.members[self._done] = -1
        self._board.members[self._done, 0] = channel
        return [channel]

    def record(self, energy: float) -> tuple[float, float]:
        """Take the next test's energy, and return its threshold and noise."""
        self._done += 1
        return record(self._board, self._done - 1, energy)

    def verdicts(self) -> str:
        """Idle takes both a test below its threshold and a posterior at which transmitting pays."""
        board = self._board
        idle = board.states[:, 0]
        if board.detector.radar:
            busy = (board.tries > 0) & ((1 - idle) * board.reward > idle * board.penalty)
            clear = board.cleared & (idle > 0.9) & ~busy
        else:
            clear = board.cleared & (idle * board.reward > (1 - idle) * board.penalty)
            busy = (board.tries > 0) & (~board.cleared | (idle < 0.5))
        return np.where(clear, ord("I"), np.where(busy, ord("B"), ord("?"))).astype(np.uint8).tobytes().decode()
