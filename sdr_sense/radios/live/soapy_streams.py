"""SoapySDR's streams, with a bound on when each sample was, or will be, on the air.

Drivers queue samples and flush nothing on a retune, and some make their timestamps up. So the host's clock does the
dating. When the queue is empty, the next sample is at most one transfer old, and counting samples carries that
bound forward. Timestamps only serve to reveal gaps.
"""

import ctypes as c
import time
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from sdr_sense.errors import RadioFault
from sdr_sense.jit import Samples
from sdr_sense.radios.live import soapy_library as soapy
from sdr_sense.radios.live.base import TIMEOUT_S
from sdr_sense.radios.live.soapy_quirks import Quirks

_TRANSPORT_S = 1e-3
_CLOCK_ERROR = 2e-4
_DRAIN_SAMPLES = 1 << 16  # in one call: packet by packet, draining cannot keep up with a fast stream
_POLLS_FOR_EMPTY = 64
_LONGEST_PATIENCE_S = 0.01
_PACED_READS, _PACE_SLACK = 3, 0.2  # so many reads that waited, at the stream's pace within this, show an empty queue
_POLL_US = 20_000
_CHUNK_S = 2e-3  # of one call: UHD blocks until a read is full, and TX must not run dry meanwhile
_TX_AHEAD_S = 0.05


class Habits(NamedTuple):
    """What was measured of a driver's RX stream, beyond what its packets explain."""

    clump_s: float = 0.0
    """Samples come in clumps this long."""
    delay_s: float = 0.0
    blocks: bool = False
    """It waits for samples despite a time-out of zero, and so never reports an empty queue."""


class _Stream:
    def __init__(
        self, device: soapy.Device, direction: int, channel: int, rate_hz: float, options: dict[str, str]
    ) -> None:
        self._device, self._rate_hz = device, rate_hz
        self._handle = device.open_stream(direction, channel, options)
        self._buffers, self._flags, self._time_ns = (c.c_void_p * 1)(), c.c_int(), c.c_longlong()
        self._flags_at, self._time_at = c.byref(self._flags), c.byref(self._time_ns)
        try:
            self._mtu = min(max(int(device.call("getStreamMTU", self._handle)), 64), 1 << 20)
            if code := device.call("activateStream", self._handle, 0, 0, 0):
                raise RadioFault(f"SoapySDR could not start a stream (code {code})")
        except RadioFault:
            self.close()
            raise
        self.chunk = max(self._mtu, int(_CHUNK_S * rate_hz))
        self.latency_s = self._mtu / rate_hz + _TRANSPORT_S

    def close(self) -> None:
        """Stop and free the stream. Call it once."""
        with suppress(RadioFault):
            self._device.call("deactivateStream", self._handle, 0, 0)
        with suppress(RadioFault):
            self._device.call("closeStream", self._handle)


