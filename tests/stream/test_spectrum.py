"""The topic ``spectrum``, against signals whose place and level are known."""

import base64
import json
import time
from types import SimpleNamespace

import numpy as np
import pytest
import zmq
from air import RATE_HZ, times_s, user
from support import carrier, free_endpoint, noise, sense, sensor_for

from sdr_sense import InputError
from sdr_sense.engine import observers
from sdr_sense.frontends.snippets import BurstSnippets, RowSnippets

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


def test_snippets_of_bursts_keep_to_their_budget_and_never_span_a_gap():
    snippets, samples = BurstSnippets(1 << 15), np.arange(1 << 20).astype(np.complex64)
    snippets.follow(samples, has_new_burst=False)
    snippets.follow(samples[:100], has_new_burst=True)
    assert snippets.take() == []
    snippets.follow(samples[100:], has_new_burst=False)
    (snippet,) = snippets.take()
    assert np.array_equal(snippet, samples[: 1 << 15])
    snippets.follow(samples[:100], has_new_burst=True)
    snippets.forget()
    snippets.follow(samples, has_new_burst=False)
    assert snippets.take() == []
    snippets.follow(samples, has_new_burst=True)
    assert len(snippets.take()) == 4


def test_a_row_shows_its_start_or_its_first_burst_and_nothing_that_was_lost():
    rows, samples = RowSnippets(row=100, samples=20), np.arange(1000).astype(np.complex64)
    for first, end, has_new_burst in (0, 130, False), (130, 140, True), (140, 160, True), (160, 210, False):
        rows.follow(samples[first:end], first, has_new_burst)
    rows.forget()
    rows.follow(samples[395:510], 395, False)
    first, snippets = rows.take()
    assert (first, [None if s is None else (s[0].real, s[-1].real) for s in snippets]) == (
        0,
        [(0, 19), (130, 149), None, None, (400, 419)],
    )
    assert rows.take() == (500, [])


def test_a_paced_run_has_rows_in_which_a_burst_is_as_long_as_it_was(tmp_path):
    t_s = times_s(0.8)
    burst = carrier(len(t_s), RATE_HZ, -130e3, 3.0) * (t_s % 0.1 > 0.0495) * (t_s % 0.1 < 0.0595)
    loud_s, quiet_db = [], []
    for rows in (spectrum["rows"] for spectrum in spectra_of(*recorded(tmp_path, burst), "--pace")):
        for number, row in enumerate(rows["levels"]):
            codes = np.frombuffer(base64.b64decode(row), np.uint8)
            if codes.all():  # a busy host may lose rows
                row_db = rows["base_db"] + (codes - 1) / 2
                quiet_db.append(np.median(row_db))
                if row_db.max() > np.median(row_db) + 15:
                    assert rows["first_hz"] + row_db.argmax() * rows["bin_hz"] == pytest.approx(1e9 - 130e3, abs=6e3)
                    loud_s.append((rows["start_s"] + number * rows["row_s"]) % 0.1)
    assert loud_s and all(0.0449 < start_s < 0.0551 for start_s in loud_s)
    assert np.median(quiet_db) == pytest.approx(10 * np.log10(NOISE_POWER * 100e3 / RATE_HZ), abs=1)


def test_a_spectrum_waits_while_the_watch_has_samples_to_examine(tmp_path, monkeypatch):
    monkeypatch.setattr(observers, "_PACED_PERIOD_S", 1e6)
    with sensor_for(*recorded(tmp_path, np.zeros(RATE_HZ // 4)), "--pace") as sensor:
        decision, sent = next(sensor.decisions()), []
        monkeypatch.setattr(sensor.front_end.radio, "delivered_s", lambda: 0.1)
        feed = observers.SpectrumFeed(sensor.front_end, SimpleNamespace(send_spectrum=sent.append), in_spare_time=True)
        feed.after_decision(decision)
        for needed_s, spectra in (0.099, 0), (0.1, 1):
            for _ in range(200):
                feed.before_sample(round(needed_s * RATE_HZ))
            assert len(sent) == spectra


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


def sweeps_in(path):
    """As the tools around rtl_power read them: the time, each bin's centre, and its level."""
    for line in path.read_text().splitlines():
        date, clock, low_hz, high_hz, step_hz, samples, *levels_db = line.split(", ")
        assert int(samples) > 0 and round((int(high_hz) - int(low_hz)) / float(step_hz)) == len(levels_db)
        centers_hz = int(low_hz) + float(step_hz) * (np.arange(len(levels_db)) + 0.5)
        yield time.mktime(time.strptime(f"{date} {clock}", "%Y-%m-%d %H:%M:%S")), centers_hz, np.array(levels_db, float)


def test_the_csv_has_a_sweep_for_each_second_with_true_places_and_levels(tmp_path):
    t_s, path = times_s(2.6), tmp_path / "power.csv"
    options = *recorded(tmp_path, carrier(len(t_s), RATE_HZ, 230e3, 1.0) * (t_s >= 1)), "--spectrum-csv", path
    sense(*options)
    stamps_s, (centers_hz, *_), (quiet_db, loud_db, _) = zip(*sweeps_in(path), strict=True)
    assert np.diff(stamps_s).tolist() == [1, 1]
    assert quiet_db == pytest.approx(10 * np.log10(NOISE_POWER * 100e3 / RATE_HZ), abs=1.5)
    assert centers_hz[loud_db.argmax()] == pytest.approx(1e9 + 230e3, abs=3e3)
    sense(*options)
    assert len(list(sweeps_in(path))) == 6


def test_the_csv_leaves_out_what_was_not_measured_and_spares_another_file(tmp_path):
    band = 'band.list=[{center_hz="433.92M", width_hz="200k"}, {center_hz="915.33M", width_hz="200k"}]'
    sense("--set", band, "--set", "sim.idle_probability=1", "--intervals", 2, "--spectrum-csv", tmp_path / "power.csv")
    assert [hz.mean() for _, hz, _ in sweeps_in(tmp_path / "power.csv")] == pytest.approx([433.92e6, 915.33e6])
    (tmp_path / "other.csv").write_text("name,center\n")
    with pytest.raises(InputError, match="not a CSV of spectra"):
        sense("--intervals", 1, "--spectrum-csv", tmp_path / "other.csv")
