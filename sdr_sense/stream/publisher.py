"""The PUB socket, and the heartbeat that keeps status flowing whatever the sensing loop is doing."""

import threading
import time
import uuid
from contextlib import ExitStack
from typing import Any

import msgspec
import zmq

from sdr_sense.errors import InputError
from sdr_sense.settings.schema import StreamSettings
from sdr_sense.stream.binding import bind
from sdr_sense.stream.claims import ClaimInbox
from sdr_sense.stream.keys import read_public_keys, use_secret_key
from sdr_sense.stream.messages import (
    AIRTIME_TOPIC,
    CLAIM_TOPIC,
    SPECTRUM_TOPIC,
    STATUS_TOPIC,
    Airtime,
    Claim,
    ClaimNotice,
    Message,
    Sensitivity,
    SensorReport,
    Spectrum,
    State,
    Status,
    topic_of,
)
from sdr_sense.stream.pdu import Pdus

_HEARTBEAT_S = 0.5
_JOIN_S = 0.3  # a waiting subscriber retries every 0.1 to 0.2 s
_LINGER_MS = 200
_DOMAIN = "sdr-sense"
_QUEUE_BYTES = 16 * 2**20


class Publisher:
    """Sends decisions and status. A subscriber that falls behind loses messages; it never blocks the sender."""

    def __init__(self, settings: StreamSettings, channels: int) -> None:
        self.sensor_id = settings.sensor_id
        self.run_id = uuid.uuid4().hex
        self.settings: dict[str, Any] = {}
        self.counters: dict[str, int] = {}
        self.sensitivity: dict[str, Sensitivity] = {}
        self.sensors: list[SensorReport] = []
        self.claims_endpoint: str | None = None
        self.endpoint: str | None = None
        self.claims: ClaimInbox | None = None
        self._state: State = "starting"
        self._fault: str | None = None
        self._lock = threading.Lock()
        self._sockets: list[zmq.Socket[bytes]] = []
        self._pdu_socket: zmq.Socket[bytes] | None = None
        self._pdus = Pdus()
        if settings.allowed_keys and settings.secret_key is None:
            raise InputError("stream.allowed_keys needs stream.secret_key; give --secret-key")
        with ExitStack() as resources:
            context: zmq.Context[zmq.Socket[bytes]] = zmq.Context()
            self._context = context
            resources.callback(context.term)
            context.sndhwm, context.linger = min(1000, _QUEUE_BYTES // (500 + 150 * channels)), _LINGER_MS
            context.setsockopt(zmq.MAXMSGSIZE, 4096)  # subscribers only ever send subscriptions and claims
            if settings.gnuradio is not None and settings.gnuradio.lower() != "none":
                self._pdu_socket = resources.enter_context(context.socket(zmq.PUB))
                bind(self._pdu_socket, settings.gnuradio, settings.allow_insecure)
            if settings.secret_key is not None:
                _authenticate(context, settings.allowed_keys, resources)
            if settings.claims is not None and settings.claims.lower() != "none":
                inbox = _bound(context, zmq.PULL, settings.claims, settings, resources)
                self.claims = ClaimInbox(inbox, channels, self._tell_claim)
                self.claims_endpoint = inbox.getsockopt_string(zmq.LAST_ENDPOINT)
            if settings.publish.lower() != "none":
                self._sockets.append(_bound(context, zmq.PUB, settings.publish, settings, resources))
                self.endpoint = self._sockets[0].getsockopt_string(zmq.LAST_ENDPOINT)
            closing = threading.Event()
            heart = threading.Thread(target=self._beat, args=[closing], name="status", daemon=True)
            heart.start()
            resources.callback(heart.join)
            resources.callback(closing.set)
            self._resources = resources.pop_all()
        self._bound_s = time.monotonic()

    def wait_for_joiners(self) -> None:
        """Give subscribers that were started first the time to connect, so that they get decision 0."""
        if self._sockets or self._pdu_socket is not None:
            time.sleep(max(0.0, self._bound_s + _JOIN_S - time.monotonic()))

    def put(self, message: Message) -> None:
        """Publish a message."""
        self._send(topic_of(message), message)
        if self._pdu_socket is not None:
            self._pdu_socket.send(self._pdus.after(message))

    @property
    def is_publishing(self) -> bool:
        return bool(self._sockets)

    def publish_locally(self) -> str:
        """Also publish on a free port of this machine, without CURVE. Returns its endpoint."""
        socket = self._context.socket(zmq.PUB)
        self._resources.callback(self._close_socket, socket)
        bind(socket, "tcp://127.0.0.1:*", may_be_remote=False)
        with self._lock:
            self._sockets.append(socket)
        self._bound_s = time.monotonic()
        return socket.getsockopt_string(zmq.LAST_ENDPOINT)

    def send_spectrum(self, spectrum: Spectrum) -> None:
        self._send(SPECTRUM_TOPIC, spectrum)

    def send_airtime(self, airtime: Airtime) -> None:
        self._send(AIRTIME_TOPIC, airtime)

    def report(self, state: State, fault: str | None = None) -> None:
        """Change the state, and publish it at once."""
        if (state, fault) != (self._state, self._fault):
            self._state, self._fault = state, fault
            self.send_status()

    def close(self) -> None:
        """Publish that the sensor has stopped, with the fault if there is one, and release the port."""
        self.report("stopped", self._fault)
        self._resources.close()

    def _beat(self, closing: threading.Event) -> None:
        while not closing.wait(_HEARTBEAT_S):
            if self._sockets:
                self.send_status()

    def send_status(self) -> None:
        status = Status(
            version=1,
            sensor_id=self.sensor_id,
            run_id=self.run_id,
            unix_ns=time.time_ns(),
            state=self._state,
            fault=self._fault,
            settings=self.settings,
            counters=self.counters.copy(),
            sensitivity=self.sensitivity,
            sensors=self.sensors,
        )
        self._send(STATUS_TOPIC, status)

    def _tell_claim(self, claim: Claim) -> None:
        notice = ClaimNotice(**msgspec.structs.asdict(claim), sensor_id=self.sensor_id, run_id=self.run_id)
        self._send(CLAIM_TOPIC, notice)

    def _send(self, topic: bytes, message: Message | Status | Spectrum | Airtime | ClaimNotice) -> None:
        if self._sockets:
            body = msgspec.json.encode(message)
            with self._lock:
                for socket in self._sockets:
                    socket.send(topic, zmq.SNDMORE)
                    socket.send(body)

    def _close_socket(self, socket: zmq.Socket[bytes]) -> None:
        with self._lock:
            self._sockets = [other for other in self._sockets if other is not socket]
            socket.close()


class _AllowedKeys:
    """What ZeroMQ's authenticator asks about each client."""

    def __init__(self, keys: set[bytes]) -> None:
        self._keys = keys

    def callback(self, _domain: str, key: bytes) -> bool:
        return key in self._keys


def _bound(
    context: zmq.Context[zmq.Socket[bytes]], kind: int, endpoint: str, settings: StreamSettings, resources: ExitStack
) -> zmq.Socket[bytes]:
    """It closes before the authenticator stops, since without one it would admit anyone."""
    socket = resources.enter_context(context.socket(kind))
    if settings.secret_key is not None:
        use_secret_key(socket, settings.secret_key)
        socket.curve_server, socket.zap_domain = True, _DOMAIN.encode()
    bind(socket, endpoint, settings.allow_insecure or settings.secret_key is not None)
    return socket


def _authenticate(
    context: zmq.Context[zmq.Socket[bytes]], allowed: str | tuple[str, ...], resources: ExitStack
) -> None:
    from zmq.auth.thread import ThreadAuthenticator  # slow to import

    keys = read_public_keys([allowed] if isinstance(allowed, str) else allowed)
    if not keys:
        raise InputError("stream.allowed_keys names no key, so nobody could subscribe; give --allowed-keys")
    authenticator = ThreadAuthenticator(context)
    authenticator.start()
    resources.callback(authenticator.stop)
    authenticator.configure_curve_callback(_DOMAIN, _AllowedKeys(keys))
