"""A front end's access to the radio: time keeping, checks on every block, and recording."""

import time
from collections.abc import Callable

from sdr_sense._jit import Samples
from sdr_sense.dsp._quality import defects
from sdr_sense.hardware._radio import Block, Radio
from sdr_sense.hardware.recording._writer import Recorder

_NAP_S = 0.05  # how soon a wait notices a request to stop


class Stopped(Exception):
    """The run was asked to stop while it waited."""


class Sampler:
    """Hands out trustworthy samples, interval by interval. Times are stream time: seconds since interval 0 began."""

    def __init__(self, radio: Radio, paced: bool, should_stop: Callable[[], bool] = lambda: False) -> None:
        self.radio = radio
        self.paced = paced or radio.traits.live
        self.recorder: Recorder | None = None
        self.flags: set[str] = set()
        """What was wrong in this interval."""
        self.sensed_s = 0.0
        """The end of the latest samples taken."""
        self._should_stop = should_stop
        self._start_s = 0.0
        self._zero_s = time.monotonic()
        self._tones: Samples | None = None

    def start_clock(self) -> None:
        """Make this moment time 0."""
        self._zero_s = time.monotonic()

    def now_s(self) -> float:
        """The stream time by the wall clock. When not paced, the clock is reset at each interval's start."""
        return time.monotonic() - self._zero_s

    def wait_until(self, time_s: float) -> None:
        """Sleep if paced. Raises Stopped."""
        while not self._should_stop():
            remaining_s = time_s - self.now_s()
            if remaining_s <= 0 or not self.paced:
                return
            time.sleep(min(remaining_s, _NAP_S))
        raise Stopped

    def begin(self, start_s: float) -> None:
        """Wait for an interval to start."""
        self.wait_until(start_s)
        if not self.paced:
            self._zero_s = time.monotonic() - start_s
        self._start_s = self.sensed_s = start_s
        self.flags = set()

    def transmit(self, waveform: Samples) -> None:
        """Change the tones."""
        self._tones = waveform
        self.radio.transmit(waveform)

    def take(self, count: int, overlap: int = 0) -> Samples | None:
        """The next samples of this interval, which may reach back by ``overlap``. None, with a flag, if in doubt."""
        radio = self.radio
        offset_s = self._zero_s if radio.traits.live else 0.0
        block = radio.receive(count, offset_s + max(self._start_s, self.sensed_s - overlap / radio.sample_rate_hz))
        if self.recorder is not None:
            self.recorder.add_span(block, block.start_s - offset_s, self._tones)
        self.sensed_s = block.start_s - offset_s + count / radio.sample_rate_hz
        doubts = self._doubts(block)
        self.flags.update(doubts)
        self.wait_until(self.sensed_s)
        return None if doubts else block.samples

    def look(self, count: int, time_s: float) -> Samples | None:
        """Samples for a survey before interval 0, from about ``time_s`` into the survey."""
        if self._should_stop():
            raise Stopped
        if self.radio.traits.live:
            time_s = time.monotonic()
        elif self.radio.traits.can_tune:  # a simulation has a past
            time_s = -time_s - count / self.radio.sample_rate_hz
        block = self.radio.receive(count, time_s)
        doubts = self._doubts(block)
        self.flags.update(doubts)
        return None if doubts else block.samples

    def _doubts(self, block: Block) -> list[str]:
        return list(block.flags) or defects(block.samples, self.radio.traits.clip_level)
