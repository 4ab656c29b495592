"""Finding a receiver's spurs near the place of an ATSC pilot, for a calibration. A run never learns any."""

import math

import numpy as np
from scipy import fft
from scipy.ndimage import maximum_filter1d
from scipy.special import gammainccinv

from sdr_sense.detectors.features.pilot import PILOT_SHARE, SYMBOL_RATE_HZ, mean_spectrum, over_noise
from sdr_sense.jit import Floats, Samples
from sdr_sense.model.spurs import Spur

_BIN_HZ = 150.0
_AROUND_HZ = 60e3
_FALSE_LINES = 1e-6  # for each bin
_LOBE_BINS = 2  # to each side, which hold all of a line's power
_SHOULDER_HZ = 100e3, 300e3  # from the pilot: ATSC's data is nearly absent this far below, and nearly whole above
_SHOULDER_STEP = 0.86  # the difference between the two, of the data's density
_SIGMAS = 3.0
_AGREEMENT = 2.5  # a step within this factor of the one that a pilot of this strength would come with


class SpurSearch:
    """Takes blocks from one tuning, with the input terminated."""

    def __init__(self, rate_hz: float, tuned_hz: float) -> None:
        self.size = fft.next_fast_len(math.ceil(rate_hz / _BIN_HZ))
        self._bins_hz: Floats = tuned_hz + fft.fftshift(fft.fftfreq(self.size, 1 / rate_hz))
        self._bin_hz = rate_hz / self.size
        self._total, self._segments = np.zeros(self.size), 0

    def add(self, samples: Samples) -> int:
        """Returns the number of segments in them."""
        spectrum, segments = mean_spectrum(samples, self.size)
        self._total += segments * fft.fftshift(spectrum)
        self._segments += segments
        return segments

    def lines(self, place_hz: float, reach_hz: float) -> tuple[list[Spur], list[Spur]]:
        """Within reach of a pilot's place: the spurs, and the lines that have an ATSC signal's edge around them."""
        near = np.abs(self._bins_hz - place_hz) <= reach_hz + _AROUND_HZ
        powers, bins_hz = over_noise(self._total[near], self._segments), self._bins_hz[near]
        limit = gammainccinv(self._segments, _FALSE_LINES) / self._segments
        is_peak = (powers > limit) & (powers == maximum_filter1d(powers, 2 * _LOBE_BINS + 1))
        spurs: list[Spur] = []
        pilots: list[Spur] = []
        for peak in np.flatnonzero(is_peak & (np.abs(bins_hz - place_hz) <= reach_hz + _AROUND_HZ / 4)).tolist():
            lobe = slice(peak - _LOBE_BINS, peak + _LOBE_BINS + 1)
            excess = np.maximum(powers[lobe] - 1, 0)
            over_noise_hz = float(excess.sum()) * self._bin_hz
            line = Spur(
                round(float(excess @ bins_hz[lobe] / excess.sum()), 1), round(10 * math.log10(over_noise_hz), 1)
            )
            (pilots if self._has_shoulder(line.hz, over_noise_hz) else spurs).append(line)
        return spurs, pilots

    def _has_shoulder(self, line_hz: float, over_noise_hz: float) -> bool:
        nearest_hz, farthest_hz = _SHOULDER_HZ
        offsets_hz = self._bins_hz - line_hz
        below, above = (
            self._total[(nearest_hz < side * offsets_hz) & (side * offsets_hz < farthest_hz)] for side in (-1, 1)
        )
        if not (len(below) and len(above)):
            return False
        at_the_line = (below.mean() + above.mean()) / 2
        step = (above.mean() - below.mean()) / at_the_line
        expected = _SHOULDER_STEP * over_noise_hz * (1 - PILOT_SHARE) / PILOT_SHARE / (SYMBOL_RATE_HZ / 2)
        error = 2 / math.sqrt(
            self._segments * min(len(below), len(above))
        )  # two means of bins that are half independent
        return bool(step > _SIGMAS * error and expected / _AGREEMENT < step < expected * _AGREEMENT)
