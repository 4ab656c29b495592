"""What the two front ends that sample the band itself share: its tunings, and a noise floor for each."""

from functools import partial

import numpy as np

from sdr_sense.detectors.floor import WindowFloor
from sdr_sense.dsp.filterbank import Welch
from sdr_sense.frontends.base import Brief, FrontEnd
from sdr_sense.frontends.listening import Listener, survey_looks
from sdr_sense.frontends.tuning import plan_windows, tune
from sdr_sense.jit import Floats
from sdr_sense.model.channels import Window
from sdr_sense.radios.base import Radio


class Windowed(FrontEnd):
    """A subclass chooses its slots and its spectrum, and then calls ``_track_floors``."""

    def __init__(self, radio: Radio, brief: Brief, may_hop: bool) -> None:
        super().__init__(radio, brief)
        self.windows = brief.windows or plan_windows(radio, brief.plan, brief.receiver, may_hop)
        self.isolated_tests = len(self.windows) > 1
        visits = [partial(self._visit, window) for window in self.windows]
        radio.choose_gain(brief.receiver.gain_db, visits)
        self.costs = radio.costs(visits)
        self._floors: list[WindowFloor] = []

    @property
    def survey_size(self) -> int:
        return sum(floor.survey_size for floor in self._floors)

    @property
    def noise_shift(self) -> float:
        return min(floor.shift for floor in self._floors)

    def survey(self) -> Floats:
        levels = []
        for window, floor in zip(self.windows, self._floors, strict=True):
            self._visit(window)
            levels.append(floor.survey(partial(survey_looks, self.radio), self.radio.preview_s))
        return np.concatenate(levels)

    def prime(self, levels: Floats) -> None:
        ends = np.cumsum([floor.survey_size for floor in self._floors])
        for floor, part in zip(self._floors, np.split(levels, ends[:-1]), strict=True):
            floor.prime(part)

    def _refit(self) -> None:
        for floor in self._floors:
            floor.refit()

    def _track_floors(self, welch: Welch) -> None:
        for window in self.windows:
            calibrated = None if self.effective is None else self.effective.heard[window.channels]
            offsets_hz = self._offsets_hz(window)
            self._floors.append(WindowFloor(welch, offsets_hz, self.plan.channel_width_hz, self._rules, calibrated))

    def _observe(self, floor: WindowFloor, spectrum: Floats, listener: Listener) -> float:
        """The factor by which the floor lies lower right now."""
        reading = floor.observe(spectrum)
        listener.doubts.update(reading.doubts)
        listener.notes.update(reading.notes)
        return reading.dip

    def _offsets_hz(self, window: Window) -> Floats:
        return self.plan.centers_hz[window.channels] - window.center_hz

    def _visit(self, window: Window) -> None:
        tune(self.radio, window.center_hz, self.plan.channel_width_hz)
