"""Channels of any centres and widths."""

import json

import jsonschema
import msgspec
import numpy as np
import pytest
from air import RATE_HZ, times_s, with_noise
from hypothesis import given
from hypothesis import strategies as st
from support import DATA, all_messages, band_noise, cli, free_endpoint, noise, running, sense, sensor_for, story

from sdr_sense import Decision, InputError, Sensor, Subscriber
from sdr_sense.frontends.covering import cover
from sdr_sense.model.channels import ChannelPlan
from sdr_sense.settings.bands import named_bands
from sdr_sense.stream.messages import schema


def listed(*channels):
    tables = (
        f'{{center_hz={center_hz},width_hz={width_hz},name="c{i}"}}' for i, (center_hz, width_hz) in enumerate(channels)
    )
    return ["--set", f"band.list=[{','.join(tables)}]"]


MIXED = listed((868.3e6, 125e3), (867.9e6, 500e3), (868.0e6, 50e3))
GAPS = listed((868.1e6, 125e3), (868.3e6, 125e3), (868.9e6, 125e3))
APART = listed((915.33e6, 200e3), (433.92e6, 100e3))


def places(decision):
    return [(decision.center_hz(i), decision.width_hz(i)) for i in range(len(decision.states))]


@pytest.mark.parametrize(
    ("name", "count", "landmarks_mhz"),
    [
        ("tv-us", 23, {"ch14": 473, "ch36": 605}),
        ("tv-eu", 28, {"ch21": 474, "ch48": 690}),
        ("tv-eu-full", 49, {"ch69": 858}),
        ("wifi-2.4", 13, {"ch1": 2412, "ch6": 2437, "ch13": 2472}),
        ("wifi-5", 25, {"ch36": 5180, "ch64": 5320, "ch100": 5500, "ch144": 5720, "ch165": 5825}),
        ("ieee802154-868", 1, {"ch0": 868.3}),
        ("ieee802154-915", 10, {"ch1": 906, "ch10": 924}),
        ("ieee802154-2.4", 16, {"ch11": 2405, "ch26": 2480}),
        ("ble", 40, {"ch37": 2402, "ch10": 2424, "ch38": 2426, "ch11": 2428, "ch36": 2478, "ch39": 2480}),
        ("lorawan-eu868", 8, {"ch0": 868.1, "ch2": 868.5, "ch3": 867.1, "ch7": 867.9}),
        ("lorawan-us915", 80, {"up63": 914.9, "up64": 903.0, "up71": 914.2, "down0": 923.3, "down7": 927.5}),
    ],
)
def test_named_plans_have_their_channels_in_place(name, count, landmarks_mhz):
    centers_mhz = {channel.name: channel.center_hz / 1e6 for channel in named_bands()[name].channels()}
    assert len(centers_mhz) == count
    assert {key: centers_mhz[key] for key in landmarks_mhz} == pytest.approx(landmarks_mhz, abs=1e-9)


def test_bands_lists_every_plan():
    assert [line.split()[0] for line in cli("bands").stdout.splitlines()[1:]] == list(named_bands())
    assert "ch38  2.426 GHz" in cli("bands", "Bluetooth_LE").stdout


@given(st.sets(st.tuples(st.integers(0, 400), st.sampled_from([1, 2, 5, 30])), min_size=1, max_size=30), st.booleans())
def test_windows_hold_each_channel_once_in_their_flat_part(channels, has_dc):
    plan = ChannelPlan.listed([1e9 + 1e4 * place for place, _ in channels], [1e4 * width for _, width in channels])
    flat_hz, guard_hz = 4e5, 2.5e3
    windows = cover(plan, flat_hz, guard_hz if has_dc else None)
    assert sorted(channel for window in windows for channel in window.channels) == list(range(plan.channels))
    for window in windows:
        distances_hz = np.abs(plan.centers_hz - window.center_hz)[window.channels]
        widths_hz = plan.widths_hz[window.channels]
        assert np.all(distances_hz + widths_hz / 2 <= flat_hz / 2 + 0.002 * widths_hz.max())
        if has_dc and len(windows) > 1:
            assert np.all((distances_hz - widths_hz / 2 >= guard_hz - 1) | (widths_hz > flat_hz / 2))


def test_a_band_may_be_given_by_its_edges():
    (decision,) = sense("--start", "902M", "--stop", "902.45M", "--channel-width", "100k", "--intervals", 1)
    assert places(decision) == [(902.05e6 + 1e5 * i, 1e5) for i in range(4)]
    (decision,) = sense("--band", "lorawan-eu868", "--start", "868M", "--set", "band.exclude=CH1", "--intervals", 1)
    assert (decision.names, decision.states[1]) == (("ch0", "ch1", "ch2"), "?")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--band", "ble", "--channels", 4], "give one"),
        (["--start", "2M", "--stop", "1M"], "must lie below"),
        (["--start", "1M"], "give both"),
        (["--start", "1M", "--stop", "2M", "--channels", 3, "--channel-width", "100k"], "room for 10 channels"),
        (["--band", "ble", "--stop", "1G"], "none of the 40"),
        (["--band", "tv-eu", "--set", "band.exclude=40"], "as in 'ch48'"),
        (listed((1e9, 1e5), (1e9, 1e5)), "twice"),
        ([*MIXED, "--front-end", "digital"], "equal width"),
        ([*MIXED, "--front-end", "analog"], "equal width"),
        ([*listed((433e6, 1e5), (915e6, 1e5)), "--front-end", "analog", "--set", "analog.if_hz=1M"], "filterbank"),
    ],
)
def test_a_band_that_cannot_be_sensed_is_explained(options, message):
    with pytest.raises(InputError, match=message):
        sensor_for(*options)


