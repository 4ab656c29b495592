"""Whatever comes in whatever order, a subscriber never offers what the newest information forbids."""

import json
from contextlib import contextmanager
from itertools import count

import pytest
import zmq
from hypothesis import given
from hypothesis import strategies as st
from messages import decision, status, withdrawal

from sdr_sense import Subscriber

ENDPOINTS = (f"inproc://sequence-{number}" for number in count())
RUNS, SEQS = st.sampled_from("aab"), st.integers(0, 6) | st.sampled_from([10**6, 2**63, 10**30])
HARMLESS, VOIDING = ["uncalibrated", "simulated", "a later release's"], ["fault", "late", "overflow"]
DECISIONS = st.tuples(
    st.just("decision"),
    RUNS,
    SEQS,
    st.text("IB?", min_size=4, max_size=4),
    st.sampled_from([50, 50, 50, -1, 3600]),
    st.lists(st.sampled_from(3 * HARMLESS + VOIDING), max_size=2),
)
STATUSES = st.tuples(st.just("status"), RUNS, st.sampled_from(["running", "running", "fault", "stopped", "asleep"]))
WITHDRAWALS = st.tuples(st.just("withdraw"), RUNS, SEQS, st.lists(st.integers(0, 5), max_size=3))
UNREADABLE = st.tuples(
    st.just("unreadable"),
    st.sampled_from([b"decision", b"status", b"withdraw", b"decision-2"]),
    st.lists(st.binary(max_size=8) | st.just(json.dumps(decision(9, states="IXI")).encode()), max_size=2),
)


@contextmanager
def connected(**options):
    """A subscriber, and a function that sends to it. Within one process, a message arrives as it is sent."""
    endpoint = next(ENDPOINTS)
    with zmq.Context.instance().socket(zmq.XPUB) as sender:
        sender.linger = 0
        sender.bind(endpoint)
        with Subscriber(endpoint, **options) as subscriber:
            for _topic in range(4):
                sender.recv()
            yield subscriber, sender.send_multipart


def frames(topic, message):
    return [topic.encode(), json.dumps(message).encode()]


def idle_of(states):
    return [channel for channel, state in enumerate(states) if state == "I"]


@given(st.lists(st.tuples(DECISIONS | DECISIONS | STATUSES | WITHDRAWALS | UNREADABLE, st.booleans()), max_size=20))
def test_any_sequence(steps):
    allowed, last, taken = set(), None, set()
    with connected() as (subscriber, send):
        for step, ask in steps:
            match step:
                case "decision", run, seq, states, left_s, flags:
                    fields = {"run_id": run, "states": states, "idle": idle_of(states), "flags": flags}
                    send(frames("decision", decision(seq, left_s, **fields)))
                    taken = taken if last == (run, seq) else set()
                    good = left_s == 50 and not set(flags) & set(VOIDING)
                    allowed, last = set(idle_of(states)) - taken if good else set(), (run, seq)
                case "status", run, state:
                    send(frames("status", status(state, run_id=run)))
                    allowed = allowed if state == "running" and last and last[0] == run else set()
                case "withdraw", run, seq, channels:
                    send(frames("withdraw", withdrawal(seq, channels, run_id=run)))
                    if last == (run, seq):
                        taken |= set(channels)
                        allowed -= taken
                    elif not last or last[0] != run or seq > last[1]:
                        allowed = set()
                case "unreadable", topic, bodies:
                    send([topic, *bodies])
                    allowed = set()
            if ask:
                assert set(subscriber.idle_channels()) <= allowed
        assert set(subscriber.idle_channels()) <= allowed
        send(frames("decision", decision(7)))
        assert subscriber.idle_channels() == [0, 2], "a good decision restores trust"


@pytest.mark.parametrize(
    "spoiler",
    [
        lambda: [b"decision", b"{"],
        lambda: frames("decision", decision(6, states="IXI")),
        lambda: frames("decision", decision(6, version=2)),
        lambda: frames("decision", decision(6, flags=["fault"])),
        lambda: frames("decision", decision(4)),
        lambda: frames("status", status("asleep")),
        lambda: frames("plan-decision", decision(6, version=2)),
        lambda: frames("status", status("running", run_id="b")),
        lambda: frames("withdraw", withdrawal(6, [1])),
        lambda: frames("withdraw", withdrawal(5, "all")),
    ],
)
def test_what_cannot_be_understood_ends_trust_until_a_good_decision(spoiler):
    with connected() as (subscriber, send):
        send(frames("decision", decision(5)))
        assert subscriber.idle_channels() == [0, 2]
        send(spoiler())
        assert subscriber.idle_channels() == []
        send(frames("decision", decision(5)))
        assert subscriber.idle_channels() == [], "a repeat is no news"
        send(frames("decision", decision(7)))
        assert subscriber.idle_channels() == [0, 2]


def test_a_huge_seq_does_not_hide_the_decisions_after_it():
    with connected() as (subscriber, send):
        send(frames("decision", decision(10**18)))
        send(frames("decision", decision(6, states="BIB", idle=[1])))
        assert subscriber.idle_channels() == [1]


def test_a_withdrawal_takes_its_channels_from_its_own_decision_only():
    with connected() as (subscriber, send):
        for topic, message in (
            ("decision", decision(5)),
            ("withdraw", withdrawal(4, [0])),
            ("withdraw", withdrawal(5, [2])),
        ):
            send(frames(topic, message))
        assert (subscriber.idle_channels(), subscriber.current().states) == ([0], "IB?")
        send(frames("decision", decision(6)))
        assert subscriber.idle_channels() == [0, 2]
        send(frames("withdraw", withdrawal(7, [0])))
        send(frames("decision", decision(7)))
        assert subscriber.idle_channels() == [2]


@pytest.mark.parametrize(("flags", "offered"), [([], [0, 2]), (["simulated"], []), (["replay"], [])])
def test_a_subscriber_can_insist_on_live_air(flags, offered):
    with connected(live_only=True) as (subscriber, send):
        send(frames("decision", decision(flags=flags)))
        assert subscriber.idle_channels() == offered
