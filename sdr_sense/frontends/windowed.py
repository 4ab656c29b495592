"""What the two front ends that sample the band itself share: its tunings, and a noise floor for each."""

import logging
import math
from abc import abstractmethod
from functools import partial

import numpy as np

from sdr_sense.detectors.elsewhere import allowance, noise_level
from sdr_sense.detectors.examination import Finding
from sdr_sense.detectors.floor import NEAR_S, WindowFloor
from sdr_sense.dsp.filterbank import Welch
from sdr_sense.errors import InputError, RadioFault
from sdr_sense.frontends.base import Brief, FrontEnd
from sdr_sense.frontends.display import WindowDisplay
from sdr_sense.frontends.listening import Listener, Period, examination_blocks, look, survey_looks
from sdr_sense.frontends.look_alikes import look_alikes
from sdr_sense.frontends.tuning import plan_windows, tune
from sdr_sense.jit import Floats, Samples
from sdr_sense.model.channels import Window
from sdr_sense.model.costs import Costs
from sdr_sense.model.parts import Parts, reaches_beyond
from sdr_sense.model.survey import Evidence, Sighting, Survey
from sdr_sense.policies.policy import Groups
from sdr_sense.radios.base import USABLE_SHARE, Radio
from sdr_sense.settings.units import format_hz

_SIGHTING_S, _SIGHTING_SAMPLES = 2e-3, (1 << 12, 1 << 15)  # at the fewest, a level is known to 0.2 dB
_EXAMINATION_S = 0.6  # of a start, for all windows together, where samples take time
_REPLACED = 0.6  # a floor that is capped this far down no longer rests on what was examined
_ROUNDING = 1 + 1e-6
_TOO_COARSE = (
    "The noise is so far under one step of the converter that the weakest signal would go unheard, so channels stay "
    "unknown. Raise the gain, or --min-snr."
)
_log = logging.getLogger(__name__)


