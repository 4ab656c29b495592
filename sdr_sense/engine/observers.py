"""What a run tells besides its decisions: the spectrum, the airtime and the history."""

import math
import os
import time
from collections.abc import Callable, Iterator, Sequence
from itertools import combinations
from pathlib import Path

import numpy as np

from sdr_sense.engine.spectrum_csv import SpectrumCsv
from sdr_sense.errors import InputError
from sdr_sense.frontends.base import FrontEnd
from sdr_sense.history.writer import Author, HistoryWriter
from sdr_sense.model.activity import Activity
from sdr_sense.radios.opening import Source, name_of_radio
from sdr_sense.settings.schema import DEFAULT_SENSOR_ID, RunSettings
from sdr_sense.stream.messages import Airtime, Decision, Message, Spectrum
from sdr_sense.stream.publisher import Publisher
from sdr_sense.stream.spans import Spans

_AIRTIME_PERIOD_S = 0.5  # of stream time
_MICROSECONDS = 6  # decimal places
_PACED_PERIOD_S = 0.12  # often enough for a waterfall to flow
_FLAT_OUT_PERIOD_S = 0.3  # such a run has no time to spare
_STEP_S = 2e-4  # a watch that is no further behind the radio has to wait for its next block


def require_separate_files(run: RunSettings) -> None:
    named = {"--history": run.history, "--events": run.events, "--spectrum-csv": run.spectrum_csv}
    paths = [(option, os.path.realpath(os.path.expanduser(path))) for option, path in named.items() if path]
    for (option, path), (other_option, other_path) in combinations(paths, 2):
        if path == other_path:
            raise InputError(f"{option} and {other_option} both name {path}; give each a file of its own")


def open_history(source: Source) -> HistoryWriter | None:
    settings, radio = source.settings, source.radio
    if settings.run.history is None:
        return None
    path, origin = Path(os.path.expanduser(settings.run.history)), " ".join(radio.traits.origin)
    sensor_id = settings.stream.sensor_id
    author = Author(sensor_id, origin, name_of_radio(source) if sensor_id == DEFAULT_SENSOR_ID else "")
    return HistoryWriter(path, source.plan, author, radio.clock.paced, radio.clock.should_stop)


class AirtimeFeed:
    """A sink for messages, which is also told what was heard. It sends the run's sums to some outlets."""

    def __init__(self, channels: int, outlets: Sequence[Callable[[Airtime], None]]) -> None:
        self._outlets, self._spans = outlets, Spans()
        self._heard, self._granted_s = Activity.none(channels), np.zeros(channels)
        self._decision: Decision | None = None
        self._sent_s = 0.0

    @property
    def is_due(self) -> bool:
        return self._decision is not None and self._decision.end_s >= self._sent_s + _AIRTIME_PERIOD_S

    def put(self, message: Message) -> None:
        if isinstance(message, Decision):
            self._decision = message
        self._spans.take(message)

    def add(self, activity: Activity) -> None:
        self._heard = self._heard.joined(activity)

    def send(self) -> None:
        """Up to the end of the latest decision, unless that has been done."""
        decision = self._decision
        if decision is None or decision.end_s == self._sent_s:
            return
        self._sent_s = decision.end_s
        self._granted_s += self._spans.pop_granted_s(len(self._granted_s), decision.end_s)
        times_s = [self._heard.known_s, self._heard.busy_s, self._granted_s]
        known_s, busy_s, granted_s = np.round(np.maximum(times_s, 0), _MICROSECONDS).tolist()
        airtime = Airtime(
            version=1,
            sensor_id=decision.sensor_id,
            run_id=decision.run_id,
            seq=decision.seq,
            length_s=decision.end_s,
            known_s=known_s,
            busy_s=busy_s,
            granted_s=granted_s,
        )
        for outlet in self._outlets:
            outlet(airtime)


class SpectrumFeed:
    """Publishes a few times a second by the wall clock, however fast the run goes.

    With ``in_spare_time`` a spectrum is made in short steps, while the run would otherwise wait for samples.
    """

    def __init__(
        self, front: FrontEnd, publisher: Publisher, in_spare_time: bool, csv: SpectrumCsv | None = None
    ) -> None:
        self._csv, self._intervals = csv, 0
        self._front, self._publisher, self._in_spare_time = front, publisher, in_spare_time
        self._display = front.start_display()
        self._period_s = _PACED_PERIOD_S if front.radio.clock.paced else _FLAT_OUT_PERIOD_S
        self._begun_s, self._start_s = -math.inf, 0.0
        self._unsent: Decision | None = None
        self._steps: Iterator[None] | None = None

    def after_decision(self, decision: Decision) -> None:
        """The next decision is furthest off now, so this is when to begin."""
        self._unsent, self._intervals = decision, self._intervals + 1
        is_due = time.monotonic() >= self._begun_s + self._period_s
        if self._steps is None and (is_due or (self._csv is not None and self._csv.is_due(decision.end_s))):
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
        self._begun_s, self._unsent, self._steps = time.monotonic(), None, self._make(decision, self._intervals)
        self._intervals = 0

    def _make(self, decision: Decision, intervals: int) -> Iterator[None]:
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
        if self._csv is not None:
            yield
            self._csv.add(details or [whole], intervals, decision.end_s)
