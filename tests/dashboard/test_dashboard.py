"""The dashboard, in a real browser and without one."""

import json
import signal
import socket
import subprocess
import sys
import time
from contextlib import ExitStack
from http.client import HTTPConnection

import pytest
import zmq
from browser import dashboard, needs_chromium
from prometheus_client import generate_latest
from prometheus_client.parser import text_string_to_metric_families
from support import cli, free_endpoint, free_port, running

from sdr_sense.dashboard.metrics import Metrics
from sdr_sense.dashboard.monitor import HISTORY_INTERVALS, MAX_WORDS, Monitor
from sdr_sense.stream.messages import Grant, Status, Withdrawal, parse_decision
from sdr_sense.stream.trust import Health


def message(seq=0, states="IB", **fields):
    grid = {"first_center_hz": 1e8, "channel_width_hz": 1e5}
    times = {"start_s": 0.0, "sensed_s": 0.01, "end_s": 0.04, "expires_unix_ns": 0}
    idle = [i for i, state in enumerate(states) if state == "I"]
    found = {"states": states, "idle": idle, "p_idle": [], "tests": [], "flags": []}
    return json.dumps({"version": 1, "sensor_id": "s", "run_id": "r", "seq": seq} | grid | times | found | fields)


def status(state, **fields):
    return Status(version=1, sensor_id="s", run_id="r", unix_ns=0, state=state, **fields)


def get(port, path, **headers):
    connection = HTTPConnection("127.0.0.1", port, timeout=60)
    connection.request("GET", path, headers=headers)
    with connection.getresponse() as response:
        return response.status, response.headers, response.read().decode()


@needs_chromium
def test_one_open_page_shows_live_data_then_the_kill_then_the_recovery(page, tmp_path):
    endpoint, port = free_endpoint(), free_port()
    run = ["run", "--publish", endpoint, "--seed", 1]
    names = """band.names=["<script>", "=1+1", "<img src=x>", "d"]"""
    with ExitStack() as stack:
        sensor = stack.enter_context(running(*run, "--channels", 4, "--set", names))
        server = stack.enter_context(dashboard(endpoint, port))
        page.call("Page.navigate", url=f"http://127.0.0.1:{port}/")
        page.wait_for("detail", "of 4 channels idle")
        page.wait_for("groups", "<script>")
        page.wait_for("groups", "<img src=x>")
        assert page.value("document.querySelectorAll('body script, body img').length") == 0
        page.value("window.neverReloaded = true")

        sensor.kill()
        page.wait_for("headline", "Sensor silent")
        page.save(tmp_path / "silent.png")
        assert page.text("groups") == "" and "channels idle" not in page.text("sign")
        assert "sdr_sense_idle_channels 0.0" in get(port, "/metrics")[2]

        stack.enter_context(running(*run))
        page.wait_for("detail", "of 32 channels idle")
        assert "Restarts1" in page.text("health")

        server.kill()
        page.wait_for("headline", "Dashboard unreachable")
        assert page.text("groups") == ""
        stack.enter_context(dashboard(endpoint, port))
        page.wait_for("headline", "Simulation")
        assert page.value("window.neverReloaded") and not page.errors


