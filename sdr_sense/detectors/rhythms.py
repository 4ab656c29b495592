"""Holds without the watch. Tests hear a channel only now and then, so a hold lasts for so much quiet listening."""

import math
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import gammainccinv

from sdr_sense.detectors.arrivals import Arrivals
from sdr_sense.detectors.watch import OWN_ADJACENT, OWN_ANYWHERE
from sdr_sense.jit import Bools, Floats
from sdr_sense.model.problem import Problem

_FALSE_ALARMS, _FLOOR_ERROR = 1e-5, 1.15  # of a test that counts as loud
_HOLD_S = 0.045, 0.15  # the least and the most quiet listening that ends a hold
_HOLD_GAPS = 3.0  # times the longest gap heard, since listening now and then makes gaps look uneven
_PAUSE_S = 0.15  # a longer gap lies between transmissions
# Many held channels share the listening, so a hold also ends after so many intervals: soon, unless its user came back.
_TRIAL_INTERVALS, _KNOWN_INTERVALS = 3, 16
_MEMORY_S = 3.0  # for so long a user who paused is expected to pause again
_UNSTEADY = 2.0  # the change of a channel's energy that calls for a closer listen
_OWN_MARGIN = 2.0  # a MAC's neighbour is measured in another slot than the channel itself


class Heard(NamedTuple):
    """One test."""

    channels: list[int]
    energy: float
    time_s: float


