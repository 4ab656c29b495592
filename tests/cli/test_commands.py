"""The commands, as processes."""

import json
import os
import pty
import signal
import socket
import subprocess
import sys
import time
import zipfile
from contextlib import suppress

import numpy as np
import pytest
from support import COMMAND, ROOT, cli, free_endpoint, plain_subscriber, running, sensor_for

from sdr_sense import Decision, Grant
from sdr_sense.cli.summary import Summary

FILE_OPTIONS = ["--sample-rate", "1M", "--center", "100M", "--publish", "none", "--json"]
PROBLEM = {"horizon": 10, "idle_prior": [0.8] * 4, "reward": 1, "penalty": 5, "noise": 1, "min_signal": 100}


def test_a_plain_subscriber_gets_every_decision_and_the_status():
    endpoint = free_endpoint()
    with plain_subscriber(endpoint) as receive, running("run", "--publish", endpoint, "--intervals", 30) as sensor:
        messages = []
        while not messages or messages[-1][1].get("state") != "stopped":
            messages.append(receive())
        assert "Against the simulator's truth" in sensor.communicate()[1]
        assert sensor.returncode == 0
    decisions = [message for topic, message in messages if topic == "decision"]
    assert [decision["seq"] for decision in decisions] == list(range(30))
    assert any(len(test["channels"]) > 1 for decision in decisions for test in decision["tests"])
    for decision in decisions:
        assert decision["start_s"] < decision["sensed_s"] < decision["end_s"]
        assert decision["idle"] == [i for i, state in enumerate(decision["states"]) if state == "I"]
    status = messages[-1][1]
    assert (status["settings"]["sensing"]["front_end"], status["counters"]["intervals"]) == ("analog", 30)


def test_a_decision_that_comes_late_is_flagged_expired_and_offers_nothing():
    with sensor_for("--pace", "--intervals", 3, "--seed", 1) as sensor:
        decisions = sensor.decisions()
        next(decisions)
        time.sleep(0.15)
        late = next(decisions)
    assert "late" in late.flags
    assert late.expires_unix_ns < time.time_ns() - 50_000_000
    assert late.idle == []
    assert "I" not in late.states


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_ends_a_run_cleanly(number):
    with running("run", "--publish", "none", "--json") as sensor:
        assert json.loads(sensor.stdout.readline())["seq"] == 0
        sensor.send_signal(number)
        assert "Traceback" not in sensor.communicate(timeout=30)[1]
        assert sensor.returncode == 0


def test_a_closed_pipe_ends_a_run_cleanly():
    with running("run", "--publish", "none", "--json", "--no-pace") as sensor:
        sensor.stdout.readline()
        sensor.stdout.close()
        assert sensor.wait(30) == 0


def test_listen_prints_decisions_without_numeric_libraries():
    endpoint = free_endpoint()
    with running("run", "--publish", endpoint):
        done = cli("listen", endpoint, "--json", "--count", 3, env=os.environ | {"PYTHONPROFILEIMPORTTIME": "1"})
    assert [json.loads(line)["version"] for line in done.stdout.splitlines()] == [1, 1, 1]
    assert "zmq" in done.stderr
    assert "numpy" not in done.stderr


def test_a_terminal_shows_the_channel_map_and_progress():
    reader, terminal = pty.openpty()
    options = ["run", "--publish", "none", "--intervals", "5", "--no-pace"]
    with subprocess.Popen([*COMMAND, *options], stdout=terminal, stderr=terminal, env=os.environ | {"TERM": "xterm"}):
        os.close(terminal)
        screen = b""
        with suppress(OSError):
            while chunk := os.read(reader, 65536):
                screen += chunk
    os.close(reader)
    assert b"913.45 MHz" in screen
    assert b"5 of 5 intervals" in screen


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (b"", [], "empty"),
        (bytes(range(256)) * 3 + b"x", [], "too short for one interval"),
        (b"<!DOCTYPE html><html><body>" + b"Not found. " * 20000, [], "HTML|web page"),
        (bytes(range(256)) * 999, ["--channels", 20, "--channel-width", "100k"], "wider than"),
        (bytes(range(256)) * 999, ["--front-end", "analog"], "transmits"),
    ],
    ids=["empty", "cut off", "html", "too wide", "analog"],
)
def test_a_bad_recording_is_a_clear_error(tmp_path, content, options, message):
    (tmp_path / "x.cu8").write_bytes(content)
    done = cli("run", "--radio", f"file:{tmp_path}/x.cu8", *FILE_OPTIONS, *options, status=2)
    assert any(word in done.stderr for word in message.split("|"))
    assert done.stdout == ""


def test_a_port_in_use_is_a_clear_error():
    with socket.create_server(("127.0.0.1", 0)) as taken:
        done = cli("run", "--publish", f"tcp://127.0.0.1:{taken.getsockname()[1]}", status=2)
    assert "already in use" in done.stderr


def test_plan_prints_strict_json_even_for_an_infinite_threshold(tmp_path):
    (tmp_path / "p.json").write_text(json.dumps({**PROBLEM, "idle_prior": [1, 0.8]}), encoding="utf-16")
    plan = json.loads(cli("plan", tmp_path / "p.json", "--json").stdout, parse_constant=pytest.fail)
    assert (plan["groups"], plan["thresholds"][0]) == ([[0], [1]], float("inf"))


def test_plan_names_a_misspelt_field(tmp_path):
    (tmp_path / "p.json").write_text(json.dumps({**PROBLEM, "max_groups": 2}))
    assert "did you mean 'max_group'" in cli("plan", tmp_path / "p.json", status=2).stderr


def test_the_wheel_holds_every_file_of_the_package(tmp_path):
    subprocess.run([sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path], cwd=ROOT, check=True)
    sources = {p for p in (ROOT / "sdr_sense").rglob("*") if p.is_file() and "__pycache__" not in p.parts}
    packed = zipfile.ZipFile(next(tmp_path.glob("*.whl"))).namelist()
    assert {p.relative_to(ROOT).as_posix() for p in sources} <= set(packed)


@pytest.mark.parametrize("watch", ["--watch", "--no-watch"])
def test_the_summarys_harm_and_offered_time_are_those_of_a_count_by_moments(watch):
    scene = "--set=sim.traffic=packets", "--set=sim.burst_s=20ms", "--set=sim.period_s=0.1"
    options = (
        "--channels",
        4,
        "--front-end",
        "filterbank",
        "--set=sim.idle_probability=0",
        "--seed",
        1,
        "--intervals",
        30,
    )
    with sensor_for(*options, *scene, watch) as sensor:
        summary, granted = Summary(sensor), np.zeros((4, 30, 512), bool)
        on_air = np.stack([sensor.source.radio.truly_on_air(seq) for seq in range(30)], axis=1)
        times_s = 0.04 * (np.arange(30 * 512).reshape(30, 512) + 0.5) / 512
        for message in sensor.messages():
            summary.add(message)
            if isinstance(message, Decision):
                granted[message.idle] |= (message.sensed_s < times_s) & (times_s < message.end_s)
            elif isinstance(message, Grant):
                granted[message.channels] |= (message.at_s < times_s) & (times_s < message.until_s)
            else:
                granted[message.channels] &= times_s < message.at_s
    airtime = summary.airtime
    assert airtime.harmed / airtime.busy == pytest.approx(granted[on_air].mean(), abs=0.003)
    assert airtime.offered / airtime.quiet == pytest.approx(granted[~on_air].mean(), abs=0.003)
    assert (airtime.harmed / airtime.busy < 0.05) == (watch == "--watch")
