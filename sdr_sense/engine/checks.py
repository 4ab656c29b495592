"""Scheduling the feature detectors. They listen at the start of an interval, while the MAC is silent, and only veto.

A channel's check is due some time before its last one runs out. The windows with the oldest checks go first, for as
long as the interval's budget lasts. What they take is missing from the slots that the planner has for its tests.
"""

import logging
import math
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from sdr_sense.detectors.features.evidence import MISSES, RARE_MISSES, Detector, Verdict
from sdr_sense.detectors.features.prefix import Flattener
from sdr_sense.engine.vetoes import Vetoes
from sdr_sense.errors import InputError
from sdr_sense.frontends.base import MAX_DWELL_SAMPLES
from sdr_sense.frontends.features import asked_db, detectors_for
from sdr_sense.frontends.listening import Listener, Period
from sdr_sense.frontends.windowed import Windowed
from sdr_sense.jit import Samples
from sdr_sense.model.channels import Window
from sdr_sense.settings.schema import DetectSettings
from sdr_sense.settings.units import format_s
from sdr_sense.stream.messages import Sensitivity

_BUDGET = 0.45  # of an interval
_ANALYSIS_S = 25e-9  # for each sample. It is a constant, so that a replay takes the blocks that its run took.
_RECHECK_S = 1.0, 60.0  # the default's limits; the longer is what the FCC asks for
_RECHECK_SWEEPS = 8  # by default the checks take an eighth of the time
_LEAST_SWEEPS = 2.5
_REGROWTH = 1.1  # of the longest block, after each that came whole

_log = logging.getLogger(__name__)


@dataclass
class _Check:
    """One detector on one channel."""

    name: str
    channel: int
    detector: Detector | None
    decided_s: float = -math.inf
    found: bool = False
    doubted: bool = False
    """A signal was found, and one check since has missed it. It takes two, since a weak signal fades."""
    reached_db: float | None = None

    def hear(self, samples: Samples, length_s: float, end_s: float) -> None:
        """It takes more to free a channel than to keep it free: a station is far likelier to stay than to start."""
        assert self.detector is not None
        would_free = self.doubted if self.found else self.reached_db is None
        is_short = length_s < self.detector.needed_s
        verdict = self.detector.hear(samples, RARE_MISSES if would_free and is_short else MISSES)
        if verdict is not None:
            self._take(verdict, end_s)

    def _take(self, verdict: Verdict, time_s: float) -> None:
        self.doubted = self.found and not (verdict.found or self.doubted)
        self.found = verdict.found or self.doubted
        self.reached_db = None if self.found else verdict.reached_db
        self.decided_s = -math.inf if self.doubted else time_s


@dataclass
class _Station:
    """The checks that share a window's blocks."""

    window: Window
    checks: list[_Check] = field(default_factory=list)
    flatteners: list[Flattener] = field(default_factory=list)
    longest_s: float = math.inf
    """It is halved whenever the radio loses samples within a block."""
    failures: int = 0
    """Blocks in a row that were unusable. It then goes after the others, which it must not starve."""


