"""Examining some raw samples, to see whether the level that a floor rests on is noise."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sdr_sense.detectors import gaps
from sdr_sense.detectors.converter import ROUNDING
from sdr_sense.detectors.structure import find_structure
from sdr_sense.jit import Bools, Floats, Samples

_LOWER = 0.6  # a gap must lie this far under a cell's level to replace it
_COARSE = 1.0  # noise of less power than this many squared steps is shaped by the converter's rounding
_STEP_SAMPLES = 4096
_HELD_WITHIN = 1.4  # automatic gain control keeps the power within this factor


class Finding(NamedTuple):
    """What an examination found."""

    lowest: Floats
    """Each cell's level, or the lower one that its gaps show."""
    feature: str | None
    """What the floor has that noise does not."""


def examine(
    blocks: Samples, levels: Floats, fit: Callable[[Floats], Floats], channels_per_rate: float, min_snr: float
) -> Finding:
    """Look for gaps under the cells' quiet levels, and then for structure in what the floor still rests on.

    ``blocks`` has one row for each stretch of consecutive samples. ``fit`` gives the floor under some levels.
    """
    blocks = blocks[:, : blocks.shape[1] // gaps.LOOK * gaps.LOOK]
    if not blocks.size:
        return Finding(levels, None)
    step = converter_step(blocks)
    rounding = ROUNDING * step**2
    looks = gaps.spectrogram(blocks, gaps.LOOK)
    is_kept = ~is_levelled(looks.reshape(len(blocks), -1, gaps.LOOK).mean(axis=1, dtype=np.float64))
    if not is_kept.all():
        blocks, looks = blocks[is_kept], looks[np.repeat(is_kept, len(looks) // len(is_kept))]
    lowest = _lowered(levels, gaps.in_slots(blocks, fit(levels), channels_per_rate), rounding)
    usual = _lowered(levels, gaps.in_pauses(blocks, looks, levels, fit(lowest), min_snr), rounding)
    lowest = np.minimum(lowest, usual)
    floor = fit(lowest)
    power = gaps.loudness(looks, usual, floor)
    del looks  # this is where a run needs the most memory
    if power is None:
        return Finding(lowest, None)
    coarse = bool(np.median(floor) < _COARSE * step**2)
    return Finding(lowest, find_structure(blocks, power, usual, floor, coarse))


def is_levelled(spectra: Floats) -> Bools:
    """The rows in which automatic gain control has made room for a signal: most cells fell, while their sum stayed.

    They show no quieter moment. The rows are compared with the one whose median is the upper quartile of all.
    """
    medians, totals = np.median(spectra, axis=1), spectra.sum(axis=1)
    usual = np.argsort(medians)[3 * len(medians) // 4]
    has_fallen = medians * _HELD_WITHIN**2 < medians[usual]
    return np.asarray(has_fallen & (totals < _HELD_WITHIN * totals[usual]) & (totals[usual] < _HELD_WITHIN * totals))


def converter_step(blocks: Samples) -> float:
    """The least difference between two sample values. It shows a converter's step in a file of floats too."""
    values = np.unique(blocks[:, :_STEP_SAMPLES].real)
    return float(np.diff(values).min()) if len(values) > 1 else 0.0


def _lowered(levels: Floats, in_gaps: Floats, rounding: float) -> Floats:
    """Noise of under a step comes in sparse clicks, and the silence between them is no gap."""
    believed = np.maximum(in_gaps, 2 * rounding)
    return np.where(believed < _LOWER * levels, believed, levels)
