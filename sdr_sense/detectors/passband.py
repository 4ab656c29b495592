"""Evidence from shape: telling noise from steady signals by what a receiver can do to a spectrum.

The model: white noise passes filters that are symmetric about the tuning, and the converter adds a flat floor.
So, as a function of the distance from the tuning, the noise in dB

1. is the same on both sides, but for tilt and ripple;
2. has no narrow bumps;
3. climbs from the edge inward at a slope that steepens only gradually, where the filter emerges from the floor;
4. does not climb again once it has been flat;
5. is nearly flat over the middle half of the sample rate, and never falls much towards the middle.

Whatever stands above the highest such curve under the spectrum is signal. Every doubt lowers the floor, which errs
towards "busy". Allowances are for a weakest signal of 6 dB or more, and shrink with it: they are scaled by ``slack``.
"""

import math

import numpy as np

from sdr_sense.jit import Floats, kernel

RINGS = 32
"""Steps of distance from the tuning, out to half the sample rate. Slopes are in dB a ring."""
_FULL_SLACK_DB = 7.0  # the step that a signal of 6 dB makes
_ERRORS = 3.0  # standard errors that a level may be off by
_DB_PER_NEPER = 10 / math.log(10)
_DEEPEST = 1e-14  # of the strongest cell: single precision shows nothing lower
_STOPBAND = 2.0  # times the rounding noise: a digital filter may rise from there at any slope

# Rule 1. Analog paths ripple by about this much, and the two edges of a direct-conversion receiver may differ.
_RIPPLE_DB = 0.7
_EDGE_TILT_DB = 2.5
_SIDE_RINGS = 2  # each side follows its own noise, averaged this far each way
# Rule 2. Filters of the orders that receivers use have no feature narrower than a tenth of the sample rate.
_BUMP_RINGS = 6
# Rule 3. A filter of slope s meets a flat floor with a curvature of at most s^2 / 17, which is 1.2 for s = 4.5.
_BEND_DB = 1.2
_FOOT_RINGS = 3  # at the edge, aliases and the floor hide the filter's true slope
_SKIRT_RINGS, _SKIRT_DB = 9, 2.5  # where signals hide it too, these outer rings' median slope stands in, up to this
_COVERED_DB, _COVERED_SLOPE_DB = 3.0, 1.25  # an edge this far over the rings within is covered, and hides such a slope
_SPUR_RINGS = 2  # a slope is followed under a signal this wide
_DEEP_DB, _DEEP_BEND_DB = 8.0, 4.0  # this far down a skirt, aliased signals make steps that are no plateau's side
# Rule 4. Such a shelf is the passband itself, so only a gentle droop is left to climb. Aliases flatten the two
# outermost rings of any receiver, so those are no part of one.
_SHELF_RINGS, _SHELF_DB = 5, 0.6
# Rule 5. At a quarter of the sample rate, a third-order CIC decimator has drooped by 2.7 dB.
_DROOP_DB = 3.0
_PEAKING_DB = 1.5  # droop compensation can overshoot
_DC_NOTCH_DB = 3.0  # DC removal may take this much from the innermost ring


def fit_passband(levels: Floats, scatter: float, min_snr: float, quantisation: float) -> Floats:
    """The noise floor under a spectrum of 64 n equal cells that span the sample rate.

    Parameters
    ----------
    levels
        Each cell's power when no burst is on it.
    scatter
        The relative standard error of a level.
    min_snr
        The weakest signal to detect, as a ratio.
    quantisation
        The power of the samples' rounding noise. The floor is never lower: weaker noise only makes the converter
        click now and then, at a rate that wanders with its DC offset.
    """
    cells_db = 10 * np.log10(np.maximum(levels, levels.max() * _DEEPEST))
    slack = min(1.0, 10 * math.log10(1 + min_snr) / _FULL_SLACK_DB)
    error_db = _ERRORS * _DB_PER_NEPER * scatter
    stopband_db = 10 * math.log10(_STOPBAND * quantisation) if quantisation else -math.inf
    rings_db = _lower_side(cells_db, error_db)
    edge_is_covered = rings_db[-1] > rings_db[-_FOOT_RINGS:].min() + _COVERED_DB
    curve_db = _climb(_without_bumps(rings_db, error_db), error_db, slack, stopband_db, edge_is_covered)
    curve_db = _under_shelves(curve_db, rings_db, slack, stopband_db)
    curve_db = _flat_in_the_middle(curve_db, error_db, slack)
    return np.maximum(10 ** (_each_side(cells_db, curve_db, error_db, slack) / 10), quantisation)


