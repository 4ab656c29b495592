"""Kinds of failure that Pluto users have reported in public. Each docstring names a report on github.com.

Crashes at exit (analogdevicesinc/pyadi-iio 315) and a carrier left on (F5OEO/tezuka_fw 218) are in test_shutdown.py,
and a disconnect (SatDump/SatDump 183) is in test_outages.py.
"""

import sys
import time
import tomllib

import numpy as np
import pytest
from emulated import BAND, fresh, level_db, signal, until, unwithheld
from support import ROOT, carrier, running, sensor_for

from sdr_sense.model.channels import ChannelPlan
from sdr_sense.radios.live.pluto import load_libraries


def plain_pluto(pluto):
    """The radio as another program would open it."""
    return load_libraries()[0].Pluto(pluto.device.removeprefix("pluto:"))


def state_of(pluto, keys):
    return {key: value for key, value in pluto.state().items() if key in keys}


@pytest.mark.parametrize(
    ("damage", "advice"),
    [
        ("sys.modules['adi'] = None", "pip install pyadi-iio"),
        ("ctypes.util.find_library = lambda name: 'libiio-absent.so'", "apt install libiio0"),
        ("ctypes.util.find_library = lambda name, find=ctypes.util.find_library: find('m')", "'pylibiio>=0.25,<1'"),
    ],
    ids=["no bindings", "no library", "another library"],
)
def test_bindings_and_library_that_differ_give_the_cure(pluto, damage, advice):
    """fromconcepttocircuit/ADALM-Pluto-Spectrum-Analyzer 4."""
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    assert "pylibiio>=0.25,<1" in project["optional-dependencies"]["pluto"]
    script = f"import ctypes.util, sys; {damage}; from sdr_sense.cli.main import main; sys.exit(main())"
    with running("run", *pluto.options(), "--publish", "none", command=[sys.executable, "-c", script]) as process:
        errors = process.stderr.read()
        assert process.wait() == 1
    assert advice in errors
    assert "Traceback" not in errors


def test_queued_blocks_fool_a_plain_reader_but_not_the_driver(pluto):
    """analogdevicesinc/pyadi-iio 97."""

    def shows(samples):
        return level_db(samples, 1e6, 200e3) - level_db(samples, 1e6, -200e3) > 10

    sdr = plain_pluto(pluto)
    sdr.sample_rate, sdr.rx_lo, sdr.rx_buffer_size = 1_000_000, 915_000_000, 2048
    try:
        sdr.rx()
        time.sleep(0.05)
        pluto.send("air", sources=[signal(915.2e6, snr_db=25)])
        assert [shows(sdr.rx()) for _ in range(4)] == [False, False, False, True]
    finally:
        sdr.rx_destroy_buffer()
    with pluto.radio() as radio:
        radio.set_sample_rate(1e6)
        radio.set_gain(40)
        for center_hz in (920e6, 915e6, 920e6):
            radio.tune(center_hz)
            assert shows(fresh(radio, 2048)) == (center_hz == 915e6)
            time.sleep(0.05)


@pytest.mark.parametrize("model", ["ad9363a", "minimal"])
def test_every_setting_reaches_the_radio(emulators, model):
    """jonkraft/Pluto_Beamformer 6."""
    pluto = emulators("pluto", model)
    with pluto.radio() as radio:
        radio.set_sample_rate(3e6)
        radio.tune(868e6)
        radio.set_gain(31)
        radio.prepare_tx(515e6, 3e6, -33.25)
        radio.transmit(np.full(64, 0.5, np.complex64))
        wanted = {"rate_hz": 3e6, "bandwidth_hz": 3e6, "center_hz": 868e6, "gain_mode": "manual", "gain_db": 31}
        wanted |= {"tx_center_hz": 515e6, "tx_rate_hz": 3e6, "tx_gain_db": -33.25, "tx_on": True, "refused": 0}
        assert state_of(pluto, wanted) == wanted


def test_what_another_program_left_behind_is_undone(pluto):
    sdr = plain_pluto(pluto)
    sdr.loopback, sdr.rx_dec8_filter_en, sdr.tx_int8_filter_en = 1, True, True
    sdr.dds_single_tone(100_000, 0.5)
    assert pluto.state()["tx_sending"]
    with pluto.radio() as radio:
        radio.set_sample_rate(2e6)
        assert radio.prepare_tx(515e6, 2e6, None) == 2e6
        wanted = {"loopback": 0, "rate_hz": 2e6, "tx_rate_hz": 2e6, "tx_on": False}
        assert state_of(pluto, wanted) == wanted
        assert not pluto.state()["tx_sending"]


def test_tones_reach_the_wire_scaled_and_unwrapped(pluto):
    """analogdevicesinc/pyadi-iio 640."""
    pluto.send("air", wiring="cable")
    with pluto.radio() as radio:
        radio.set_sample_rate(1e6)
        radio.tune(915e6)
        radio.set_gain(43)
        levels_db = []
        for amplitude, gain_db in ((1.0, -20), (0.1, -20), (0.1, -30)):
            tone = carrier(1000, radio.prepare_tx(915e6, 1e6, gain_db), 200e3, amplitude**2).astype(np.complex64)
            radio.transmit(tone)
            assert np.abs(pluto.wire() - tone).max() < 1e-3
            levels_db.append(level_db(fresh(radio), 1e6, 200e3))
        assert np.diff(levels_db) == pytest.approx([-20, -10], abs=0.5)


