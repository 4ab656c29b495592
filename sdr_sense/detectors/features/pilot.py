"""The ATSC pilot: a carrier 309 kHz above the channel's lower edge, with 7% of the signal's power.

Spectra of Hann-windowed segments are summed around its place. In units of the noise around it, a bin's power x is
exponential with the mean 1, or 1 + r with a pilot. So each segment adds

    L = x r / (1 + r) - ln(1 + r).

A spur of the receiver looks the same. One that moves with the tuning is told by hearing the line again from a second
tuning, and one that does not by a calibration.
"""

import math
from collections.abc import Sequence

import numpy as np
from scipy import fft
from scipy.ndimage import median_filter
from scipy.special import gammaincinv

from sdr_sense.detectors.features.evidence import LADDER_DB, MISSES, Verdict, View, judge, log_mean_exp
from sdr_sense.errors import InputError
from sdr_sense.jit import Floats, Samples
from sdr_sense.model.spurs import Spur
from sdr_sense.settings.units import format_hz, from_db

SYMBOL_RATE_HZ = 4.5e6 / 286 * 684
PILOT_SHARE = 1.25**2 / (21 + 1.25**2)
"""Of the power: 1.25 is added to eight levels whose mean square is 21."""
CHANNEL_HZ = 6e6
_US_BANDS_HZ = (54e6, 72e6), (76e6, 88e6), (174e6, 216e6), (470e6, 806e6)
_HIGHEST_HZ = 700e6  # the tuning error is allowed for as here, since a recording may not say where it was made
_TRANSMITTER_ERROR_HZ = 1e3
OFFSETS_HZ = -19_403.0, 38_615.0
"""Stations are moved on purpose: by 19,403 Hz, either way, from a digital one on their channel; by 22,697 Hz if an
analog one is on the channel below; and by 28,615 Hz if one is on theirs. Analog ones may themselves be 10 kHz off."""
_AROUND_HZ = 60e3  # to each side of the search, for the noise
_HUMP_BINS = 15  # what raises half of so many is no line
_HANN_BINS = 1.5  # its noise bandwidth
_SCALLOPING = 0.85  # what is left, on average, of a line between two bins
_BIN_SNR = 3.0  # a segment is as long as makes the weakest pilot this strong
_SEGMENT_S = 5e-4, 0.016  # a longer one would smear a pilot that drifts or fades
_SEGMENTS, _FEWEST_SEGMENTS = 24, 4
_SPUR_MARGIN = 2.0  # a spur may grow so much after its calibration
_RETUNE_ERRORS = 6.6  # the second tuning lies so many tuning errors away


