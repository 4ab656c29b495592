"""Reports a radio that hangs inside a call. libiio waits 5 s to open a buffer, whatever time-out it was given."""

import threading
import time
from collections.abc import Callable

_POLL_S = 0.1


class Watchdog:
    """Calls ``alarm`` from its own thread, once for each deadline that is missed.

    It wakes at a deadline that it knows of, and every ``poll_s`` to learn of new ones.
    """

    def __init__(self, due_s: Callable[[], float], alarm: Callable[[], None], poll_s: float = _POLL_S) -> None:
        self._due_s, self._alarm, self._poll_s = due_s, alarm, poll_s
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._watch, name="watchdog", daemon=True)
        self._thread.start()

    def close(self) -> None:
        self._closing.set()
        self._thread.join()

    def _watch(self) -> None:
        reported_s, nap_s = None, self._poll_s
        while not self._closing.wait(nap_s):
            now_s = time.monotonic()  # read first, so that a stall of this thread misses no deadline
            due_s = self._due_s()
            nap_s = min(self._poll_s, due_s - now_s) if due_s > now_s else self._poll_s
            if due_s != reported_s and due_s < now_s:
                reported_s = due_s
                self._alarm()
