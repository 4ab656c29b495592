import numpy as np
import pytest
from scipy import stats
from support import needs_shared, plan_cases, random_problem

from sdr_sense import InputError, Problem
from sdr_sense.model.statistics import Detector, rate
from sdr_sense.policies.direct import WindowPlanner, plan_direct
from sdr_sense.policies.greedy import plan_greedy, plan_greedy_reference

FIELDS = {"horizon": 10, "idle_prior": [0.8] * 4, "reward": 1, "penalty": 5, "noise": 1, "min_signal": 10}


def test_one_sample_gives_the_papers_closed_forms():
    w, r, c, snr = 0.8, 2.0, 10.0, 10.0
    problem = Problem(horizon=2, idle_prior=[w], reward=r, penalty=c, noise=1, min_signal=snr)
    plan = plan_direct(problem, problem.idle_prior)
    base = c * (1 - w) / (r * w * (1 + snr))
    assert plan.false_alarm == pytest.approx([base ** ((1 + snr) / snr)])
    assert plan.worst_miss == pytest.approx([1 - base ** (1 / snr)])


@pytest.mark.parametrize("radar", [False, True])
def test_no_other_threshold_is_better(radar):
    quiet, blind, m, t0, t1 = 3.0, -1.0, 6.0, 2.5, 6.5
    rating = rate(Detector(m, 4.0, 0.5, radar), quiet, blind, 2.0)
    thresholds = np.linspace(0, 20, 20001)
    a, b = stats.gamma.sf(thresholds, m, scale=t0 / m), stats.gamma.cdf(thresholds, m, scale=t1 / m)
    utility = (quiet + blind) * (1 - b) - quiet * a if radar else quiet * (1 - a) - (quiet - blind) * b
    assert rating.utility == pytest.approx(utility.max())
    assert rating.threshold == pytest.approx(thresholds[utility.argmax()], abs=1e-3)


@needs_shared
def test_worked_cases():
    for case in plan_cases():
        problem = Problem(**case["problem"])
        plan = plan_greedy(problem, problem.idle_prior)
        assert plan.groups == case["greedy"]["groups"]
        for field in ("thresholds", "false_alarm", "worst_miss", "utility"):
            assert getattr(plan, field) == pytest.approx(case["greedy"][field], rel=1e-9, abs=1e-9)
        assert plan_direct(problem, problem.idle_prior).utility == pytest.approx(case["direct_utility"], rel=1e-9)


@pytest.mark.parametrize("objective", ["idle", "busy"])
@pytest.mark.parametrize(
    "alike", [{}, {"reward": 2, "penalty": 9, "noise": 1}, {"reward": 5, "penalty": 2, "noise": 1}]
)
def test_greedy_equals_the_exhaustive_search(objective, alike):
    rng = np.random.default_rng(1)
    for _ in range(100):
        problem = random_problem(rng, int(rng.integers(1, 14)), objective=objective, **alike)
        plan, reference = (planner(problem, problem.idle_prior) for planner in (plan_greedy, plan_greedy_reference))
        assert plan.groups == reference.groups


def test_greedy_plans_a_large_band_of_equal_rewards():
    prior = np.random.default_rng(2).uniform(0.5, 0.95, 2000)
    problem = Problem(**{**FIELDS, "idle_prior": prior, "horizon": 100, "max_group": 8, "samples_per_test": 500})
    first = plan_greedy(problem, prior).groups[0]
    assert len(first) > 1
    assert first == sorted(np.argsort(-prior)[: len(first)])


def test_greedy_refuses_what_it_cannot_search():
    problem = random_problem(np.random.default_rng(3), 2000, max_group=10, horizon=200, min_signal=1000)
    with pytest.raises(InputError, match="limit of 3,000,000 search steps"):
        plan_greedy(problem, problem.idle_prior)


def test_windows_are_visited_best_first_until_a_slot_is_worth_more():
    problem = Problem(**{**FIELDS, "idle_prior": [0.05, 0.05, 0.7, 0.7, 0.8, 0.8], "samples_per_test": 50})
    plan = WindowPlanner([[0, 1], [2, 3], [4, 5]])(problem, problem.idle_prior)
    assert (plan.groups, plan.slots) == ([[4], [5], [2], [3]], 2)
    assert plan.utility == pytest.approx(8 * 3.0, rel=1e-3)


@pytest.mark.parametrize(
    ("field", "value"),
    [
        ("horizon", 0),
        ("horizon", 2.5),
        ("idle_prior", []),
        ("idle_prior", [0.5, 1.5]),
        ("idle_prior", [[0.5], [0.5, 0.2]]),
        ("reward", [1, 2]),
        ("penalty", -5),
        ("noise", "1"),
        ("min_signal", float("nan")),
        ("objective", "both"),
        ("max_group", True),
    ],
)
def test_a_bad_field_is_named(field, value):
    with pytest.raises(InputError, match=field):
        Problem(**{**FIELDS, field: value})
