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
from sdr_sense.policies.policy import Energies, Groups
from sdr_sense.policies.revisit import Revisits
from sdr_sense.stream.messages import GroupTest

_ODDS = 3.0  # however sure the beliefs, an energy this much likelier from the weakest signal never clears a channel
_BOUNDED_TRIES = 2  # with max_miss, each of a channel's tests gets an equal share of it
MISS_SHARE = 1 / _BOUNDED_TRIES
_SLOW_SLOTS, _SLOW_ROUNDS = 0.5, 3  # if a round costs more slots than that, there are only so many
_GRID = 96


class Adaptive:
    """``round_slots`` is what asking for more energies costs, in slots. If it is large, tests come in a few batches."""

    def __init__(self, problem: Problem, states: Floats, revisits: Revisits, round_slots: float) -> None:
        self._revisits, self._round_slots = revisits, round_slots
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
        return self._done + self._round_slots * max(0, self._rounds - 1)

    def begin(self, problem: Problem, clean: Floats | None) -> None:
        board = self._board
        board.noise[:], board.open[:], board.cleared[:], board.tries[:] = problem.noise, self._usable, False, 0
        board.clean[:] = 1.0 if clean is None else clean
        rate_singles(board, self._everyone)
        self._done = self._rounds = 0
        self._revisited = False

    def propose(self) -> Groups:
        if self._revisited:
            return []
        if self._problem.horizon == 2:  # there is time for one test
            return self._revisit() or self._look_ahead()
        return self._look_ahead() or self._revisit()

    def run(self, groups: Groups, measure: Energies) -> list[GroupTest]:
        self._make_room(self._done + len(groups), max(map(len, groups)))
        for row, group in zip(self._board.members[self._done :], groups, strict=False):
            if sorted(row[row >= 0]) != group:  # a proposed test is there already
                row[:] = -1
                row[: len(group)] = group
        tests = []
        for group, energy in zip(groups, measure(groups).tolist(), strict=True):
            threshold, noise = record(self._board, self._done, energy)
            self._done += 1
            if not math.isnan(energy):
                tests.append(GroupTest(group, energy, threshold, noise))
        return tests

    def _look_ahead(self) -> Groups:
        toll, room = self._round_slots * bool(self._rounds), int(self._most - self.slots)
        most = min(room, 1)
        if self._round_slots > _SLOW_SLOTS:
            most = 0 if self._rounds == _SLOW_ROUNDS else int(room - toll)
        count = propose(self._board, self._done, most, float(self._problem.horizon - self.slots), toll)
        self._rounds += bool(count)
        rows = self._board.members[self._done : self._done + count].tolist()
        return [sorted(channel for channel in row if channel >= 0) for row in rows]

    def _revisit(self) -> Groups:
        self._revisited = True
        slots_left = int((self._problem.horizon - self.slots) / (1 + self._round_slots))
        overdue = self._revisits.pick(np.flatnonzero(self._board.tries).tolist(), slots_left)
        return [] if overdue is None or self._problem.horizon - self.slots < 2 else [[overdue]]

    def _make_room(self, tests: int, size: int) -> None:
        """Stored tests may be more, or larger, than any that this policy would propose."""
        board = self._board
        rows, columns = max(0, tests - len(board.members)), max(0, size - board.members.shape[1])
        if rows or columns:
            self._board = board._replace(
                members=np.pad(board.members, ((0, rows), (0, columns)), constant_values=-1),
                likelihoods=np.pad(board.likelihoods, ((0, rows), (0, 0))),
                messages=np.pad(board.messages, ((0, rows), (0, columns), (0, 0)), constant_values=1.0),
                scratch=np.pad(board.scratch, ((0, columns), (0, 0))),
            )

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
