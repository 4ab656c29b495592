"""The feature detectors, on signals that are written here independently of the simulator's."""

import json
import logging
import subprocess

import numpy as np
import pytest
from air import ofdm
from scipy import signal
from support import (
    SHARED,
    all_messages,
    band_noise,
    carrier,
    cli,
    free_endpoint,
    needs_shared,
    noise,
    plain_subscriber,
    running,
    sense,
    sensor_for,
    story,
)

from sdr_sense import Decision, InputError, Sensor
from sdr_sense.detectors.features import prefix
from sdr_sense.detectors.features.evidence import LADDER_DB, View, judge
from sdr_sense.dsp.flatten import flatten
from sdr_sense.dsp.lags import lag_sums, lag_sums_reference

CENTER_HZ, PILOT_HZ = 605e6, -2.690559e6
# A radio that hears 1.6 MHz around the pilot keeps these tests quick.
RATE_HZ, TUNED_HZ = 2e6, CENTER_HZ - 2.2e6
PLACE_HZ = CENTER_HZ + PILOT_HZ - TUNED_HZ


def pilot(count, snr_db, error_hz=0.0):
    """Beside noise of the power 1."""
    return carrier(count, RATE_HZ, PLACE_HZ + error_hz, 10 ** (snr_db / 10) * 6e6 / RATE_HZ * 0.069)


def settings(features="atsc", **tables):
    band = {"center_hz": CENTER_HZ, "channels": 1, "channel_width_hz": 6e6}
    radio = {"sample_rate_hz": RATE_HZ, "tuned_hz": TUNED_HZ}
    return {"band": band, "radio": radio, **tables, "detect": {"features": features, **tables.get("detect", {})}}


def decided(samples, *features, **tables):
    with Sensor(settings(*features, **tables), samples=[1e-2 * samples]) as sensor:
        return [message for message in sensor if isinstance(message, Decision)]


@pytest.mark.parametrize("lag", [7.0, 100.5, 2047.8])
def test_the_lag_sums_match_their_reference(lag):
    samples = noise(np.random.default_rng(0), 20_001).astype(np.complex64)
    fast, plain = lag_sums(samples, lag), lag_sums_reference(samples, lag)
    assert fast.running == pytest.approx(plain.running, abs=0.01)
    assert fast.mean_square == pytest.approx(plain.mean_square, rel=1e-4)


def test_flattening_keeps_the_channel_and_removes_lines_slopes_and_neighbours():
    rng, count = np.random.default_rng(0), 1 << 18
    x = signal.lfilter([1, 0.7], 1, noise(rng, count)) + carrier(count, 1e6, 150_123.4, 3.0)
    x += band_noise(rng, count, 1e6, -3e5, 2e5, 100.0)
    flat = flatten(x.astype(np.complex64), 1e6, 0.0, 4e5)
    hz, density = signal.welch(flat.samples, flat.rate_hz, nperseg=64, return_onesided=False, detrend=False)
    levels = density[np.abs(hz) < 1.8e5] * 4e5
    assert levels.max() < 1.25
    assert np.mean(np.abs(levels - 1) < 0.15) > 0.85  # all but the notch around the line
    assert flat.share * flat.rate_hz == pytest.approx(4e5, rel=0.1)


def test_a_likelihood_ratio_has_the_mean_1_on_noise():
    """That is all that the bound on false alarms needs."""
    rng, view = np.random.default_rng(0), View(1e6, 0.0, -4e5, 4e5)
    ratios = []
    for _ in range(200):
        detector = prefix.Prefix(prefix.Flattener(view), prefix.lte(), -11.0, 20.0)
        assert detector.hear(noise(rng, 10_000).astype(np.complex64)) is None
        ratios.append(np.exp(detector._ratios[-1]))
    assert np.mean(ratios) == pytest.approx(1, abs=0.05)
    assert np.std(ratios) > 0.05


