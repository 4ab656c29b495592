"""Fusion without sockets, on a clock that the test sets."""

import json
from types import SimpleNamespace

import msgspec
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from messages import decision, grant, status, withdrawal

from sdr_sense import Decision, Grant, Withdrawal
from sdr_sense.fusion import fuser, member
from sdr_sense.fusion.service import claims_endpoint
from sdr_sense.stream import trust
from sdr_sense.stream.messages import Claim, parse_decision

MS = 1_000_000
EPOCH_NS = 1_800_000_000_000 * MS


class Bench:
    """A fuser, and a subscriber's trust in what it says. Time is in ms."""

    def __init__(self, patch, sensors, quorum=None, margin_ms=0):
        self.now_ms = 0
        clock = SimpleNamespace(
            time_ns=lambda: EPOCH_NS + self.now_ms * MS, monotonic_ns=lambda: (1 + self.now_ms) * MS
        )
        for module in fuser, member, trust:
            patch.setattr(module, "time", clock)
        self.sensors = [member.Member(f"s{i}", margin_ms * MS) for i in range(sensors)]
        self.fuser = fuser.Fuser(self.sensors, quorum, "fuse", "f")
        self.trust, self.said, self.seqs = trust.Trust(trust.Health(), 0, False), [], [0] * sensors
        self.names = [f"s{i}" for i in range(sensors)]

    def send(self, sensor, topic, message):
        message = {**message, "sensor_id": self.names[sensor]}
        self.fuser.take(self.sensors[sensor], [topic.encode(), json.dumps(message).encode()])
        self.wait(0)

    def decide(self, sensor, states, left_ms=40, **fields):
        self.seqs[sensor] += 1
        message = says(states, self.seqs[sensor], self.now_ms + left_ms, left_ms, **fields)
        self.send(sensor, "decision" if message["version"] == 1 else "plan-decision", message)

    def grant(self, sensor, channels, left_ms):
        times = {"at_s": 3 + self.now_ms / 1e3, "until_s": 3 + (self.now_ms + left_ms) / 1e3}
        times["expires_unix_ns"] = EPOCH_NS + (self.now_ms + left_ms) * MS
        self.send(sensor, "grant", grant(self.seqs[sensor], channels, **times))

    def usable(self):
        return sorted({channel for lease in self.trust.leases() for channel in lease.channels})

    def wait(self, ms):
        for step in range(ms + 1):
            self.now_ms += bool(step)
            for message in self.fuser.speak():
                self.said.append(message)
                if isinstance(message, Decision):
                    self.trust.take_decision(parse_decision(msgspec.json.encode(message)))
                elif isinstance(message, Grant):
                    self.trust.take_grant(message)
                else:
                    self.trust.take_withdrawal(message)

    def offered(self):
        current = self.trust.current()
        return [] if current is None else current.idle

    def offered_mhz(self):
        current = self.trust.current()
        return [(current.center_hz(i) / 1e6, current.width_hz(i) / 1e6) for i in self.offered()]


def says(states, seq, expires_ms, interval_ms, **fields):
    idle = [i for i, state in enumerate(states) if state == "I"]
    timing = {"expires_unix_ns": EPOCH_NS + expires_ms * MS, "end_s": interval_ms / 1e3, "sensed_s": 0}
    return decision(
        seq, states=states, idle=idle, p_idle=[0.9 if s == "I" else 0.1 for s in states], **timing, **fields
    )


@pytest.fixture
def bench(monkeypatch):
    return lambda *args, **options: Bench(monkeypatch, *args, **options)


def test_renewals_leave_no_gap_and_no_decision_covers_the_sensors_tests(bench):
    field = bench(2)
    for _ in range(3):
        for sensor in 0, 1:
            field.decide(sensor, "IIB", 37)
        field.wait(27)
        field.grant(0, [0, 1], 40)
        field.grant(1, [0], 40)
        field.wait(9)
        assert field.usable() == [0, 1]
        for _ in range(4):
            field.wait(1)
            assert (field.usable(), field.offered()) == ([0], [])
    field.wait(27)
    assert field.usable() == []


