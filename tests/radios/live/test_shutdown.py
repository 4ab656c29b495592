"""However a run ends, the transmitter is off and the process has not crashed."""

import json
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
from emulated import until
from support import COMMAND, free_endpoint, full_pipe, plain_subscriber, running, sensor_for, wait_for

from sdr_sense.model.channels import ChannelPlan

SMALL = ChannelPlan.even(915e6, 2, 100e3)
# The traceback keeps every frame alive until the interpreter ends.
RAISING = """
import subprocess
import sys
import time
from sdr_sense.engine.loop import Engine
from sdr_sense.radios.opening import open_source
from sdr_sense.cli.options import settings_layers
from sdr_sense.cli.parser import build_parser

def main():
    with Engine(open_source(settings_layers(build_parser().parse_args()))) as sensor:
        for decision in sensor.decisions():
            print("{}", flush=True)
            raise ZeroDivisionError
main()
"""


def assert_silent(emulator):
    state = emulator.state_after_any_burst()
    assert state["transmitted"] and not state["tx_on"]
    assert state["tx_gain_db"] == {"pluto": -89.75, "soapy": 0}[emulator.kind]
    assert not state.get("tx_sending")


@pytest.mark.parametrize("ending", ["normal", "exception", "SIGINT", "SIGTERM"])
def test_the_transmitter_is_off_after_any_ending(emulator, ending):
    command = [sys.executable, "-c", RAISING] if ending == "exception" else COMMAND
    options = [*emulator.options("analog", SMALL), "--publish", "none", "--json"]
    with running("run", *options, *["--intervals", 2] * (ending == "normal"), command=command) as process:
        assert json.loads(process.stdout.readline()) is not None
        if ending.startswith("SIG"):
            process.send_signal(getattr(signal, ending))
        assert process.wait(60) == (ending == "exception")
        errors = process.stderr.read()
    assert errors.count("Traceback") == errors.count("\nZeroDivisionError") == (ending == "exception")
    assert_silent(emulator)


def test_a_signal_during_start_up_switches_the_transmitter_off(emulator):
    with running("run", *emulator.options("analog"), "--publish", "none") as process:
        wait_for(lambda: emulator.state()["transmitted"])
        process.terminate()
        assert process.wait(60) == 0
    assert_silent(emulator)


def test_an_interrupt_inside_a_read_leaves_nothing_open(emulator):
    def interrupt(*_):
        raise KeyboardInterrupt

    previous = signal.signal(signal.SIGALRM, interrupt)
    try:
        with pytest.raises(KeyboardInterrupt) as caught, emulator.radio() as radio:
            radio.set_sample_rate(250e3)
            radio.prepare_tx(515e6, 1e6, None)
            radio.transmit(np.full(64, 0.5, np.complex64))
            signal.setitimer(signal.ITIMER_REAL, 0.2)
            while True:
                radio.receive(100_000, 0.0)
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, previous)
    assert caught.traceback  # which still holds the frames of the read
    assert emulator.state()["streams"] == 0
    assert_silent(emulator)


@pytest.mark.parametrize("front_end", ["filterbank", "digital"])
def test_a_receive_only_run_never_transmits(emulator, front_end):
    with sensor_for(*emulator.options(front_end, interval="100ms")) as sensor:
        decisions = sensor.decisions()
        until(decisions, lambda decision: decision.idle)
        assert not emulator.state()["tx_on"]  # a Pluto starts with its TX LO powered
        emulator.fault("error")
        until(decisions, lambda decision: "fault" in decision.flags)
        until(decisions, lambda decision: decision.idle)
    state = emulator.state()
    assert not (state["tx_on"] or state["transmitted"] or state.get("tx_power_ups") or state.get("bursts"))


@pytest.mark.paced
def test_sigterm_ends_an_analog_run_whose_stdout_is_stuck(emulator):
    """``pytest -s`` prints how soon."""
    endpoint = free_endpoint()
    options = map(str, [*emulator.options("analog", SMALL), "--json", "--publish", endpoint])
    with full_pipe() as stuck, plain_subscriber(endpoint) as receive:
        process = subprocess.Popen([*COMMAND, "run", *options], stdout=stuck, stderr=stuck)
        try:
            while receive()[1].get("seq", 0) < 3:
                pass
            asked_s = time.perf_counter()
            process.terminate()
            assert process.wait(60) == 0
            print(f"\n{emulator.kind}: ended {time.perf_counter() - asked_s:.2f} s after SIGTERM")
        finally:
            process.kill()
        while receive()[1].get("state") != "stopped":
            pass
    assert_silent(emulator)


def test_an_embedded_sensor_that_nobody_closes_switches_the_transmitter_off(emulator):
    emulator.options("analog")
    tables = {"radio": {"device": emulator.device}, "band": {"center_hz": 915e6, "channels": 2}}
    tables["sensing"] = {"front_end": "analog", "interval_s": 0.2}
    program = f"from sdr_sense import Sensor; sensor = Sensor({tables}); next(sensor)"
    subprocess.run([sys.executable, "-c", program], check=True, timeout=240)
    assert_silent(emulator)
