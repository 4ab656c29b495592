"""The embedded sensor, and that a file, stdin and a program's blocks are all the same to it."""

import json
import os
import subprocess
import time
from itertools import islice

import msgspec
import numpy as np
import pytest
import zmq
from support import COMMAND, band_noise, essence, free_endpoint, noise, plain_subscriber, sense, wait_for

from sdr_sense import Decision, Grant, InputError, Sensor

RATE_HZ = 250e3
OPTIONS = ["--format", "ci16_le", "--sample-rate", RATE_HZ, "--center", "100M", "--channels", 8, "--interval", "30.1ms"]
TABLES = {
    "radio": {"sample_rate_hz": np.float64(RATE_HZ), "format": "ci16_le"},
    "band": {"center_hz": "100M", "channels": np.int64(8)},
    "sensing": {"interval_s": "30.1ms"},
}


@pytest.fixture(scope="module")
def codes():
    """Three seconds in which one channel is always busy, and another now and then."""
    rng, count = np.random.default_rng(0), int(3 * RATE_HZ)
    bursts = band_noise(rng, count, RATE_HZ, 37.5e3, 20e3, 3e-5) * (np.arange(count) // 40_000 % 2)
    samples = noise(rng, count, 1e-5) + band_noise(rng, count, RATE_HZ, -62.5e3, 20e3, 3e-5) + bursts
    return np.rint(samples.view(float) * 32768).astype("<i2")


def in_pieces(samples, seed, longest):
    """Blocks of random lengths, some of them empty, in one buffer that is used again and again."""
    rng, buffer, done = np.random.default_rng(seed), np.empty(longest, samples.dtype), 0
    while done < len(samples):
        piece = samples[done : done + rng.integers(longest + 1)]
        buffer[: len(piece)] = piece
        done += len(piece)
        yield buffer[: len(piece)]


@pytest.mark.parametrize("front_end", ["filterbank", "digital"])
def test_a_file_stdin_and_blocks_give_the_same_decisions(tmp_path, codes, front_end):
    codes.tofile(tmp_path / "x.bin")
    expected = sense("--radio", f"file:{tmp_path}/x.bin", *OPTIONS, "--front-end", front_end)
    assert len(expected) == 99
    assert len({decision.states for decision in expected}) > 1
    tables = TABLES | {"sensing": TABLES["sensing"] | {"front_end": front_end}}
    samples = (codes / 32768).view(complex)
    for blocks in (samples, [samples], in_pieces(samples, 1, 50), in_pieces(samples, 2, 100_000)):
        with Sensor(tables, samples=blocks) as sensor:
            assert essence(decisions_of(sensor)) == essence(expected)
    command = [*COMMAND, "run", "--radio", "file:-", *map(str, OPTIONS), "--front-end", front_end]
    with (tmp_path / "out").open("wb") as out:
        options = ["--no-pace", "--json", "--publish", "none"]
        with subprocess.Popen([*command, *options], stdin=subprocess.PIPE, stdout=out, bufsize=0) as piped:
            for piece in in_pieces(codes.view(np.uint8), 3, 4001):
                piped.stdin.write(piece.tobytes())
    assert piped.returncode == 0
    lines = (tmp_path / "out").read_text().splitlines()
    assert essence(msgspec.json.decode(line, type=Decision) for line in lines) == essence(expected)
    assert all("replay" in json.loads(line)["flags"] for line in lines)


def decisions_of(sensor):
    return [message for message in sensor if isinstance(message, Decision)]


def test_endless_samples_are_read_only_as_needed():
    rng, taken = np.random.default_rng(0), []
    blocks = (taken.append(0) or noise(rng, 2500, 1e-5) for _ in iter(int, 1))
    with Sensor(TABLES, samples=blocks) as sensor:
        last = list(islice(sensor, 200))[-1]
    assert len(taken) * 2500 == pytest.approx(last.end_s * RATE_HZ, abs=2500)
    assert list(sensor) == []


def test_no_socket_is_opened_unless_the_settings_ask(tmp_path, monkeypatch):
    endpoint = free_endpoint()
    (tmp_path / "a.toml").write_text(f'[stream]\npublish = "{endpoint}"\n', encoding="utf-16")
    with plain_subscriber(endpoint, b"decision") as receive, Sensor(tmp_path / "a.toml"):
        assert "simulated" in receive()[1]["flags"]
    monkeypatch.setattr(zmq.Socket, "bind", lambda *_: pytest.fail("a socket was bound"))
    with Sensor({"run": {"intervals": 3, "pace": False}}) as sensor:
        assert [decision.seq for decision in sensor] == [0, 1, 2]


def test_a_paced_sensor_runs_on_behind_a_slow_reader_and_gives_it_nothing_stale(tmp_path):
    log = tmp_path / "events"
    sensing = {"front_end": "filterbank", "watch": False}  # so that the log holds no withdrawals
    with Sensor({"run": {"intervals": 5, "events": log}, "sensing": sensing}) as sensor:
        wait_for(lambda: log.read_text().count("\n") == 5)
        expires_ns = json.loads(log.read_text().splitlines()[-1])["expires_unix_ns"]
        wait_for(lambda: time.time_ns() > expires_ns)
        stale = decisions_of(sensor)
    assert len(stale) == 5
    assert all("late" in decision.flags and not decision.idle and "I" not in decision.states for decision in stale)


@pytest.mark.parametrize(
    ("settings", "samples", "message"),
    [
        ({"band": {"center_hz": 1e8}}, [], "radio.sample_rate_hz"),
        ({"radio": {"sample_rate_hz": 1e6}}, [], "band.center_hz"),
        (TABLES, [np.zeros(10, complex)], "ended after 10 samples"),
        (TABLES, [np.zeros(10**6)], "complex array"),
        (TABLES, [np.zeros((10**5, 2), complex)], "one dimension"),
        (TABLES, 5, "iterable"),
        (TABLES | {"sensing": {"interval_s": 3600}}, [], "at most 33,554,432 samples"),
        (TABLES | {"sensing": {"front_end": "analog"}}, [], "transmits"),
        ({"band": {"centre": 1}}, None, "did you mean"),
        ({"version": 2}, None, "version 2"),
        (None, None, "dict of tables"),
        ("missing.toml", None, "cannot read"),
    ],
)
def test_mistakes_are_named(settings, samples, message):
    with pytest.raises(InputError, match=message), Sensor(settings, samples=samples) as sensor:
        list(sensor)


def test_expiry_is_never_later_than_the_intervals_end_by_this_tests_own_clock():
    """No decision can be made before its last sample, so the interval ends at most `end_s - sensed_s` after it comes.

    That holds on any machine. Stamping 2% of an interval late breaks it unless all six take 10 ms to arrive.
    """
    settings = {"run": {"intervals": 6}, "band": {"channels": 2}, "sensing": {"interval_s": 0.5, "slots": 64}}
    settings["sensing"]["front_end"] = "filterbank"
    began_ns = time.time_ns()
    with Sensor(settings) as sensor:
        for decision in filter(lambda message: isinstance(message, Decision), sensor):
            latest_ns = time.time_ns() + (decision.end_s - decision.sensed_s) * 1e9
            assert began_ns + decision.end_s * 1e9 <= decision.expires_unix_ns <= latest_ns


def test_leaving_early_records_every_decision_taken_and_waits_for_no_reader(tmp_path, codes):
    os.mkfifo(tmp_path / "unread")
    tables = TABLES | {"run": {"record": tmp_path / "a", "events": tmp_path / "unread", "pace": True}}
    with Sensor(tables, samples=(codes / 32768).view(complex)) as sensor:
        taken = next(sensor)
    assert essence(sense("--radio", f"file:{tmp_path}/a")) == essence([taken])


def test_a_program_that_knows_no_grants_gets_only_withdrawals_of_what_its_decisions_gave():
    sim = {"traffic": "packets", "burst_s": 0.005, "period_s": 0.05, "idle_probability": 0.3}
    settings = {"run": {"intervals": 20, "pace": False, "seed": 1}, "sensing": {"front_end": "filterbank"}, "sim": sim}
    with Sensor(settings) as plain, Sensor(settings, grants=True) as whole:
        messages, everything = list(plain), list(whole)
    assert {type(message) for message in everything} - {type(message) for message in messages} == {Grant}
    for message in messages:
        if isinstance(message, Decision):
            standing, end_s = set(message.idle), message.end_s
        else:
            assert standing.issuperset(message.channels) and message.at_s < end_s
            standing.difference_update(message.channels)
