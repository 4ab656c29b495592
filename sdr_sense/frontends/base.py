"""What the three front ends share: the interface, and how an interval is divided into slots."""

import logging
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from sdr_sense.calibration.effective import Effective
from sdr_sense.detectors.elsewhere import places_hz
from sdr_sense.detectors.floor import REFIT_INTERVALS, FloorRules
from sdr_sense.detectors.patrol import Glances
from sdr_sense.dsp.fold import SPAN
from sdr_sense.errors import InputError, RadioFault
from sdr_sense.frontends.display import Display
from sdr_sense.frontends.listening import Cleaner, Listener, Measurement, Period
from sdr_sense.frontends.scout import Scout
from sdr_sense.jit import Bools, Floats
from sdr_sense.model.channels import ChannelPlan, Window
from sdr_sense.model.costs import Beat, Costs
from sdr_sense.model.parts import slice_counts
from sdr_sense.model.problem import Problem
from sdr_sense.model.survey import Evidence, Sighting, Survey
from sdr_sense.model.terms import must_listen
from sdr_sense.model.wall import within_snr_wall
from sdr_sense.policies.adaptive import MISS_SHARE
from sdr_sense.policies.leaks import TOLERATED
from sdr_sense.policies.optimal import count_groups
from sdr_sense.policies.plan import Planner
from sdr_sense.policies.policy import Groups
from sdr_sense.policies.registry import ADAPTIVE, PLANNERS
from sdr_sense.radios.base import Radio
from sdr_sense.recordings.session import Span
from sdr_sense.settings.schema import NoiseSettings, RadioSettings, SensingSettings
from sdr_sense.settings.units import format_hz, format_s, from_db

MAX_DWELL_SAMPLES = 1 << 21
_SLOT_CHOICES = (512, 256, 128, 96, 64, 48, 32, 24, 16, 12, 8, 6, 4, 3, 2)
_DEFAULT_DWELL_S = 250e-6  # a lightly loaded LTE cell falls silent for about 200 us at a time
_MIN_INTERVAL_SYMBOLS = 16
_FEWEST_SLOTS_WITH_FEATURES = 4  # their checks take up to half of an interval
_NOISE_MOVED_DB = 1.5
_SLIVER = 0.01  # of a channel: an image that only touches it does not count
_UNCHECKED_RISK, _CHECKED_RISK = 2e-3, 2e-4  # without and with a calibration or a look elsewhere
_ADVICE = (
    "A noise-only calibration (sdr-sense calibrate) would settle it. With digital or filterbank, so would "
    "--set noise.floor_dbfs=LEVEL, or a recording or sample rate wide enough to show the signal's edges."
)
_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Brief:
    """What a front end is built for."""

    plan: ChannelPlan
    interval_s: float
    sensing: SensingSettings
    noise: NoiseSettings
    receiver: RadioSettings
    exclude: tuple[int, ...] = ()
    watch: bool = False
    """Whether to watch every sample, if that can be done."""
    patrol: bool = False
    """Whether to patrol, if there is no watch."""
    features: tuple[str, ...] = ()
    """The feature detectors. With any, a channel that is wider than the radio may be heard in part."""
    effective: Effective | None = None
    slots: int | None = None
    windows: Sequence[Window] = ()
    """With ``slots``, the division of time and frequency that a recording of spans dictates."""


