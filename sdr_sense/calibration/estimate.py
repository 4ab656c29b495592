"""The least-squares fits behind a calibration."""

import numpy as np
from scipy.optimize import nnls

from sdr_sense.jit import Floats

_STABILITY = 0.003  # no bench repeats a level better than this


def weighted_nnls(design: Floats, observed: Floats, errors: Floats) -> tuple[Floats, Floats]:
    """Minimise sum ((observed - design x) / errors)^2 over x >= 0.

    Returns x and its standard errors, the roots of the diagonal of (A' W A)^-1.
    """
    weighted = design / errors[:, None]
    scale = np.linalg.norm(weighted, axis=0)  # responses span 60 dB, which the solver's tolerance would not survive
    solution, _ = nnls(weighted / scale, observed / errors, maxiter=100 * design.shape[1])
    return solution / scale, np.linalg.norm(np.linalg.pinv(weighted / scale), axis=1) / scale


def carrier_errors(energies: Floats, noise: Floats, noise_errors: Floats, samples: float) -> Floats:
    """The standard error of energy - noise, for a carrier of power s in noise n: sqrt((n^2 + 2 s n) / M + var n)."""
    signal = np.maximum(energies - noise, 0)
    variance = (noise**2 + 2 * signal * noise) / samples + noise_errors**2 + (_STABILITY * signal) ** 2
    return np.asarray(np.sqrt(variance))