class Receiver(_Stream):
    """A continuous RX stream."""

    def __init__(
        self,
        device: soapy.Device,
        channel: int,
        rate_hz: float,
        options: dict[str, str],
        habits: Habits,
    ) -> None:
        asked_s = time.monotonic()  # before the stream starts, since the host may stall just after
        super().__init__(device, soapy.RX, channel, rate_hz, options)
        self.latency_s += habits.clump_s + habits.delay_s
        # Within a clump the queue can run empty for a moment, so only a real wait shows that the clump is over.
        self.patience_s = min(habits.clump_s / 3, _LONGEST_PATIENCE_S)
        self.position_s = asked_s - self.latency_s
        """The next sample was captured no earlier than this."""
        self.overflows = 0
        self._emptied_s, self._clump_s = asked_s, habits.clump_s
        self._scratch = np.empty(max(self.chunk, _DRAIN_SAMPLES), np.complex64)
        self._heard_s = time.monotonic() + 2 * TIMEOUT_S  # a radio may be slow to start
        self._expected_ns: float | None = None
        self._broken = False
        self._blocks = habits.blocks
        self._has_overflowed = False  # since the last samples

    def drain(self) -> bool:
        """Discard what is queued. False if a backlog may be left, which only a new stream is sure to be rid of.

        Reads that wait at the stream's pace suggest an empty queue. But a link or a driver that is only just as fast
        as the radio reads the same with a full one. So they may move the bound only as far as the crystal can drift.
        """
        began_s, suspicious = time.monotonic(), False
        paced = _PacedReads(self._rate_hz, self.latency_s)
        may_wait = self._blocks or self.patience_s > 0
        scratch = self._scratch[: self.chunk] if may_wait else self._scratch  # a read that waits may last until full
        while (before_s := time.monotonic()) < began_s + TIMEOUT_S + 4 * self.latency_s:
            if self.position_s >= began_s - self.latency_s:
                return True  # by the count the backlog is gone, though new packets may keep the queue from emptying
            count = self._read(scratch, int(1e6 * self.patience_s))
            if count != soapy.TIMEOUT:
                if may_wait and paced.shows_empty_queue(count, before_s):
                    drift_s = 2 * _CLOCK_ERROR * (before_s - self._emptied_s) + self._clump_s
                    if before_s - self.latency_s - self.position_s > drift_s:
                        return False
                    self._note_empty(before_s)
                    return True
                continue
            # If the count says that more is queued, this may be a stray time-out. Believe it the second time.
            if suspicious or self.patience_s or self.position_s > before_s - 2 * self.latency_s:
                self._note_empty(before_s)
                return True
            while self._read(self._scratch[: self._mtu], _POLL_US) <= 0:
                pass
            suspicious = True
        raise RadioFault("the radio sends samples faster than this machine reads them; lower --sample-rate")

    def _note_empty(self, time_s: float) -> None:
        self.position_s, self._emptied_s = max(self.position_s, time_s - self.latency_s), time_s

    def read(self, count: int, not_before_s: float, between: Callable[[], None]) -> tuple[Samples, float, bool]:
        """Samples, the bound on the first one's age, and whether they have a gap. ``between`` runs between reads."""
        while (early := int((not_before_s - self.position_s) * self._rate_hz)) > 0:
            between()
            self._read(self._scratch[: min(early, self.chunk)], _POLL_US)
        samples, done, start_s = np.zeros(count, np.complex64), 0, self.position_s
        while done < count:
            between()
            self._broken = False
            got = self._read(samples[done : done + self.chunk], _POLL_US)
            if self._broken and done:
                return samples, start_s, True
            done += max(got, 0)
        return samples, start_s, False

    def read_on(self, count: int) -> Samples | None:
        """The samples that follow the last ones read, at most ``count``. None if some were lost in between."""
        samples, self._broken = np.empty(min(count, self.chunk), np.complex64), False
        got = self._read(samples, _POLL_US)
        return None if self._broken else samples[: max(got, 0)]

    def runs_empty(self) -> bool:
        """Whether the driver admits to an empty queue. Ask when there is no backlog."""
        return any(self._read(self._scratch[: self._mtu], 0) == soapy.TIMEOUT for _ in range(_POLLS_FOR_EMPTY))

    def skip_chunk(self) -> int | None:
        """Read once and count the samples. None if the driver reports a loss. Its timestamps are not asked."""
        count = self._read(self._scratch[: self.chunk], _POLL_US)
        return None if count in (soapy.OVERFLOW, soapy.CORRUPTION) else max(count, 0)

    def _read(self, into: Samples, timeout_us: int) -> int:
        self._buffers[0], self._flags.value = into.ctypes.data, 0
        asked_s = time.monotonic()
        count = int(
            self._device.call(
                "readStream", self._handle, self._buffers, len(into), self._flags_at, self._time_at, timeout_us
            )
        )
        if count > 0:
            stamp_ns = self._time_ns.value if self._flags.value & soapy.HAS_TIME else None
            jump_ns = 0.0 if stamp_ns is None or self._expected_ns is None else stamp_ns - self._expected_ns
            if abs(jump_ns) > 2e9 / self._rate_hz + 1e3:  # some drivers report a loss in no other way
                self.overflows += 1
                self._broken = True
            self._broken |= bool(self._flags.value & soapy.END_ABRUPT)
            self._expected_ns = None if stamp_ns is None else stamp_ns + count * 1e9 / self._rate_hz
            self._heard_s, self._has_overflowed = time.monotonic(), False
            self.position_s = min(self.position_s + count / self._rate_hz * (1 - _CLOCK_ERROR), self._heard_s)
            return count
        if count in (soapy.OVERFLOW, soapy.CORRUPTION):
            self.overflows += 1
            if not self._has_overflowed:  # a sign of life, though overflows alone must not go on for ever
                self._heard_s, self._has_overflowed = time.monotonic(), True
            self._broken, self._expected_ns = True, None
        elif count not in (0, soapy.TIMEOUT):
            raise RadioFault(f"SoapySDR's stream failed with code {count}")
        elif timeout_us and time.monotonic() - asked_s < 1e-4:
            time.sleep(1e-3)  # some drivers time out at once
        if timeout_us and asked_s - self._heard_s > TIMEOUT_S + 2 * self.latency_s:
            raise RadioFault("the radio has stopped sending samples")
        return count or soapy.TIMEOUT


