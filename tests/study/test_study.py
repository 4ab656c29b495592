import csv
import json
import os
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy.optimize import minimize
from support import DATA, best_utility, cli, random_problem, sense, states

from sdr_sense import InputError
from sdr_sense.policies.greedy import approximation_factor, plan_greedy
from sdr_sense.study.detectors import DETECTORS
from sdr_sense.study.evaluate import evaluate
from sdr_sense.study.majority import majority_busy, majority_error_rates
from sdr_sense.study.matrices import four_cycles, matrix_of, regular_ldpc
from sdr_sense.study.propagation import posterior_idle, posterior_idle_reference
from sdr_sense.study.recovery import Converter, nonnegative_lasso
from sdr_sense.study.roc import group_testing_point
from sdr_sense.study.scenario import sweep_points
from sdr_sense.study.trial import draw_trial

SCENARIO = DATA / "scenario-v1.toml"
FANO = matrix_of([[i, (i + 1) % 7, (i + 3) % 7] for i in range(7)], 8)


def random_forest(rng, channels):
    """Each test joins channels that no chain of earlier tests connects."""
    component, groups = np.arange(channels), []
    for _ in range(channels):
        shuffled = rng.permutation(channels)
        group = rng.permutation(shuffled[np.unique(component[shuffled], return_index=True)[1]])[: rng.integers(1, 5)]
        component[np.isin(component, component[group])] = component[group[0]]
        groups.append(group)
    return matrix_of(groups, channels) * rng.uniform(0.5, 2, (channels, channels))


def draw(rng, matrix, trials, samples):
    idle, noise, power = (rng.uniform(*limits, matrix.shape[1]) for limits in ((0.5, 0.9), (0.5, 2), (2, 30)))
    busy = rng.random((trials, len(idle))) >= idle
    return (idle, noise, power), busy, rng.gamma(samples, (busy * power + noise) @ matrix.T / samples)


def run(**scenario):
    with ThreadPoolExecutor(1) as executor:
        return evaluate(sweep_points(scenario), executor)


@pytest.mark.parametrize("samples", [1, 8])
def test_belief_propagation_equals_enumeration_without_cycles(samples):
    rng = np.random.default_rng(0)
    for _ in range(30):
        matrix = random_forest(rng, 9)
        band, _, energies = draw(rng, matrix, 10, samples)
        expected = posterior_idle_reference(matrix, energies, *band, samples)
        assert posterior_idle(matrix, energies, *band, samples) == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize("matrix", [FANO, FANO[:5] * np.linspace(0.5, 2, 8)], ids=["odd", "even and weighted"])
def test_the_majority_rules_rates_agree_with_monte_carlo(matrix):
    band, busy, energies = draw(np.random.default_rng(1), matrix, 200_000, 2)
    thresholds = 2.5 * matrix @ band[1]
    called = majority_busy(matrix, energies >= thresholds)
    false_alarm, miss = majority_error_rates(matrix, thresholds, *band, 2)
    assert (called & ~busy).sum(0) / (~busy).sum(0) == pytest.approx(false_alarm, abs=0.005)
    assert (~called & busy).sum(0) / busy.sum(0) == pytest.approx(miss, abs=0.01)


def test_four_cycles_are_counted_and_refused():
    matrix = matrix_of([[0, 1, 2], [0, 1, 2, 3], [3, 4]], 5)
    assert (four_cycles(FANO), four_cycles(matrix)) == (0, 3)
    with pytest.raises(InputError, match="3 length-4 cycles"):
        majority_error_rates(matrix, np.ones(3), np.full(5, 0.5), np.ones(5), np.ones(5), 1)


def test_the_papers_ldpc_matrix_is_regular_and_has_few_short_cycles():
    matrix = regular_ldpc(20, 5, 3)
    assert (matrix.shape, set(matrix.sum(axis=1)), set(matrix.sum(axis=0))) == ((12, 20), {5}, {3})
    assert four_cycles(matrix) <= 2


@pytest.mark.parametrize("objective", ["idle", "busy"])
def test_lemma_3_holds_against_brute_force(objective):
    rng = np.random.default_rng(2)
    for _ in range(150):
        problem = random_problem(rng, 7, objective=objective, penalty=rng.uniform(1, 30))
        plan = plan_greedy(problem, problem.idle_prior)
        assert plan.utility >= approximation_factor(plan, problem.horizon) * best_utility(problem) - 1e-9


def test_the_lasso_reaches_the_minimum_that_a_general_solver_finds():
    rng = np.random.default_rng(3)
    design, observed, weights = rng.random((5, 12)), 5 * rng.random(5), rng.uniform(0.05, 0.5, 12)

    def cost(x):
        return np.sum((observed - design @ x) ** 2) / 2 + weights @ x

    general = minimize(cost, np.ones(12), bounds=[(0, None)] * 12, tol=1e-14)
    assert cost(nonnegative_lasso(design, observed, weights)) == pytest.approx(general.fun, rel=1e-6)


