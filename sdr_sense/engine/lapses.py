"""Withdrawing everything when the listening stops or falls behind, and doing so again in a replay."""

import math
from collections import deque
from collections.abc import Callable
from contextlib import ExitStack, suppress

from sdr_sense.engine.grants import Grants
from sdr_sense.engine.outbox import Outbox
from sdr_sense.errors import RunError
from sdr_sense.model.notes import Lapse
from sdr_sense.radios.base import Radio

_BEHIND_S = 0.02  # or half an interval, if that is longer: a listener that lags more protects nobody


class Lapses:
    """``examined`` gives the sample that the listening has reached. It takes ``round_s`` to hear all channels."""

    def __init__(
        self, radio: Radio, grants: Grants, outbox: Outbox, examined: Callable[[], int], round_s: float = 0.0
    ) -> None:
        self._clock, self._rate_hz = radio.clock, radio.sample_rate_hz
        self._grants, self._outbox, self._examined = grants, outbox, examined
        self.patience_s = max(_BEHIND_S, self._clock.interval_s / 2) + 2 * round_s
        """For how long a grant outlives its evidence."""
        self._stored = deque(radio.session.lapses if radio.session else ())
        self._noted: list[Lapse] = []
        self._is_closed = False
        self._resources = ExitStack()

    @property
    def next_stored(self) -> float:
        """The sample at which a recorded run had its next."""
        return self._stored[0].examined if self._stored else math.inf

    def start(self) -> None:
        """From now on a thread keeps an eye on the clock, since a driver can block this one."""
        if self._clock.paced:
            watchdog = self._clock.call_when_past(self._deadline_s, self._lapse_aside, _BEHIND_S / 4)
            self._resources.callback(watchdog.close)

    def close(self) -> None:
        self._resources.close()
        self._lapse_aside("stopped")
        self._is_closed = True

    def lapse(self, reason: str = "gap") -> None:
        """Withdraw everything now. Any thread may call it."""
        with self._outbox.lock:
            if not self._is_closed and self._clock.paced and math.isfinite(now_s := self._clock.now_s()):
                known = max(self._examined(), round(now_s * self._rate_hz))
                self._noted.append(Lapse(self._outbox.seq, self._examined(), known))
                self._outbox.send(self._grants.lapse(known / self._rate_hz, reason))

    def is_behind(self) -> bool:
        return self._clock.paced and self._clock.now_s() > self._deadline_s()

    def repeat(self) -> None:
        """Those of a recorded run that are due, each between the same two messages as then."""
        while self.next_stored <= self._examined() and self._stored[0].seq <= self._outbox.seq:
            self._noted.append(lapse := self._stored.popleft())
            with self._outbox.lock:
                self._outbox.send(self._grants.lapse(lapse.known / self._rate_hz, "gap"))

    def take_noted(self) -> list[Lapse]:
        with self._outbox.lock:
            noted, self._noted = self._noted, []
        return noted

    def _deadline_s(self) -> float:
        """When the listening will be too far behind. That matters only while its samples could grant something."""
        examined_s = self._examined() / self._rate_hz
        return examined_s + self.patience_s if examined_s < self._grants.lease_s else math.inf

    def _lapse_aside(self, reason: str = "gap") -> None:
        """The publisher hears of it first. If a log has failed, its next message will say so."""
        with suppress(RunError):
            self.lapse(reason)
