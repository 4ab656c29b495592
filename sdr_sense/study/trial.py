"""One trial of the slot model: a drawn band, and all the randomness that any detector will meet in it."""

from dataclasses import dataclass

import numpy as np

from sdr_sense.jit import Bools, Floats
from sdr_sense.model.problem import Problem
from sdr_sense.settings.units import from_db
from sdr_sense.study.scenario import Scenario, World


@dataclass(frozen=True)
class Trial:
    """Every detector sees the same states, powers and fading: common random numbers."""

    scenario: Scenario
    index: int
    idle_prior: Floats
    reward: Floats
    power: Floats
    busy: Bools
    """A row for each interval, those of the warm-up first."""

    def problem(self, max_group: int) -> Problem:
        """What a planner is told. It does not know the powers."""
        world = self.scenario.world
        return Problem(
            horizon=world.horizon,
            idle_prior=self.idle_prior,
            reward=self.reward,
            penalty=world.penalty_ratio * self.reward,
            noise=1.0,
            min_signal=from_db(world.min_snr_db),
            max_group=max_group,
            samples_per_test=world.samples_per_test,
            objective=world.objective,
        )

    def rng(self, purpose: int) -> np.random.Generator:
        """A generator that depends on the seed, the trial and the purpose alone."""
        return _rng(self.scenario.seed, self.index, purpose)

    def fading(self, samples: int) -> Floats:
        """A test's energy over its mean, for each interval and slot: Gamma with shape M and mean 1."""
        return self.rng(1).gamma(samples, 1 / samples, (self.scenario.world.horizon, len(self.busy))).T

    def energies(self, matrix: Floats, samples: int) -> Floats:
        """The energies of a fixed matrix in the intervals after the warm-up."""
        skipped = self.scenario.warm_up
        means = (self.busy[skipped:] * self.power + 1) @ matrix.T
        return np.ascontiguousarray(means * self.fading(samples)[skipped:, : len(matrix)])

    def score(self, acts: Bools, slots: Floats | int) -> Floats:
        """Means per interval of the utility, the channels acted on, and those acted on wrongly."""
        world = self.scenario.world
        wrong = acts & (self.busy[self.scenario.warm_up :] == (world.objective == "idle"))
        per_slot = (acts.astype(np.float64) - (1 + world.penalty_ratio) * wrong) @ self.reward
        return np.array([np.mean((world.horizon - slots) * per_slot), acts.sum() / len(acts), wrong.sum() / len(acts)])


def draw_trial(scenario: Scenario, index: int) -> Trial:
    """Trial ``index``. Its draws are the same at every point of a sweep that has as many channels."""
    world, rng = scenario.world, _rng(scenario.seed, index, 0)
    prior_at, reward_at, power_at = rng.random((3, world.channels))
    prior = _between(_prior_range(world), prior_at)
    reward = np.ones(world.channels)
    if world.reward_snr_db is not None:
        reward = np.log1p(10 ** (_between(world.reward_snr_db, reward_at) / 10))
    intervals = scenario.warm_up + scenario.intervals
    drawn, redraws = rng.random((intervals, world.channels)) >= prior, rng.random((intervals, world.channels))
    last_redraw = np.maximum.accumulate(np.arange(intervals)[:, None] * (redraws >= world.persistence))
    power = 10 ** ((world.min_snr_db + world.snr_spread_db * power_at) / 10)
    return Trial(scenario, index, prior, reward, power, np.take_along_axis(drawn, last_redraw, axis=0))


def _prior_range(world: World) -> tuple[float, ...]:
    if world.idle_prior == "limit":  # where acting without a test just breaks even: the paper's Assumption 1
        limit = (world.penalty_ratio if world.objective == "idle" else 1) / (1 + world.penalty_ratio)
        return limit, limit
    return world.idle_prior if isinstance(world.idle_prior, tuple) else (world.idle_prior, world.idle_prior)


def _between(limits: tuple[float, ...], share: Floats) -> Floats:
    return limits[0] + (limits[1] - limits[0]) * share


def _rng(seed: int, index: int, purpose: int) -> np.random.Generator:
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(index, purpose)))
