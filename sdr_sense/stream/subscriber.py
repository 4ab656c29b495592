"""The receiving end of the stream."""

import math
import operator
import time
from collections import deque
from collections.abc import Callable, Iterator
from typing import NamedTuple, Self, TypeVar

import msgspec
import zmq
from msgspec.structs import replace

from sdr_sense.errors import InputError
from sdr_sense.stream.choosing import Chooser
from sdr_sense.stream.connecting import QUEUE, connect, subscribe
from sdr_sense.stream.keys import KeyFile
from sdr_sense.stream.messages import (
    CLAIM_TOPIC,
    DEFAULT_ENDPOINT,
    Claim,
    ClaimNotice,
    Decision,
    Grant,
    Message,
    Status,
    Withdrawal,
    parse_frames,
    require_claim_length,
)
from sdr_sense.stream.trust import Health, Trust

Taken = TypeVar("Taken")
GAP_S = 1e-3
"""Between two packets: the watch needs about 0.7 ms to call a channel of 100 kHz quiet."""
_GUARD_S = 1e-3  # a grant must outlast a packet by this much, since a transmitter starts and stops late
_WAKING_S = 2.5e-4  # a sleep overruns by about this much, so the end of a gap is waited for awake


class Turn(NamedTuple):
    """Leave to send one packet, now."""

    channel: int
    center_hz: float
    until_unix_ns: int
    """The packet, and any answer to it, must be over by then."""


