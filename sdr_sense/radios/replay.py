"""Recordings behind the Radio interface."""

import bisect
import math
from collections import deque
from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from itertools import groupby

import msgspec
import numpy as np

from sdr_sense.dsp.dc import QUIET_MEMORY, QuietMean
from sdr_sense.errors import InputError, RadioFault
from sdr_sense.jit import Samples
from sdr_sense.model.costs import Costs
from sdr_sense.radios.base import Block, Change, Radio, Traits, whole
from sdr_sense.recordings.reader import Recording
from sdr_sense.recordings.session import Session, Span
from sdr_sense.settings.schema import RadioSettings

_FAILED = "the radio failed here while it was being recorded"
_TUNING_ERROR = 1e-3  # of the sample rate: a span holds the tuning that the radio took, not the one asked for
_KEPT_OFFSETS = 64
_AS_IT_IS = RadioSettings()


class RecordingRadio(Radio):
    """An unbroken recording. Its rate, tuning and gain are what they were."""

    def __init__(
        self, recording: Recording, center_hz: float, session: Session | None = None, given: RadioSettings = _AS_IT_IS
    ) -> None:
        super().__init__()
        self._recording, self._given = recording, given
        self._offset_of = lru_cache(_KEPT_OFFSETS)(self._measure_offset)
        self._starts = [capture.sample_start for capture in recording.captures]
        self._is_retuned = [capture.center_hz != recording.center_hz for capture in recording.captures]
        self._gaps = sorted(session.gaps) if session else []
        self._resumed = dict(session.resumed) if session else {}
        self._seq = 0
        self.session = session
        self.sample_rate_hz = recording.sample_rate_hz
        self.center_hz = center_hz
        self.traits = Traits(
            origin=("replay",),
            can_tune=False,
            can_transmit=False,
            clip_level=recording.clip_level if session is None else session.clip_level or math.inf,
            quantum=recording.quantum if session is None else session.quantum,
            duration_s=recording.sample_count / recording.sample_rate_hz,
        )

    def receive(self, count: int, not_before_s: float) -> Block:
        if "fault" in self.doubts(self._seq) and self.clock.end_s:
            raise RadioFault(_FAILED)
        return whole(self.follow(count, max(0, round(not_before_s * self.sample_rate_hz))), count)

    def begin(self, seq: int) -> None:
        super().begin(seq)
        self._seq = seq

    def next_interval(self, seq: int) -> int | None:
        """Intervals that the run skipped are skipped again."""
        return super().next_interval(max(seq, self._resumed.get(seq, 0) - 1))

    def follow(self, count: int, first: int) -> Block:
        following = bisect.bisect_right(self._gaps, first, key=lambda gap: gap.end)
        while following < len(self._gaps) and self._gaps[following].first <= first:
            first, following = max(first, self._gaps[following].end), following + 1
        if following < len(self._gaps):
            count = min(count, self._gaps[following].first - first)
        samples = self._recording.read(first, count)
        samples = self._without_dc(samples, first) if self._given.remove_dc else samples
        samples = np.conj(samples) if self._given.swap_iq else samples
        flags: tuple[str, ...] = ()
        if len(samples) < count:
            samples, flags = np.pad(samples, (0, count - len(samples))), ("short_read",)
        spanned = slice(bisect.bisect_right(self._starts, first) - 1, bisect.bisect_left(self._starts, first + count))
        if any(self._is_retuned[spanned]):
            flags += ("retuned",)
        return Block(samples, first / self.sample_rate_hz, flags)

    def _without_dc(self, samples: Samples, first: int) -> Samples:
        """Each stretch of the file has its own offset, so a sample reads the same however it is asked for."""
        cleaned = samples.copy()
        for stretch in range(first // QUIET_MEMORY, -(-(first + len(samples)) // QUIET_MEMORY)):
            start = stretch * QUIET_MEMORY - first
            cleaned[max(0, start) : start + QUIET_MEMORY] -= self._offset_of(stretch)
        return cleaned

    def _measure_offset(self, stretch: int) -> np.complex64:
        first = max(0, min(stretch * QUIET_MEMORY, self._recording.sample_count - QUIET_MEMORY))
        return np.complex64(QuietMean.of(self._recording.read(first, QUIET_MEMORY)))

    def close(self) -> None:
        self._recording.close()


class LoopedRadio(RecordingRadio):
    """A recording that starts again at its end. It keeps its run's calibration and noise floor."""

    def __init__(
        self, recording: Recording, center_hz: float, session: Session | None = None, given: RadioSettings = _AS_IT_IS
    ) -> None:
        if session is not None:  # these hold for the first pass only; the zeros of a gap are noticed as they are
            once = "gaps", "skips", "lapses", "claims", "resumed", "late", "faults"
            session = msgspec.structs.replace(session, **{name: [] for name in once})
        super().__init__(recording, center_hz, session, given)
        self._length_s = self.traits.duration_s
        self.traits = replace(self.traits, duration_s=math.inf)

    def preview_s(self) -> float:
        return self._length_s

    def follow(self, count: int, first: int) -> Block:
        length, pieces, done = self._recording.sample_count, [], 0
        while done < count:
            start = (first + done) % length
            pieces.append(super().follow(min(count - done, length - start), start))
            done += len(pieces[-1].samples)
        if len(pieces) == 1:  # which saves a copy
            return Block(pieces[0].samples, first / self.sample_rate_hz, pieces[0].flags)
        flags = tuple({flag for piece in pieces for flag in piece.flags})
        return Block(np.concatenate([piece.samples for piece in pieces]), first / self.sample_rate_hz, flags)


class SpanRadio(Radio):
    """A recording of only the spans that a run sensed. It serves each interval's spans in order."""

    def __init__(self, recording: Recording, session: Session, spans: Sequence[Span]) -> None:
        super().__init__()
        if not spans:
            raise InputError(f"{recording.path} was cut off before its first interval was written")
        self._recording = recording
        self._spans = {seq: list(group) for seq, group in groupby(spans, lambda span: span.seq)}
        self._intervals = sorted({*self._spans, *session.faults})
        self._left: deque[Span] = deque(spans)
        self._seq = 0
        self._costs, self._tx_rate_hz = session.costs, session.tx_rate_hz
        self.session = session
        self.sample_rate_hz = recording.sample_rate_hz
        self.center_hz = spans[0].center_hz
        self.traits = Traits(
            origin=("replay",),
            direct_conversion=session.direct_conversion,
            unbroken=False,
            clip_level=session.clip_level or math.inf,
            quantum=session.quantum,
            duration_s=session.duration_s,
        )

    def tune(self, center_hz: float) -> float:
        self.center_hz = center_hz
        return center_hz

    def costs(self, changes: Sequence[Change]) -> Costs:
        return self._costs

    def prepare_tx(self, center_hz: float, rate_hz: float, gain_db: float | None) -> float:
        if self._tx_rate_hz is None:
            raise InputError("this recording was not made with the analog front end")
        return self._tx_rate_hz

    def transmit(self, waveform: Samples, label: str = "") -> None:
        """Nothing is sent."""

    def preview_s(self) -> float:
        return 0.0

    def next_interval(self, seq: int) -> int | None:
        """The next interval for which the run published a decision."""
        index = bisect.bisect(self._intervals, seq)
        if index < len(self._intervals) and self._intervals[index] < self.whole_intervals():
            return self._intervals[index]
        return None

    def begin(self, seq: int) -> None:
        super().begin(seq)
        self._seq, self._left = seq, deque(self._spans.get(seq, ()))

    def spans_left(self) -> list[Span]:
        return list(self._left)

    def receive(self, count: int, not_before_s: float) -> Block:
        span = self._left.popleft() if self._left else None
        if span is not None and self._serves(span, count):
            return Block(self._recording.read(span.first, count), span.start_s, span.flags)
        self._left.clear()
        if "fault" in self.doubts(self._seq):
            raise RadioFault(_FAILED)
        return Block(np.zeros(count, np.complex64), not_before_s, ("short_read",))

    def receive_each(self, waveforms: Sequence[Samples], count: int, change_s: float, not_before_s: float) -> Block:
        return self.receive(len(waveforms) * count, not_before_s)

    def _serves(self, span: Span, count: int) -> bool:
        is_held = count <= span.count and span.first + count <= self._recording.sample_count
        return is_held and abs(span.center_hz - self.center_hz) <= _TUNING_ERROR * self.sample_rate_hz

    def close(self) -> None:
        self._recording.close()
