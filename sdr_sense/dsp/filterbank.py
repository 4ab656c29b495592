"""The filter bank: every channel's energy at once, as sums over the bins of a Welch spectrum.

    P[k] = mean over segments of |sum_n w[n] x[n] exp(-2 pi i k n / L)|^2 / sum w^2

with a Hann window w and half-overlapping segments. White noise of power p reads p in every bin. A channel is 20
bins wide, and takes its share of the bins on its edges, so the sample rate need not be a multiple of its width.
"""

import math
from functools import cached_property

import numpy as np

from sdr_sense.dsp.periodograms import Periodograms, smooth_sizes
from sdr_sense.jit import Floats, Samples, fast_kernel

BINS_PER_CHANNEL = 20


class Welch:
    """Power spectra of at most ``samples`` samples, in order of rising frequency."""

    def __init__(self, rate_hz: float, width_hz: float, samples: int) -> None:
        self.rate_hz = rate_hz
        wanted = max(64, math.ceil(BINS_PER_CHANNEL * rate_hz / width_hz))
        halves = smooth_sizes(max(1, samples // 4))
        half = next((half for half in halves if 2 * half >= wanted), halves[-1])
        self.size = 2 * half
        self.segments = samples // half - 1
        self.samples = (self.segments + 1) * half
        """The samples that one spectrum uses."""
        window = np.sin(np.pi * (np.arange(self.size) + 0.5) / self.size) ** 2
        self._window = window / np.linalg.norm(window)

    @cached_property
    def _periodograms(self) -> Periodograms:
        """Made on first use, since choosing the slots sizes many spectra that are never computed."""
        return Periodograms(self._window * (-1.0) ** np.arange(self.size))  # alternating signs put DC in the middle

    def spectrum(self, samples: Samples) -> Floats:
        """P[k]. Bin k lies at (k - L/2) fs / L."""
        if len(samples) < self.samples:
            raise ValueError("too few samples for a spectrum")
        return self._periodograms.total(samples, self.segments) / self.segments

    def spectrum_reference(self, samples: Samples) -> Floats:
        """The same, written plainly."""
        segments = np.lib.stride_tricks.sliding_window_view(samples[: self.samples], self.size)[:: self.size // 2]
        return np.asarray(np.fft.fftshift(np.mean(np.abs(np.fft.fft(segments * self._window)) ** 2, axis=0)))

    def edges(self, offsets_hz: Floats) -> Floats:
        """Frequencies as positions for ``band_means``, where bin k spans k to k + 1."""
        return (offsets_hz / self.rate_hz + 0.5) * self.size + 0.5

    def channel_edges(self, offsets_hz: Floats, width_hz: float | Floats) -> tuple[Floats, Floats]:
        """The low and high edges of channels, likewise."""
        return self.edges(offsets_hz - width_hz / 2), self.edges(offsets_hz + width_hz / 2)

    def independent_samples(self, width_hz: float) -> float:
        """The Gamma shape of white noise averaged over a width: (sum of terms)^2 over the sum of their covariances."""
        bins = width_hz / self.rate_hz * self.size
        overlap = np.clip(1 - np.abs(np.fft.fftfreq(self.size, 1 / self.size)) / max(bins, 1), 0, 1)
        half = self.size // 2
        same = np.abs(np.fft.fft(self._window**2)) ** 2
        adjacent = np.abs(np.fft.fft(self._window[:half] * self._window[half:], self.size)) ** 2
        return float(self.segments * max(bins, 1) / (overlap @ (same + 2 * (1 - 1 / self.segments) * adjacent)))


@fast_kernel
def band_means(values: Floats, lows: Floats, highs: Floats) -> Floats:
    """The mean of a step function over each span. Value k covers k to k + 1, and the ends repeat."""
    means = np.zeros(len(lows))
    for i in range(len(lows)):
        for k in range(math.floor(lows[i]), math.ceil(highs[i])):
            means[i] += values[min(max(k, 0), len(values) - 1)] * (min(k + 1, highs[i]) - max(k, lows[i]))
        means[i] /= highs[i] - lows[i]
    return means
