"""Calibrating, and then running, through the real libraries."""

import re

import pytest
from emulated import BAND, judged, signal, until
from support import cli, running, sensor_for

from sdr_sense.calibration.file import load

SHORT = ["--set", "calibration.signal_s=1"]


def run_calibrated(emulator, front_end, path):
    emulator.occupy([2])
    with sensor_for(*emulator.options(front_end), "--calibration", path) as sensor:
        decisions = until(sensor.decisions(), lambda decision: judged(decision) and len(decision.idle) >= 4)
    assert not any(2 in decision.idle or "uncalibrated" in decision.flags for decision in decisions)


@pytest.mark.parametrize("front_end", ["filterbank", "digital"])
def test_with_the_radios_own_transmitter(emulator, front_end, tmp_path):
    options = emulator.options(front_end)
    emulator.send("air", wiring="cable")
    cli("calibrate", *options, *SHORT, "--signal", "tx", "--out", tmp_path / "a.json", input="\n")
    assert not emulator.state_after_any_burst()["tx_on"]
    assert (load(tmp_path / "a.json").matrix().diagonal() > 0).all()
    run_calibrated(emulator, front_end, tmp_path / "a.json")


def test_with_a_generator_that_the_operator_steps(emulator, tmp_path):
    options = [*emulator.options("analog"), *SHORT, "--set", "sensing.max_group=2", "--signal", "manual"]
    with running("calibrate", *options, "--out", tmp_path / "a.json", stdin=-1) as process:
        said = ""
        for line in process.stderr:
            said += line
            if asked := re.match(r"Channel (\d+)", line):
                emulator.send("air", sources=[signal(BAND.centers_hz[int(asked[1])], snr_db=28, waveform="carrier")])
            if "press Enter" in line:
                print(file=process.stdin, flush=True)
        assert process.wait() == 0, said
    assert not emulator.state_after_any_burst()["tx_on"]
    assert load(tmp_path / "a.json").trusted_group == 2
    run_calibrated(emulator, "analog", tmp_path / "a.json")


def test_noise_only_on_a_radio_that_cannot_transmit(emulators, tmp_path):
    dongle = emulators("soapy", "unlisted")
    cli("calibrate", *dongle.options(), *SHORT, "--yes", "--out", tmp_path / "a.json")
    run_calibrated(dongle, "filterbank", tmp_path / "a.json")


def test_nothing_is_sent_until_the_operator_agrees(pluto, tmp_path):
    done = cli("calibrate", *pluto.options(), "--signal", "tx", "--out", tmp_path / "a.json", input="", status=2)
    assert "--yes" in done.stderr
    assert not pluto.state()["transmitted"]


def test_a_second_radio_is_stepped_and_switched_off_even_when_its_cable_is_missing(soapy, pluto, tmp_path):
    options = [*soapy.options(), *SHORT, "--signal", pluto.device, "--yes"]
    assert "check the cable" in cli("calibrate", *options, "--out", tmp_path / "a.json", status=1).stderr
    assert pluto.state()["transmitted"]
    assert not pluto.state()["tx_on"]
    assert not soapy.state()["transmitted"]
