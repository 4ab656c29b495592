"""Generated receivers: each is a power response over frequencies in units of the sample rate."""

import numpy as np
from scipy import signal


def butterworth(rng, f):
    return 1 / (1 + np.abs(f / rng.uniform(0.3, 0.48)) ** (2 * rng.integers(3, 13)))


def chebyshev(rng, f):
    order, ripple = rng.integers(3, 8), 10 ** (rng.uniform(0.1, 0.5) / 10) - 1
    return 1 / (1 + ripple * np.polynomial.Chebyshev.basis(order)(f / rng.uniform(0.35, 0.48)) ** 2)


def decimator(rng, f):
    """A windowed low-pass filter before a decimation by 4, with its aliases."""
    taps = signal.firwin(4 * rng.integers(6, 33) + 1, rng.uniform(0.42, 0.5), window=("kaiser", 6), fs=4)
    return sum(np.abs(signal.freqz(taps, worN=f + alias, fs=4)[1]) ** 2 for alias in (-1, 0, 1))


def cic(rng, f):
    order = rng.integers(1, 4)
    return sum(np.sinc(f + alias) ** (2 * order) for alias in (-1, 0, 1))


def soft_filter(rng, f):
    """Well inside the sample rate, on the converter's noise, as on a HackRF."""
    return 1 / (1 + np.abs(f / rng.uniform(0.29, 0.4)) ** rng.choice([12, 16, 20, 24])) + 10 ** rng.uniform(-2.5, -0.8)


def flat(rng, f):
    return np.ones(len(f))


FAMILIES = [butterworth, chebyshev, decimator, cic, flat]


def response(family, rng, f):
    """With tilt, and a converter's flat floor 25 to 50 dB down."""
    return family(rng, f) * 10 ** (rng.uniform(-2, 2) * f / 10) + 10 ** (rng.uniform(-50, -25) / 10)
