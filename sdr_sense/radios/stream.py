"""Samples that come once and in order: from a pipe, or from the program that embeds the sensor."""

import math
from collections.abc import Callable, Iterable, Iterator

import numpy as np
from numpy.typing import ArrayLike

from sdr_sense.errors import InputError, Stopped
from sdr_sense.jit import Samples
from sdr_sense.radios.base import HISTORY, Block, Radio, Traits
from sdr_sense.settings.units import format_s

MAX_INTERVAL_SAMPLES = 1 << 25
"""An interval is held in memory, at 8 bytes a sample."""
_PREVIEW_S = 2.0  # as much as a file's first survey reads, so that both find the same floor
_PREVIEW_SAMPLES = 5_000_000  # 40 MB, and enough for that at an RTL-SDR's rates
_WARM_UP_S = 0.3  # of a radio that is fed. Its program waits for the floor, so it gets as long as a live pipe does.
_CHEAP_MOVE = 8  # times as many samples have been forgotten as must be moved
_FED_AT_ONCE = 1 << 20  # so that a huge block is not held twice

Correction = Callable[[Samples], Samples]
"""Undoes what a receiver has done to each next block."""


class StreamRadio(Radio):
    """Read like a recording: there is a decision for every whole interval. Its rate and tuning are as stated."""

    def __init__(self, blocks: Iterator[Samples], name: str, rate_hz: float, center_hz: float, traits: Traits) -> None:
        super().__init__()
        self.sample_rate_hz, self.center_hz, self.traits = rate_hz, center_hz, traits
        self._blocks, self._name = blocks, name
        self._buffer = np.empty(0, np.complex64)
        # Positions in the stream: of the buffer's first sample, of the first still wanted, and after the last read.
        self._base = self._wanted = self._end = 0
        self._planned = 0
        """How far it reads before it forgets anything. Growing towards that in steps would take twice the memory."""

    def preview_s(self) -> float:
        return self._read_ahead_s(_PREVIEW_S)

    def held_s(self, wanted_s: float) -> float:
        if self._read_until(min(math.ceil(wanted_s * self.sample_rate_hz), MAX_INTERVAL_SAMPLES), may_be_short=True):
            return wanted_s
        return self._end / self.sample_rate_hz

    def next_interval(self, seq: int) -> int | None:
        interval = self._interval_samples()
        self._forget_before(math.floor((seq + 1) * interval))
        return seq + 1 if self._read_until(math.ceil((seq + 2) * interval - 0.499)) else None

    def receive(self, count: int, not_before_s: float) -> Block:
        first = max(self._wanted, round(not_before_s * self.sample_rate_hz))
        if not self._read_until(first + count):
            raise Stopped
        return Block(self._buffer[first - self._base :][:count].copy(), first / self.sample_rate_hz)

    def look(self, count: int, time_s: float = 0.0) -> Block:
        if not self._read_until(round(time_s * self.sample_rate_hz) + count):
            return Block(np.zeros(count, np.complex64), time_s, ("short_read",))
        return super().look(count, time_s)

    def describe_wait(self) -> str:
        return f"{self._end:,} samples have come from {self._name}. {super().describe_wait()}"

    def _forget_before(self, position: int) -> None:
        self._wanted = max(self._wanted, min(self._end, position - HISTORY))
        if _CHEAP_MOVE * (self._end - self._wanted) < self._wanted - self._base:
            self._move_into(self._buffer)  # so the buffer's far end stays untouched, and takes no memory

    def _move_into(self, buffer: Samples) -> None:
        kept = self._buffer[self._wanted - self._base : self._end - self._base]
        buffer[: len(kept)] = kept
        self._buffer, self._base = buffer, self._wanted

    def _interval_samples(self) -> float:
        interval = self.clock.interval_s * self.sample_rate_hz
        if interval > MAX_INTERVAL_SAMPLES:
            raise InputError(
                f"an interval of {self._name} may hold at most {MAX_INTERVAL_SAMPLES:,} samples; "
                f"give --interval under {format_s(MAX_INTERVAL_SAMPLES / self.sample_rate_hz)}"
            )
        return interval

    def _read_ahead_s(self, wanted_s: float) -> float:
        interval = math.ceil(self._interval_samples())  # which refuses before any wait for samples
        wanted = min(round(wanted_s * self.sample_rate_hz), _PREVIEW_SAMPLES)
        self._planned = max(wanted, interval)
        self._read_until(wanted)
        return min(wanted, self._end) / self.sample_rate_hz

    def _read_until(self, position: int, may_be_short: bool = False) -> bool:
        """Whether the stream reaches so far."""
        while self._end < position:
            block = next(self._blocks, None)
            if block is None:
                if not may_be_short:
                    self._require_one_interval()
                return False
            self._append(block)
            if self._end < position:
                self.clock.check_stop()
        return True

    def _require_one_interval(self) -> None:
        if self._end + 0.499 < self._interval_samples():
            raise InputError(
                f"{self._name} ended after {self._end:,} samples, "
                f"which is too short for one interval of {format_s(self.clock.interval_s)}"
            )

    def _append(self, block: Samples) -> None:
        if self._end + len(block) > self._base + len(self._buffer):
            needed, buffer = self._end - self._wanted + len(block), self._buffer
            # Keep a quarter free, so that moving the rest stays rare; and give back what reading ahead took.
            if not len(buffer) / 8 < needed < 0.75 * len(buffer):
                buffer = np.empty(2 * max(needed, self._planned - self._wanted), np.complex64)
            self._move_into(buffer)
        self._buffer[self._end - self._base :][: len(block)] = block
        self._end += len(block)


