"""Live samples on stdin: only those that are shown to be fresh can be idle."""

import json
import signal
import subprocess
import threading
import time
import tracemalloc
from contextlib import suppress
from itertools import repeat

import numpy as np
import pytest
from support import COMMAND, cli, free_endpoint, noise, plain_subscriber, running

from sdr_sense.radios.base import Traits
from sdr_sense.radios.pipe import PipeClock, PipeRadio

RATE_HZ, CHUNK_S = 200_000, 0.01
OPTIONS = ["--radio", "file:-", "--format", "cf32", "--sample-rate", RATE_HZ, "--center", "1G", "--publish", "none"]


def errors_s(monkeypatch, deliveries):
    """How much too fresh the clock takes each chunk to be.

    None stands for a time at which the clock calls everything late.
    """
    clock, errors = PipeClock(1e-9, lambda: False), []
    for position_s, captured_s, read_s, ran_dry in deliveries:
        clock.arrived(position_s, read_s, ran_dry)
        monkeypatch.setattr(time, "monotonic", lambda now_s=read_s: now_s)
        left_s = clock.time_left_s(round((position_s + 100) * 1e9))  # until 100 s after the chunk
        errors.append(read_s + left_s - 100 - captured_s if left_s else None)
    return errors


def through_a_pipe(positions_s, captured_s, stalls):
    """Each chunk is read 0.1 to 3 ms after its capture, or after a stall has ended and the backlog before it."""
    rng, read_s = np.random.default_rng(0), 0.0
    for position_s, at_s in zip(positions_s, captured_s, strict=True):
        ran_dry = read_s + 1e-4 < at_s
        read_s = max(read_s + 1e-4, at_s + rng.uniform(1e-4, 3e-3))
        for start_s, end_s in stalls:
            if start_s <= read_s < end_s:
                read_s, ran_dry = end_s, False
        yield position_s, at_s, read_s, ran_dry


