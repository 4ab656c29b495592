"""The floor on receivers that misbehave: dips of the gain, a coarse converter, a narrow filter and a DC spike."""

import numpy as np
import pytest
from air import CHANNELS, RATE_HZ, decisions_of, idle_share, level, settings_of, times_s, user, with_noise
from receivers import FAMILIES, response, soft_filter
from support import SHARED, band_noise, needs_shared, noise, sense, sensor_for

from sdr_sense import InlineSensor, InputError
from sdr_sense.detectors.converter import contrast
from sdr_sense.detectors.passband import fit_passband
from sdr_sense.detectors.tracker import FloorTracker

SECOND = RATE_HZ
FM = "--radio", f"file:{SHARED}/captures/rf-100.900-1.raw", "--format=ci8", "--sample-rate=10M", "--center=100.9M"
KIWI = "--radio", f"file:{SHARED}/captures/20200813T065220Z_77500_pa0rdt_iq.wav"
DMR = "--radio", f"file:{SHARED}/air/recordings/dmr_call_48k.sigmf-meta", "--channels=3", "--channel-width=12500"


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def between(seconds, start_s, end_s):
    return (start_s <= times_s(seconds)) & (times_s(seconds) < end_s)


def warnings_of(caplog):
    return [record.getMessage() for record in caplog.records if record.levelname == "WARNING"]


def tracker_on(rng, noise_levels, shape=20.0):
    """A primed tracker, the list of its fits, and a function that gives it so many looks at some levels."""
    fits = []

    def fit(levels, scatter):
        fits.append(levels)
        return fit_passband(levels, scatter, 4.0)

    def look(levels):
        return levels * rng.gamma(shape, 1 / shape, len(levels))

    def run(levels, looks):
        floors = []
        for count in range(1, looks + 1):
            tracker.add(look(levels))
            if count % 4 == 0:
                tracker.refit()
            floors.append(tracker.floor)
        return np.array(floors)

    tracker = FloorTracker(len(noise_levels), shape, 32, 4.0, fit, np.inf, 8)
    tracker.prime(np.mean([look(noise_levels) for _ in range(32)], axis=0))
    return tracker, fits, run


@pytest.mark.parametrize("family", [*FAMILIES, soft_filter])
def test_on_steady_noise_the_floor_holds_still_for_a_minute(rng, family):
    levels = response(family, rng, (np.arange(64) + 0.5) / 64 - 0.5)
    _, fits, run = tracker_on(rng, levels)
    floors_db = 10 * np.log10(run(levels, 1500)[:, 6:-6])
    assert np.ptp(floors_db, axis=0).max() < 1
    assert np.abs(floors_db - 10 * np.log10(levels[6:-6])).max() < 1
    assert len(fits) <= 3


@pytest.mark.parametrize(("dip_db", "comes_back"), [(-2, True), (-6, True), (-7, False), (-20, False)])
@pytest.mark.parametrize("looks", [8, 100])
def test_the_floor_comes_back_from_a_dip_that_no_signals_pause_explains(rng, dip_db, comes_back, looks):
    tracker, _, run = tracker_on(rng, np.ones(64))
    assert run(np.full(64, 10 ** (dip_db / 10)), looks)[4:] == pytest.approx(10 ** (dip_db / 10), rel=0.15)
    assert run(np.ones(64), 60)[4:] == pytest.approx(1 if comes_back else 10 ** (dip_db / 10), rel=0.15)
    assert tracker.holding != comes_back


def test_a_wide_user_who_arrives_during_a_dip_is_not_its_end(rng):
    _, _, run = tracker_on(rng, np.ones(64))
    run(np.full(64, 0.32), 40)
    assert run(np.full(64, 0.32 * 5), 80) == pytest.approx(0.32, rel=0.15)


