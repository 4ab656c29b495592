"""The endpoint at which a MAC announces its own transmissions: a ZeroMQ PULL socket, one frame of JSON a claim."""

import time
from collections.abc import Callable
from contextlib import suppress

import msgspec
import zmq

from sdr_sense.stream.messages import Claim

_MOST_AT_ONCE = 4096  # a flood must not hold the radio's thread
_SHORTEST_NS = 10_000  # a shorter claim is no packet's: its length was given in another unit
_FURTHEST_NS = 86_400 * 10**9  # and so was a time more than a day away
_REPEAT_NS = 20_000_000  # a MAC's further claims on a channel are told only this often, or they would flood subscribers
_CLAIMS = msgspec.json.Decoder(Claim)


class ClaimInbox:
    """Reads a socket that is bound already, and calls ``tell`` with each claim that is news. For one thread."""

    def __init__(self, socket: zmq.Socket[bytes], channels: int, tell: Callable[[Claim], None]) -> None:
        self._socket, self._tell = socket, tell
        self.channels = channels
        self.received = self.malformed = 0
        self._told_ns: dict[tuple[str, int], int] = {}
        """By MAC and channel, the end of the claim that was last told."""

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
                if (claim := self._parse(self._socket.recv(zmq.NOBLOCK))) is None:
                    self.malformed += 1
                else:
                    self.received += 1
                    claims.append(claim)
                    self._tell_if_new(claim)
        return claims

    def _parse(self, body: bytes) -> Claim | None:
        try:
            claim = _CLAIMS.decode(body)
        except (ValueError, RecursionError, msgspec.DecodeError):
            return None
        now_ns = time.time_ns()
        is_near = claim.start_unix_ns - _FURTHEST_NS < now_ns < claim.end_unix_ns + _FURTHEST_NS
        is_long_enough = claim.end_unix_ns - claim.start_unix_ns >= _SHORTEST_NS
        return claim if claim.channel < self.channels and is_near and is_long_enough else None

    def _tell_if_new(self, claim: Claim) -> None:
        if len(self._told_ns) > _MOST_AT_ONCE:
            self._told_ns.clear()
        if abs(claim.end_unix_ns - self._told_ns.get((claim.mac_id, claim.channel), 0)) > _REPEAT_NS:
            self._told_ns[claim.mac_id, claim.channel] = claim.end_unix_ns
            self._tell(claim)
