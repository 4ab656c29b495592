"""Examining some raw samples, to see whether the level that a floor rests on is noise."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sdr_sense.detectors import gaps
from sdr_sense.detectors.structure import find_structure
from sdr_sense.jit import Floats, Samples

_LOWER = 0.6  # a gap must lie this far under a cell's level to replace it
_COARSE = 1.0  # noise of less power than this many squared steps is shaped by the converter's rounding
_STEP_SAMPLES = 4096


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
    rounding = step**2 / 6
    looks = gaps.spectrogram(blocks, gaps.LOOK)
    lowest = _lowered(levels, gaps.in_slots(blocks, fit(levels), channels_per_rate), rounding)
    usual = _lowered(levels, gaps.in_pauses(blocks, looks, levels, fit(lowest), min_snr), rounding)
    lowest = np.minimum(lowest, usual)
    floor = fit(lowest)
    power = gaps.loudness(looks, usual, floor)
    if power is None:
        return Finding(lowest, None)
    coarse = bool(np.median(floor) < _COARSE * step**2)
    return Finding(lowest, find_structure(blocks, power, usual, floor, coarse))


def converter_step(blocks: Samples) -> float:
    """The least difference between two sample values. It shows a converter's step in a file of floats too."""
    values = np.unique(blocks[:, :_STEP_SAMPLES].real)
    return float(np.diff(values).min()) if len(values) > 1 else 0.0


def _lowered(levels: Floats, in_gaps: Floats, rounding: float) -> Floats:
    """Noise of under a step comes in sparse clicks, and the silence between them is no gap."""
    believed = np.maximum(in_gaps, 2 * rounding)
    return np.where(believed < _LOWER * levels, believed, levels)
