"""Choosing a channel among other MACs, and taking turns on it."""

import asyncio
import json
import time
from contextlib import ExitStack

import pytest
import zmq
from messages import decision, withdrawal
from support import free_endpoint, running, wait_for

from sdr_sense import AsyncSubscriber, InputError, Subscriber
from sdr_sense.stream.claims import ClaimInbox

FOUR = {"states": "IIII", "idle": [0, 1, 2, 3], "p_idle": [1] * 4, "p_clear": [0.9] * 4}
TOPICS = 6


class StandIn:
    """A sensor's two sockets. Within one process, a message arrives as it is sent."""

    def __init__(self, stack, name):
        self._stack, self._endpoints = stack, (f"inproc://{name}", f"inproc://{name}-claims")
        self._stream, self._claims = (
            stack.enter_context(zmq.Context.instance().socket(k)) for k in (zmq.XPUB, zmq.PULL)
        )
        self._stream.set(zmq.XPUB_VERBOSE, 1)
        for socket, endpoint in zip((self._stream, self._claims), self._endpoints, strict=True):
            socket.linger = 0
            socket.bind(endpoint)
        self.inbox = ClaimInbox(self._claims, 4, self._tell)

    def mac(self, kind=Subscriber):
        mac = kind(self._endpoints[0], claims=self._endpoints[1])
        self._stack.callback(mac.close)
        for _ in range(TOPICS):
            self._stream.recv()
        return mac

    def send(self, message, topic=b"decision"):
        self._stream.send_multipart([topic, json.dumps(message).encode()])

    def claims(self, count):
        claims = []
        wait_for(lambda: claims.extend(self.inbox.take()) or len(claims) >= count)
        return claims

    def _tell(self, claim):
        fields = {name: getattr(claim, name) for name in claim.__struct_fields__}
        self.send(fields | {"sensor_id": "s", "run_id": "a"}, b"claim")


@pytest.fixture
def sensor(request):
    with ExitStack() as stack:
        yield StandIn(stack, request.node.name)


def test_the_choice_is_a_channel_that_is_likely_to_stay_clear_and_is_kept_until_it_is_withdrawn(sensor):
    mac = sensor.mac()
    assert mac.choose() is None
    sensor.send(decision(**FOUR | {"p_clear": [0.2, 0.5, 0.9, 0.1]}))
    assert mac.choose() == 2
    sensor.send(decision(1, **FOUR | {"p_clear": [0.2, 0.9, 0.5, 0.1]}))
    assert mac.choose() == 2
    sensor.send(withdrawal(1, [2]), b"withdraw")
    assert mac.choose() == 1


def test_macs_take_different_channels_until_none_is_left(sensor):
    *macs, latecomer = (sensor.mac() for _ in range(5))
    sensor.send(decision(**FOUR))
    channels = []
    for mac in macs:
        channels.append(mac.wait_to_send(0.005, 5).channel)
        sensor.claims(1)
    assert sorted(channels) == latecomer.claimed_channels() == [0, 1, 2, 3]
    assert latecomer.choose() is None
    assert [mac.choose() for mac in macs] == channels


def test_of_two_macs_that_took_one_channel_at_the_same_moment_just_one_moves(sensor):
    macs = sensor.mac(), sensor.mac()
    sensor.send(decision(**FOUR | {"states": "IBBB", "idle": [0]}))
    assert [mac.wait_to_send(0.005, 5).channel for mac in macs] == [0, 0]
    sensor.claims(2)
    sensor.send(decision(1, **FOUR))
    assert sorted(mac.choose() == 0 for mac in macs) == [False, True]


@pytest.mark.parametrize("kind", [Subscriber, AsyncSubscriber])
def test_a_turn_is_claimed_and_follows_a_gap(sensor, kind):
    mac = sensor.mac(kind)
    sensor.send(decision(**FOUR))

    async def two_turns():
        return [await mac.wait_to_send(0.005, 5, gap_s=0.002) for _ in range(2)]

    turns = (
        [mac.wait_to_send(0.005, 5, gap_s=0.002) for _ in range(2)] if kind is Subscriber else asyncio.run(two_turns())
    )
    first, second = sensor.claims(2)
    assert [(claim.channel, claim.end_unix_ns) for claim in (first, second)] == [
        (t.channel, t.until_unix_ns) for t in turns
    ]
    assert first.end_unix_ns - first.start_unix_ns == 5_000_000
    assert second.start_unix_ns - first.end_unix_ns >= 1_900_000
    assert turns[0].center_hz == 1e9 + 1e6 * turns[0].channel


def test_no_turn_is_given_that_the_grant_would_not_outlast(sensor):
    mac = sensor.mac()
    sensor.send(decision(**FOUR, left_s=5))
    assert mac.wait_to_send(5.0, timeout_s=0.01) is None
    assert sensor.inbox.take() == []
    with pytest.raises(InputError, match="gap_s"):
        mac.wait_to_send(0.005, gap_s=-1)
    with pytest.raises(InputError, match="at most 10 s"):
        mac.wait_to_send(5000)


def test_claims_that_cannot_be_meant_are_malformed(request):
    now_ns = time.time_ns()
    good = {"version": 1, "channel": 3, "start_unix_ns": now_ns, "end_unix_ns": now_ns + 5_000_000}
    in_other_units = [
        {name: good[name] // unit for name in ("start_unix_ns", "end_unix_ns")} for unit in (10**3, 10**6)
    ]
    mistakes = [{"channel": 4}, {"end_unix_ns": now_ns - 1}, {"end_unix_ns": now_ns + 5}, *in_other_units]
    context = zmq.Context.instance()
    with context.socket(zmq.PULL) as pull, context.socket(zmq.PUSH) as push:
        pull.bind(f"inproc://{request.node.name}")
        push.connect(f"inproc://{request.node.name}")
        for changes in *mistakes, {}:
            push.send_json(good | changes)
        inbox = ClaimInbox(pull, 4, lambda _: None)
        assert [claim.channel for claim in wait_for(inbox.take)] == [3]
        assert (inbox.received, inbox.malformed) == (1, len(mistakes))


def test_a_sensor_tells_each_mac_what_the_others_claim():
    stream, claims = free_endpoint(), free_endpoint()
    options = "--front-end=filterbank", "--channels=8", "--interval=0.2", "--publish", stream, "--claims", claims
    with running("run", *options), Subscriber(stream, claims=claims) as mac, Subscriber(stream) as other:
        assert other.receive(120)
        wait_for(lambda: mac.claim(5, 1.0) and other.claimed_channels() == [5])
        assert mac.claimed_channels() == []
