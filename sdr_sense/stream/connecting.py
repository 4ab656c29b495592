"""Connecting to a sensor."""

import zmq

from sdr_sense.errors import InputError
from sdr_sense.stream.endpoints import complete_endpoint
from sdr_sense.stream.keys import KeyFile, read_key, use_secret_key
from sdr_sense.stream.messages import (
    DECISION_TOPIC,
    DEFAULT_ENDPOINT,
    GRANT_TOPIC,
    MAX_MESSAGE_BYTES,
    PLAN_DECISION_TOPIC,
    STATUS_TOPIC,
    WITHDRAW_TOPIC,
)

QUEUE = 1000
"""Messages that wait for a subscriber."""


def subscribe(socket: zmq.Socket[bytes]) -> None:
    """To all that bears on which channels may be used."""
    socket.rcvhwm = QUEUE
    socket.set(zmq.MAXMSGSIZE, 16 * MAX_MESSAGE_BYTES)
    for topic in DECISION_TOPIC, PLAN_DECISION_TOPIC, STATUS_TOPIC, WITHDRAW_TOPIC, GRANT_TOPIC:
        socket.subscribe(topic)


def connect(socket: zmq.Socket[bytes], endpoint: str, sensor_key: KeyFile | None, secret_key: KeyFile | None) -> None:
    """Raises InputError with the cause. The other end need not be there yet."""
    endpoint = complete_endpoint(endpoint)
    port = endpoint.rpartition(":")[2]
    if endpoint.startswith("tcp://") and port.isdecimal() and not 0 < int(port) < 2**16:
        raise InputError(f"cannot connect to {endpoint!r}: ports go from 1 to 65535")
    socket.ipv6 = "[" in endpoint
    socket.tcp_keepalive = socket.tcp_keepalive_intvl = 1  # a host that loses power closes no connection
    socket.tcp_keepalive_idle = socket.tcp_keepalive_cnt = 5
    try:
        if sensor_key is not None and secret_key is not None:
            use_secret_key(socket, secret_key)
            socket.curve_serverkey = read_key(sensor_key, "public")
        socket.connect(endpoint)
    except zmq.ZMQError as error:
        raise InputError(
            f"cannot connect to {endpoint!r}: {error}; an endpoint looks like {DEFAULT_ENDPOINT}"
        ) from None
