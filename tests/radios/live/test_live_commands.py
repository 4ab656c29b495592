"""Recording, impossible intervals, ``doctor``, the profiles, and the emulators' own commands."""

import json
import re
import subprocess
import sys

import pytest
from emulated import BAND, EMULATORS, judged, until
from support import cli, essence, sense, sensor_for

from sdr_sense.errors import InputError
from sdr_sense.model.channels import ChannelPlan


@pytest.mark.parametrize(
    ("front_end", "band", "more"),
    [
        ("analog", ChannelPlan.even(915e6, 4, 100e3), []),
        ("digital", BAND, []),
        ("filterbank", ChannelPlan.even(915e6, 12, 100e3), ["--sample-rate", "1M"]),
    ],
    ids=["analog", "digital", "hopping"],
)
def test_a_live_recording_replays_with_the_same_decisions(emulator, tmp_path, front_end, band, more):
    emulator.occupy([1], band)
    with sensor_for(*emulator.options(front_end, band), *more, "--record", tmp_path / "live") as sensor:
        decisions = sensor.decisions()
        live = until(decisions, lambda decision: decision.idle)
        emulator.fault("error", count=2)  # the first may strike after the decision
        live += until(decisions, lambda decision: "fault" in decision.flags)
        live += until(decisions, lambda decision: decision.idle) + until(decisions, judged)
        next(decisions)  # an interval is on record once the next has been asked for
    replayed = sense("--radio", f"file:{tmp_path / 'live.sigmf-meta'}")
    assert essence(replayed[: len(live)]) == essence(live)


@pytest.mark.parametrize("front_end", ["filterbank", "analog"])
def test_an_interval_that_cannot_be_met_says_what_can(emulator, front_end):
    band = ChannelPlan.even(915e6, 4, 100e3)
    with pytest.raises(InputError, match=r"Give --interval \S+ or more") as refusal:
        sensor_for(*emulator.options(front_end, band, "400us"))
    advised = re.search(r"--interval (\S+)", str(refusal.value))[1]
    with sensor_for(*emulator.options(front_end, band, advised)) as sensor:
        assert until(sensor.decisions(), lambda decision: decision.idle, most=500)


@pytest.mark.parametrize("profile", ["pluto", "pluto-mixer"])
def test_a_profile_runs_on_its_emulator(emulators, profile):
    emulator = emulators("pluto")
    emulator.send("air", wiring="mixer" if "mixer" in profile else "antenna")
    with sensor_for(EMULATORS.parent / f"{profile}.toml", "--radio", emulator.device) as sensor:
        assert until(sensor.decisions(), lambda decision: decision.idle)


def test_doctor_passes_a_sound_radio_and_never_transmits(emulator):
    report = cli("doctor", "--radio", emulator.device, "--channels", 8, "--channel-width", "50k").stdout
    topics = re.findall(r"^(?:ok|warn) +(\w+)", report, re.MULTILINE)
    assert topics == ["libraries", "radio", "throughput", "retune", "headroom"]
    assert not emulator.state()["transmitted"]


def test_doctor_says_what_to_change_when_the_radio_clips(emulator):
    emulator.occupy([3], snr_db=60)
    done = cli("doctor", "--radio", emulator.device, "--channels", 8, "--channel-width", "50k", "--gain", 60, status=1)
    assert re.search(r"FAIL +headroom.*\n.*--gain 50", done.stdout)


def test_the_command_that_an_emulator_prints_runs_the_sensor(emulator):
    emulator.send("reset")
    done = subprocess.run(
        f"{emulator.command} --publish none --intervals 3 --json",
        shell=True,
        capture_output=True,
        text=True,
        timeout=120,
    )
    assert done.returncode == 0, done.stderr
    assert [len(json.loads(line)["states"]) for line in done.stdout.splitlines()] == [16] * 3


def test_the_control_socket_works_from_the_command_line(pluto):
    def control(*words):
        command = [sys.executable, EMULATORS / "control.py", str(pluto.control_port), *words]
        return subprocess.run(command, capture_output=True, text=True, timeout=60)

    assert json.loads(control("fault", "kind=overflow", "count=3").stdout)["faults"] == {"overflow": 3}
    for words in (["fault", "kind=gremlin"], ["air", "wiring=string"], ["dance"]):
        refused = control(*words)
        assert refused.returncode == 1
        assert words[-1].rpartition("=")[2] in refused.stderr