def test_nothing_is_said_before_the_evidence_is_in():
    ratios = np.zeros((len(LADDER_DB), 2))
    assert judge(ratios, -12.0) is None
    ratios[-3:, 0] = -5
    assert judge(ratios, -12.0) is None
    ratios[-2:, 1] = -5
    assert judge(ratios, -12.0) == (False, -13.0)
    assert judge(ratios, -12.0, misses=0.001) is None
    ratios[-1] = -7
    assert judge(ratios, -12.0, misses=0.001) == (False, -13.0)


@pytest.mark.parametrize("error_hz", [-19_403 - 12e3, 333.0, 22_697, 28_615 + 10e3 + 12e3])
def test_a_pilot_21_db_under_the_noise_vetoes_from_the_first_interval_and_for_good(error_hz):
    rng = np.random.default_rng(1)
    decisions = decided(noise(rng, 4_400_000) + pilot(4_400_000, -21, error_hz))
    assert [(d.states, d.vetoes) for d in decisions] == [("?", {"atsc": [0]})] * 11
    assert max(decision.p_idle[0] for decision in decisions) < 0.05


def test_noise_with_flaws_is_idle_from_the_first_interval():
    rng, count = np.random.default_rng(2), 1_600_000
    flawed = noise(rng, count) + 0.5 + carrier(count, RATE_HZ, 123_456, 0.05) + carrier(count, RATE_HZ, -7e5, 0.01)
    decisions = decided(flawed, "atsc,lte", detect={"lte_snr_db": -6})
    assert [decision.states for decision in decisions] == ["I"] * 4
    assert "partial" in decisions[0].flags
    assert 0.03 < decisions[0].sensed_s < 0.11
    assert decisions[1].sensed_s - decisions[1].start_s < 0.02


def test_a_station_that_comes_is_found_in_time_and_one_that_goes_is_released():
    rng, on = np.random.default_rng(3), np.abs(np.arange(6_000_000) / RATE_HZ - 1.1) < 0.6
    decisions = decided(noise(rng, len(on)) + on * pilot(len(on), -18), detect={"recheck_s": 0.6})
    assert all(not d.idle for d in decisions if 0.5 + 0.6 < d.end_s < 1.7)
    assert decisions[0].idle == decisions[-1].idle == [0]


def test_evidence_builds_up_over_short_intervals():
    decisions = decided(
        noise(np.random.default_rng(4), 10_000_000), "dvb-t", sensing={"interval_s": 0.1}, detect={"dvb_t_snr_db": -12}
    )
    first_idle = next(decision.seq for decision in decisions if decision.idle)
    assert first_idle > 0
    assert all(decision.vetoes == {"listening": [0]} for decision in decisions[:first_idle])


def test_short_blocks_do_not_free_a_stations_channel_on_thin_evidence():
    """Intervals of 20 ms cut a check into pieces, as a slow link does. The pilot is 1 dB weaker than is asked for."""

    def freed(seed, snr_db):
        rng, count = np.random.default_rng(seed), 200_000
        air = noise(rng, count) + pilot(count, snr_db, rng.uniform(-12e3, 12e3))
        return any(decision.idle for decision in decided(air, sensing={"interval_s": 0.02}))

    assert not any(freed(seed, -22) for seed in range(60))
    assert all(freed(seed, -np.inf) for seed in range(5))


