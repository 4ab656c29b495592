"""The interface that every radio offers, real or not."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Self

from sdr_sense.errors import InputError
from sdr_sense.jit import Samples


@dataclass(frozen=True)
class Traits:
    """What a radio is like."""

    live: bool = False
    """Its time is ``time.monotonic()``. Other radios serve any moment on request, as fast as they can."""
    can_tune: bool = True
    can_transmit: bool = True
    transmits_in_bursts: bool = False
    """It transmits only while it receives."""
    direct_conversion: bool = False
    """Its samples have a spike at DC and roll off towards the edges."""
    clip_level: float = math.inf
    """I or Q this large is the converter's rail. Full scale is 1."""
    quantum: float = 0.0
    """The step between two sample values, or 0 if they are floating point."""
    duration_s: float = math.inf
    easy_rate_hz: float = math.inf
    """The highest sample rate to choose when there is a choice."""
    max_rate_hz: float = math.inf
    """The highest sample rate to choose for hopping."""


@dataclass(frozen=True)
class Costs:
    """A test that dwells for t takes overhead + stretch t of the interval, with settling, retuning and transfer."""

    overhead_s: float = 0.0
    stretch: float = 1.0

    def dwell_s(self, slot_s: float) -> float:
        return (slot_s - self.overhead_s) / self.stretch


@dataclass(frozen=True)
class Block:
    """Consecutive samples. The first was captured no earlier than ``start_s``, in the radio's time."""

    samples: Samples
    start_s: float
    flags: tuple[str, ...] = ()
    """Reasons why the samples cannot be trusted."""


class Radio(ABC):
    """A receiver, perhaps with a transmitter. Setters return the value that the radio really took."""

    traits: Traits
    sample_rate_hz: float
    center_hz: float
    gain_db: float = 0.0

    @abstractmethod
    def set_sample_rate(self, rate_hz: float) -> float:
        """Set the receiver's sample rate."""

    @abstractmethod
    def tune(self, center_hz: float) -> float:
        """Tune the receiver."""

    @abstractmethod
    def set_gain(self, gain_db: float) -> float:
        """Set the receiver's gain, with any automatic control off."""

    @abstractmethod
    def receive(self, count: int, not_before_s: float) -> Block:
        """Exactly ``count`` samples, captured no earlier than the given time and after every change has settled."""

    def prepare_tx(self, center_hz: float, rate_hz: float, gain_db: float | None) -> float:
        """Set the transmitter up without sending anything. Returns its sample rate. The receiver's may change."""
        raise InputError("this radio cannot transmit")

    def transmit(self, waveform: Samples) -> None:
        """Repeat a waveform during every ``receive`` until the next call or ``stop_tx``. I and Q lie within 1."""
        raise InputError("this radio cannot transmit")

    def stop_tx(self) -> None:  # noqa: B027 - a radio with no transmitter has nothing to do
        """Switch the transmitter off."""

    def close(self) -> None:
        """Switch the transmitter off and release the radio. Safe to call twice."""
        self.stop_tx()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