def test_a_tests_tones_are_whole_cycles_within_full_scale(emulator):
    """analogdevicesinc/pyadi-iio 640, for the waveforms of a run."""
    band = ChannelPlan.even(915e6, 4, 50e3)
    with sensor_for(*emulator.options("analog", band)) as sensor:
        until(sensor.decisions(), lambda decision: decision.idle)
        wire, rate_hz = emulator.wire(), emulator.state()["tx_rate_hz"]
    assert 0.1 < np.abs(wire).max() <= 0.91
    window = np.hanning(len(wire)) if emulator.kind == "soapy" else 1  # only the Pluto is given one whole cycle
    power = np.abs(np.fft.fft(wire * window)) ** 2
    beyond = np.abs(np.fft.fftfreq(len(wire), 1 / rate_hz)) > band.span_hz / 2
    assert power[beyond].sum() < 1e-5 * power.sum()


def test_a_fixed_scene_gives_the_same_sweep_every_time(pluto):
    """xmikos/qspectrumanalyzer 72."""
    band, busy = ChannelPlan.even(915e6, 12, 100e3), [2, 7, 8]
    pluto.occupy(busy, band)
    for gain_db in (40, 55):
        with sensor_for(*pluto.options(band=band), "--sample-rate", "1M", "--gain", gain_db) as sensor:
            decisions = sensor.decisions()
            for _ in range(3):
                states = until(decisions, unwithheld)[-1].states
                assert "I" in states
                assert all(state in ("B?" if i in busy else "I?") for i, state in enumerate(states))
            assert pluto.state()["gain_db"] == gain_db


def test_automatic_gain_is_left_so_that_power_follows_gain(emulator):
    """pothosware/SoapyPlutoSDR 33."""
    assert emulator.state()["agc"]
    with emulator.radio() as radio:
        radio.set_sample_rate(1e6)
        radio.tune(915e6)
        levels_db = []
        for gain_db in (45, 55, 65):
            radio.set_gain(gain_db)
            levels_db.append(level_db(fresh(radio, 1 << 15), 1e6, 200e3))
        assert not emulator.state()["agc"]
    assert np.diff(levels_db) == pytest.approx([10, 10], abs=1)


@pytest.mark.parametrize(("fault", "flag"), [("overflow", "overflow"), ("short", "short_read"), ("zeros", "silent")])
def test_lost_samples_are_reported(pluto, fault, flag):
    """analogdevicesinc/gr-iio 34."""
    with sensor_for(*pluto.options("digital", interval="150ms"), "--set", "sensing.slots=6") as sensor:
        decisions = sensor.decisions()
        until(decisions, lambda decision: decision.idle)
        pluto.fault(fault, -1)
        assert not until(decisions, lambda decision: flag in decision.flags)[-1].idle
        assert sensor.counters[flag] == 1
        pluto.fault(fault, 0)
        until(decisions, lambda decision: decision.idle)


def test_samples_beyond_what_usb_carries_come_in_whole_blocks(pluto):
    """analogdevicesinc/gr-iio 34: at 60 MS/s the loss falls between blocks, and is counted."""
    pluto.send("air", sources=[signal(920e6, 1e6, 30, "carrier")])
    with pluto.radio() as radio:
        radio.set_sample_rate(60e6)
        radio.tune(915e6)
        radio.set_gain(30)
        parts = (fresh(radio, 60_000) * carrier(60_000, 60e6, -5e6, 1)).reshape(10, -1).mean(axis=1)
        assert np.abs(np.angle(parts / parts[0])).max() < 0.2
        assert radio.counters["overflow_outside_tests"] > 0


def test_the_radio_is_given_time_to_fill_a_long_block(pluto):
    """libiio gives the radio half of the time-out."""
    with pluto.radio() as radio:
        radio.set_sample_rate(250e3)
        assert len(fresh(radio, 250_000)) == 250_000
        assert radio._timeout_ms / 2 > 1000


@pytest.mark.parametrize("model", ["ad9364", "minimal"])
def test_the_gain_survives_a_change_of_band(emulators, model):
    """f4exb/sdrangel 2814."""
    pluto = emulators("pluto", model)
    path = [(915e6, 73), (1.4e9, 71), (5.8e9, 62), (915e6, 73)]
    with pluto.radio() as radio:
        radio.tune(915e6)
        for asked_db in (73, 40):
            radio.set_gain(asked_db)
            for center_hz, top_db in (step for step in path if model == "ad9364" or step[0] < 3.8e9):
                radio.tune(center_hz)
                assert pluto.state()["gain_db"] == radio.gain_db == min(asked_db, top_db)
    assert pluto.state()["refused"] == 0


@pytest.mark.parametrize("front_end", ["filterbank", "digital"])
def test_a_signal_occupies_its_own_channel_and_not_its_mirror(emulator, front_end):
    """f4exb/sdrangel 604."""
    emulator.occupy([6], snr_db=25)
    around_dc = ["--sample-rate", "1M", "--set", f"radio.tuned_hz={BAND.center_hz}", "--policy", "direct"]
    with sensor_for(*emulator.options(front_end, interval="100ms"), *around_dc) as sensor:
        seen = until(sensor.decisions(), lambda decision: decision.states[1] == "I" and decision.states[6] == "B")
    assert not any(decision.states[1] == "B" or decision.states[6] == "I" for decision in seen)
