import numpy as np
import pytest
from support import carrier, noise

from sdr_sense.dsp.channel_powers import ChannelPowers

OFFSETS, WIDTHS = (np.arange(7) - 3) * 0.13, np.full(7, 0.13)


@pytest.mark.parametrize("size", [32, 64, 128, 512, 4096])
@pytest.mark.parametrize("segments", [1, 8, 19])
@pytest.mark.parametrize("even_bins", [False, True])
def test_the_kernel_agrees_with_its_reference(size, segments, even_bins):
    bank = ChannelPowers(size, OFFSETS, WIDTHS, even_bins)
    samples = noise(np.random.default_rng(size), (segments + 1) * bank.hop).astype(np.complex64)
    np.testing.assert_allclose(bank.powers(samples, segments), bank.powers_reference(samples, segments), rtol=1e-4)


def test_white_noise_reads_its_power():
    bank, samples = ChannelPowers(128, OFFSETS, WIDTHS), noise(np.random.default_rng(0), 1 << 18, 3.0)
    powers = bank.powers(samples.astype(np.complex64), bank.segments_in(len(samples)))
    np.testing.assert_allclose(powers.mean(axis=0), 3.0, rtol=0.04)


@pytest.mark.parametrize("even_bins", [False, True])
def test_a_carrier_is_heard_wherever_it_lies(even_bins):
    bank = ChannelPowers(64, OFFSETS, WIDTHS, even_bins)
    for offset in np.linspace(-0.13, 0.13, 101):
        powers = bank.powers(carrier(64, 1, offset, 1).astype(np.complex64), 1)[0]
        assert 0.6 < powers @ WIDTHS < 1.4


def test_no_sample_weighs_less_than_half_of_the_most():
    bank, weights = ChannelPowers(64, OFFSETS, WIDTHS), []
    for impulse in np.eye(256, dtype=np.complex64)[64:192]:
        weights.append(bank.powers(impulse, 7)[:, 0].sum())
    assert min(weights) >= 0.5 * max(weights)


def test_it_never_reads_beyond_its_samples():
    with pytest.raises(ValueError, match="too few"):
        ChannelPowers(64, OFFSETS, WIDTHS).powers(np.zeros(95, np.complex64), 2)
