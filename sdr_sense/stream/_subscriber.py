"""The receiving end of the stream."""

import math
import time
from collections.abc import Iterator
from typing import Self

import msgspec
import zmq

from sdr_sense._errors import InputError
from sdr_sense.stream._messages import DECISION_TOPIC, DEFAULT_ENDPOINT, MAX_MESSAGE_BYTES, Decision


class Subscriber:
    """Receives a sensor's decisions."""

    def __init__(self, endpoint: str = DEFAULT_ENDPOINT) -> None:
        self._socket: zmq.Socket[bytes] = zmq.Context.instance().socket(zmq.SUB)
        self._socket.set(zmq.MAXMSGSIZE, MAX_MESSAGE_BYTES)
        self._socket.subscribe(DECISION_TOPIC)
        try:
            self._socket.connect(endpoint)
        except zmq.ZMQError as error:
            self.close()
            raise InputError(f"cannot connect to {endpoint!r}: {error}") from None

    def receive(self, timeout_s: float | None = None) -> Decision | None:
        """The next decision, or None after ``timeout_s``. Malformed messages are dropped."""
        deadline_s = math.inf if timeout_s is None else time.monotonic() + timeout_s
        while self._socket.poll(None if timeout_s is None else math.ceil(max(0, deadline_s - time.monotonic()) * 1e3)):
            try:
                return msgspec.json.decode(self._socket.recv_multipart()[-1], type=Decision)
            except msgspec.DecodeError:
                continue
        return None

    def __iter__(self) -> Iterator[Decision]:
        return iter(self.receive, None)

    def close(self) -> None:
        """Disconnect."""
        self._socket.close(0)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
