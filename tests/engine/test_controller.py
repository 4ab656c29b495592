from itertools import product

import numpy as np
import pytest
from support import random_problem

from sdr_sense import Controller, Problem
from sdr_sense.policies.evidence import LEVELS, absorb
from sdr_sense.policies.greedy import plan_greedy

POLICIES = ["greedy", "direct", "fast", "adaptive"]


def band(channels=12, **fields):
    defaults = {"horizon": 16, "max_group": 3, "samples_per_test": 16, "reward": 1, "penalty": 5, "noise": 1}
    return Problem(**{"idle_prior": [0.8] * channels, "min_signal": 10, **defaults, **fields})


def measurer(rng, busy, samples=16, power=30):
    return lambda groups: [rng.gamma(samples, (len(g) + power * len(busy & set(g))) / samples) for g in groups]


def test_the_first_interval_follows_the_plan_for_the_priors():
    rng = np.random.default_rng(0)
    problem = random_problem(rng, penalty=200, horizon=20, max_group=3)
    outcome = Controller(problem).step(measurer(rng, set()))
    plan = plan_greedy(problem, problem.idle_prior)
    assert [test.channels for test in outcome.tests] == plan.groups
    assert [test.threshold for test in outcome.tests] == pytest.approx(plan.thresholds)


@pytest.mark.parametrize("policy", POLICIES)
@pytest.mark.parametrize("energy", [np.nan, np.inf, 0.0, -1.0, None])
def test_a_doubtful_energy_is_never_idle(policy, energy):
    outcome = Controller(band(), policy).step(lambda groups: [energy] * len(groups))
    assert (outcome.states, outcome.idle, outcome.tests) == ("?" * 12, [], [])


def test_too_few_energies_are_an_error():
    with pytest.raises(ValueError, match="one energy for each"):
        Controller(band()).step(lambda groups: [])


@pytest.mark.parametrize("policy", POLICIES)
def test_a_long_quiet_channel_is_still_tested_before_it_is_idle(policy):
    rng = np.random.default_rng(1)
    controller = Controller(band(idle_prior=[1.0] * 12), policy)
    for _ in range(300):
        outcome = controller.step(measurer(rng, set()))
        assert set(outcome.idle) <= {i for test in outcome.tests for i in test.channels}
    assert outcome.idle
    assert controller.step(measurer(rng, set(range(12)))).idle == []


@pytest.mark.parametrize("policy", POLICIES)
def test_a_busy_channel_stops_wasting_tests_but_is_found_when_it_clears(policy):
    rng = np.random.default_rng(2)
    controller = Controller(band(6), policy)
    outcomes = [controller.step(measurer(rng, {2})) for _ in range(600)]
    assert not any(2 in outcome.idle for outcome in outcomes)
    assert 0 < np.mean([outcome.states[2] == "B" for outcome in outcomes[100:]]) < 0.04
    assert np.mean([len(outcome.idle) for outcome in outcomes[100:]]) > 4.8
    outcomes = [controller.step(measurer(rng, set())) for _ in range(150)]
    assert np.mean([2 in outcome.idle for outcome in outcomes[80:]]) > 0.95


def test_absorbing_a_test_equals_enumeration():
    rng = np.random.default_rng(3)
    prior, likelihoods = rng.dirichlet(np.ones(LEVELS + 1), 3), rng.uniform(0.01, 1, LEVELS + 1)
    expected = np.zeros_like(prior)
    for levels in product(range(LEVELS + 1), repeat=3):
        expected[range(3), levels] += prior[range(3), levels].prod() * likelihoods[max(levels)]
    states, messages = prior.copy(), np.ones_like(prior)
    for _ in range(2):  # the second pass replaces the first
        absorb(states, np.arange(3), likelihoods, messages)
        assert states == pytest.approx(expected / expected.sum(axis=1, keepdims=True))