@pytest.mark.parametrize("quorum", [None, 1])
def test_a_channel_comes_back_once_every_sensor_grants_it_and_goes_with_a_withdrawal_or_a_fault(bench, quorum):
    field = bench(2, quorum)
    for sensor in 0, 1:
        field.decide(sensor, "IBB")
    field.grant(0, [1, 2], 40)
    assert field.usable() == [0]
    field.grant(1, [1, 2], 40)
    assert field.usable() == [0, 1, 2]
    field.send(1, "withdraw", withdrawal(1, [2]))
    assert field.usable() == [0, 1]
    for sensor in 0, 1:
        field.send(sensor, "status", status("fault"))
    assert field.usable() == []


@given(
    st.lists(
        st.tuples(
            st.integers(0, 1),
            st.sampled_from(["decide", "grant", "grant", "withdraw"]),
            st.sets(st.integers(0, 2)),
            st.integers(0, 25),
        ),
        max_size=25,
    )
)
def test_with_grants_nothing_is_usable_that_some_sensor_does_not_offer(steps):
    with pytest.MonkeyPatch.context() as patch:
        field, ends_ms = Bench(patch, 2), [[0] * 3, [0] * 3]
        for sensor, kind, channels, wait_ms in steps:
            for channel in range(3) if kind == "decide" else channels:
                ends_ms[sensor][channel] = field.now_ms + 40 * (channel in channels and kind != "withdraw")
            if kind == "decide":
                field.decide(sensor, "".join("I" if channel in channels else "B" for channel in range(3)))
            elif kind == "grant":
                field.grant(sensor, sorted(channels), 40)
            else:
                field.send(sensor, "withdraw", withdrawal(field.seqs[sensor], sorted(channels)))
            for _ in range(wait_ms):
                assert all(field.now_ms < ends[channel] for ends in ends_ms for channel in field.usable())
                field.wait(1)


def test_a_channel_is_idle_while_all_say_so_and_expires_with_the_first(bench):
    field = bench(2)
    field.decide(0, "IIB?", 40, tests=[{"channels": [2], "energy": 9, "threshold": 2}], flags=["replay"])
    assert field.offered() == []
    field.decide(1, "IBII", 30, vetoes={"atsc": [1]})
    fused = field.said[-1]
    assert (fused.version, fused.first_center_hz, fused.states, fused.p_idle) == (1, 1e9, "IBB?", [0.9, 0.1, 0.1, 0.1])
    assert (fused.flags, fused.vetoes, fused.tests[0].energy) == (["replay"], {"atsc": [1]}, 9)
    assert fused.expires_unix_ns == EPOCH_NS + 30 * MS
    field.wait(29)
    assert field.offered() == [0]
    field.wait(1)
    assert field.offered() == []


def test_sensors_in_step_give_one_decision_an_interval(bench):
    field = bench(4)
    for _ in range(10):
        for sensor in range(4):
            field.decide(sensor, "IB", 37 - sensor)
            field.wait(1)
        assert field.offered() == [0]
        field.wait(36)
    assert [message.idle for message in field.said][-9:] == [[0]] * 9
    assert len(field.said) <= 11


def test_a_withdrawal_passes_at_once_and_a_fault_also_replaces_the_decision(bench):
    field = bench(2)
    field.decide(0, "III")
    field.decide(1, "III")
    field.send(1, "withdraw", withdrawal(1, [2], reason="clipped"))
    assert (type(field.said[-1]), field.said[-1].channels, field.said[-1].reason) == (Withdrawal, [2], "clipped")
    assert field.offered() == [0, 1]
    field.send(0, "status", status("fault", fault="unplugged"))
    assert (field.said[-2].channels, field.said[-1].idle, field.said[-1].flags) == ([0, 1], [], ["sensor_missing"])
    assert (field.sensors[0].report().state, field.sensors[0].report().fault) == ("fault", "unplugged")


def test_channels_are_matched_by_frequency(bench):
    field = bench(3)
    field.decide(0, "IIIB")  # 999.5 to 1003.5 MHz
    field.decide(1, "III", first_center_hz=1000.5e6, channel_width_hz=2e6)  # 999.5 to 1005.5
    far = {"version": 2, "centers_hz": [433e6, 1000.1e6], "widths_hz": [2e5, 1e5], "names": ["far", "inside"]}
    field.decide(2, "IB", **far)
    assert field.said[-1].version == 2
    assert field.offered_mhz() == [(433, 0.2), (1001, 1), (1002, 1), (1004.5, 2)]
    wide = field.said[-1].centers_hz.index(1000.5e6)
    claims = field.fuser.translate(Claim(version=1, channel=wide, start_unix_ns=1, end_unix_ns=2))
    assert [(sensor.endpoint, claim.channel) for sensor, claim in claims] == [
        ("s0", 0),
        ("s0", 1),
        ("s1", 0),
        ("s2", 1),
    ]


