"""The flaws of a simulated rig: what a calibration has to find."""

import math
from dataclasses import replace

import numpy as np

from sdr_sense.jit import Floats, Ints, Samples, Singles
from sdr_sense.model.channels import ChannelPlan
from sdr_sense.radios.sim import kernels
from sdr_sense.radios.sim.scene import Scene, Source, uniform
from sdr_sense.settings.schema import RigSettings
from sdr_sense.settings.units import from_db


class Rig:
    """Gains and noise are drawn for each channel, uniformly in dB, from the rig's own seed."""

    def __init__(self, band: ChannelPlan, settings: RigSettings) -> None:
        self.band, self.settings = band, settings
        spreads_db = settings.tone_ripple_db, settings.channel_ripple_db, settings.noise_spread_db
        self.tone_gains, self.channel_gains, self.noise_factors = (
            np.array([from_db(spread_db * (2 * uniform(settings.seed, 5, kind, i) - 1)) for i in range(band.channels)])
            for kind, spread_db in enumerate(spreads_db)
        )

    def _channel_at(self, offsets_hz: Floats) -> Ints:
        """The channel with the nearest centre."""
        order = np.argsort(self.band.offsets_hz)
        rising_hz = self.band.offsets_hz[order]
        return order[np.searchsorted((rising_hz[:-1] + rising_hz[1:]) / 2, offsets_hz, "right")]

    def shape(self, scene: Scene) -> Scene:
        """The scene after the RF path's ripple. Uneven noise is a steady source for each channel, over white noise."""
        gains = self.channel_gains[
            self._channel_at(np.array([s.center_hz for s in scene.sources]) - self.band.center_hz)
        ]
        sources = [
            replace(source, power=source.power * gain) for source, gain in zip(scene.sources, gains, strict=True)
        ]
        densities = scene.noise_per_hz * self.channel_gains * self.noise_factors
        table = np.column_stack([self.band.centers_hz, self.band.widths_hz, densities - densities.min()])
        for center_hz, width_hz, extra in table.tolist():
            if extra > 0:
                sources.append(Source(center_hz, width_hz * (1 + kernels.ROLLOFF), extra * width_hz))
        return Scene(sources, float(densities.min()), scene.epoch_s, scene.seed)

    def distort_lo(self, waveform: Samples, rate_hz: float) -> Samples:
        """What the mixer really multiplies by, for one cycle of the transmitted waveform g.

        In turn: gain by frequency; g + image conj(g) + leakage; g (1 - k |g|^2); and a sideband a channel to each side.
        """
        settings, lo = self.settings, waveform.astype(np.complex128)
        if settings.tone_ripple_db:
            gains = self.tone_gains[self._channel_at(np.fft.fftfreq(len(lo), 1 / rate_hz).astype(np.float64))]
            lo = np.fft.ifft(np.fft.fft(lo) * np.sqrt(gains))
        if settings.image_db is not None:
            lo += _amplitude(settings.image_db) * lo.conj()
        if settings.lo_leakage_dbfs is not None:
            lo += _amplitude(settings.lo_leakage_dbfs)
        if settings.intermodulation_db is not None:  # for two tones of half scale, each product is k / 4 of a tone
            lo *= 1 - 4 * _amplitude(settings.intermodulation_db) * (lo.real**2 + lo.imag**2)
        if settings.adjacent_db is not None:
            cycles = round(self.band.channel_width_hz / rate_hz * len(lo))
            lo *= 1 + 2 * _amplitude(settings.adjacent_db) * np.cos(2 * np.pi * cycles * np.arange(len(lo)) / len(lo))
        return lo.astype(np.complex64)

    def distort_rx(self, volts: Singles, first: int, rate_hz: float) -> None:
        """Apply the receiver's IQ imbalance, and its gain drift as a triangle wave, in place."""
        settings = self.settings
        if settings.iq_gain_db or settings.iq_phase_deg:
            gain, phase = _amplitude(settings.iq_gain_db), math.radians(settings.iq_phase_deg)
            volts[1::2] = volts[1::2] * np.float32(gain * math.cos(phase)) + volts[::2] * np.float32(
                gain * math.sin(phase)
            )
        if settings.drift_db:
            turns = (first + np.arange(len(volts) // 2)) / (rate_hz * settings.drift_period_s) - 0.25
            swing = np.float32(_amplitude(settings.drift_db))
            volts *= np.repeat(1 + (4 * np.abs(turns % 1 - 0.5) - 1) * ((swing - 1) / (swing + 1) * 2), 2).astype(
                np.float32
            )


def _amplitude(gain_db: float) -> float:
    return math.sqrt(from_db(gain_db))
