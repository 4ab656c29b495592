"""Evidence from shape: the receiver's passband under a spectrum.

The model, on a grid of its own that does not depend on the channels, and in dB:

    level = passband + height + ripple + signals

The passband is the one of ``shapes`` whose slopes agree best with those of the spectrum's lower side, unless a passband
under a signal's plateau agrees clearly better. A slope that is far off costs the same however far, as a signal's edge
should. Where the middle is a crowd of signals, no noise is seen at the top of the passband, so its depth costs too.
The height is the most that keeps the passband under the spectrum. What stands over that and is narrow, or
higher than ripple can be, is signal.

Allowances are for a weakest signal of 6 dB or more, and shrink with it: they are scaled by ``slack``.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.ndimage import grey_opening, uniform_filter1d

from sdr_sense.detectors.shapes import RINGS, passbands_db, plateaus_db
from sdr_sense.jit import Floats, Singles, inner_kernel, kernel

GRID = 2 * RINGS
"""Equal steps across the sample rate."""
_FULL_SLACK_DB = 7.0  # the step that a signal of 6 dB makes
_ERRORS = 3.0  # standard errors that a level may be off by
_DB_PER_NEPER = 10 / math.log(10)
_DEEPEST = 1e-14  # of the strongest cell: single precision shows nothing lower

_LONG_SLOPE_RINGS = 3  # slopes are also taken over so many, which shows the gentle ones
_SLOPE_ERROR_DB, _SLOPE_ERROR_SHARE = 0.5, 0.28  # by so much a real receiver's slope differs from the nearest shape's
_EDGE_COST = 6.0  # the most that one slope costs, in squared errors
_PLATEAU_COST = 1.5  # a factor: its two free parameters can fit the roughness of any spectrum a little
_DEPTH_COST = 6.0  # for each dB, if the middle is all edges
_MIDDLE_RINGS = 18  # no passband has begun to fall steeply
_SEARCH_ROUNDS = 2  # passband and plateau are sought in turn, since all pairs would be millions

# Noise may lie under the passband by ripple and tilt, and by more where a skirt is deep or steep.
_SAG_DB, _SAG_AT_EDGE_DB, _SAG_OF_DEPTH, _SAG_OF_SLOPE = 0.5, 0.3, 0.12, 0.3
_DC_NOTCH_DB = 3.0  # DC removal may take this much from the innermost ring
_RIPPLE_DB = 2.0  # noise may stand this far over it. From there to twice as far, ever less is believed.
_BUMP_STEPS = 5  # filters of the orders that receivers use have no narrower feature
_ROUGHNESS_DB = 0.5  # real noise varies so much from step to step


class _Shapes(NamedTuple):
    levels_db: Floats
    slopes: Singles


def fit_passband(levels: Floats, scatter: float, min_snr: float) -> Floats:
    """The noise floor under a spectrum of equal cells that span the sample rate.

    Parameters
    ----------
    levels
        Each cell's power when no burst is on it.
    scatter
        The relative standard error of a level.
    min_snr
        The weakest signal to detect, as a ratio.
    """
    cells_db = 10 * np.log10(np.maximum(levels, levels.max() * _DEEPEST))
    slack = min(1.0, 10 * math.log10(1 + min_snr) / _FULL_SLACK_DB)
    cell_error_db = _ERRORS * _DB_PER_NEPER * scatter
    error_db = cell_error_db / math.sqrt(math.ceil(len(levels) / GRID))
    grid_db = _on_grid(cells_db, cell_error_db)
    half_db = _passband_db(_low_means(np.column_stack([grid_db[RINGS:], grid_db[:RINGS][::-1]]), error_db), error_db)
    passband_db = np.concatenate([half_db[::-1], half_db])
    rest_db = _on_grid(cells_db - _in_cells(passband_db, len(levels)), cell_error_db)
    floor_db = _in_cells(passband_db + _noise_over_db(passband_db, rest_db, error_db, slack), len(levels))
    return np.asarray(10 ** (np.minimum(floor_db, cells_db + cell_error_db) / 10))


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


def _on_grid(cells_db: Floats, error_db: float) -> Floats:
    """Each step's level, from those of its cells that hold no signal."""
    count = GRID * math.ceil(len(cells_db) / GRID)
    nearest = ((np.arange(count) + 0.5) * len(cells_db) / count).astype(np.int64)
    return _low_means(cells_db[nearest].reshape(GRID, -1), error_db)


def _in_cells(grid_db: Floats, cells: int) -> Floats:
    return np.asarray(np.interp((np.arange(cells) + 0.5) / cells * GRID - 0.5, np.arange(GRID), grid_db))


def _low_means(rows_db: Floats, error_db: float) -> Floats:
    """The mean of each row's values that lie near its lowest, which is itself too low by up to half of the error."""
    is_near = rows_db <= rows_db.min(axis=1, keepdims=True) + 1.5 * error_db
    return np.asarray((rows_db * is_near).sum(axis=1) / is_near.sum(axis=1))


