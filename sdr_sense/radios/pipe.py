"""Live samples on stdin, dated by when they arrive.

A pipe has no time stamps, and hands out its oldest samples first. Sample n was captured at zero + n / rate, and no
later than it was read. So the least of (time of reading - n / rate) is the best bound on zero. It is believed only
once samples are seen to come at the stated rate, since a backlog or a recording comes faster.

Samples that were lost upstream look exactly like samples that are delayed there. So a delay that persists is put down
to loss only as far as this reader's own absence can explain it.
"""

import logging
import math
import os
import select
import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import suppress

import numpy as np

from sdr_sense.errors import InputError
from sdr_sense.jit import Samples
from sdr_sense.radios.clock import Clock
from sdr_sense.radios.stream import StreamRadio
from sdr_sense.radios.watchdog import Watchdog
from sdr_sense.recordings.formats import Encoding
from sdr_sense.recordings.misreading import HEAD_BYTES, warn_if_misread
from sdr_sense.settings.units import format_s

_log = logging.getLogger(__name__)
_READ_BYTES = 1 << 20
_NAP_S = 0.05  # how soon a wait notices a request to stop
_PREVIEW_S = 0.3  # the clock takes this long to be believed anyway
_WINDOW_S = 0.15  # long enough to hold one read that was not delayed
_JITTER_S = 0.01  # between the least delays of two windows
_CLOCK_ERROR = 2e-4  # of the radio's crystal against the host's
_WINDOWS_TO_FORGIVE = 12  # a delay persists if it stays the same for about 2 s
_SILENCE_S = 1.5  # rtl_sdr sends a block every 0.6 s at its lowest rate


class PipeClock(Clock):
    """Nothing waits for this clock: the samples set the pace. Time 0 is the first sample's, whenever the run starts."""

    def __init__(self, interval_s: float, should_stop: Callable[[], bool]) -> None:
        super().__init__(interval_s, paced=True, should_stop=should_stop)
        self.zero_s = math.inf
        self._believed = False
        self._bounds_s: deque[float] = deque(maxlen=_WINDOWS_TO_FORGIVE)
        self._opened_s = -math.inf
        self._bound_s = self._checked_zero_s = math.inf
        self._ran_dry = False
        self._read_s = math.inf
        self._absent_s = 0.0
        self._warned = False

    @property
    def due_s(self) -> float:
        """When more samples should have come."""
        return self._read_s + _SILENCE_S + self.interval_s

    def wait_until(self, time_s: float, nap: Callable[[float], None] = time.sleep) -> None:
        self.check_stop()

    def time_until_s(self, time_s: float) -> float:
        return super().time_until_s(time_s) if self._believed else 0.0

    def arrived(self, position_s: float, read_s: float, ran_dry: bool) -> None:
        """The samples up to ``position_s`` were in hand at ``read_s``. ``ran_dry`` says that they were waited for."""
        if read_s - self._opened_s > _WINDOW_S:
            self._close_window(read_s - self._opened_s)
            self._opened_s, self._bound_s, self._ran_dry = read_s, math.inf, False
        if not ran_dry and read_s - self._read_s > _JITTER_S:
            self._absent_s += read_s - self._read_s
        self._read_s = read_s
        self._ran_dry |= ran_dry
        self._bound_s = min(self._bound_s, read_s - position_s)
        self.zero_s = min(self.zero_s, self._bound_s)
        if self.zero_s < self._checked_zero_s - _JITTER_S:  # samples come early, so earlier ones had been queued
            self._believed = False

    def _close_window(self, length_s: float) -> None:
        if not self._ran_dry:  # this reader was behind throughout, which says nothing of the writer
            self._bounds_s.clear()
            return
        bounds_s = self._bounds_s
        bounds_s.append(self._bound_s)
        self.zero_s = min(self.zero_s + _CLOCK_ERROR * length_s, self._bound_s)
        if len(bounds_s) == _WINDOWS_TO_FORGIVE and max(bounds_s) - min(bounds_s) <= _JITTER_S:
            self._settle(delay_s=min(bounds_s) - self.zero_s)
        if len(bounds_s) > 1 and abs(bounds_s[-1] - bounds_s[-2]) <= _JITTER_S:
            self._believed, self._checked_zero_s = True, self.zero_s

    def _settle(self, delay_s: float) -> None:
        if delay_s <= self._absent_s:
            self.zero_s += max(0.0, delay_s)
        elif delay_s > self.interval_s / 2 and not self._warned:
            self._warned = True
            _log.warning(
                f"The samples on stdin have fallen {format_s(delay_s)} behind the clock and stay there. Whether their "
                "writer lost some or delays them all cannot be told, so they count as old. Restart both programs."
            )
        self._absent_s = 0.0


class PipeRadio(StreamRadio):
    """A decision is made as soon as its samples are in, without waiting for the rest of the interval."""

    clock: PipeClock
    _watchdog: Watchdog | None = None

    def start(self, alarm: Callable[[str], None], on_loss: Callable[[], None]) -> None:
        self._watchdog = Watchdog(lambda: self.clock.due_s, lambda: alarm("no samples come on stdin"))

    def close(self) -> None:
        if self._watchdog is not None:
            self._watchdog.close()

    @property
    def date_error_s(self) -> float:
        return _JITTER_S / 2

    def preview_s(self) -> float:
        return self._read_ahead_s(_PREVIEW_S)

    def next_interval(self, seq: int) -> int | None:
        start = math.floor((seq + 1) * self._interval_samples())
        reached = self._read_until(start + 1)
        self._forget_before(start)
        return seq + 1 if reached else None


def read_blocks(
    descriptor: int, encoding: Encoding, check_stop: Callable[[], None], arrived: Callable[[int, bool], None]
) -> Iterator[Samples]:
    """Decode what comes through a descriptor. ``arrived`` gets the samples so far, and whether it had run dry."""
    _deepen(descriptor)
    spare, head, total = b"", b"", 0
    try:
        while True:
            ran_dry = not select.select([descriptor], [], [], 0)[0]
            while ran_dry and not select.select([descriptor], [], [], _NAP_S)[0]:
                check_stop()
            fresh = os.read(descriptor, _READ_BYTES)
            if not fresh:
                return
            if len(head) < HEAD_BYTES <= len(head := head + fresh[: HEAD_BYTES - len(head)]):
                warn_if_misread(np.frombuffer(head, np.uint8), encoding, "stdin")
            raw = spare + fresh
            count = len(raw) // encoding.sample_bytes
            spare = raw[count * encoding.sample_bytes :]
            total += count
            arrived(total, ran_dry)
            samples = np.zeros(count, np.complex64)
            encoding.decode(np.frombuffer(raw, np.uint8, count * encoding.sample_bytes), samples)
            yield samples
    except OSError as error:
        raise InputError(f"cannot read stdin: {error.strerror}") from None


def _deepen(descriptor: int) -> None:
    """Linux's default of 64 kB would make the writer drop samples whenever the sensor pauses for a few ms."""
    with suppress(ImportError, AttributeError, OSError):
        import fcntl

        fcntl.fcntl(descriptor, fcntl.F_SETPIPE_SZ, _READ_BYTES)
