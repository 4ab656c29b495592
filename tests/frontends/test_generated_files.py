"""The whole sensor on files whose truth is known."""

import numpy as np
import pytest
from support import band_noise, carrier, noise, sense, states

RATE_HZ, WIDTH_HZ, CHANNELS, INTERVAL = 2.048e6, 1e5, 16, 20480
CENTERS_HZ = (np.arange(CHANNELS) - 7.5) * WIDTH_HZ
COUNT = 40 * INTERVAL
NOISE = 1e-5
CHANNEL_NOISE = NOISE * WIDTH_HZ / RATE_HZ
FREQUENCIES = np.fft.fftfreq(COUNT)
BOTH = pytest.mark.parametrize("front_end", ["digital", "filterbank"])


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def replay(tmp_path):
    def run(samples, front_end, *options):
        samples.astype("<c8").tofile(tmp_path / "x.cf32")
        band = ["--center", "100M", "--sample-rate", RATE_HZ, "--channels", CHANNELS, "--channel-width", WIDTH_HZ]
        return sense(
            "--radio", f"file:{tmp_path}/x.cf32", *band, "--interval", "10ms", "--front-end", front_end, *options
        )

    return run


def filtered(samples, gain_db):
    return np.fft.ifft(np.fft.fft(samples) * 10 ** (gain_db / 20))


@pytest.mark.parametrize("min_snr", [0, 6, 10])
@pytest.mark.parametrize("channel", [3, 8, 13])
def test_a_strong_signal_leaves_its_neighbours_idle(replay, rng, channel, min_snr):
    strong = band_noise(rng, COUNT, RATE_HZ, CENTERS_HZ[channel], 0.8 * WIDTH_HZ, 1e4 * CHANNEL_NOISE)
    idle = (states(replay(noise(rng, COUNT, NOISE) + strong, "filterbank", "--min-snr", min_snr)) == "I").mean(axis=0)
    assert idle[channel] == 0
    assert min(idle[channel - 1], idle[channel + 1]) >= 0.8


@BOTH
@pytest.mark.parametrize("channel", [0, 8])
@pytest.mark.parametrize("offset", [-0.5, -0.49, -0.3, 0, 0.45, 0.5])
def test_a_steady_carrier_is_never_idle(replay, rng, front_end, channel, offset):
    tone = carrier(COUNT, RATE_HZ, CENTERS_HZ[channel] + offset * WIDTH_HZ, 100 * CHANNEL_NOISE)
    idle = states(replay(noise(rng, COUNT, NOISE) + tone, front_end)) == "I"
    assert not idle[:, channel].any()
    assert idle.mean() > 0.5


@pytest.mark.parametrize("phase", [1, 1j, -1, -1j])
@pytest.mark.parametrize("other", [1, 2, 3])
def test_opposed_carriers_in_folded_channels_are_never_idle(replay, rng, other, phase):
    tones = [carrier(COUNT, RATE_HZ, CENTERS_HZ[i] + 1e4, 100 * CHANNEL_NOISE) for i in (0, other)]
    decisions = replay(
        noise(rng, COUNT, NOISE) + tones[0] + phase * tones[1],
        "digital",
        "--min-snr",
        10,
        "--set",
        "sensing.idle_prior=0.9",
    )
    assert any({0, other} <= set(test.channels) for decision in decisions for test in decision.tests)
    assert "I" not in states(decisions)[:, [0, other]]


@BOTH
@pytest.mark.parametrize(("center", "width"), [(0, 0.3), (0, 0.6), (0, 0.76), (0, 0.83), (-0.2, 0.6), (0.1, 0.5)])
@pytest.mark.parametrize("snr", [4, 100])
def test_a_wide_steady_signal_is_not_learned_as_noise(replay, rng, front_end, center, width, snr):
    wide = band_noise(rng, COUNT, 1, center, width, snr * NOISE * width)
    idle = states(replay(noise(rng, COUNT, NOISE) + wide, front_end)) == "I"
    assert idle[:, np.abs(CENTERS_HZ / RATE_HZ - center) < width / 2 - 0.025].mean() <= 0.01


@pytest.mark.parametrize(
    "gain_db",
    [
        -10 * np.log10(1 + (FREQUENCIES / 0.33) ** 12),
        -10 * np.log10(1 + (FREQUENCIES / 0.4) ** 40),
        -np.clip(np.abs(FREQUENCIES) - 0.25, 0, 1) * 100,
        -40 * FREQUENCIES**2,
        60 * np.log10(np.sinc(FREQUENCIES)),
        3 * FREQUENCIES,
    ],
    ids=["butterworth", "steep", "straight", "parabola", "cic", "tilt"],
)
def test_the_floor_follows_a_passband(replay, rng, gain_db):
    edge = band_noise(rng, COUNT, RATE_HZ, CENTERS_HZ[14], 0.8 * WIDTH_HZ, 6 * CHANNEL_NOISE)
    idle = states(replay(filtered(noise(rng, COUNT, NOISE) + edge, gain_db), "filterbank")) == "I"
    assert not idle[:, 14].any()
    assert np.delete(idle, 14, axis=1).mean() > 0.95


