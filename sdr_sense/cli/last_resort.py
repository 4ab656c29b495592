"""Ending a process whose main thread is stuck inside a driver, where Python can run no signal handler."""

import math
import os
import select
import signal
import socket
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass

_AFTER_SIGNAL_S = 6.0  # libiio may take 5 s to give up, and only then can the transmitter be switched off
_LONGEST_HANG_S = 20.0
_POLL_S = 0.2
_EXCUSE = b"sdr-sense: a call into the radio's driver never returned. If the radio was transmitting, it may still be.\n"


@dataclass
class Vigil:
    overdue_s: Callable[[], float] | None = None
    """By how long the present call into the driver is overdue. None while the radio is being opened."""


@contextmanager
def exit_if_stuck() -> Iterator[Vigil]:
    """Exit with status 1, so that a supervisor can start afresh. Use it in the main thread."""
    vigil = Vigil()
    reader, writer = socket.socketpair()
    with reader, writer:
        writer.setblocking(False)
        previous = signal.set_wakeup_fd(writer.fileno(), warn_on_full_buffer=False)
        thread = threading.Thread(target=_keep, args=[vigil, reader], name="last resort", daemon=True)
        thread.start()
        try:
            yield vigil
        finally:
            signal.set_wakeup_fd(previous)
            writer.shutdown(socket.SHUT_WR)
            thread.join()


def _keep(vigil: Vigil, signals: socket.socket) -> None:
    signalled_s = math.inf
    while True:
        if select.select([signals], [], [], _POLL_S)[0]:
            if not signals.recv(64):
                return
            signalled_s = min(signalled_s, time.monotonic())
        is_wanted = time.monotonic() > signalled_s + _AFTER_SIGNAL_S
        if vigil.overdue_s is None:
            is_stuck = is_wanted
        else:
            is_stuck = vigil.overdue_s() > (_AFTER_SIGNAL_S if is_wanted else _LONGEST_HANG_S)
        if is_stuck:
            with suppress(OSError):
                os.set_blocking(2, False)
                os.write(2, _EXCUSE)
                os.set_blocking(2, True)
            os._exit(1)
