import asyncio
import json
import shutil
import socket
import subprocess
import sys
import time
from contextlib import ExitStack
from itertools import islice

import jsonschema
import msgspec
import pytest
import zmq
from messages import decision, grant, status, withdrawal
from support import ROOT, cli, free_endpoint, free_port, plain_subscriber, running, sense, sensor_for, wait_for

from sdr_sense import AsyncSubscriber, Decision, Grant, InputError, Subscriber, Withdrawal
from sdr_sense.stream.keys import is_local, make_keys
from sdr_sense.stream.messages import schema
from sdr_sense.stream.pdu import Pdus, pdu

EXAMPLES = ROOT / "examples"


@pytest.fixture
def connect(request):
    """Makes a subscriber, and a function that sends to it. Within one process, a message arrives as it is sent."""
    with ExitStack() as stack:

        def make(kind=Subscriber, **options):
            sender = stack.enter_context(zmq.Context.instance().socket(zmq.XPUB))
            sender.linger = 0
            sender.bind(f"inproc://{request.node.name}")
            subscriber = kind(f"inproc://{request.node.name}", **options)
            stack.callback(subscriber.close)
            for _topic in range(4):
                sender.recv()

            def send(message, topic=b"decision"):
                sender.send_multipart([topic, message if isinstance(message, bytes) else json.dumps(message).encode()])

            return subscriber, send

        yield make


def test_channels_are_offered_only_until_they_expire(connect):
    subscriber, send = connect()
    assert subscriber.idle_channels() == []
    send(decision(extra={"from": "a later release"}))
    assert subscriber.idle_channels() == [0, 2]
    send(decision(1, left_s=-0.001))
    assert subscriber.idle_channels() == []


@pytest.mark.parametrize("state", ["fault", "stopped"])
def test_a_fault_or_a_stop_withdraws_the_channels(connect, state):
    subscriber, send = connect()
    send(decision())
    send(status("running"), b"status")
    assert subscriber.idle_channels() == [0, 2]
    send(status(state), b"status")
    assert (subscriber.idle_channels(), subscriber.status.state) == ([], state)


def test_clocks_that_disagree_offer_nothing(connect):
    subscriber, send = connect(clock_margin_s=10)
    send(decision(0, left_s=3600))
    assert (subscriber.idle_channels(), subscriber.health.from_the_future) == ([], 1)
    send(decision(1, left_s=9))
    assert subscriber.idle_channels() == []
    send(decision(2, left_s=50))
    assert subscriber.idle_channels() == [0, 2]


def test_a_clock_that_is_set_back_does_not_prolong_a_decision(connect, monkeypatch):
    subscriber, send = connect()
    frozen_ns = time.time_ns()
    monkeypatch.setattr(time, "time_ns", lambda: frozen_ns)
    send(decision(left_s=0.01, end_s=0.02))
    assert subscriber.receive(1).idle == [0, 2]
    wait_for(lambda: not subscriber.idle_channels())


def test_a_backlog_is_skipped_and_gaps_and_restarts_are_counted(connect):
    subscriber, send = connect()
    for message in (decision(5), decision(6), decision(9), decision(0, run_id="b"), decision(1, run_id="b")):
        send(message)
    assert subscriber.receive(0).seq == 1
    assert subscriber.receive(0.01) is None
    health = subscriber.health
    assert (health.received, health.skipped, health.missed, health.restarts) == (5, 4, 2, 1)


def test_a_logger_gets_the_backlog(connect):
    subscriber, send = connect(skip_backlog=False)
    for seq in range(500):
        send(decision(seq))
    assert [subscriber.receive(0).seq for _ in range(500)] == list(range(500))


def test_malformed_messages_are_counted_and_survived(connect):
    subscriber, send = connect()
    send(decision(3, states="BBB", idle=[]))
    wrong = [
        decision(4, version=2),
        decision(4, idle=[1]),
        decision(4, idle="all"),
        decision(2),
        decision(4, end_s=1e308),
    ]
    for message in [b"", b"\xff\xfe", b"{", b"[]", b'{"a":' * 100_000, b" " * 5_000_000, *wrong]:
        send(message)
    assert (subscriber.idle_channels(), subscriber.health.malformed) == ([], 11)
    send(decision(4))
    assert subscriber.idle_channels() == [0, 2]


def test_asyncio(connect):
    async def main():
        subscriber, send = connect(AsyncSubscriber)
        async with subscriber:
            assert await subscriber.receive(0.01) is None
            asyncio.get_running_loop().call_later(0.02, send, decision(7))
            async for received in subscriber:
                return received.seq, subscriber.idle_channels()
        return None

    assert asyncio.run(main()) == (7, [0, 2])


def test_nothing_is_offered_past_the_last_expiry_after_kill_9():
    endpoint = free_endpoint()
    options = ["--publish", endpoint, "--interval", "300ms", "--front-end", "filterbank"]
    with Subscriber(endpoint) as subscriber, running("run", *options) as sensor:
        wait_for(subscriber.idle_channels, patience_s=240)
        sensor.kill()
        sensor.wait()
        last_expiry_ns = time.time_ns() + 300_000_000
        wait_for(lambda: time.time_ns() > last_expiry_ns)
        assert subscriber.idle_channels() == []


