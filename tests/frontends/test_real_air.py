"""Harm and offered time on real recordings, counted by the shared scorer."""

import importlib.util
import json
import sys
from statistics import fmean

import msgspec
import numpy as np
import pytest
from support import SHARED, needs_shared, sensor_for

from sdr_sense import Decision

pytestmark = needs_shared
AIR = SHARED / "air"


def cases():
    return {case["name"]: case for case in json.loads((AIR / "recordings/cases.json").read_text(encoding="utf-8"))}


def sensor_on(case, *options):
    return sensor_for("--radio", f"file:{AIR / 'recordings' / case['file']}", *case["args"], *options)


@pytest.fixture(scope="module")
def score():
    """A function from a recording's name to its harm and offered time."""
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(AIR)
        patch.setattr(sys, "dont_write_bytecode", True)
        spec = importlib.util.spec_from_file_location("score", AIR / "score.py")
        scorer = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(scorer)

    def measure(name, *options):
        case = cases()[name]
        with sensor_on(case, *options) as sensor:
            messages = list(sensor.messages())
        decisions = msgspec.to_builtins([message for message in messages if isinstance(message, Decision)])
        withdrawals = msgspec.to_builtins([message for message in messages if not isinstance(message, Decision)])
        counts = scorer.tally(decisions, withdrawals, scorer.truth_of(case, decisions))
        return {name: part / whole for name, (part, whole) in counts.items() if whole}

    return measure


@pytest.mark.parametrize(
    "name", ["tdd_lte_1890", "tdd_lte_weak", "wifi_back_to_back", "fm_band", "lte_fills_most_of_the_band"]
)
def test_steady_signals_are_not_granted(score, name):
    assert score(name)["harm"] <= 0.02


def test_real_noise_is_offered(score):
    assert score("noise_rtl_1lsb")["offered"] >= 0.9


def test_the_floor_does_not_depend_on_a_spectrums_size():
    case, floors = cases()["dmr_tdma"], []
    for interval in "2ms", "3ms":
        with sensor_on(case, "--min-snr", 6, "--interval", interval) as sensor:
            run = [(decision.idle, sensor.front_end.floors()[0]) for decision in sensor.decisions()]
        assert any(idle for idle, _ in run)
        floors.append(np.mean([floor for _, floor in run], axis=0))  # the gain follows each look
    assert floors[0] == pytest.approx(floors[1], rel=0.1)


def test_bursts_are_protected_and_the_quiet_time_is_still_offered(score):
    scores = [score(name) for name, case in cases().items() if case["kind"] == "bursts"]
    assert fmean(shares["harm"] for shares in scores) <= 0.005
    assert fmean(shares["offered"] for shares in scores if "offered" in shares) >= 0.85


def test_noise_under_one_converter_step_is_offered(score):
    assert score("urh_pwm_8ms_gaps")["offered"] >= 0.7
