"""The subscriber for asyncio."""

import asyncio
import math
import time
from collections.abc import AsyncIterator, Callable
from typing import Self

import zmq.asyncio

from sdr_sense.stream.messages import Decision, Withdrawal
from sdr_sense.stream.subscriber import GAP_S, Connection, Taken, Turn

_RECHECK_S = 0.05  # another task's ``idle_channels`` may have read the decision that this one waits for


class AsyncSubscriber(Connection):
    """A subscriber for asyncio. Only waiting is awaited; ``idle_channels`` and ``claim`` never block."""

    _pollable: zmq.asyncio.Socket | None = None

    async def receive(self, timeout_s: float | None = None) -> Decision | None:
        """Wait for a decision that has not been returned before. None after ``timeout_s``. It may have expired."""
        return await self._wait(self._next, timeout_s)

    async def wait_for_withdrawal(self, timeout_s: float | None = None) -> Withdrawal | None:
        """Wait for a withdrawal that has not been returned before. None after ``timeout_s``."""
        return await self._wait(self._next_withdrawal, timeout_s)

    async def wait_for_idle(self, timeout_s: float | None = None) -> list[int]:
        """Wait until ``idle_channels`` has any, and return them. The list is empty after ``timeout_s``."""
        return await self._wait(self._any_idle, timeout_s) or []

    async def wait_to_send(
        self, packet_s: float, timeout_s: float | None = None, *, gap_s: float = GAP_S
    ) -> Turn | None:
        """Wait until a packet may be sent, and claim a channel for it, as ``Subscriber.wait_to_send`` does."""
        await asyncio.sleep(self._gap_left_s(packet_s, gap_s))
        return await self._wait(lambda: self._take_turn(packet_s), timeout_s)

    async def _wait(self, take: Callable[[], Taken | None], timeout_s: float | None) -> Taken | None:
        if self._pollable is None:
            self._pollable = zmq.asyncio.Socket.from_socket(self._socket)
        deadline_s = time.monotonic() + (math.inf if timeout_s is None else timeout_s)
        while (message := take()) is None and (remaining_s := deadline_s - time.monotonic()) > 0:
            await self._pollable.poll(math.ceil(min(remaining_s, _RECHECK_S) * 1e3))
        return message

    def close(self) -> None:
        """Disconnect."""
        if self._pollable is not None and not self._socket.closed:
            self._pollable.close(0)  # takes the socket out of the event loop
        super().close()

    async def __aiter__(self) -> AsyncIterator[Decision]:
        while (decision := await self.receive()) is not None:
            yield decision

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        self.close()
