"""The endpoint at which a MAC announces its own transmissions: a ZeroMQ PULL socket, one frame of JSON a claim."""

from contextlib import suppress

import msgspec
import zmq

from sdr_sense.stream.messages import Claim

_MOST_AT_ONCE = 4096  # a flood must not hold the radio's thread
_CLAIMS = msgspec.json.Decoder(Claim)


class ClaimInbox:
    """Reads a socket that is bound already. Use it from one thread."""

    def __init__(self, socket: zmq.Socket[bytes]) -> None:
        self._socket = socket
        self.received = self.malformed = 0

    def fileno(self) -> int:
        """It becomes readable when a claim may have come since the last ``take``."""
        return self._socket.fileno()

    def take(self) -> list[Claim]:
        """The claims that have come since the last call. It never blocks."""
        claims = []
        for _ in range(_MOST_AT_ONCE):
            if not self._socket.getsockopt(zmq.EVENTS):
                break
            with suppress(zmq.Again):
                try:
                    claims.append(_CLAIMS.decode(self._socket.recv(zmq.NOBLOCK)))
                    self.received += 1
                except (ValueError, RecursionError, msgspec.DecodeError):
                    self.malformed += 1
        return claims
