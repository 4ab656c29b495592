"""``radio.offset_hz`` and ``radio.swap_iq``: decisions speak of the air, whatever lies between it and the samples."""

import json

import numpy as np
import pytest
from emulated import BAND, signal, until, unwithheld
from support import band_noise, cli, noise, sense, sensor_for, states

from sdr_sense import InputError, Sensor
from sdr_sense.model.channels import ChannelPlan

RATE_HZ = 1e6
GRID = "--channels", 8, "--channel-width", "100k"
SWAP = "--set=radio.swap_iq=true"


def mirrored():
    """A user in channel 1 of 8, as it arrives with I and Q swapped."""
    rng = np.random.default_rng(0)
    samples = noise(rng, 200_000, 1e-4) + band_noise(rng, 200_000, RATE_HZ, -250e3, 70e3, 1e-3)
    return (samples.imag + 1j * samples.real).astype(np.complex64)


def sigmf(folder, center_hz):
    mirrored().tofile(folder / "air.sigmf-data")
    top = {"core:datatype": "cf32_le", "core:sample_rate": RATE_HZ, "core:version": "1.0.0"}
    meta = {"global": top, "captures": [{"core:sample_start": 0, "core:frequency": center_hz}], "annotations": []}
    (folder / "air.sigmf-meta").write_text(json.dumps(meta))
    return f"--radio=file:{folder / 'air.sigmf-meta'}"


@pytest.mark.parametrize(("offset_hz", "on_air_hz"), [(125e6, 10e6), (-9.75e9, 10.5e9)])
@pytest.mark.parametrize("loop", [[], ["--loop", "--intervals=8"]])
def test_a_recording_made_behind_a_converter(tmp_path, offset_hz, on_air_hz, loop):
    radio = sigmf(tmp_path, on_air_hz + offset_hz)
    decisions = sense(radio, *GRID, SWAP, f"--set=radio.offset_hz={offset_hz}", *loop)
    assert {decision.states for decision in decisions} == {"IBIIIIII"}
    assert decisions[0].center_hz(1) == on_air_hz - 250e3


def test_a_runs_own_recording_is_not_corrected_twice(tmp_path):
    corrections = SWAP, "--set=radio.offset_hz=125M"
    first = sense(sigmf(tmp_path, 135e6), *GRID, *corrections, "--record", tmp_path / "run")
    for more in ((), corrections):
        again = sense(f"--radio=file:{tmp_path / 'run'}", *more)
        assert np.array_equal(states(again), states(first))
        assert again[0].center_hz(1) == first[0].center_hz(1)


def test_annotations_lie_where_the_samples_have_the_signal(tmp_path):
    radio = sigmf(tmp_path, 135e6)
    sense(radio, *GRID, SWAP, "--set=radio.offset_hz=125M", "--events", tmp_path / "log")
    options = "report", tmp_path / "log", "--out", tmp_path / "out", "--annotate", tmp_path / "air.sigmf-meta"
    assert "give --offset" in cli(*options, status=2).stderr
    cli(*options, "--offset", "125M", "--swap-iq")
    boxes = json.loads((tmp_path / "out" / "air-annotated.sigmf-meta").read_text())["annotations"]
    (busy,) = (box for box in boxes if box["core:label"] == "busy")
    assert (busy["core:freq_lower_edge"], busy["core:freq_upper_edge"]) == (135.2e6, 135.3e6)


def test_samples_on_stdin_and_from_a_program(tmp_path):
    mirrored().tofile(tmp_path / "air")
    options = "--radio=file:-", "--format=cf32_le", "--sample-rate=1M", "--center=10M", *GRID, SWAP
    with (tmp_path / "air").open("rb") as samples:
        lines = cli("run", *options, "--json", "--publish=none", stdin=samples).stdout.splitlines()
    assert {json.loads(line)["states"] for line in lines} == {"IBIIIIII"}
    band = {"center_hz": 10e6, "channels": 8, "channel_width_hz": 100e3}
    with Sensor({"radio": {"sample_rate_hz": RATE_HZ, "swap_iq": True}, "band": band}, samples=[mirrored()]) as sensor:
        assert {decision.states for decision in sensor} == {"IBIIIIII"}


def test_what_cannot_be_meant_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"less than radio\.offset_hz"):
        sense(sigmf(tmp_path, 10e6), "--set=radio.offset_hz=125M")
    np.zeros(100_000, np.float32).tofile(tmp_path / "real")
    with pytest.raises(InputError, match="real numbers"):
        sense(f"--radio=file:{tmp_path / 'real'}", "--format=rf32_le", "--sample-rate=1M", "--center=10M", SWAP)


@pytest.mark.parametrize(("offset_hz", "on_air_hz"), [(905e6, 10e6), (-9.75e9, 10.665e9)])
@pytest.mark.parametrize("more", [["--watch"], ["--sample-rate=600k"]], ids=["watched", "hopping"])
def test_a_live_radio_behind_a_converter(emulator, offset_hz, on_air_hz, more):
    emulator.occupy([1, 9], ChannelPlan.even(915e6, 12, 50e3))
    options = emulator.options(band=ChannelPlan.even(on_air_hz, 12, 50e3), interval="400ms")
    with sensor_for(*options, f"--set=radio.offset_hz={offset_hz}", *more) as sensor:
        assert until(sensor.decisions(), unwithheld)[-1].states == "IBIIIIIIIBII"


@pytest.mark.parametrize("watch", ["--watch", "--no-watch"])
def test_a_live_radio_whose_spectrum_is_mirrored_about_its_tuning(emulator, watch):
    tuned_hz = 914.7e6
    emulator.send("air", sources=[signal(2 * tuned_hz - BAND.centers_hz[1])])
    options = *emulator.options(), "--sample-rate=2M", f"--set=radio.tuned_hz={tuned_hz}", SWAP, watch
    with sensor_for(*options) as sensor:
        assert until(sensor.decisions(), unwithheld)[-1].states == "IBIIIIII"


def test_an_offset_is_named_when_the_radio_cannot_go_there_and_never_transmits(emulator):
    with pytest.raises(InputError, match=r"cannot tune .* With radio\.offset_hz, that is 91"):
        sensor_for(*emulator.options(), "--set=radio.offset_hz=9G")
    with pytest.raises(InputError, match="for receiving only"):
        sensor_for(*emulator.options("analog"), "--set=radio.offset_hz=125M")
    assert not emulator.state()["transmitted"]


def test_a_calibration_holds_only_for_its_converter(soapy, tmp_path):
    options = *soapy.options(), "--set=calibration.signal_s=0.2"
    cli("calibrate", *options, SWAP, "--yes", "--out", tmp_path / "c.json")
    assert sense(*options, SWAP, "--calibration", tmp_path / "c.json", "--intervals=1")
    with pytest.raises(InputError, match=r"made for other settings: radio .*mirrored"):
        sensor_for(*options, "--calibration", tmp_path / "c.json")