def test_bands_that_adjoin_stay_one_grid_and_each_outlasts_the_other(bench):
    field = bench(2)
    field.decide(0, "II", 10)
    field.decide(1, "II", 100, first_center_hz=1002e6)
    assert (field.said[-1].version, field.offered()) == (1, [0, 1, 2, 3])
    field.wait(10)
    assert field.offered() == [2, 3]


def test_overlapping_channels_of_one_plan_keep_their_own_verdicts(bench):
    field, wifi = bench(2), {"version": 2, "centers_hz": [2417e6, 2412e6], "widths_hz": [2e7, 2e7]}
    field.decide(0, "IB", **wifi)
    field.decide(1, "II", **wifi)
    assert field.offered_mhz() == [(2417, 20)]


def test_a_quorum_does_without_the_missing_but_never_overrules_the_present(bench):
    field = bench(3, quorum=2)
    field.decide(0, "III")
    assert field.offered() == []
    field.decide(1, "II?")
    assert (field.offered(), field.said[-1].flags) == ([0, 1], ["sensor_missing"])
    field.decide(2, "IBI")
    assert field.offered() == [0]
    field.wait(41)
    field.decide(0, "III", 200)
    field.decide(1, "III", 200)
    assert field.offered() == [], "the third is only due"
    field.wait(60)
    assert field.offered() == [0, 1, 2]


def test_a_quorum_does_not_do_without_a_sensor_that_a_user_clips(bench):
    field = bench(2, quorum=1)
    for _ in range(200):
        field.decide(1, "???", flags=["clipped"])
        field.send(1, "status", status("fault", fault="bad samples: clipped"))
        field.decide(0, "III", 50)
        field.wait(45)
    assert not any(message.idle for message in field.said)


@pytest.mark.parametrize("heard", ["busy", "withdrawn", "atsc", "held", "floor_doubtful"])
def test_a_user_that_a_sensor_has_heard_outlasts_its_faults_for_a_while(bench, heard):
    field = bench(2, quorum=1)
    vetoes = {"quiet_period": [2]} | ({} if heard in ("busy", "withdrawn") else {heard: [1]})
    field.decide(1, {"busy": "IB?", "withdrawn": "II?"}.get(heard, "I??"), vetoes=vetoes)
    if heard == "withdrawn":
        field.send(1, "withdraw", withdrawal(1, [1]))
    field.send(1, "status", status("fault"))
    offers = []
    for _ in range(130):
        field.decide(0, "III")
        offers.append(field.offered())
        field.wait(40)
        field.decide(1, "???", flags=["late"])
    assert offers[:125] == [[0, 2]] * 125 and offers[-1] == [0, 1, 2]


def test_one_sensor_under_two_addresses_makes_no_quorum_of_two(bench):
    field = bench(2, quorum=2)
    field.names = ["same", "same"]
    field.decide(0, "I")
    field.decide(1, "I")
    assert field.offered() == []


def test_a_sensor_whose_tests_are_not_read_has_its_full_say(bench):
    field = bench(2)
    field.sensors[1] = member.Member("brief", 0, reads_tests=False)
    field.decide(0, "II", tests=[{"channels": [0], "energy": 1, "threshold": 2}])
    field.decide(1, "IB", tests=[{"channels": [1], "energy": 9, "threshold": 2}])
    assert (field.said[-1].states, [test.energy for test in field.said[-1].tests]) == ("IB", [1])


def test_a_clock_that_is_too_far_ahead_is_refused_and_named(bench):
    field = bench(1, margin_ms=2)
    field.send(0, "status", status("running", unix_ns=EPOCH_NS + 10 * MS))
    field.decide(0, "I")
    report = field.sensors[0].report()
    assert (field.offered(), report.state, report.clock_offset_s) == ([], "clock_ahead", 0.01)


