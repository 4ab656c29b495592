import numpy as np
import pytest
from support import carrier, noise

from sdr_sense.detectors.tracker import quiet_levels
from sdr_sense.dsp.dc import DcBlocker, Shifter, count_zeros
from sdr_sense.dsp.filterbank import Welch, band_means
from sdr_sense.dsp.fold import Fold
from sdr_sense.dsp.quality import defects
from sdr_sense.dsp.tones import ToneSynth
from sdr_sense.policies.plan import pack

OFFSETS = (np.arange(8) - 3.5) * 1e5


@pytest.mark.parametrize("rate_hz", [8e5, 1.03e6, 7.77e6])
@pytest.mark.parametrize("outputs", [5, 37])
def test_the_fold_equals_its_reference(rate_hz, outputs):
    rng = np.random.default_rng(0)
    fold, members = Fold(rate_hz, 1e5, OFFSETS, outputs), pack([[2], [0, 7], [1, 3, 4], [0, 2, 4, 5, 6]])
    samples, amplitudes = noise(rng, fold.lead + 4 * fold.stride).astype(np.complex64), rng.uniform(0.5, 2, 8)
    expected = fold.energies_reference(samples, members, amplitudes)
    assert fold.energies(samples, members, amplitudes) == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("width_hz", [1e5, 7e4, 2.3e4, 1.3e4, 1e4])
@pytest.mark.parametrize("count", [9, 100, 1000, 200_000])
def test_the_spectrum_equals_its_reference(count, width_hz):
    samples = (noise(np.random.default_rng(1), count) + carrier(count, 1.03e6, 2e5, 9)).astype(np.complex64)
    welch = Welch(1.03e6, width_hz, count)
    assert welch.spectrum(samples) == pytest.approx(welch.spectrum_reference(samples), rel=1e-3)


def test_noise_energies_have_the_stated_mean_and_shape():
    rng, trials = np.random.default_rng(2), 4000
    fold, welch = Fold(4.4e5, 1e5, OFFSETS[3:5], 16), Welch(4.4e5, 1e5, 400)
    samples = noise(rng, trials * 400).astype(np.complex64)
    edges = welch.edges(np.array([3e4])), welch.edges(np.array([13e4]))
    folded = fold.energies(samples, pack([[0]] * trials), np.ones(2))
    banked = np.array([band_means(welch.spectrum(block), *edges) for block in samples.reshape(trials, -1)])
    for energies, shape in (folded, fold.independent_samples), (banked, welch.independent_samples(1e5)):
        assert energies.mean() == pytest.approx(1, abs=0.015)
        assert 1 / energies.var() == pytest.approx(shape, rel=0.08)


@pytest.mark.parametrize("size", [2, 3, 4])
def test_two_folded_carriers_cannot_cancel_at_any_phase_or_beat(size):
    fold, synth = Fold(1e6, 1e5, OFFSETS, 64), ToneSynth(1e6, 1e5, OFFSETS, 64)
    group, count = np.arange(size) * 2, fold.lead + fold.stride
    mixer, at_dc = np.resize(synth.waveform(group, np.ones(8)), count).conj(), Fold(1e6, 1e5, np.zeros(1), 64)
    for other in group[1:]:
        for beat_hz in np.linspace(-6e3, 6e3, 17):
            for phase in np.exp(2j * np.pi * np.arange(8) / 8):
                x = carrier(count, 1e6, OFFSETS[0], 1) + phase * carrier(count, 1e6, OFFSETS[other] + beat_hz, 1)
                assert fold.energies(x.astype(np.complex64), pack([group]), np.ones(8)) > 0.6 * 10
                assert at_dc.energies((x * mixer).astype(np.complex64), pack([[0]]), np.ones(1)) > 0.6 * 10


def test_tones_equal_their_reference_and_repeat_without_a_click():
    synth, group, amplitudes = ToneSynth(1.03e6, 1e5, OFFSETS, 50), np.array([1, 4, 6]), np.full(8, 0.3)
    waveform = synth.waveform(group, amplitudes)
    assert waveform == pytest.approx(synth.waveform_reference(group, amplitudes), abs=1e-5)
    power = np.abs(np.fft.fft(waveform)) ** 2
    far = np.abs(np.fft.fftfreq(len(waveform), 1 / 1.03e6)[:, None] - OFFSETS[group]).min(axis=1) > 1.5e4
    assert power[far].sum() < 1e-7 * power.sum()


@pytest.mark.parametrize("shape", [3, 30, 300])
def test_quiet_levels_are_unbiased_and_ignore_bursts(shape):
    rng = np.random.default_rng(3)
    looks = rng.gamma(shape, 1 / shape, (32, 2000))
    assert quiet_levels(looks, shape).mean() == pytest.approx(1, abs=0.02)
    looks[:16] *= 30
    assert quiet_levels(looks, shape).mean() == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize(
    ("where", "value", "flags"),
    [
        (slice(0), 0, []),
        (slice(999, 1000), np.nan, ["invalid"]),
        (slice(1), 1e30, ["invalid"]),
        (slice(0, 50, 10), 1, ["clipped"]),
        (slice(501, 533), 0, ["silent"]),
        (slice(968, 1000), 0.01, ["silent"]),
        (slice(501, 520), 0, []),
    ],
)
def test_defects(where, value, flags):
    samples = noise(np.random.default_rng(4), 1000, 1e-3).astype(np.complex64)
    samples[where] = value
    assert defects(samples, 1.0) == flags


def test_a_shift_of_consecutive_blocks_equals_its_closed_form():
    samples, shifter, cycles = np.ones(5000, np.complex64), Shifter(), -3.3e-4
    shifted = np.concatenate([shifter.shift(block, cycles) for block in np.split(samples, [1, 700, 1212])])
    assert np.abs(shifted - np.exp(2j * np.pi * cycles * np.arange(5000))).max() < 1e-5


def test_the_dc_blocker_subtracts_the_mean_of_the_earlier_blocks():
    blocks, blocker = (
        (noise(np.random.default_rng(0), 12 * 333) + 2 - 1j).astype(np.complex64).reshape(12, -1),
        DcBlocker(),
    )
    *_, last = map(blocker.clean, blocks)
    assert last == pytest.approx(blocks[-1] - blocks[:-1].mean(), abs=1e-5)
    assert count_zeros(np.array([0, 1, 1j, 0, np.nan], np.complex64)) == 2


def test_a_spectrum_takes_nothing_from_beyond_its_samples_or_from_the_one_before():
    welch = Welch(1e6, 2.3e5, 1000)  # its segments are no whole number of strips, and do not fill the lanes
    samples = noise(np.random.default_rng(3), 2 * welch.samples).astype(np.complex64)
    samples[welch.samples :] = np.nan
    welch.spectrum(samples[welch.samples :])
    assert welch.spectrum(samples) == pytest.approx(welch.spectrum_reference(samples), rel=1e-3)
