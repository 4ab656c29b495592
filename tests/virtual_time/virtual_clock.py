"""A clock on which computing takes no time, so that a busy machine changes nothing between a sensor and an emulator.

It is a count of nanoseconds in a file that the processes share. Sleeping adds to the count and returns at once. That
is sound because the two take turns: a driver waits for the emulator's reply to each call. Only the code that times a
radio sees this clock. Patience with processes and sockets, and the expiry of decisions, stay on the real one.
"""

import ctypes
import fcntl
import math
import mmap
import sys
import threading
import time
from contextlib import contextmanager
from functools import cache
from pathlib import Path

VARIABLE = "SDR_SENSE_TEST_CLOCK"
"""Names the file, for the processes that a test starts."""
_START_NS = 1000 * 10**9  # well after 0, which the drivers take for long ago
_STEP_S = 10e-6  # for each look that an emulator takes at the clock, so that no call to a radio is instant
_EMULATORS = "/hardware/emulators/"
_TIMES_A_RADIO = (
    _EMULATORS,
    "/sdr_sense/radios/",
    "/sdr_sense/calibration/bench.py",
    "/sdr_sense/cli/doctor.py",
    "/tests/emulated.py",
    "/tests/radios/live/",
)
_real_monotonic, _real_sleep = time.monotonic, time.sleep


class _Shared(ctypes.Structure):
    _fields_ = (("count_ns", ctypes.c_int64), ("is_paced", ctypes.c_bool))


class VirtualClock:
    """``monotonic`` and ``sleep`` stand in for those of ``time``."""

    def __init__(self, path):
        self.path = Path(path)
        with open(path, "a+b") as file:
            file.truncate(ctypes.sizeof(_Shared))
            self._shared = _Shared.from_buffer(mmap.mmap(file.fileno(), 0))
        self._draw_stall_s = None

    def rewind(self, is_paced):
        """Start a test. An emulator's noise depends on the time, so this gives it the same samples in every run.

        On a paced clock a sleep also takes its real time, so that the test can act between two decisions.
        """
        self._shared.count_ns, self._shared.is_paced = _START_NS, is_paced

    @contextmanager
    def stalling(self, draw_stall_s):
        """Let a drawn time pass both before and after each reading by this process's main thread."""
        self._draw_stall_s = draw_stall_s
        try:
            yield
        finally:
            self._draw_stall_s = None

    def monotonic(self):
        caller = sys._getframe(1).f_code.co_filename
        if not _times_a_radio(caller):
            return _real_monotonic()
        if _EMULATORS in caller:
            self._advance(_STEP_S)
        self._stall()
        now_s = self._shared.count_ns / 1e9
        self._stall()
        return now_s

    def sleep(self, duration_s):
        caller = sys._getframe(1).f_code.co_filename
        if self._shared.is_paced or not _times_a_radio(caller):
            _real_sleep(duration_s)
        if _times_a_radio(caller):
            self._advance(duration_s)

    def _stall(self):
        if self._draw_stall_s is not None and threading.current_thread() is threading.main_thread():
            self._advance(self._draw_stall_s())

    def _advance(self, duration_s):
        if duration_s < 0:
            raise ValueError("sleep length must be non-negative")
        # Closing the file unlocks it. An explicit unlock could be skipped by a KeyboardInterrupt, and block the others.
        with open(self.path, "rb", buffering=0) as file:
            fcntl.flock(file, fcntl.LOCK_EX)
            self._shared.count_ns += math.ceil(duration_s * 1e9)


@cache
def _times_a_radio(filename):
    return any(part in filename for part in _TIMES_A_RADIO)
