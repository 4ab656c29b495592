"""Reading what a driver's C library prints. Some failures are reported in no other way."""

import ctypes as c
import logging
import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cache

_STDERR_NAMES = "stderr", "__stderrp"  # in Linux's C library, and in those of macOS and the BSDs
_MOST_BYTES = 1 << 16  # what a pipe holds
_one_at_a_time = threading.RLock()
_log = logging.getLogger(__name__)


@dataclass
class Output:
    text: str = ""
    """It is filled in when the block ends."""


@contextmanager
def driver_output() -> Iterator[Output]:
    """Take what C code prints to ``stderr`` within the block. Python's own output and the descriptor are left alone."""
    output = Output()
    with _one_at_a_time:
        if (diversion := _diversion()) is None:
            yield output
            return
        stderr, pipe_file, reader = diversion
        usual, stderr.value = stderr.value, pipe_file
        try:
            yield output
        finally:
            stderr.value = usual
            with suppress(BlockingIOError):
                output.text = os.read(reader, _MOST_BYTES).decode(errors="replace")
                _log.debug(output.text)


@cache
def _diversion() -> tuple[c.c_void_p, int, int] | None:
    """C's variable ``stderr``, a file to put into it, and the descriptor that reads the file. None if there is none.

    The file is never closed, since a driver's thread may still be writing to it.
    """
    if os.name != "posix":
        return None
    libc = c.CDLL(None)
    name = next((name for name in _STDERR_NAMES if hasattr(libc, name)), None)
    is_musl = name == "stderr" and not hasattr(libc, "gnu_get_libc_version")  # whose variable is read-only
    if name is None or is_musl:
        return None
    reader, writer = os.pipe()
    os.set_blocking(reader, False)
    os.set_blocking(writer, False)
    libc.fdopen.restype = c.c_void_p
    pipe_file = libc.fdopen(writer, b"w")
    libc.setbuf(c.c_void_p(pipe_file), None)
    return c.c_void_p.in_dll(libc, name), pipe_file, reader
