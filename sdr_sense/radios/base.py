"""The interface that every radio offers, real or not. Whatever a radio need not do has a harmless default."""

import math
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from typing import Protocol, Self

import numpy as np

from sdr_sense.errors import InputError, RadioFault
from sdr_sense.jit import Bools, Samples
from sdr_sense.model.channels import ChannelPlan, Window
from sdr_sense.model.costs import Costs
from sdr_sense.model.notes import Notes
from sdr_sense.radios.clock import Clock
from sdr_sense.recordings.session import Session, Span
from sdr_sense.settings.units import format_s
from sdr_sense.stream.messages import Message

USABLE_SHARE = 0.8
"""The part of a receiver's sample rate that its filters leave flat."""
Change = Callable[[], None]
"""Puts the radio into one of the states that a run uses, such as one of its tunings."""
Transmission = tuple[int, float, float]
"""A channel, a start and an end in stream time."""
HISTORY = 1 << 17
"""Samples before an interval's start that an unbroken radio can still serve."""


@dataclass(frozen=True)
class Traits:
    """What a radio is like."""

    origin: tuple[str, ...] = ()
    """The flags that say why its samples are not the air now."""
    can_tune: bool = True
    can_transmit: bool = True
    transmits_in_bursts: bool = False
    """It transmits only while it receives."""
    times_tones: bool = False
    """It has ``receive_each``."""
    has_connector: bool = False
    """An operator can wire a load or a generator to it."""
    direct_conversion: bool = False
    """Its samples have a spike at DC and roll off towards the edges."""
    unbroken: bool = True
    """All of an interval's samples can be had, and not only those that its tests asked for."""
    clip_level: float = math.inf
    """I or Q this large is the converter's rail. Full scale is 1."""
    quantum: float = 0.0
    """The step between two sample values, or 0 if they are floating point."""
    duration_s: float = math.inf
    lowest_hz: float = -math.inf
    """No tuning lies below this."""
    easy_rate_hz: float = math.inf
    """The highest sample rate to choose when there is a choice."""
    max_rate_hz: float = math.inf
    """The highest sample rate to choose for hopping."""
    top_rate_hz: float = math.inf
    """The highest that it has, if that is known."""
    changes_unseen: bool = False
    """Another program can change its settings, while its driver goes on reporting ours."""
    streams_always: bool = True
    """Its link must carry every sample, even where only a few are wanted."""
    advice_when_late: str = "try a longer --interval or a narrower band, or --no-pace"


@dataclass(frozen=True)
class Block:
    """Consecutive samples. The first was captured no earlier than ``start_s``, in stream time."""

    samples: Samples
    start_s: float
    flags: tuple[str, ...] = ()
    """Reasons why the samples cannot be trusted."""


def whole(block: Block, count: int) -> Block:
    """A block that a gap cut short is padded and flagged."""
    if len(block.samples) == count:
        return block
    return Block(np.pad(block.samples, (0, count - len(block.samples))), block.start_s, (*block.flags, "overflow"))


class Generator(Protocol):
    """A load and a signal generator that come with a radio."""

    def terminate(self) -> None:
        """Leave only noise at the input."""

    def send_carrier(self, center_hz: float, over_noise_db_hz: float) -> None:
        """Add one carrier, whose level counts from the noise in 1 Hz."""


class Mac(Protocol):
    """A transmitter that comes with a radio, and acts on the sensor's messages."""

    def put(self, message: Message) -> None: ...

    def claims(self, remote: list[Transmission]) -> list[Transmission]:
        """Take note of other programs' claims, and return them with its own."""