@pytest.mark.parametrize("chunk_s", [0.002, 0.064, 0.524])
@pytest.mark.parametrize("crystal", [1 - 1e-4, 1 + 1e-4])
def test_backlogs_and_a_wrong_crystal_never_make_samples_look_fresh(monkeypatch, chunk_s, crystal):
    positions_s = np.arange(1, 100 / chunk_s) * chunk_s
    errors = errors_s(monkeypatch, through_a_pipe(positions_s, positions_s * crystal, [(0, 3), (20, 25)]))
    assert max(error for error in errors if error is not None) < 0.004
    assert all(error is not None and error > -0.004 for error in errors[len(errors) // 3 :])


@pytest.mark.parametrize("reader_was_away", [True, False])
def test_a_lasting_delay_counts_as_loss_only_if_the_reader_caused_it(monkeypatch, reader_was_away):
    positions_s = np.arange(1, 1000) * CHUNK_S
    stalls = [(2.9, 4.0)] * reader_was_away
    errors = errors_s(monkeypatch, through_a_pipe(positions_s, positions_s + (positions_s > 3), stalls))
    assert errors[350] < -0.9
    assert errors[-1] == pytest.approx(0 if reader_was_away else -1, abs=0.004)


@pytest.mark.parametrize("speed", [0.9, 0.98, 1.2, 50])
def test_samples_that_come_at_another_rate_are_not_believed(monkeypatch, speed):
    positions_s = np.arange(1, 2000) * CHUNK_S
    errors = errors_s(monkeypatch, through_a_pipe(positions_s, positions_s / speed, []))
    assert all(error is None or error < -0.1 for error in errors[1000:])


def test_a_sensor_that_was_held_up_flags_the_backlog_late_and_then_catches_up():
    chunk = noise(np.random.default_rng(0), RATE_HZ, 1e-4).astype("<c8").reshape(100, -1)
    began_ns, done = time.time_ns(), threading.Event()

    def feed(pipe):
        """Like a receiver with a deep queue: no sample is sent before its time, and none is lost."""
        with suppress(OSError, ValueError):
            for index in range(10**5):
                if done.wait(max(0, (began_ns - time.time_ns()) / 1e9 + (index + 1) * CHUNK_S)):
                    return
                pipe.buffer.write(chunk[index % 100].tobytes())
                pipe.flush()

    def until_idle(after_s):
        seen = [json.loads(sensor.stdout.readline())]
        while not (seen[-1]["idle"] and seen[-1]["start_s"] > after_s):
            seen.append(json.loads(sensor.stdout.readline()))
        return seen

    with running("run", *OPTIONS, "--json", "--interval", "200ms", stdin=subprocess.PIPE) as sensor:
        feeder = threading.Thread(target=feed, args=[sensor.stdin])
        feeder.start()
        try:
            decisions = until_idle(0)
            sensor.send_signal(signal.SIGSTOP)
            stopped_s = (time.time_ns() - began_ns) / 1e9
            time.sleep(1.5)
            resumed_s = (time.time_ns() - began_ns) / 1e9
            sensor.send_signal(signal.SIGCONT)
            decisions += until_idle(resumed_s)
        finally:
            done.set()
            sensor.kill()
            feeder.join()
    missed = [d for d in decisions if stopped_s + 0.3 < d["start_s"] and d["end_s"] < resumed_s]
    assert missed
    assert all("late" in decision["flags"] and not decision["idle"] for decision in missed)
    assert not any("replay" in decision["flags"] for decision in decisions)
    assert [decision["seq"] for decision in decisions] == list(range(len(decisions)))


def test_a_recording_poured_into_a_live_pipe_is_never_idle_but_a_redirected_file_replays(tmp_path):
    noise(np.random.default_rng(0), 5 * RATE_HZ, 1e-4).astype("<c8").tofile(tmp_path / "x")
    command = [*COMMAND, "run", *map(str, OPTIONS), "--json"]
    poured = subprocess.run(command, input=(tmp_path / "x").read_bytes(), capture_output=True, check=True)
    assert [json.loads(line)["idle"] for line in poured.stdout.splitlines()] == [[]] * 50
    assert b"--no-pace" in poured.stderr
    with (tmp_path / "x").open("rb") as file:
        decisions = list(map(json.loads, cli("run", *OPTIONS, "--json", stdin=file).stdout.splitlines()))
    assert all(decision["idle"] and "replay" in decision["flags"] for decision in decisions)


@pytest.mark.parametrize("missing", ["--format", "--sample-rate", "--center"])
def test_stdin_names_the_option_that_it_lacks(missing):
    at = OPTIONS.index(missing)
    assert missing in cli("run", *OPTIONS[:at], *OPTIONS[at + 2 :], input="", status=2).stderr


def test_an_empty_pipe_is_an_error_and_a_silent_one_can_be_stopped():
    assert "ended after 0 samples" in cli("run", *OPTIONS, input="", status=2).stderr
    with running("run", *OPTIONS, stdin=subprocess.PIPE) as sensor:
        assert "0 samples have come from stdin" in next(line for line in sensor.stderr if "samples" in line)
        sensor.terminate()
        assert sensor.wait(60) == 0


def test_a_pipe_that_falls_silent_is_a_fault():
    endpoint = free_endpoint()
    with (
        plain_subscriber(endpoint, b"status") as receive,
        running("run", *OPTIONS, "--publish", endpoint, stdin=subprocess.PIPE) as sensor,
    ):
        sensor.stdin.buffer.write(noise(np.random.default_rng(0), RATE_HZ, 1e-4).astype("<c8").tobytes())
        sensor.stdin.flush()
        while receive()[1]["fault"] != "no samples come on stdin":
            pass


def test_an_interval_longer_than_the_preview_is_never_held_twice():
    radio = PipeRadio(repeat(np.ones(1000, np.complex64)), "stdin", 5e6, 1e9, Traits())
    radio.clock = PipeClock(0.4, lambda: False)
    tracemalloc.start()
    try:
        radio.preview_s()
        for seq in range(-1, 4):
            radio.next_interval(seq)
        held_bytes, most_bytes = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert most_bytes < 1.1 * held_bytes