def _passband_db(rings_db: Floats, error_db: float) -> Floats:
    """The shape that explains the rings best, alone or under a plateau."""
    least_error_db = math.hypot(_SLOPE_ERROR_DB, 2 * error_db / _ERRORS)
    crowding = np.mean(np.abs(np.diff(rings_db[:_MIDDLE_RINGS])) > 2 * least_error_db)
    rings_db = _bridged(rings_db, error_db)
    errors_db = least_error_db + _SLOPE_ERROR_SHARE * np.abs(_slopes(rings_db))
    weights, (passbands, plateaus) = (1 / errors_db).astype(np.float32), _all_shapes()

    def closest(shapes: _Shapes, others_db: Floats | float, depth_cost: float) -> tuple[Floats, float]:
        row, cost = _closest(_slopes(rings_db - others_db), weights, shapes, depth_cost)
        return shapes.levels_db[row], cost

    depth_cost = float(_DEPTH_COST * crowding**2)
    chosen_db, least_cost = closest(passbands, 0.0, depth_cost)
    for passband_db in (np.zeros(RINGS), chosen_db):
        for _ in range(_SEARCH_ROUNDS):
            plateau_db, _ = closest(plateaus, passband_db, 0.0)
            passband_db, cost = closest(passbands, plateau_db, depth_cost)
        if cost * _PLATEAU_COST < least_cost:
            chosen_db, least_cost = passband_db, cost * _PLATEAU_COST
    return chosen_db


@kernel
def _bridged(rings_db: Floats, error_db: float) -> Floats:
    """Without the signals that have equal noise on both sides, whose outer edge a skirt could otherwise explain."""
    bridged_db, within_db, inner = rings_db.copy(), error_db + _RIPPLE_DB / 2, 1  # past a notch at DC
    for ring in range(inner + 1, RINGS):
        if rings_db[ring] <= rings_db[inner] + within_db:
            if rings_db[ring : ring + _LONG_SLOPE_RINGS].min() >= rings_db[inner] - 2 * within_db:
                bridged_db[inner : ring + 1] = np.linspace(rings_db[inner], rings_db[ring], ring + 1 - inner)
            inner = ring
    return bridged_db


def _slopes(rings_db: Floats) -> Singles:
    long_db = rings_db[..., _LONG_SLOPE_RINGS:] - rings_db[..., :-_LONG_SLOPE_RINGS]
    return np.concatenate([np.diff(rings_db), long_db], axis=-1, dtype=np.float32)


@cache
def _all_shapes() -> tuple[_Shapes, _Shapes]:
    passbands, plateaus = passbands_db(), plateaus_db()
    return _Shapes(passbands, _slopes(passbands)), _Shapes(plateaus, _slopes(plateaus))


@inner_kernel
def _closest(slopes: Singles, weights: Singles, shapes: _Shapes, depth_cost: float) -> tuple[int, float]:
    """The row of the least cost, and that cost: sum min((weight x difference)^2, ``_EDGE_COST``) + the depth's."""
    best, least, all_slopes, all_levels_db = 0, np.inf, shapes.slopes, shapes.levels_db
    for row in range(len(all_slopes)):
        misfit = np.float32(0)
        for k in range(len(slopes)):
            error = (slopes[k] - all_slopes[row, k]) * weights[k]
            misfit += min(error * error, np.float32(_EDGE_COST))
        cost = float(misfit) - depth_cost * all_levels_db[row, RINGS - 1]
        best, least = (row, cost) if cost < least else (best, least)
    return best, least


def _noise_over_db(passband_db: Floats, rest_db: Floats, error_db: float, slack: float) -> Floats:
    """The height and the ripple: how much of what stands over the passband is noise."""
    way_to_the_edge = np.abs(np.arange(GRID) + 0.5 - RINGS) / RINGS
    on_skirts_db = _SAG_OF_DEPTH * np.abs(passband_db) + _SAG_OF_SLOPE * np.abs(np.gradient(passband_db))
    sag_db = error_db + slack * (_SAG_DB + _SAG_AT_EDGE_DB * way_to_the_edge + on_skirts_db)
    sag_db[RINGS - 1 : RINGS + 1] += _DC_NOTCH_DB
    height_db = float((rest_db + sag_db).min())
    smooth_db = _without_bumps(rest_db, 1.5 * error_db + slack * _ROUGHNESS_DB)
    highest_db = height_db + slack * _RIPPLE_DB
    under_signals_db = np.median(rest_db[rest_db <= highest_db])
    believed_db = np.interp(smooth_db, [highest_db, highest_db + slack * _RIPPLE_DB], [highest_db, under_signals_db])
    return np.asarray(np.minimum(smooth_db, believed_db))


def _without_bumps(values_db: Floats, within_db: float) -> Floats:
    """A morphological opening, which keeps slopes. It rests on the dips, so the mean of what lies near is put back."""
    opened_db = grey_opening(values_db, (_BUMP_STEPS,), mode="mirror")
    is_near = (values_db <= opened_db + within_db).astype(np.float64)
    excess_db = uniform_filter1d((values_db - opened_db) * is_near, _BUMP_STEPS)
    return np.asarray(opened_db + excess_db / np.maximum(uniform_filter1d(is_near, _BUMP_STEPS), 1 / _BUMP_STEPS))
