"""Stream time: seconds since interval 0 began."""

import os
import select
import time
from collections.abc import Callable

from sdr_sense.errors import Stopped
from sdr_sense.radios.watchdog import Watchdog

_NAP_S = 0.05  # how soon a wait notices a request to stop
_DELIVERY_S = 5e-4  # a decision with less time left than this would reach a subscriber too late


class Clock:
    """Ties stream time to the host's clock.

    Parameters
    ----------
    paced
        Whether time passes as on the wall. Otherwise the clock is set to each interval's start and nothing waits.
    spin
        Whether to wait awake. That takes a whole core, but keeps its caches warm and saves the waking.
    """

    def __init__(
        self,
        interval_s: float = 1.0,
        paced: bool = False,
        spin: bool = False,
        should_stop: Callable[[], bool] = lambda: False,
    ) -> None:
        self.interval_s = interval_s
        self.paced = paced
        self.should_stop = should_stop
        self.zero_s = 0.0
        """Time 0 by ``time.monotonic()``."""
        self.end_s = 0.0
        """The end of the present interval."""
        self.aligned = False
        """Whether to start where the time since 1970 is a whole number of intervals."""
        self.first_interval: int | None = None
        """That number, once an aligned clock has started."""
        self._spin = spin

    def start(self) -> None:
        """Make this moment time 0, or if aligned the next boundary of an interval."""
        self.zero_s = time.monotonic()
        if self.aligned:
            interval_ns, unix_ns = round(self.interval_s * 1e9), time.time_ns()
            self.first_interval = -(-unix_ns // interval_ns)
            self.zero_s += (self.first_interval * interval_ns - unix_ns) / 1e9

    def now_s(self) -> float:
        return time.monotonic() - self.zero_s

    def begin(self, seq: int) -> None:
        """Start an interval. Raises Stopped."""
        self.check_stop()
        self.end_s = (seq + 1) * self.interval_s
        if not self.paced:
            self.zero_s = time.monotonic() - seq * self.interval_s

    def time_left_s(self, seq: int) -> float:
        """Until the end of an interval."""
        return self.time_until_s((seq + 1) * self.interval_s)

    def time_until_s(self, time_s: float) -> float:
        return time_s - self.now_s()

    def call_when_past(self, due_s: Callable[[], float], alarm: Callable[[], None], poll_s: float) -> Watchdog:
        """Have another thread call ``alarm`` once for each stream time that ``due_s`` gives and that goes by."""
        return Watchdog(lambda: self.zero_s + due_s(), alarm, poll_s)

    def is_late(self, time_left_s: float) -> bool:
        """Whether a decision with so much time left is of no use."""
        return self.paced and time_left_s <= min(_DELIVERY_S, self.interval_s / 10)

    def check_stop(self) -> None:
        """Raise Stopped if the run was asked to stop."""
        if self.should_stop():
            raise Stopped

    def wait_until(self, time_s: float, nap: Callable[[float], None] = time.sleep) -> None:
        """Sleep if paced. Raises Stopped."""
        self.check_stop()
        while self.paced and (remaining_s := time_s - self.now_s()) > 0:
            if self._spin and remaining_s < _NAP_S:
                _give_way()
            else:
                nap(min(remaining_s, _NAP_S))
            self.check_stop()


def _give_way() -> None:
    """Let other threads and processes run without going to sleep."""
    if hasattr(os, "sched_yield"):
        select.select([], [], [], 0)  # unlike sched_yield, this releases Python's lock
        os.sched_yield()
