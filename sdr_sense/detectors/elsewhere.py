"""Evidence from elsewhere: a featureless signal over the whole sample rate shows only by tuning away from it."""

import math
from collections.abc import Iterable

import numpy as np
from scipy.special import gammaincinv

from sdr_sense.detectors.gaps import spectrogram
from sdr_sense.jit import Samples
from sdr_sense.model.channels import ChannelPlan
from sdr_sense.model.survey import Sighting

_BEYOND_HZ = (30e6, 115e6)  # the middle of any sample rate is then clear of one carrier, and of 100 MHz of them
_TILT_DB_PER_HZ = 1e-8  # how fast a receiver's noise may change with its tuning
_RIPPLE_DB = 2.0  # and how much between any two tunings, though no more than a third of the weakest signal's step
_CELLS = 32
_MIDDLE = [*range(10, 15), *range(17, 22)]  # the cells that any receiver passes flat, less those beside DC


def places_hz(plan: ChannelPlan) -> list[float]:
    """Where to look: to both sides of the band, near and far; and near each part that lies far from both ends."""
    near_hz, far_hz = _BEYOND_HZ
    outside = [plan.center_hz + side * (plan.span_hz / 2 + hz) for hz in (near_hz, far_hz) for side in (-1, 1)]
    inner = plan.clusters_hz(far_hz)[1:-1]
    return outside + [hz for low_hz, high_hz in inner for hz in (low_hz - near_hz, high_hz + near_hz)]


def noise_level(samples: Samples) -> float:
    """The density of the quieter cells in the middle of a spectrum, corrected so that noise reads true."""
    spectra = spectrogram(samples[None, :], 2 * _CELLS)
    cells = spectra.mean(axis=0, dtype=np.float64).reshape(_CELLS, 2).mean(axis=1)[_MIDDLE]
    shape = 1.4 * len(spectra)  # two neighbouring bins of a Hann window are that many independent ones
    return float(np.quantile(cells, 0.25) / (gammaincinv(shape, 0.25) / shape))


def allowance(distance_hz: float, min_snr: float) -> float:
    """How much higher the noise may be than at a tuning so far away."""
    ripple_db = min(_RIPPLE_DB, 10 * math.log10(1 + min_snr) / 3)
    return math.pow(10, (ripple_db + _TILT_DB_PER_HZ * abs(distance_hz)) / 10)


class Elsewhere:
    """The latest level at each tuning beyond the band."""

    def __init__(self, min_snr: float) -> None:
        self._min_snr = min_snr
        self._latest: dict[float, Sighting] = {}

    def add(self, sightings: Iterable[Sighting]) -> None:
        self._latest |= {sighting.center_hz: sighting for sighting in sightings}

    @property
    def level(self) -> float:
        """The lowest of them, or NaN if there are none."""
        return min((sighting.level for sighting in self._latest.values()), default=math.nan)

    def witness(self, center_hz: float) -> tuple[Sighting, float] | None:
        """The look that bounds the noise at a tuning most tightly, and that bound."""
        bounds = ((s, s.level * allowance(s.center_hz - center_hz, self._min_snr)) for s in self._latest.values())
        return min(bounds, key=lambda bound: bound[1], default=None)
