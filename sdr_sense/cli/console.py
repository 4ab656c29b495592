"""A run's stdout and stderr, which a stuck reader cannot turn into a stuck radio."""

import atexit
import io
import logging
import os
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stdout, suppress
from typing import Any, TextIO

from sdr_sense.engine.sinks import Outlet
from sdr_sense.errors import RunError

_FIRST_NOTICE_S, _NOTICE_S = 5.0, 30.0
_log = logging.getLogger(__name__)


class _Standard(Outlet):
    """Stands in for stdout or stderr."""

    def __init__(self, name: str, descriptor: int, patient: bool, should_stop: Callable[[], bool]) -> None:
        super().__init__(name, lambda: descriptor, patient, should_stop)
        self._descriptor = descriptor

    def fileno(self) -> int:
        return self._descriptor

    def isatty(self) -> bool:
        return os.isatty(self._descriptor)


class _Stderr(_Standard):
    def write(self, data: Any) -> int:
        with suppress(OSError, RunError):  # losing the notes is no reason to end a run
            super().write(data)
        return len(data)

    def drain(self) -> None:
        with suppress(OSError, RunError):
            super().drain()


def _as_text(outlet: Outlet, like: TextIO) -> TextIO:
    return io.TextIOWrapper(outlet, like.encoding, "backslashreplace", line_buffering=True)  # type: ignore[type-var]


def spool_stderr(should_stop: Callable[[], bool]) -> None:
    """Replace stderr for the rest of the process, so that a closing error cannot block either."""
    outlet = _Stderr("stderr", sys.stderr.fileno(), False, should_stop)
    sys.stderr = _as_text(outlet, sys.stderr)
    atexit.register(outlet.drain)


@contextmanager
def spooled_stdout(patient: bool, should_stop: Callable[[], bool]) -> Iterator[None]:
    """Replace stdout, and at the end wait for its reader."""
    outlet = _Standard("stdout", sys.stdout.fileno(), patient, should_stop)
    try:
        with redirect_stdout(_as_text(outlet, sys.stdout)):
            yield
    finally:
        outlet.drain()


class Waiting:
    """Says now and then that the first decision is still to come, and why."""

    def __init__(self) -> None:
        self._reason: Callable[[], str] = lambda: "The radio is being opened."
        self._over = threading.Event()
        threading.Thread(target=self._tell, name="waiting", daemon=True).start()

    def describe(self, reason: Callable[[], str]) -> None:
        self._reason = reason

    def end(self) -> None:
        if not self._over.is_set():
            self._over.set()

    def _tell(self) -> None:
        waited_s, pause_s = 0.0, _FIRST_NOTICE_S
        while not self._over.wait(pause_s):
            waited_s, pause_s = waited_s + pause_s, _NOTICE_S
            _log.info(f"No decision after {waited_s:.0f} s. {self._reason()}")


@contextmanager
def still_working() -> Iterator[Waiting]:
    waiting = Waiting()
    try:
        yield waiting
    finally:
        waiting.end()