def fit_flat(levels: Floats, scatter: float, min_snr: float) -> Floats:
    """The floor of channels that were measured one by one, through a path that should treat them alike.

    Levels that agree with the lowest share their mean. One that stands less than half the weakest signal's step
    above them (in dB) is ripple and is kept. Any higher is a signal.
    """
    flat = levels <= levels.min() * (1 + _ERRORS * scatter) ** 2
    common = levels[flat].mean()
    return np.where(~flat & (levels <= common * math.sqrt(1 + min_snr)), levels, common)


def common_gain(ratios: Floats, scatter: float) -> float:
    """The factor by which noise has moved, from each channel's level over its calibrated one. Most may be busy."""
    low = np.partition(ratios, len(ratios) // 8)[len(ratios) // 8]
    return float(ratios[ratios <= low * (1 + 4 * scatter)].mean())


@kernel
def _low_mean(values_db: Floats, within_db: float) -> float:
    """The mean of the values that lie near the lowest."""
    lowest, total, count = values_db.min(), 0.0, 0
    for value in values_db:
        if value <= lowest + within_db:
            total, count = total + value, count + 1
    return total / count


@kernel
def _lower_side(cells_db: Floats, error_db: float) -> Floats:
    """Rule 1: each ring's level, from whichever of its cells on either side are lowest."""
    half = len(cells_db) // 2
    per_ring = half // RINGS
    rings_db = np.empty(RINGS)
    for ring in range(RINGS):
        near, far = ring * per_ring, (ring + 1) * per_ring
        both = np.concatenate((cells_db[half + near : half + far], cells_db[half - far : half - near]))
        rings_db[ring] = _low_mean(both, 1.5 * error_db)
    return rings_db


@kernel
def _without_bumps(rings_db: Floats, error_db: float) -> Floats:
    """Rule 2: a morphological opening. It keeps slopes and steps, and cuts off a mirrored pair of narrow signals.

    On a slope, that would leave a step where the signal began. So a straight line bridges each signal.
    """
    opened_db = np.full(RINGS, -np.inf)
    for end in range(_BUMP_RINGS // 2 + 1, RINGS + 1):
        first = max(0, end - _BUMP_RINGS)
        lowest_db = rings_db[first:end].min()
        for ring in range(first, end):
            opened_db[ring] = max(opened_db[ring], lowest_db)
    outer = RINGS - 1
    for ring in range(RINGS - 2, -1, -1):
        if rings_db[ring] <= opened_db[ring] + error_db + _PEAKING_DB:
            slope_db = (opened_db[ring] - opened_db[outer]) / (outer - ring)
            for under in range(ring + 1, outer):
                opened_db[under] = min(opened_db[under], opened_db[outer] + slope_db * (outer - under))
            outer = ring
    return opened_db


@kernel
def _climb(rings_db: Floats, error_db: float, slack: float, stopband_db: float, edge_is_covered: bool) -> Floats:
    """Rule 3: walk in from the edge, following the filter upward but refusing the step at the side of a signal."""
    curve_db = rings_db.copy()
    slope_db, refused = 0.0, 0
    typical_db = np.sort(rings_db[-_SKIRT_RINGS - 1 : -1] - rings_db[-_SKIRT_RINGS:])[_SKIRT_RINGS // 2]
    for ring in range(RINGS - 2, -1, -1):
        outer_db = curve_db[ring + 1]
        rise_db = rings_db[ring] - outer_db
        if ring >= RINGS - _SKIRT_RINGS:
            slope_db = max(slope_db, min(typical_db, _SKIRT_DB))
        if edge_is_covered and ring >= RINGS - 2 * _FOOT_RINGS:  # by a signal at one edge, and its alias at the other
            slope_db = max(slope_db, slack * _COVERED_SLOPE_DB)
        is_deep = rings_db[RINGS // 2] - rings_db[ring - 1] > _DEEP_DB and ring > RINGS // 2
        bend_db = slack * (_DEEP_BEND_DB if is_deep else _BEND_DB)
        slope_is_hidden = ring >= RINGS - _FOOT_RINGS or outer_db <= stopband_db
        if slope_is_hidden or rise_db <= (refused + 1) * slope_db + bend_db + error_db:
            # One level that is off must neither flatten the slope nor steepen it.
            steepest_db = np.inf if slope_is_hidden else slope_db + bend_db
            slope_db = max(min(rise_db / (refused + 1), steepest_db), slope_db / 2, 0.0)
            refused = 0
        else:
            curve_db[ring] = outer_db
            refused += 1
            if refused > _SPUR_RINGS:
                slope_db = 0.0
    return curve_db


@kernel
def _under_shelves(curve_db: Floats, rings_db: Floats, slack: float, stopband_db: float) -> Floats:
    """Rule 4: a plateau that stands on flat outer noise is a signal, however soft its sides."""
    capped_db = curve_db.copy()
    for inner in range(1, RINGS - _SHELF_RINGS - 1):
        shelf_db = rings_db[inner : inner + _SHELF_RINGS]
        if shelf_db.max() - shelf_db.min() <= _SHELF_DB and shelf_db.min() > stopband_db:
            is_plateau = curve_db[:inner].max() > shelf_db.max() + _DROOP_DB * slack
            for ring in range(inner if is_plateau else 0):
                capped_db[ring] = min(capped_db[ring], shelf_db.max() + _PEAKING_DB * slack)
    return capped_db


@kernel
def _flat_in_the_middle(curve_db: Floats, error_db: float, slack: float) -> Floats:
    """Rule 5: no ring stands much above one further in, nor above any in the middle half of the band."""
    flat_db = curve_db.copy()
    for low in range(RINGS):
        way_to_a_quarter = (low + 0.5) / (RINGS / 2)
        droop_db = _RIPPLE_DB + (_DROOP_DB - _RIPPLE_DB) * way_to_a_quarter**2
        level_db = curve_db[low] + error_db + (_DC_NOTCH_DB if low == 0 else 0.0)
        for ring in range(RINGS):
            if ring > low:
                flat_db[ring] = min(flat_db[ring], level_db + _PEAKING_DB * slack)
            elif way_to_a_quarter < 1:
                flat_db[ring] = min(flat_db[ring], level_db + droop_db * slack)
    return flat_db


@kernel
def _each_side(cells_db: Floats, curve_db: Floats, error_db: float, slack: float) -> Floats:
    """Rule 1 again: spread the curve over the cells, and let each side follow what ripple and tilt explain."""
    half = len(cells_db) // 2
    per_ring = half // RINGS
    floor_db, excess_db = np.empty(len(cells_db)), np.empty(len(cells_db))
    for cell in range(len(cells_db)):
        way_to_the_edge = abs(cell + 0.5 - half) / half
        place = min(max(way_to_the_edge * RINGS - 0.5, 0.0), RINGS - 1.0)
        ring = min(int(place), RINGS - 2)
        floor_db[cell] = curve_db[ring] + (place - ring) * (curve_db[ring + 1] - curve_db[ring])
        excess_db[cell] = cells_db[cell] - floor_db[cell]
        if excess_db[cell] > error_db + slack * (_RIPPLE_DB + _EDGE_TILT_DB * way_to_the_edge):
            excess_db[cell] = np.inf
    for first in range(0, len(cells_db), per_ring):
        nearby_db = excess_db[max(0, first - _SIDE_RINGS * per_ring) : first + (_SIDE_RINGS + 1) * per_ring]
        offset_db = _low_mean(nearby_db, 2 * error_db + slack / 2)
        for cell in range(first, first + per_ring):
            if offset_db < np.inf:
                floor_db[cell] += offset_db
            floor_db[cell] = min(floor_db[cell], cells_db[cell] + error_db)
    return floor_db
