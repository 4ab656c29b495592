"""What a run tells besides its decisions: the spectrum and the history."""

import math
import os
import time
from pathlib import Path

from sdr_sense.errors import InputError
from sdr_sense.frontends.base import FrontEnd
from sdr_sense.history.writer import HistoryWriter
from sdr_sense.radios.opening import Source
from sdr_sense.stream.messages import Decision, Spectrum
from sdr_sense.stream.publisher import Publisher

_PACED_PERIOD_S = 0.12  # often enough for a waterfall to flow
_FLAT_OUT_PERIOD_S = 0.3  # such a run has no time to spare


def open_history(source: Source) -> HistoryWriter | None:
    settings, radio = source.settings, source.radio
    if settings.run.history is None:
        return None
    path, origin = Path(os.path.expanduser(settings.run.history)), " ".join(radio.traits.origin)
    if settings.run.events and os.path.realpath(os.path.expanduser(settings.run.events)) == os.path.realpath(path):
        raise InputError(f"--history and --events both name {path}; give each a file of its own")
    return HistoryWriter(
        path, source.plan, settings.stream.sensor_id, origin, radio.clock.paced, radio.clock.should_stop
    )


class SpectrumFeed:
    """Publishes a few times a second by the wall clock, however fast the run goes."""

    def __init__(self, front: FrontEnd, publisher: Publisher) -> None:
        self._front, self._publisher = front, publisher
        self._display = front.start_display()
        self._period_s = _PACED_PERIOD_S if front.radio.clock.paced else _FLAT_OUT_PERIOD_S
        self._sent_s, self._start_s = -math.inf, 0.0
        self._unsent: Decision | None = None

    def after_decision(self, decision: Decision) -> None:
        """The next decision is furthest off now, so this is when to spend the time."""
        self._unsent = decision
        if time.monotonic() >= self._sent_s + self._period_s:
            self.flush()

    def flush(self) -> None:
        decision, self._unsent = self._unsent, None
        if decision is None:
            return
        self._sent_s = time.monotonic()
        whole, *details = self._display.take(self._front.floors())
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
        )
        self._start_s = decision.sensed_s
        self._publisher.send_spectrum(spectrum)