@needs_chromium
def test_the_page_survives_odd_messages_and_shows_a_fault_as_text(page):
    endpoint, port = free_endpoint(), free_port()
    odd = [{"channels": channels, "energy": -1, "threshold": 0, "noise": 1} for channels in ([], [0], [10**30])]
    with zmq.Context() as context, context.socket(zmq.PUB) as publisher, dashboard(endpoint, port):
        publisher.linger = 0
        publisher.bind(endpoint)
        page.call("Page.navigate", url=f"http://127.0.0.1:{port}/")

        def sender(**fields):
            return lambda: publisher.send_multipart([b"decision", message(time.monotonic_ns(), **fields).encode()])

        page.wait_for("detail", "1 of 1 channels", sender(states="I", tests=odd, end_s=1e-300))
        page.wait_for("detail", "1024 of 4096 channels", sender(states="IB?x" * 1024, tests=odd, names=["a"]))
        fault = {"version": 1, "sensor_id": "s", "run_id": "r", "unix_ns": 0, "state": "fault", "fault": "<b>USB</b>"}
        page.wait_for("detail", "<b>USB</b>", lambda: publisher.send_multipart([b"status", json.dumps(fault).encode()]))
        assert page.text("headline") == "Sensor fault" and not page.errors


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM])
def test_the_server_guards_its_page_and_stops_cleanly(stop):
    port = free_port()
    with dashboard(free_endpoint(), port) as process:
        assert "default-src 'none'" in get(port, "/")[1]["Content-Security-Policy"]
        assert get(port, "/state", Host=f"localhost:{port}")[0] == 200
        assert get(port, "/state", Host="elsewhere.invalid")[0] == 403
        assert get(port, "/state?cursor=x")[0] == 400
        assert get(port, "/missing")[0] == 404
        names = [family.name for family in text_string_to_metric_families(get(port, "/metrics")[2])]
        assert "sdr_sense_up" in names and all(name.startswith("sdr_sense_") for name in names)
        process.send_signal(stop)
        assert process.wait(60) == 0 and process.stderr.read() == ""


def test_a_port_in_use_is_named():
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        assert f"port {port} is in use" in cli("dashboard", free_endpoint(), "--port", port, status=2).stderr


def test_no_numeric_library_is_imported():
    code = "import sys, sdr_sense.cli.dashboard; print({'numpy', 'scipy', 'numba', 'matplotlib'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"


@pytest.mark.parametrize(
    ("reported", "after_s", "state"),
    [("running", 0, "running"), ("running", 9, "stalled"), ("fault", 0, "fault"), ("stopped", 0, "stopped")],
)
def test_only_a_running_sensor_has_idle_channels(reported, after_s, state):
    now_s = 0
    monitor = Monitor(lambda: now_s)
    monitor.update(parse_decision(message()), None, Health())
    now_s = after_s
    monitor.update(None, status(reported), Health())
    assert (monitor.view().state, monitor.view().now) == (state, "IG" if state == "running" else "")


def test_memory_and_metrics_stay_bounded():
    monitor, huge = Monitor(), 10**400
    for seq in range(500):
        decision = parse_decision(message(seq * 10**9, flags=[f"flag{seq}"], names=['"\n']))
        monitor.update(decision, status("running", counters={"big": huge}), Health(missed=huge))
    view = monitor.view()
    assert (len(view.rows), len(view.flag_counts), view.intervals) == (HISTORY_INTERVALS, MAX_WORDS, 500)
    assert monitor.view(view.epoch, view.cursor - 2).rows == ["", "IG"]
    families = {f.name: f for f in text_string_to_metric_families(generate_latest(Metrics(monitor)).decode())}
    assert families["sdr_sense_channel_looks"].samples[0].labels["name"] == '"\n'
    monitor.update(parse_decision(message(states="")), None, Health())
    assert (monitor.view().health.malformed, monitor.view().now) == (1, "")


def test_a_withdrawn_channel_is_counted_and_not_idle_until_it_is_granted_again():
    monitor, decision = Monitor(), parse_decision(message(states="II"))
    monitor.update(decision, None, Health())
    about = {"version": 1, "sensor_id": decision.sensor_id, "run_id": decision.run_id, "seq": decision.seq}
    monitor.withdraw(Withdrawal(**about, channels=[1, 7], at_s=0, unix_ns=0, reason="signal"))
    assert (monitor.view().now, monitor.view().withdrawn) == ("I?", [0, 1])
    assert b"sdr_sense_channel_withdrawn_total" in generate_latest(Metrics(monitor))
    monitor.grant(Grant(**about, channels=[1], at_s=0.02, until_s=0.04, unix_ns=0, expires_unix_ns=0))
    assert (monitor.view().now, monitor.view().reasons, monitor.view().withdrawn) == ("II", "Ii", [0, 1])