class Windowed(FrontEnd):
    """A subclass chooses its slots and its spectrum, and then calls ``_track_floors``."""

    def __init__(self, radio: Radio, brief: Brief, may_hop: bool) -> None:
        super().__init__(radio, brief)
        self.windows = brief.windows or plan_windows(
            radio, brief.plan, brief.receiver, may_hop, brief.watch, brief.features, brief.sensing.need
        )
        plan, rate_hz = brief.plan, radio.sample_rate_hz
        self.flat_hz = USABLE_SHARE * rate_hz
        self._exclude_beyond(radio.passband_hz)
        self.parts = [Parts.of(plan, window, self._slices, rate_hz, self.flat_hz) for window in self.windows]
        self.partly_heard = {
            channel
            for window in self.windows
            for channel in window.channels
            if reaches_beyond(plan.centers_hz[channel] - window.center_hz, plan.widths_hz[channel], rate_hz)
        }
        if self.partly_heard:
            self.resolution_hz = min(float(parts.widths_hz.min()) for parts in self.parts)
        self.isolated_tests = len(self.windows) > 1
        largest = max(len(set(window.channels).difference(self.excluded)) for window in self.windows)
        may_stay = not self.isolated_tests or ((brief.sensing.need or math.inf) <= largest and not brief.features)
        if not (may_stay or brief.features):
            radio.expect_hops(plan, self.windows)
        visits = [partial(self.visit, window) for window in self.windows]
        radio.choose_gain(brief.receiver.gain_db, visits)
        self.costs = self._block_costs = radio.costs(visits)
        self.unwatched = "it was not asked for"
        self.home = 0
        """The window that the watch listens to, and that the radio comes back to."""
        if brief.watch:
            self.unwatched = radio.keep_streaming() if may_stay else "the band takes several tunings"
        self.hops = self.isolated_tests and self.unwatched is not None
        if self.unwatched is None:
            self.costs = Costs()
        self.display: WindowDisplay | None = None
        self._floors: list[WindowFloor] = []
        self._caps = np.ones(len(self.windows))
        self._objections: list[str | None] = [None] * len(self.windows)

    @property
    def noise_shift(self) -> float:
        return min(floor.shift for floor in self._floors)

    @property
    def objections(self) -> list[str | None]:
        """For each window, why its floor may be a signal."""
        return self._objections

    def is_sound(self, index: int) -> bool:
        """Whether a level near a window's floor means that nobody is there."""
        return self._objections[index] is None and not self._floors[index].is_too_coarse

    @property
    def follows_dips(self) -> bool:
        """Whether a dip of the whole band is put down to the gain. A floor that was stated holds as it is."""
        return self._rules.fixed_dbfs is None

    @abstractmethod
    def end_of_tests_s(self, groups: Groups, so_far: Period) -> float:
        """Where ``measure`` will end on an unbroken stream."""

    def part_floors(self, index: int) -> Floats | None:
        """The noise density in each part of a window, or None while it is not known."""
        floors = self._floors[index].parts
        return floors if floors is None or self._caps[index] == 1 else floors * self._caps[index]

    def floors(self) -> list[Floats | None]:
        return [self.part_floors(index) for index in range(len(self.windows))]

    def start_display(self) -> WindowDisplay:
        self.display = WindowDisplay(self.plan, self.windows, self.parts, self._welch)
        if self.unwatched is None and len(self.windows) == 1 and self.radio.clock.paced:
            self.display.keep_rows(self.radio.clock.interval_s)
        return self.display

    def survey(self) -> Survey:
        levels, looks, findings = [], [], []
        for window, floor in zip(self.windows, self._floors, strict=True):
            self.visit(window)
            quiet, count = floor.survey(partial(survey_looks, self.radio), self.radio.preview_s)
            levels.append(quiet)
            looks.append(count)
            findings.append(self._examine(floor, quiet, count))
        return _as_survey(levels, findings, self._scout.look_around(), looks)

    def restore(self, levels: list[float | None], evidence: Evidence | None) -> Survey | None:
        if evidence is not None:
            cells = sum(floor.cells for floor in self._floors)
            fits = len(levels) == len(evidence.lowest) == cells and len(evidence.features) == len(self._floors)
            return Survey(levels, evidence) if fits and len(evidence.looks) in (0, len(self._floors)) else None
        sizes = [floor.version_1_size for floor in self._floors]
        if len(levels) != sum(sizes):
            return None
        quiet, findings = [], []
        for floor, stored in zip(self._floors, _split(levels, sizes), strict=True):
            cells_levels, lowest = floor.from_version_1(stored)
            finding = self._examine(floor, cells_levels, 0)
            quiet.append(cells_levels)
            findings.append(Finding(np.minimum(lowest, finding.lowest), finding.feature))
        return _as_survey(quiet, findings, [], [])

    def prime(self, survey: Survey) -> None:
        sizes, evidence = [floor.cells for floor in self._floors], survey.evidence
        parts = zip(_split(survey.levels, sizes), _split(evidence.lowest, sizes), evidence.features, strict=True)
        counts = evidence.looks or [0] * len(self._floors)
        for floor, looks, (levels, lowest, feature) in zip(self._floors, counts, parts, strict=True):
            floor.prime(levels, Finding(np.where(lowest > 0, lowest, levels), feature), looks)
        self._scout.elsewhere.add(evidence.sightings)
        self._weigh_evidence()

    def _refit(self) -> None:
        for floor in self._floors:
            floor.refit(self._scout.elsewhere.level)
        self._weigh_evidence()

    def _floor_has_moved(self) -> bool:
        return any(floor.tracker.has_moved for floor in self._floors)

    def _track_floors(self, welch: Welch) -> None:
        self._welch, self.look_samples = welch, welch.samples
        for window, parts in zip(self.windows, self.parts, strict=True):
            calibrated = None if self.effective is None else self.effective.heard[window.channels][parts.owners]
            self._floors.append(WindowFloor(welch, parts, self.resolution_hz, self._rules, calibrated))

    def _exclude_beyond(self, passband_hz: float | None) -> None:
        """Outside its passband a receiver hears nothing, which is not the same as noise."""
        if passband_hz is None:
            return
        plan = self.plan
        reaches_hz = [
            np.abs(plan.centers_hz[w.channels] - w.center_hz) + plan.widths_hz[w.channels] / 2 for w in self.windows
        ]
        channels = np.concatenate([window.channels for window in self.windows])
        beyond = channels[np.concatenate(reaches_hz) > passband_hz / 2 * _ROUNDING].tolist()
        if len(beyond) == plan.channels:
            raise InputError(f"no channel lies within radio.passband_hz, {format_hz(passband_hz)}; give narrower ones")
        if beyond:
            _log.info(f"{len(beyond)} of the channels reach beyond radio.passband_hz, and stay unknown.")
        self.excluded = sorted({*self.excluded, *beyond})

    def _examine(self, floor: WindowFloor, levels: Floats, looks: int) -> Finding:
        if not (floor.is_estimated and np.all(levels > 0)):
            return Finding(levels, None)
        budget_s = _EXAMINATION_S / len(self.windows)
        blocks = examination_blocks(self.radio, self._block_costs, budget_s, NEAR_S)
        finding = floor.examine(blocks, levels, looks)
        if not self.radio.traits.can_tune and blocks.size:
            noise = floor.fit(finding.lowest, looks)
            for topic, advice in look_alikes(self.radio, self.parts[0], blocks, levels / noise, noise, self.min_snr):
                self._warn_once(topic, advice)
        return finding

    def _observe(self, index: int, samples: Samples, spectrum: Floats, listener: Listener) -> float:
        """The factor by which a window's floor lies lower right now."""
        if self.display is not None:
            self.display.add(index, spectrum)
        if not listener.learn:
            return float(self._caps[index])
        floor, expected = self._floors[index], float(self._caps[index])
        if self._objections[index] is not None and self._scout.elsewhere.level < floor.level < math.inf:
            expected = min(expected, self._scout.elsewhere.level / floor.level)
        reading = floor.observe(samples, spectrum, expected)
        listener.doubts.update(reading.doubts)
        listener.notes.update(reading.notes)
        if self._objections[index] is not None:
            listener.veto(self.windows[index].channels, "floor_doubtful")
        if floor.is_too_coarse:
            listener.veto(self.windows[index].channels, "low_gain")
        return min(reading.dip, float(self._caps[index]))

    def _weigh_evidence(self) -> None:
        """One signal can fill a whole window. So no floor may stand far above another window's, or the noise elsewhere.

        The other windows only cap a floor. What objects to a floor even then makes its channels unknown.
        """
        levels = np.array([floor.level for floor in self._floors])
        if self.isolated_tests:
            self._caps = _caps(levels, np.array([window.center_hz for window in self.windows]), self.min_snr)
        for index, (window, floor) in enumerate(zip(self.windows, self._floors, strict=True)):
            objection = self._scout.conflict(window.center_hz, levels[index] * self._caps[index])
            if floor.feature is not None and self._caps[index] > _REPLACED:
                objection = f"has {floor.feature}"
            self._objections[index] = objection
            self._explain(objection)
            if floor.tracker.holding:
                self._explain_jump(floor.tracker.move)
            if floor.is_too_coarse:
                self._warn_once("coarse", _TOO_COARSE)

    def _level_at(self, center_hz: float) -> float | None:
        radio = self.radio
        count = int(np.clip(_SIGHTING_S * radio.sample_rate_hz, *_SIGHTING_SAMPLES))
        try:
            tune(radio, center_hz, radio.sample_rate_hz)
            block = look(radio, count, 0.0)
        except (InputError, RadioFault):  # it cannot go there. If it has failed, the way back will show that.
            return None
        finally:
            self.visit(self.windows[self.home])
        return None if block.flags else noise_level(block.samples)

    def visit(self, window: Window) -> None:
        tune(self.radio, window.center_hz, self.resolution_hz)


