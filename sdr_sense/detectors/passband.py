"""Telling noise from steady signals by the shape of a spectrum.

Time cannot do it, since a broadcast station never pauses. But a receiver's noise is smooth, roughly symmetric
about the tuning, flat in the middle, and rolls off ever more steeply towards the edges. Whatever stands above the
highest such curve under the spectrum is signal. Every doubt lowers the floor, which errs towards "busy".
"""

import math

import numpy as np

from sdr_sense.jit import Floats, kernel

RINGS = 32
"""Steps of distance from the tuning, out to half the sample rate."""
_BUMP_RINGS = 6


def fit_passband(levels: Floats, scatter: float, min_snr: float, quantisation: float) -> Floats:
    """The noise floor under a spectrum of 64 n equal cells that span the sample rate.

    Parameters
    ----------
    levels
        Each cell's power when no burst is on it.
    scatter
        The relative standard error of a level.
    min_snr
        The weakest signal to detect, as a ratio. The allowances for ripple and tilt shrink with it.
    quantisation
        The power of the samples' rounding noise. Cells that low are a digital filter's stopband.
    """
    decibels = 10 * np.log10(np.maximum(levels, levels.max() * 1e-14))
    slack = min(1.0, 10 * math.log10(1 + min_snr) / 7)
    stopband_db = 10 * math.log10(2 * quantisation) if quantisation else -math.inf
    return 10 ** (_fit(decibels, 3 * 4.343 * scatter, slack, stopband_db) / 10)


def fit_flat(levels: Floats, scatter: float, min_snr: float) -> Floats:
    """The floor of channels that were measured one by one, through a path that should treat them alike.

    Levels that agree with the lowest share their mean. One that stands less than half the weakest signal's step
    above them (in dB) is ripple and is kept. Any higher is a signal.
    """
    flat = levels <= levels.min() * (1 + 3 * scatter) ** 2
    common = levels[flat].mean()
    return np.where(~flat & (levels <= common * math.sqrt(1 + min_snr)), levels, common)


def common_gain(ratios: Floats, scatter: float) -> float:
    """The factor by which noise has moved, from each channel's level over its calibrated one. Most may be busy."""
    low = np.partition(ratios, len(ratios) // 8)[len(ratios) // 8]
    return float(ratios[ratios <= low * (1 + 4 * scatter)].mean())


@kernel
def _fit(cells_db: Floats, error_db: float, slack: float, stopband_db: float) -> Floats:
    half = len(cells_db) // 2
    per_ring = half // RINGS
    rings_db = np.empty(RINGS)
    for ring in range(RINGS):
        near, far = ring * per_ring, (ring + 1) * per_ring
        both = np.concatenate((cells_db[half + near : half + far], cells_db[half - far : half - near]))
        rings_db[ring] = _low_mean(both, 1.5 * error_db)
    curve_db = _flatten(_climb(_without_bumps(rings_db), error_db, slack, stopband_db), error_db, slack)
    base_db, excess_db = np.empty(len(cells_db)), np.empty(len(cells_db))
    for cell in range(len(cells_db)):
        distance = abs(cell + 0.5 - half) / len(cells_db)
        place = min(max(distance * 2 * RINGS - 0.5, 0.0), RINGS - 1.000001)
        ring = int(place)
        base_db[cell] = curve_db[ring] + (place - ring) * (curve_db[ring + 1] - curve_db[ring])
        excess_db[cell] = cells_db[cell] - base_db[cell]
        if excess_db[cell] > error_db + slack * (0.7 + 5 * distance):  # more than ripple and tilt explain
            excess_db[cell] = np.inf
    # Each side then follows its own noise cells, ring by ring.
    for first in range(0, len(cells_db), per_ring):
        nearby = excess_db[max(0, first - 2 * per_ring) : first + 3 * per_ring]
        offset_db = _low_mean(nearby, 2 * error_db + 0.5 * slack)
        for cell in range(first, first + per_ring):
            if offset_db < np.inf:
                base_db[cell] += offset_db
            base_db[cell] = min(base_db[cell], cells_db[cell] + error_db)
    return base_db


@kernel
def _low_mean(values_db: Floats, within_db: float) -> float:
    lowest, total, count = np.inf, 0.0, 0
    for value in values_db:
        lowest = min(lowest, value)
    for value in values_db:
        if value <= lowest + within_db:
            total, count = total + value, count + 1
    return total / count


@kernel
def _without_bumps(rings_db: Floats) -> Floats:
    """A morphological opening. It keeps slopes and steps, and cuts off a mirrored pair of narrow signals."""
    opened_db = np.full(RINGS, -np.inf)
    for end in range(_BUMP_RINGS // 2 + 1, RINGS + 1):
        first, lowest_db = max(0, end - _BUMP_RINGS), np.inf
        for ring in range(first, end):
            lowest_db = min(lowest_db, rings_db[ring])
        for ring in range(first, end):
            opened_db[ring] = max(opened_db[ring], lowest_db)
    return opened_db


@kernel
def _climb(rings_db: Floats, error_db: float, slack: float, stopband_db: float) -> Floats:
    """Walk in from the edge, following the roll-off upward but refusing the step at the side of a wide signal."""
    curve_db = rings_db.copy()
    slope_db, refused = 0.0, 0
    for ring in range(RINGS - 2, -1, -1):
        distance = (ring + 0.5) / (2 * RINGS)
        rise_db = rings_db[ring] - curve_db[ring + 1]
        if distance > 0.39:
            unknown = ring >= RINGS - 3 or curve_db[ring + 1] <= stopband_db
            allowed_db = np.inf if unknown else 2 * slope_db + 2.5 * slack
        else:
            allowed_db = min(2 * slope_db + (1.0 if distance > 0.25 else 0.4) * slack, 5.0)
        if rise_db <= allowed_db + error_db + refused * slope_db + min(0.1 * refused, 1.5) * slack:
            slope_db = max(rise_db / (refused + 1), min(slope_db, 2.0) / 2, 0.0)
            refused = 0
        else:
            curve_db[ring] = curve_db[ring + 1]
            refused += 1
            if refused > 2:  # too wide for a spur on the slope
                slope_db = 0.0
    return curve_db


@kernel
def _flatten(curve_db: Floats, error_db: float, slack: float) -> Floats:
    """No ring stands much above one further in, nor above any in the middle half of the band."""
    flat_db = curve_db.copy()
    for low in range(RINGS):
        distance = (low + 0.5) / (2 * RINGS)
        level_db = curve_db[low] + error_db + (3.0 if low == 0 else 0.0)  # DC removal may notch the innermost
        for ring in range(RINGS):
            if ring > low:
                flat_db[ring] = min(flat_db[ring], level_db + 1.5 * slack)
            elif distance < 0.25:
                flat_db[ring] = min(flat_db[ring], level_db + (0.7 + 2.3 * (distance / 0.25) ** 2) * slack)
    return flat_db
