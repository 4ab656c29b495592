"""Sparks are no users, and radars and short packets still are."""

import numpy as np
import pytest
from air import RATE_HZ, granted, level, messages_of, times_s, user, with_noise
from support import carrier, noise

from sdr_sense import Withdrawal
from sdr_sense.detectors.clicks import Blanker

COUNT = RATE_HZ
TIMES_S = times_s(1)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def clicks(rng, starts_s, length, over_db):
    samples = np.zeros(COUNT, complex)
    for first in np.rint(np.asarray(starts_s) * RATE_HZ).astype(int):
        samples[first : first + length] += noise(rng, length) * level(over_db)
    return samples


def blanked(samples, cuts=()):
    blanker, samples = Blanker(RATE_HZ, len(samples)), samples.astype(np.complex64)
    blanker.noise = 1.0
    for end in [*cuts, len(samples)]:
        blanker.scan(samples[:end], 0)
    return blanker.cleaned(samples, 0)


@pytest.mark.parametrize("channels", [8, 64])
@pytest.mark.parametrize(("length", "over_db"), [(1, 40), (10, 20), (40, 30)])
def test_sparks_cost_no_time(rng, channels, length, over_db):
    mains_s = np.arange(0.025, 0.5, 0.01) + rng.normal(0, 5e-5, 48)
    samples = with_noise(rng, clicks(rng, [*mains_s, *rng.uniform(0.5, 0.99, 60)], length, over_db))
    messages = messages_of(samples, band={"channels": channels})
    assert granted(messages, COUNT, channels)[:, 50_000:-50_000].mean() > 0.97


def test_one_click_withdraws_nothing_and_teaches_no_hold(rng):
    messages = messages_of(with_noise(rng, clicks(rng, [0.401], 20, 40)), sensing={"min_hold_s": 60})
    assert not any(isinstance(message, Withdrawal) for message in messages)
    assert granted(messages, COUNT)[:, 10_000:].all()


def test_a_packet_among_sparks_is_heard_as_soon_as_ever(rng):
    on = (TIMES_S > 0.5) & (TIMES_S < 0.53)
    sparks = clicks(rng, [0.5, *rng.uniform(0.02, 0.99, 300)], 10, 25)
    assert granted(messages_of(with_noise(rng, sparks + user(rng, COUNT, 2, 15) * on)), COUNT)[2, on].mean() < 0.02


@pytest.mark.parametrize("gaps_s", [[1e-3], [1 / 700], [8e-3], [1e-3, 1.3e-3, 0.8e-3]])
def test_a_radar_that_starts_later_is_held(rng, gaps_s):
    starts_s = 0.3 + np.cumsum(np.resize(gaps_s, 800))
    train = np.zeros(COUNT, complex)
    train[np.rint(starts_s[starts_s < 0.99] * RATE_HZ).astype(int)] = level(38)
    table = granted(messages_of(with_noise(rng, train)), COUNT)
    assert table[:, 10_000:300_000].all()
    assert not table[:, round(starts_s[8] * RATE_HZ) : 980_000].any()


def test_what_is_narrow_long_or_frequent_is_no_click(rng):
    narrow, long, keyed = (noise(rng, 40_000) for _ in range(3))
    narrow[20_003:20_033] += carrier(30, RATE_HZ, 2e5, 1e3)
    long[20_000:21_000] *= 30
    keyed[rng.integers(20_000, 22_000, 100)] += 30
    for samples, least_left in (narrow, 0.7), (long, 0.85), (keyed, 0.5):
        assert np.sum(np.abs(blanked(samples)[20_000:22_000]) ** 2) > least_left * np.sum(
            np.abs(samples[20_000:22_000]) ** 2
        )


def test_noise_and_invalid_samples_pass_unchanged(rng):
    samples = noise(rng, COUNT).astype(np.complex64)
    samples[500_000], samples[600_000] = np.nan, np.inf
    assert np.array_equal(blanked(samples), samples, equal_nan=True)


def test_it_does_not_matter_how_the_stream_is_cut(rng):
    samples = with_noise(rng, clicks(rng, rng.uniform(0.02, 0.99, 200), 30, 25))
    whole = blanked(samples)
    assert np.array_equal(whole, blanked(samples, np.sort(rng.integers(COUNT, size=60))))
    assert np.mean(np.abs(whole) ** 2) == pytest.approx(1, abs=0.02)
