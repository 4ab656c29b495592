"""CURVE keys, in ZeroMQ's certificate format, and the rule that open endpoints stay on this machine."""

import ipaddress
import os
import re
from collections.abc import Iterable
from pathlib import Path

import zmq

from sdr_sense.errors import InputError
from sdr_sense.files import atomic_write, read_text

KeyFile = str | os.PathLike[str]
_Z85_KEY = r"[0-9a-zA-Z.\-:+=^!/*?&<>()\[\]{}@%$#]{40}"
_MAX_BYTES = 2**16


def make_keys(stem: Path) -> tuple[Path, Path]:
    """Write ``STEM.key``, which may be handed out, and ``STEM.key_secret``, which only its owner can read."""
    if not stem.name.strip("."):
        raise InputError("a key pair needs a name, such as 'sensor'")
    paths = Path(f"{stem}.key"), Path(f"{stem}.key_secret")
    for taken in filter(os.path.lexists, paths):
        raise InputError(f"{taken} exists already, and a key is never replaced")
    public, secret = (key.decode() for key in zmq.curve_keypair())
    text = f'# ZeroMQ CURVE certificate\nmetadata\ncurve\n    public-key = "{public}"\n'
    with atomic_write(paths[1], mode=0o600) as file:
        file.write(f'{text}    secret-key = "{secret}"\n'.encode())
    with atomic_write(paths[0]) as file:
        file.write(text.encode())
    return paths


def read_key(path: KeyFile, kind: str) -> bytes:
    """The ``public`` or ``secret`` key in a certificate."""
    text = read_text(Path(path).expanduser(), _MAX_BYTES)
    found = re.search(rf"""^\s*{kind}-key\s*=\s*["']?({_Z85_KEY})["']?\s*$""", text, re.MULTILINE | re.IGNORECASE)
    if found is None:
        suffix = ".key_secret" if kind == "secret" else ".key"
        raise InputError(f"{path} holds no {kind} key; give a {suffix} file from sdr-sense keygen")
    return found[1].encode()


def read_public_keys(paths: Iterable[KeyFile]) -> set[bytes]:
    """The keys in some certificates, or in folders of ``.key`` files."""
    files = []
    for path in (Path(path).expanduser() for path in paths):
        files += [file for file in path.iterdir() if file.suffix.lower() == ".key"] if path.is_dir() else [path]
    return {read_key(file, "public") for file in files}


def use_secret_key(socket: zmq.Socket[bytes], path: KeyFile) -> None:
    """Give a socket its identity."""
    secret = read_key(path, "secret")
    try:
        socket.curve_secretkey, socket.curve_publickey = secret, zmq.curve_public(secret)
    except zmq.ZMQError:
        raise InputError(f"the secret key in {path} is damaged") from None


def is_local(endpoint: str) -> bool:
    """Whether only this machine can reach an endpoint."""
    scheme, _, address = endpoint.partition("://")
    return scheme in ("ipc", "inproc") or (scheme == "tcp" and is_loopback(address.rpartition(":")[0]))


def is_loopback(host: str) -> bool:
    """Whether a host name or address is surely this machine. Nothing is looked up."""
    try:
        return ipaddress.ip_address(host.strip("[]")).is_loopback
    except ValueError:
        return host.lower() in ("localhost", "lo")
