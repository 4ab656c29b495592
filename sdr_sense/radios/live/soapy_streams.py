"""SoapySDR's streams, with a bound on when each sample was, or will be, on the air.

Drivers queue samples and flush nothing on a retune, and some make their timestamps up. So the host's clock does the
dating. When the queue is empty, the next sample is at most one transfer old, and counting samples carries that
bound forward. Timestamps only serve to reveal gaps.
"""

import ctypes as c
import time
from collections.abc import Callable
from contextlib import suppress

import numpy as np

from sdr_sense.errors import RadioFault
from sdr_sense.jit import Samples
from sdr_sense.radios.live import soapy_library as soapy
from sdr_sense.radios.live.base import TIMEOUT_S

_TRANSPORT_S = 1e-3
_CLOCK_ERROR = 2e-4
_DEEPEST_QUEUE = 1 << 22  # samples; an RTL-SDR or a HackRF holds about half as many
_POLL_US = 20_000
_CHUNK_S = 2e-3  # of one call: UHD blocks until a read is full, and TX must not run dry meanwhile
_TX_AHEAD_S = 0.05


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
        self._chunk = max(self._mtu, int(_CHUNK_S * rate_hz))
        self.latency_s = self._mtu / rate_hz + _TRANSPORT_S

    def close(self) -> None:
        """Stop and free the stream. Call it once."""
        with suppress(RadioFault):
            self._device.call("deactivateStream", self._handle, 0, 0)
        with suppress(RadioFault):
            self._device.call("closeStream", self._handle)


class Receiver(_Stream):
    """A continuous RX stream."""

    def __init__(self, device: soapy.Device, channel: int, rate_hz: float, options: dict[str, str]) -> None:
        asked_s = time.monotonic()  # before the stream starts, since the host may stall just after
        super().__init__(device, soapy.RX, channel, rate_hz, options)
        self.position_s = asked_s - self.latency_s
        """The next sample was captured no earlier than this."""
        self.overflows = 0
        self._scratch = np.empty(self._mtu, np.complex64)
        self._heard_s = time.monotonic() + 2 * TIMEOUT_S  # a radio may be slow to start
        self._expected_ns: float | None = None
        self._broken = False
        self._empties: bool | None = None  # whether the driver ever admits to an empty queue

    def drain(self) -> None:
        """Discard what is queued."""
        if self._empties is False:
            while self.position_s < time.monotonic() - self.latency_s and self._read(self._scratch, 0) > 0:
                pass
            return
        began_s, budget = time.monotonic(), _DEEPEST_QUEUE
        suspicious = False
        while budget > 0 and (before_s := time.monotonic()) < began_s + TIMEOUT_S:
            if self._empties and self.position_s >= began_s - self.latency_s:
                return  # the count shows that the backlog is gone, though new packets may keep the queue from emptying
            count = self._read(self._scratch, 0)
            budget -= max(count, 0)
            if count != soapy.TIMEOUT:
                continue
            # If the count says that more is queued, this may be a stray time-out. Believe it the second time.
            if suspicious or self.position_s > before_s - 2 * self.latency_s:
                self.position_s, self._empties = max(self.position_s, before_s - self.latency_s), True
                return
            while self._read(self._scratch, _POLL_US) <= 0:
                pass
            suspicious = True
        if self._empties:
            raise RadioFault("the radio sends samples faster than this machine reads them; lower --sample-rate")
        self._empties = False

    def read(self, count: int, not_before_s: float, between: Callable[[], None]) -> tuple[Samples, float, bool]:
        """Samples, the bound on the first one's age, and whether they have a gap. ``between`` runs between reads."""
        while (early := int((not_before_s - self.position_s) * self._rate_hz)) > 0:
            between()
            self._read(self._scratch[:early], _POLL_US)
        samples, done, start_s = np.zeros(count, np.complex64), 0, self.position_s
        while done < count:
            between()
            self._broken = False
            got = self._read(samples[done : done + self._chunk], _POLL_US)
            if self._broken and done:
                return samples, start_s, True
            done += max(got, 0)
        return samples, start_s, False

    def read_on(self, count: int) -> Samples | None:
        """The samples that follow the last ones read, at most ``count``. None if some were lost in between."""
        samples, self._broken = np.empty(min(count, self._chunk), np.complex64), False
        got = self._read(samples, _POLL_US)
        return None if self._broken else samples[: max(got, 0)]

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
            if stamp_ns is not None and self._expected_ns is not None:
                self._broken |= abs(stamp_ns - self._expected_ns) > 2e9 / self._rate_hz + 1e3
            self._broken |= bool(self._flags.value & soapy.END_ABRUPT)
            self._expected_ns = None if stamp_ns is None else stamp_ns + count * 1e9 / self._rate_hz
            self._heard_s = time.monotonic()
            self.position_s = min(self.position_s + count / self._rate_hz * (1 - _CLOCK_ERROR), self._heard_s)
            return count
        if count in (soapy.OVERFLOW, soapy.CORRUPTION):
            self.overflows += 1
            self._broken, self._expected_ns = True, None
        elif count not in (0, soapy.TIMEOUT):
            raise RadioFault(f"SoapySDR's stream failed with code {count}")
        elif timeout_us and time.monotonic() - asked_s < 1e-4:
            time.sleep(1e-3)  # some drivers time out at once
        if timeout_us and asked_s - self._heard_s > TIMEOUT_S + 2 * self.latency_s:
            raise RadioFault("the radio has stopped sending samples")
        return count or soapy.TIMEOUT


class Transmitter(_Stream):
    """A TX stream that plays a cyclic waveform in finite bursts. Between bursts it is silent."""

    def __init__(self, device: soapy.Device, channel: int, rate_hz: float) -> None:
        super().__init__(device, soapy.TX, channel, rate_hz, {})
        self.clear_s = 0.0
        """By this time every earlier burst has been played."""
        self._loop = np.zeros(self._chunk + 1, np.complex64)
        self._period = 1
        self._began_s: float | None = None
        self._sent = 0
        self._starved = False

    def load(self, waveform: Samples) -> None:
        """Set the waveform of the next bursts."""
        self._period = len(waveform)
        self._loop = np.resize(waveform, len(waveform) + self._chunk)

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
        while (written_s := self._began_s + self._sent / self._rate_hz) < min(until_s, time.monotonic() + _TX_AHEAD_S):
            at = self._sent % self._period
            count = self._write(self._loop[at : at + self._chunk], 0, 0 if self._sent else _POLL_US)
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
        for _ in range(64):
            code = self._device.call("readStreamStatus", self._handle, c.byref(mask), self._flags_at, self._time_at, 0)
            if code in (soapy.TIMEOUT, soapy.NOT_SUPPORTED):
                break
            seen += code < 0
        return seen
