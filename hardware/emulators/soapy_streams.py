"""The emulated SoapySDR radio's queues, which fill and drain in real time."""

import math
import struct
import time
from collections import deque

import numpy as np
from soapy_device import RX, TX, SoapyDevice

from sdr_sense.jit import Samples

TIMEOUT, STREAM_ERROR, OVERFLOW, UNDERFLOW = -1, -2, -4, -7
_BURST_ENDED, _HAS_TIME = 0, 4
_HEADER = struct.Struct("=iiqd")
_BATCH_SAMPLES = 1 << 14
_TX_FIFO_SAMPLES = 1 << 15  # in the radio, after the host's packets
_BLOCKING_S = 0.1
_NEVER_RETURN = -99  # the driver module hangs when it reads this
_TRANSPORT_S = 3e-4


class RxStream:
    """A full queue keeps its oldest packets, and the overflow is reported only after them."""

    def __init__(self, device: SoapyDevice) -> None:
        self._device, self._air, model = device, device.air, device.model
        self._capacity = model.packet * device.packets
        self._transfer, self.packet = model.packet, model.datagram or model.packet
        self._between_datagrams = False
        self._rate_hz = device.rate_hz[RX]
        self._active = self._hung = False
        self._head = self._delivered = 0
        self._gap: int | None = None

    def activate(self, on: bool) -> None:
        self._active, self._hung = on, False
        self._restart(0.0)

    def read(self, timeout_s: float) -> bytes:
        """The whole packets that have arrived, up to a batch. The driver module hands them out one by one."""
        device, air = self._device, self._air
        model = device.model
        timeout_s = max(timeout_s, _BLOCKING_S * model.blocks)
        deadline_s = air.now_s() + timeout_s
        self._between_datagrams = bool(model.datagram) and not self._between_datagrams
        if self._between_datagrams and not timeout_s:
            return self._header(0)
        if not self._active or self._hung or device.fails("timeout"):
            time.sleep(timeout_s)
            return self._header(0)
        if device.fails("never_return"):
            return self._header(_NEVER_RETURN)
        if device.fails("error"):
            return self._header(STREAM_ERROR)
        if self._gap is None and self._arrived() - self._head > self._capacity:
            self._gap = self._head + self._capacity * (not model.flushes)
        if self._head == self._gap or self._rate_hz != device.rate_hz[RX] or device.overflow_due:
            return self._overflow()
        needed = self._head + self.packet + (-(self._head + self.packet) % self._transfer if model.datagram else 0)
        air.sleep_until(min(deadline_s, (needed + 1) / self._rate_hz + _TRANSPORT_S + model.delay_s))
        waiting = min(self._arrived(), math.inf if self._gap is None else self._gap) - self._head
        count = int(min(waiting, max(_BATCH_SAMPLES, self.packet)) // self.packet * self.packet)
        if count <= 0:
            return self._header(0)
        if device.fails("overflow"):
            return self._overflow()
        if device.fails("silent_gap"):
            self._head += count
            return self.read(max(0.0, deadline_s - air.now_s()))
        return self._packets(count // 3 if device.fails("short") else count)

    def _packets(self, count: int) -> bytes:
        device = self._device
        device.counters["reads"] += 1
        values = self._air.capture(self._rate_hz, self._head, count) / np.float32(2 ** (device.model.adc_bits - 1))
        if device.fails("zeros"):
            values[len(values) // 2 :] = 0
        header = self._header(count)
        self._head += count
        self._delivered += count
        if self._gap is not None and self._gap - self._head < self.packet:
            self._gap = self._head
        return header + values.tobytes()

    def _overflow(self) -> bytes:
        device = self._device
        device.counters["overflows"] += 1
        device.overflow_due, self._hung = False, device.fails("hang_after_overflow")
        self._restart(device.model.restart_s)
        return self._header(OVERFLOW)

    def _restart(self, after_s: float) -> None:
        self._rate_hz, self._gap = self._device.rate_hz[RX], None
        self._head = math.ceil((self._air.now_s() + after_s) * self._rate_hz)

    def _arrived(self) -> int:
        model = self._device.model
        arrived = int((self._air.now_s() - _TRANSPORT_S - model.delay_s) * self._rate_hz)
        return arrived - arrived % self._transfer if model.datagram else arrived

    def _header(self, code: int) -> bytes:
        model = self._device.model
        position = self._head if model.uhd else self._delivered  # a software counter knows nothing of losses
        return _HEADER.pack(code, _HAS_TIME * model.stamps, round(position * 1e9 / self._rate_hz), self._rate_hz)


class TxStream:
    """Writing starts a burst. One that runs dry before its end is an underflow, which only the status shows."""

    def __init__(self, device: SoapyDevice) -> None:
        device.top_gain_db(TX)  # refuses if there is no transmitter
        self._device, self._air = device, device.air
        self.packet = device.model.packet
        self._events: deque[tuple[float, int]] = deque(maxlen=1000)
        self._capacity = _TX_FIFO_SAMPLES + device.tx_packets * self.packet
        self._dry = False

    def write(self, samples: Samples, ends_burst: bool, timeout_s: float) -> int:
        device, air, rate_hz = self._device, self._air, self._device.rate_hz[TX]
        deadline_s, done = air.now_s() + timeout_s, 0
        while done < len(samples):
            free = self._capacity - int(max(0.0, air.transmitter.busy_until_s - air.now_s()) * rate_hz)
            part = samples[done : done + max(1, free // self.packet) * self.packet]
            room_s = air.transmitter.busy_until_s - (self._capacity - len(part)) / rate_hz
            air.sleep_until(min(room_s, deadline_s))
            if room_s > air.now_s():
                return done or TIMEOUT
            self._notice_underflow()
            if device.in_burst and part.any() and device.fails("underflow"):
                part = np.zeros_like(part)
                self._report_underflow()
            air.transmitter.enqueue(_converted(part), rate_hz, air.now_s() + _TRANSPORT_S * (not self._playing()))
            device.counters["bursts"] += not device.in_burst
            device.in_burst, self._dry = True, False
            done += len(part)
        if ends_burst:
            device.in_burst = False
            self._events.append((air.transmitter.busy_until_s, _BURST_ENDED))
        return done or TIMEOUT

    def status(self, timeout_s: float) -> int:
        deadline_s = self._air.now_s() + timeout_s
        while True:
            self._notice_underflow()
            if self._events and self._events[0][0] <= self._air.now_s():
                return self._events.popleft()[1]
            if self._air.now_s() >= deadline_s:
                return TIMEOUT
            time.sleep(5e-4)

    def _playing(self) -> bool:
        return self._air.transmitter.busy_until_s > self._air.now_s()

    def _notice_underflow(self) -> None:
        if self._device.in_burst and not self._dry and not self._playing():
            self._dry = True
            self._report_underflow()

    def _report_underflow(self) -> None:
        self._device.counters["underflows"] += 1
        self._events.append((self._air.transmitter.busy_until_s, UNDERFLOW))


def _converted(samples: Samples) -> Samples:
    """What a 16-bit converter makes of floats. Values beyond full scale wrap."""
    codes = np.rint(samples.view(np.float32) * 32767).astype(np.int32).astype(np.int16)
    return (codes / np.float32(32767)).view(np.complex64)
