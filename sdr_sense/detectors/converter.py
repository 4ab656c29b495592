"""The converter's noise, and whether it hides the weakest signal.

Rounding Gaussian numbers whose deviation is s steps gives  y = a x + d,  where d is nearly white and unrelated to x:

    a = (2 / s) sum_k phi((k - 1/2) / s),    E y^2 = 2 sum_k (2 k - 1) Q((k - 1/2) / s),    k = 1, 2, ...

From half a step on, a is 1 and d has the familiar power 1/12. Below that, signals fade faster than d does.
Powers here are of I or of Q, in squared steps.
"""

import math

import numpy as np
from scipy.special import ndtr

from sdr_sense.jit import Floats

ROUNDING = 1 / 6
"""The power that rounding adds to I and Q together, in squared steps."""
_DEVIATIONS = np.linspace(0.08, 0.8, 145)  # under that it is silent, and over that it is linear
_THRESHOLDS = (np.arange(1, 8)[:, None] - 0.5) / _DEVIATIONS
_POWERS = 2 * ((2 * np.arange(1, 8)[:, None] - 1) * ndtr(-_THRESHOLDS)).sum(axis=0)
_GAINS = (2 / _DEVIATIONS * np.exp(-(_THRESHOLDS**2) / 2).sum(axis=0) / math.sqrt(2 * math.pi)) ** 2
_DISTORTIONS = _POWERS - _GAINS * _DEVIATIONS**2


def contrast(noise: float, total: float, snr: float, share: float) -> float:
    """How far over the other channels a signal raises its own. Without rounding that is 1 + snr.

    ``noise`` is the floor's density and ``total`` the power of all that is steadily there, as the converter gives them.
    ``share`` is the channel's part of the sample rate.
    """
    power = float(np.interp(total, _POWERS, _DEVIATIONS)) ** 2
    gain, distortion = _rounding(power)
    antenna = min(max(noise - distortion, 0.0) / gain, max(power, total))
    gain, distortion = _rounding(power + snr * share * antenna)
    return (distortion + gain * antenna * (1 + snr)) / (distortion + gain * antenna)


def is_too_coarse(levels: Floats, noise: float, quantum: float, snr: float, share: float) -> bool:
    """Whether the weakest signal stays under a long test's threshold, ln(1 + snr) / (1 - 1 / (1 + snr)).

    ``levels`` are the densities of equal cells across the sample rate. The spike in the middle two moves no converter.
    """
    unit = 2 * quantum**2
    if not quantum or noise > unit:
        return False
    total = float(np.delete(levels, [len(levels) // 2 - 1, len(levels) // 2]).mean()) if len(levels) > 2 else noise
    return contrast(noise / unit, max(total, noise) / unit, snr, share) < math.log1p(snr) * (1 + 1 / snr)


def _rounding(power: float) -> tuple[float, float]:
    """a^2 and E d^2."""
    deviation = math.sqrt(power)
    return float(np.interp(deviation, _DEVIATIONS, _GAINS)), float(np.interp(deviation, _DEVIATIONS, _DISTORTIONS))
