"""Filter design. Written out here because importing scipy.signal would double the start-up time."""

import numpy as np

from sdr_sense.jit import Floats


def root_raised_cosine(t: Floats, rolloff: float) -> Floats:
    """The pulse at times t, in symbols: (sin(pi t (1-b)) + 4 b t cos(pi t (1+b))) / (pi t (1 - (4 b t)^2))."""
    b = rolloff
    # The formula is 0/0 at t = 0 and at |t| = 1/4b, and smooth through both.
    t = np.where((np.abs(t) < 1e-7) | (np.abs(np.abs(4 * b * t) - 1) < 1e-7), t + 1e-6, t)
    return (np.sin(np.pi * t * (1 - b)) + 4 * b * t * np.cos(np.pi * t * (1 + b))) / (
        np.pi * t * (1 - (4 * b * t) ** 2)
    )


def channel_filter(samples_per_symbol: float, span: int) -> Floats:
    """A root-Nyquist low-pass one channel wide and ``span`` symbols long, with unit energy.

    White noise comes out with its power unchanged and independent from symbol to symbol, which is what the Gamma
    model assumes. A carrier on the channel's edge is 3 dB down, so none can hide between two channels.
    """
    length = max(1, round(span * samples_per_symbol))
    t = (np.arange(length) - (length - 1) / 2) / samples_per_symbol
    taps = root_raised_cosine(t, min(1.0, 2.4 / span)) * np.kaiser(length, 2.0)
    return np.asarray(taps / np.linalg.norm(taps))