@pytest.mark.parametrize("looks", [8, 100])
@pytest.mark.parametrize("why", ["compression", "a known signal fell too"])
def test_the_floor_comes_back_from_any_dip_that_is_explained(rng, why, looks):
    usual = np.ones(64)
    usual[20:24] = 1 if why == "compression" else 30
    dipped = usual / 30
    dipped[40:44] += 20 * (why == "compression")
    _, _, run = tracker_on(rng, usual)
    run(dipped, looks)
    assert run(usual, 20)[4:] == pytest.approx(1, rel=0.15)


def test_a_steady_strong_user_does_not_explain_a_wide_ones_pause(rng):
    narrow = np.zeros(64)
    narrow[20:24] = 1e4
    _, _, run = tracker_on(rng, 30 + narrow)
    run(1 + narrow, 20)
    assert run(30 + narrow, 40).max() < 1.3


@pytest.mark.parametrize("front_end", ["filterbank", "digital"])
def test_automatic_gain_does_not_shut_the_band_even_within_the_survey(rng, front_end):
    on = between(3, 0.6, 1.5)
    samples = with_noise(rng, user(rng, 3 * SECOND, 2, 20) * on) / np.sqrt(1 + 10 * on)
    decisions = decisions_of(samples, front_end)
    assert idle_share(decisions, [2], 0.65, 1.45) == 0
    assert idle_share(decisions, until_s=0.55) > 0.95 < idle_share(decisions, from_s=2)


@pytest.mark.parametrize(("steps", "others"), [(0.2, 0), (0.26, 0), (0.15, 2), (0.25, 20), (1, 0)])
def test_the_converters_model_matches_rounding(rng, steps, others):
    """Other users, with so many times the noise's power, lie in the lower half of the band.

    Those that hardly move the converter make its distortion uneven. The model then errs towards too coarse.
    """
    count, share, snr = 1 << 19, 0.1, 4.0
    air = noise(rng, count) + band_noise(rng, count, 1, -0.25, 0.4, others)

    def spectrum(samples):
        codes = np.rint((samples * steps * np.sqrt(2)).view(float)).view(complex)
        return np.mean(np.abs(np.fft.fft(codes.reshape(-1, 256))) ** 2, axis=0) / 256 / 2

    quiet, busy = spectrum(air), spectrum(air + band_noise(rng, count, 1, 0.15, share, snr * share))
    expected = contrast(quiet[70:100].mean(), quiet.mean(), snr, share)
    measured = busy[28:49].mean() / busy[70:100].mean()
    assert 0.9 * expected < measured < (1.5 if 0 < others < 10 else 1.1) * expected


