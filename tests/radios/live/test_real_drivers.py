"""Debian's own RTL-SDR, HackRF and UHD drivers, on emulated hardware and the real clock.

Only what a slow host cannot change is asserted. The figures come from scripts/qualify_stacks.py.
"""

import os
import re
import sys
import tomllib
from functools import cache

import pytest
from emulated import EMULATORS, lacking
from stack_trial import Rig, User, trial

LORAWAN = "--band", "lorawan-eu868"
LORA_USERS = [User(867.3e6, 100e3, -100), User(868.5e6, 60e3, -100)]
GRID = "--center", "915M", "--channels", 8, "--channel-width", "200k"
GRID_USERS = [User(914.7e6, 0, 15), User(915.3e6, 0, 15)]
USB_RADIOS = ["rtlsdr", "hackrf"]


@cache
def why_not(radio):
    done = Rig(radio).run("true")
    return done.stderr.strip() if done.returncode else None


def rig(radio, users=(), **faults):
    if os.geteuid() != 0:
        pytest.skip("a network namespace takes root")
    if reason := why_not(radio):
        (pytest.skip if "namespace" in reason else lacking)(reason)
    return Rig(radio, users, faults)


def sound(rig, *options, disturbance=""):
    """A run that started, and granted no user."""
    result = trial(rig, *options, disturbance=disturbance)
    assert (result.error, result.wrong) == (None, 0)
    return result


def printed(rig, command, *options, status=0):
    done = rig.command(command, *options)
    assert done.returncode == status, done.stderr
    return done.stdout + done.stderr


@pytest.mark.parametrize("radio", USB_RADIOS)
def test_every_command_works_on_the_tutorials_band_with_the_gain_that_the_hardware_has(radio, tmp_path):
    trace, settings, calibration = tmp_path / "trace", tmp_path / "survey.toml", tmp_path / "calibration.json"
    air = rig(radio, LORA_USERS, FAKEUSB_TRACE=str(trace))
    assert "FAIL" not in printed(air, "doctor", *LORAWAN)
    printed(air, "survey", *LORAWAN, "--duration", "0.5s", "--out", settings)
    surveyed_db = re.findall(r"gain (\S+)", trace.read_text())[-1]
    printed(rig(radio), "calibrate", *LORAWAN, "--yes", "--set", "calibration.signal_s=0.5", "--out", calibration)
    sound(air, settings, "--calibration", calibration, "--intervals", 3)
    assert re.findall(r"gain (\S+)", trace.read_text())[-1] == surveyed_db
    if radio == "hackrf":
        assert float(surveyed_db) == tomllib.loads(settings.read_text())["radio"]["gain_db"]


@pytest.mark.parametrize(
    ("radio", "users", "faults", "band"),
    [
        ("rtlsdr", LORA_USERS, {"FAKEUSB_STALL": "0.11:0.04"}, (*LORAWAN, "--sample-rate", "1M")),
        (
            "hackrf",
            [User(hz, 100e3, -100) for hz in (902.7e6, 904.1e6, 909.9e6, 913.3e6, 923.9e6, 926.3e6)],
            {"FAKEUSB_STALL": "0.07:0.015"},
            ("--band", "lorawan-us915"),
        ),
        (
            "n210",
            [User(hz, 0, 25) for hz in (912.3e6, 913.9e6, 915.5e6, 916.7e6)],
            {"hiccup": "15:53:2", "ppm": "5000"},
            ("--center", "915M", "--channels", 32, "--channel-width", "200k", "--sample-rate", "2.5M"),
        ),
    ],
    ids=["rtlsdr", "hackrf", "n210"],
)
def test_hopping_through_stalls_never_takes_the_last_tunings_samples(radio, users, faults, band):
    assert sound(rig(radio, users, **faults), *band, "--interval", "400ms", "--intervals", 6).windows > 1


@pytest.mark.parametrize("radio", USB_RADIOS)
def test_no_watched_sample_is_older_than_its_date_and_an_unplugged_radio_comes_back(radio):
    """The crystal is fast, and the stalls end in transfers that come back to back, which makes a HackRF skip slots."""
    air = rig(radio, LORA_USERS, FAKEUSB_STAMPS="1", FAKEUSB_PPM="100", FAKEUSB_STALL="0.23:0.03")
    result = sound(air, *LORAWAN, "--watch", "--interval", "200ms", disturbance="unplug")
    assert result.stamps > 1000
    assert result.too_old == 0
    assert result.counters["reconnects"] >= 1
    assert result.recovery_s is not None


