"""The topic ``spectrum``, against signals whose place and level are known."""

import json

import numpy as np
import pytest
import zmq
from air import RATE_HZ, times_s, user
from support import carrier, free_endpoint, noise, sensor_for

from sdr_sense.dsp.filterbank import Welch
from sdr_sense.frontends.burst_looks import BurstLooks

NOISE_POWER = 1e-6
FILE_BAND = "--format", "cf32", "--sample-rate", RATE_HZ, "--center", "1G", "--channels", 8, "--channel-width", "100k"


def spectra_of(*args):
    """Every spectrum of a short run, with each list as an array in which null is NaN."""
    endpoint, found = free_endpoint(), []
    with zmq.Context() as context, context.socket(zmq.SUB) as sub:
        sub.linger, sub.rcvtimeo, sub.reconnect_ivl = 0, 120_000, 5
        sub.subscribe("spectrum")
        sub.subscribe("status")
        sub.connect(endpoint)
        with sensor_for(*args, "--publish", endpoint) as sensor:
            sub.recv_multipart()  # a status, so the subscription has arrived
            last = list(sensor.decisions())[-1]
            while not found or found[-1]["seq"] != last.seq:
                topic, body = sub.recv_multipart()
                found += [json.loads(body)] if topic == b"spectrum" else []
    return found


def hz_of(trace):
    return trace["first_hz"] + trace["bin_hz"] * np.arange(len(trace["power_db"]))


def levels_db(trace, field="power_db"):
    return np.array(trace[field], float)


def recorded(tmp_path, signal):
    samples = np.sqrt(NOISE_POWER) * (signal + noise(np.random.default_rng(0), len(signal)))
    samples.astype(np.complex64).tofile(tmp_path / "air.bin")
    return "--radio", f"file:{tmp_path / 'air.bin'}", *FILE_BAND


@pytest.mark.parametrize("front_end", ["filterbank", "digital"])
def test_levels_and_places_are_true(tmp_path, front_end):
    count = RATE_HZ // 2
    signal = user(np.random.default_rng(1), count, 1, 20) + carrier(count, RATE_HZ, 230e3, 1.0)
    spectra = spectra_of(*recorded(tmp_path, signal), "--front-end", front_end)
    offsets_hz = hz_of(spectra[-1]) - 1e9
    power = np.mean([10 ** (levels_db(spectrum) / 10) for spectrum in spectra], axis=0)
    channel_noise = NOISE_POWER * 100e3 / RATE_HZ
    assert (offsets_hz[0], offsets_hz[-1]) == pytest.approx((-400e3, 400e3), abs=spectra[-1]["bin_hz"])
    assert 10 ** (levels_db(spectra[-1], "floor_db") / 10) == pytest.approx(channel_noise, rel=0.15)
    assert power[np.abs(offsets_hz) < 100e3].mean() == pytest.approx(channel_noise, rel=0.15)
    assert power[np.abs(offsets_hz + 250e3) < 30e3].mean() == pytest.approx(channel_noise * (1 + 100 / 0.8), rel=0.2)
    assert offsets_hz[np.argmax(power * (offsets_hz > 0))] == pytest.approx(230e3, abs=spectra[-1]["bin_hz"])
    assert [spectrum["start_s"] for spectrum in spectra[1:]] == [spectrum["end_s"] for spectrum in spectra[:-1]]


def test_a_narrow_burst_between_two_tests_shows_narrow_in_the_peaks_alone(tmp_path):
    t_s = times_s(0.4)
    burst = carrier(len(t_s), RATE_HZ, -130e3, 3.0) * ((t_s > 0.215) & (t_s < 0.221))
    spectra = spectra_of(*recorded(tmp_path, burst))
    over_db = {
        field: np.max([levels_db(s, field) - levels_db(s, "floor_db") for s in spectra], axis=0)
        for field in ("power_db", "peak_db")
    }
    loud_hz = hz_of(spectra[0])[over_db["peak_db"] > 15] - 1e9
    assert len(loud_hz) and np.abs(loud_hz + 130e3).max() < 12e3
    assert over_db["power_db"].max() < 6


def test_looks_at_bursts_keep_to_their_budget_and_never_span_a_gap():
    welch = Welch(1e6, 1e5, 1 << 15)
    looks, samples = BurstLooks(welch), noise(np.random.default_rng(0), 1 << 20).astype(np.complex64)
    assert list(looks.spectra(samples, has_new_burst=False)) == []
    assert list(looks.spectra(samples[:100], has_new_burst=True)) == []
    (spectrum,) = looks.spectra(samples[100:], has_new_burst=False)
    assert spectrum == pytest.approx(welch.spectrum_reference(samples), rel=1e-4)
    assert list(looks.spectra(samples[:100], has_new_burst=True)) == []
    looks.forget()
    assert list(looks.spectra(samples, has_new_burst=False)) == []
    assert len(list(looks.spectra(samples, has_new_burst=True))) == (1 << 17) // welch.samples - 1


def test_hops_are_stitched_with_null_between_far_apart_bands():
    band = 'band.list=[{center_hz="433.92M", width_hz="200k"}, {center_hz="915.33M", width_hz="200k"}]'
    scene = "sim.always_busy=1", "sim.always_idle=0", "sim.snr_db=20", "sim.waveforms=noise"
    spectrum = spectra_of("--set", band, *(f"--set={setting}" for setting in scene), "--intervals", 1, "--seed", 1)[-1]
    assert np.isnan(levels_db(spectrum)[np.abs(hz_of(spectrum) - 675e6) < 230e6]).all()
    assert np.isfinite(levels_db(spectrum)[[0, -1]]).all()
    assert [hz_of(trace).mean() for trace in spectrum["details"]] == pytest.approx([433.92e6, 915.33e6])
    over_floor = [10 ** ((levels_db(trace) - levels_db(trace, "floor_db")) / 10) for trace in spectrum["details"]]
    assert [np.mean(bins) for bins in over_floor] == pytest.approx([1, 101], rel=0.25)


def test_the_mixer_gives_one_bin_for_each_channel():
    scene = "sim.always_busy=2", "sim.always_idle=0,1,3", "sim.snr_db=20", "sim.waveforms=noise"
    spectra = spectra_of("--channels", 4, *(f"--set={setting}" for setting in scene), "--intervals", 10, "--seed", 1)
    assert hz_of(spectra[0]) == pytest.approx(915e6 + 1e5 * (np.arange(4) - 1.5))
    over_db = np.nanmedian([levels_db(spectrum) - levels_db(spectrum, "floor_db") for spectrum in spectra], axis=0)
    assert over_db == pytest.approx([0, 0, 20, 0], abs=1.5)