def first_warning(*arguments):
    with running("listen", *arguments) as listener:
        return listener.stderr.readline()


def test_listen_says_why_nothing_comes(tmp_path):
    assert "Nothing is listening" in first_warning(f"tcp://127.0.0.1:{free_port()}")
    with socket.create_server(("127.0.0.1", 0)) as mute:
        assert "may not be a sensor" in first_warning(f"tcp://127.0.0.1:{mute.getsockname()[1]}")
    (public, secret), (_, stranger) = make_keys(tmp_path / "a"), make_keys(tmp_path / "b")
    endpoint = free_endpoint()
    with sensor_for("--publish", endpoint, "--secret-key", secret, "--allowed-keys", public):
        assert "give --sensor-key and --secret-key" in first_warning(endpoint)
        assert "refused these keys" in first_warning(endpoint, "--sensor-key", public, "--secret-key", stranger)


def test_curve_admits_only_allowed_keys_and_the_right_sensor(tmp_path):
    assert "to keep" in cli("keygen", "sensor", "mac", "stranger", cwd=tmp_path).stdout
    assert (tmp_path / "mac.key_secret").stat().st_mode & 0o077 == 0
    endpoint = free_endpoint()

    def subscribe(sensor, own):
        return Subscriber(endpoint, sensor_key=tmp_path / f"{sensor}.key", secret_key=tmp_path / f"{own}.key_secret")

    keys = ["--secret-key", tmp_path / "sensor.key_secret", "--allowed-keys", tmp_path / "mac.key"]
    with ExitStack() as stack:
        refused = [subscribe("sensor", "stranger"), subscribe("stranger", "mac"), Subscriber(endpoint)]
        for subscriber in refused:
            stack.enter_context(subscriber)
        allowed = stack.enter_context(subscribe("sensor", "mac"))
        stack.enter_context(running("run", "--publish", endpoint, *keys))
        assert all(allowed.receive(60) for _ in range(20))
        assert [(subscriber.receive(0.1), subscriber.status) for subscriber in refused] == [(None, None)] * 3


def test_a_subscriber_with_keys_accepts_nothing_from_an_open_sensor(tmp_path):
    public, secret = make_keys(tmp_path / "a")
    endpoint = free_endpoint()
    with (
        Subscriber(endpoint, sensor_key=public, secret_key=secret) as careful,
        Subscriber(endpoint) as careless,
        running("run", "--publish", endpoint),
    ):
        assert all(careless.receive(120) for _ in range(10))
        assert careful.receive(0.1) is None


def test_mistakes_with_keys_are_explained(tmp_path):
    public, secret = make_keys(tmp_path / "a")
    with pytest.raises(InputError, match="never replaced"):
        make_keys(tmp_path / "a")
    with pytest.raises(InputError, match="holds no secret key"):
        Subscriber(sensor_key=public, secret_key=public)
    with pytest.raises(InputError, match="names no key"):
        sense("--publish", free_endpoint(), "--secret-key", secret)


@pytest.mark.parametrize("option", ["--publish", "--gnuradio", "--claims"])
@pytest.mark.parametrize(
    "endpoint", ["tcp://*:5556", "tcp://0.0.0.0:5556", "tcp://[::]:5556", "tcp://127.0.0.1.example:1"]
)
def test_an_open_endpoint_beyond_loopback_is_refused_before_binding(option, endpoint):
    assert not is_local(endpoint)
    with pytest.raises(InputError, match="--allow-insecure"):
        sense(option, endpoint)


def test_real_messages_meet_the_published_schema():
    published = json.loads((ROOT / "docs" / "messages.schema.json").read_text())
    assert published == json.loads(json.dumps(schema())), "run: sdr-sense schema > docs/messages.schema.json"
    endpoint, topics = free_endpoint(), set()
    with (
        plain_subscriber(endpoint) as receive,
        running("run", "--publish", endpoint, "--set", "sensing.objective=busy"),
    ):
        while len(topics) < 2:
            topic, message = receive()
            jsonschema.validate(message, published)
            topics.add(topic)
    with pytest.raises(jsonschema.ValidationError):
        jsonschema.validate(decision(idle="all"), published)


def test_the_pdu_matches_gnu_radios_own_serialisation():
    assert pdu({"seq": 7}, bytes([1, 0, 1])).hex() == "0709070200037365710300000007060a00000000030100010001"


