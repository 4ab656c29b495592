"""Every named plan, with no other option, on both emulators."""

import re
import tomllib

import numpy as np
import pytest
from emulated import signal, until
from support import cli, sensor_for

from sdr_sense import InputError
from sdr_sense.settings.bands import named_bands
from sdr_sense.survey.conduct import conduct
from sdr_sense.survey.writing import settings_text

PLUTO_TOP_HZ = 3.8e9


def holders(channels, center_hz, width_hz):
    return {i for i, c in enumerate(channels) if abs(c.center_hz - center_hz) < (c.width_hz + width_hz) / 2}


@pytest.mark.parametrize("name", named_bands())
def test_signals_are_never_idle_and_empty_channels_are_found(emulator, name):
    channels = named_bands()[name].channels()
    if emulator.kind == "pluto" and channels[-1].center_hz > PLUTO_TOP_HZ:
        with pytest.raises(InputError, match="tune"):
            sensor_for("--radio", emulator.device, "--band", name)
        return
    options = ["--radio", emulator.device, "--band", name]
    if name.startswith("tv"):  # a round of feature checks takes long, so only the top of these is sensed
        channels = channels[-7:]
        options += ["--start", channels[0].center_hz - channels[0].width_hz / 2]
    users = channels[1::12]
    emulator.send("air", sources=[signal(user.center_hz, user.width_hz) for user in users])
    busy = set().union(*(holders(channels, user.center_hz, 0.8 * user.width_hz) for user in users))
    empty, found = set(range(len(channels))) - busy, set()

    def enough(decision):
        assert not busy & set(decision.idle)
        found.update(decision.idle)
        return len(found) >= 0.7 * len(empty)

    with sensor_for(*options) as sensor:
        last = until(sensor.decisions(), enough, most=40)[-1]
    assert list(last.names) == [channel.name for channel in channels]
    assert [last.center_hz(i) for i in range(len(channels))] == [channel.center_hz for channel in channels]


@pytest.mark.parametrize(
    ("name", "center_hz", "width_hz"), [("wifi-2.4", 2425e6, 2e6), ("lorawan-us915", 903.1e6, 125e3)]
)
def test_a_narrow_signal_makes_every_channel_that_holds_it_busy(pluto, name, center_hz, width_hz):
    pluto.send("air", sources=[signal(center_hz, width_hz)])
    holding, busy = holders(named_bands()[name].channels(), center_hz, 0.8 * width_hz), set()

    def all_busy(decision):
        assert not holding & set(decision.idle)
        busy.update(np.flatnonzero(np.array(list(decision.states)) == "B").tolist())
        return holding <= busy

    with sensor_for("--radio", pluto.device, "--band", name) as sensor:
        until(sensor.decisions(), all_busy, most=20)
    assert len(holding) > 1


def test_two_channels_far_apart_take_two_windows_at_a_narrow_rate(emulator):
    listed = 'band.list=[{center_hz="915.33M",width_hz="200k"},{center_hz="433.92M",width_hz="200k"}]'
    emulator.send("air", sources=[signal(433.92e6, 200e3)])
    with sensor_for("--radio", emulator.device, "--set", listed, "--interval", "200ms") as sensor:
        assert [window.channels for window in sensor.front_end.windows] == [[1], [0]]
        assert sensor.source.radio.sample_rate_hz <= 1.1e6
        seen = until(sensor.decisions(), lambda decision: decision.idle == [0])
    assert all(1 not in decision.idle for decision in seen)


def test_a_survey_of_a_live_radio_gives_settings_that_run(emulator, tmp_path):
    emulator.send("air", sources=[signal(868.3e6, 125e3)])
    options = ["--radio", emulator.device, "--band", "lorawan-eu868", "--stop", "868.6M", "--start", "868M"]
    printed = cli("survey", *options, "--duration", "0.6s", "--out", tmp_path / "a.toml").stdout
    assert re.search(r"ch1 +868.3 MHz .* 1[45]\.\d dB +100\.0%", printed)
    assert "gain_db" in (tmp_path / "a.toml").read_text()
    assert "Lost samples" not in printed
    with sensor_for(tmp_path / "a.toml") as sensor:
        until(sensor.decisions(), lambda decision: decision.idle == [0, 2])


@pytest.mark.parametrize(("sensing", "watch"), [({}, "auto"), ({"watch": True}, True)])
def test_a_survey_that_loses_samples_says_so_and_advises_no_heavier_load(pluto, sensing, watch):
    pluto.send("air", sources=[{**signal(868.3e6, 125e3), "idle_probability": 0.5, "persistence": 0.0}])
    layers = [{"radio": {"device": pluto.device}, "band": {"plan": "lorawan-eu868"}, "sensing": sensing}]

    def lose_every_third_block(*_progress):
        pluto.send("fault", kind="overflow", count=-1, every=3)

    result = conduct(layers, 2.0, lambda: False, lose_every_third_block)
    text = settings_text(result)
    assert result.hearing.lost_share == pytest.approx(1 - result.traffic[0].heard_s / 2.0, abs=0.1)
    assert "# Lost samples: " in text
    assert not result.is_replayed
    assert tomllib.loads(text)["sensing"]["watch"] == watch
    assert tomllib.loads(text)["sensing"]["interval_s"] == result.source.interval_s


def test_a_band_with_a_gap_for_dc_takes_no_more_of_the_link_than_it_needs(pluto):
    with sensor_for("--radio", pluto.device, "--band", "lorawan-eu868", "--pace", "--watch") as sensor:
        (window,) = sensor.front_end.windows
        assert sensor.source.radio.sample_rate_hz < 2.1e6
        assert np.abs(sensor.source.plan.centers_hz - window.center_hz).min() > 90e3
