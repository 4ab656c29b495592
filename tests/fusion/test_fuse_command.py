"""Fusion through real processes."""

import re
import subprocess
import sys
import urllib.request
from contextlib import ExitStack

import pytest
from support import all_messages, cli, free_endpoint, free_port, running, sense, story, wait_for

from sdr_sense import InputError, Subscriber
from sdr_sense.policies.quiet_periods import is_common_quiet_period

QUIET = ["--channels", 4, "--channel-width", "10k", "--front-end", "filterbank", "--set", "sim.idle_probability=1"]


def sensor(endpoint, busy, *options):
    scene = [*QUIET, "--set", f"sim.always_busy={busy}", "--set", f"stream.sensor_id=<s{busy}>"]
    return running("run", *scene, "--interval", "250ms", "--align", "--publish", endpoint, *options)


def states_of(subscriber):
    subscriber.receive(0.05)
    return [report.state for report in subscriber.status.sensors] if subscriber.status else None


def test_a_killed_sensor_takes_its_channels_along_and_brings_them_back():
    first, second, fused, again, port = *(free_endpoint() for _ in range(4)), free_port()
    with (
        sensor(first, 0),
        sensor(second, 1) as doomed,
        running("fuse", first, second, "--publish", fused),
        running("fuse", fused, "--publish", again),
        running("dashboard", fused, "--port", port),
        Subscriber(second, skip_backlog=False) as witness,
        Subscriber(again, skip_backlog=False) as mac,
        Subscriber(fused) as operator,
    ):
        wait_for(lambda: mac.idle_channels() == [2, 3])
        assert "simulated" in mac.receive(0).flags
        doomed.kill()
        doomed.wait()
        wait_for(lambda: states_of(operator) == ["running", "silent"])
        last_expiry_ns = max(decision.expires_unix_ns for decision in iter(lambda: witness.receive(0), None))
        offers = [decision for decision in iter(lambda: mac.receive(0), None) if decision.idle]
        assert all(decision.expires_unix_ns <= last_expiry_ns for decision in offers)
        assert mac.idle_channels() == []

        def metrics():
            return urllib.request.urlopen(f"http://127.0.0.1:{port}/metrics").read().decode()

        wait_for(lambda: re.search(r'sensor_state\{.*sensor_id="<s1>",state="silent"\} 1', metrics()))
        assert "sdr_sense_sensor_age_seconds{" in metrics() and "sdr_sense_sensor_clock_offset_seconds{" in metrics()
        with sensor(second, 3):
            wait_for(lambda: mac.idle_channels() == [1, 2])


def test_curve_works_on_both_sides_and_claims_reach_every_sensor(tmp_path):
    cli("keygen", "a", "b", "fuse", "mac", cwd=tmp_path)
    ends, fused, claims = {"a": free_endpoint(), "b": free_endpoint()}, free_endpoint(), free_endpoint()

    def keys(own, allowed):
        return ["--secret-key", tmp_path / f"{own}.key_secret", "--allowed-keys", tmp_path / f"{allowed}.key"]

    def subscriber(endpoint, other, own, **options):
        return Subscriber(
            endpoint, sensor_key=tmp_path / f"{other}.key", secret_key=tmp_path / f"{own}.key_secret", **options
        )

    with ExitStack() as field:
        for name, endpoint in ends.items():
            field.enter_context(sensor(endpoint, 0, *keys(name, "fuse"), "--claims", "tcp://127.0.0.1:*"))
        upstream = [word for name in ends for word in ("--sensor-key", tmp_path / f"{name}.key")]
        field.enter_context(
            running("fuse", *ends.values(), *upstream, *keys("fuse", "mac"), "--publish", fused, "--claims", claims)
        )
        mac = field.enter_context(subscriber(fused, "fuse", "mac", claims=claims))
        stranger = field.enter_context(Subscriber(fused))
        wait_for(lambda: mac.idle_channels() == [1, 2, 3])
        for name, endpoint in ends.items():
            with subscriber(endpoint, name, "fuse") as direct:
                wait_for(
                    lambda: (
                        mac.claim(2, 0.01)
                        and direct.receive(0.05)
                        and direct.status
                        and direct.status.counters.get("claims")
                    )
                )
        assert stranger.receive(0) is None


def test_aligned_intervals_end_on_the_wall_clock_and_share_their_quiet_periods(tmp_path):
    options = [*QUIET, "--interval", "60ms", "--no-watch", "--intervals", 41, "--record", tmp_path / "a"]
    live = all_messages(*options, "--pace", "--align")
    ends = [decision.expires_unix_ns / 60e6 for decision in live]
    assert sorted(abs(end - round(end)) for end in ends)[len(ends) // 2] < 0.01
    first = round(sorted(end - decision.seq for end, decision in zip(ends, live, strict=True))[len(ends) // 2]) - 1
    quiet = [decision.seq for decision in live if "quiet_period" in decision.vetoes]
    assert quiet == [seq for seq in range(41) if is_common_quiet_period(first + seq)] != []
    assert story(all_messages(tmp_path / "a.sigmf-meta")) == story(live)
    assert sum(map(is_common_quiet_period, range(3200))) == 100


def test_shadowing_has_its_median_and_spread():
    options = [
        "--channels",
        400,
        "--channel-width",
        "1k",
        "--front-end",
        "filterbank",
        "--no-watch",
        "--intervals",
        1,
        "--seed",
        0,
    ]
    scene = ["--set=sim.idle_probability=0", "--set=sim.snr_db=30", "--set=sim.shadowing_db=4", "--set=sim.adc_bits=16"]
    energies = sorted(test.energy for test in sense(*options, *scene)[0].tests)
    assert energies[len(energies) // 2] == pytest.approx(1000, rel=0.3)
    assert energies[336] / energies[64] == pytest.approx(10**0.8, rel=0.3)


def test_fuse_imports_no_numeric_library():
    check = (
        "import sys, sdr_sense.cli.main, sdr_sense.cli.fuse; assert not {'numpy', 'scipy', 'numba'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", check], check=True)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["5601", "localhost:5601"], "given twice"),
        (["5601", "--publish", "5601"], "another --publish"),
        (["5601", "--quorum", 2], "from 1 to the 1"),
        (["5601", "--sensor-key", "a.key"], "needs --secret-key"),
        (["5601", "--clock-margin", "-1ms"], "from 0 to 60"),
        (["nonsense://x", "--publish", "none"], "cannot connect"),
    ],
)
def test_a_mistake_is_explained(options, message):
    assert message in cli("fuse", *options, status=2).stderr


def test_a_subscriber_that_is_given_a_list_points_to_fuse():
    with pytest.raises(InputError, match="sdr-sense fuse"):
        Subscriber([free_endpoint(), free_endpoint()])
