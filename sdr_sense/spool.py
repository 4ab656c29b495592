"""Output through a thread of its own, so that a stuck reader or a slow disk cannot hold the radio's thread."""

import threading
from collections import deque
from collections.abc import Callable
from typing import Generic, TypeVar

_Item = TypeVar("_Item")
_NAP_S = 0.05  # how soon a wait notices a request to stop
_GRACE_S = 0.4  # how long one write may take, once the run was asked to stop


class Spool(Generic[_Item]):
    """Hands items to ``write`` in order, in batches of up to ``batch_bytes`` or of one item.

    Parameters
    ----------
    limit_bytes
        There is room while at most this much waits.
    patient
        Whether ``offer`` waits for room. Only a run that is not paced can afford that.
    gather_s
        How long the thread rests once it has caught up, unless the room gets short. Waking it for each small item
        costs a fast run several percent.
    """

    def __init__(
        self,
        write: Callable[[list[_Item]], None],
        limit_bytes: int,
        patient: bool,
        should_stop: Callable[[], bool],
        batch_bytes: int = 0,
        gather_s: float = 0.0,
    ) -> None:
        self.error: Exception | None = None
        """What ``write`` raised. Nothing is written after that."""
        self._write, self._should_stop = write, should_stop
        self._limit_bytes, self._batch_bytes, self._patient = limit_bytes, batch_bytes, patient
        self._waiting: deque[tuple[_Item, int]] = deque()
        self._unwritten_bytes = 0
        self._closing = False
        self._changed = threading.Condition()
        self._gather_s, self._urgent = gather_s, threading.Event()
        self._thread = threading.Thread(target=self._work, name="spool", daemon=True)
        self._thread.start()

    def offer(self, item: _Item, size_bytes: int) -> bool:
        """Queue an item. False if there was no room for it, or writing has failed."""
        with self._changed:
            while self._patient and self._is_full() and self.error is None and not self._should_stop():
                self._changed.wait(_NAP_S)
            if self.error is not None or (self._is_full() and not self._patient):
                return False
            self._waiting.append((item, size_bytes))
            self._unwritten_bytes += size_bytes
            if self._gather_s and self._unwritten_bytes > self._limit_bytes / 2:
                self._urgent.set()
            self._changed.notify_all()
        return True

    def close(self) -> bool:
        """Wait for the rest to be written. Once asked to stop, wait only while that goes on. False if given up."""
        with self._changed:
            self._closing = True
            self._urgent.set()
            self._changed.notify_all()
        while self._thread.is_alive() and not self._should_stop():
            self._thread.join(_NAP_S)
        before_bytes = None
        while self._thread.is_alive() and self._unwritten_bytes != before_bytes:
            before_bytes = self._unwritten_bytes
            self._thread.join(_GRACE_S)
        return not self._thread.is_alive()

    def _is_full(self) -> bool:
        return self._unwritten_bytes > self._limit_bytes

    def _work(self) -> None:
        while batch := self._take():
            try:
                self._write([item for item, _ in batch])
            except Exception as error:
                self.error = error
                return
            with self._changed:
                self._unwritten_bytes -= sum(size_bytes for _, size_bytes in batch)
                self._changed.notify_all()
                should_rest = self._gather_s > 0 and not (self._waiting or self._closing)
                self._urgent.clear()
            if should_rest:
                self._urgent.wait(self._gather_s)

    def _take(self) -> list[tuple[_Item, int]]:
        with self._changed:
            self._changed.wait_for(lambda: self._waiting or self._closing)
            batch: list[tuple[_Item, int]] = []
            total_bytes = 0
            while self._waiting and (not batch or total_bytes + self._waiting[0][1] <= self._batch_bytes):
                batch.append(self._waiting.popleft())
                total_bytes += batch[-1][1]
            return batch
