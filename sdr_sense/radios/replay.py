"""Recordings behind the Radio interface."""

import bisect
import math

import numpy as np

from sdr_sense.errors import InputError, RadioFault, RunError
from sdr_sense.jit import Samples
from sdr_sense.radios.base import Block, Radio, Traits
from sdr_sense.recordings.reader import Recording
from sdr_sense.recordings.session import Session, Span, spans_of
from sdr_sense.settings.units import format_hz

_QUANTA = {"8": 2.0**-7, "16": 2.0**-15}


class RecordingRadio(Radio):
    """An unbroken recording. Its rate, tuning and gain are what they were."""

    def __init__(self, recording: Recording, center_hz: float, session: Session | None = None) -> None:
        self._recording = recording
        self._starts = [capture.sample_start for capture in recording.captures]
        self.sample_rate_hz = recording.sample_rate_hz
        self.center_hz = center_hz
        bits = recording.format[2:].partition("_")[0]
        self.traits = Traits(
            can_tune=False,
            can_transmit=False,
            clip_level=session.clip_level or math.inf if session else recording.clip_level,
            quantum=session.quantum if session else _QUANTA.get(bits, 0.0),
            duration_s=recording.sample_count / recording.sample_rate_hz,
        )

    def set_sample_rate(self, rate_hz: float) -> float:
        return self.sample_rate_hz

    def tune(self, center_hz: float) -> float:
        return self.center_hz

    def set_gain(self, gain_db: float) -> float:
        return self.gain_db

    def receive(self, count: int, not_before_s: float) -> Block:
        first = max(0, round(not_before_s * self.sample_rate_hz))
        samples = self._recording.read(first, count)
        flags: tuple[str, ...] = ()
        if len(samples) < count:
            samples, flags = np.pad(samples, (0, count - len(samples))), ("short_read",)
        spanned = slice(bisect.bisect_right(self._starts, first) - 1, bisect.bisect_left(self._starts, first + count))
        if any(capture.center_hz != self._recording.center_hz for capture in self._recording.captures[spanned]):
            flags += ("retuned",)
        return Block(samples, first / self.sample_rate_hz, flags)

    def close(self) -> None:
        self._recording.close()


class SpanRadio(Radio):
    """A recording of only the spans that a run sensed. It serves them in order, to a run that asks for the same."""

    def __init__(self, recording: Recording, session: Session) -> None:
        self._recording = recording
        self.session = session
        self._spans = spans_of(recording)
        self.seq = 0
        """The interval that is being replayed."""
        self._faults = sorted(session.faults)
        self._next = 0
        self.tones: str | None = None
        self.sample_rate_hz = recording.sample_rate_hz
        self.center_hz = self._spans[0].center_hz
        self.traits = Traits(
            direct_conversion=session.direct_conversion,
            clip_level=session.clip_level or math.inf,
            quantum=session.quantum,
            duration_s=session.duration_s,
        )

    @property
    def upcoming(self) -> Span | None:
        """The span that the next ``receive`` will serve."""
        return self._spans[self._next] if self._next < len(self._spans) else None

    def interval_after(self, seq: int) -> float:
        """The next interval for which the run published a decision, or infinity."""
        span, faults = self.upcoming, self._faults[bisect.bisect(self._faults, seq) :]
        return max(seq + 1, min(math.inf if span is None else span.seq, faults[0] if faults else math.inf))

    def set_sample_rate(self, rate_hz: float) -> float:
        return self.sample_rate_hz

    def tune(self, center_hz: float) -> float:
        self.center_hz = center_hz
        return center_hz

    def set_gain(self, gain_db: float) -> float:
        return self.gain_db

    def prepare_tx(self, center_hz: float, rate_hz: float, gain_db: float | None) -> float:
        if self.session.tx_rate_hz is None:
            raise InputError("this recording was not made with the analog front end")
        return self.session.tx_rate_hz

    def transmit(self, waveform: Samples) -> None:
        """Nothing is sent. The sampler says in ``tones`` what would have been."""

    def receive(self, count: int, not_before_s: float) -> Block:
        span = self.upcoming
        if (span is None or span.seq != self.seq) and self.seq in self._faults:
            raise RadioFault("the radio failed here while it was being recorded")
        if (
            span is None
            or (span.count, span.tones) != (count, self.tones)
            or abs(span.center_hz - self.center_hz) > 1e-3 * self.sample_rate_hz
        ):
            raise RunError(
                f"{self._recording.path} holds only the spans that its run sensed, and this run asks for another at "
                f"{not_before_s:.6g} s and {format_hz(self.center_hz)}"
            )
        self._next += 1
        return Block(self._recording.read(span.first, count), span.start_s, span.flags)

    def close(self) -> None:
        self._recording.close()
