"""What a calibration works with: a probe that measures, and a bench that supplies the known signal."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from sdr_sense.errors import InputError
from sdr_sense.jit import Floats
from sdr_sense.model.channels import ChannelPlan
from sdr_sense.radios.base import Generator, Radio
from sdr_sense.settings.units import format_hz, from_db

Prompt = Callable[[str], None]
"""Asks the operator to do something, and returns once it is done."""

SIM_SIGNAL_OVER_NOISE_DB = 35.0
_BACKOFF_DB, _MOST_BACKOFF_DB = -10.0, -30.0
_TX_SETTLE_S = 0.02
_TONE_SHARE = 1 / 8  # of a channel, below its centre: a tuning may lie on that or above it, and DC is taken out
_TERMINATE = "Replace the antenna with a 50 ohm load, or with the signal source switched off."


class Clipped(Exception):
    """A look overloaded the receiver."""


@dataclass(frozen=True)
class Look:
    """Raw mean energies, one for each group."""

    energies: Floats
    peakedness: Floats
    """The channel's energy over what it would be without narrow lines: 1 for noise alone."""
    samples: float


class Probe(Protocol):
    """A front end, without its noise floor."""

    mixes: bool
    """Whether it has an external mixer. Only then may a group have no channels, or several."""
    amplitude: float
    max_group: int
    received_s: float

    def blocks(self, groups: int) -> int:
        """How many blocks of samples a look at so many groups takes."""
        ...

    def look(self, groups: list[list[int]], symbols: int) -> Look:
        """Measure each group over about ``symbols`` samples of one channel. Raises Clipped."""
        ...


class Bench:
    """No known signal: noise alone is measured."""

    has_signal = False
    backoff_db = 0.0
    """How far the signal's level was lowered to stop it clipping."""

    def __init__(self, band: ChannelPlan, prompt: Prompt) -> None:
        self.band, self._prompt = band, prompt

    def terminate(self) -> None:
        """Leave only noise at the input."""
        self._prompt(_TERMINATE)

    def place(self, channel: int) -> None:
        """Put the known signal into a channel."""
        raise InputError("there is no known signal")

    def _tone_hz(self, channel: int) -> float:
        return float(self.band.centers_hz[channel] - _TONE_SHARE * self.band.widths_hz[channel])

    def back_off(self) -> bool:
        """Lower the signal's level, if that can be done."""
        if self.backoff_db <= _MOST_BACKOFF_DB:
            return False
        self.backoff_db += _BACKOFF_DB
        return True


class ManualBench(Bench):
    """A signal generator that the operator steps. Each step must be waited for, even if the wiring need not."""

    has_signal = True

    def __init__(self, band: ChannelPlan, prompt: Prompt, step: Prompt) -> None:
        super().__init__(band, prompt)
        self._step = step

    def place(self, channel: int) -> None:
        center = format_hz(self._tone_hz(channel))
        self._step(f"Channel {channel}: set the generator to a carrier at {center}, at the same level as ever.")

    def back_off(self) -> bool:
        return False


class TransmitterBench(Bench):
    """A radio's transmitter, through a cable. Whoever opened the radio switches it off.

    It is retuned for each channel and sends one tone close to its centre. So its own LO leakage and image fall in
    the same channel, where they cannot be mistaken for the receiver's leaks.
    """

    has_signal = True

    def __init__(
        self, band: ChannelPlan, prompt: Prompt, radio: Radio, rate_hz: float | None, gain_db: float | None
    ) -> None:
        super().__init__(band, prompt)
        if not radio.traits.can_transmit:
            raise InputError("this radio cannot transmit while it receives; use --signal none, manual or another radio")
        self._radio, self._rate_hz, self._gain_db = radio, rate_hz, gain_db

    def terminate(self) -> None:
        self._prompt(
            "This will TRANSMIT. Replace the antenna with a cable from TX, through at least 30 dB of attenuation."
        )

    def place(self, channel: int) -> None:
        self._radio.stop_tx()
        rate_hz = self._radio.prepare_tx(
            float(self.band.centers_hz[channel]), self._rate_hz or self._radio.sample_rate_hz, self._gain_db
        )
        period = 4 * math.ceil(rate_hz / (_TONE_SHARE * self.band.widths_hz[channel]) / 4)
        turns = np.arange(period * math.ceil(4096 / period)) / period
        self._radio.transmit(
            (0.7 * math.sqrt(from_db(self.backoff_db)) * np.exp(-2j * np.pi * turns)).astype(np.complex64)
        )
        time.sleep(_TX_SETTLE_S)  # a second radio does not know when the first one looks


class BuiltInBench(Bench):
    """The load and the generator that come with a radio. Like separate ones, they tell the calibration nothing."""

    def __init__(self, plan: ChannelPlan, generator: Generator, has_signal: bool) -> None:
        super().__init__(plan, lambda _: None)
        self.has_signal = has_signal
        self._generator = generator

    def terminate(self) -> None:
        self._generator.terminate()

    def place(self, channel: int) -> None:
        width_db_hz = 10 * math.log10(self.band.widths_hz[channel])
        level_db_hz = width_db_hz + SIM_SIGNAL_OVER_NOISE_DB + self.backoff_db
        self._generator.send_carrier(self._tone_hz(channel), level_db_hz)