def pilot_hz(center_hz: float, width_hz: float) -> float:
    """A channel narrower than the signal is taken as a part of the US television channel that it lies in."""
    if width_hz < SYMBOL_RATE_HZ / 2:
        low_hz = next((low_hz for low_hz, high_hz in _US_BANDS_HZ if low_hz <= center_hz < high_hz), None)
        if low_hz is None:
            raise InputError(
                f"the atsc detector needs channels of 6 MHz, or narrower ones within the US television bands; "
                f"the one at {format_hz(center_hz)} is {format_hz(width_hz)} wide"
            )
        center_hz = low_hz + ((center_hz - low_hz) // CHANNEL_HZ + 0.5) * CHANNEL_HZ
    return center_hz - SYMBOL_RATE_HZ / 4


def search_hz(place_hz: float, error_ppm: float, offsets_hz: tuple[float, float] = OFFSETS_HZ) -> tuple[float, float]:
    """The middle of where a pilot may appear, and how far that reaches to each side."""
    low_hz, high_hz = offsets_hz
    return place_hz + (low_hz + high_hz) / 2, (high_hz - low_hz) / 2 + _error_hz(place_hz, error_ppm)


def _error_hz(place_hz: float, error_ppm: float) -> float:
    return 1e-6 * error_ppm * max(place_hz, _HIGHEST_HZ) + _TRANSMITTER_ERROR_HZ


def mean_spectrum(samples: Samples, size: int) -> tuple[Floats, int]:
    """Of back-to-back Hann-windowed segments, with DC first; and their number."""
    segments = samples[: len(samples) // size * size].reshape(-1, size)
    taper = np.sin(np.pi * (np.arange(size, dtype=np.float32) + 0.5) / size) ** 2
    spectra = fft.fft(segments * taper, overwrite_x=True)
    return np.mean(spectra.real**2 + spectra.imag**2, axis=0, dtype=np.float64), len(segments)


def over_noise(powers: Floats, segments: int) -> Floats:
    """Mean powers in units of the noise, which is taken from their median."""
    return np.asarray(powers * gammaincinv(segments, 0.5) / segments / max(float(np.median(powers)), 1e-300))


def line_power(over_noise_hz: float, bin_hz: float) -> float:
    """What a line on a bin adds to it, in units of the noise."""
    return over_noise_hz / (_HANN_BINS * bin_hz)


class Pilot:
    """``noise_hz`` is the width whose noise the SNR counts from."""

    def __init__(
        self,
        view: View,
        place_hz: float,
        noise_hz: float,
        snr_db: float,
        error_ppm: float,
        spurs: Sequence[Spur],
        can_retune: bool,
        offsets_hz: tuple[float, float] = OFFSETS_HZ,
    ) -> None:
        self._view, self._snr_db = view, snr_db
        self._place_hz, reach_hz = search_hz(place_hz, error_ppm, offsets_hz)
        over_noise_hz = from_db(snr_db) * noise_hz * PILOT_SHARE * _SCALLOPING
        segment_s = float(np.clip(_BIN_SNR * _HANN_BINS / over_noise_hz, *_SEGMENT_S))
        self._size = fft.next_fast_len(math.ceil(segment_s * view.rate_hz))
        self._bin_hz = view.rate_hz / self._size
        bin_snr = line_power(over_noise_hz, self._bin_hz)
        self._ladder = bin_snr * 10 ** (LADDER_DB[:, None] / 10)
        self.shortest_s, self.longest_s = (_FEWEST_SEGMENTS + 0.5) / self._bin_hz, math.inf
        self.needed_s = max(self.shortest_s, _SEGMENTS / self._bin_hz * _drift(_BIN_SNR) / _drift(bin_snr))
        self._searched, self._around = (math.ceil(hz / self._bin_hz) for hz in (reach_hz, reach_hz + _AROUND_HZ))
        self._spurs = _expected_of_spurs(spurs, self._searched_hz(), self._bin_hz)
        distance_hz = _RETUNE_ERRORS * _error_hz(place_hz, error_ppm)
        self._shift_hz = self._towards_the_pilot_hz(distance_hz) if can_retune else None
        self._ratios = np.zeros((len(LADDER_DB), 2 * self._searched + 1))
        self._from_first_tuning: Floats | None = None

    @property
    def second_tuning_hz(self) -> float | None:
        return None if self._from_first_tuning is None else self._view.tuned_hz + (self._shift_hz or 0.0)

    def hear(self, samples: Samples, misses: float = MISSES) -> Verdict | None:
        spectrum, segments = mean_spectrum(samples, self._size)
        middle = round((self._place_hz - (self.second_tuning_hz or self._view.tuned_hz)) / self._bin_hz)
        around = over_noise(spectrum.take(middle + np.arange(-self._around, self._around + 1), mode="wrap"), segments)
        around /= np.maximum(1.0, median_filter(around, _HUMP_BINS))
        powers = around[self._around - self._searched : self._around + self._searched + 1] / self._spurs
        self._ratios += segments * (powers * self._ladder / (1 + self._ladder) - np.log1p(self._ladder))
        ratios = self._ratios if self._from_first_tuning is None else np.minimum(self._ratios, self._from_first_tuning)
        verdict = judge(log_mean_exp(ratios)[:, None], self._snr_db, misses)
        if verdict is None:
            return None
        needs_confirming = verdict.found and self._shift_hz is not None and self._from_first_tuning is None
        self._from_first_tuning = _widened(self._ratios) if needs_confirming else None
        self._ratios = np.zeros_like(self._ratios)
        return None if needs_confirming else verdict

    def _searched_hz(self) -> Floats:
        middle = round((self._place_hz - self._view.tuned_hz) / self._bin_hz)
        return self._view.tuned_hz + (middle + np.arange(-self._searched, self._searched + 1.0)) * self._bin_hz

    def _towards_the_pilot_hz(self, distance_hz: float) -> float:
        """A whole number of bins, so that a pilot keeps its bin. Away from it, if DC would come too near."""
        offset_hz = self._place_hz - self._view.tuned_hz
        direction = math.copysign(1, offset_hz) * (1 if abs(offset_hz) > 2 * distance_hz else -1)
        return direction * round(distance_hz / self._bin_hz) * self._bin_hz


def _drift(bin_snr: float) -> float:
    """How far one segment of noise lowers L, on average."""
    return math.log1p(bin_snr) - bin_snr / (1 + bin_snr)


def _widened(ratios: Floats) -> Floats:
    """A synthesiser may miss the second tuning by a little, so a line counts for the bins beside it too."""
    padded = np.pad(ratios, [(0, 0), (1, 1)], mode="edge")
    return np.asarray(np.maximum(np.maximum(padded[:, :-2], padded[:, 2:]), ratios))


def _expected_of_spurs(spurs: Sequence[Spur], bins_hz: Floats, bin_hz: float) -> Floats:
    """The most that each bin reads with no signal. Beyond its main lobe a Hann window falls as 1 / (pi d (d^2 - 1))."""
    expected = np.ones(len(bins_hz))
    for spur in spurs:
        distances = np.maximum(np.abs(bins_hz - spur.hz) / bin_hz - 0.25, 0.0)
        response = 1 / np.maximum(1.0, np.pi * distances * (distances**2 - 1)) ** 2
        expected += _SPUR_MARGIN * line_power(from_db(spur.over_noise_db_hz), bin_hz) * response
    return expected
