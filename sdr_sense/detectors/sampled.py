"""What tests show where there is no watch: observations, arrivals and activity. They hear a channel now and then."""

import math
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import gammainccinv

from sdr_sense.detectors.arrivals import Arrivals, with_burst, with_guesses
from sdr_sense.detectors.observations import GLIMPSED, LOUD, OBSERVATION, QUIET, UNTESTED, Observations
from sdr_sense.jit import Bools, Floats
from sdr_sense.model.activity import Activity
from sdr_sense.model.problem import Problem

_FALSE_ALARMS, _FLOOR_ERROR = 1e-5, 1.15  # of a test that counts as loud
_UNSTEADY = 2.0  # the change of a channel's energy that calls for a closer listen
# What a transmitter beside the sensor may put into the next channel, and as images and products into any other.
_OWN_ADJACENT, _OWN_ANYWHERE = 0.05, 3e-4
_OWN_MARGIN = 2.0  # a MAC's neighbour is measured in another slot than the channel itself


class Heard(NamedTuple):
    """One test."""

    channels: list[int]
    energy: float
    time_s: float


class Sampled:
    """Judges tests of one length, which come in intervals of one length."""

    def __init__(self, problem: Problem, dwell_s: float, interval_s: float) -> None:
        channels, samples = problem.channels, problem.samples_per_test
        self._noise, self._own_noise = problem.noise.tolist(), problem.receiver_noise
        self._min_signal, self._dwell_s, self._interval_s = problem.min_signal, dwell_s, interval_s
        self._noise_limit = _FLOOR_ERROR * float(gammainccinv(samples, _FALSE_ALARMS)) / samples
        self._energy = np.full(channels, np.nan)
        self._was_quiet = np.zeros(channels, np.bool_)
        self._between, self._within = Arrivals(channels), Arrivals(channels)
        self._lengths_s = np.full(channels, np.nan)
        self._bursts: dict[int, tuple[float, float]] = {}
        """For the channels that were blamed and not yet heard quiet, when they were first and last heard."""
        self._burst_s = np.zeros(channels)
        """The length so far of the burst that each channel was last heard in, or 0."""
        with_burst(math.nan, 0.0, 0.0, 0.0)  # compile now

    @property
    def rates_hz(self) -> Floats:
        """The lengths of bursts are only roughly known, and quiet periods are rare. So the higher estimate counts."""
        return np.maximum(self._between.rates_hz, self._within.rates_hz)

    def is_quiet(self, test: Heard) -> bool:
        """Under halfway, in dB, from noise to the weakest signal."""
        noise = self._noise_of(test)
        return test.energy < math.sqrt(noise * (noise + self._min_signal))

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
        anywhere = _OWN_ANYWHERE * max(own.values(), default=0.0)

        def is_trusted(test: Heard) -> bool:
            if test.channels[0] in sending:
                return False
            if self.is_quiet(test):
                return True
            beside = {j for i in test.channels for j in neighbours[i] if j in sending}
            leak = anywhere + _OWN_ADJACENT * sum(own.get(j, math.inf) for j in beside)
            return test.energy - self._noise_of(test) > _OWN_MARGIN * leak

        return list(filter(is_trusted, tests))

    def observe(
        self, tests: Sequence[Heard], later: Sequence[Heard], withheld: Collection[int], held: Bools
    ) -> Observations:
        """Take the tests behind a decision and those after it. ``withheld`` were idle but kept quiet."""
        quiet_or_not = ((test, self.is_quiet(test)) for test in (*tests, *later))
        verdicts = [(test, is_quiet, not is_quiet and self.is_loud(test)) for test, is_quiet in quiet_or_not]
        loud_alone = {test.channels[0] for test, _, is_loud in verdicts if is_loud and len(test.channels) == 1}
        quiet = {channel for test, is_quiet, _ in verdicts if is_quiet for channel in test.channels}
        blamed, rows = [], []
        for test, is_quiet, is_loud in verdicts:
            channels, time_s, is_alone = test.channels, test.time_s, len(test.channels) == 1
            if is_alone:
                self._energy[channels[0]] = test.energy
            if not (is_quiet or (is_loud and (is_alone or loud_alone.isdisjoint(channels)))):
                continue
            if not (is_quiet or is_alone or quiet.issuperset(channels)):  # the user is on one that was never quiet
                rows += [(time_s, channel, GLIMPSED) for channel in channels if channel not in quiet]
                continue
            if not is_quiet:
                blamed.append(test)
            self._follow_bursts(test, is_quiet)
            for channel in channels:
                rows += (time_s - self._dwell_s, channel, QUIET if is_quiet else LOUD), (time_s, channel, UNTESTED)
        self._count_arrivals(blamed, quiet, later, withheld, held)
        return np.array(rows, OBSERVATION)

    def activity(self, tests: Sequence[Heard]) -> Activity:
        """Times are resolved to an interval. A quiet group speaks for all its channels, and a loud one for none."""
        looks, louds, levels, highest = np.zeros((4, len(self._noise)))
        for test in tests:
            if self.is_quiet(test):
                looks[test.channels] += 1
            elif len(test.channels) == 1:
                (channel,) = test.channels
                level = test.energy / self._noise_of(test)
                looks[channel] += 1
                louds[channel] += 1
                levels[channel] += level
                highest[channel] = max(highest[channel], level)
        look_s = self._interval_s / np.maximum(looks, 1)
        began = (louds > 0) & (self._burst_s == 0)
        burst_s = self._burst_s + louds * look_s
        self._burst_s = np.where((louds == 0) & (looks > 0), 0.0, burst_s)
        return Activity(
            heard_s=looks * self._dwell_s,
            known_s=looks * look_s,
            busy_s=louds * look_s,
            bursts=began.astype(np.float64),
            level_s=levels * look_s,
            longest_s=np.where(louds > 0, burst_s, 0.0),
            highest=highest,
        )

    def _follow_bursts(self, test: Heard, is_quiet: bool) -> None:
        for channel in test.channels:
            if not is_quiet:
                self._bursts[channel] = self._bursts.get(channel, (test.time_s,))[0], test.time_s
            elif channel in self._bursts:
                self._lengths_s[channel] = with_burst(self._lengths_s[channel], *self._bursts.pop(channel), test.time_s)

    def _count_arrivals(
        self, blamed: Sequence[Heard], quiet: set[int], later: Sequence[Heard], withheld: Collection[int], held: Bools
    ) -> None:
        shares, known = np.zeros(len(self._noise)), np.zeros(len(self._noise), np.bool_)
        rates_hz = self.rates_hz
        for test in blamed:
            likely = rates_hz[test.channels]
            shares[test.channels] = np.maximum(shares[test.channels], likely / likely.sum())
        known[list(quiet)] = True
        exposed_s = np.minimum(self._interval_s, self._dwell_s + with_guesses(self._lengths_s))
        self._between.add(shares * self._was_quiet, np.where(self._was_quiet & (known | (shares > 0)), exposed_s, 0.0))
        self._was_quiet = known & (shares == 0) & ~held
        if withheld:
            heard_s = np.zeros(len(shares))
            for test in later:
                heard_s[[channel for channel in test.channels if channel in withheld]] += self._dwell_s
            self._within.add(shares * (heard_s > 0), heard_s)

    def _noise_of(self, test: Heard) -> float:
        return float(self._own_noise + sum(map(self._noise.__getitem__, test.channels)))
