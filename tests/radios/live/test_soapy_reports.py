"""Kinds of failure that SoapySDR and UHD users have reported in public. Each docstring names a report on github.com.

Old samples after a pause (JuliaTelecom/SoapySDR.jl 12) or a retune (astrochart/CHART 168) are in test_staleness.py.
An abort on release (EttusResearch/uhd 803) and reads after an unplug (pothosware/SoapySDRPlay3 53) are in
test_outages.py.
"""

import math
import os

import msgspec
import numpy as np
import pytest
from emulated import BAND, fresh, judged, level_db, until, unwithheld
from support import carrier, cli, sensor_for

from sdr_sense.errors import InputError, RadioFault
from sdr_sense.model.channels import ChannelPlan

HOPPING = ChannelPlan.even(915e6, 12, 100e3)


def has_idle(decision):
    return bool(decision.idle)


def test_endless_time_outs_after_an_overflow_are_cured(soapy):
    """pothosware/SoapyUHD 42."""
    with sensor_for(*soapy.options(interval="100ms")) as sensor:
        decisions = sensor.decisions()
        until(decisions, has_idle)
        soapy.fault("hang_after_overflow")
        soapy.fault("overflow")
        soapy.occupy(range(BAND.channels))
        assert not any(map(has_idle, until(decisions, lambda decision: "fault" in decision.flags, most=10)))
        soapy.occupy([])
        until(decisions, has_idle, most=20)
        assert sensor.counters["reconnects"] == 1


def test_isolated_time_outs_are_survived_from_the_first_read_on(soapy):
    """xmikos/qspectrumanalyzer 27."""
    soapy.fault("timeout", 3)
    soapy.occupy([2])
    with sensor_for(*soapy.options(interval="100ms")) as sensor:
        decisions = sensor.decisions()
        for count in (1, 2, 5):
            soapy.fault("timeout", count)
            assert until(decisions, unwithheld)[-1].states == "IIBIIIII"
            assert soapy.state()["faults"] == {}
        assert sensor.counters["fault"] == 0


@pytest.mark.parametrize("fault", ["overflow", "silent_gap"])
def test_a_gap_in_a_measurement_discards_it_and_sensing_goes_on(soapy, fault):
    """rtl-airband/RTLSDR-Airband 247."""
    with sensor_for(*soapy.options("digital"), "--set", "sensing.slots=4") as sensor:
        decisions = sensor.decisions()
        until(decisions, has_idle)
        soapy.send("fault", kind=fault, count=-1, every=8)
        assert not until(decisions, lambda decision: "overflow" in decision.flags)[-1].idle
        assert sensor.counters["overflow"] >= 1
        soapy.fault(fault, 0)
        until(decisions, has_idle)
        assert sensor.counters["fault"] == 0


def test_short_reads_are_joined_without_a_gap(soapy):
    soapy.send("air", sources=[{"center_hz": 915.125e6, "width_hz": 50e3, "snr_db": 30, "waveform": "carrier"}])
    soapy.fault("short", -1)
    with soapy.radio() as radio:
        radio.set_sample_rate(1e6)
        radio.tune(915e6)
        radio.set_gain(45)
        parts = (fresh(radio, 20_000) * carrier(20_000, 1e6, -125e3, 1)).reshape(50, -1).mean(axis=1)
    assert np.abs(np.angle(parts / parts[0])).max() < 0.2


def test_an_overflow_at_every_hop_gives_no_nan_and_no_false_idle(soapy):
    """rxseger/rx_tools 24."""
    soapy.occupy([1, 9], HOPPING)
    soapy.fault("overflow_on_tune", -1)
    with sensor_for(*soapy.options(band=HOPPING), "--sample-rate", "1M") as sensor:
        decisions = sensor.decisions()
        seen = until(decisions, has_idle) + until(decisions, has_idle)
        soapy.fault("overflow", -1)
        starved = until(decisions, lambda decision: "fault" in decision.flags, most=10)
    assert soapy.state()["overflows"] > len(seen)
    assert not any({1, 9} & set(decision.idle) for decision in seen)
    assert set(starved[-1].states) == {"?"}
    for decision in seen + starved:
        assert all(map(math.isfinite, [*decision.p_idle, *(test.energy for test in decision.tests)]))
        assert b"null" not in msgspec.json.encode(decision)


@pytest.mark.parametrize("radio", ["pluto", "soapy b200", "soapy unlisted"])
def test_no_channel_is_misjudged_for_lying_at_an_edge_or_at_dc(emulators, radio):
    """xmikos/qspectrumanalyzer 43."""
    emulator = emulators(*radio.split())
    with sensor_for(*emulator.options(band=HOPPING, interval="300ms"), "--sample-rate", "1M") as sensor:
        decisions, energies = sensor.decisions(), {}
        while len(energies) < HOPPING.channels:
            decision = until(decisions, judged)[-1]
            energies |= {test.channels[0]: test.energy for test in decision.tests}
            assert "B" not in decision.states
            assert decision.seq < 30
        assert 10 * np.log10(list(energies.values())) == pytest.approx(0, abs=3)
        for parity in (0, 1):
            busy = set(range(parity, HOPPING.channels, 2))
            emulator.occupy(busy, HOPPING)
            assert not busy & set(until(decisions, judged)[-1].idle)


