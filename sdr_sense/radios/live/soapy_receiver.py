"""SoapySDR's samples, each with a time before which it was not captured.

Drivers flush nothing on a retune, and an empty queue proves nothing: finished transfers can wait in the kernel or in a
socket for as long as a thread is stalled. So a date rests on one of two proofs, and never on when a sample arrived.

- Stamped: the radio has a clock and timestamps that were verified. The date is the stamp in the host's time.
- Counted: sample n of a stream was captured no earlier than the stream's start plus n / rate. That bounds all that can
  be in flight, since a delay changes nothing in it and a loss only makes samples newer than their dates.

Losses and the crystal's error loosen a count, which costs waiting. A new stream makes it tight again.
"""

import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sdr_sense.errors import RadioFault
from sdr_sense.jit import Samples
from sdr_sense.radios.live.soapy_clock import HardwareClock
from sdr_sense.radios.live.soapy_stream import POLL_S, Piece, RxStream
from sdr_sense.radios.live.tape import CLOCK_ERROR
from sdr_sense.settings.units import format_rate

CHUNK_S = 2e-3
"""The most that one call asks for: UHD blocks until a read is full, and TX must not run dry meanwhile."""
_DRAIN_SAMPLES = 1 << 16  # in one call: packet by packet, draining cannot keep up with a fast stream
_SLACK_S = 4e-3  # a count that is looser than this costs more than a new stream
_LONGEST_BACKLOG_S = 0.05  # and so does reading more than this
_LATE_S = 0.1  # of samples in a row that were all late: no stall explains that, so some were lost without a word
_WAITED = 0.2  # a read that takes this share of its samples' length found the queue empty
_MOST_JUMPS = 32  # of the timestamps in a row, with no loss reported: more mean that the rate has changed
_CLOCK_AGE_S = 0.25  # the crystal's error then adds 50 us to the doubt


class Habits(NamedTuple):
    """What was measured of a driver's RX stream at one rate."""

    stamps_count: bool = False
    """Its timestamps advance with its samples, so a jump is a loss."""
    stamps_date: bool = False
    """They also agree with a clock in the radio."""
    lag_s: float = 0.0
    """The least time from a sample's date to its arrival."""
    clump_s: float = 0.0
    """Transfers come in clumps this long."""
    delay_s: float = 0.0
    """A change of the gain shows this much later than the dates say."""


def is_jump(step_ns: float, samples: float, rate_hz: float) -> bool:
    """Whether a step between two timestamps differs from the samples between them by more than rounding."""
    return abs(step_ns - 1e9 * samples / rate_hz) > 2e9 / rate_hz + 1e3