class Connection:
    """What the blocking and the asyncio subscriber share.

    Parameters
    ----------
    endpoint
        The sensor's. It need not be running yet, and may restart.
    sensor_key, secret_key
        For CURVE, the sensor's ``.key`` file and this subscriber's ``.key_secret`` file.
    clock_margin_s
        The most that this host's clock may lag the sensor's. Decisions are given up that much sooner.
    skip_backlog
        Whether ``receive`` gives only the newest of the decisions that are waiting. A logger wants False.
    live_only
        Whether to offer nothing from a simulation or a replay. A MAC that really transmits wants True.
    claims
        The endpoint that the sensor was given with ``--claims``, for a MAC that will call ``claim``.

    Expiry is a time on the sensor's wall clock. On another host, keep the clocks together with NTP or PTP, and state
    the worst error. Whatever the clocks say, a decision is given up one interval after it was first read.
    Use a subscriber from one thread only.
    """

    def __init__(
        self,
        endpoint: str = DEFAULT_ENDPOINT,
        *,
        sensor_key: KeyFile | None = None,
        secret_key: KeyFile | None = None,
        clock_margin_s: float = 0.0,
        skip_backlog: bool = True,
        live_only: bool = False,
        claims: str | None = None,
    ) -> None:
        if not isinstance(endpoint, str):
            raise InputError("a subscriber takes one endpoint, as text; to combine several sensors, run sdr-sense fuse")
        if (sensor_key is None) != (secret_key is None):
            raise InputError("CURVE needs both the sensor's public key and this subscriber's secret key")
        if not 0 <= clock_margin_s < math.inf:
            raise InputError(f"clock_margin_s must be a time of 0 or more, not {clock_margin_s!r}")
        self.health = Health()
        self.status: Status | None = None
        """The newest status that has been read."""
        self._trust = Trust(self.health, round(clock_margin_s * 1e9), live_only)
        self._waiting: deque[Decision] = deque(maxlen=1 if skip_backlog else 2 * QUEUE)
        self._withdrawals: deque[Withdrawal] = deque(maxlen=2 * QUEUE)
        self._ended_grants: set[int] = set()
        """The channels whose ``Grant`` was withdrawn since the newest decision."""
        self._skip_backlog = skip_backlog
        self._chooser = Chooser()
        self._sent_until_s = -math.inf
        """The end of the latest turn, by the monotonic clock."""
        self._socket: zmq.Socket[bytes] = zmq.Context.instance().socket(zmq.SUB)
        self._claims: zmq.Socket[bytes] | None = None
        try:
            self._subscribe()
            connect(self._socket, endpoint, sensor_key, secret_key)
            if claims is not None:
                self._claims = zmq.Context.instance().socket(zmq.PUSH)
                self._claims.set(zmq.IMMEDIATE, 1)  # so that ``claim`` can tell when nobody listens
                connect(self._claims, claims, sensor_key, secret_key)
        except BaseException:
            self.close()
            raise

    def _subscribe(self) -> None:
        subscribe(self._socket)
        self._socket.subscribe(CLAIM_TOPIC)

    def idle_channels(self) -> list[int]:
        """The channels that may be used right now. It never blocks.

        A channel stays here for as long as the sensor renews it. There are none once the grants have expired, the
        sensor has reported a fault or stopped, or a message could not be understood.
        """
        self._drain()
        return self._trust.lasting(0.0)

    def expires_unix_ns(self, channel: int) -> int | None:
        """Until when a channel may be used, unless it is withdrawn or renewed. None if not now. It never blocks."""
        self._drain()
        return max((lease.expires_unix_ns for lease in self._trust.leases() if channel in lease.channels), default=None)

    def current(self) -> Decision | None:
        """The newest decision if it may still be acted on, else None. It never blocks."""
        self._drain()
        return self._trust.current()

    def claimed_channels(self) -> list[int]:
        """Those that other MACs have claimed within the last two intervals, or 50 ms. It never blocks."""
        self._drain()
        newest = self._trust.newest
        return [] if newest is None else sorted(self._chooser.taken(newest))

    def choose(self) -> int | None:
        """An idle channel that is likely to stay clear and that no other MAC has claimed, or None. It never blocks.

        It gives the same channel again for as long as that holds.
        """
        return self._choose_among(self.idle_channels())

    def claim(self, channel: int, duration_s: float | None = None, *, start_unix_ns: int | None = None) -> bool:
        """Say that this MAC is about to transmit, so that the sensor does not take the signal for a user's.

        The claim starts now or at ``start_unix_ns``, and lasts ``duration_s``. Without that it lasts until the current
        decision expires, or the channel's grant if that decision does not offer it. It grants nothing, and never
        blocks. False if it was not sent: no sensor is connected, or there is no ``duration_s`` and the channel is not
        idle now.
        """
        socket = self._require_claims()
        if channel < 0:
            raise InputError(f"channels are counted from 0, so {channel!r} cannot be claimed")
        start_ns = time.time_ns() if start_unix_ns is None else int(start_unix_ns)
        if duration_s is None:
            decision = self.current()
            end_ns = (
                decision.expires_unix_ns if decision and channel in decision.idle else self.expires_unix_ns(channel)
            )
            if end_ns is None:
                return False
        else:
            require_claim_length(duration_s)
            end_ns = start_ns + round(duration_s * 1e9)
        channel, mac_id = operator.index(channel), self._chooser.mac_id
        claim = Claim(version=1, channel=channel, start_unix_ns=start_ns, end_unix_ns=end_ns, mac_id=mac_id)
        try:
            socket.send(msgspec.json.encode(claim), zmq.NOBLOCK)
        except zmq.Again:
            return False
        self._chooser.note_claim(channel, mac_id, end_ns)
        return True

    def close(self) -> None:
        """Disconnect."""
        self._socket.close(0)
        if self._claims is not None:
            self._claims.close(0)

    def _next_withdrawal(self) -> Withdrawal | None:
        if not self._withdrawals or self._skip_backlog:
            self._drain()
        return self._withdrawals.popleft() if self._withdrawals else None

    def _choose_among(self, channels: list[int]) -> int | None:
        newest = self._trust.newest
        return self._chooser.choose(channels, newest) if channels and newest is not None else None

    def _gap_left_s(self, packet_s: float, gap_s: float) -> float:
        """Until the pause after the latest turn is over. Raises InputError if no turn could ever be given."""
        require_claim_length(packet_s)
        if not 0 <= gap_s < math.inf:
            raise InputError(f"gap_s must be a time of 0 or more, not {gap_s!r}")
        self._require_claims()
        return max(0.0, self._sent_until_s + gap_s - time.monotonic())

    def _take_turn(self, packet_s: float) -> Turn | None:
        self._drain()
        channel = self._choose_among(self._trust.lasting(packet_s + _GUARD_S))
        start_ns, newest = time.time_ns(), self._trust.newest
        if channel is None or newest is None or not self.claim(channel, packet_s, start_unix_ns=start_ns):
            return None
        self._sent_until_s = time.monotonic() + packet_s
        return Turn(channel, newest.center_hz(channel), start_ns + round(packet_s * 1e9))

    def _require_claims(self) -> zmq.Socket[bytes]:
        if self._claims is None:
            raise InputError("to make claims, give the subscriber claims=ENDPOINT, as given to the sensor's --claims")
        return self._claims

    def _any_idle(self) -> list[int] | None:
        return self.idle_channels() or None

    def _next(self) -> Decision | None:
        if not self._waiting or self._skip_backlog:
            self._drain()
        return self._waiting.popleft() if self._waiting else None

    def _drain(self) -> None:
        for _ in range(100 * QUEUE if self._skip_backlog else QUEUE):  # a flood must not hold the caller
            try:
                frames = self._socket.recv_multipart(zmq.NOBLOCK)
            except zmq.Again:
                return
            try:
                self._take(frames)
            except (ValueError, RecursionError, OverflowError, msgspec.DecodeError):
                self.health.malformed += 1
                self._trust.end()
        self._trust.end()  # something newer is still queued

    def _take(self, frames: list[bytes]) -> Message | Status | None:
        if len(frames) == 2 and frames[0] == CLAIM_TOPIC:
            self._chooser.take_notice(msgspec.json.decode(frames[1], type=ClaimNotice))
            return None
        message = parse_frames(frames)
        if isinstance(message, Decision):
            self._trust.take_decision(message)
            self.health.skipped += len(self._waiting) == self._waiting.maxlen
            self._waiting.append(message)
            if self._skip_backlog:
                self._forget_withdrawals(message)
        elif isinstance(message, Grant):
            self._trust.take_grant(message)
        elif isinstance(message, Withdrawal):
            ended = {channel for lease in self._trust.grants for channel in lease.channels}
            self._ended_grants |= ended.intersection(message.channels)
            self._trust.take_withdrawal(message)
            self._withdrawals.append(message)
        else:
            self.status = message
            self._trust.take_status(message)
        return message

    def _forget_withdrawals(self, decision: Decision) -> None:
        """A new decision makes them needless, unless they ended a renewal that it does not give back."""
        missed, self._ended_grants = self._ended_grants.difference(decision.idle), set()
        kept = [replace(old, channels=sorted(missed.intersection(old.channels))) for old in self._withdrawals]
        self._withdrawals.clear()
        self._withdrawals.extend(withdrawal for withdrawal in kept if withdrawal.channels)


