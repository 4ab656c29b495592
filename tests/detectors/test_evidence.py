"""Signals that fill the band are not taken for noise, and receivers' flaws are not taken for signals."""

import numpy as np
import pytest
from air import (
    CHANNELS,
    RATE_HZ,
    decisions_of,
    idle_share,
    level,
    ofdm,
    qpsk,
    single_carrier,
    times_s,
    user,
    with_noise,
)
from support import carrier, noise, sense

from sdr_sense import Controller, Problem

BOTH = pytest.mark.parametrize("front_end", ["filterbank", "digital"])
SECOND = RATE_HZ
STRUCTURED = {
    "ofdm": (lambda rng, count: ofdm(rng, count), "cyclic prefix"),
    "short symbols": (lambda rng, count: ofdm(rng, count, 64, 16), "cyclic prefix"),
    "long symbols, short guard": (lambda rng, count: ofdm(rng, count, 4096, 128), "cyclic prefix"),
    "single carrier": (lambda rng, count: single_carrier(rng, count) * 1.5, "symbol clock"),
    "a symbol a sample": (qpsk, "steadier envelope"),
}


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@BOTH
@pytest.mark.parametrize("kind", STRUCTURED)
@pytest.mark.parametrize("snr_db", [6, 20])
def test_a_structured_signal_over_the_whole_rate_is_unknown_and_explained_once(rng, caplog, front_end, kind, snr_db):
    make, feature = STRUCTURED[kind]
    decisions = decisions_of(with_noise(rng, make(rng, SECOND // 2) * level(snr_db)), front_end)
    assert idle_share(decisions) == 0
    if kind != "single carrier" or snr_db == 6:  # a strong one shows by its shape
        assert all("floor_doubtful" in decision.flags and max(decision.p_idle) <= 0.5 for decision in decisions)
        (message,) = [record.getMessage() for record in caplog.records if record.levelname == "WARNING"]
        assert all(words in message for words in (feature, "calibration", "noise.floor_dbfs", "wide enough"))


@BOTH
def test_the_band_is_found_once_such_a_signal_leaves_and_lost_when_it_returns(rng, front_end):
    on = (times_s(8) < 2.5) | (times_s(8) > 6)
    decisions = decisions_of(with_noise(rng, ofdm(rng, 8 * SECOND) * level(8) * on), front_end)
    assert idle_share(decisions, until_s=2.5) == idle_share(decisions, from_s=6.01) == 0
    assert idle_share(decisions, from_s=5, until_s=5.9) > 0.8


def test_a_signal_that_is_first_heard_after_the_survey_is_examined_too(rng):
    samples = with_noise(rng, ofdm(rng, 4 * SECOND) * level(10))
    samples[: 2 * SECOND] = np.nan
    decisions = decisions_of(samples)
    assert idle_share(decisions) == 0
    assert "floor_doubtful" in decisions[-1].flags


@BOTH
@pytest.mark.parametrize(("period_s", "gap_s", "snr_db"), [(5e-3, 6e-4, 7), (2e-3, 6e-4, 20), (4e-3, 1.4e-4, 20)])
def test_pauses_shorter_than_a_test_show_the_floor(rng, front_end, period_s, gap_s, snr_db):
    on = (times_s(0.5) + 0.6 * period_s) % period_s > gap_s
    decisions = decisions_of(with_noise(rng, noise(rng, SECOND // 2) * level(snr_db) * on), front_end)
    assert idle_share(decisions) <= 0.02


@BOTH
@pytest.mark.parametrize(("spacing_hz", "fill"), [(1e5, 0.95), (7e4, 0.9), (1.3e5, 0.93)])
def test_guard_gaps_show_the_floor_wherever_they_lie(rng, front_end, spacing_hz, fill):
    filled = (np.fft.fftfreq(SECOND // 2, 1 / RATE_HZ) / spacing_hz + 0.3) % 1 < fill
    users = np.fft.ifft(np.fft.fft(noise(rng, SECOND // 2)) * filled) * level(9)
    assert idle_share(decisions_of(with_noise(rng, users), front_end)) == 0


def comb(rng, x):
    return x + sum(carrier(len(x), RATE_HZ, hz, 2e-3) for hz in np.arange(-4.5e5, 4.5e5, 8e3))


def clicks(rng, x):
    x[::1000] += 12
    return x


FLAWS = {
    "none": lambda rng, x: x,
    "an echo": lambda rng, x: x + 0.1 * np.roll(x, 77),
    "a comb of spurs": comb,
    "periodic clicks": clicks,
    "mains hum on the gain": lambda rng, x: x * (1 + 0.15 * np.sin(2 * np.pi * 100 * np.arange(len(x)) / RATE_HZ)),
    "a gain that alternates": lambda rng, x: x * (1 + 0.05 * (-1) ** np.arange(len(x))),
    "DC and an image": lambda rng, x: x + 0.05 * x.conj() + 0.05,
    "a weak start": lambda rng, x: x * np.where(np.arange(len(x)) < 3000, 0.1, 1),
    "a signal too weak to matter": lambda rng, x: x + ofdm(rng, len(x)) * level(-8),
}


@pytest.mark.parametrize("flaw", FLAWS)
@pytest.mark.parametrize("seed", range(3))
def test_a_receivers_flaws_raise_no_doubt(flaw, seed):
    rng = np.random.default_rng(seed)
    decisions = decisions_of(FLAWS[flaw](rng, noise(rng, SECOND // 2)))
    assert not any("floor_doubtful" in decision.flags for decision in decisions)
    assert idle_share(decisions, from_s=0.04) > 0.95


@BOTH
@pytest.mark.parametrize("steps", [0.25, 0.33, 0.6])
@pytest.mark.parametrize("offset", [0.0, 0.5])
def test_noise_of_a_fraction_of_a_step_is_neither_silent_nor_structured(rng, front_end, steps, offset):
    volts = with_noise(rng, user(rng, SECOND, 2, 12)) * steps * np.sqrt(2)
    codes = np.rint(volts.view(float) + offset).view(complex) / 128
    decisions = decisions_of(codes, front_end, radio={"format": "ci8"})
    assert {flag for decision in decisions for flag in decision.flags} == {"replay", "uncalibrated"}
    assert idle_share(decisions, [2]) == 0
    assert idle_share(decisions, [0, 6, 7], from_s=0.2) > 0.8


def test_padding_is_still_silent_in_such_noise(rng):
    codes = np.rint(noise(rng, SECOND, 0.2).view(float)).view(complex) / 128
    codes[400_100:401_500] = 0
    assert "silent" in decisions_of(codes, radio={"format": "ci8"})[10].flags


@BOTH
@pytest.mark.parametrize("with_known_signal", [False, True])
def test_a_signal_that_fades_in_over_the_whole_rate_is_not_followed(rng, front_end, with_known_signal):
    snr = 10 ** (np.clip(times_s(10) - 2, 0, 8) / 10) - 1  # signal plus noise climbs by 1 dB a second
    air = noise(rng, 10 * SECOND) * np.sqrt(snr) + with_known_signal * user(rng, 10 * SECOND, 1, 10)
    decisions = decisions_of(with_noise(rng, air), front_end)
    assert idle_share(decisions, [4, 5], until_s=2) > 0.8
    assert idle_share(decisions, from_s=9) == 0


@BOTH
@pytest.mark.parametrize("step_db", [-12, 6, 20])
def test_a_step_of_gain_is_accepted_where_a_known_signal_moves_with_it(rng, front_end, step_db):
    samples = with_noise(rng, user(rng, 6 * SECOND, 1, 10)) * np.where(times_s(6) < 2.5, 1, level(step_db))
    decisions = decisions_of(samples, front_end)
    assert idle_share(decisions, [1]) == 0
    assert idle_share(decisions, range(2, CHANNELS), from_s=4.5) > 0.85


def test_without_a_witness_a_step_is_taken_for_a_signal_and_explained(rng, caplog):
    decisions = decisions_of(noise(rng, 6 * SECOND) * np.where(times_s(6) < 2.5, 1, 2))
    assert idle_share(decisions, from_s=2.5) == 0
    assert "noise_jump" in decisions[-1].flags
    assert "has risen by" in caplog.text


def test_the_boundary_a_featureless_steady_signal_over_the_whole_rate_passes_unless_the_floor_is_known(rng):
    samples = with_noise(rng, noise(rng, SECOND // 2) * level(10))
    decisions = decisions_of(samples)
    assert idle_share(decisions) == 1
    assert max(max(decision.p_idle) for decision in decisions) <= 0.998
    assert idle_share(decisions_of(samples, noise={"floor_dbfs": -70})) == 0


def test_no_channel_is_ever_certainly_idle():
    problem = Problem(horizon=9, idle_prior=[1, 1], reward=1, penalty=5, noise=1, min_signal=1e3, samples_per_test=1e4)
    assert max(Controller(problem).step(lambda groups: [1.0] * len(groups)).p_idle) < 1


@pytest.mark.parametrize("seed", [6, 103, 204])
def test_the_noise_between_a_comb_of_users_has_no_cyclic_prefix(seed):
    """Cutting every other channel out correlates what is left, at the lag of the comb's spacing."""
    users = {"snr_db": 10, "shadowing_db": 8, "idle_probability": 1, "always_busy": [*range(0, 64, 2)]}
    scene = [f"--set=sim.{name}={value}" for name, value in {**users, "waveforms": "noise"}.items()]
    band = "--channels", 64, "--channel-width", "2k", "--interval", "250ms", "--front-end", "filterbank"
    assert idle_share(sense(*band, *scene, "--seed", seed, "--intervals", 2), range(1, 64, 2)) > 0.95
