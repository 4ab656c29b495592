"""examples/subscriber.c, compiled with sanitisers, against a mock and against the sensor."""

import json
import subprocess
import time

import pytest
import zmq
from emulated import require_c
from messages import decision, grant, status, withdrawal
from support import ROOT, free_endpoint, running

BOTH, NONE = "may use, in MHz: 1000 1002\n", "may use, in MHz: none\n"


@pytest.fixture(scope="module")
def program(tmp_path_factory):
    require_c()
    path = tmp_path_factory.mktemp("c") / "subscriber"
    checks = ["-std=c11", "-Wall", "-Wextra", "-Wpedantic", "-Werror", "-fsanitize=undefined", "-fno-sanitize-recover"]
    subprocess.run(["cc", *checks, ROOT / "examples/subscriber.c", "-o", path, "-lzmq", "-ljansson"], check=True)
    return path


@pytest.fixture
def mock(program):
    """Functions to publish to the program and to read its next line. It has been granted two channels."""
    endpoint = free_endpoint()
    with zmq.Context() as context, context.socket(zmq.XPUB) as publisher, running(endpoint, command=[program]) as c:
        publisher.linger, publisher.rcvtimeo = 0, 60_000
        publisher.bind(endpoint)
        assert len({publisher.recv() for _ in range(5)}) == 5

        def send(topic, *bodies):
            frames = (body if isinstance(body, bytes) else json.dumps(body).encode() for body in bodies)
            publisher.send_multipart([topic.encode(), *frames])

        send("decision", decision(5, left_s=3000, end_s=3600))
        assert c.stdout.readline() == BOTH
        yield send, c.stdout.readline
        assert c.poll() is None


def test_a_withdrawal_takes_its_channels_and_an_old_one_none(mock):
    send, read = mock
    send("status", status("running"))
    send("withdraw", withdrawal(4, [2]))
    send("withdraw", withdrawal(5, [0]))
    assert read() == "may use, in MHz: 1002\n"


def test_a_grant_ends_at_its_expiry_without_any_message(mock):
    send, read = mock
    brief = decision(6, left_s=0.3)
    send("decision", brief)
    assert read() == NONE
    assert time.time_ns() >= brief["expires_unix_ns"]


def test_a_grant_gives_a_channel_again_and_outlasts_its_decision(mock):
    send, read = mock
    send("withdraw", withdrawal(5, [0]))
    assert read() == "may use, in MHz: 1002\n"
    send("grant", grant(5, [0]))
    assert read() == BOTH
    send("decision", decision(6, left_s=-1))
    assert read() == NONE
    send("grant", grant(6, [1]))
    assert read() == "may use, in MHz: 1001\n"


def test_an_uneven_plan_has_its_own_frequencies(mock):
    send, read = mock
    send("plan-decision", decision(6, version=2, centers_hz=[433.92e6, 1, 915.33e6], widths_hz=[1, 1, 1]))
    assert read() == "may use, in MHz: 433.92 915.33\n"


@pytest.mark.parametrize(
    ("topic", "bodies"),
    [
        ("status", [status("fault")]),
        ("status", [status("running", run_id="b")]),
        ("withdraw", [withdrawal(6, [])]),
        ("withdraw", [withdrawal(5, [10**6])]),
        ("withdraw", [withdrawal(5, "0")]),
        ("decision", [decision(6, left_s=-1)]),
        ("decision", [decision(6, left_s=3000)]),
        ("decision", [decision(5, left_s=3000, end_s=3600)]),
        ("decision", [decision(6, left_s=3000, end_s=3600, idle=[1])]),
        ("decision", [decision(6, left_s=3000, end_s=3600, idle=[3])]),
        ("decision", [decision(6, left_s=3000, end_s=3600, version=3)]),
        ("decision", [decision(6, left_s=3000, end_s=3600), b"more"]),
        ("decision", [decision(6, expires_unix_ns=-(2**63))]),
        ("decision", [decision(6, left_s=3000, end_s=3600, flags=["fault"])]),
        ("grant", [grant(6, [1])]),
        ("grant", [grant(5, [3])]),
        ("grant", [grant(5, [1], left_s=3000)]),
        ("decision", [b"{"]),
        ("decision", []),
        ("decision" * 9, [b"[]"]),
    ],
)
def test_whatever_is_doubtful_ends_the_grant(mock, topic, bodies):
    send, read = mock
    send(topic, *bodies)
    assert read() == NONE
    send("decision", decision(7))
    assert read() == BOTH


@pytest.mark.paced
@pytest.mark.usefixtures("virtual_clock")
def test_it_gets_the_idle_channels_of_the_sensor(program):
    endpoint, scene = free_endpoint(), ("--set=sim.always_busy=1", "--set=sim.always_idle=0,2")
    sensor = "run", "--channels", 3, "--front-end", "filterbank", "--interval", "200ms", *scene, "--publish", endpoint
    with running(*sensor):
        lines = subprocess.check_output([program, endpoint, "10"], text=True, timeout=240).splitlines()
    assert "may use, in MHz: 914.9 915.1" in lines
    assert not any("915" in line.split() for line in lines)