@pytest.mark.parametrize(
    ("sensor", "stated", "meant"),
    [
        ("tcp://127.0.0.2:1", "tcp://127.0.0.9:7", "tcp://127.0.0.2:7"),
        ("ipc:///a", "ipc:///b", "ipc:///b"),
        ("tcp://roof.invalid:1", "ipc:///b", None),
        ("tcp://127.0.0.1:1", "none", None),
        ("tcp://127.0.0.1:1", 7, None),
    ],
)
def test_claims_go_only_to_the_sensors_own_host(sensor, stated, meant):
    assert claims_endpoint(sensor, stated) == meant


MARGIN_MS = 3
PLANS = [(1000, 1, 4), (1000, 1, 4), (1000.5, 2, 2), (1002, 1, 4)]
DELAYS = st.sampled_from([0, 0, 0, 1, 2, 7, 30, None])  # None is a loss
INTERVALS = st.tuples(
    st.text("IIIIIB?", min_size=4, max_size=4),
    DELAYS,
    st.none() | st.tuples(st.integers(0, 3), st.integers(2, 9), DELAYS),
    st.sampled_from([False] * 6 + [True]),
)
SENSORS = st.tuples(
    st.sampled_from(PLANS),
    st.sampled_from([10, 20]),
    st.sampled_from([0, 0, 0, 4]),
    st.integers(-MARGIN_MS, MARGIN_MS),
    st.lists(INTERVALS, min_size=5, max_size=5),
)


def deliveries(index, plan, interval_ms, phase_ms, offset_ms, intervals):
    """(arrival, sensor, topic, message, true expiry)"""
    first_mhz, width_mhz, channels = plan
    run, seq = 0, 0
    for k, (states, delay_ms, taken_back, restarts) in enumerate(intervals):
        run, seq = (run + 1, 0) if restarts else (run, seq + 1)
        start_ms = phase_ms + k * interval_ms
        grid = {"first_center_hz": first_mhz * 1e6, "channel_width_hz": width_mhz * 1e6, "run_id": str(run)}
        message = says(states[:channels], seq, start_ms + interval_ms + offset_ms, interval_ms, **grid)
        if delay_ms is not None:
            yield start_ms + 1 + delay_ms, index, "decision", message, start_ms + interval_ms
        if taken_back is not None and taken_back[2] is not None:
            channel, at_ms, late_ms = taken_back
            yield start_ms + at_ms + late_ms, index, "withdraw", withdrawal(seq, [channel], run_id=str(run)), None


def allows(received, now_ms, plan, low_mhz, high_mhz):
    """Whether a sensor has said, of each of its channels there, that it is idle now."""
    first_mhz, width_mhz, channels = plan
    taken = {(m["run_id"], m["seq"], c) for _, _, topic, m, _ in received if topic == "withdraw" for c in m["channels"]}
    valid = [m for _, _, topic, m, expiry_ms in received if topic == "decision" and now_ms < expiry_ms]
    centers = enumerate(first_mhz + i * width_mhz for i in range(channels))
    there = [i for i, mhz in centers if mhz + width_mhz / 2 > low_mhz and mhz - width_mhz / 2 < high_mhz]
    return all(any(i in m["idle"] and (m["run_id"], m["seq"], i) not in taken for m in valid) for i in there)


def test_it_never_offers_what_a_required_sensor_does_not():
    offers = []

    @settings(max_examples=max(300, settings().max_examples))
    @given(st.lists(SENSORS, min_size=1, max_size=3))
    def check(sensors):
        post = [delivery for i, sensor in enumerate(sensors) for delivery in deliveries(i, *sensor)]
        with pytest.MonkeyPatch.context() as patch:
            field = Bench(patch, len(sensors), margin_ms=MARGIN_MS)
            for now_ms in range(110):
                for _, sensor, topic, message, _ in (delivery for delivery in post if delivery[0] == now_ms):
                    field.send(sensor, topic, message)
                for center_mhz, width_mhz in field.offered_mhz():
                    offers.append(len(sensors))
                    for i, (plan, *_) in enumerate(sensors):
                        received = [delivery for delivery in post if delivery[1] == i and delivery[0] <= now_ms]
                        assert allows(received, now_ms, plan, center_mhz - width_mhz / 2, center_mhz + width_mhz / 2)
                field.wait(1)

    check()
    assert min(offers.count(sensors) for sensors in (1, 2, 3)) > 100
