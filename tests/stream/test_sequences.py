"""Whatever comes in whatever order, a subscriber never offers what the newest information forbids."""

import json
from contextlib import contextmanager
from itertools import count

import pytest
import zmq
from hypothesis import given
from hypothesis import strategies as st
from messages import decision, grant, status, withdrawal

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
GRANTS = st.tuples(
    st.just("grant"), RUNS, SEQS, st.lists(st.integers(0, 4), max_size=3), st.sampled_from([100, -1, 3600])
)
UNREADABLE = st.tuples(
    st.just("unreadable"),
    st.sampled_from([b"decision", b"status", b"withdraw", b"grant", b"decision-2"]),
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
            for _topic in range(6):
                sender.recv()
            yield subscriber, sender.send_multipart


def frames(topic, message):
    return [topic.encode(), json.dumps(message).encode()]


def idle_of(states):
    return [channel for channel, state in enumerate(states) if state == "I"]


@given(
    st.lists(
        st.tuples(DECISIONS | DECISIONS | GRANTS | STATUSES | WITHDRAWALS | UNREADABLE, st.booleans()), max_size=20
    )
)
def test_any_sequence(steps):
    allowed, given, last, taken, good = set(), set(), None, set(), False
    with connected() as (subscriber, send):
        for step, ask in steps:
            match step:
                case "decision", run, seq, states, left_s, flags:
                    fields = {"run_id": run, "states": states, "idle": idle_of(states), "flags": flags}
                    send(frames("decision", decision(seq, left_s, **fields)))
                    taken = taken if last == (run, seq) else set()
                    good = left_s != 3600 and not set(flags) & set(VOIDING)
                    follows = good and last in ((run, seq), (run, seq - 1))
                    given = {c for c in given if follows and (states[c] != "B" or last == (run, seq))}
                    allowed, last = set(idle_of(states)) - taken if good and left_s > 0 else set(), (run, seq)
                case "grant", run, seq, channels, left_s:
                    send(frames("grant", grant(seq, channels, left_s, run_id=run)))
                    given |= set(channels) - {4} if good and last == (run, seq) and left_s == 100 else set()
                case "status", run, state:
                    send(frames("status", status(state, run_id=run)))
                    if not (state == "running" and last and last[0] == run):
                        allowed, given, good = set(), set(), False
                case "withdraw", run, seq, channels:
                    send(frames("withdraw", withdrawal(seq, channels, run_id=run)))
                    given -= set(channels)
                    if last == (run, seq):
                        taken |= set(channels)
                        allowed -= taken
                    elif not last or last[0] != run or seq > last[1]:
                        allowed, given, good = set(), set(), False
                case "unreadable", topic, bodies:
                    send([topic, *bodies])
                    allowed, given, good = set(), set(), False
            if ask:
                assert set(subscriber.idle_channels()) <= allowed | given
        assert set(subscriber.idle_channels()) <= allowed | given
        send(frames("decision", decision(8)))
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
        lambda: frames("grant", grant(6, [1])),
        lambda: frames("grant", grant(5, [3])),
        lambda: frames("grant", grant(5, [1], left_s=3600)),
        lambda: frames("grant", grant(5, [1], version=2)),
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


def test_a_grant_outlasts_its_decision_until_it_is_withdrawn_or_overruled():
    with connected() as (subscriber, send):
        send(frames("decision", decision(5, left_s=-1)))
        send(frames("grant", renewal := grant(5, [0, 1, 2])))
        assert (subscriber.current(), subscriber.wait_for_idle(0)) == (None, [0, 1, 2])
        assert subscriber.expires_unix_ns(1) == renewal["expires_unix_ns"]
        send(frames("withdraw", withdrawal(5, [2], at_s=4)))
        send(frames("grant", grant(5, [2], at_s=3.5)))
        assert subscriber.idle_channels() == [0, 1], "an older grant does not undo a withdrawal"
        assert subscriber.expires_unix_ns(2) is None
        send(frames("grant", grant(5, [2], at_s=5)))
        send(frames("decision", decision(6, states="?B?", idle=[])))
        assert subscriber.idle_channels() == [0, 2]
        send(frames("decision", decision(8, states="???", idle=[])))
        assert subscriber.wait_for_idle(0) == [], "a withdrawal may have been lost with decision 7"


def test_the_withdrawal_of_a_renewal_is_not_lost_behind_the_next_decision():
    with connected() as (subscriber, send):
        send(frames("decision", decision(5)))
        send(frames("grant", grant(5, [0, 2])))
        send(frames("withdraw", withdrawal(5, [0, 2], at_s=61)))
        send(frames("decision", decision(6, states="IBB", idle=[0])))
        assert subscriber.wait_for_withdrawal(0).channels == [2]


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
