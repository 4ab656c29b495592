"""The subscriber behind the dashboard. It hands the monitor every message, in the order in which they came."""

from typing import Any

import msgspec

from sdr_sense.dashboard.monitor import Monitor
from sdr_sense.stream.diagnosis import ExplainingSubscriber
from sdr_sense.stream.messages import (
    AIRTIME_TOPIC,
    MAX_MESSAGE_BYTES,
    SPECTRUM_TOPIC,
    Airtime,
    Grant,
    Message,
    Spectrum,
    Status,
)

_POLL_S = 0.1


class Feed(ExplainingSubscriber):
    def __init__(self, endpoint: str, monitor: Monitor, **options: Any) -> None:
        self._shown = monitor
        super().__init__(endpoint, **options)

    def pump(self) -> None:
        """Wait a moment for messages."""
        self.receive(_POLL_S)
        self._shown.update(None, self.status, self.health)

    def _subscribe(self) -> None:
        super()._subscribe()
        self._socket.subscribe(SPECTRUM_TOPIC)
        self._socket.subscribe(AIRTIME_TOPIC)

    def _take(self, frames: list[bytes]) -> Message | Status | None:
        if len(frames) == 2 and len(frames[1]) <= MAX_MESSAGE_BYTES:
            if frames[0] == SPECTRUM_TOPIC:
                self._shown.add_spectrum(msgspec.json.decode(frames[1], type=Spectrum))
                return None
            if frames[0] == AIRTIME_TOPIC:
                self._shown.add_airtime(msgspec.json.decode(frames[1], type=Airtime))
                return None
        message = super()._take(frames)
        while self._waiting:
            self._shown.update(self._waiting.popleft(), self.status, self.health)
        while self._withdrawals:
            self._shown.withdraw(self._withdrawals.popleft())
        if isinstance(message, Grant) and self._trust.is_trusted:
            self._shown.grant(message)
        return message