class FedRadio(StreamRadio):
    """It never waits. Whoever reads it must first see that ``given`` reaches far enough."""

    def __init__(self, name: str, rate_hz: float, center_hz: float, traits: Traits, correct: Correction) -> None:
        super().__init__(iter(()), name, rate_hz, center_hz, traits)
        self._correct = correct
        self.given = 0

    def feed(self, block: ArrayLike) -> Iterator[None]:
        """Take a block in pieces, and pause after each so that it can be used."""
        samples = _checked(block)
        for first in range(0, len(samples), _FED_AT_ONCE):
            self._append(self._correct(samples[first : first + _FED_AT_ONCE]))
            self.given = self._end
            yield

    def preview_s(self) -> float:
        return min(round(_WARM_UP_S * self.sample_rate_hz), _PREVIEW_SAMPLES) / self.sample_rate_hz

    def held_s(self, wanted_s: float) -> float:
        return wanted_s

    def next_interval(self, seq: int) -> int:
        self._forget_before(math.floor((seq + 1) * self._interval_samples()))
        return seq + 1

    def doubts(self, seq: int) -> set[str]:
        """The first intervals are sensed only once the floor is known, when they are over."""
        return {"late", "warming_up"} if seq * self.clock.interval_s < self.preview_s() else set()

    def _read_until(self, position: int, may_be_short: bool = False) -> bool:
        return self._end >= position


def checked_blocks(blocks: Iterable[ArrayLike]) -> Iterator[Samples]:
    """A program's blocks in single precision. One array alone counts as one block."""
    if not isinstance(blocks, Iterable):
        raise InputError(f"samples must be an iterable of complex arrays, not {type(blocks).__name__}")
    return map(_checked, [blocks] if isinstance(blocks, np.ndarray) and blocks.ndim == 1 else blocks)


def _checked(block: ArrayLike) -> Samples:
    array = np.asarray(block)
    if array.ndim != 1 or (array.size and array.dtype.kind != "c"):
        raise InputError(
            f"each block of samples must be a complex array of one dimension, not {array.dtype} of shape {array.shape}"
        )
    with np.errstate(over="ignore"):  # what overflows is flagged as invalid later
        return array.astype(np.complex64, copy=False)
