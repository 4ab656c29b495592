"""Decisions as serialised PMTs, which GNU Radio's ZMQ SUB Message Source reads as they are."""

import struct
from collections.abc import Mapping

from sdr_sense.stream.messages import NOT_LIVE_FLAGS, Decision, Grant, Message

_SYMBOL, _INT32, _DOUBLE, _NIL, _PAIR, _DICT, _UNIFORM, _UINT64 = 0x02, 0x03, 0x04, 0x06, 0x07, 0x09, 0x0A, 0x0B
_DOUBLES = 0x09  # the kind of a uniform vector


def pdu(metadata: Mapping[str, int | float | tuple[float, ...]], data: bytes) -> bytes:
    """A pair of a dict and a u8 vector."""
    parts = [bytes([_PAIR])]
    for key, value in metadata.items():
        parts.append(struct.pack(">BBBH", _DICT, _PAIR, _SYMBOL, len(key)) + key.encode("ascii"))
        if isinstance(value, tuple):
            parts.append(struct.pack(f">BBIBB{len(value)}d", _UNIFORM, _DOUBLES, len(value), 1, 0, *value))
        elif isinstance(value, float):
            parts.append(struct.pack(">Bd", _DOUBLE, value))
        else:
            parts.append(struct.pack(">Bi", _INT32, value) if value < 2**31 else struct.pack(">BQ", _UINT64, value))
    # The vector's header is its kind (u8), its length, and one byte of padding with its count.
    return b"".join([*parts, struct.pack(">BBBIBB", _NIL, _UNIFORM, 0, len(data), 1, 0), data])


class Pdus:
    """Each PDU replaces the one before. It has one expiry, which is the earliest of its channels'."""

    def __init__(self) -> None:
        self._decision: Decision | None = None
        self._ends: dict[int, tuple[float, int]] = {}
        """For each channel that may be used, its end in stream time and on the wall clock."""

    def after(self, message: Message) -> bytes:
        """All that may be used once this message is out. The first must be a decision."""
        if isinstance(message, Decision):
            self._decision = message
            self._ends = dict.fromkeys(message.idle, (message.end_s, message.expires_unix_ns))
        else:
            named = set(message.channels)
            self._ends = {c: end for c, end in self._ends.items() if end[0] > message.at_s and c not in named}
            if isinstance(message, Grant):
                self._ends |= dict.fromkeys(named, (message.until_s, message.expires_unix_ns))
        assert self._decision is not None
        expires_unix_ns = min((unix_ns for _, unix_ns in self._ends.values()), default=self._decision.expires_unix_ns)
        return _pdu_of(self._decision, set(self._ends), expires_unix_ns)


def _pdu_of(decision: Decision, idle: set[int], expires_unix_ns: int) -> bytes:
    """One byte a channel: 1 if it is idle, else 0. No text goes in, since GNU Radio never frees a symbol."""
    place: dict[str, float | tuple[float, ...]] = {"centers_hz": decision.centers_hz, "widths_hz": decision.widths_hz}
    if decision.version == 1:
        place = {"first_center_hz": float(decision.center_hz(0)), "channel_width_hz": float(decision.width_hz(0))}
    metadata = {
        "seq": decision.seq,
        "expires_unix_ns": expires_unix_ns,
        **place,
        "live": int(NOT_LIVE_FLAGS.isdisjoint(decision.flags)),
        "withdrawn": len(set(decision.idle) - idle),
    }
    return pdu(metadata, bytes(channel in idle for channel in range(len(decision.states))))
