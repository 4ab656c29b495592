"""The cost and the delay of ``fuse``, with mock sensors of 64 channels that decide 25 times a second."""

import os
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import msgspec
import numpy as np
import zmq

from benchmarks.common import SENSOR, Report, free_endpoint, started
from sdr_sense.stream.messages import Decision, GroupTest

CHANNELS, INTERVAL_S, SECONDS = 64, 0.04, 12
STATES = "IIIIB" * 12 + "IIII"
TESTS = [
    GroupTest([i], 1.0123456789 if state == "I" else 12.3456789, 2.00123456789, 1.0) for i, state in enumerate(STATES)
]
BODY = msgspec.json.encode(
    Decision(
        version=1,
        sensor_id="mock",
        run_id="a",
        seq=111,
        start_s=0.0,
        sensed_s=0.0025,
        end_s=INTERVAL_S,
        expires_unix_ns=222,
        first_center_hz=1e9,
        channel_width_hz=1e5,
        states=STATES,
        idle=[i for i, state in enumerate(STATES) if state == "I"],
        p_idle=[0.987654] * CHANNELS,
        p_clear=[0.976543] * CHANNELS,
        tests=TESTS,
        flags=["uncalibrated"],
    )
)
TEMPLATE = BODY.replace(b":111,", b":%d,").replace(b":222,", b":%d,")

Socket = zmq.Socket[bytes]


def run(report: Report, _folder: Path) -> None:
    for name, in_step in ("in step", True), ("out of step", False):
        share, megabytes, decisions = _cost(100, in_step)
        value = f"{share:.0%} of a core, {megabytes:.0f} MB, {decisions / SECONDS:.0f} decisions/s"
        report.figure(f"100 sensors {name}", value, "50%, 100 MB", share < 0.5 and megabytes < 100)
    direct_ms, fused_ms = _delays_ms(4)
    value = f"{fused_ms - direct_ms:.2f} ms ({fused_ms:.2f} against {direct_ms:.2f} direct)"
    report.figure("median delay added, 4 sensors", value, "1 ms", fused_ms - direct_ms <= 1)


@contextmanager
def _field(count: int) -> Iterator[tuple[list[Socket], Socket, int]]:
    """The mocks' sockets, a subscriber to the fused stream, and the fuser's process."""
    with ExitStack() as resources:
        context: zmq.Context[Socket] = resources.enter_context(zmq.Context())
        context.linger = 0
        mocks = [resources.enter_context(context.socket(zmq.XPUB)) for _ in range(count)]
        endpoints = [f"tcp://127.0.0.1:{mock.bind_to_random_port('tcp://127.0.0.1')}" for mock in mocks]
        fused = free_endpoint()
        process = resources.enter_context(started([*SENSOR, "fuse", *endpoints, "--publish", fused]))
        subscriber = resources.enter_context(context.socket(zmq.SUB))
        subscriber.subscribe(b"decision")
        subscriber.connect(fused)
        for mock in mocks:
            mock.recv()
        time.sleep(1)
        yield mocks, subscriber, process.pid


def _send(mock: Socket, seq: int, left_s: float) -> None:
    mock.send_multipart([b"decision", TEMPLATE % (seq, time.time_ns() + int(left_s * 1e9))])


def _cost(count: int, in_step: bool) -> tuple[float, float, int]:
    with _field(count) as (mocks, subscriber, pid):
        began_s, used_s, decisions = time.monotonic(), _cpu_s(pid), 0
        for seq in range(round(SECONDS / INTERVAL_S)):
            for index, mock in enumerate(mocks):
                start_s = began_s + (seq + (0 if in_step else index / count)) * INTERVAL_S
                time.sleep(max(0.0, start_s - time.monotonic()))
                _send(mock, seq, start_s + INTERVAL_S - time.monotonic())
            while subscriber.poll(0):
                decisions += bool(subscriber.recv_multipart())
        peak_kb = next(
            line for line in Path(f"/proc/{pid}/status").read_text().splitlines() if "VmHWM" in line
        ).split()[1]
        return (_cpu_s(pid) - used_s) / (time.monotonic() - began_s), int(peak_kb) / 1e3, decisions


def _cpu_s(pid: int) -> float:
    fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


def _delays_ms(count: int) -> tuple[float, float]:
    """From the last sensor's decision to a subscriber: straight from that sensor, and through the fuser."""
    direct_s: list[float] = []
    fused_s: list[float] = []
    with (
        _field(count) as (mocks, subscriber, _),
        mocks[0].context.socket(zmq.PUB) as lone,
        lone.context.socket(zmq.SUB) as straight,
    ):
        straight.subscribe(b"decision")
        straight.connect(f"tcp://127.0.0.1:{lone.bind_to_random_port('tcp://127.0.0.1')}")
        time.sleep(0.5)
        for seq in range(round(SECONDS / INTERVAL_S)):
            for mock in mocks[:-1]:
                _send(mock, seq, 0.7 * INTERVAL_S)
            for sender, receiver, delays_s in (mocks[-1], subscriber, fused_s), (lone, straight, direct_s):
                time.sleep(0.1 * INTERVAL_S)
                while receiver.poll(0):
                    receiver.recv_multipart()
                sent_s = time.perf_counter()
                _send(sender, seq, 0.6 * INTERVAL_S)
                if receiver.poll(100):
                    delays_s.append(time.perf_counter() - sent_s)
            time.sleep(0.8 * INTERVAL_S)
    return 1e3 * float(np.median(direct_s)), 1e3 * float(np.median(fused_s))