def _caps(levels: Floats, centers_hz: Floats, min_snr: float) -> Floats:
    """The factor that brings each level down to what the others allow. The tunings are in rising order."""
    levels_db = 10 * np.log10(levels)
    ripple_db = 10 * np.log10(allowance(0.0, min_snr))
    tilt_db = 10 * np.log10([allowance(hz - centers_hz[0], min_snr) for hz in centers_hz.tolist()])
    from_below = np.minimum.accumulate(levels_db - tilt_db) + tilt_db
    from_above = np.minimum.accumulate((levels_db + tilt_db)[::-1])[::-1] - tilt_db
    allowed_db = np.minimum(from_below, from_above) + ripple_db
    caps, known = np.ones(len(levels)), np.isfinite(levels_db)
    caps[known] = np.minimum(1.0, 10 ** ((allowed_db[known] - levels_db[known]) / 10))
    return caps


def _split(values: list[float | None], sizes: list[int]) -> list[Floats]:
    return np.split(np.array(values, np.float64), np.cumsum(sizes)[:-1])


def _as_survey(levels: list[Floats], findings: list[Finding], sightings: list[Sighting], looks: list[int]) -> Survey:
    lowest = np.concatenate([finding.lowest for finding in findings])
    evidence = Evidence(lowest.tolist(), [finding.feature for finding in findings], sightings, looks)
    return Survey(np.concatenate(levels).tolist(), evidence)
