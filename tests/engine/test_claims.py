"""A MAC that transmits beside the sensor."""

import json
import time
from contextlib import ExitStack

import numpy as np
import pytest
import zmq
from air import decisions_of, granted, idle_share, messages_of, ofdm, times_s, user, with_noise
from support import all_messages, cli, free_endpoint, running, sense, sensor_for, story, wait_for

from sdr_sense import Decision, InputError, Subscriber, Withdrawal
from sdr_sense.engine.claims import Claims
from sdr_sense.model.notes import Claimed

BAND = "--channels=8", "--seed=1", "--set=sim.always_busy=[2]", "--set=sim.idle_probability=1"
PACKETS = "--channels=8", "--seed=1", "--set=sim.traffic=packets", "--set=sim.idle_probability=0.5", "--intervals=45"


def offered(messages):
    """The share of the time of the seven empty channels, for a MAC that acts on decisions alone."""
    total_s = 0.0
    for message in messages:
        if isinstance(message, Decision):
            assert 2 not in message.idle
            end_s, standing = message.end_s, set(message.idle)
            total_s += len(message.idle) * (end_s - message.sensed_s)
        elif isinstance(message, Withdrawal):
            total_s -= len(standing.intersection(message.channels)) * max(0, end_s - message.at_s)
            standing.difference_update(message.channels)
    return total_s / (7 * end_s)


@pytest.mark.parametrize(("mac", "least", "most"), [("claiming", 0.88, 0.94), ("silent", 0, 0.1)])
def test_the_watch_needs_claims(mac, least, most):
    messages = all_messages(*BAND, "--front-end=filterbank", f"--set=sim.mac={mac}", "--intervals=50")
    assert least <= offered(messages) <= most


@pytest.mark.parametrize("front_end", ["filterbank", "digital", "analog"])
def test_without_the_watch_a_mac_that_makes_no_claims_loses_little(front_end):
    options = *BAND, "--front-end", front_end, "--no-watch", "--intervals=50"
    assert offered(all_messages(*options, "--set=sim.mac=silent")) >= 0.95 * offered(all_messages(*options))


@pytest.mark.parametrize(
    "options",
    [
        ["--front-end=filterbank"],
        ["--front-end=filterbank", "--pace"],
        ["--front-end=filterbank", "--set=sim.mac=claiming"],
        ["--front-end=filterbank", "--no-watch", "--set=sim.mac=silent"],
        ["--front-end=filterbank", "--sample-rate=500k"],
        ["--front-end=digital", "--watch"],
        ["--front-end=digital", "--pace"],
        ["--front-end=analog", "--pace", "--set=sim.mac=claiming"],
    ],
    ids=" ".join,
)
def test_a_replay_makes_the_same_decisions_and_withdrawals(tmp_path, options):
    original = all_messages(*PACKETS, *options, "--record", tmp_path / "run")
    assert story(all_messages("--radio", f"file:{tmp_path / 'run'}")) == story(original)
    if options == ["--front-end=filterbank"]:
        assert not all(isinstance(message, Decision) for message in original)


def test_a_claim_on_a_busy_channel_does_not_make_it_idle():
    claims = free_endpoint()
    with (
        sensor_for(*BAND, "--front-end=filterbank", "--claims", claims, "--pace") as sensor,
        Subscriber(free_endpoint(), claims=claims) as mac,
    ):
        wait_for(lambda: mac.claim(2, 10.0))
        for decision in sensor.decisions():
            assert 2 not in decision.idle
            mac.claim(2, 10.0)
            if sensor.counters["claims"] > 20:
                break


def test_bad_claims_are_counted_and_harm_nothing():
    claims = free_endpoint()
    good = {"version": 1, "channel": 0, "start_unix_ns": 0, "end_unix_ns": 2**63 - 1}
    bad = [b"", b"\xff", b"[" * 3000, json.dumps(good | {"channel": -1}).encode(), json.dumps({}).encode()]
    bad.append(json.dumps(good | {"channel": 10**18}).encode())
    with (
        sensor_for(*BAND, "--front-end=filterbank", "--claims", claims) as sensor,
        zmq.Context() as context,
        context.socket(zmq.PUSH) as push,
    ):
        push.connect(claims)
        for body in *bad, json.dumps(good).encode():
            push.send(body)
        decisions = sensor.decisions()
        wait_for(lambda: next(decisions) and sensor.counters["claims"] == 1)
        assert sensor.counters["malformed_claims"] == len(bad)
        assert np.mean([len(next(decisions).idle) for _ in range(10)]) > 6


