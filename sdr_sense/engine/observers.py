"""What a run tells besides its decisions: the spectrum and the history."""

import math
import os
import time
from collections.abc import Iterator
from pathlib import Path

from sdr_sense.errors import InputError
from sdr_sense.frontends.base import FrontEnd
from sdr_sense.history.writer import Author, HistoryWriter
from sdr_sense.radios.opening import Source, name_of_radio
from sdr_sense.settings.schema import DEFAULT_SENSOR_ID
from sdr_sense.stream.messages import Decision, Spectrum
from sdr_sense.stream.publisher import Publisher

_PACED_PERIOD_S = 0.12  # often enough for a waterfall to flow
_FLAT_OUT_PERIOD_S = 0.3  # such a run has no time to spare
_STEP_S = 2e-4  # a watch that is no further behind the radio has to wait for its next block


def open_history(source: Source) -> HistoryWriter | None:
    settings, radio = source.settings, source.radio
    if settings.run.history is None:
        return None
    path, origin = Path(os.path.expanduser(settings.run.history)), " ".join(radio.traits.origin)
    if settings.run.events and os.path.realpath(os.path.expanduser(settings.run.events)) == os.path.realpath(path):
        raise InputError(f"--history and --events both name {path}; give each a file of its own")
    sensor_id = settings.stream.sensor_id
    author = Author(sensor_id, origin, name_of_radio(source) if sensor_id == DEFAULT_SENSOR_ID else "")
    return HistoryWriter(path, source.plan, author, radio.clock.paced, radio.clock.should_stop)


class SpectrumFeed:
    """Publishes a few times a second by the wall clock, however fast the run goes.

    With ``in_spare_time`` a spectrum is made in short steps, while the run would otherwise wait for samples.
    """

    def __init__(self, front: FrontEnd, publisher: Publisher, in_spare_time: bool) -> None:
        self._front, self._publisher, self._in_spare_time = front, publisher, in_spare_time
        self._display = front.start_display()
        self._period_s = _PACED_PERIOD_S if front.radio.clock.paced else _FLAT_OUT_PERIOD_S
        self._begun_s, self._start_s = -math.inf, 0.0
        self._unsent: Decision | None = None
        self._steps: Iterator[None] | None = None

    def after_decision(self, decision: Decision) -> None:
        """The next decision is furthest off now, so this is when to begin."""
        self._unsent = decision
        if self._steps is None and time.monotonic() >= self._begun_s + self._period_s:
            self._begin(decision)
            if not self._in_spare_time:
                self.flush()

    def before_sample(self, needed: int) -> None:
        """The run is about to wait for a sample. A run that never has to wait gets its spectra late."""
        if self._steps is None:
            return
        radio = self._front.radio
        is_idle = not needed or radio.delivered_s() < needed / radio.sample_rate_hz + _STEP_S
        if (is_idle or time.monotonic() > self._begun_s + self._period_s) and next(self._steps, True):
            self._steps = None

    def flush(self) -> None:
        """Finish the spectrum that was begun, and make one of any decisions since."""
        for _ in self._steps or ():
            pass
        self._steps = None
        if self._unsent is not None:
            self._begin(self._unsent)
            self.flush()

    def _begin(self, decision: Decision) -> None:
        self._begun_s, self._unsent, self._steps = time.monotonic(), None, self._make(decision)

    def _make(self, decision: Decision) -> Iterator[None]:
        (whole, *details), rows = yield from self._display.take(self._front.floors())
        spectrum = Spectrum(
            version=1,
            sensor_id=decision.sensor_id,
            run_id=decision.run_id,
            seq=decision.seq,
            start_s=self._start_s,
            end_s=decision.sensed_s,
            first_hz=whole.first_hz,
            bin_hz=whole.bin_hz,
            power_db=whole.power_db,
            peak_db=whole.peak_db,
            floor_db=whole.floor_db,
            details=details,
            rows=rows,
        )
        self._start_s = decision.sensed_s
        yield
        self._publisher.send_spectrum(spectrum)
