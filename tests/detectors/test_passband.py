"""Evidence from shape, on generated receivers and signals. ``pytest -s`` prints the table in docs/benchmarks.md."""

import itertools

import numpy as np
import pytest
from receivers import FAMILIES, flat, response, soft_filter

from sdr_sense.detectors.passband import fit_passband
from sdr_sense.detectors.tracker import FloorTracker, scatter_of

CELLS, MIN_SNR, SCATTER, RECEIVERS = 64, 4.0, 0.015, 60
THRESHOLD = np.log(1 + MIN_SNR) / (1 - 1 / (1 + MIN_SNR))  # of a long test
FREQUENCIES = (np.arange(1024) + 0.5) / 1024 - 0.5
IN_BAND = np.abs(np.arange(CELLS) + 0.5 - CELLS / 2) < 0.4 * CELLS


def in_cells(spectrum):
    return spectrum.reshape(CELLS, -1).mean(axis=1)


def trials(signal, families=FAMILIES):
    """For each receiver, each cell's SNR and its level over the fitted floor."""
    for family in families:
        for seed in range(RECEIVERS):
            rng = np.random.default_rng(seed)
            gains, snr = response(family, rng, FREQUENCIES), signal(rng)
            levels = in_cells(gains * (1 + snr)) * (1 + SCATTER * rng.standard_normal(CELLS))
            yield in_cells(snr)[IN_BAND], (levels / fit_passband(levels, SCATTER, MIN_SNR))[IN_BAND]


def fooled(signal, families=FAMILIES):
    """The share of receivers on which any part of the signal passes for noise."""
    return np.mean([(energy[snr > 0.97 * MIN_SNR] < THRESHOLD).any() for snr, energy in trials(signal, families)])


def sharp(share, snr_db):
    return lambda _: (np.abs(FREQUENCIES) < share / 2) * 10 ** (snr_db / 10)


def soft(share, snr_db, excess=0.35):
    """A raised cosine, whose skirts look like a receiver's roll-off."""
    way_down = np.clip((np.abs(FREQUENCIES) / (share / 2) * (1 + excess) - 1 + excess) / (2 * excess), 0, 1)
    return lambda _: np.cos(np.pi / 2 * way_down) ** 2 * 10 ** (snr_db / 10)


def users(rng):
    """A third of 20 channels across the whole sample rate, at 6 to 30 dB."""
    channel, place = np.divmod((FREQUENCIES + 0.5) * 20, 1)
    snr = (rng.random(20) < 0.35) * 10 ** rng.uniform(0.6, 3, 20)
    return snr[channel.astype(int)] * (np.abs(place - 0.5) < 0.4)


@pytest.mark.parametrize("family", [*FAMILIES, soft_filter])
@pytest.mark.parametrize(("signal", "most_lost"), [(np.zeros_like, 0.002), (users, 0.06)])
def test_noise_is_followed(family, signal, most_lost):
    air = signal if signal is users else lambda _: signal(FREQUENCIES)
    assert np.mean([np.mean(energy[snr == 0] > 0.85 * THRESHOLD) for snr, energy in trials(air, [family])]) < most_lost


def test_narrow_users_never_pass_for_noise():
    assert fooled(users) <= 0.01


@pytest.mark.parametrize(
    ("shape", "share", "snr_db", "least", "most"),
    [
        *[(shape, 0.5, snr_db, 0, 0) for shape in (sharp, soft) for snr_db in (6, 10, 25)],
        (sharp, 0.8, 6, 0, 0.08),
        (sharp, 0.8, 10, 0, 0.02),
        (sharp, 0.9, 6, 0, 0.15),
        (sharp, 0.9, 10, 0, 0.08),
        (sharp, 0.9, 25, 0, 0),
        (soft, 0.68, 25, 0, 0.03),
        (soft, 0.68, 6, 0, 0.05),
        (soft, 0.68, 10, 0, 0.05),
        # Beyond the boundary: only the other kinds of evidence help here.
        (soft, 0.85, 10, 0.3, 1),
        (sharp, 0.97, 10, 0.5, 1),
    ],
)
def test_where_a_wide_signal_begins_to_pass_for_noise(shape, share, snr_db, least, most):
    print(f"\n{shape.__name__} {share} {snr_db} dB: {fooled(shape(share, snr_db)):.0%}")
    assert least <= fooled(shape(share, snr_db)) <= most


@pytest.mark.parametrize("snr_db", [7, 16, 30])
def test_a_crowd_of_unequal_users_is_no_steep_filter(snr_db):
    def crowd(rng):
        levels_db = np.repeat(snr_db + rng.uniform(0, 10, 64), 16)
        return (np.abs(FREQUENCIES) < rng.uniform(0.33, 0.42)) * 10 ** (levels_db / 10)

    assert fooled(crowd) <= (0.03 if snr_db < 10 else 0.005)


@pytest.mark.parametrize("snr_db", [6, 10, 25])
def test_a_soft_plateau_on_flat_outer_noise_is_a_signal(snr_db):
    assert fooled(soft(0.68, snr_db), [flat]) == 0


def test_the_outer_edges_of_a_mirrored_pair_of_users_are_no_skirt():
    for side, snr_db in itertools.product(range(16, 27), (2, 4, 6, 8)):
        levels = np.ones(CELLS)
        levels[32 + side : 35 + side] = levels[29 - side : 32 - side] = 10 ** (snr_db / 10)
        assert fit_passband(levels, SCATTER, MIN_SNR).min() > 0.9


def test_a_short_survey_of_a_soft_filter_is_fitted_with_its_own_larger_error():
    """Otherwise one low level in the skirt makes the next step look like the side of a signal."""
    rng, shape, looks = np.random.default_rng(0), 47.0, 8
    passband_db = np.interp(
        np.abs(np.arange(64) - 31.5), [22, 24.5, 26.5, 28.5, 29.5, 31.5], [0, -0.4, -1.3, -3, -4.2, -5.2]
    )
    too_low = 0
    for _ in range(400):
        tracker = FloorTracker(64, shape, 32, 10.0, lambda levels, s: fit_passband(levels, s, 10.0), np.inf, 8)
        tracker.prime(10 ** (passband_db / 10) * (1 + scatter_of(shape, looks) * rng.standard_normal(64)), looks=looks)
        too_low += np.median(tracker.floor) < 0.6
    assert too_low == 0


def test_a_signal_over_one_edge_and_its_alias_at_the_other_leave_the_floor_alone():
    rng, rings = np.random.default_rng(0), np.abs(np.arange(256) - 127.5) / 4
    passband_db = np.interp(rings, [23, 25, 26, 27, 28, 29, 30, 32], [0, -0.3, -0.7, -1.2, -1.8, -2.7, -4.4, -8.8])
    passband_db[:58] += 16
    passband_db[-6:] += 7
    for _ in range(200):
        floor = fit_passband(10 ** (passband_db / 10) * (1 + 0.033 * rng.standard_normal(256)), 0.033, 4.0)
        assert floor[96:160] == pytest.approx(1, abs=0.15)