def test_claims_have_the_streams_keys(tmp_path):
    cli("keygen", "sensor", "mac", "stranger", cwd=tmp_path)
    endpoint, claims = free_endpoint(), free_endpoint()
    keys = ["--secret-key", tmp_path / "sensor.key_secret", "--allowed-keys", tmp_path / "mac.key"]

    def subscriber(name):
        own = tmp_path / f"{name}.key_secret"
        return Subscriber(endpoint, claims=claims, sensor_key=tmp_path / "sensor.key", secret_key=own)

    with ExitStack() as stack:
        stack.enter_context(
            running("run", *BAND, "--front-end=filterbank", "--publish", endpoint, "--claims", claims, *keys)
        )
        refused = [stack.enter_context(s) for s in (subscriber("stranger"), Subscriber(endpoint, claims=claims))]
        mac = stack.enter_context(subscriber("mac"))
        assert mac.receive(120)
        for _ in range(10):
            mac.receive(60)
            for stranger in refused:
                stranger.claim(1, 0.01)
        wait_for(lambda: mac.claim(0, 0.01))
        wait_for(lambda: mac.receive(1) and mac.status and mac.status.counters.get("claims"))
        assert mac.status.counters["claims"] == 1


def test_mistakes_with_claims_are_explained():
    with Subscriber(free_endpoint()) as subscriber, pytest.raises(InputError, match="claims=ENDPOINT"):
        subscriber.claim(0)
    with Subscriber(free_endpoint(), claims=free_endpoint()) as subscriber:
        assert not subscriber.claim(0)
        assert not subscriber.claim(0, 0.01, start_unix_ns=time.time_ns())
        for duration_s in 0, 11, float("nan"):
            with pytest.raises(InputError, match="at most 10 s"):
                subscriber.claim(0, duration_s)


def test_a_replay_repeats_a_stall_just_after_a_decision(tmp_path):
    original = []
    with sensor_for(*BAND, "--front-end=filterbank", "--pace", "--intervals=12", "--record", tmp_path / "a") as sensor:
        for message in sensor.messages():
            original.append(message)
            time.sleep(0.03 * (message.seq % 4 == 0))
    assert story(all_messages("--radio", f"file:{tmp_path / 'a'}")) == story(original)


def test_a_long_claim_cannot_hide_a_user_for_ever(monkeypatch):
    sent = iter([[Claimed(2, 0, 10**9)]])
    monkeypatch.setattr(Claims, "_gather", lambda *_: next(sent, []))
    rng, time_s = np.random.default_rng(0), times_s(2)
    on = (time_s - 0.015) % 0.04 < 0.02
    decisions = decisions_of(with_noise(rng, user(rng, len(on), 2, 40) * on))
    assert idle_share(decisions, [2], until_s=0.5) == 1
    assert idle_share(decisions, [2], from_s=1) == 0


@pytest.mark.parametrize("interval", ["10ms", "40ms"])
def test_a_mac_that_stops_at_the_expiry_delays_no_test(interval):
    options = "--front-end=filterbank", "--set=sim.mac=claiming", "--intervals=30", "--interval", interval
    assert np.ptp([decision.sensed_s - decision.start_s for decision in sense(*BAND, *options)]) < 1e-6


def test_a_claim_does_not_lift_the_doubt_about_a_floor(monkeypatch):
    sent = iter([[Claimed(2, 590_000, 700_000)]])
    monkeypatch.setattr(Claims, "_gather", lambda *_: next(sent, []))
    rng, time_s = np.random.default_rng(0), times_s(1)
    own = user(rng, len(time_s), 2, 50) * (abs(time_s - 0.645) < 0.055)
    assert not granted(messages_of(with_noise(rng, 30 * ofdm(rng, len(time_s)) + own)), len(time_s)).any()
