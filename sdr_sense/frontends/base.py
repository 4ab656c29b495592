"""What the three front ends share: the interface, and how an interval is divided into slots."""

import logging
import math
from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from sdr_sense.calibration.effective import Effective
from sdr_sense.dsp.fold import SPAN
from sdr_sense.errors import InputError
from sdr_sense.frontends.sampler import Sampler
from sdr_sense.frontends.tuning import Window
from sdr_sense.jit import Floats
from sdr_sense.model.channels import ChannelPlan
from sdr_sense.model.problem import Problem
from sdr_sense.model.terms import must_listen
from sdr_sense.model.wall import within_snr_wall
from sdr_sense.policies.adaptive import MISS_SHARE
from sdr_sense.policies.optimal import count_groups
from sdr_sense.policies.plan import Planner
from sdr_sense.policies.registry import ADAPTIVE, PLANNERS
from sdr_sense.radios.base import Costs
from sdr_sense.settings.schema import Settings
from sdr_sense.settings.units import format_hz, format_s, from_db

REFIT_INTERVALS = 4
MAX_DWELL_SAMPLES = 1 << 21
_SLOT_CHOICES = (512, 256, 128, 96, 64, 48, 32, 24, 16, 12, 8, 6, 4, 3, 2)
_DEFAULT_DWELL_S = 250e-6  # a lightly loaded LTE cell falls silent for about 200 us at a time
_MIN_INTERVAL_SYMBOLS = 16
_NOISE_MOVED_DB = 1.5
_log = logging.getLogger(__name__)


