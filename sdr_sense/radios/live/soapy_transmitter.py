"""A SoapySDR TX stream that plays a cyclic waveform in one finite burst for each test. Between them only its LO leaks.

For a test, call ``begin``, then ``top_up`` between reads of the receiver, and then ``end``.
"""

import ctypes as c
import math
import time
from abc import ABC, abstractmethod
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from sdr_sense.errors import RadioFault
from sdr_sense.jit import Samples
from sdr_sense.radios.live import soapy_library as soapy
from sdr_sense.radios.live.base import TIMEOUT_S
from sdr_sense.radios.live.soapy_quirks import Quirks
from sdr_sense.radios.live.soapy_receiver import CHUNK_S, Receiver
from sdr_sense.radios.live.soapy_stream import POLL_S

_TRANSPORT_S = 1e-3
_AHEAD_S = 0.05  # the most that is written before its time
_HEAD_START_S = 5e-3  # of an untimed burst, written at once
# A timed burst is written this far ahead, which is how long a stall it survives. The lead doubles with each burst that
# breaks, and shrinks by so much with each that does not, so that it settles where one in 35 breaks.
_LEAST_LEAD_S, _MOST_LEAD_S, _LEAD_DECAY = 1.5e-3, 6e-3, 0.98
_TAIL_S = 3e-4  # after a timed test, since the tones lag; or the time that they take to settle, if that is less
_ROUNDING_S = 2e-5  # of the dates of samples
_MOST_EVENTS = 64  # that are read at once
_LAST_SAMPLES = np.zeros(16, np.complex64)  # an empty write would look like a time-out


class _Event(NamedTuple):
    is_error: bool
    ends_burst: bool
    stamp_ns: int | None


def turn_down(device: soapy.Device, channel: int) -> None:
    """Give a transmitter its least gain, since its LO leaks even with nothing to send."""
    device.call("setGain", soapy.TX, channel, device.call("getGainRange", soapy.TX, channel).minimum)


def in_turn(waveforms: Sequence[Samples], each: float) -> Samples:
    """Cyclic waveforms, one after another for so many samples each. Each goes on as if it had played all along."""
    edges = np.rint(each * np.arange(len(waveforms) + 1)).astype(np.int64).tolist()
    turns = zip(waveforms, edges, edges[1:], strict=False)
    return np.concatenate([np.resize(np.roll(waveform, -first), end - first) for waveform, first, end in turns])


class Transmitter(ABC):
    """Any call but ``close`` may raise RadioFault."""

    def __init__(self, device: soapy.Device, channel: int, rate_hz: float, quirks: Quirks) -> None:
        self._device, self._channel, self._rate_hz = device, channel, rate_hz
        self._has_status = quirks.has_tx_status
        self._buffers, self._flags, self._time_ns = (c.c_void_p * 1)(), c.c_int(), c.c_longlong()
        self._handle = device.open_stream(soapy.TX, channel, {})
        try:
            transfer = device.transfer_size(self._handle)
            device.activate(self._handle)
        except RadioFault:
            device.close_stream(self._handle)
            raise
        self._chunk = max(transfer, int(CHUNK_S * rate_hz))
        self._latency_s = transfer / rate_hz + _TRANSPORT_S
        self._ahead_s = min(_AHEAD_S, quirks.tx_queue_samples / rate_hz)
        self._loop, self._period = np.zeros(self._chunk + 1, np.complex64), 1
        self._began_s = self._until_s = self._clear_s = 0.0
        """The burst's start and the end that it must reach; and by when every earlier one has been played."""
        self._sent = 0
        self._is_open = self._is_broken = False

    def load(self, waveform: Samples) -> None:
        """Set the waveform of the next bursts."""
        self._period = len(waveform)
        self._loop = np.resize(waveform, len(waveform) + self._chunk)

    @abstractmethod
    def begin(self, receiver: Receiver, not_before_s: float, settle_s: float, dwell_s: float) -> float:
        """Start a burst for a test. Returns the date from which the receiver's samples have its tones, settled."""

    @abstractmethod
    def top_up(self) -> None:
        """Write on, but no further ahead than the driver takes without blocking for long."""

    @abstractmethod
    def end(self, heard_until_s: float) -> bool:
        """End the burst. Returns whether it played without a break through samples that are dated so far."""

    def close(self) -> None:
        """Switch off. Call it once."""
        with suppress(RadioFault):  # a burst that is not ended runs dry by itself
            self._stop()
        with suppress(RadioFault):
            turn_down(self._device, self._channel)
        self._device.close_stream(self._handle)

    def _stop(self) -> None:
        """End a burst that is under way."""
        if self._is_open:
            self._is_open = False
            if not self._write(_LAST_SAMPLES, soapy.END_BURST, None, TIMEOUT_S):
                raise RadioFault("the radio has stopped taking samples to transmit")

    @property
    def _written_s(self) -> float:
        return self._began_s + self._sent / self._rate_hz

    def _open(self, began_s: float, until_s: float) -> None:
        self._began_s, self._until_s, self._sent = began_s, until_s, 0
        self._is_open, self._is_broken = True, False

    def _write_on(self, most: int, start_ns: int | None = None) -> bool:
        """Returns whether the driver took any samples."""
        at = self._sent % self._period
        samples = self._loop[at : at + min(most, self._chunk)]
        count = self._write(samples, 0, None, 0.0) if self._sent else self._write(samples, 0, start_ns, POLL_S)
        self._sent += count
        return count > 0

    def _write(self, samples: Samples, flags: int, start_ns: int | None, timeout_s: float) -> int:
        self._buffers[0] = samples.ctypes.data
        self._flags.value = flags if start_ns is None else flags | soapy.HAS_TIME
        arguments = self._buffers, len(samples), c.byref(self._flags), start_ns or 0, round(1e6 * timeout_s)
        count = int(self._device.call("writeStream", self._handle, *arguments))
        if count < 0 and count not in (soapy.TIMEOUT, soapy.UNDERFLOW):
            raise RadioFault(f"SoapySDR's transmit stream failed with code {count}")
        self._is_broken |= count == soapy.UNDERFLOW
        return max(count, 0)

    def _next_event(self, timeout_s: float) -> _Event | None:
        if not self._has_status:
            return None
        self._flags.value = 0
        arguments = c.byref(c.c_size_t()), c.byref(self._flags), c.byref(self._time_ns), round(1e6 * timeout_s)
        code, flags = self._device.call("readStreamStatus", self._handle, *arguments), self._flags.value
        if code in (soapy.TIMEOUT, soapy.NOT_SUPPORTED):
            return None
        return _Event(code < 0, bool(flags & soapy.END_BURST), self._time_ns.value if flags & soapy.HAS_TIME else None)