class Radio(ABC):
    """A receiver, perhaps with a transmitter. Setters return the value that the radio really took.

    A run sets it up, may ``look``, and calls ``start``. Then for each ``next_interval`` it calls ``begin``,
    ``receive`` any number of times, and ``finish`` once the decision is out.
    """

    traits: Traits
    sample_rate_hz: float
    center_hz: float
    gain_db: float = 0.0
    gain_sign = 1
    """-1 once it has turned out that its driver counts gain as a reduction."""
    identity: str | None = None
    """What names it in a calibration. None if another receiver took the samples, at settings unknown."""
    antenna: str | None = None
    passband_hz: float | None = None
    """The width around its tuning that it passes, if the settings state one."""
    generator: Generator | None = None
    mac: Mac | None = None
    session: Session | None = None
    """What the run that recorded these samples knew."""
    fault: RadioFault | None = None
    """Why it is down."""
    given: float = math.inf
    """For a radio that a program feeds, the samples so far. Any other waits for those that it is asked for."""

    def __init__(self) -> None:
        self.clock = Clock()
        self.counters: Counter[str] = Counter()
        """Events that spoiled no test. The reader clears them."""

    # Setting up

    def set_sample_rate(self, rate_hz: float) -> float:
        """Set the receiver's sample rate."""
        return self.sample_rate_hz

    def tune(self, center_hz: float) -> float:
        """Tune the receiver."""
        return self.center_hz

    def set_gain(self, gain_db: float) -> float:
        """Set the receiver's gain, with any automatic control off."""
        return self.gain_db

    @property
    def flat_hz(self) -> float:
        """The width that its filters leave flat."""
        return min(USABLE_SHARE * self.sample_rate_hz, self.passband_hz or math.inf)

    def remove_dc(self, center_hz: float) -> None:
        """A channel lies under this tuning, so take the spike there out of the samples."""

    def expect_hops(self, plan: ChannelPlan, windows: Sequence[Window]) -> None:
        """It will go from one of these to another all the time, and take only short blocks."""

    def choose_rate(self, wanted_hz: float, least_hz: float, given_hz: float | None) -> float:
        """Set the rate that was given, or else one near ``wanted_hz`` that is at least ``least_hz`` if it can be."""
        return self.set_sample_rate(given_hz or wanted_hz)

    def choose_gain(self, given_db: float | None, views: Sequence[Change]) -> None:
        """Set the gain that was given, or else one that suits each of the views."""

    def nominal_gain_db(self, center_hz: float) -> float | None:
        """A gain at which it is neither deaf nor overloaded, if it has a gain to choose."""
        return None

    def costs(self, changes: Sequence[Change]) -> Costs:
        """The time that a test takes after one of the changes."""
        return Costs()

    # Samples

    @abstractmethod
    def receive(self, count: int, not_before_s: float) -> Block:
        """Exactly ``count`` samples, captured no earlier than the given time and after every change has settled."""

    def dead_time_s(self, count: int) -> float:
        """If its time is made up, how much should pass before a block of so many samples for the patrol."""
        return 0.0

    def give_back(self, tests: int, heard_until_s: float) -> None:
        """The last so many tests of an unbroken radio's latest block went unused, and never happened."""

    def keep_streaming(self) -> str | None:
        """Deliver every sample from the start on, at the present rate and tuning. Or else say why not."""
        return None if self.traits.unbroken else "the recording holds only spans"

    def delivered_s(self) -> float:
        """In a paced run, the stream time up to which ``follow`` need not wait."""
        return self.clock.now_s()

    @property
    def date_error_s(self) -> float:
        """How much later than its date a sample of the stream may have been captured."""
        return 0.0

    def follow(self, count: int, first: int) -> Block:
        """Up to ``count`` samples of an unbroken radio, from the index ``first`` on.

        The block starts later if those were lost, and is cut short where more were.
        """
        return self.receive(count, first / self.sample_rate_hz)

    def look(self, count: int, time_s: float = 0.0) -> Block:
        """Samples for a survey before interval 0, from about ``time_s`` into it; or later, of the present."""
        self.clock.check_stop()
        return self.receive(count, time_s)

    def preview_s(self) -> float:
        """How far a survey may look."""
        return self.traits.duration_s

    def held_s(self, wanted_s: float) -> float:
        """How much of its first so many seconds it has."""
        return min(wanted_s, self.traits.duration_s)

    def truly_busy(self, seq: int) -> Bools | None:
        """Which channels are in use at any moment of an interval, if that is known."""
        on_air = self.truly_on_air(seq)
        return None if on_air is None else np.asarray(on_air.any(axis=1))

    def truly_on_air(self, seq: int) -> Bools | None:
        """The same with a column for each equal part of the interval."""
        return None

    # Transmitting

    def prepare_tx(self, center_hz: float, rate_hz: float, gain_db: float | None) -> float:
        """Set the transmitter up without sending anything. Returns its sample rate. The receiver's may change."""
        raise InputError("this radio cannot transmit")

    def tune_tx(self, center_hz: float) -> None:
        """Retune a transmitter that is set up. Raises InputError if it cannot go there."""
        raise InputError("this radio cannot transmit")

    def transmit(self, waveform: Samples, label: str = "") -> None:
        """Repeat a waveform during every ``receive`` until the next call or ``stop_tx``. I and Q lie within 1."""
        raise InputError("this radio cannot transmit")

    def receive_each(self, waveforms: Sequence[Samples], count: int, change_s: float, not_before_s: float) -> Block:
        """Play the waveforms in turn. For each, let ``change_s`` pass and take ``count`` samples, which are joined."""
        raise InputError("this radio cannot time its tones")

    def allow_for_tone_delay(self, measure_s: Callable[[], float]) -> None:
        """If new tones can lag, measure by how much, and wait that long from now on."""

    def stop_tx(self) -> None:
        """Switch the transmitter off."""

    # Time

    def start(self, alarm: Callable[[str], None], on_loss: Callable[[], None]) -> None:
        """Make this moment time 0. Another thread may call ``alarm`` to say that the radio hangs.

        ``on_loss`` is called as soon as an unbroken stream breaks, before anything is done to mend it.
        """
        self.clock.start()

    @property
    def first_interval(self) -> int | None:
        """For samples that were taken in step with the wall clock, the number of interval 0 since 1970."""
        if self.clock.aligned or self.session is None:
            return self.clock.first_interval
        return self.session.first_interval

    def whole_intervals(self) -> float:
        """How many intervals it holds; infinite if it has no known end."""
        if math.isinf(self.traits.duration_s):
            return math.inf
        just_under_half_a_sample_s = 0.499 / self.sample_rate_hz
        return (self.traits.duration_s + just_under_half_a_sample_s) // self.clock.interval_s

    def next_interval(self, seq: int) -> int | None:
        """The interval to sense after ``seq``, which is -1 at first. None at the end of the input."""
        return seq + 1 if seq + 1 < self.whole_intervals() else None

    def begin(self, seq: int) -> None:
        """Start an interval."""
        self.clock.begin(seq)

    def wait_until(self, time_s: float) -> None:
        """Let stream time reach ``time_s``, since samples may be fetched ahead but never used before their time."""
        self.clock.wait_until(time_s)

    def finish(self, seq: int, flags: Collection[str], notes: Notes) -> None:
        """End an interval, whose decision had these flags."""

    def describe_wait(self) -> str:
        """Why the first decision may be long in coming."""
        return f"A first start compiles for up to a minute, and an interval lasts {format_s(self.clock.interval_s)}."

    # Health

    def doubts(self, seq: int) -> set[str]:
        """Flags that void an interval whatever its samples were."""
        return set() if self.session is None else self.session.doubts(seq)

    def overdue_s(self) -> float:
        """By how long a call into its driver is overdue. Any thread may ask."""
        return 0.0

    def fail(self, fault: RadioFault) -> None:
        """Take note of a fault that one of its calls raised."""

    def set_again(self) -> None:
        """Send the radio its tunings and its gain once more, in case they have changed unseen."""

    def recover(self) -> None:
        """Try once to come back from a fault."""

    # Recordings of spans

    def expect(self, groups: list[list[int]], after_decision: bool = False) -> None:
        """The next blocks are for these tests."""

    def spans_left(self) -> list[Span] | None:
        """All that it can still serve in this interval, or before the first in the run. None if it serves any test."""
        return None

    def close(self) -> None:
        """Switch the transmitter off and release the radio. Safe to call twice."""
        self.stop_tx()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