def test_a_hackrf_hears_channels_as_wide_as_its_highest_rate():
    """Channel 6 holds a carrier at its centre, and channel 13 one at its upper edge."""
    users = [User(2437e6, 0, -70), User(2481.5e6, 0, -70)]
    result = sound(rig("hackrf", users), "--band", "wifi-2.4", "--interval", "1s", "--intervals", 1)
    assert (result.sample_rate_hz, result.windows) == (20e6, 13)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (("--channel-width", "22M"), "whose highest sample rate is 20 MS/s"),
        (("--sample-rate", "25M"), "its highest is 20 MS/s"),
    ],
)
def test_a_hackrf_is_never_asked_for_more_than_its_highest_rate(options, cause):
    assert cause in trial(rig("hackrf"), "--center", "2437M", "--channels", 1, *options).error


@pytest.mark.parametrize(
    ("radio", "fault", "causes"),
    [
        ("rtlsdr", "denied", ["It is plugged in", "udev rules"]),
        ("rtlsdr", "busy", ["It is plugged in", "another program", "dvb_usb_rtl28xxu"]),
        ("hackrf", "denied", ["unplugged", "udev rules", "another program"]),
    ],
)
def test_a_radio_that_does_not_open_names_the_likely_causes(radio, fault, causes):
    error = trial(rig(radio, FAKEUSB_OPEN=fault), *LORAWAN).error
    assert all(cause in error for cause in causes), error
    assert "apt install" not in error


def test_a_usrp_that_does_not_answer_names_the_likely_causes():
    command = "sh", "-c", f"kill -USR1 $N210_PID; exec {sys.executable} -m sdr_sense doctor --radio $RADIO"
    done = rig("n210").run(*command)
    assert done.returncode == 1
    assert "(nothing answers). Check its address" in done.stderr


def test_a_tuner_that_does_not_lock_is_refused():
    assert "does not lock at 867" in trial(rig("rtlsdr", FAKEUSB_NO_LOCK="860e6:880e6"), *LORAWAN).error


def test_the_rtl_sdr_profile_runs():
    sound(rig("rtlsdr", [User(868.25e6, 50e3, -100)]), EMULATORS.parent / "rtl-sdr.toml", "--intervals", 3)


@pytest.mark.parametrize(("channels", "width"), [(13, "100k"), (34, "200k")])
def test_a_usrps_tones_never_clip_and_end_with_the_run(channels, width):
    """Without care, the first band gets a rate at which UHD doubles the samples, and the second an odd ratio."""
    band = "--center", "915M", "--channels", channels, "--channel-width", width
    air = rig("n210", [User(915.1e6, 0, 20)], rig="mixer")
    counters = sound(air, *band, "--front-end", "analog", "--interval", "500ms", "--intervals", 3).counters
    assert counters["tx_samples"] > 0
    assert (counters["tx_samples_at_rail"], counters["tx_playing"], counters["tx_gain"]) == (0, 0, 0)


def test_a_tx_gain_beyond_the_boards_is_refused_and_nothing_is_sent():
    result = trial(rig("n210", rig="mixer"), *GRID, "--front-end", "analog", "--set", "analog.tx_gain_db=70")
    assert "from 0 to 31.5 dB" in result.error
    assert "tx_on" not in result.counters


def test_the_spike_at_a_usrps_lo_is_taken_out_though_the_lo_misses_the_tuning():
    band = "--center", "473M", "--channels", 1, "--channel-width", "1.5M", "--set=sensing.narrowest_signal_hz=100k"
    result = sound(rig("n210", dc="25"), *band, "--sample-rate", "2.5M", "--interval", "400ms", "--intervals", 3)
    assert result.granting or result.void == result.decisions


@pytest.mark.parametrize(
    ("disturbance", "more"),
    [
        ("program", []),
        ("tuning", []),
        ("tuning", ["--watch"]),
        ("gain", []),
        ("power", []),
    ],
)
def test_a_usrp_that_is_retuned_or_cut_off_grants_no_user_and_recovers(disturbance, more):
    result = sound(rig("n210", GRID_USERS), *GRID, "--sample-rate", "2.5M", *more, disturbance=disturbance)
    assert result.recovery_s is not None
    assert result.counters[{"tuning": "recheck", "gain": "dropout"}.get(disturbance, "reconnects")] >= 1


def test_a_usrp_that_is_gone_for_good_ends_the_run_with_an_error_and_no_abort():
    run = f"{sys.executable} -m sdr_sense run --radio $RADIO --center 915M --publish none --json --duration 3s"
    done = rig("n210").run("bash", "-c", f"{run} > >(read line; kill -USR1 $N210_PID; cat >/dev/null)")
    assert done.returncode == 1, done.stderr
    assert "sdr-sense: error" in done.stderr