class Receiver:
    """Dates a stream, by ``clock`` if there is one. Any call but ``close`` may raise RadioFault."""

    def __init__(self, stream: RxStream, rate_hz: float, habits: Habits, clock: HardwareClock | None) -> None:
        self._stream, self._rate_hz, self._habits, self.clock = stream, rate_hz, habits, clock
        self._chunk = int(CHUNK_S * rate_hz)
        self._lag_s = habits.lag_s + habits.delay_s
        self.overflows = 0
        self._begin()

    @property
    def position_s(self) -> float:
        """The next sample was captured no earlier than this."""
        return self._end_s - len(self._rest) / self._rate_hz - self._habits.delay_s

    @property
    def latency_s(self) -> float:
        """How long after its date a sample has arrived, if nothing holds it up."""
        return self._lag_s + self._habits.clump_s + self._stream.transfer / self._rate_hz

    def close(self) -> None:
        self._stream.close()

    def drain(self) -> None:
        """Discard what should have arrived by now."""
        due_s = time.monotonic() - self.latency_s
        if self.clock is not None and self.clock.read_s < due_s - _CLOCK_AGE_S:
            self.clock.read()
        self._drop(len(self._rest))
        while self.position_s < due_s:
            piece = self._fetch(min(int((due_s - self.position_s) * self._rate_hz), _DRAIN_SAMPLES), _SLACK_S)
            self._drop(len(self._rest))
            if not len(piece.samples):
                return

    def catch_up(self) -> None:
        """Make the next fresh sample come as soon as it can."""
        if self.clock is not None:
            self.clock.read()  # after every change so far, which proves that later stamps have them in force
            self.drain()
            return
        if not (self._is_muddled or self._is_behind_by(_LONGEST_BACKLOG_S)):
            self.drain()
        if self._is_muddled or self._is_behind_by(_SLACK_S):
            self._restart()

    def skip_to(self, not_before_s: float, between: Callable[[], None] = lambda: None) -> None:
        """Discard samples until the next one is in hand, and dated no earlier. ``between`` runs between reads."""
        while (early := int(np.ceil((not_before_s - self.position_s) * self._rate_hz))) >= len(self._rest) or (
            not len(self._rest)
        ):
            between()
            self._fetch(min(early - len(self._rest), self._chunk), POLL_S)
            if self._is_muddled:
                self._restart()
        self._drop(max(0, early))

    def read(
        self, count: int, not_before_s: float, between: Callable[[], None] = lambda: None
    ) -> tuple[Samples, float, bool]:
        """Samples, the first one's date, and whether they have a gap."""
        self.skip_to(not_before_s, between)
        samples, done, start_s = np.zeros(count, np.complex64), 0, self.position_s
        while True:
            part = self._rest[: count - done]
            samples[done : done + len(part)] = part
            done += len(part)
            self._drop(len(part))
            if done == count:
                return samples, start_s, False
            between()
            if self._fetch(min(count - done, self._chunk), POLL_S).after_loss:
                return samples, start_s, True

    def read_on(self, count: int) -> Samples | None:
        """The samples that follow the last ones read, about ``count``. None if some were lost in between."""
        if not len(self._rest) and self._fetch(min(count, self._chunk), POLL_S).after_loss:
            return None
        if self._late_s > _LATE_S:
            self._is_muddled = True
            return None
        samples = self._rest
        self._drop(len(samples))
        return samples

    def _begin(self) -> None:
        self._rest: Samples = np.empty(0, np.complex64)
        """What has been fetched and not yet used."""
        self._end_s = self._heard_s = self._stream.started_s
        """The date of the sample after those."""
        self._last: Piece | None = None
        self._late_s, self._jumps = 0.0, 0
        self._is_muddled = False
        """Whether a counted stream has lost samples. A driver's ring may then be out of order too."""

    def _restart(self) -> None:
        self._stream.restart()
        self._lag_s += _SLACK_S  # in case the link has become slower. The next prompt transfer takes this back.
        self._begin()

    def _is_behind_by(self, behind_s: float) -> bool:
        return self.position_s < time.monotonic() - self.latency_s - behind_s

    def _drop(self, count: int) -> None:
        self._rest = self._rest[count:]

    def _fetch(self, count: int, timeout_s: float) -> Piece:
        """Read once, in place of whatever is in hand."""
        asked_s = time.monotonic()
        piece = self._stream.read(count, timeout_s)
        if self._has_jumped(piece):
            piece, self._jumps = piece._replace(after_loss=True), self._jumps + 1
            if self._jumps > _MOST_JUMPS:
                raise RadioFault(
                    f"the radio's timestamps do not fit a sample rate of {format_rate(self._rate_hz)}; "
                    "another program may be using it"
                )
        elif len(piece.samples):
            self._jumps = 0
        self._rest = piece.samples
        if piece.after_loss:
            self.overflows += 1
            self._is_muddled, self._last = self.clock is None, None
        if len(piece.samples):
            self._last = piece
            self._date(piece, asked_s)
        return piece

    def _has_jumped(self, piece: Piece) -> bool:
        """Some drivers report a loss in no other way."""
        last = self._last
        if not self._habits.stamps_count or last is None or last.stamp_ns is None or piece.stamp_ns is None:
            return False
        return is_jump(piece.stamp_ns - last.stamp_ns, len(last.samples), self._rate_hz)

    def _date(self, piece: Piece, asked_s: float) -> None:
        now_s, length_s = time.monotonic(), len(piece.samples) / self._rate_hz
        if self.clock is not None and piece.stamp_ns is not None:
            self._end_s = self.clock.earliest_s(piece.stamp_ns) + length_s * (1 - CLOCK_ERROR)
            if self._end_s > now_s + _SLACK_S:
                raise RadioFault("the radio's timestamps lie in the future; another program may be using it")
            return
        # A count overtakes the present if the driver began with old samples, or if its rate is higher than it says.
        # The date then falls back on the arrival, and ``delay_s`` and the time to settle must cover the rest.
        self._end_s = min(self._end_s + length_s * (1 - CLOCK_ERROR), now_s)
        lag_s = now_s - self._end_s + self._habits.delay_s
        if lag_s < self._lag_s + _SLACK_S:
            self._late_s = 0.0
        elif now_s - asked_s > _WAITED * length_s:
            self._late_s += length_s
        self._lag_s = min(lag_s, self._lag_s + 2 * CLOCK_ERROR * (now_s - self._heard_s))
        self._heard_s = now_s
