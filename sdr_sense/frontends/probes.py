"""The front ends as a calibration sees them: raw energies, through the Radio interface alone."""

import numpy as np
from scipy.ndimage import median_filter

from sdr_sense.calibration.bench import Clipped, Look, Probe
from sdr_sense.dsp.filterbank import Welch, band_means
from sdr_sense.dsp.fold import Fold
from sdr_sense.errors import InputError, RunError
from sdr_sense.frontends.analog import Analog, narrow_energy
from sdr_sense.frontends.base import MAX_DWELL_SAMPLES, FrontEnd
from sdr_sense.frontends.listening import look
from sdr_sense.frontends.tuning import tune
from sdr_sense.frontends.windowed import Windowed
from sdr_sense.jit import Floats, Samples

_LINE_BINS = 11  # over twice the width of a carrier


def probe_for(front: FrontEnd) -> Probe:
    """The probe that suits a front end."""
    if isinstance(front, Windowed):
        return _WindowProbe(front)
    assert isinstance(front, Analog)
    return _MixerProbe(front)


class _Receiver:
    mixes = False
    amplitude = 1.0
    max_group = 1

    def __init__(self, front: FrontEnd) -> None:
        self.received_s = 0.0
        self._radio, self._band = front.radio, front.plan
        self._rate_hz = front.radio.sample_rate_hz

    def _count(self, symbols: int) -> int:
        return min(int(symbols * max(1.0, self._rate_hz / self._band.narrowest_hz)), MAX_DWELL_SAMPLES)

    def _receive(self, count: int) -> Samples:
        if self.received_s + count / self._rate_hz > self._radio.preview_s():
            raise InputError("the recording is too short to calibrate from")
        block = look(self._radio, count, self.received_s)
        self.received_s += count / self._rate_hz
        if not block.flags:
            return block.samples
        if "clipped" in block.flags:
            raise Clipped
        raise RunError(f"the samples are unusable ({', '.join(sorted(block.flags))}); run sdr-sense doctor")

    def _peakedness(self, welch: Welch, spectrum: Floats, offsets_hz: Floats, widths_hz: float | Floats) -> Floats:
        edges = welch.channel_edges(offsets_hz, 1.1 * widths_hz)  # as far as the filter hears
        without_lines = median_filter(spectrum, _LINE_BINS)  # keeps steps and slopes
        return band_means(spectrum, *edges) / band_means(without_lines, *edges)


class _MixerProbe(_Receiver):
    mixes = True

    def __init__(self, front: Analog) -> None:
        super().__init__(front)
        self._front = front
        self.amplitude, self.max_group = front.full_amplitude, front.max_group

    def blocks(self, groups: int) -> int:
        return groups

    def look(self, groups: list[list[int]], symbols: int) -> Look:
        width_hz, offsets_hz = self._band.channel_width_hz, np.array([self._front.offset_hz])
        fold = Fold(self._rate_hz, width_hz, offsets_hz, int(self._count(symbols) * width_hz / self._rate_hz))
        welch = Welch(self._rate_hz, width_hz, fold.stride)
        energies, peakedness = [], []
        for group in groups:
            self._front.send(group)
            samples = self._receive(fold.lead + fold.stride)
            energies.append(narrow_energy(fold, samples))
            peakedness.append(self._peakedness(welch, welch.spectrum(samples), offsets_hz, width_hz)[0])
        return Look(np.array(energies), np.array(peakedness), fold.independent_samples)


class _WindowProbe(_Receiver):
    def __init__(self, front: Windowed) -> None:
        super().__init__(front)
        self._front = front

    def blocks(self, groups: int) -> int:
        return len(self._front.windows)

    def look(self, groups: list[list[int]], symbols: int) -> Look:
        width_hz = min(self._band.narrowest_hz, self._rate_hz)
        welch = Welch(self._rate_hz, width_hz, self._count(symbols))
        energies, peakedness = np.empty(self._band.channels), np.empty(self._band.channels)
        for window, parts in zip(self._front.windows, self._front.parts, strict=True):
            tune(self._radio, window.center_hz, width_hz)
            samples = self._receive(welch.samples)
            offsets_hz, widths_hz = parts.offsets_hz[parts.firsts], parts.widths_hz[parts.firsts]
            spectrum = welch.spectrum(samples - samples.mean())
            energies[window.channels] = band_means(spectrum, *welch.channel_edges(offsets_hz, widths_hz))
            peakedness[window.channels] = self._peakedness(welch, spectrum, offsets_hz, widths_hz)
        channels = [channel for (channel,) in groups]
        return Look(energies[channels], peakedness[channels], welch.independent_samples(width_hz))
