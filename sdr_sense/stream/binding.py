"""Binding an endpoint, without opening it to other hosts or taking it from anyone."""

import errno
import os
import socket as sockets
import stat

import zmq

from sdr_sense.errors import InputError
from sdr_sense.stream.endpoints import complete_endpoint
from sdr_sense.stream.keys import is_local
from sdr_sense.stream.messages import DEFAULT_ENDPOINT


def bind(socket: zmq.Socket[bytes], endpoint: str, may_be_remote: bool) -> None:
    """Raises InputError with the cause."""
    endpoint = complete_endpoint(endpoint)
    if "://" not in endpoint:
        raise InputError(f"cannot publish on {endpoint!r}; an endpoint looks like {DEFAULT_ENDPOINT}")
    if not (may_be_remote or is_local(endpoint)):
        raise InputError(
            f"{endpoint} can be reached from other hosts, where a forged 'idle' would make someone transmit. "
            "Give --secret-key and --allowed-keys (GNU Radio's endpoint cannot use them), or else --allow-insecure"
        )
    if endpoint.startswith("ipc://"):
        _require_vacant(endpoint)
    socket.ipv6 = "[" in endpoint
    try:
        socket.bind(endpoint.replace("://localhost:", "://127.0.0.1:"))
    except zmq.ZMQError as error:
        if error.errno == errno.EADDRINUSE:
            raise _in_use(endpoint) from None
        raise InputError(
            f"cannot publish on {endpoint!r}: {zmq.strerror(error.errno or 0)}; "
            f"an endpoint looks like {DEFAULT_ENDPOINT}"
        ) from None


def _in_use(endpoint: str) -> InputError:
    return InputError(
        f"cannot publish on {endpoint}: the address is already in use. Stop the other program, or choose another"
    )


def _require_vacant(endpoint: str) -> None:
    """ZeroMQ deletes whatever lies at an ipc path. Only a socket that nobody listens on may go."""
    path = endpoint.removeprefix("ipc://")
    if not os.path.lexists(path):
        return
    if not stat.S_ISSOCK(os.lstat(path).st_mode):
        raise InputError(f"cannot publish on {endpoint}: {path} exists and is not a socket; choose another path")
    with sockets.socket(sockets.AF_UNIX) as probe:
        probe.setblocking(False)
        if probe.connect_ex(path) != errno.ECONNREFUSED:
            raise _in_use(endpoint)