class FrontEnd(ABC):
    """Turns groups of channels into energies, in units of one channel's noise.

    The order of calls is ``survey`` (unless its result is stored), ``prime``, and then in each interval ``measure``
    any number of times and ``finish`` once the decision is out.
    """

    slots: int
    """K. A slot includes the time that the radio takes to settle."""
    samples_per_test: float
    """M."""
    receiver_noise = 0.0
    windows: list[list[int]] | None = None
    """For a filter bank, the sets of channels that one slot measures."""
    tx_rate_hz: float | None = None
    costs = Costs()
    round_slots = 0.0
    """What each further call of ``measure`` in an interval costs, in slots."""
    isolated_tests = False
    """Whether each test has its own samples, so that one that clips casts no doubt on the others."""

    def __init__(
        self, sampler: Sampler, band: ChannelPlan, interval_s: float, settings: Settings, effective: Effective | None
    ) -> None:
        self.sampler = sampler
        self.band = band
        self.interval_s = interval_s
        self.settings = settings
        self.effective = effective
        self.min_snr = effective.min_snr if effective else from_db(settings.sensing.min_snr_db)
        self.noise = effective.noise if effective else np.ones(band.channels)
        """Each channel's noise in the units of ``measure``."""
        inaudible = np.flatnonzero(~effective.audible).tolist() if effective else []
        self.excluded: list[int] = sorted({*inaudible, *settings.band.exclude})
        max_group = settings.sensing.max_group or _default_max_group(settings.sensing.policy, band.channels)
        self.max_group = min(max_group, band.channels, (effective and effective.max_group) or band.channels)
        self.tunings: list[Window] = []
        self._noise_moved = False
        symbols = interval_s * band.channel_width_hz
        if symbols < _MIN_INTERVAL_SYMBOLS:
            raise InputError(
                f"an interval of {format_s(interval_s)} is too short to tell channels of "
                f"{format_hz(band.channel_width_hz)} apart; "
                f"give --interval at least {format_s(_MIN_INTERVAL_SYMBOLS / band.channel_width_hz)}"
            )
        self._span = min(SPAN, int(symbols) // 8)
        relearn_s = settings.noise.relearn_s
        self.patience = np.inf if relearn_s is None else max(1.0, relearn_s / (REFIT_INTERVALS * interval_s))
        self._intervals = 0

    @property
    @abstractmethod
    def survey_size(self) -> int:
        """The length of ``survey``'s result."""

    @abstractmethod
    def survey(self) -> Floats:
        """Measure the noise before the first interval."""

    @abstractmethod
    def prime(self, levels: Floats) -> None:
        """Start from a survey."""

    @abstractmethod
    def measure(self, groups: list[list[int]]) -> Floats:
        """One energy for each group, or NaN where the samples or the noise floor are in doubt."""

    @abstractmethod
    def _refit(self) -> None:
        """Update the noise floor."""

    def finish(self) -> None:
        """Do the work that can wait until the decision is out."""
        self._intervals += 1
        if self._intervals % REFIT_INTERVALS == 0:
            self._refit()

    @property
    @abstractmethod
    def noise_shift(self) -> float:
        """The latest noise over the calibrated noise."""

    def check_noise(self) -> bool:
        """Whether the noise has left the calibration's. Warns the first time."""
        if self.effective is None or abs(shift_db := 10 * math.log10(self.noise_shift)) <= _NOISE_MOVED_DB:
            return False
        if not self._noise_moved:
            _log.warning(
                f"The noise has moved {shift_db:+.1f} dB from the calibration. A large rise is taken for a signal, "
                "so channels read busy; calibrate again, or set noise.relearn_s."
            )
        self._noise_moved = True
        return True

    def problem(self) -> Problem:
        """The planning problem that this front end poses."""
        return self._problem(self.slots, self.samples_per_test)

    def _problem(self, slots: int, samples: float) -> Problem:
        sensing = self.settings.sensing
        return Problem(
            horizon=slots,
            idle_prior=np.full(self.band.channels, sensing.idle_prior),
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
        return self.costs.dwell_s(self.interval_s / slots)

    def _choose_slots(
        self, samples_in: Callable[[float], float], planner: Planner | None = None, most: int = 32
    ) -> int:
        """The K whose plan earns most per interval. ``samples_in`` gives M for a dwell, or 0 if it is too short."""
        sensing = self.settings.sensing
        planner = planner or PLANNERS[sensing.policy if sensing.policy in ("greedy", "direct") else "fast"]
        least_s = sensing.min_dwell_s
        if least_s is None:
            least_s = 0.0 if sensing.slots else min(_DEFAULT_DWELL_S, self.interval_s / 16)
        problems = [
            self._problem(slots, samples)
            for slots in ([sensing.slots] if sensing.slots else [k for k in _SLOT_CHOICES if k <= most])
            if self._dwell_s(slots) >= (1 - 1e-9) * least_s and (samples := samples_in(self._dwell_s(slots)))
        ]
        if not problems:
            dwell_s = max(sensing.min_dwell_s or _DEFAULT_DWELL_S, 40 / self.band.channel_width_hz)
            needed_s = (sensing.slots or 2) * (self.costs.overhead_s + self.costs.stretch * dwell_s)
            raise InputError(
                f"an interval of {format_s(self.interval_s)} has no room for {sensing.slots or 2} slots: each needs "
                f"{format_s(dwell_s)} of samples and {format_s(self.costs.overhead_s)} for the radio. "
                f"Give --interval {format_s(1.5 * needed_s).replace(' ', '')} or more"
            )
        share = MISS_SHARE if sensing.policy == ADAPTIVE and self.windows is None else 1.0
        problems = within_snr_wall(problems, share)
        plans = [(planner(p, must_listen(p, p.idle_prior)), p.horizon) for p in problems]
        plan, slots = max(plans, key=lambda pair: pair[0].utility / pair[1])
        if min(plan.false_alarm, default=1.0) > 0.5:
            _log.warning("The interval is too short for so low a --min-snr: most idle channels will be called busy.")
        return slots


def _default_max_group(policy: str, channels: int) -> int:
    """4, but fewer where the integer program would take longer than an interval."""
    return max((size for size in (2, 3, 4) if policy != "optimal" or count_groups(channels, size) <= 1000), default=2)
