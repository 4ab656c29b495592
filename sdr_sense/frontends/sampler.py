"""A front end's access to the radio: time keeping, checks on every block, and recording."""

import math
import os
import time
from collections.abc import Callable, Sequence
from itertools import cycle, islice
from statistics import fmean, median

from sdr_sense.dsp.quality import defects
from sdr_sense.jit import Samples
from sdr_sense.radios.base import Block, Costs, Radio
from sdr_sense.radios.live.base import LiveRadio
from sdr_sense.radios.replay import SpanRadio
from sdr_sense.recordings.writer import Recorder

_LIVE_TRIES = 3
_NAP_S = 0.05  # how soon a wait notices a request to stop
_yield_core = getattr(os, "sched_yield", lambda: None)


class Stopped(Exception):
    """The run was asked to stop while it waited."""


class Sampler:
    """Hands out trustworthy samples, interval by interval. Times are stream time: seconds since interval 0 began."""

    def __init__(self, radio: Radio, paced: bool, should_stop: Callable[[], bool] = lambda: False) -> None:
        self.radio = radio
        self.paced = paced or radio.traits.live
        self.spin = False
        """Whether to wait awake. That takes a whole core, but keeps its caches warm and saves the waking."""
        self.recorder: Recorder | None = None
        self.flags: set[str] = set()
        """What was wrong in this interval."""
        self.sensed_s = 0.0
        """The end of the latest samples taken."""
        self._should_stop = should_stop
        self._start_s, self._seq = 0.0, 0
        self._zero_s = time.monotonic()
        self._tones: str | None = None

    def start_clock(self) -> None:
        """Make this moment time 0."""
        self._zero_s = time.monotonic()

    def now_s(self) -> float:
        """The stream time by the wall clock. When not paced, the clock is reset at each interval's start."""
        return time.monotonic() - self._zero_s

    def wait_until(self, time_s: float, attend: bool = True) -> None:
        """Sleep if paced, attending to a live radio meanwhile. Raises Stopped."""
        nap = self.radio.idle if attend and isinstance(self.radio, LiveRadio) else time.sleep
        while not self._should_stop():
            remaining_s = time_s - self.now_s()
            if remaining_s <= 0 or not self.paced:
                return
            if self.spin and remaining_s < _NAP_S:
                _yield_core()
            else:
                nap(min(remaining_s, _NAP_S))
        raise Stopped

    def begin(self, start_s: float, seq: int = 0, attend: bool = True) -> None:
        """Start an interval."""
        self._seq = seq
        self._start_s = self.sensed_s = start_s
        self.flags = set()
        if isinstance(self.radio, SpanRadio):
            self.radio.seq = seq
        # Samples that need not be waited for are fetched ahead, but never handed out before their time.
        self.wait_until(start_s if self.radio.traits.live else -math.inf, attend)
        if not self.paced:
            self._zero_s = time.monotonic() - start_s

    def transmit(self, waveform: Samples, tones: str) -> None:
        """Change the tones. ``tones`` describes them for a recording."""
        self._tones = tones
        if isinstance(self.radio, SpanRadio):
            self.radio.tones = tones
        self.radio.transmit(waveform)

    def take(self, count: int, overlap: int = 0) -> Samples | None:
        """The next samples of this interval, which may reach back by ``overlap``. None, with a flag, if in doubt."""
        radio = self.radio
        offset_s = self._zero_s if radio.traits.live else 0.0
        block = radio.receive(count, offset_s + max(self._start_s, self.sensed_s - overlap / radio.sample_rate_hz))
        if self.recorder is not None:
            self.recorder.add_span(block, self._seq, block.start_s - offset_s, self._tones)
        self.sensed_s = block.start_s - offset_s + count / radio.sample_rate_hz
        self.wait_until(self.sensed_s)
        doubts = self._doubts(block)
        self.flags.update(doubts)
        return None if doubts else block.samples

    def look(self, count: int, time_s: float) -> Samples | None:
        """Samples for a survey before interval 0, from about ``time_s`` into the survey."""
        for _ in range(_LIVE_TRIES if self.radio.traits.live else 1):
            block = self.raw(count, time_s)
            doubts = self._doubts(block)
            if not doubts:
                return block.samples
            self.flags.update(doubts)
        return None

    def raw(self, count: int, time_s: float = 0.0) -> Block:
        """The same, unchecked."""
        if self._should_stop():
            raise Stopped
        if self.radio.traits.live:
            time_s = time.monotonic()
        elif self.radio.traits.can_tune:  # a simulation has a past
            time_s = -time_s - count / self.radio.sample_rate_hz
        return self.radio.receive(count, time_s)

    def costs(self, changes: Sequence[Callable[[], None]]) -> Costs:
        """Time tests that each follow one of the changes, such as a retune. Only a live radio takes any time."""
        if isinstance(self.radio, SpanRadio):
            return self.radio.session.costs
        if not self.radio.traits.live:
            return Costs()
        rate_hz = self.radio.sample_rate_hz
        short, long = max(64, int(2e-4 * rate_hz)), max(1024, min(int(5e-3 * rate_hz), 1 << 17))

        def elapsed_s(count: int, change: Callable[[], None]) -> float:
            began_s = time.monotonic()
            change()
            self.raw(count)
            return time.monotonic() - began_s

        self.raw(short)  # a stream's start is no part of a test
        shorts = [elapsed_s(short, change) for change in islice(cycle(changes), max(9, len(changes)))]
        longs = [elapsed_s(long, change) for change in islice(cycle(changes), 5)]
        stretch = max(1.0, (median(longs) - median(shorts)) * rate_hz / (long - short))
        typical_s = max(fmean(sorted(shorts)[:-1]), median(shorts))
        return Costs(round(1.2 * max(0.0, typical_s - stretch * short / rate_hz), 5), round(stretch, 2))

    def _doubts(self, block: Block) -> list[str]:
        return list(block.flags) or defects(block.samples, self.radio.traits.clip_level)