@BOTH
@pytest.mark.parametrize("drift_db", [-6, 6])
def test_the_floor_follows_drift(replay, rng, front_end, drift_db):
    count = 400 * INTERVAL
    weak = carrier(count, RATE_HZ, CENTERS_HZ[4], 5 * CHANNEL_NOISE)
    drifting = (noise(rng, count, NOISE) + weak) * 10 ** (np.linspace(0, drift_db, count) / 20)
    idle = states(replay(drifting, front_end)) == "I"
    assert idle[:, 4].mean() <= 0.01
    assert np.delete(idle, 4, axis=1).mean() > 0.8


@BOTH
def test_a_signal_over_the_whole_band_is_not_followed_unless_asked(replay, rng, front_end):
    samples = noise(rng, 400 * INTERVAL, NOISE)
    samples[120 * INTERVAL : 350 * INTERVAL] *= np.sqrt(6)
    decisions = replay(samples, front_end)
    assert "I" not in states(decisions)[120:350]
    assert "noise_jump" in decisions[300].flags
    assert (states(decisions)[390:] == "I").mean() > 0.5
    assert "I" in states(replay(samples, front_end, "--set", "noise.relearn_s=0.5"))[300:350]


@BOTH
def test_a_dip_of_the_floor_hides_no_signal_and_is_forgotten(replay, rng, front_end):
    count = 300 * INTERVAL
    samples = noise(rng, count, NOISE) + carrier(count, RATE_HZ, CENTERS_HZ[4], 8 * CHANNEL_NOISE)
    samples[200 * INTERVAL : 240 * INTERVAL] *= 0.4
    idle = states(replay(samples, front_end)) == "I"
    assert not idle[:, 4].any()
    assert idle[280:].mean() > 0.5


@BOTH
@pytest.mark.parametrize(("value", "flag"), [(np.nan, "invalid"), (np.inf, "invalid"), (0, "silent")])
def test_bad_samples_are_flagged_and_never_idle(replay, rng, front_end, value, flag):
    samples = noise(rng, COUNT, NOISE)
    samples[10 * INTERVAL : 20 * INTERVAL] = value
    decisions = replay(samples, front_end)
    assert len(decisions) == 40
    assert all(d.states == "?" * CHANNELS and flag in d.flags for d in decisions[10:20])
    assert (states(decisions[20:]) == "I").mean() > 0.8
    assert all(d.states == "?" * CHANNELS and flag in d.flags for d in replay(np.full(COUNT, value), front_end))


@BOTH
def test_an_unplugged_antenna_is_not_an_empty_band(replay, rng, front_end):
    samples = noise(rng, COUNT, NOISE)
    samples[34 * INTERVAL :] *= 0.01
    assert all(not d.idle and "dropout" in d.flags for d in replay(samples, front_end)[34:])


def test_a_stated_floor_replaces_the_estimate(replay, rng):
    decisions = replay(
        noise(rng, COUNT, 8 * NOISE), "filterbank", "--set", f"noise.floor_dbfs={10 * np.log10(CHANNEL_NOISE)}"
    )
    assert np.mean([test.energy for d in decisions for test in d.tests]) == pytest.approx(8, rel=0.03)
    assert "I" not in states(decisions)


@BOTH
@pytest.mark.parametrize("snr", [4, 100, 10_000])
def test_a_band_that_is_full_but_for_its_guard_gaps_is_busy(replay, rng, front_end, snr):
    filled = np.abs(FREQUENCIES * RATE_HZ / WIDTH_HZ % 1 - 0.5) <= 0.4
    samples = filtered(noise(rng, COUNT, NOISE), 10 * np.log10(1 + filled * snr / 0.8))
    assert (states(replay(samples, front_end)) == "I").mean() <= 0.01


@BOTH
@pytest.mark.parametrize("snr", [4, 10, 100])
def test_signals_on_both_slopes_of_the_passband_leave_the_floor_alone(replay, rng, front_end, snr):
    edges = sum(band_noise(rng, COUNT, RATE_HZ, CENTERS_HZ[i], 0.8 * WIDTH_HZ, snr * CHANNEL_NOISE) for i in (0, 15))
    samples = filtered(noise(rng, COUNT, NOISE) + edges, -10 * np.log10(1 + (FREQUENCIES / 0.39) ** 16))
    idle = states(replay(samples, front_end)) == "I"
    assert idle[:, [0, 15]].mean() <= 0.05
    assert idle[:, 1:15].mean() > 0.7
