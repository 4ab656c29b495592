"""Endpoints as people type them."""

import re

_HOST_AND_PORT = re.compile(r"(?:(?P<host>[\w.*-]*|\[[\w:.%]+\]):)?(?P<port>[0-9]+)")


def complete_endpoint(text: str) -> str:
    """``HOST:PORT`` means TCP, and a port alone means loopback. Anything else stays as it is."""
    text = text.strip()
    if match := _HOST_AND_PORT.fullmatch(text):
        return f"tcp://{match['host'] or '127.0.0.1'}:{match['port']}"
    scheme, separator, address = text.partition("://")
    return scheme.lower() + separator + address if separator else text
