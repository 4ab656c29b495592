"""The policies beyond the paper's, and the bound on misses."""

import math
import re
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from qualify_policies import against_the_paper, bounded_misses, honesty, shares_of_optimum
from scipy import stats
from support import best_utility, needs_shared, plan_cases, random_problem, sense, states

from sdr_sense import Controller, InputError, Problem
from sdr_sense.engine.controller import Decider
from sdr_sense.model.statistics import Detector, rate, rough_utility
from sdr_sense.policies.greedy import plan_greedy, plan_greedy_reference
from sdr_sense.policies.registry import PLANNERS

POLICIES = [*PLANNERS, "adaptive"]


def utility(name, problem):
    plan = PLANNERS[name](problem, problem.idle_prior)
    members = [i for group in plan.groups for i in group]
    assert len(members) == len(set(members))
    return plan.utility


@needs_shared
def test_worked_cases():
    shares = []
    for case in plan_cases():
        problem = Problem(**case["problem"])
        assert utility("optimal", problem) == pytest.approx(case["optimal_utility"], rel=1e-7)
        shares.append(utility("fast", problem) / case["optimal_utility"])
    assert np.mean(shares) >= 0.995
    assert min(shares) >= 0.98


@pytest.mark.parametrize("objective", ["idle", "busy"])
def test_optimal_equals_brute_force(objective):
    rng = np.random.default_rng(0)
    for _ in range(60):
        problem = random_problem(rng, int(rng.integers(1, 9)), objective=objective, penalty=rng.uniform(1, 30))
        assert utility("optimal", problem) == pytest.approx(best_utility(problem), rel=1e-7, abs=1e-9)


def test_fast_is_near_the_optimum_and_never_below_direct():
    shares = [shares_of_optimum(seed) for seed in range(1000, 1040)]
    assert np.mean([share["fast"] for share in shares]) >= 0.995
    assert all(share["fast"] >= max(0.98, share["direct"] - 1e-12) for share in shares)


def test_optimal_states_its_limit():
    with pytest.raises(InputError, match="limit of 50,000"):
        utility("optimal", random_problem(np.random.default_rng(1), 500, max_group=4))


@pytest.mark.parametrize("samples", [1, 3, 4.5, 8, 40, 1000])
def test_the_rough_utility_is_close(samples):
    for signal in (0.2, 1, 4, 100):
        detector = Detector(float(samples), float(signal), 0.0, False)
        assert rough_utility(detector, 1.0, -1.0, 2.0) == pytest.approx(
            rate(detector, 1.0, -1.0, 2.0).utility, abs=0.003
        )


@pytest.mark.parametrize(("channels", "horizon"), [(20, 10), (60, 30)])
def test_adaptive_beats_the_paper(channels, horizon):
    with ThreadPoolExecutor(1) as executor:
        fixed, *_, adaptive = against_the_paper(channels, horizon, 0.9, 3, executor)
        assert adaptive.utility >= 1.6 * fixed.utility
        assert adaptive.wrong_share <= fixed.wrong_share
        fixed, *_, adaptive = against_the_paper(channels, horizon, 0.0, 3, executor)
        assert adaptive.utility >= fixed.utility


@pytest.mark.parametrize("policy", ["greedy", "adaptive"])
def test_p_idle_is_honest(policy):
    errors = honesty(policy, 0.9, 1, trials=10)
    assert len(errors) >= 5
    assert np.abs(errors).max() <= 0.03


def sharp_band(**fields):
    band = {"horizon": 30, "max_group": 4, "samples_per_test": 200, "reward": 1, "penalty": 10, "noise": 1}
    return Problem(**{**band, "idle_prior": [0.9] * 8, "min_signal": 10, **fields})


def test_adaptive_splits_a_busy_group_and_infers_the_culprit():
    outcome = Controller(sharp_band(), "adaptive").step(lambda groups: [len(g) + 30 * (2 in g) for g in groups])
    assert outcome.states == "IIBIIIII"
    assert outcome.p_idle[2] < 0.01
    assert outcome.slots < 8


def test_adaptive_works_in_a_few_batches_when_asking_is_slow():
    decider, calls = Decider(sharp_band(idle_prior=[0.8] * 40, horizon=64), "adaptive", round_slots=2.0), []
    outcome = decider.decide(
        lambda groups: calls.append(groups) or [len(g) + 30 * any(i % 5 == 0 for i in g) for g in groups]
    )
    assert 2 <= len(calls) <= 3
    assert len(outcome.idle) > sum(len(group) for group in calls[0] if all(i % 5 for i in group))


def test_greedy_still_equals_the_exhaustive_search_under_the_bounds():
    rng = np.random.default_rng(2)
    for _ in range(100):
        problem = random_problem(rng, max_miss=10 ** rng.uniform(-3, -1), noise_uncertainty_db=rng.uniform(0, 2))
        plan = plan_greedy(problem, problem.idle_prior)
        assert plan.groups == plan_greedy_reference(problem, problem.idle_prior).groups
        assert max(plan.worst_miss, default=0) <= problem.max_miss * (1 + 1e-9)