@pytest.mark.parametrize(
    ("feature", "useful_s", "part"),
    [("dvb-t", 2048 * 7 / 48e6, 32), ("dvb-t", 8192 * 7 / 48e6, 8), ("lte", 1 / 15e3, 14)],
)
@pytest.mark.parametrize("offset_hz", [9e3, 3 * 166_667])
def test_a_prefix_is_found_in_a_part_of_the_channel_whatever_its_offset(feature, useful_s, part, offset_hz):
    rng, size = np.random.default_rng(5), part * round(useful_s * RATE_HZ / part)
    sent = ofdm(rng, 2_100_000, size, size // part)
    sent = signal.resample(sent, round(len(sent) * useful_s * RATE_HZ / size * (1 + 20e-6)))[:1_600_000]
    x = noise(rng, len(sent)) + sent * carrier(len(sent), RATE_HZ, offset_hz, 10**-1.0)
    decisions = decided(x, feature)
    assert not any(decision.idle for decision in decisions)
    assert decisions[-1].vetoes == {feature: [0]}


def calibrated(tmp_path, samples):
    (1e-2 * samples).astype(np.complex64).tofile(tmp_path / "load.cf32")
    band = ["--center", CENTER_HZ, "--channels", 1, "--channel-width", "6M", "--set", f"radio.tuned_hz={TUNED_HZ}"]
    done = cli(
        "calibrate",
        tmp_path / "load.cf32",
        "--sample-rate",
        RATE_HZ,
        *band,
        "--detect",
        "atsc",
        "--out",
        tmp_path / "rig.json",
    )
    return {"file": str(tmp_path / "rig.json")}, done.stderr


def test_a_calibration_tells_a_spur_from_a_pilot_beside_it_or_on_it(tmp_path):
    rng, count = np.random.default_rng(6), 800_000
    spur = pilot(count, -15, 4e3)
    rig, _ = calibrated(tmp_path, noise(rng, count) + spur)
    assert decided(noise(rng, count) + spur)[0].vetoes == {"atsc": [0]}
    assert decided(noise(rng, count) + spur, calibration=rig)[0].idle == [0]
    for station in pilot(count, -21, -2e3), pilot(count, -9, 4e3 + 90):
        assert decided(noise(rng, count) + spur + station, calibration=rig)[0].vetoes == {"atsc": [0]}


def test_a_calibration_does_not_learn_a_pilot_that_has_its_signal_beside_it(tmp_path):
    rng, count = np.random.default_rng(7), 800_000
    rising = np.sin(np.pi / 4 * (1 + np.clip((np.fft.fftfreq(count, 1 / RATE_HZ) - PLACE_HZ) / 310e3, -1, 1)))
    station = np.fft.ifft(np.fft.fft(noise(rng, count, 0.1)) * rising) + pilot(count, -10)
    _, said = calibrated(tmp_path, noise(rng, count) + station)
    assert "real ATSC pilot" in said
    assert json.loads((tmp_path / "rig.json").read_text())["spurs"] == []


def test_a_line_that_moves_with_the_tuning_is_no_pilot():
    options = ["--band", "tv-us", "--stop", "482M", "--set", "sim.idle_probability=1", "--set", "sim.always_busy=1"]
    with sensor_for(*options, "--set", "sim.snr_db=-18", "--intervals", 3, "--seed", 0) as sensor:
        radio = sensor.source.radio
        receive, offset_hz = radio.receive, 473e6 + PILOT_HZ + 3e3 - sensor.front_end.windows[0].center_hz

        def with_spur(count, not_before_s):
            block = receive(count, not_before_s)
            block.samples[:] += carrier(count, radio.sample_rate_hz, offset_hz, 2e-3 * np.var(block.samples))
            return block

        radio.receive = with_spur
        last = list(sensor.decisions())[-1]
    assert (last.idle, last.vetoes) == ([0], {"atsc": [1]})


@pytest.mark.parametrize(
    ("band", "stop", "waveform"), [("tv-us", "482M", "atsc"), ("tv-eu", "486M", "dvb-t"), ("tv-eu", "486M", "lte")]
)
def test_the_simulator_shows_it_and_a_recording_repeats_it(tmp_path, band, stop, waveform):
    scene = [
        f"--set=sim.{text}" for text in ("idle_probability=1", "always_busy=0", "snr_db=-9", f"waveforms={waveform}")
    ]
    live = all_messages(
        "--band",
        band,
        "--stop",
        stop,
        "--detect",
        waveform,
        *scene,
        "--intervals",
        3,
        "--seed",
        1,
        "--record",
        tmp_path / "a",
    )
    assert (live[-1].idle, live[-1].vetoes) == ([1], {waveform: [0]})
    assert not any(0 in (m.idle if isinstance(m, Decision) else m.channels) for m in live)
    assert story(all_messages(tmp_path / "a.sigmf-meta")) == story(live)


def test_the_status_gives_the_sensitivity_in_db_and_dbm(tmp_path):
    options = ["--band", "tv-us", "--stop", "476M", "--set", "sim.idle_probability=1", "--seed", 0]
    cli("calibrate", *options, "--signal-dbm", -60, "--set", "calibration.signal_s=0.1", "--out", tmp_path / "rig.json")
    with (
        running("run", *options, "--calibration", tmp_path / "rig.json", "--publish", endpoint := free_endpoint()),
        plain_subscriber(endpoint, b"status") as receive,
    ):
        while (atsc := receive()[1]["sensitivity"].get("atsc", {"reached_db": [None]}))["reached_db"] == [None]:
            pass
    assert -25 <= atsc["reached_db"][0] <= atsc["asked_db"] == -21
    assert atsc["reached_dbm"][0] - atsc["reached_db"][0] == pytest.approx(-60 - 35, abs=0.7)


def test_what_cannot_work_is_explained(caplog):
    with pytest.raises(InputError, match="--detect none"):
        sense("--band", "tv-us", "--front-end", "analog")
    with pytest.raises(InputError, match="needs channels of 6 MHz"):
        sense("--detect", "atsc")
    with pytest.raises(InputError, match="no room for --detect"):
        decided(noise(np.random.default_rng(0), 100_000), sensing={"interval_s": 0.005})
    with caplog.at_level(logging.WARNING):
        (decision,) = decided(
            noise(np.random.default_rng(0), 400_000), radio={"sample_rate_hz": RATE_HZ, "tuned_hz": CENTER_HZ}
        )
    assert decision.vetoes == {"listening": [0]}
    assert "lies outside what the radio hears" in caplog.text


@needs_shared
@pytest.mark.parametrize(
    ("standard", "feature", "width_hz", "snr_db"), [("atsc", "atsc", 6e6, -21), ("dvbt-2k", "dvb-t", 8e6, -12)]
)
def test_gnu_radios_transmitters_are_found_at_the_centre_of_a_recording(tmp_path, standard, feature, width_hz, snr_db):
    command = [
        "/usr/bin/python3",
        SHARED / "air/broadcast.py",
        standard,
        tmp_path / "tv",
        "--seconds=0.21",
        "--guard=1/32",
    ]
    if (done := subprocess.run(command, capture_output=True)).returncode:
        pytest.skip("GNU Radio is not installed")
    sent, count = np.fromfile(tmp_path / "tv", np.complex64), 2_000_000
    sent = signal.resample(sent, round(len(sent) * 1e7 / float(done.stdout) * (1 + 20e-6)))[:count]
    x = noise(np.random.default_rng(0), count, 1.26e7 / width_hz) + sent * carrier(
        count, 1e7, 12e3, 10 ** (snr_db / 10)
    )
    band = {"center_hz": CENTER_HZ, "channels": 1, "channel_width_hz": width_hz}
    (decision,) = decided(x, feature, band=band, radio={"sample_rate_hz": 1e7})
    assert (decision.vetoes, decision.end_s) == ({feature: [0]}, 0.2)
    assert decision.sensed_s <= 0.1


@needs_shared
@pytest.mark.parametrize("name", ["f2585_s19.2_bw20_0.08s_hackrf_home.bin", "f1890_s19.2_bw20_0.08s_hackrf_home2.bin"])
def test_real_lte_is_found_10_db_under_added_noise(name):
    cell = np.fromfile(SHARED / "air/recordings" / name, np.int8).astype(np.float32).view(np.complex64)
    x = (cell - cell.mean()) / cell.std() + noise(np.random.default_rng(0), len(cell), 12.6)
    band = {"center_hz": CENTER_HZ, "channels": 1, "channel_width_hz": 18e6}
    assert [d.vetoes for d in decided(x, "lte", band=band, radio={"sample_rate_hz": 19.2e6})] == [{"lte": [0]}]