class Rhythms:
    """Finds the users who pause: those that were both loud and quiet within one interval."""

    def __init__(self, problem: Problem, dwell_s: float, interval_s: float) -> None:
        channels = problem.channels
        self._noise, self._own_noise = problem.noise.tolist(), problem.receiver_noise
        self._min_signal, self._dwell_s, self._interval_s = problem.min_signal, dwell_s, interval_s
        samples = problem.samples_per_test
        self._noise_limit = _FLOOR_ERROR * float(gammainccinv(samples, _FALSE_ALARMS)) / samples
        self.heard_s = np.full(channels, -math.inf)
        """When each channel was last loud."""
        self._now_s = 0.0
        self._paused_s = np.full(channels, -math.inf)
        self._quiet_s, self._longest_gap_s = np.zeros(channels), np.zeros(channels)
        self._energy = np.full(channels, np.nan)
        self._was_quiet = np.zeros(channels, np.bool_)
        self._between, self._within = Arrivals(channels), Arrivals(channels)

    @property
    def held(self) -> Bools:
        hold_s = np.clip(_HOLD_GAPS * self._longest_gap_s, *_HOLD_S)
        came_back = self._longest_gap_s > 0
        latest_s = np.where(
            came_back, max(_KNOWN_INTERVALS * self._interval_s, _PAUSE_S), _TRIAL_INTERVALS * self._interval_s
        )
        is_recent = self._now_s - self.heard_s < latest_s
        return np.asarray(np.isfinite(self._paused_s) & (self._quiet_s < hold_s) & is_recent)

    @property
    def rates_hz(self) -> Floats:
        """Tests miss the short bursts between them, and quiet periods are rare. So the higher estimate counts."""
        return np.maximum(self._between.rates_hz, self._within.rates_hz)

    def is_loud(self, test: Heard) -> bool:
        """As loud as the weakest signal. Real noise has impulses that reach halfway there."""
        noise = self._noise_of(test)
        return test.energy > max(noise * self._noise_limit, noise + self._min_signal)

    def unsteady(self, tests: Sequence[Heard]) -> list[int]:
        """The channels that a test of their own found loud, but not as loud as before."""
        loud = ((test.channels[0], test.energy) for test in tests if len(test.channels) == 1 and self.is_loud(test))
        return [i for i, energy in loud if max(energy / self._energy[i], self._energy[i] / energy) > _UNSTEADY]

    def without_own(self, tests: Sequence[Heard], sending: Collection[int], neighbours: list[list[int]]) -> list[Heard]:
        """The tests after a decision, less those that may have heard the MAC, which can send on the given channels."""
        own = {test.channels[0]: test.energy for test in tests if test.channels[0] in sending}
        anywhere = OWN_ANYWHERE * max(own.values(), default=0.0)

        def is_trusted(test: Heard) -> bool:
            if test.channels[0] in sending:
                return False
            if self.is_quiet(test):
                return True
            beside = {j for i in test.channels for j in neighbours[i] if j in sending}
            leak = anywhere + OWN_ADJACENT * sum(own.get(j, math.inf) for j in beside)
            return test.energy - self._noise_of(test) > _OWN_MARGIN * leak

        return list(filter(is_trusted, tests))

    def learn(self, tests: Sequence[Heard], later: Sequence[Heard], withheld: Collection[int]) -> None:
        """Take in the tests behind a decision and those after it. ``withheld`` were idle but kept quiet."""
        everything = [*tests, *later]
        verdicts = [(test, self.is_quiet(test)) for test in everything]
        loud_tests = [test for test, is_quiet in verdicts if not is_quiet and self.is_loud(test)]
        loud_alone = {test.channels[0] for test in loud_tests if len(test.channels) == 1}
        quiet = {channel for test, is_quiet in verdicts if is_quiet for channel in test.channels}

        def is_blamed(test: Heard) -> bool:
            """A loud group is put down to its members, unless one of them was loud alone or is not accounted for."""
            return len(test.channels) == 1 or (loud_alone.isdisjoint(test.channels) and quiet.issuperset(test.channels))

        blamed = list(filter(is_blamed, loud_tests))
        loud = {channel for test in blamed for channel in test.channels}
        self._count_arrivals(blamed, quiet - loud, later, withheld)
        now_s = self._now_s = everything[-1].time_s if everything else self._now_s
        self._paused_s[list(loud & quiet)] = now_s
        for test, is_quiet in verdicts:
            if is_quiet:
                for channel in test.channels:
                    self._quiet_s[channel] += self._dwell_s
            elif self.is_loud(test) and is_blamed(test):
                self._note_loud(test)
            elif loud_alone.isdisjoint(test.channels) and self.is_loud(test):
                self.heard_s[[channel for channel in test.channels if channel not in quiet]] = test.time_s
            if len(test.channels) == 1:
                self._energy[test.channels[0]] = test.energy
        forgotten = ~self.held & (self._paused_s < now_s - _MEMORY_S)
        self._paused_s[forgotten], self._longest_gap_s[forgotten] = -math.inf, 0.0

    def _note_loud(self, test: Heard) -> None:
        for channel in test.channels:
            if test.time_s - self.heard_s[channel] <= _PAUSE_S + self._interval_s and self._paused_s[channel] >= 0:
                self._longest_gap_s[channel] = max(self._longest_gap_s[channel], self._quiet_s[channel])
            self.heard_s[channel], self._quiet_s[channel] = test.time_s, 0.0

    def _count_arrivals(
        self, blamed: Sequence[Heard], quiet: set[int], later: Sequence[Heard], withheld: Collection[int]
    ) -> None:
        shares, known = np.zeros(len(self._noise)), np.zeros(len(self._noise), np.bool_)
        for test in blamed:
            shares[test.channels] = np.maximum(shares[test.channels], 1 / len(test.channels))
        known[list(quiet)] = True
        self._between.add(
            shares * self._was_quiet, np.where(self._was_quiet & (known | (shares > 0)), self._interval_s, 0.0)
        )
        self._was_quiet = known & ~self.held
        if withheld:
            heard_s = np.zeros(len(shares))
            for test in later:
                heard_s[[channel for channel in test.channels if channel in withheld]] += self._dwell_s
            self._within.add(shares * (heard_s > 0), heard_s)

    def is_quiet(self, test: Heard) -> bool:
        return test.energy < self._midpoint(self._noise_of(test))

    def _noise_of(self, test: Heard) -> float:
        return float(self._own_noise + sum(self._noise[channel] for channel in test.channels))

    def _midpoint(self, noise: float) -> float:
        """Halfway in dB between noise and the weakest signal."""
        return math.sqrt(noise * (noise + self._min_signal))
