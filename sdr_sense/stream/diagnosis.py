"""A subscriber for people, which says why nothing comes."""

import logging
import time
from contextlib import suppress
from typing import Any

import zmq
from zmq.utils.monitor import recv_monitor_message

from sdr_sense.stream.messages import Decision, Message, Status
from sdr_sense.stream.subscriber import Subscriber

_PATIENCE_S = 2.0  # a sensor sends its status at least once a second
_POLL_S = 0.2
_REFUSALS = zmq.Event.HANDSHAKE_FAILED_NO_DETAIL | zmq.Event.HANDSHAKE_FAILED_PROTOCOL | zmq.Event.HANDSHAKE_FAILED_AUTH
_log = logging.getLogger(__name__)


class ExplainingSubscriber(Subscriber):
    """Returns every decision. While ``receive`` waits in vain, it warns once of each cause."""

    def __init__(self, endpoint: str, **options: Any) -> None:
        self._endpoint, self._has_keys = endpoint, options.get("sensor_key") is not None
        self._monitor: zmq.Socket[bytes] | None = None
        self._connected = self._refused = self._understood = False
        self._heard_s = time.monotonic()
        self._said: str | None = None
        super().__init__(endpoint, skip_backlog=False, **options)

    def receive(self, timeout_s: float | None = None) -> Decision | None:
        while True:
            decision = super().receive(_POLL_S if timeout_s is None else timeout_s)
            self._explain(decision)
            if decision is not None or timeout_s is not None:
                return decision

    def close(self) -> None:
        if self._monitor is not None and not self._socket.closed:
            self._socket.disable_monitor()
            self._monitor.close(0)
        super().close()

    def _subscribe(self) -> None:
        events = zmq.Event.CONNECTED | zmq.Event.CONNECT_RETRIED | zmq.Event.HANDSHAKE_SUCCEEDED | _REFUSALS
        self._monitor = self._socket.get_monitor_socket(events)
        super()._subscribe()

    def _take(self, frames: list[bytes]) -> Message | Status | None:
        self._understood = False
        message = super()._take(frames)
        self._heard_s, self._understood, self._said = time.monotonic(), True, None
        return message

    def _explain(self, decision: Decision | None) -> None:
        self._read_events()
        if decision is None and time.monotonic() - self._heard_s > _PATIENCE_S and self._said != self._cause():
            self._said = self._cause()
            _log.warning(f"{self._said} Still trying.")

    def _read_events(self) -> None:
        assert self._monitor is not None
        with suppress(zmq.Again):
            while True:
                event = recv_monitor_message(self._monitor, zmq.NOBLOCK)["event"]
                if event & _REFUSALS:
                    self._refused = True
                elif event == zmq.Event.HANDSHAKE_SUCCEEDED:
                    self._refused = False
                else:
                    self._connected = event == zmq.Event.CONNECTED

    def _cause(self) -> str:
        if self._refused and self._has_keys:
            return f"{self._endpoint} refused these keys, uses none, or is no sensor; check the keys on both sides."
        if self._refused:
            return f"{self._endpoint} refused the connection. If it uses CURVE, give --sensor-key and --secret-key."
        if not self._connected:
            return f"Nothing is listening at {self._endpoint}; check the port, and that the sensor runs."
        if self.health.malformed and not self._understood:
            return f"{self._endpoint} sends messages that this release cannot read."
        return f"{self._endpoint} is open but sends no decision or status; it may not be a sensor."
