"""Reports a radio that hangs inside a call. libiio waits 5 s to open a buffer, whatever time-out it was given."""

import threading
import time
from collections.abc import Callable

_POLL_S = 0.1


class Watchdog:
    """Calls ``alarm`` from its own thread, once for each call to the radio that is overdue."""

    def __init__(self, due_s: Callable[[], float], alarm: Callable[[], None]) -> None:
        self._due_s, self._alarm = due_s, alarm
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._watch, name="watchdog", daemon=True)
        self._thread.start()

    def close(self) -> None:
        self._closing.set()
        self._thread.join()

    def _watch(self) -> None:
        reported_s = None
        while not self._closing.wait(_POLL_S):
            due_s = self._due_s()
            if due_s != reported_s and due_s < time.monotonic():
                reported_s = due_s
                self._alarm()
