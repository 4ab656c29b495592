"""Radios that do not do what they say. The sensor must decide rightly, or refuse and name the cause."""

import re
import signal
import socket
import time
from dataclasses import replace

import pytest
from emulated import BAND, judged, until, unwithheld, while_hung
from support import cli, running, sense, sensor_for, wait_for

from sdr_sense import InputError
from sdr_sense.model.channels import ChannelPlan
from sdr_sense.radios.live.pluto import load_libraries
from sdr_sense.radios.live.soapy_quirks import QUIRKS

BUSY = {1, 6}
WIDE = ChannelPlan.even(915e6, 12, 200e3)


def assert_right(decisions, channels=BAND.channels, busy=BUSY, count=4):
    """No busy channel is ever idle, and most of the others are found."""
    found = 0
    for _ in range(count):
        seen = until(decisions, unwithheld, most=30)
        assert not any(busy.intersection(decision.idle) for decision in seen)
        found += len(seen[-1].idle)
    assert found >= 0.7 * count * (channels - len(busy))


def assert_works(emulator, band=BAND, *more, interval="200ms"):
    emulator.occupy(BUSY, band)
    with sensor_for(*emulator.options(band=band, interval=interval), *more) as sensor:
        assert_right(sensor.decisions(), band.channels)
        return sensor


def another_client(pluto):
    return load_libraries()[1].Context(f"ip:127.0.0.1:{pluto.port}").find_device("ad9361-phy")


def meddle(emulator, what):
    if emulator.kind == "soapy":
        call = {"tuning": "tune 1 800e6", "gain": "set_gain 1 3", "mode": "set_agc 1", "rate": "set_rate 1 4e6"}[what]
        with socket.create_connection(("127.0.0.1", emulator.port)) as link:
            link.sendall(call.encode() + b"\n")
            link.recv(100)
        return
    channel, is_output, name, value = {
        "tuning": ("altvoltage0", True, "frequency", "800000000"),
        "gain": ("voltage0", False, "hardwaregain", "3"),
        "mode": ("voltage0", False, "gain_control_mode", "slow_attack"),
        "rate": ("voltage0", False, "sampling_frequency", "4000000"),
        "power": ("altvoltage0", True, "powerdown", "1"),
    }[what]
    phy = another_client(emulator)
    phy.find_channel(channel, is_output).attrs[name].value = value


def test_a_pluto_whose_lo_was_left_powered_down(pluto):
    meddle(pluto, "power")
    assert_works(pluto)


@pytest.mark.parametrize("watch", ["--watch", "--no-watch"])
def test_another_clients_changes_are_noticed_and_undone(emulator, watch, caplog):
    emulator.occupy(BUSY)
    causes = {"tuning": "is tuned to", "gain": "has a gain of", "mode": "automatic gain", "rate": "sample rate of"}
    with sensor_for(*emulator.options(interval="100ms"), watch) as sensor:
        decisions = sensor.decisions()
        for what, cause in (causes | {"power": "powered down"} if emulator.kind == "pluto" else causes).items():
            assert_right(decisions, count=1)
            meddle(emulator, what)
            # Raised noise is heard as a user, whose hold can outlast the reconnection.
            recovery = until(decisions, lambda decision: unwithheld(decision) and "held" not in decision.vetoes, 30)
            assert not any(BUSY.intersection(decision.idle) for decision in recovery)
            assert_right(decisions, count=2)
            assert cause in caplog.text


def test_doctor_does_not_blind_a_running_sensor(pluto):
    pluto.occupy(BUSY)
    with sensor_for(*pluto.options(interval="100ms")) as sensor:
        decisions = sensor.decisions()
        assert_right(decisions, count=1)
        with running("doctor", "--radio", pluto.device, "--center", "2437M") as doctor:
            while doctor.poll() is None:
                assert not BUSY.intersection(next(decisions).idle)
        assert_right(decisions)


@pytest.mark.parametrize("more", [[], ["--sample-rate=2M"]])
def test_a_driver_that_echoes_any_rate(emulators, more):
    assert assert_works(emulators("soapy", "airspy"), BAND, *more).source.radio.sample_rate_hz == 2.5e6


def test_a_gain_that_is_a_reduction(emulators):
    sdrplay = emulators("soapy", "sdrplay")
    assert_works(sdrplay)
    assert sdrplay.state()["gain_db"] < 33


@pytest.mark.parametrize("more", [[], ["--sample-rate=2M"], ["--sample-rate=4M"]])
def test_a_filter_narrower_than_the_rate(emulators, more):
    assert_works(emulators("soapy", "sdrplay"), WIDE, *more)


def test_hopping_behind_a_link_that_hides_its_transfers(emulators):
    assert len(assert_works(emulators("soapy", "remote"), WIDE, interval="900ms").front_end.windows) > 1


def test_a_driver_that_echoes_a_frequency_beyond_its_range(emulators):
    options = emulators("soapy", "airspy").options(band=ChannelPlan.even(2437e6, 8, 50e3))
    with pytest.raises(InputError, match=r"cannot tune to .* it covers 24 MHz to 1\.8 GHz"):
        sensor_for(*options)
    assert "cannot tune" in cli("doctor", *options, status=2).stderr


def test_a_driver_that_blocks_despite_a_time_out_of_zero(emulators):
    bladerf = emulators("soapy", "bladerf")
    assert_works(bladerf)
    with running("run", *bladerf.options(), "--json", "--publish=none") as process:
        assert all(process.stdout.readline() for _ in range(3))
        process.send_signal(signal.SIGINT)
        assert process.wait(60) == 0