@pytest.mark.parametrize("front_end", ["filterbank", "digital"])
def test_a_starved_converter_grants_nothing_and_asks_for_gain(rng, caplog, front_end):
    volts = with_noise(rng, user(rng, SECOND // 2, 2, 10)) * 0.15 * np.sqrt(2)
    decisions = decisions_of(np.rint(volts.view(float)).view(complex) / 128, front_end, radio={"format": "ci8"})
    assert idle_share(decisions) == 0
    assert all("low_gain" in decision.flags and max(decision.p_idle) <= 0.5 for decision in decisions)
    assert decisions[0].vetoes["low_gain"] == list(range(CHANNELS))
    assert sum("Raise the gain" in message for message in warnings_of(caplog)) == 1


def test_a_wide_user_at_low_gain_is_no_passband(rng):
    volts = with_noise(rng, band_noise(rng, SECOND // 2, RATE_HZ, 0, 6e5, 600)) * 0.25 * np.sqrt(2)
    decisions = decisions_of(np.rint(volts.view(float)).view(complex) / 128, radio={"format": "ci8"})
    assert idle_share(decisions, range(1, 7)) == 0


def behind_a_filter(rng):
    """A receiver that passes the middle four channels, with a user in one."""
    air = band_noise(rng, SECOND // 2, RATE_HZ, 0, 4.2e5, 0.42) + user(rng, SECOND // 2, 2, 10)
    return 1e-3 * (air + noise(rng, SECOND // 2, 1e-3))


def test_a_narrow_filter_reads_busy_and_the_run_says_what_settles_it(rng, caplog):
    assert idle_share(decisions_of(behind_a_filter(rng), radio={}), range(2, 6)) == 0
    (message,) = warnings_of(caplog)
    assert "radio.passband_hz=4" in message


def test_a_stated_passband_is_sensed_and_what_lies_beyond_is_unknown(rng, caplog):
    decisions = decisions_of(behind_a_filter(rng), radio={"passband_hz": 4e5}, band={"channel_width_hz": 1e5})
    assert {decision.states for decision in decisions} == {"??BIII??"}
    assert warnings_of(caplog) == []


def test_a_passband_that_holds_no_channel_is_refused(rng):
    with pytest.raises(InputError, match="no channel lies within"):
        decisions_of(behind_a_filter(rng), radio={"passband_hz": 1e5}, band={"channel_width_hz": 1e5})


def with_spike(rng):
    """A strong packet lies beside DC, and must not be taken for a part of the offset."""
    return 1e-3 * (with_noise(rng, user(rng, SECOND // 2, 3, 50) * between(0.5, 0.1, 0.15)) + 2 - 1j)


def test_a_dc_spike_reads_busy_and_the_run_says_what_settles_it(rng, caplog):
    assert idle_share(decisions_of(with_spike(rng), radio={}), [3, 4]) == 0
    (message,) = warnings_of(caplog)
    assert "radio.remove_dc=true" in message


@pytest.mark.parametrize("source", ["file", "samples", "fed"])
def test_a_dc_spike_can_be_removed_from_any_stored_source(rng, caplog, tmp_path, source):
    samples, radio = with_spike(rng).astype(np.complex64), {"remove_dc": True}
    if source == "file":
        samples.tofile(path := tmp_path / "a.cf32")
        decisions = sense("--radio", path, "--sample-rate=1M", "--center=1G", "--channels=8", "--set=radio.remove_dc=1")
    elif source == "samples":
        decisions = decisions_of(samples, radio=radio)
    else:
        with InlineSensor(settings_of(radio=radio)) as sensor:
            messages = [message for block in np.split(samples, 500) for message in sensor.feed(block)]
        decisions = [message for message in messages if hasattr(message, "states")]
    assert idle_share(decisions, [3, 4], from_s=0.3) == 1
    assert warnings_of(caplog) == []


def test_a_gain_that_wavers_with_the_mains_is_followed(rng):
    samples = noise(rng, 2 * SECOND) * level(0.5 * np.sin(2 * np.pi * 3 * times_s(2)))
    assert idle_share(decisions_of(samples)) == 1


@needs_shared
def test_the_floor_of_the_fm_recording_does_not_depend_on_the_channels():
    floors_db = []
    for channels in 80, 256, 1024:
        with sensor_for(*FM, "--channels", channels) as sensor:
            floors_db.append(10 * np.log10(sensor.front_end.floors()[0]).reshape(16, -1).mean(axis=1))
    assert np.ptp(floors_db, axis=0).max() < 1


@needs_shared
def test_the_kiwisdrs_filter_is_named_and_settled(caplog):
    assert not any(decision.idle for decision in sense(*KIWI))
    assert sum("radio.passband_hz=" in message for message in warnings_of(caplog)) == 1
    decisions = sense(*KIWI, "--set=radio.passband_hz=800", "--channels=9")
    assert not any(4 in decision.idle for decision in decisions)
    assert np.mean([len(decision.idle) for decision in decisions]) > 1


@needs_shared
def test_the_dc_spike_of_the_dmr_recording_is_named_and_settled(caplog):
    assert 1 not in sense(*DMR)[0].idle
    assert sum("radio.remove_dc" in message for message in warnings_of(caplog)) == 1
    assert sense(*DMR, "--set=radio.remove_dc=true")[0].idle == [0, 1, 2]