@pytest.mark.parametrize(
    ("band", "idle_mhz"),
    [(["--channels", 3], "914.900 915.100"), (["--band", "lorawan-eu868", "--start", "868M"], "868.100 868.500")],
)
@pytest.mark.paced
@pytest.mark.usefixtures("virtual_clock")
def test_a_real_flowgraph_receives_decisions_with_no_error_logged(band, idle_mhz):
    python = shutil.which("/usr/bin/python3")
    if python is None or subprocess.run([python, "-c", "import gnuradio.zeromq"], capture_output=True).returncode:
        pytest.skip("GNU Radio is not installed")
    endpoint, scene = free_endpoint(), ["--set", "sim.idle_probability=1", "--set", "sim.always_busy=1"]
    with running("run", "--publish", "none", "--gnuradio", endpoint, *band, "--front-end", "filterbank", *scene):
        done = subprocess.run(
            [python, EXAMPLES / "gnuradio_flowgraph.py", endpoint], capture_output=True, text=True, timeout=120
        )
    lines = done.stdout.splitlines()
    assert (done.returncode, done.stderr, len(lines)) == (0, "", 10)
    assert any(line.endswith(f"idle MHz: {idle_mhz}") for line in lines)


@pytest.mark.paced
@pytest.mark.usefixtures("virtual_clock")
def test_the_example_subscribers():
    endpoint = free_endpoint()
    with running("run", "--publish", endpoint, "--set", "sim.publish_truth=true", "--front-end", "filterbank"):
        tiny, mac = (
            subprocess.check_output([sys.executable, EXAMPLES / name, endpoint], text=True)
            for name in ("subscribe.py", "mac.py")
        )
    assert len(tiny.splitlines()) == 5
    sensing, blind = (line.split() for line in mac.splitlines()[:2])
    assert float(sensing[2]) > 0
    assert int(sensing[5]) < int(blind[5]) / 5
    assert len((EXAMPLES / "mac.py").read_text().splitlines()) < 60


def test_a_withdrawal_can_be_waited_for_until_a_newer_decision_outdates_it(connect):
    subscriber, send = connect()
    send(decision())
    assert subscriber.wait_for_withdrawal(0) is None
    send(withdrawal(0, [2]), b"withdraw")
    assert subscriber.wait_for_withdrawal(60).channels == [2]
    assert subscriber.idle_channels() == [0]
    send(withdrawal(0, [0]), b"withdraw")
    send(decision(1))
    assert subscriber.wait_for_withdrawal(0) is None
    assert subscriber.health.withdrawals == 2


def test_a_withdrawal_can_be_awaited(connect):
    subscriber, send = connect(AsyncSubscriber)
    send(decision())

    async def wait():
        asyncio.get_running_loop().call_soon(send, withdrawal(0, [2]), b"withdraw")
        return await subscriber.wait_for_withdrawal(60)

    assert asyncio.run(wait()).channels == [2]


@pytest.mark.paced
@pytest.mark.usefixtures("virtual_clock")
def test_a_flowgraph_gets_the_decision_again_without_the_withdrawn_channels():
    endpoint = free_endpoint()
    with (
        zmq.Context() as context,
        context.socket(zmq.SUB) as sub,
        running("run", "--gnuradio", endpoint, "--publish=none", "--front-end=filterbank", "--set=sim.traffic=packets"),
    ):
        sub.linger, sub.rcvtimeo = 0, 120_000
        sub.subscribe(b"")
        sub.connect(endpoint)
        before, after = sub.recv(), sub.recv()
        while b"withdrawn\x03\0\0\0\0" in after:
            before, after = after, sub.recv()
    assert before[:14] == after[:14]  # the same seq
    assert all(was >= now for was, now in zip(before[-32:], after[-32:], strict=True))
    assert sum(before[-32:]) > sum(after[-32:])


def test_a_withdrawal_is_sent_on_the_socket_as_the_sensor_made_it():
    endpoint, made = free_endpoint(), []
    options = "--front-end=filterbank", "--set=sim.traffic=packets", "--set=sim.idle_probability=0.2", "--seed=1"
    with sensor_for(*options, "--publish", endpoint) as sensor, zmq.Context.instance().socket(zmq.SUB) as listener:
        listener.linger = 0
        listener.subscribe(b"withdraw")
        listener.connect(endpoint)
        messages = sensor.messages()
        wait_for(lambda: made.append(next(messages)) or listener.poll(0), "a withdrawal on the socket")
        topic, body = listener.recv_multipart()
        made += islice(messages, 8)  # an interval is published whole before it is yielded
    assert topic == b"withdraw"
    assert json.loads(body) in [msgspec.to_builtins(message) for message in made]


def test_a_pdu_has_all_that_may_be_used_and_the_earliest_of_their_expiries():
    pdus, first = Pdus(), msgspec.convert(decision(), Decision)
    renewal = msgspec.convert(grant(0, [0, 1]), Grant)
    steps = [(first, b"\1\0\1", first), (renewal, b"\1\1\1", first)]
    steps += [(msgspec.convert(withdrawal(0, [2], at_s=4), Withdrawal), b"\1\1\0", renewal)]
    for message, channels, first_to_end in steps:
        pdu = pdus.after(message)
        assert pdu.endswith(channels)
        assert b"expires_unix_ns\x0b" + first_to_end.expires_unix_ns.to_bytes(8) in pdu