def test_an_overflow_after_a_pause_is_a_sign_of_life(emulators):
    with emulators("soapy", "airspy").radio() as radio:
        radio.set_sample_rate(2.5e6)
        radio.look(1000)
        for _ in range(3):
            radio.idle(0.0)  # or the rest of a packet would be the first thing read
            time.sleep(0.6)
            assert radio.look(1000).samples.any()


def test_soapys_pluto_module_is_never_loaded_since_it_searches(pluto):
    pluto.occupy(BUSY)
    with sensor_for(*pluto.options(), "--radio", f"soapy:driver=plutosdr,uri=ip:127.0.0.1:{pluto.port}") as sensor:
        assert_right(sensor.decisions())


@pytest.mark.parametrize("more", [[], ["--gain=40"]])
def test_a_radio_whose_level_ignores_its_gain_is_refused(emulators, more):
    with pytest.raises(InputError, match="does not change with its gain"):
        sensor_for(*emulators("soapy", "deaf").options(), *more)


@pytest.mark.parametrize("more", [[], ["--watch"], ["--sample-rate=2.4M"]])
def test_a_band_that_fits_the_radio_is_one_window(pluto, more):
    band = ChannelPlan.even(915e6, 8, 200e3)
    pluto.occupy(BUSY, band)
    with sensor_for(*pluto.options(band=band, interval="20ms" if not more else "100ms"), *more) as sensor:
        assert len(sensor.front_end.windows) == 1
        assert (sensor.front_end.unwatched is None) == (more == ["--watch"])
        seen = until(sensor.decisions(), lambda decision: len(decision.idle) == 6)
    assert all(len(decision.tests) == 8 and not BUSY.intersection(decision.idle) for decision in filter(judged, seen))


@pytest.mark.parametrize("width_hz", [20e6, 25e6])
def test_wifi_channels_1_6_and_11(pluto, width_hz):
    band = ChannelPlan.even(2437e6, 3, width_hz)
    pluto.occupy({1}, band, waveforms=["ofdm"])
    with sensor_for(*pluto.options(band=band, interval="400ms")) as sensor:
        assert_right(sensor.decisions(), 3, {1})


def test_advice_on_a_sample_rate_works(pluto):
    options = pluto.options(band=ChannelPlan.even(915e6, 3, 3.3333e6), interval="400ms")
    with pytest.raises(InputError, match="does not fit a sample rate") as refusal:
        sensor_for(*options, "--sample-rate=2M")
    with sensor_for(*options, "--sample-rate", re.search(r"--sample-rate (\S+)", str(refusal.value))[1]) as sensor:
        assert_right(sensor.decisions(), 3, set())


def test_advice_on_visiting_every_window_works(caplog):
    options = "--front-end=filterbank", "--sample-rate=400k", "--channels=60", "--channel-width=100k", "--intervals=1"
    sense(*options, "--interval=4ms")
    advised = re.search(r"To visit all, try --interval (\S+)\.", caplog.text)[1]
    assert len(sense(*options, "--interval", advised)[0].tests) == 60


def test_a_port_that_is_lost_while_transmitting_is_refused(soapy, monkeypatch):
    monkeypatch.setitem(QUIRKS, "emulated", replace(QUIRKS["uhd"], address_keys=()))
    with pytest.raises(InputError, match="cannot listen on TX/RX"):
        sensor_for(*soapy.options("analog"), "--set=radio.antenna=TX/RX")
    assert not soapy.state()["transmitted"]


def test_the_self_test_writes_a_report_and_finds_a_known_signal(emulator, tmp_path):
    options = "doctor", *emulator.options(), "--report", tmp_path / "report.txt", "--known", BAND.centers_hz[1]
    cli(*options, status=1)
    assert re.search(r"FAIL known", (tmp_path / "report.txt").read_text())
    emulator.occupy({1})
    printed = cli(*options).stdout
    report = (tmp_path / "report.txt").read_text()
    assert printed in report
    assert re.search(r"ok +known.*\nok +sensing", report)
    assert not emulator.state()["transmitted"]


def test_the_report_holds_a_refusal_too(emulators, tmp_path):
    cli("doctor", *emulators("soapy", "deaf").options(), "--report", tmp_path / "report.txt", status=2)
    assert "does not change with its gain" in (tmp_path / "report.txt").read_text()


def test_a_driver_that_never_returns_does_not_block_a_signal(soapy):
    with running("run", *soapy.options(), "--json", "--publish=none") as process:
        assert process.stdout.readline()
        soapy.fault("never_return")
        wait_for(lambda: not soapy.state()["faults"])
        process.terminate()
        while_hung(lambda: process.poll() is not None, "the run's end")
        assert process.returncode == 1
        assert "never returned" in process.stderr.read()


def test_advice_on_too_short_an_interval_for_the_channels_works():
    with pytest.raises(InputError, match="too short to tell") as refusal:
        sense("--front-end=digital", "--channel-width=7k", "--interval=1ms")
    advised = re.search(r"--interval at least (\S+)$", str(refusal.value))[1]
    assert sense("--front-end=digital", "--channel-width=7k", "--interval", advised, "--intervals=1")


@pytest.mark.parametrize("command", ["run", "doctor"])
def test_advice_on_visiting_every_window_of_a_live_radio_works(emulator, command):
    band = ChannelPlan.even(915e6, 40, 100e3)
    options = *emulator.options(band=band, interval="50ms"), "--sample-rate=1M"
    done = cli(command, *options, *["--intervals=1", "--publish=none"] * (command == "run"))
    advised = re.search(r"To visit .* --interval (\S+)\.", done.stdout + done.stderr)[1]
    with sensor_for(*options, "--interval", advised) as sensor:
        assert sensor.front_end.slots // 2 >= len(sensor.front_end.windows)
        assert until(sensor.decisions(), lambda decision: len(decision.tests) == 40, most=20)
