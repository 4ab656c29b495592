"""What a survey keeps of one window's samples. Its size is bounded, however long the survey lasts."""

import math
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from sdr_sense.dsp.channel_powers import SMALLEST_SIZE, ChannelPowers
from sdr_sense.jit import Floats, Samples, Singles
from sdr_sense.model.channels import Window
from sdr_sense.model.parts import Parts

_BINS = 12  # to the narrowest part, as in the watch
_LARGEST_SIZE = 1 << 15
_SPECTRUM_SIZES = 256, 4096
_SPECTRA = 400  # that a short survey should still give, at the cost of resolution
_ROWS = 400  # of the waterfall

_Spectra = TypeVar("_Spectra", bound=NDArray[Any])


class Notebook:
    """Each part's power over its noise in every tick, and the window's spectral density over time.

    ``samples`` is about how many will come, and ``most_values`` how many powers may be kept.
    """

    def __init__(self, window: Window, parts: Parts, rate_hz: float, samples: int, most_values: int) -> None:
        self.window, self.parts, self.rate_hz = window, parts, rate_hz
        narrowest_hz = float(parts.widths_hz.min())
        size = _power_of_two(_BINS * rate_hz / narrowest_hz, SMALLEST_SIZE, _LARGEST_SIZE)
        self._powers = ChannelPowers(size, parts.offsets_hz / rate_hz, parts.widths_hz / rate_hz)
        self.overlap = self._powers.hop
        """The samples that a block needs beyond its whole units."""
        self._segments = _power_of_two(samples / self.overlap * len(parts.owners) / most_values, 1, 1 << 30)
        self.tick_s = self._segments * self.overlap / rate_hz
        self.tick_samples = np.maximum(self.tick_s * parts.widths_hz, 0.5)
        """How many independent samples a tick has in each part."""
        self._size = _power_of_two(samples / _SPECTRA, *_SPECTRUM_SIZES)
        self.unit = max(self._size, self.overlap)
        self._taper = np.sin(np.pi * (np.arange(self._size, dtype=np.float32) + 0.5) / self._size) ** 2
        self._taper /= np.linalg.norm(self._taper)
        self._spectra_in_row = max(1, samples // self._size // _ROWS)
        self.starts: list[int] = []
        """The first sample of each unbroken stretch."""
        self._stretches: list[list[Singles]] = []
        self._rows: list[Singles] = []
        self._spare_powers: Singles = np.empty((0, len(parts.owners)), np.float32)
        self._row, self._spectra = np.zeros(self._size, np.float32), 0
        self._mirrored = np.zeros(self._size, np.complex128)
        self._end = -1
        self.floors = np.ones(len(parts.owners))
        """The latest noise density of each part."""

    @property
    def heard_s(self) -> float:
        return self._spectra * self._size / self.rate_hz

    @property
    def row_s(self) -> float:
        return self._spectra_in_row * self._size / self.rate_hz

    @property
    def offsets_hz(self) -> Floats:
        """Of the spectrum's bins, from the tuning."""
        return (np.arange(self._size, dtype=np.float64) / self._size - 0.5) * self.rate_hz

    def waterfall(self) -> Singles:
        """The mean spectrum of each row of time."""
        return np.array(self._rows or [self._row / np.float32(max(1, self._spectra))])

    def mirror_coherence(self) -> Floats:
        """|E X(f) X(-f)|^2 / (P(f) P(-f)). Near 1 where one side is the other's image, and near 0 otherwise."""
        power = self.waterfall().mean(axis=0, dtype=np.float64) * self._spectra
        return np.asarray(np.abs(self._mirrored) ** 2 / np.maximum(power * mirrored(power), 1e-300))

    def stretches(self) -> list[Singles]:
        """For each, the powers as [tick, part]."""
        return [np.concatenate(pieces) for pieces in self._stretches]

    def add(self, samples: Samples, first: int, floors: Floats) -> int:
        """Take in the whole units of a block whose first sample has the index ``first``. Returns their length."""
        count = max(0, len(samples) - self.overlap) // self.unit * self.unit
        if count:
            if first != self._end:
                self.starts.append(first)
                self._stretches.append([])
                self._spare_powers = self._spare_powers[:0]
            self.floors = floors
            self._add_powers(samples, count // self.overlap)
            self._add_spectra(samples[:count])
            self._end = first + count
        return count

    def _add_powers(self, samples: Samples, segments: int) -> None:
        fresh = self._powers.powers(samples, segments) / self.floors.astype(np.float32)
        powers = np.concatenate([self._spare_powers, fresh])
        whole = len(powers) // self._segments * self._segments
        self._stretches[-1].append(powers[:whole].reshape(-1, self._segments, powers.shape[1]).mean(axis=1))
        self._spare_powers = powers[whole:]

    def _add_spectra(self, samples: Samples) -> None:
        spectra = fft.fftshift(fft.fft(samples.reshape(-1, self._size) * self._taper), axes=1)
        self._mirrored += (spectra * mirrored(spectra)).sum(axis=0)
        for power in spectra.real**2 + spectra.imag**2:
            self._row += power
            self._spectra += 1
            if self._spectra % self._spectra_in_row == 0:
                self._rows.append(self._row / np.float32(self._spectra_in_row))
                self._row[:] = 0


def mirrored(spectra: _Spectra) -> _Spectra:
    """X(-f) for spectra that have DC in the middle."""
    return np.roll(spectra[..., ::-1], 1, axis=-1)  # type: ignore[return-value]


def _power_of_two(at_least: float, lowest: int, highest: int) -> int:
    return min(max(1 << math.ceil(math.log2(max(at_least, 1))), lowest), highest)