class FrontEnd(ABC):
    """Turns groups of channels into energies, in units of one channel's noise.

    The order of calls is ``survey`` or ``restore``, ``prime``, and then in each interval ``measure``
    any number of times and ``finish`` once the decision is out.
    """

    slots: int
    """K. A slot includes the time that the radio takes to settle."""
    samples_per_test: float
    """M."""
    receiver_noise = 0.0
    slot_mates: list[list[int]] | None = None
    """For a filter bank, the sets of channels that one slot measures."""
    tx_rate_hz: float | None = None
    costs = Costs()
    round_slots = 0.0
    """What each further call of ``measure`` in an interval costs, in slots."""
    unwatched: str | None = "the analog front end hears one channel at a time"
    """Why every sample is not watched, or None if it is."""
    beat: Beat | None = None
    """The pace of its patrol, if it has one."""
    look_samples = 0
    """The samples in one look of its survey, if it samples the band itself."""
    isolated_tests = False
    """Whether each test has its own tuning or tones."""
    without_clicks: Cleaner | None = None
    """The watch's, for the tests' samples."""

    def __init__(self, radio: Radio, brief: Brief) -> None:
        plan, sensing, effective = brief.plan, brief.sensing, brief.effective
        self.radio, self.plan, self.effective = radio, plan, effective
        self._brief = brief
        self.min_snr = effective.min_snr if effective else from_db(sensing.min_snr_db)
        self.noise = effective.noise if effective else np.ones(plan.channels)
        """Each channel's noise in the units of ``measure``."""
        inaudible = np.flatnonzero(~effective.audible).tolist() if effective else []
        self.excluded: list[int] = sorted({*inaudible, *brief.exclude})
        max_group = sensing.max_group or _default_max_group(sensing.policy, plan.channels)
        self.max_group = min(max_group, plan.channels, (effective and effective.max_group) or plan.channels)
        self.windows: Sequence[Window] = []
        """Its tunings, if it samples the band itself."""
        self.partly_heard: set[int] = set()
        self._slices = np.ones(plan.channels, np.int64)
        if sensing.front_end == "filterbank":
            self._slices = slice_counts(plan, sensing.narrowest_signal_hz)
        self.resolution_hz = float(np.min(plan.widths_hz / self._slices))
        """The narrowest stretch of frequencies that it measures."""
        self._span = _filter_span(brief.interval_s, self.resolution_hz)
        relearn_s = brief.noise.relearn_s
        patience = math.inf if relearn_s is None else max(1.0, relearn_s / (REFIT_INTERVALS * brief.interval_s))
        was_live = radio.traits.direct_conversion if radio.session is None else radio.session.direct_conversion
        self._rules = FloorRules(
            min_snr=self.min_snr,
            fixed_dbfs=brief.noise.floor_dbfs,
            patience=patience,
            quantum=radio.traits.quantum,
            channel_hz=plan.narrowest_hz,
            short_survey=was_live,
            passband_hz=radio.passband_hz,
        )
        self._intervals = 0
        self._said: set[str] = set()
        session = radio.session
        may_look = radio.traits.can_tune and session is None and brief.noise.floor_dbfs is None
        places = places_hz(plan) if may_look else []
        self._scout = Scout(
            self._level_at, places, brief.interval_s, self.min_snr, session.sightings if session else []
        )

    @property
    @abstractmethod
    def noise_shift(self) -> float:
        """The latest noise over the calibrated noise."""

    @abstractmethod
    def survey(self) -> Survey:
        """Measure the noise before the first interval."""

    @abstractmethod
    def restore(self, levels: list[float | None], evidence: Evidence | None) -> Survey | None:
        """The survey that a recording stored, or None if it does not fit. Version 1 has no evidence."""

    @abstractmethod
    def prime(self, survey: Survey) -> None:
        """Start from a survey."""

    @abstractmethod
    def tests_in(self, spans: Sequence[Span], wished: Groups) -> Groups:
        """The next tests that some stored spans can serve, as near to those wished for as may be."""

    @abstractmethod
    def start_display(self) -> Display:
        """From now on, gather the spectrum."""

    @abstractmethod
    def floors(self) -> list[Floats | None]:
        """For the display: the noise of each window's parts, or None while it is not known."""

    @abstractmethod
    def glance(self, stops: Groups, from_s: float) -> Glances:
        """Listen briefly to each group or window in turn. Only with ``beat.call_s`` may there be several."""

    @abstractmethod
    def batches(self, groups: Groups) -> list[list[int]]:
        """The places of the tests that are best made together, if a patrol is waiting for each result."""

    @abstractmethod
    def _energies(self, groups: Groups, listener: Listener) -> Floats: ...

    @abstractmethod
    def _refit(self) -> None:
        """Update the noise floor."""

    @abstractmethod
    def _floor_has_moved(self) -> bool:
        """Whether the noise has risen, so that a look elsewhere is urgent."""

    @abstractmethod
    def _level_at(self, center_hz: float) -> float | None:
        """Tune away, measure the noise in the units of the floor, and tune back. None if that cannot be done."""

    @property
    def floor_risk(self) -> float:
        """The chance to allow for that a floor with nothing against it is a signal. A judgement, not a measure."""
        estimated = self.effective is None and self._rules.fixed_dbfs is None
        return _UNCHECKED_RISK if estimated and math.isnan(self._scout.elsewhere.level) else _CHECKED_RISK

    def look_elsewhere(self, end_s: float) -> list[Sighting]:
        """Now and then, use the rest of an interval for a look beyond the band. Raises RadioFault."""
        return self._scout.look_if_due(end_s, self._floor_has_moved())

    def measure(self, groups: Groups, so_far: Period, learn: bool = True) -> Measurement:
        """Test groups, after the part of the interval that has been heard so far.

        After the decision the MAC may be sending, so the noise floor must not ``learn`` from those tests.
        """
        listener = Listener(self.radio, so_far, self.isolated_tests, learn, self.without_clicks)
        try:
            return listener.result(self._energies(groups, listener))
        except RadioFault as fault:
            return listener.result(np.full(len(groups), np.nan), fault)

    def show(self, levels: Mapping[int, float]) -> None:
        """For the display, what a patrol has heard of some channels, over their noise."""
        return

    def covered_by_each(self) -> list[list[int]]:
        """For each channel, the others that a transmitter there is heard in: neighbours, images and known leaks."""
        plan = self.plan
        covered = [set(neighbours) for neighbours in plan.neighbours]
        for window in self.windows or [Window(plan.center_hz, list(range(plan.channels)))]:
            among, center_hz = np.array(window.channels), window.center_hz
            for channel in window.channels:
                low_hz, high_hz = 2 * center_hz - plan.highs_hz[channel], 2 * center_hz - plan.lows_hz[channel]
                shared_hz = np.minimum(plan.highs_hz[among], high_hz) - np.maximum(plan.lows_hz[among], low_hz)
                covered[channel].update(among[shared_hz > _SLIVER * plan.narrowest_hz].tolist())
        for leak in self.effective.leaks if self.effective else ():
            covered[leak.channel].add(leak.tone)
        return [sorted(others - {channel}) for channel, others in enumerate(covered)]

    def spoiled_by(self, levels: Floats, is_loud: Bools) -> list[int]:
        """The tones into which loud channels are known to leak enough to make a group look loud."""
        strengths = np.where(is_loud, (levels - 1) * self.noise / self.min_snr, 0.0)
        leaks = self.effective.leaks if self.effective else ()
        return [leak.tone for leak in leaks if leak.gain * strengths[leak.channel] > TOLERATED]

    def finish(self) -> None:
        """Do the work that can wait until the decision is out."""
        self._intervals += 1
        if self._intervals % REFIT_INTERVALS == 0:
            self._refit()

    def noise_has_moved(self) -> bool:
        """Whether the noise has left the calibration's. Warns the first time."""
        if self.effective is None or abs(shift_db := 10 * math.log10(self.noise_shift)) <= _NOISE_MOVED_DB:
            return False
        self._warn_once(
            "moved",
            f"The noise has moved {shift_db:+.1f} dB from the calibration. A large rise is taken for a signal, "
            "so channels read busy; calibrate again, or set noise.relearn_s.",
        )
        return True

    def _explain(self, objection: str | None) -> None:
        if objection is not None:
            self._warn_once(
                "doubt",
                f"The lowest level in the band {objection}, so it may be a signal and not the noise. Channels that "
                f"read no higher stay unknown while it lasts. {_ADVICE}",
            )

    def _explain_jump(self, gain: float) -> None:
        if self.effective is None:
            self._warn_once(
                "jump",
                f"The lowest level in the band has risen by {10 * math.log10(gain):.0f} dB, and is taken for a signal "
                "unless known signals or the noise at other tunings rise with it. If the receiver has changed, "
                "restart, or set noise.relearn_s.",
            )

    def _warn_once(self, topic: str, message: str) -> None:
        if topic not in self._said:
            self._said.add(topic)
            _log.warning(message)

    @property
    def dwell_s(self) -> float:
        """How long one test listens."""
        return self._dwell_s(self.slots)

    def problem(self) -> Problem:
        """The planning problem that this front end poses."""
        return self._problem(self.slots, self.samples_per_test)

    def _problem(self, slots: int, samples: float) -> Problem:
        sensing = self._brief.sensing
        return Problem(
            horizon=slots,
            idle_prior=np.full(self.plan.channels, sensing.idle_prior),
            reward=sensing.reward,
            penalty=sensing.penalty,
            noise=self.noise,
            excluded=self.excluded,
            min_signal=self.min_snr,
            max_group=self.max_group,
            samples_per_test=max(1.0, samples),
            receiver_noise=self.receiver_noise,
            objective=sensing.objective,
            max_miss=sensing.max_miss,
            noise_uncertainty_db=sensing.noise_uncertainty_db,
            signal_fill=sensing.signal_fill,
        )

    def _dwell_s(self, slots: int) -> float:
        return self.costs.dwell_s(self._brief.interval_s / slots)

    def _choose_slots(
        self,
        samples_in: Callable[[float], float],
        takes_blocks_of: Callable[[float, int], bool],
        planner: Planner | None = None,
        most: int = 32,
    ) -> int:
        """The K whose plan earns most per interval.

        ``samples_in`` gives M for a dwell, or 0 if it is too short. ``takes_blocks_of`` says whether tests of that
        dwell ask for blocks of some size, which is how a recording that does not state its K reveals it.
        """
        sensing = self._brief.sensing
        choices = [slots for slots in self._slot_choices(most) if samples_in(self._dwell_s(slots))]
        if not choices:
            raise self._no_room()
        sizes = {span.count for span in self.radio.spans_left() or ()}
        fitting = [slots for slots in choices if all(takes_blocks_of(self._dwell_s(slots), size) for size in sizes)]
        problems = [self._problem(slots, samples_in(self._dwell_s(slots))) for slots in fitting or choices]
        miss_share = MISS_SHARE if sensing.policy == ADAPTIVE and self.slot_mates is None else 1.0
        planner = planner or PLANNERS[sensing.policy if sensing.policy in ("greedy", "direct") else "fast"]
        plans = {}
        for problem in within_snr_wall(problems, miss_share):
            self.radio.clock.check_stop()
            plans[problem.horizon] = planner(must_listen(problem), problem.idle_prior)
        best = max(plans, key=lambda slots: plans[slots].utility / slots)
        if min(plans[best].false_alarm, default=1.0) > 0.5:
            _log.warning("The interval is too short for so low a --min-snr: most idle channels will be called busy.")
        return best

    def _slot_choices(self, most: int) -> list[int]:
        sensing = self._brief.sensing
        if self._brief.slots is not None:
            return [self._brief.slots]
        least_s = sensing.min_dwell_s
        if least_s is None:
            least_s = 0.0 if sensing.slots else min(_DEFAULT_DWELL_S, self._brief.interval_s / 16)
        fewest = _FEWEST_SLOTS_WITH_FEATURES if self._brief.features else 2
        choices = [sensing.slots] if sensing.slots else [slots for slots in _SLOT_CHOICES if fewest <= slots <= most]
        return [slots for slots in choices if self._dwell_s(slots) >= (1 - 1e-9) * least_s]

    def _no_room(self) -> InputError:
        sensing = self._brief.sensing
        slots = sensing.slots or 2
        dwell_s = max(sensing.min_dwell_s or _DEFAULT_DWELL_S, 40 / self.resolution_hz)
        needed_s = slots * (self.costs.overhead_s + self.costs.stretch * dwell_s)
        return InputError(
            f"an interval of {format_s(self._brief.interval_s)} has no room for {slots} tests: each needs "
            f"{format_s(dwell_s)} of samples and {format_s(self.costs.overhead_s)} for the radio. "
            f"Give --interval {format_s(1.5 * needed_s).replace(' ', '')} or more"
        )


def _filter_span(interval_s: float, width_hz: float) -> int:
    """The channel filter's length in samples of one channel: at most an eighth of the interval."""
    symbols = interval_s * width_hz
    if symbols < _MIN_INTERVAL_SYMBOLS:
        raise InputError(
            f"an interval of {format_s(interval_s)} is too short to tell channels of {format_hz(width_hz)} apart; "
            f"give --interval at least {math.ceil(1e6 * _MIN_INTERVAL_SYMBOLS / width_hz)}us"
        )
    return min(SPAN, int(symbols) // 8)


def _default_max_group(policy: str, channels: int) -> int:
    """4, but fewer where the integer program would take longer than an interval."""
    return max((size for size in (2, 3, 4) if policy != "optimal" or count_groups(channels, size) <= 1000), default=2)
