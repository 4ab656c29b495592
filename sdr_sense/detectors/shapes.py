"""The shapes that can make a spectrum fall towards both edges: a receiver's passband, and a centred signal's plateau.

Each is a row of levels in dB over the middle, in ``RINGS`` steps of distance from the tuning. Frequencies are in units
of the sample rate. Both kinds are low-pass curves on a flat pedestal, so only width and steepness tell them apart.
"""

from functools import cache

import numpy as np

from sdr_sense.jit import Floats

RINGS = 32
_POINTS = 4  # that a ring's level is the mean of
_FREQUENCIES = (np.arange(RINGS * _POINTS) + 0.5) / (2 * RINGS * _POINTS)

# Receivers. A HackRF's filter, the narrowest among the recordings, is 3 dB down at 0.31.
_CORNERS = np.arange(0.28, 0.505, 0.01)
_SOFT_ORDERS = (3, 4.5, 6.5, 9, 12)  # of Butterworth filters
_STEEP_ORDERS = (16, 21, 28)
_CHEBYSHEV_ORDERS, _CHEBYSHEV_RIPPLE = (5, 7, 9), 0.06  # 0.25 dB
_DECIMATOR_ORDERS, _DECIMATOR_STAGES = (6.5, 9, 12, 17, 25, 40), 4  # like an FIR filter's, their skirts keep steepening
_CIC_ORDERS = (0, 1, 2, 3)
_MOST_DROOP_DB = 3.0  # at a quarter of the sample rate. A third-order CIC decimator has 2.7.
_PEDESTALS_DB = np.array([-6, -9, -12, -15, -19, -24, -30, -40, -60])
# A steep side on a high pedestal is what a signal looks like. So a steep filter is wide, and deep or at the edge.
_STEEP_CORNER, _STEEP_PEDESTAL_DB, _EDGE_CORNER = 0.355, -24, 0.455

# Signals. Their half widths are counted at 3 dB, and the soft ones end where the receivers begin.
_SHARP_HALF_WIDTHS, _SHARP_EXCESS = np.arange(0.1, 0.475, 1 / 256), 0.01
_SOFT_HALF_WIDTHS, _SOFT_EXCESSES = np.arange(0.27, 0.1, -1 / 128), (0.2, 0.35)
_SNRS_DB = np.array([6, 10, 15, 20, 26, 32])


@cache
def passbands_db() -> Floats:
    """(filter x CIC droop, with its first alias) + the converter's flat noise."""
    both_sides = np.stack([_FREQUENCIES, 1 - _FREQUENCIES])
    relative = both_sides / _CORNERS[:, None, None]
    soft = [_butterworth(relative, order, 1) for order in _SOFT_ORDERS]
    steep = [_butterworth(relative, order, 1) for order in _STEEP_ORDERS]
    steep += [_chebyshev(relative, order) for order in _CHEBYSHEV_ORDERS]
    steep += [_butterworth(relative, order, _DECIMATOR_STAGES) for order in _DECIMATOR_ORDERS]
    may_be_steep = (_CORNERS[:, None] >= _STEEP_CORNER) & (_PEDESTALS_DB <= _STEEP_PEDESTAL_DB)
    may_be_steep |= _CORNERS[:, None] >= _EDGE_CORNER
    shapes = []
    for cic_order in _CIC_ORDERS:
        droop = np.sinc(both_sides) ** (2 * cic_order)
        shapes.append(_in_rings(droop.sum(axis=0) if cic_order else droop[0])[None])
        shapes += [_on_pedestals(response * droop).reshape(-1, RINGS) for response in soft]
        shapes += [_on_pedestals(response * droop)[may_be_steep] for response in steep]
    shapes_db = np.minimum(_over_the_middle_db(np.concatenate(shapes)), 0)  # an alias can lift the very edge
    return shapes_db[shapes_db[:, RINGS // 2 - 1] > -_MOST_DROOP_DB]


@cache
def plateaus_db() -> Floats:
    """1 + SNR x a raised cosine."""
    sides = [_raised_cosine(_SHARP_HALF_WIDTHS, _SHARP_EXCESS)]
    sides += [_raised_cosine(_SOFT_HALF_WIDTHS, excess) for excess in _SOFT_EXCESSES]
    shapes = 1 + _in_rings(np.concatenate(sides)) * 10 ** (_SNRS_DB[:, None, None] / 10)
    return _over_the_middle_db(shapes.reshape(-1, RINGS))


def _butterworth(relative: Floats, order: float, stages: int) -> Floats:
    """Equal stages in a row, which together are 3 dB down at 1."""
    return np.asarray((1 + (2 ** (1 / stages) - 1) * relative ** (2 * order)) ** -stages)


def _chebyshev(relative: Floats, order: int) -> Floats:
    """Without the ripple, whose place differs from filter to filter."""
    return np.asarray(1 / (1 + _CHEBYSHEV_RIPPLE * np.cosh(order * np.arccosh(np.maximum(relative, 1))) ** 2))


def _raised_cosine(half_widths: Floats, excess: float) -> Floats:
    way_down = np.clip((_FREQUENCIES / half_widths[:, None] - 1 + excess) / (2 * excess), 0, 1)
    return np.asarray(np.cos(np.pi / 2 * way_down) ** 2)


def _on_pedestals(responses: Floats) -> Floats:
    """From [corner, alias, frequency] to [corner, pedestal, ring]."""
    return np.asarray(_in_rings(responses.sum(axis=1))[:, None] + 10 ** (_PEDESTALS_DB[:, None] / 10))


def _in_rings(powers: Floats) -> Floats:
    return np.asarray(powers.reshape(*powers.shape[:-1], RINGS, _POINTS).mean(axis=-1))


def _over_the_middle_db(shapes: Floats) -> Floats:
    return np.asarray(10 * np.log10(shapes / shapes[:, :1]))
