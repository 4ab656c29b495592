"""Latency to a subscriber in another process, and start-up."""

import json
import subprocess
import sys
import time
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import zmq

from benchmarks.common import RUNS, SENSOR, Report, free_endpoint, recording, started

_COUNT, _INTERVAL_S = 1200, 0.005
# Sleeps to the same beat as the sensor, and stamps each message with the time at which it was due.
_BARE = """
import json, sys, time, zmq
socket = zmq.Context().socket(zmq.PUB)
socket.bind(sys.argv[1])
count, interval_s, first_ns = int(sys.argv[2]), float(sys.argv[3]), time.time_ns() + 5 * 10**8
for seq in range(count):
    due_ns = first_ns + int(seq * interval_s * 1e9)
    time.sleep(max(0, due_ns - time.time_ns()) / 1e9)
    message = {"sensed_s": 0, "end_s": interval_s, "expires_unix_ns": due_ns + int(interval_s * 1e9), "pad": " " * 2000}
    socket.send_multipart([b"decision", json.dumps(message).encode()])
time.sleep(0.2)
"""


def _arrivals(command: Sequence[object], endpoint: str) -> list[tuple[int, dict[str, Any]]]:
    with zmq.Context() as context, context.socket(zmq.SUB) as socket, started(command):
        socket.subscribe(b"decision")
        socket.connect(endpoint)
        raw: list[tuple[int, bytes]] = []
        socket.poll(60_000)
        socket.rcvtimeo = 1000
        with suppress(zmq.Again):
            while len(raw) < _COUNT:
                body = socket.recv_multipart()[1]
                raw.append((time.time_ns(), body))
    return [(arrival_ns, json.loads(body)) for arrival_ns, body in raw]


def latency(report: Report, folder: Path) -> None:
    replay = recording(folder / "band", 10e6, 40, 200e3, _COUNT * _INTERVAL_S)
    endpoint = free_endpoint()
    paced = ["--pace", "--interval", _INTERVAL_S, "--intervals", _COUNT, "--publish", endpoint]
    commands: dict[str, list[object]] = {"bare ZeroMQ": [sys.executable, "-c", _BARE, endpoint, _COUNT, _INTERVAL_S]}
    commands["a decision"] = [*SENSOR, *replay, *paced]
    commands["the same with --no-watch"] = [*SENSOR, *replay, *paced, "--no-watch"]
    runs = np.array([[_delays(_arrivals(command, endpoint)) for command in commands.values()] for _ in range(RUNS)])
    for name, own in zip(commands, runs.transpose(1, 0, 2), strict=True):
        (median_ms, tail_ms, in_time), ratio = np.median(own, axis=0), float(np.median(own[:, 0] / runs[:, 0, 0]))
        value = f"median {median_ms:.2f} ms, {ratio:.2f}x; 99th percentile {tail_ms:.2f} ms"
        report.figure(f"{name}: last sample to subscriber", value, "1.15x" * (name != "bare ZeroMQ"), ratio <= 1.15)
        report.figure(f"{name}: before expiry at 5 ms intervals", f"{in_time:.2%}")


def _delays(arrivals: list[tuple[int, dict[str, Any]]]) -> list[float]:
    """The median and the 99th percentile in ms, and the share that came before their expiry."""
    spare_ms = np.array([(message["expires_unix_ns"] - at_ns) / 1e6 for at_ns, message in arrivals])
    delays_ms = np.array([(message["end_s"] - message["sensed_s"]) * 1e3 for _, message in arrivals]) - spare_ms
    return [*np.percentile(delays_ms, [50, 99]).tolist(), np.count_nonzero(spare_ms > 0) / _COUNT]


def _first_line_s(arguments: Sequence[object]) -> float:
    times_s = []
    for _ in range(6):
        began_s = time.perf_counter()
        with started([*SENSOR, *arguments]) as process:
            assert process.stdout is not None
            if not process.stdout.readline():
                raise subprocess.CalledProcessError(process.wait(), process.args)
            times_s.append(time.perf_counter() - began_s)
    return float(np.median(times_s[1:]))


def startup(report: Report, _folder: Path) -> None:
    endpoint = free_endpoint()
    for name, arguments, limit_s in (
        ("first decision", ["run", "--json", "--publish", endpoint], 2.0),
        ("first decision, adaptive", ["run", "--json", "--publish", endpoint, "--policy", "adaptive"], 2.0),
        ("--help", ["--help"], 0.3),
    ):
        taken_s = _first_line_s(arguments)
        report.figure(name, f"{taken_s:.2f} s", f"{limit_s} s", taken_s <= limit_s)
    with started([*SENSOR, "run", "--publish", endpoint, "--interval", "20ms"]):
        taken_s = _first_line_s(["listen", endpoint])
    report.figure("listen, to its first decision", f"{taken_s:.2f} s", "0.3 s", taken_s <= 0.3)
