"""Rates, gains and addresses that a real driver is given."""

import time
from types import SimpleNamespace

import pytest
from emulated import until
from hypothesis import given
from hypothesis import strategies as st
from support import sensor_for

from sdr_sense.errors import InputError
from sdr_sense.model.channels import ChannelPlan
from sdr_sense.radios.live.base import LiveRadio
from sdr_sense.radios.live.soapy_connection import Connection
from sdr_sense.radios.live.soapy_gain import ReceiverGain
from sdr_sense.radios.live.soapy_quirks import QUIRKS
from sdr_sense.radios.live.soapy_rates import well_filtered_hz


@pytest.mark.parametrize(
    ("wanted_hz", "transmits", "ratio"),
    [(4e6, False, 24), (25e6, False, 4), (20e6, False, 4), (30e6, False, 2), (1.9e6, False, 52), (1.9e6, True, 48)],
)
def test_a_usrps_rate_uses_both_half_band_filters(wanted_hz, transmits, ratio):
    assert well_filtered_hz(100e6, wanted_hz, transmits) == 100e6 / ratio


@given(st.floats(2e5, 25e6), st.booleans())
def test_a_well_filtered_rate_is_enough_and_stays_as_it_is(wanted_hz, transmits):
    rate_hz = well_filtered_hz(100e6, wanted_hz, transmits)
    assert wanted_hz * (1 - 2e-6) <= rate_hz < 2 * wanted_hz
    assert well_filtered_hz(100e6, rate_hz, transmits) == rate_hz


class HackRF:
    """Its driver reports what it was asked for."""

    def __init__(self):
        self.asked_db = {}

    def names(self, *_):
        return ["LNA", "AMP", "VGA"]

    def call(self, method, _direction, _channel, name, gain_db=None):
        if method == "getGainElementRange":
            return SimpleNamespace(minimum=0, maximum={b"LNA": 40, b"AMP": 14, b"VGA": 62}[name])
        if method == "setGainElement":
            self.asked_db[name] = gain_db
        return self.asked_db[name]


def test_every_gain_of_a_hackrf_is_one_that_it_has_and_means_the_same_when_given_again():
    device = HackRF()
    gain = ReceiverGain(device, 0, QUIRKS["hackrf"])
    for asked_db in (tenths / 10 for tenths in range(-20, 1160)):
        gain.set(asked_db)
        stages_db = dict(device.asked_db)
        assert (stages_db[b"LNA"] % 8, stages_db[b"VGA"] % 2, stages_db[b"AMP"]) == (0, 0, 0)
        assert abs(gain.get() - min(max(asked_db, 0), 102)) <= 1
        gain.set(gain.get())
        assert device.asked_db == stages_db
    gain.set(116)
    assert device.asked_db == {b"LNA": 40, b"VGA": 62, b"AMP": 14}


@pytest.mark.parametrize(
    ("given", "added"),
    [("serial=31A0B2C", ",type=b200"), ("name=roof,type=b100", ""), ("addr=127.0.0.1", ""), ("resource=RIO0", "")],
)
def test_uhd_is_kept_to_usb_unless_it_has_an_address(given, added):
    assert Connection(f"driver=uhd,{given}").arguments == f"driver=uhd,{given}{added}"


@pytest.mark.parametrize("given", ["", "type=b200", "serial=31A0B2C,type=x300"])
def test_what_would_make_uhd_search_is_refused(given):
    with pytest.raises(InputError, match="never searched for"):
        Connection(f"driver=uhd,{given}")


@pytest.mark.parametrize("gain_db", [-95, 95])
def test_a_tx_gain_out_of_range_is_refused_before_anything_is_sent(emulator, gain_db):
    with pytest.raises(InputError, match=f"TX gain goes from .* cannot be {gain_db}"):
        sensor_for(*emulator.options("analog"), f"--set=analog.tx_gain_db={gain_db}")
    assert not emulator.state()["transmitted"]


@pytest.mark.parametrize("slow_from", range(0, 16, 3))
@pytest.mark.parametrize("slow_blocks", [2, 12])
def test_a_slow_spell_at_the_start_does_not_refuse_a_short_interval(pluto, monkeypatch, slow_from, slow_blocks):
    costs, look = LiveRadio.costs, LiveRadio.look
    looks = iter(range(10**6))

    def slow_look(radio, *arguments):
        time.sleep(0.06 * (slow_from <= next(looks) < slow_from + slow_blocks))
        return look(radio, *arguments)

    def slow_costs(radio, changes):
        monkeypatch.setattr(LiveRadio, "look", slow_look)
        return costs(radio, changes)

    monkeypatch.setattr(LiveRadio, "costs", slow_costs)
    with sensor_for(*pluto.options(band=ChannelPlan.even(915e6, 8, 200e3), interval="20ms")) as sensor:
        assert sensor.front_end.costs.overhead_s < 0.005


def test_a_test_that_loses_its_tones_costs_only_its_own_channels(soapy):
    with sensor_for(*soapy.options("analog", interval="400ms"), "--set=sensing.max_group=1") as sensor:
        decisions = sensor.decisions()
        until(decisions, lambda decision: decision.idle)
        soapy.send("fault", kind="underflow", count=-1, every=9)
        spoiled = until(decisions, lambda decision: "underflow" in decision.flags and decision.idle, most=20)[-1]
    assert "?" in spoiled.states