class Subscriber(Connection):
    """A blocking subscriber. Ask ``idle_channels`` just before each transmission."""

    def receive(self, timeout_s: float | None = None) -> Decision | None:
        """Wait for a decision that has not been returned before. None after ``timeout_s``. It may have expired."""
        return self._wait(self._next, timeout_s)

    def wait_for_withdrawal(self, timeout_s: float | None = None) -> Withdrawal | None:
        """Wait for a withdrawal that has not been returned before. None after ``timeout_s``.

        With ``skip_backlog``, those that a newer decision has made needless are left out.
        """
        return self._wait(self._next_withdrawal, timeout_s)

    def wait_for_idle(self, timeout_s: float | None = None) -> list[int]:
        """Wait until ``idle_channels`` has any, and return them. The list is empty after ``timeout_s``."""
        return self._wait(self._any_idle, timeout_s) or []

    def wait_to_send(self, packet_s: float, timeout_s: float | None = None, *, gap_s: float = GAP_S) -> Turn | None:
        """Wait until a packet may be sent, and claim a channel for it. None after ``timeout_s``.

        Call it before every packet, and send at once. It first leaves a gap after the previous turn, in which the
        sensor listens. The channel is that of ``choose``, and is granted for 1 ms longer than the packet lasts.
        ``packet_s`` must include the far end's answer.
        """
        time.sleep(max(0.0, self._gap_left_s(packet_s, gap_s) - _WAKING_S))
        while self._gap_left_s(packet_s, gap_s):
            self._drain()
        return self._wait(lambda: self._take_turn(packet_s), timeout_s)

    def _wait(self, take: Callable[[], Taken | None], timeout_s: float | None) -> Taken | None:
        deadline_s = time.monotonic() + (math.inf if timeout_s is None else timeout_s)
        while (message := take()) is None and (remaining_s := deadline_s - time.monotonic()) > 0:
            self._socket.poll(math.ceil(min(remaining_s, 1.0) * 1e3))
        return message

    def __iter__(self) -> Iterator[Decision]:
        return iter(self.receive, None)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
