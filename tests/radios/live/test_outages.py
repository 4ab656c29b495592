"""A radio that is unplugged, falls silent or fails in mid-run. ``pytest -s`` prints how soon the fault is out."""

import signal
import time

import pytest
from emulated import judged, listening, until, unwithheld, while_hung
from support import free_endpoint, running, sensor_for, wait_for

from sdr_sense.errors import RadioFault
from sdr_sense.model.channels import ChannelPlan

SMALL = ChannelPlan.even(915e6, 4, 50e3)
SETTINGS = ("agc", "center_hz", "rate_hz", "gain_db", "bandwidth_hz", "tx_center_hz", "tx_rate_hz", "tx_gain_db")


def first(heard, since_s, wait=wait_for, **wanted):
    """The arrival time of the first message since then whose fields pass the checks."""
    return wait(
        lambda: next(
            (
                arrival_s
                for arrival_s, _, message in list(heard)
                if arrival_s > since_s and all(key in message and check(message[key]) for key, check in wanted.items())
            ),
            None,
        ),
        f"a message with {', '.join(wanted)}",
    )


def is_fault(text):
    return text is not None and not text.startswith("bad samples")


def idle_between(heard, start_s, end_s):
    return [message for arrival_s, _, message in list(heard) if start_s < arrival_s < end_s and message.get("idle")]


@pytest.mark.parametrize("front_end", ["filterbank", "analog"])
@pytest.mark.paced
def test_a_stalled_and_then_unplugged_radio_is_reported_and_taken_up_again(emulator, front_end):
    endpoint = free_endpoint()
    options = emulator.options(front_end, SMALL)
    with listening(endpoint) as heard, running("run", *options, "--publish", endpoint) as process:
        for outage in ("stall", "unplug"):
            first(heard, time.perf_counter(), idle=bool)  # and so the next interval is yet to begin
            before = emulator.state()
            down_s = time.perf_counter()
            emulator.send("stall") if outage == "stall" else emulator.kill()
            fault_s = first(heard, down_s, while_hung, fault=is_fault)
            print(f"\n{emulator.kind} {front_end} {outage}: fault after {fault_s - down_s:.2f} s")
            time.sleep(0.4)
            up_s = time.perf_counter()
            if outage == "stall":
                emulator.send("resume")
            else:
                emulator.start("--wiring", before["wiring"], "--center", "2e9")
            first(heard, up_s, idle=bool)
            first(heard, up_s, state="running".__eq__)
            # An interval that was sensed just before the outage may still be on its way out.
            assert len(idle_between(heard, down_s, fault_s)) <= 1
            assert not idle_between(heard, fault_s, up_s)
            after = emulator.state()
            assert [after[key] for key in SETTINGS] == [before[key] for key in SETTINGS]
        process.terminate()
        assert process.wait(60) == 0
    assert not emulator.state_after_any_burst()["tx_on"]


@pytest.mark.paced
def test_an_outage_between_long_intervals_is_reported_before_the_next(emulator):
    endpoint = free_endpoint()
    options = [*emulator.options(interval="120"), "--set", "sensing.slots=4000"]
    with listening(endpoint) as heard, running("run", *options, "--publish", endpoint):
        first(heard, 0, states=bool)
        down_s = time.perf_counter()
        emulator.send("stall")
        fault_s = first(heard, down_s, while_hung, fault=is_fault)
        assert sum("states" in message for arrival_s, _, message in list(heard) if arrival_s < fault_s) == 1


def test_no_old_samples_are_handed_out_after_an_unplug(emulator):
    with sensor_for(*emulator.options(interval="100ms")) as sensor:
        decisions = sensor.decisions()
        until(decisions, lambda decision: decision.idle)
        time.sleep(0.1)  # the queues fill with an empty band
        emulator.kill()
        for _ in range(2):
            decision = next(decisions)
            assert set(decision.states) == {"?"}
            assert "fault" in decision.flags


@pytest.mark.parametrize(
    ("kind", "fault"), [("pluto", "timeout"), ("pluto", "error"), ("pluto", "busy"), ("soapy", "error")]
)
def test_an_error_from_the_radio_costs_some_intervals_and_no_more(emulators, kind, fault):
    emulator = emulators(kind)
    emulator.occupy([2])
    with sensor_for(*emulator.options(interval="100ms")) as sensor:
        decisions = sensor.decisions()
        until(decisions, judged)
        emulator.fault(fault)
        assert set(until(decisions, lambda decision: "fault" in decision.flags, most=3)[-1].states) == {"?"}
        assert until(decisions, unwithheld)[-1].states == "IIBIIIII"
        assert sensor.counters["reconnects"] == 1
    assert emulator.state()["streams"] == 0


def test_clipping_is_reported_and_passes(emulator):
    with sensor_for(*emulator.options(interval="100ms")) as sensor:
        decisions = sensor.decisions()
        emulator.occupy([2], snr_db=70)
        assert not until(decisions, lambda decision: "clipped" in decision.flags)[-1].idle
        emulator.occupy([])
        until(decisions, lambda decision: decision.idle)


@pytest.mark.paced
def test_subscribers_hear_of_the_fault_before_a_driver_aborts(soapy):
    soapy.fault("abort_on_release", -1)
    endpoint = free_endpoint()
    with listening(endpoint) as heard, running("run", *soapy.options(), "--publish", endpoint) as process:
        first(heard, 0, idle=bool)
        soapy.kill()
        assert process.wait(60) == -signal.SIGABRT
        assert not idle_between(heard, first(heard, 0, fault=is_fault), time.perf_counter())


def test_a_radio_that_is_not_there_is_named(emulator):
    options = emulator.options()
    emulator.kill()
    with pytest.raises(RadioFault, match=str(emulator.port)):
        sensor_for(*options)
