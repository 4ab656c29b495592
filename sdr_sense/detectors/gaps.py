"""Evidence from gaps: where a signal that fills the band pauses, or leaves a narrow slot free, the true floor shows.

Spectra here are densities in equal cells that span the sample rate, scaled so that white noise of power p reads p.
"""

import numpy as np
from scipy import fft

from sdr_sense.dsp.filterbank import band_means
from sdr_sense.jit import Bools, Floats, Samples, Singles

LOOK = 256
"""Samples in a short look. At 20 MS/s that fits the 16 us between a Wi-Fi frame and its acknowledgement."""
_RESTS_WITHIN = 2.0  # the floor rests on cells that stand less than this over it
_FLAT_SHARE = 0.8  # of the sample rate: what lies further out shows the receiver's filter, not the air
_FEWEST_BINS = 24  # with fewer, noise alone would make gaps
_GAP_QUANTILE = 0.02
_GAP_STEP = 0.7  # of the weakest signal's step in dB. The quietest looks of real noise lie 1 to 4 dB under its mean.
_SHALLOWEST_GAP = 0.5
_GAP_SPREAD = 1.5  # looks this close to the quietest belong to the same gaps
_PARTS = 8  # gaps must recur in half of these parts of the time; a receiver's start or a dip of its gain does not
_SMOOTH_SHARE = 1 / 16  # of the sample rate: a few gaps give a rough spectrum

_SLOT_BINS = 128  # to a channel, so that a slot of 2% of it is resolved
_FEWEST_SEGMENTS = 48  # so that noise makes no slot: a mean of two bins then falls to 0.45 with probability 1e-8
_SLOT_DEPTH = 0.45
_DC_SHARE = 0.004  # of the sample rate, to each side: DC removal may cut a notch this wide


def spectrogram(blocks: Samples, size: int) -> Singles:
    """Hann-windowed spectra of back-to-back segments, in order of rising frequency."""
    window = np.sin(np.pi * (np.arange(size, dtype=np.float32) + 0.5) / size) ** 2
    window /= np.linalg.norm(window)
    powers = np.empty((len(blocks), blocks.shape[1] // size, size), np.float32)
    for block, block_powers in zip(blocks, powers, strict=True):  # one at a time, which takes far less memory
        spectra = fft.fft(block[: block_powers.size].reshape(-1, size) * window, overwrite_x=True)
        block_powers[:] = fft.fftshift(spectra.real**2 + spectra.imag**2, axes=1)
    return powers.reshape(-1, size)


def regrid(values: Floats, cells: int) -> Floats:
    """The same spectrum in another number of equal cells."""
    edges = np.linspace(0, len(values), cells + 1)
    return band_means(np.asarray(values, np.float64), edges[:-1], edges[1:])


def resting(levels: Floats, floor: Floats, bins: int) -> Bools:
    """The bins whose level the floor takes for noise."""
    return _inside(bins) & (regrid(levels / floor, bins) < _RESTS_WITHIN)


def _inside(bins: int) -> Bools:
    return np.abs((np.arange(bins) + 0.5) / bins - 0.5) < _FLAT_SHARE / 2


def loudness(looks: Singles, levels: Floats, floor: Floats) -> Floats | None:
    """Each short look's power over the usual, where the floor rests. None if it rests on too little to tell."""
    bins = resting(levels, floor, looks.shape[1])
    if bins.sum() < _FEWEST_BINS:
        return None
    weights = bins / regrid(levels, len(bins)) / bins.sum()
    return np.asarray(np.einsum("lb,b->l", looks, weights))


def in_pauses(blocks: Samples, looks: Singles, levels: Floats, floor: Floats, min_snr: float) -> Floats:
    """Each cell's level in the moments when what the floor rests on falls silent. Infinite if it never does.

    Looks a quarter as long are tried too. They scatter more, so their gaps must be twice as deep in dB.
    """
    depth = min(_SHALLOWEST_GAP, (1 + min_snr) ** -_GAP_STEP)
    spectrum = _in_gaps(looks, levels, floor, depth, _GAP_QUANTILE)
    if spectrum is None:
        spectrum = _in_gaps(spectrogram(blocks, LOOK // 4), levels, floor, depth**2, _GAP_QUANTILE / 4)
    if spectrum is None:
        return np.full(len(levels), np.inf)
    reach = int(_SMOOTH_SHARE * len(spectrum) / 2)
    neighbours = np.lib.stride_tricks.sliding_window_view(np.pad(spectrum, reach, mode="edge"), 2 * reach + 1)
    return regrid(np.median(neighbours, axis=1), len(levels))


def _in_gaps(looks: Singles, levels: Floats, floor: Floats, depth: float, quantile: float) -> Floats | None:
    power = loudness(looks, levels, floor)
    if power is None or len(power) < _PARTS or (quietest := np.quantile(power, quantile)) > depth:
        return None
    if 2 * sum(part.any() for part in np.array_split(power <= depth, _PARTS)) < _PARTS:
        return None
    return np.asarray(looks[power <= min(_GAP_SPREAD * quietest, depth)].mean(axis=0), np.float64)


def in_slots(blocks: Samples, floor: Floats, channels_per_rate: float) -> Floats:
    """Each cell's level in a narrow slot under the floor, such as the guard gap between two users. Or infinity."""
    cells = len(floor)
    finest = min(_SLOT_BINS * channels_per_rate, blocks.size / _FEWEST_SEGMENTS, blocks.shape[1])
    per_cell = int(finest / cells)
    if per_cell < 4:
        return np.full(cells, np.inf)
    size = cells * 2 ** int(np.log2(per_cell))
    fine = spectrogram(blocks, size).mean(axis=0, dtype=np.float64)
    fine[np.abs(np.arange(size) - size / 2) <= max(3, _DC_SHARE * size)] = np.inf
    pairs = ((fine + np.roll(fine, -1)) / 2).reshape(cells, -1)
    deepest = pairs.min(axis=1)
    near = pairs <= 2 * deepest[:, None]  # their mean is the slot's level; the deepest alone would be too low
    level = np.where(near, pairs, 0).sum(axis=1) / near.sum(axis=1)
    return np.where(_inside(cells) & (deepest < _SLOT_DEPTH * floor), level, np.inf)
