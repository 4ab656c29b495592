"""A SoapySDR RX stream as the driver hands it out: whole transfers, losses and silence. Nothing is dated here."""

import ctypes as c
import math
import time
from typing import NamedTuple

import numpy as np

from sdr_sense.errors import RadioFault
from sdr_sense.jit import Samples
from sdr_sense.radios.live import soapy_library as soapy
from sdr_sense.radios.live.base import TIMEOUT_S
from sdr_sense.radios.live.driver_output import driver_output
from sdr_sense.radios.live.soapy_quirks import Quirks
from sdr_sense.recordings.formats import Encoding

POLL_S = 0.02
"""The usual time-out of one read."""
_SHORTEST_WAIT_S = 1e-3  # some drivers time out at once, and a loop around them must not spin
_START_S = 2 * TIMEOUT_S  # a radio may be this much slower to send its first samples
_NOTHING = np.empty(0, np.complex64)
_USED = b"slot has been read"  # 18 bytes, which no noise will ever spell
_RING = Encoding.of("ci8")


class Piece(NamedTuple):
    """What one read gave. It has no samples after a time-out, or if it only reports a loss."""

    samples: Samples
    stamp_ns: int | None = None
    """What the driver claims for the first sample."""
    after_loss: bool = False


class RxStream:
    """Reads never end within a transfer, since drivers lose or muddle the rest of one that was read in part."""

    def __init__(self, device: soapy.Device, channel: int, rate_hz: float, quirks: Quirks) -> None:
        self._device, self._channel, self._rate_hz, self._quirks = device, channel, rate_hz, quirks
        self._buffers, self._flags, self._time_ns = (c.c_void_p * 1)(), c.c_int(), c.c_longlong()
        self._flags_at, self._time_at = c.byref(self._flags), c.byref(self._time_ns)
        self._handle: int | None = None
        self._first: Piece | None = None
        self._silent_s = 0.0
        """For how long reads have waited in vain. A stall of this program does not count."""
        self.transfer = 0
        """The samples in one."""
        self.started_s = 0.0
        """Its first sample was captured no earlier than this."""
        if quirks.skips_slots:
            _RING.decode(np.empty(0, np.uint8), _NOTHING)  # compile now
        self.restart()

    def restart(self) -> None:
        """Start anew, with nothing queued, and wait for the first samples.

        SoapyRTLSDR would hang for ever if it were stopped before those.
        """
        self.close()
        device, self._silent_s = self._device, -_START_S
        with driver_output():  # drivers announce every start
            self._handle = device.open_stream(soapy.RX, self._channel, self._quirks.rx_options)
            try:
                self.transfer = device.transfer_size(self._handle)
                if self._quirks.skips_slots:
                    self._mark_all_slots()
                self.started_s = time.monotonic()
                device.activate(self._handle)
                while not len((first := self.read(1, POLL_S)).samples):
                    pass
            except RadioFault:
                self.close()
                raise
        self._first = first

    def close(self) -> None:
        """Never raises."""
        handle, self._handle, self._first = self._handle, None, None
        if handle is not None:
            self._device.close_stream(handle)

    def read(self, count: int, timeout_s: float) -> Piece:
        """Up to as many transfers as hold ``count`` samples. Raises RadioFault if the radio has fallen silent."""
        if self._first is not None:
            first, self._first = self._first, None
            return first
        if self._handle is None:
            raise RadioFault("the radio's stream could not be started")
        asked_s, self._flags.value = time.monotonic(), 0
        timeout_us = round(1e6 * timeout_s)
        code, samples = self._take_slot(timeout_us) if self._quirks.skips_slots else self._copy(count, timeout_us)
        is_loss = code in (soapy.OVERFLOW, soapy.CORRUPTION)
        if code > 0:
            self._silent_s, flags = 0.0, self._flags.value
            stamp_ns = self._time_ns.value if flags & soapy.HAS_TIME else None
            return Piece(samples[:code], stamp_ns, bool(flags & soapy.END_ABRUPT))
        if not is_loss and code not in (0, soapy.TIMEOUT):
            raise RadioFault(f"SoapySDR's stream failed with code {code}")
        waited_s = time.monotonic() - asked_s
        if not is_loss and waited_s < timeout_s / 10:
            time.sleep(_SHORTEST_WAIT_S)
        self._silent_s += max(min(waited_s, timeout_s), _SHORTEST_WAIT_S)
        if self._silent_s > TIMEOUT_S + 2 * self.transfer / self._rate_hz:
            raise RadioFault("the radio has stopped sending samples")
        return Piece(_NOTHING, None, is_loss)

    def _copy(self, count: int, timeout_us: int) -> tuple[int, Samples]:
        samples = np.empty(self.transfer * max(1, math.ceil(count / self.transfer)), np.complex64)
        self._buffers[0] = samples.ctypes.data
        arguments = self._buffers, len(samples), self._flags_at, self._time_at, timeout_us
        return int(self._device.call("readStream", self._handle, *arguments)), samples

    def _take_slot(self, timeout_us: int) -> tuple[int, Samples]:
        """Read the driver's ring directly, and mark each slot as used. One that comes back so marked was skipped."""
        slot = c.c_size_t()
        arguments = c.byref(slot), self._buffers, self._flags_at, self._time_at, timeout_us
        code = int(self._device.call("acquireReadBuffer", self._handle, *arguments))
        if code <= 0:
            return code, _NOTHING
        self._device.call("releaseReadBuffer", self._handle, slot)  # at once: slots are skipped only while one is held
        address = self._buffers[0] or 0
        if c.string_at(address, len(_USED)) == _USED:
            return soapy.CORRUPTION, _NOTHING
        samples = np.empty(code, np.complex64)
        _RING.decode(np.frombuffer(memoryview((c.c_uint8 * (2 * code)).from_address(address)), np.uint8), samples)
        c.memmove(address, _USED, len(_USED))
        return code, samples

    def _mark_all_slots(self) -> None:
        for slot in range(self._device.call("getNumDirectAccessBuffers", self._handle)):
            self._device.call("getDirectAccessBufferAddrs", self._handle, slot, self._buffers)
            c.memmove(self._buffers[0] or 0, _USED, len(_USED))
