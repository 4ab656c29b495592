"""No reader, however stuck, holds the sensor up; and an unpaced run loses no line."""

import json
import os
import queue
import signal
import socket
import subprocess
import sys
import threading

import pytest
from messages import withdrawal
from support import COMMAND, ROOT, cli, free_endpoint, full_pipe, plain_subscriber, running, sense, sensor_for

from sdr_sense import InputError
from sdr_sense.engine.sinks import Outlet
from sdr_sense.spool import Spool

QUICK = ["--front-end", "filterbank", "--channels", 8]


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGHUP])
@pytest.mark.parametrize("view", [["--json"], []], ids=["json", "lines"])
def test_a_paced_run_goes_on_and_stops_with_every_output_stuck(tmp_path, number, view):
    os.mkfifo(tmp_path / "events")
    endpoint = free_endpoint()
    options = map(str, [*QUICK, *view, "--publish", endpoint, "--events", tmp_path / "events"])
    with full_pipe() as stuck, plain_subscriber(endpoint, b"decision") as receive:
        sensor = subprocess.Popen([*COMMAND, "run", *options], stdout=stuck, stderr=stuck)
        try:
            while receive()[1]["seq"] < 10:
                pass
            sensor.send_signal(number)
            assert sensor.wait(60) == 0
        finally:
            sensor.kill()


def test_an_unpaced_run_waits_for_its_reader_and_loses_no_line(tmp_path):
    endpoint = free_endpoint()
    options = [*QUICK, "--no-pace", "--json", "--intervals", 6000, "--interval", "2ms", "--events", tmp_path / "log"]
    with plain_subscriber(endpoint, b"status") as receive, running("run", *options, "--publish", endpoint) as sensor:
        counts = [0, -1]
        while not 0 < counts[-1] == counts[-2]:
            counts.append(receive()[1]["counters"]["intervals"])
        assert counts[-1] < 6000
        lines = sensor.communicate(timeout=240)[0].splitlines()
    decisions = list(map(json.loads, lines))
    assert [decision["seq"] for decision in decisions] == list(range(6000))
    events = list(map(json.loads, (tmp_path / "log").read_text().splitlines()))
    assert events[-1]["airtime"]["seq"] == decisions[-1]["seq"]
    events = [{name: value for name, value in event.items() if name != "airtime"} for event in events]
    assert [event for event in events if event.pop("topic") == "decision"] == decisions


def test_an_unpaced_run_that_waits_for_its_reader_still_stops():
    endpoint = free_endpoint()
    with (
        plain_subscriber(endpoint, b"decision") as receive,
        running("run", *QUICK, "--no-pace", "--json", "--publish", endpoint) as sensor,
    ):
        receive()
        sensor.terminate()
        assert sensor.wait(60) == 0


def test_a_stuck_outlet_drops_whole_lines_and_keeps_its_memory_bounded(tmp_path):
    released, line = threading.Event(), b"x" * 999 + b"\n"
    with (tmp_path / "out").open("wb") as file:
        outlet = Outlet("out", lambda: released.wait() and file.fileno(), False, lambda: False)
        for _ in range(10_000):
            outlet.write(line)
        released.set()
        outlet.drain()
    assert 5000 < outlet.dropped < 6000
    assert (tmp_path / "out").read_bytes() == line * (10_000 - outlet.dropped)


def test_a_resting_spool_wakes_when_room_gets_short_and_when_it_closes():
    written = queue.SimpleQueue()
    spool = Spool(written.put, 100, True, lambda: False, batch_bytes=100, gather_s=3600)
    for item in range(50):
        spool.offer(item, 10)
    assert spool.close()
    assert [item for _ in range(written.qsize()) for item in written.get()] == list(range(50))


def test_events_are_appended_and_a_report_reads_them(tmp_path):
    for _ in range(2):
        sense(*QUICK, "--intervals", 3, "--events", tmp_path / "log")
    with (tmp_path / "log").open("a") as log:
        log.write(json.dumps(withdrawal(2, [1], topic="withdraw")) + "\n")
    assert "from 6 decisions" in cli("report", tmp_path / "log", "--out", tmp_path).stderr


@pytest.mark.parametrize("option", ["--events={}", "--publish=ipc://{}", "--gnuradio=ipc://{}"])
@pytest.mark.parametrize("through_link", [False, True])
def test_no_output_destroys_a_file(tmp_path, option, through_link):
    (tmp_path / "a").write_text("precious")
    (tmp_path / "link").symlink_to("a")
    path = tmp_path / ("link" if through_link else "a")
    with pytest.raises(InputError, match="exists and is not"):
        sense(*QUICK, option.format(path))
    assert path.read_text() == "precious"


def test_an_ipc_path_is_taken_over_only_from_a_sensor_that_is_gone(tmp_path_factory):
    path = tmp_path_factory.mktemp("ipc") / "s"
    with socket.socket(socket.AF_UNIX) as gone:
        gone.bind(str(path))
    with sensor_for(*QUICK, "--publish", f"ipc://{path}"), pytest.raises(InputError, match="already in use"):
        sensor_for(*QUICK, "--publish", f"ipc://{path}")


def test_a_log_that_cannot_be_written_ends_the_run_with_the_cause():
    done = cli("run", *QUICK, "--no-pace", "--publish", "none", "--events", "/dev/full", status=1)
    assert "cannot write /dev/full: No space left" in done.stderr


def test_a_simulation_too_large_to_run_is_refused():
    with pytest.raises(InputError, match="at most 512 channels"):
        sense("--channels", 4096)


@pytest.mark.parametrize("options", ["--interval 3600", "--channels 4096 --front-end filterbank --interval 3600"])
def test_a_long_wait_is_explained_and_can_be_stopped(options):
    with running("run", "--publish", "none", *options.split()) as sensor:
        assert "--interval" in next(line for line in sensor.stderr if line.startswith("No decision after"))
        sensor.terminate()
        assert sensor.wait(60) == 0


def test_a_reader_of_events_that_leaves_is_named(tmp_path):
    os.mkfifo(tmp_path / "events")
    with running("run", *QUICK, "--publish", "none", "--events", tmp_path / "events") as sensor:
        with (tmp_path / "events").open() as events:
            events.readline()
        assert "its reader has gone" in sensor.communicate(timeout=120)[1]
    assert sensor.returncode == 1


@pytest.mark.parametrize("descriptor", [0, 1, 2])
def test_a_run_needs_none_of_its_standard_streams(descriptor):
    cli("run", *QUICK, "--publish", "none", "--intervals", 2, preexec_fn=lambda: os.close(descriptor))


COUNT_KERNELS = """
import gc, sys
from numba.core.registry import CPUDispatcher
from support import sensor_for

def kernels():
    return {(k.__name__, len(k.signatures)) for k in gc.get_objects() if isinstance(k, CPUDispatcher) and k.signatures}

with sensor_for(*sys.argv[1:], "--intervals", 20, "--seed", 1, "--publish", "tcp://127.0.0.1:*") as sensor:
    before = kernels()
    list(sensor.messages())
    print(kernels() - before)
"""


@pytest.mark.parametrize("options", ["", "--no-watch", "--band lorawan-eu868 --set sim.mac=claiming", "--band ble"])
def test_every_kernel_is_compiled_before_the_first_interval(options):
    """One that is compiled later would leave a live radio unheard for seconds."""
    command = [sys.executable, "-c", COUNT_KERNELS, *options.split()]
    assert subprocess.check_output(command, cwd=ROOT / "tests", text=True).strip() == "set()"