def test_an_option_replaces_the_band_of_a_file():
    assert len(sense(DATA / "settings-v1.toml", "--band", "lorawan-eu868", "--intervals", 1)[0].states) == 8


@pytest.mark.parametrize(
    ("band", "front_end"), [(GAPS, "analog"), (GAPS, "digital"), (MIXED, "filterbank"), (APART, "filterbank")]
)
def test_each_front_end_senses_records_and_calibrates_an_uneven_plan(tmp_path, band, front_end):
    options = [
        *band,
        "--front-end",
        front_end,
        "--seed",
        1,
        "--set",
        "sim.always_busy=0",
        "--set",
        "sim.idle_probability=1",
    ]
    live = all_messages(*options, "--intervals", 6, "--record", tmp_path / "a")
    assert story(all_messages(tmp_path / "a.sigmf-meta")) == story(live)
    cli("calibrate", *options, "--set", "calibration.signal_s=0.5", "--out", tmp_path / "rig.json")
    calibrated = sense(*options, "--intervals", 6, "--calibration", tmp_path / "rig.json")
    for run in [message for message in live if isinstance(message, Decision)], calibrated:
        assert all(0 not in decision.idle for decision in run)
        assert run[-1].idle == list(range(1, len(run[-1].states)))


def test_the_stored_calibration_of_an_uneven_plan_fits_that_plan_alone():
    options = ["--calibration", DATA / "calibration-v2.json", "--intervals", 1]
    assert "uncalibrated" not in sense(*GAPS, *options)[0].flags
    for other in (
        listed((868.1e6, 125e3), (868.7e6, 125e3), (868.9e6, 125e3)),
        [*("--center", "868.5M", "--channels", 3, "--channel-width", "125k", "--front-end", "filterbank")],
    ):
        with pytest.raises(InputError, match="listed_hz"):
            sense(*other, *options)


@pytest.mark.parametrize("front_end", ["filterbank", "digital"])
def test_a_calibration_hears_the_centre_of_an_odd_count(tmp_path, front_end):
    options = ["--channels", 5, "--front-end", front_end, "--set", "calibration.signal_s=0.5"]
    assert "cannot hear" not in cli("calibrate", *options, "--out", tmp_path / "rig.json").stdout
    wanted = [
        r["energy"] for r in json.loads((tmp_path / "rig.json").read_text())["responses"] if r["tone"] == r["channel"]
    ]
    assert wanted == pytest.approx([wanted[0]] * 5, rel=0.05)


def test_a_narrow_user_who_arrives_takes_the_wide_channel_over_it_too():
    rng, on = np.random.default_rng(0), times_s(0.4) > 0.13
    samples = 1e-3 * with_noise(rng, band_noise(rng, len(on), RATE_HZ, 1e5, 15e3, 0.02 * 10) * on)
    channels = [(1e9, 6e5), (1e9 + 1e5, 2e4), (1e9 - 35e4, 2e4)]
    band = {"center_hz": 1e9, "list": [{"center_hz": hz, "width_hz": width_hz} for hz, width_hz in channels]}
    with Sensor({"radio": {"sample_rate_hz": RATE_HZ}, "band": band}, samples=[samples]) as sensor:
        messages = list(sensor)
    withdrawn = [(c, round(m.at_s, 2)) for m in messages if not isinstance(m, Decision) for c in m.channels]
    assert sorted(withdrawn) == [(0, 0.13), (1, 0.13)]
    assert [m.states for m in messages if isinstance(m, Decision)] == ["III"] * 4 + ["BBI"] * 6


def test_a_plan_is_cut_to_a_recording_and_its_settings_go_with_it(tmp_path):
    noise(np.random.default_rng(0), 100_000, 1e-4).astype(np.complex64).tofile(path := tmp_path / "a_868.2M_1000k.cf32")
    done = cli("run", path, "--band", "lorawan-eu868", "--set", "band.exclude=ch3,ch2", "--json", "--publish", "none")
    assert "cut to 4 of its 8 channels" in done.stderr
    decision = json.loads(done.stdout.splitlines()[0])
    assert (decision["names"], decision["states"]) == (["ch7", "ch0", "ch1", "ch2"], "III?")
    with pytest.raises(InputError, match="none of the 40 channels"):
        sense(path, "--band", "ble")


def test_an_uneven_plan_has_its_own_topic_and_no_grid(tmp_path):
    sense(*MIXED, "--intervals", 3, "--events", tmp_path / "log")
    event = json.loads((tmp_path / "log").read_text().splitlines()[0])
    assert (event["topic"], event["version"], event["widths_hz"]) == ("plan-decision", 2, [125e3, 500e3, 50e3])
    assert not {"first_center_hz", "channel_width_hz"} & set(event)
    jsonschema.validate(event, schema())
    with pytest.raises(jsonschema.ValidationError):
        jsonschema.validate(event | {"version": 1}, schema())
    cli("report", tmp_path / "log", "--out", tmp_path)
    assert "c1,867900000.0,500000.0" in (tmp_path / "occupancy.csv").read_text()


def test_a_subscriber_takes_it_and_an_even_list_stays_an_ordinary_decision():
    with running("run", *GAPS, "--publish", endpoint := free_endpoint()), Subscriber(endpoint) as subscriber:
        assert places(subscriber.receive(120)) == [(868.1e6, 125e3), (868.3e6, 125e3), (868.9e6, 125e3)]
    (decision,) = sense(*listed((1e9, 1e5), (1e9 + 1e5, 1e5)), "--intervals", 1)
    assert msgspec.to_builtins(decision).items() >= {"version": 1, "first_center_hz": 1e9}.items()
