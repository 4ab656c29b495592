"""How often users arrive on each channel while it is free."""

import numpy as np

from sdr_sense.jit import Floats

_PRIOR_HZ, _PRIOR_S = 1.0, 0.5  # a cautious start, which counts for so much listening
_BORROWED_S = 0.5  # how much of a channel's own listening the band's rate counts for
_MEMORY_S = 60.0


class Arrivals:
    """A Poisson rate for each channel, drawn towards that of the band: (arrivals + b band) / (time heard + b)."""

    def __init__(self, channels: int) -> None:
        self._count, self._heard_s = np.zeros(channels), np.zeros(channels)

    def add(self, arrivals: Floats, heard_s: Floats) -> None:
        """Take in what came during some more listening to free channels."""
        keep = 1 / (1 + heard_s / _MEMORY_S)
        self._count = np.maximum(0.0, keep * self._count + arrivals)  # blame can be taken back
        self._heard_s = keep * self._heard_s + heard_s

    @property
    def rates_hz(self) -> Floats:
        band_hz = (float(self._count.sum()) + _PRIOR_HZ * _PRIOR_S) / (float(self._heard_s.sum()) + _PRIOR_S)
        return np.asarray((self._count + _BORROWED_S * band_hz) / (self._heard_s + _BORROWED_S))