def test_the_emulators_have_a_dc_spike_and_roll_off(emulator):
    with emulator.radio() as radio:
        radio.set_sample_rate(1e6)
        radio.tune(915e6)
        radio.set_gain(55)
        samples = fresh(radio, 1 << 15)
    middle_db, flat_db, edge_db = (level_db(samples, 1e6, offset_hz) for offset_hz in (0, 150e3, 475e3))
    assert middle_db > flat_db + 8
    assert edge_db < flat_db - 3


@pytest.mark.parametrize("arguments", ["", "port={port}", "driver=,port={port}"])
def test_a_driver_must_be_named(soapy, arguments):
    """xmikos/soapy_power 21."""
    with pytest.raises(InputError, match="needs its driver"):
        sensor_for(*soapy.options(), "--radio", "soapy:" + arguments.format(port=soapy.port))
    assert soapy.state()["connections"] == 0


@pytest.mark.parametrize("more", [[], ["--sample-rate", "2M"]])
def test_a_far_coerced_rate_is_refused(emulators, more):
    """xmikos/soapy_power 21."""
    options = emulators("soapy", "sound-card").options(band=ChannelPlan.even(915e6, 8, 100e3))
    with pytest.raises(InputError, match="96 kS/s"), sensor_for(*options, *more):
        pass


def test_a_coerced_rate_is_read_back_and_the_grid_built_on_it(soapy):
    band = ChannelPlan.even(915e6, 8, 100e3)
    soapy.occupy([7], band)
    with sensor_for(*soapy.options(band=band), "--sample-rate", "2.4M") as sensor:
        assert sensor.source.radio.sample_rate_hz == soapy.state()["rate_hz"] == 32e6 / 13
        assert until(sensor.decisions(), unwithheld)[-1].states == "IIIIIIIB"


@pytest.mark.parametrize("radio", ["pluto ad9364", "soapy b200"])
def test_frequencies_beyond_32_bits_pass_through(emulators, radio):
    """rxseger/rx_tools 22."""
    emulator, band = emulators(*radio.split()), ChannelPlan.even(5.8e9, 8, 50e3)
    emulator.occupy([5], band)
    with sensor_for(*emulator.options(band=band, interval="100ms"), "--center", "5.8GHz") as sensor:
        decision = until(sensor.decisions(), unwithheld)[-1]
    assert emulator.state()["center_hz"] == pytest.approx(5.8e9, abs=1e6)
    assert (decision.states, decision.center_hz(5)) == ("IIIIIBII", 5_800_075_000)


def test_a_frequency_out_of_range_is_refused_and_not_clipped(emulator):
    with pytest.raises(InputError, match="cannot tune"):
        sensor_for(*emulator.options(), "--center", "7G")


def test_a_rate_that_the_driver_does_not_list_is_tried(emulators):
    """pothosware/SoapyRTLSDR 59."""
    dongle = emulators("soapy", "unlisted")
    with dongle.radio() as radio:
        assert radio.set_sample_rate(1.2e6) == dongle.state()["rate_hz"] == 1.2e6
        assert radio.set_sample_rate(600e3) == dongle.state()["rate_hz"] == 1.024e6


def test_a_radio_that_throws_at_automatic_gain_starts(emulators):
    """f4exb/sdrangel 1288."""
    usrp = emulators("soapy", "x300")
    usrp.occupy([3])
    with sensor_for(*usrp.options(interval="100ms")) as sensor:
        assert until(sensor.decisions(), unwithheld)[-1].states == "IIIBIIII"


def test_a_missing_library_gives_the_command_that_installs_it(soapy, tmp_path):
    """pothosware/SoapySDR 420."""
    environment = os.environ | {"SDR_SENSE_SOAPY_LIBRARY": str(tmp_path / "libSoapySDR.so")}
    done = cli("run", *soapy.options(), "--publish", "none", status=1, env=environment)
    assert "apt install libsoapysdr0.8" in done.stderr


def test_an_lo_that_does_not_lock_is_a_fault(soapy):
    soapy.fault("no_lock", -1)
    with soapy.radio() as radio, pytest.raises(RadioFault, match="does not lock"):
        radio.tune(915e6)


def test_tones_with_a_hole_spoil_their_test(soapy):
    with soapy.radio() as radio:
        radio.set_sample_rate(250e3)
        radio.prepare_tx(515e6, 1e6, None)
        radio.transmit(np.full(64, 0.5, np.complex64))
        fresh(radio)
        soapy.fault("underflow", -1)
        assert all("underflow" in radio.receive(4096, 0.0).flags for _ in range(5))
        soapy.fault("underflow", 0)
        fresh(radio)


def test_a_test_longer_than_the_transmit_queue_keeps_its_tones(soapy):
    with soapy.radio() as radio:
        radio.set_sample_rate(250e3)
        radio.prepare_tx(515e6, 1e6, None)
        radio.transmit(np.full(64, 0.5, np.complex64))
        assert len(fresh(radio, 40_000)) == 40_000
