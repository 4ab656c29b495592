"""The PUB socket, and the heartbeat that keeps status flowing whatever the sensing loop is doing."""

import errno
import threading
import time
import uuid
from typing import Any

import msgspec
import zmq

from sdr_sense._errors import InputError
from sdr_sense.stream._messages import DECISION_TOPIC, STATUS_TOPIC, Decision, State, Status

_HEARTBEAT_S = 0.5
_JOIN_S = 0.3  # a waiting subscriber retries every 0.1 to 0.2 s
_LINGER_MS = 200
_QUEUE_BYTES = 16 * 2**20


class Publisher:
    """Sends decisions and status. A subscriber that falls behind loses messages; it never blocks the sender."""

    def __init__(self, endpoint: str, sensor_id: str, channels: int) -> None:
        self.sensor_id = sensor_id
        self.run_id = uuid.uuid4().hex
        self.settings: dict[str, Any] = {}
        self.counters: dict[str, int] = {}
        self.endpoint = endpoint
        self._state: State = "starting"
        self._fault: str | None = None
        self._lock = threading.Lock()
        self._closing = threading.Event()
        self._socket: zmq.Socket[bytes] | None = None
        self._bound_s = time.monotonic()
        if endpoint.lower() != "none":
            self._socket = _bind(endpoint, queue=min(1000, _QUEUE_BYTES // (500 + 150 * channels)))
            self.endpoint = self._socket.getsockopt_string(zmq.LAST_ENDPOINT)
            self._heart = threading.Thread(target=self._beat, name="status", daemon=True)
            self._heart.start()

    def wait_for_joiners(self) -> None:
        """Give subscribers that were started first the time to connect, so that they get decision 0."""
        if self._socket is not None:
            time.sleep(max(0.0, self._bound_s + _JOIN_S - time.monotonic()))

    def decide(self, decision: Decision) -> None:
        """Publish a decision."""
        self._send(DECISION_TOPIC, decision)

    def report(self, state: State, fault: str | None = None) -> None:
        """Change the state, and publish it at once."""
        if (state, fault) != (self._state, self._fault):
            self._state, self._fault = state, fault
            self._send_status()

    def close(self) -> None:
        """Publish that the sensor has stopped, with the fault if there is one, and release the port."""
        self.report("stopped", self._fault)
        self._closing.set()
        if self._socket is not None:
            self._heart.join()
            self._socket.close(_LINGER_MS)
            self._socket.context.term()
            self._socket = None

    def _beat(self) -> None:
        while not self._closing.wait(_HEARTBEAT_S):
            self._send_status()

    def _send_status(self) -> None:
        status = Status(
            version=1,
            sensor_id=self.sensor_id,
            run_id=self.run_id,
            unix_ns=time.time_ns(),
            state=self._state,
            fault=self._fault,
            settings=self.settings,
            counters=self.counters.copy(),
        )
        self._send(STATUS_TOPIC, status)

    def _send(self, topic: bytes, message: Decision | Status) -> None:
        if self._socket is not None:
            body = msgspec.json.encode(message)
            with self._lock:
                self._socket.send(topic, zmq.SNDMORE)
                self._socket.send(body)


def _bind(endpoint: str, queue: int) -> zmq.Socket[bytes]:
    context: zmq.Context[zmq.Socket[bytes]] = zmq.Context()
    socket = context.socket(zmq.PUB)
    socket.sndhwm = queue
    socket.maxmsgsize = 4096  # subscribers only ever send subscriptions
    socket.ipv6 = "[" in endpoint
    try:
        socket.bind(endpoint.replace("://localhost:", "://127.0.0.1:"))
    except zmq.ZMQError as error:
        context.destroy(0)
        if error.errno == errno.EADDRINUSE:
            raise InputError(
                f"cannot publish on {endpoint}: the address is already in use. "
                "Stop the other program, or choose another port with --publish"
            ) from None
        raise InputError(
            f"cannot publish on {endpoint!r}: {zmq.strerror(error.errno or 0)}. "
            "An endpoint looks like tcp://127.0.0.1:5556"
        ) from None
    return socket