@pytest.mark.parametrize("full", [False, True])
def test_the_converter_recovers_a_sparse_spectrum_from_many_samples(full):
    rng, powers = np.random.default_rng(4), np.zeros(60)
    converter, powers[[7, 30, 31]] = Converter(rng, 20, 60), [10, 20, 5]
    recovered = converter.recover(converter.covariance(rng, powers + 1, 10**8), np.ones(60), 0, full)
    assert recovered == pytest.approx(powers, abs=0.2)


def test_the_roc_point_matches_the_slot_model():
    world = {"channels": 3, "horizon": 2, "idle_prior": 0.95, "penalty_ratio": 19, "snr_spread_db": 0}
    (row,) = run(trials=50, intervals=2000, detectors=["greedy"], world=world)
    false_alarm, detection = group_testing_point(10, 1)
    assert row.acted / 3 == pytest.approx(0.95 * (1 - false_alarm) + 0.05 * (1 - detection), abs=0.005)


@pytest.mark.parametrize("objective", ["idle", "busy"])
def test_direct_inspection_earns_its_closed_form(objective):
    scenario = {
        "trials": 60,
        "world": {"snr_spread_db": 0, "objective": objective, "penalty_ratio": 1, "idle_prior": 0.5},
    }
    (row,) = run(**scenario, detectors=["direct"])
    problem = draw_trial(sweep_points(scenario)[0].scenario, 0).problem(1)
    assert row.utility == pytest.approx(plan_greedy(problem, problem.idle_prior).utility, abs=1.5 * row.utility_ci)


def test_every_detector_earns_something_and_knowing_the_powers_helps():
    rows = run(
        trials=4, intervals=30, detectors=list(DETECTORS), world={"channels": 10, "horizon": 20, "min_snr_db": 15}
    )
    utility = {row.detector: row.utility for row in rows}
    assert min(utility.values()) > 0
    assert utility["map"] > 0.98 * utility["greedy"]


def test_results_do_not_depend_on_workers_or_on_dask(tmp_path):
    distributed = pytest.importorskip("distributed")
    one = cli("evaluate", SCENARIO, "--json", "--workers", 1, "--plot", tmp_path / "a.png").stdout
    assert [row["min_snr_db"] for row in json.loads(one)] == [5] * 6 + [15] * 6
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")
    three = csv.DictReader(cli("evaluate", SCENARIO, "--csv", "--workers", 3).stdout.splitlines())
    assert [float(row["utility"]) for row in three] == [row["utility"] for row in json.loads(one)]
    local = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    with distributed.LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster:
        assert cli("evaluate", SCENARIO, "--json", "--scheduler", cluster.scheduler_address).stdout == one


@pytest.mark.parametrize(
    ("scenario", "message"),
    [
        ({"detectors": ["oracle"]}, "choose from"),
        ({"sweep": {"chanels": [3]}}, "did you mean 'world.channels'"),
        ({"sweep": {"channels": [0]}}, "world.channels"),
        ({"detectors": ["ldpc"]}, "12 tests"),
        ({"intervals": 100_000, "world": {"channels": 4000}}, "at most 2,000,000"),
    ],
)
def test_a_bad_scenario_is_explained(scenario, message):
    with pytest.raises(InputError, match=message):
        run(**scenario)


def test_reproduce_writes_eight_plots_with_their_data(tmp_path):
    assert (
        "| Groups gain where penalty exceeds reward | Yes |"
        in cli("reproduce", "--quick", "--out", tmp_path / "new").stdout
    )
    plots = sorted(path.stem for path in (tmp_path / "new").glob("*.png"))
    assert len(plots) == 8
    assert plots == sorted(path.stem for path in (tmp_path / "new").glob("*.csv"))


@pytest.mark.parametrize("front_end", ["analog", "digital", "filterbank"])
def test_a_radar_publishes_the_channels_to_act_on(front_end):
    scene = ["--set", "sim.idle_probability=1", "--set", "sim.always_busy=[2,9]", "--channels", 12, "--seed", 1]
    decisions = sense(*scene, "--front-end", front_end, "--set", "sensing.objective=busy", "--intervals", 100)
    assert np.mean([decision.act == [2, 9] for decision in decisions[30:]]) > 0.95
    assert "I" not in states(decisions)[:, [2, 9]]
    assert sense(*scene, "--intervals", 1)[0].act is None


def test_a_run_imports_none_of_the_study():
    imports = cli(
        "run", "--intervals", 1, "--publish", "none", env=os.environ | {"PYTHONPROFILEIMPORTTIME": "1"}
    ).stderr
    assert "sdr_sense.engine.loop" in imports
    assert not any(
        name in imports for name in ("sdr_sense.study", "matplotlib", "distributed", "scipy.stats", "scipy.optimize")
    )
