"""Decisions that a change must not alter unawares, and the released subscriber against today's sensor."""

import json
import subprocess
import sys
import tarfile
from dataclasses import replace

import pytest
from support import DATA, ROOT, essence, free_endpoint, running, sense

from sdr_sense.engine import controller
from sdr_sense.policies.direct import WindowPlanner, plan_direct
from sdr_sense.policies.registry import PLANNERS

PINNED = json.loads((DATA / "pinned-states.json").read_text())
OLD_MAC_IN_VAIN = """
import sys
from sdr_sense import Subscriber
with Subscriber(sys.argv[1]) as sensor:
    while sensor.status is None or sensor.status.counters.get("idle", 0) < 30:
        assert sensor.receive(0.05) is None and sensor.idle_channels() == []
"""
OLD_MAC = """
import sys, sdr_sense
assert not hasattr(sdr_sense, "Grant")
with sdr_sense.Subscriber(sys.argv[1]) as sensor:
    while not (sensor.idle_channels() and sensor.status):
        assert sensor.receive(120)
    for _ in range(5):
        assert sensor.receive(120)
    assert sensor.health.malformed == 0
"""


@pytest.mark.parametrize("options", PINNED)
def test_pinned_decisions(options, monkeypatch):
    """Rewards differ in the case of `adaptive` on the mixer, since last digits would break ties between equal ones."""
    monkeypatch.chdir(DATA)
    assert [decision.states for decision in sense(*options.split())] == PINNED[options]


@pytest.fixture
def other_planners(monkeypatch):
    """Call it to swap in planners that choose other tests, and other numbers of slots."""

    class FirstWindow(WindowPlanner):
        def __call__(self, problem, idle):
            return replace(WindowPlanner(self.windows[:1])(problem, idle), utility=1.0)

    def swap():
        monkeypatch.setitem(PLANNERS, "greedy", lambda *asked: replace(plan_direct(*asked), utility=1.0))
        monkeypatch.setattr(controller, "WindowPlanner", FirstWindow)
        monkeypatch.setattr("sdr_sense.frontends.filterbank.WindowPlanner", FirstWindow)

    return swap


@pytest.mark.parametrize("name", ["spans-v1", "pluto-hopping-v1"])
def test_version_1_spans_replay_alike_under_another_planner(name, other_planners):
    other_planners()
    assert [d.states for d in sense("--radio", f"file:{DATA / name}")] == PINNED[f"--radio file:{name}"]


def test_version_1_spans_of_the_whole_band_serve_another_planners_tests(other_planners):
    other_planners()
    decisions = sense("--radio", f"file:{DATA / 'pluto-digital-v1'}")
    assert len(decisions) == 5
    assert all(decision.tests and 1 not in decision.idle for decision in decisions)
    assert any(decision.idle for decision in decisions)


@pytest.mark.parametrize("options", ["--channels 10", "--front-end filterbank --channel-width 100k --sample-rate 1M"])
def test_new_spans_replay_alike_under_another_planner(tmp_path, options, other_planners):
    live = sense(*options.split(), "--seed", 2, "--intervals", 20, "--record", tmp_path / "a")
    other_planners()
    assert essence(sense(*options.split(), "--seed", 2, "--intervals", 20)) != essence(live)
    assert essence(sense("--radio", f"file:{tmp_path}/a")) == essence(live)


@pytest.fixture
def release(request, tmp_path):
    """A folder that holds a released package."""
    archive = ["git", "archive", "--output", tmp_path / "old.tar", request.param, "sdr_sense"]
    if not (ROOT / ".git").exists() or subprocess.run(archive, cwd=ROOT, capture_output=True).returncode:
        pytest.skip("the history is not in this checkout")
    with tarfile.open(tmp_path / "old.tar") as old:
        for member in filter(tarfile.TarInfo.isfile, old):
            (tmp_path / member.name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / member.name).write_bytes(old.extractfile(member).read())
    return tmp_path


@pytest.mark.parametrize("release", ["f8cb29d"], indirect=True)
def test_the_released_subscriber_offers_nothing_on_an_uneven_plan(release):
    with running("run", "--publish", endpoint := free_endpoint(), "--band", "lorawan-eu868"):
        subprocess.run([sys.executable, "-c", OLD_MAC_IN_VAIN, endpoint], cwd=release, check=True, timeout=240)


@pytest.mark.parametrize("release", ["f8cb29d", "c01ca4d"], indirect=True)
def test_the_released_subscriber_works_against_this_sensor(release):
    endpoint = free_endpoint()
    with running("run", "--publish", endpoint, "--interval", "300ms", "--front-end", "filterbank"):
        subprocess.run([sys.executable, "-c", OLD_MAC, endpoint], cwd=release, check=True, timeout=240)