class _PacedReads:
    """Notices when reads deliver samples only as fast as they are captured."""

    def __init__(self, rate_hz: float, latency_s: float) -> None:
        self._rate_hz, self._window_s = rate_hz, 2 * latency_s
        self._began_s, self._samples, self._waits = time.monotonic(), 0, 0

    def shows_empty_queue(self, count: int, asked_s: float) -> bool:
        """Note a read that has just returned. True only if that read itself had to wait."""
        now_s = time.monotonic()
        has_waited = count > 0 and now_s - asked_s > count / self._rate_hz / 2
        self._samples, self._waits = self._samples + max(count, 0), self._waits + has_waited
        if not has_waited or self._waits < _PACED_READS or now_s - self._began_s < self._window_s:
            return False
        pace = self._samples / self._rate_hz / (now_s - self._began_s)
        self._began_s, self._samples, self._waits = now_s, 0, 0
        return abs(pace - 1) < _PACE_SLACK


class Transmitter(_Stream):
    """A TX stream that plays a cyclic waveform in finite bursts. Between them only its LO leaks."""

    def __init__(self, device: soapy.Device, channel: int, rate_hz: float, quirks: Quirks) -> None:
        super().__init__(device, soapy.TX, channel, rate_hz, {})
        self._has_status = quirks.has_tx_status
        self._ahead_s = min(_TX_AHEAD_S, quirks.tx_queue_samples / rate_hz)
        self.clear_s = 0.0
        """By this time every earlier burst has been played."""
        self._loop = np.zeros(self.chunk + 1, np.complex64)
        self._period = 1
        self._began_s: float | None = None
        self._sent = 0
        self._starved = False

    def load(self, waveform: Samples) -> None:
        """Set the waveform of the next bursts."""
        self._period = len(waveform)
        self._loop = np.resize(waveform, len(waveform) + self.chunk)

    def begin(self) -> float:
        """Start a burst. Returns the time by which it is surely on the air."""
        time.sleep(max(0.0, self.clear_s - 2 * self.latency_s - time.monotonic()))
        self._underflows()  # forget reports of earlier bursts
        self._began_s, self._sent, self._starved = time.monotonic(), 0, False
        self.top_up(self._began_s + 2 * self.latency_s + 5e-3)
        return max(self.clear_s, time.monotonic() + self.latency_s)

    def top_up(self, until_s: float) -> None:
        """Write towards ``until_s``, but no further ahead than the driver takes without blocking for long."""
        assert self._began_s is not None
        while (written_s := self._began_s + self._sent / self._rate_hz) < min(
            until_s, time.monotonic() + self._ahead_s
        ):
            at = self._sent % self._period
            count = self._write(self._loop[at : at + self.chunk], 0, 0 if self._sent else _POLL_US)
            self._starved |= bool(self._sent) and time.monotonic() > written_s
            if not count:
                return
            self._sent += count

    def end(self, needed_s: float) -> bool:
        """End the burst. Returns whether it played without a break until ``needed_s``."""
        if self._began_s is None:
            return False
        written_s, self._began_s = self._began_s + self._sent / self._rate_hz, None
        zeros = np.zeros(16, np.complex64)  # an empty write would look like a time-out
        if not self._write(zeros, soapy.END_BURST, int(TIMEOUT_S * 1e6)):
            raise RadioFault("the radio has stopped taking samples to transmit")
        # A burst that had run dry by now is reported as one underflow, though the test was over.
        ran_dry = time.monotonic() >= written_s
        broken = self._underflows() > ran_dry
        self.clear_s = max(written_s, time.monotonic()) + 2 * self.latency_s
        return not (self._starved or broken) and written_s >= needed_s

    def _write(self, samples: Samples, flags: int, timeout_us: int) -> int:
        self._buffers[0], self._flags.value = samples.ctypes.data, flags
        count = int(
            self._device.call("writeStream", self._handle, self._buffers, len(samples), self._flags_at, 0, timeout_us)
        )
        if count < 0 and count not in (soapy.TIMEOUT, soapy.UNDERFLOW):
            raise RadioFault(f"SoapySDR's transmit stream failed with code {count}")
        self._starved |= count == soapy.UNDERFLOW
        return max(count, 0)

    def _underflows(self) -> int:
        mask, seen = c.c_size_t(), 0
        for _ in range(64 if self._has_status else 0):
            code = self._device.call("readStreamStatus", self._handle, c.byref(mask), self._flags_at, self._time_at, 0)
            if code in (soapy.TIMEOUT, soapy.NOT_SUPPORTED):
                break
            seen += code < 0
        return seen