class Checks:
    def __init__(self, front: Windowed, settings: DetectSettings, interval_s: float) -> None:
        self._front, self._settings, self._interval_s = front, settings, interval_s
        self._stations = [self._station(window) for window in front.windows]
        self._checks = [check for station in self._stations for check in station.checks]
        self._loud: set[int] = set()
        self._cost_per_s = front.costs.stretch + _ANALYSIS_S * front.radio.sample_rate_hz
        self._budget_s = min(_BUDGET, 1 - 1 / front.slots - 0.1) * interval_s
        self._spent_s = 0.0
        self._require_room()
        needs_s = [self._cost_s(max(self._needs_s(station.checks), default=0.0)) for station in self._stations]
        self._sweep_s = interval_s * math.ceil(sum(needs_s) / self._budget_s)
        easy_s = min(max(_RECHECK_SWEEPS * sum(needs_s), _RECHECK_S[0]), _RECHECK_S[1])
        self.recheck_s = settings.recheck_s or float(f"{max(easy_s, _LEAST_SWEEPS * self._sweep_s):.2g}")
        if self._sweep_s > max(self.recheck_s, interval_s):
            _log.warning(
                f"Checking every channel takes {format_s(self._sweep_s)}, which is longer than detect.recheck_s. "
                "So some channels will be unknown at any time."
            )

    def describe(self) -> str:
        sought = ", ".join(f"{name} down to {asked_db(self._settings, name):g} dB" for name in self.names)
        return (
            f"Listening for {sought}. The first round of checks takes about {format_s(self._sweep_s)}, and each "
            f"channel is checked again within {format_s(self.recheck_s)}."
        )

    @property
    def names(self) -> list[str]:
        return list(self._settings.checked)

    @property
    def slots_spent(self) -> int:
        """In the present interval."""
        return math.ceil(self._spent_s / self._interval_s * self._front.slots)

    def is_due(self, start_s: float) -> bool:
        """Whether the interval that starts then may begin with a check."""
        return any(self._due(station, start_s) for station in self._stations)

    def latest_end_s(self, start_s: float) -> float:
        """Its checks take no sample after this."""
        return start_s + self._budget_s

    def listen(self, start_s: float) -> float:
        """Make the checks that are due. Returns the end of their samples. Raises RadioFault."""
        self._spent_s, period = 0.0, Period(start_s, start_s)

        def oldest_s(station: _Station) -> float:
            return min((check.decided_s for check in self._due(station, start_s)), default=math.inf)

        for station in sorted(self._stations, key=lambda station: (station.failures, oldest_s(station))):
            while due := self._due(station, start_s):
                tuned_hz, checks = _sharing_a_tuning(due)
                if not (length_s := self._block_s(station, checks)):
                    return period.end_s
                period = self._hear(station, tuned_hz, checks, length_s, period)
                if station.failures:
                    break
        return period.end_s

    def unchecked(self, start_s: float) -> set[int]:
        """The channels with no signal found, and a check that will not stand throughout the interval."""
        stale_s = min(start_s, start_s + self._interval_s - self.recheck_s)
        found = {check.channel for check in self._checks if check.found}
        return {check.channel for check in self._checks if check.decided_s < stale_s} - found

    def barred(self, start_s: float) -> set[int]:
        """Those that no test could make idle, or bring nearer to a check."""
        return self.unchecked(start_s) - self._loud

    def veto(self, start_s: float, states: str, vetoes: Vetoes) -> None:
        """For the interval that starts then, and whose tests gave these states."""
        for name in self.names:
            vetoes.add_finding(name, {check.channel for check in self._checks if check.found and check.name == name})
        vetoes.add_doubt("listening", {channel for channel in self.unchecked(start_s) if states[channel] != "B"})
        # A channel that is plainly busy needs no check until its energy has gone.
        self._loud |= {channel for channel, state in enumerate(states) if state == "B"}
        self._loud -= {channel for channel, state in enumerate(states) if state == "I"}

    def sensitivities(self) -> dict[str, Sensitivity]:
        effective, noise_dbm = self._front.effective, None
        if effective is not None and effective.mw_per_unit is not None:
            noise_dbm = (10 * np.log10(effective.mw_per_unit * effective.noise)).tolist()
        table = {}
        for name in self.names:
            found = {check.channel: check.reached_db for check in self._checks if check.name == name}
            reached_db = [found.get(channel) for channel in range(self._front.plan.channels)]
            reached_dbm = None
            if noise_dbm is not None:
                pairs = zip(reached_db, noise_dbm, strict=True)
                reached_dbm = [None if db is None else round(db + dbm, 1) for db, dbm in pairs]
            table[name] = Sensitivity(asked_db(self._settings, name), reached_db, reached_dbm)
        return table

    def _station(self, window: Window) -> _Station:
        station = _Station(window)
        for channel in sorted(set(window.channels).difference(self._front.excluded)):
            made = detectors_for(self._front, window, channel, self._settings)
            station.checks += [_Check(name, channel, detector) for name, detector in made.detectors.items()]
            station.flatteners.append(made.flattener)
        return station

    def _require_room(self) -> None:
        shortest_s = max((check.detector.shortest_s for check in self._checks if check.detector), default=0.0)
        if self._cost_s(shortest_s) > self._budget_s:
            needed_s = 1.5 * self._cost_s(shortest_s) / _BUDGET
            raise InputError(
                f"an interval of {format_s(self._interval_s)} has no room for --detect, which needs blocks of "
                f"{format_s(shortest_s)}; give --interval {format_s(needed_s).replace(' ', '')} or more"
            )

    def _due(self, station: _Station, start_s: float) -> list[_Check]:
        """Those that would run out before a round of all windows could end. One signal in a channel is enough."""
        stale_s = min(start_s, start_s + self._sweep_s + self._interval_s - self.recheck_s)
        taken = {check.channel for check in station.checks if check.found}
        return [
            check
            for check in station.checks
            if check.detector and check.decided_s < stale_s and check.channel not in self._loud
            if check.found or check.channel not in taken
        ]

    def _needs_s(self, checks: list[_Check]) -> Iterator[float]:
        return (check.detector.needed_s for check in checks if check.detector)

    def _cost_s(self, length_s: float) -> float:
        return self._front.costs.overhead_s + self._cost_per_s * length_s

    def _block_s(self, station: _Station, checks: list[_Check]) -> float:
        """How long the next block is, or 0 if it must wait. One long block tells more than its two halves."""
        detectors = [check.detector for check in checks if check.detector]
        shortest_s, most_s = max(d.shortest_s for d in detectors), MAX_DWELL_SAMPLES / self._front.radio.sample_rate_hz
        wanted_s = min(max(self._needs_s(checks)), station.longest_s, most_s, *(d.longest_s for d in detectors))
        left_s = (self._budget_s - self._spent_s - self._front.costs.overhead_s) / self._cost_per_s
        is_worthwhile = left_s >= max(shortest_s, 0.0 if not self._spent_s else wanted_s / 4)
        return max(shortest_s, min(wanted_s, left_s)) if is_worthwhile else 0.0

    def _hear(
        self, station: _Station, tuned_hz: float | None, checks: list[_Check], length_s: float, period: Period
    ) -> Period:
        """Bad samples here cost only their block: the tests that follow have their own."""
        front = self._front
        front.visit(station.window if tuned_hz is None else Window(tuned_hz, []))
        listener = Listener(front.radio, period, isolated=True, learn=False)
        samples = listener.take(round(length_s * front.radio.sample_rate_hz))
        self._spent_s += self._cost_s(length_s)
        station.longest_s = length_s / 2 if "overflow" in listener.doubts else station.longest_s * _REGROWTH
        station.failures = station.failures + 1 if samples is None else 0
        if samples is not None:
            for check in checks:
                check.hear(samples, length_s, listener.period.end_s)
        for flattener in station.flatteners:
            flattener.forget()
        return listener.period


def _sharing_a_tuning(due: list[_Check]) -> tuple[float | None, list[_Check]]:
    tunings_hz = [check.detector.second_tuning_hz if check.detector else None for check in due]
    return tunings_hz[0], [check for check, hz in zip(due, tunings_hz, strict=True) if hz == tunings_hz[0]]
