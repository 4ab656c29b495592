"""Helpers that the tests share."""

import json
import os
import socket
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from itertools import combinations
from pathlib import Path

import numpy as np
import pytest
import zmq
from hypothesis import strategies as st

from sdr_sense import Decision, Grant, Problem
from sdr_sense.cli.options import settings_layers
from sdr_sense.cli.parser import build_parser
from sdr_sense.engine.loop import Engine
from sdr_sense.model.terms import detector_of, stakes_of
from sdr_sense.policies.plan import pack, rate_groups
from sdr_sense.radios.opening import open_source

ROOT = Path(__file__).parents[1]
SHARED = ROOT.parent / "shared"
DATA = ROOT / "tests" / "data"
COMMAND = [sys.executable, "-m", "sdr_sense"]
ORIGINS = {"simulated", "replay"}
JSON_VALUES = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=8),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=8), inner, max_size=3),
    max_leaves=4,
)
needs_shared = pytest.mark.skipif(not SHARED.is_dir(), reason="the shared test material is not beside the checkout")


def plan_cases():
    return json.loads((SHARED / "plan_cases.json").read_text())


def random_problem(rng, channels=9, **fields):
    reward = rng.uniform(2, 5, channels)
    drawn = {
        "horizon": int(rng.integers(2, 31)),
        "max_group": int(rng.integers(1, 5)),
        "samples_per_test": int(rng.choice([1, 4, 16])),
        "idle_prior": rng.uniform(0.4, 0.95, channels),
        "reward": reward,
        "penalty": reward * rng.uniform(1, 20, channels),
        "noise": rng.uniform(0.7, 1.4, channels),
        "min_signal": 10 ** rng.uniform(0.3, 2),
    }
    return Problem(**{**drawn, **fields})


def cli(*args, status=0, timeout=240, **options):
    done = subprocess.run([*COMMAND, *map(str, args)], capture_output=True, text=True, timeout=timeout, **options)
    assert "Traceback" not in done.stderr, done.stderr
    assert done.returncode == status, done.stderr
    return done


def free_endpoint():
    return f"tcp://127.0.0.1:{free_port()}"


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def noise(rng, count, power=1.0):
    return np.sqrt(power / 2) * rng.standard_normal(2 * count).view(complex)


def band_noise(rng, count, rate_hz, center_hz, width_hz, power):
    """Gaussian noise with a brick-wall spectrum."""
    inside = np.abs(np.fft.fftfreq(count, 1 / rate_hz) - center_hz) <= width_hz / 2
    return np.fft.ifft(np.fft.fft(noise(rng, count, power)) * inside) / np.sqrt(inside.mean())


def carrier(count, rate_hz, offset_hz, power):
    return np.sqrt(power) * np.exp(2j * np.pi * offset_hz / rate_hz * np.arange(count))


def sensor_for(*args):
    """A sensor in this process, unpaced and unpublished unless the arguments of `run` say otherwise."""
    parsed = build_parser().parse_args(["run", "--publish", "none", "--no-pace", *map(str, args)])
    return Engine(open_source(settings_layers(parsed)))


def sense(*args):
    with sensor_for(*args) as sensor:
        return list(sensor.decisions())


def states(decisions):
    return np.array([list(decision.states) for decision in decisions])


def essence(decisions):
    """All of each decision that does not depend on when it was made."""
    return [(d.seq, d.start_s, d.sensed_s, d.states, d.p_idle, d.tests, set(d.flags) - ORIGINS) for d in decisions]


@contextmanager
def running(*args, command=COMMAND, **options):
    process = subprocess.Popen(
        [*command, *map(str, args)], stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True, **options
    )
    try:
        yield process
    finally:
        process.kill()
        with suppress(OSError):
            process.__exit__(None, None, None)


@contextmanager
def plain_subscriber(endpoint, topic=b""):
    """Yields a function that returns the next (topic, message) through pyzmq alone."""
    with zmq.Context() as context, context.socket(zmq.SUB) as sub:
        sub.linger, sub.rcvtimeo = 0, 120_000
        sub.subscribe(topic)
        sub.connect(endpoint)

        def receive():
            name, body = sub.recv_multipart()
            return name.decode(), json.loads(body)

        yield receive


def best_utility(problem):
    """By brute force: the best sum of k disjoint groups within every subset of the channels."""
    groups = [g for size in range(1, problem.max_group + 1) for g in combinations(range(problem.channels), size)]
    utilities = rate_groups(detector_of(problem), stakes_of(problem, problem.idle_prior), pack(groups))[0]
    subsets = np.arange(2**problem.channels)
    sums, best = np.zeros(len(subsets)), 0.0
    for k in range(1, min(problem.horizon, problem.channels + 1)):
        fewer, sums = sums, np.full(len(subsets), -np.inf)
        for group, utility in zip(groups, utilities, strict=True):
            mask = sum(1 << i for i in group)
            within = subsets[subsets & mask == mask]
            sums[within] = np.maximum(sums[within], fewer[within ^ mask] + utility)
        best = max(best, (problem.horizon - k) * sums[-1])
    return best


def wait_for(condition, what="the condition", patience_s=60):
    """Poll until the condition returns something true, and return that."""
    deadline_s = time.monotonic() + patience_s
    while not (result := condition()):
        assert time.monotonic() < deadline_s, f"gave up waiting for {what}"
        time.sleep(0.01)
    return result


@contextmanager
def full_pipe():
    """The writing end of a pipe that is full, and that nobody reads."""
    reader, writer = os.pipe()
    os.set_blocking(writer, False)
    with suppress(BlockingIOError):
        while True:
            os.write(writer, b"\n" * 512)
    os.set_blocking(writer, True)
    try:
        yield writer
    finally:
        os.close(reader)
        os.close(writer)


def story(messages):
    """``essence`` for every kind of message."""

    def told(m):
        if isinstance(m, Decision):
            return (*essence([m]), m.p_clear)
        return m.seq, m.channels, m.at_s, m.until_s if isinstance(m, Grant) else m.reason

    return list(map(told, messages))


def all_messages(*args):
    with sensor_for(*args) as sensor:
        return list(sensor.messages())


def line_with(text, stream):
    """Read on until a line holds the text, and return that line."""
    seen = []
    for line in stream:
        if text in line:
            return line
        seen.append(line)
    raise AssertionError(f"no line has {text!r}: {''.join(seen)}")