class TimedTransmitter(Transmitter):
    """The radio's clock starts each burst and dates the samples, so the tones need to last only as long as the test."""

    _start_ns, _lead_s = 0, _LEAST_LEAD_S

    def begin(self, receiver: Receiver, not_before_s: float, settle_s: float, dwell_s: float) -> float:
        assert receiver.clock is not None
        start_s = max(time.monotonic() + self._lead_s, self._clear_s, not_before_s - settle_s)
        self._start_ns = receiver.clock.stamp_ns(start_s)
        self._open(start_s, start_s + settle_s + dwell_s + min(settle_s, _TAIL_S) + _ROUNDING_S)
        self.top_up()
        return start_s + settle_s

    def top_up(self) -> None:
        while self._is_open and self._written_s < time.monotonic() + self._ahead_s:
            missing = math.ceil((self._until_s - self._written_s) * self._rate_hz)
            if missing <= 0:
                self._stop()
            elif not self._write_on(missing, self._start_ns):
                return

    def end(self, heard_until_s: float) -> bool:
        self._stop()
        is_whole = self._has_played() and heard_until_s <= self._written_s
        self._lead_s = min(max(self._lead_s * (_LEAD_DECAY if is_whole else 2), _LEAST_LEAD_S), _MOST_LEAD_S)
        return is_whole

    def _has_played(self) -> bool:
        """Only the radio's word that the burst has ended, with no error before it, shows that it was whole."""
        # A burst that began late may be played late, or be dropped with no word of its end.
        self._clear_s = time.monotonic() + self._written_s - self._began_s + self._latency_s
        while True:
            event = self._next_event(max(0.0, self._clear_s - time.monotonic()) if self._is_broken else TIMEOUT_S)
            if event is None:
                return False
            if event.stamp_ns is not None and event.stamp_ns < self._start_ns:  # of an earlier burst
                continue
            self._is_broken |= event.is_error
            if event.ends_burst:
                self._clear_s = 0.0
                return not self._is_broken


class UntimedTransmitter(Transmitter):
    """A burst starts when its samples reach the radio, so the tones must outlast every doubt about that."""

    def begin(self, receiver: Receiver, not_before_s: float, settle_s: float, dwell_s: float) -> float:
        time.sleep(max(0.0, self._clear_s - 2 * self._latency_s - time.monotonic()))
        self._errors()  # forget those of earlier bursts
        now_s = time.monotonic()
        self._open(now_s, now_s + 2 * self._latency_s + _HEAD_START_S)
        self.top_up()
        on_air_s = max(self._clear_s, time.monotonic() + self._latency_s)
        test_s = max(not_before_s, on_air_s + settle_s)
        self._doubt_s = 2 * (receiver.latency_s + _TRANSPORT_S)  # samples may be this much later than their dates
        self._until_s = test_s + dwell_s + self._doubt_s
        return test_s

    def top_up(self) -> None:
        while (written_s := self._written_s) < min(self._until_s, time.monotonic() + self._ahead_s):
            has_begun = self._sent > 0
            was_taken = self._write_on(self._chunk)
            self._is_broken |= has_begun and time.monotonic() > written_s
            if not was_taken:
                return

    def end(self, heard_until_s: float) -> bool:
        self._stop()
        # A burst that had run dry by now is reported as one underflow, though the test was over.
        ran_dry = time.monotonic() >= self._written_s
        self._is_broken |= self._errors() > ran_dry
        self._clear_s = max(self._written_s, time.monotonic()) + 2 * self._latency_s
        return not self._is_broken and self._written_s >= max(self._until_s, heard_until_s + self._doubt_s / 2)

    def _errors(self) -> int:
        seen = 0
        for _ in range(_MOST_EVENTS):
            if (event := self._next_event(0.0)) is None:
                break
            seen += event.is_error
        return seen