@pytest.mark.parametrize("policy", POLICIES)
def test_the_bound_holds_for_a_newcomer_on_a_long_quiet_band(policy):
    rng, trials = np.random.default_rng(3), 150 if policy == "optimal" else 1500
    problem = sharp_band(idle_prior=[0.9] * 4, samples_per_test=8, min_signal=4, max_miss=0.02, noise_uncertainty_db=1)
    controller, missed = Controller(problem, policy), 0
    for interval in range(3 * trials):
        busy = rng.integers(4) if interval % 3 == 0 else None
        outcome = controller.step(
            lambda groups, i=busy: [rng.gamma(8, (len(g) + 4 * (i in g)) / 8 / 10**0.1) for g in groups]
        )
        missed += busy in outcome.idle
    assert stats.binomtest(int(missed), trials, 0.02, "greater").pvalue > 0.01


@pytest.mark.parametrize(
    ("front_end", "policy"),
    [("analog", "greedy"), ("digital", "fast"), ("digital", "adaptive"), ("filterbank", "greedy")],
)
def test_the_bound_holds_through_the_waveform_simulator(front_end, policy):
    misses = bounded_misses(front_end, policy, -1.0, 1000)
    assert stats.binomtest(misses.missed, misses.tested, 0.01, "greater").pvalue > 0.01
    assert misses.idle_found > 0.3


@pytest.mark.parametrize("policy", ["greedy", "adaptive"])
@pytest.mark.parametrize("front_end", ["analog", "filterbank"])
def test_the_snr_wall_is_named_with_an_snr_that_works(front_end, policy):
    options = ["--front-end", front_end, "--policy", policy, "--intervals", 1]
    options += ["--set", "sensing.max_miss=0.01", "--set", "sensing.noise_uncertainty_db=2"]
    with pytest.raises(InputError, match="SNR wall") as refusal:
        sense(*options, "--min-snr", 0)
    least_db = float(re.search(r"can be met is ([\d.]+) dB", str(refusal.value))[1])
    assert len(sense(*options, "--min-snr", least_db)) == 1
    with pytest.raises(InputError, match="SNR wall"):
        sense(*options, "--min-snr", least_db - 0.3)


@pytest.mark.parametrize(
    ("front_end", "policy"), [("filterbank", "adaptive"), *(("digital", name) for name in POLICIES)]
)
def test_rewards_names_and_exclusions_reach_the_decisions(front_end, policy):
    settings = ["band.exclude=[0,3]", "sensing.reward=[9,1,1,9,1,50]", 'band.names=["a","b","c","d","e","f"]']
    settings += ["sensing.penalty=500", "sim.idle_probability=1", "sensing.slots=2", "sensing.max_group=1"]
    options = ["--channels", 6, "--front-end", front_end, "--policy", policy, "--intervals", 20, "--seed", 1]
    decisions = sense(*options, *(word for setting in settings for word in ("--set", setting)))
    assert set(states(decisions)[:, [0, 3]].ravel()) == {"?"}
    assert set(states(decisions)[:, 5]) == {"I"}
    assert decisions[0].names == tuple("abcdef")


def test_a_list_of_the_wrong_length_is_explained():
    with pytest.raises(InputError, match=r"sensing\.reward lists 2 values, but the band has 32"):
        sense("--set", "sensing.reward=[1,2]")


@pytest.mark.parametrize("policy", ["greedy", "direct", "fast", "adaptive"])
@pytest.mark.parametrize(("channels", "horizon"), [(6, 10), (20, 10), (3, 2), (4, 3)])
def test_every_channel_gets_its_turn_within_the_stated_time(policy, channels, horizon):
    rewards = np.r_[0.01, np.ones(channels - 1)]
    terms = {"reward": rewards, "penalty": 5, "noise": 1, "min_signal": 30, "excluded": [1]}
    controller = Controller(Problem(horizon=horizon, idle_prior=[0.8] * channels, **terms), policy)
    limit = 64 + channels * math.ceil(50 / math.ceil(horizon / 2))
    last_tested = np.zeros(channels)
    for step in range(1, 2 * limit):
        outcome = controller.step(lambda groups: [1 + 100 * (2 in group) for group in groups])
        last_tested[[channel for test in outcome.tests for channel in test.channels]] = step
        assert outcome.slots < horizon
        assert step - np.delete(last_tested, 1).min() <= limit
    assert last_tested[1] == 0


def test_direct_soon_grants_the_channel_that_its_first_plan_had_no_room_for():
    problem = Problem(horizon=10, idle_prior=[0.8] * 6, reward=1, penalty=5, noise=1, min_signal=30, max_group=3)
    controller = Controller(problem, "direct")
    outcomes = [controller.step(lambda groups: [len(g) + 100 * (2 in g) for g in groups]) for _ in range(2)]
    assert outcomes[1].idle == [0, 1, 3, 4, 5]


def test_a_window_that_is_worth_little_is_visited_too():
    decisions = sense("--band=lorawan-us915", "--set=sim.idle_probability=1", "--seed=1", "--intervals=30")
    assert {channel for decision in decisions for channel in decision.idle} == set(range(len(decisions[0].states)))
