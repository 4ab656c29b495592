"""The patrol's evidence: what many short glances at groups of channels say about each channel.

A glance averages m samples, and reads the level x in units of its group's noise. Its log-likelihood ratio for a signal
that raises that level to r, against noise at t, is

    L = m (x (1 / t - 1 / r) - ln(r / t))

Each channel sums L in both directions, with the sums kept from falling under 0 (Page's CUSUM). A rising sum finds a
weak user, and one glance alone a strong one. Then the whole group is suspected, and is next heard in halves, until a
channel is loud alone. A falling sum shows that a channel is quiet.
"""

import math
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.special import gammainccinv

from sdr_sense.detectors.arrivals import with_burst, with_guesses
from sdr_sense.detectors.holds import PAUSE_S
from sdr_sense.detectors.observations import (
    CLAIMED,
    CLIPPED,
    LOUD,
    MASKED,
    OBSERVATION,
    QUIET,
    SUSPECTED,
    UNTESTED,
    Observations,
    observed,
)
from sdr_sense.jit import Bools, Floats, Ints, kernel
from sdr_sense.model.activity import Activity

_FALSE_ALARMS = 1e-6  # of a glance: at 4,000 a second, a group is withdrawn for a millisecond every four minutes
_RISE = -math.log(_FALSE_ALARMS)
_FALL = -math.log(1e-4)  # the chance that the signal which is sought passes for noise
_FLOOR_ERROR = 1.1
_FADED = 1.0  # times the noise: a long signal may fade, so it counts as gone only when it is under this
_STILL_THERE = 0.25  # of the strength that raised an alarm: a glance of few samples can read it that much too high


class Glances(NamedTuple):
    """Arrays have a row for each group that was measured, in order of time."""

    members: Ints
    """Each group's channels, padded with -1."""
    levels: Floats
    """The energy over the group's noise."""
    steps: Floats
    """What the weakest signal adds to that level."""
    starts_s: Floats
    ends_s: Floats
    troubles: Ints
    """QUIET if the samples were sound. Otherwise the observation that they amount to."""
    samples: float
    """The independent ones behind each level."""
    dwell_s: float

    def first(self) -> "Glances":
        rows = self.members[:1], self.levels[:1], self.steps[:1], self.starts_s[:1], self.ends_s[:1], self.troubles[:1]
        return Glances(*rows, self.samples, self.dwell_s)


class Judged(NamedTuple):
    taken: int
    """The number of rows."""
    observations: Observations
    has_news: bool
    """Whether any channel's state or limit has changed."""


class _Evidence(NamedTuple):
    """Each channel's."""

    state: Ints
    rise: Floats
    fall: Floats
    sought: Floats
    """The signal that must be ruled out before it counts as quiet, as a multiple of the weakest."""
    limit: Ints
    """The largest group that it may be heard in, since an alarm that nobody has explained; or 0."""
    alarm_s: Floats
    """When that alarm's first glance ended. Those who share it were suspected together."""
    limit_until_s: Floats
    heard_s: Floats
    """When it was last measured."""
    stirred_s: Floats
    """When it was last in a loud glance."""
    visited_s: Floats
    """When it was last in any, even a spoiled one."""
    began_s: Floats
    loud_s: Floats
    """The ends of the first and the last glance that heard its latest burst."""
    length_s: Floats
    """A running mean of its bursts' lengths, or NaN."""
    blame: Floats
    """Its share of the latest alarm."""
    level: Floats
    """When it was last loud."""
    tally: Floats


_HEARD, _KNOWN, _BUSY, _BURSTS, _LEVEL, _LONGEST, _HIGHEST, _ARRIVALS, _EXPOSED = range(9)  # the rows of the tally


class _Setting(NamedTuple):
    """What holds for all glances of one call."""

    claims: Ints
    covered: Ints
    rate_hz: float
    glance_s: float
    noise_limit: float
    confirmed_s: float
    held: Bools
    rates_hz: Floats
    lengths_s: Floats


@cache
def noise_limit(samples: float) -> float:
    """The level that one glance at noise does not reach."""
    return _FLOOR_ERROR * float(gammainccinv(samples, _FALSE_ALARMS)) / samples


class Patrol:
    """``covered`` has a row for each channel: the others that a MAC there may be heard in, padded with -1."""

    def __init__(self, covered: Ints, rate_hz: float, glance_s: float) -> None:
        def each(value: float) -> Floats:
            return np.full(len(covered), value, np.float64)

        self._fixed = covered, float(rate_hz), float(glance_s)
        self._evidence = _Evidence(
            state=np.full(len(covered), UNTESTED, np.int64),
            rise=each(0),
            fall=each(0),
            sought=each(1),
            limit=np.zeros(len(covered), np.int64),
            alarm_s=each(-math.inf),
            limit_until_s=each(math.inf),
            heard_s=each(0),
            stirred_s=each(-math.inf),
            visited_s=each(0),
            began_s=each(-math.inf),
            loud_s=each(-math.inf),
            length_s=each(math.nan),
            blame=each(0),
            level=each(1),
            tally=np.zeros((_EXPOSED + 1, len(covered))),
        )
        self.states, self.limits, self.alarms_s = self._evidence.state, self._evidence.limit, self._evidence.alarm_s
        self.heard_s, self.began_s = self._evidence.heard_s, self._evidence.began_s
        self.visited_s, self.levels = self._evidence.visited_s, self._evidence.level
        self.confirmed_s = math.inf
        """A user who was heard after this time is not believed to have gone."""
        self._rates_hz, self._lengths_s = each(1), each(0)

    @property
    def awaits_confirmation(self) -> bool:
        """Whether a channel is kept loud only by ``confirmed_s``."""
        return bool(np.any((self.states == LOUD) & (self._evidence.fall > _FALL)))

    def expect(self, rates_hz: Floats) -> None:
        """Learn how often users arrive on each channel, which shares out the blame for an alarm."""
        self._rates_hz, self._lengths_s = rates_hz, with_guesses(self._evidence.length_s)

    def judge(self, glances: Glances, claims: Ints, held: Bools, may_stop: bool) -> Judged:
        """With ``may_stop``, it takes no glance after the first that brings news.

        Rows of ``claims`` have the fields of ``Claimed``.
        """
        limit = noise_limit(glances.samples)
        setting = _Setting(claims, *self._fixed, limit, self.confirmed_s, held, self._rates_hz, self._lengths_s)
        found = np.empty(glances.members.size, OBSERVATION)
        taken, count, has_news = _judge(glances, setting, self._evidence, may_stop, found)
        return Judged(taken, found[:count], has_news)

    def overrule(self, channels: Ints, at_s: float, state: int) -> Observations:
        """Take a verdict from elsewhere."""
        evidence = self._evidence
        evidence.state[channels], evidence.sought[channels] = state, 1
        evidence.rise[channels] = evidence.fall[channels] = 0
        if state == SUSPECTED:
            evidence.limit[channels], evidence.alarm_s[channels] = -(-len(channels) // 2), at_s
            evidence.limit_until_s[channels], evidence.blame[channels] = at_s + PAUSE_S, 0
        return observed(at_s, channels, state)

    def take_verdicts(self, loud: Sequence[list[int]], idle: Ints, since_s: float, at_s: float) -> Observations:
        """A policy's, on its tests since a time. They stand unless the glances have heard somebody there meanwhile."""
        evidence = self._evidence
        is_calm = (evidence.stirred_s < since_s) & (evidence.heard_s >= since_s)
        unexplained = [group for group in loud if (is_calm & (evidence.state == QUIET))[group].all()]
        may_be_there = (evidence.state == LOUD) & ((evidence.sought < 1) | (evidence.loud_s > self.confirmed_s))
        cleared = idle[(is_calm & ~may_be_there & (evidence.state != QUIET))[idle]]
        suspected = [self.overrule(np.array(group), at_s, SUSPECTED) for group in unexplained]
        return np.concatenate([*suspected, self.overrule(cleared, at_s, QUIET)])

    def lift_limits(self, now_s: float) -> float:
        """An alarm that has not come back was a click. Returns when the next limit ends."""
        evidence = self._evidence
        is_over = (evidence.limit_until_s <= now_s) & (evidence.state != SUSPECTED)
        evidence.limit[is_over], evidence.limit_until_s[is_over] = 0, math.inf
        return float(evidence.limit_until_s.min(initial=math.inf, where=evidence.limit_until_s > now_s))

    def take_arrivals(self) -> tuple[Floats, Floats]:
        """Since the last call, how many users came to each free channel, and in how much time they would be heard."""
        arrivals, exposed_s = self._evidence.tally[_ARRIVALS:].copy()
        self._evidence.tally[_ARRIVALS:] = 0
        return arrivals, exposed_s

    def take_activity(self) -> Activity:
        """Since the last call."""
        activity = Activity(*self._evidence.tally[:_ARRIVALS].copy())
        self._evidence.tally[:_ARRIVALS] = 0
        return activity


@kernel
def _judge(
    glances: Glances, setting: _Setting, evidence: _Evidence, may_stop: bool, found: Observations
) -> tuple[int, int, bool]:
    count, has_news = 0, False
    for row in range(len(glances.levels)):
        group = glances.members[row][glances.members[row] >= 0]
        before, limits = evidence.state[group], evidence.limit[group]
        _judge_one(glances, row, group, setting, evidence)
        for k, c in enumerate(group):
            evidence.visited_s[c] = glances.ends_s[row]
            has_news |= evidence.state[c] != before[k] or evidence.limit[c] != limits[k]
            if evidence.state[c] != before[k]:
                found[count]["at_s"], found[count]["channel"] = glances.ends_s[row], c
                found[count]["state"] = evidence.state[c]
                count += 1
        if has_news and may_stop:
            return row + 1, count, True
    return len(glances.levels), count, has_news


@kernel
def _judge_one(glances: Glances, row: int, group: Ints, setting: _Setting, evidence: _Evidence) -> None:
    level, step, trouble = glances.levels[row], glances.steps[row], glances.troubles[row]
    start_s, end_s = glances.starts_s[row], glances.ends_s[row]
    exposures, is_sending = _exposures(group, start_s, end_s, setting)
    if trouble != QUIET:
        is_macs = trouble == CLIPPED and is_sending
        for k, c in enumerate(group):
            if evidence.state[c] == QUIET or (trouble != UNTESTED and evidence.state[c] not in (LOUD, SUSPECTED)):
                evidence.state[c] = max(MASKED, exposures[k]) if is_macs else trouble
            evidence.fall[c] = 0
        return
    is_strong = level > max(setting.noise_limit, math.sqrt(1 + step))
    weakest = _log_ratio(level, step, glances.samples)
    if len(group) > 1 and weakest > 0 and setting.held[group].any():  # a test of the plan has heard a known user
        return
    is_loud = is_strong
    for c in group:
        evidence.rise[c] = max(0.0, evidence.rise[c] + weakest)
        is_loud |= evidence.rise[c] > _RISE
    if exposures.max() == QUIET or not is_loud:
        _count(glances, row, group, is_loud, setting, evidence)
    if not is_loud:
        for c in group:
            _weigh_quiet(c, _log_ratio(level, evidence.sought[c] * step, glances.samples), end_s, setting, evidence)
    elif exposures.max() != QUIET:
        for k, c in enumerate(group):
            if evidence.state[c] != LOUD and (exposures[k] != QUIET or evidence.state[c] != SUSPECTED):
                evidence.state[c], evidence.sought[c] = max(MASKED, exposures[k]), 1.0
    elif len(group) == 1:
        _convict(group[0], end_s, evidence)
        evidence.level[group[0]] = level
        if end_s - evidence.began_s[group[0]] > PAUSE_S:
            evidence.sought[group[0]] = min(1.0, _FADED / step)
    else:
        strength = max(1.0, _STILL_THERE * (level - 1) / step) if is_strong else 1.0
        _suspect(group, strength, end_s, setting, evidence)
    for c in group:
        evidence.heard_s[c] = end_s
        if is_loud:
            evidence.rise[c], evidence.fall[c], evidence.stirred_s[c] = 0.0, 0.0, end_s


@kernel
def _log_ratio(level: float, step: float, samples: float) -> float:
    signal = 1 + step
    noise = min(_FLOOR_ERROR, signal ** (1 / 3))  # a very weak signal leaves less room for the floor's error
    return float(samples * (level * (1 / noise - 1 / signal) - math.log(signal / noise)))


@kernel
def _exposures(group: Ints, start_s: float, end_s: float, setting: _Setting) -> tuple[Ints, bool]:
    """CLAIMED, MASKED or QUIET for each member, by whether the MAC may be heard there; and whether it may be at all."""
    exposures, is_sending = np.full(len(group), QUIET), False
    for channel, first, end, _, _ in setting.claims:
        if first < end_s * setting.rate_hz and start_s * setting.rate_hz < end:
            is_sending = True
            for k, c in enumerate(group):
                if c == channel:
                    exposures[k] = CLAIMED
                elif c in setting.covered[channel]:
                    exposures[k] = max(exposures[k], MASKED)
    return exposures, is_sending


@kernel
def _weigh_quiet(c: int, log_ratio: float, end_s: float, setting: _Setting, evidence: _Evidence) -> None:
    evidence.fall[c] = max(0.0, evidence.fall[c] - log_ratio)
    if evidence.state[c] == QUIET or evidence.fall[c] <= _FALL:
        return
    if evidence.state[c] == LOUD:
        if evidence.loud_s[c] > setting.confirmed_s:
            return
        # A longer wait, as while the tests are made, says nothing about a burst that was heard only once.
        quiet_s = min(end_s, 2 * evidence.loud_s[c] - evidence.began_s[c] + setting.glance_s)
        evidence.length_s[c] = with_burst(evidence.length_s[c], evidence.began_s[c], evidence.loud_s[c], quiet_s)
    evidence.state[c], evidence.sought[c] = QUIET, 1.0


@kernel
def _suspect(group: Ints, strength: float, end_s: float, setting: _Setting, evidence: _Evidence) -> None:
    """A channel that was quiet until now need only show that it does not hold what raised the alarm."""
    is_new = not (evidence.state[group] == SUSPECTED).any()
    total_hz, alarm_s = setting.rates_hz[group].sum(), end_s if is_new else evidence.alarm_s[group].max()
    for c in group:
        was_quiet = evidence.state[c] == QUIET
        if evidence.state[c] != SUSPECTED:
            evidence.alarm_s[c], evidence.blame[c] = alarm_s, (is_new and was_quiet) * setting.rates_hz[c] / total_hz
            evidence.tally[_ARRIVALS, c] += evidence.blame[c]
        evidence.sought[c] = strength if was_quiet else min(strength, evidence.sought[c])
        evidence.state[c], evidence.limit[c] = SUSPECTED, (len(group) + 1) // 2
        evidence.limit_until_s[c] = end_s + PAUSE_S


@kernel
def _convict(c: int, end_s: float, evidence: _Evidence) -> None:
    """It is loud alone. That explains the alarm, if it was suspected."""
    if evidence.state[c] == SUSPECTED:
        for other in range(len(evidence.state)):
            if evidence.alarm_s[other] == evidence.alarm_s[c]:
                evidence.tally[_ARRIVALS, other] -= evidence.blame[other]
                evidence.tally[_ARRIVALS, c] += evidence.blame[other]
                evidence.blame[other], evidence.limit_until_s[other] = 0.0, end_s
    if evidence.state[c] != LOUD:
        evidence.began_s[c] = end_s
        evidence.tally[_BURSTS, c] += 1
    evidence.state[c], evidence.sought[c], evidence.loud_s[c] = LOUD, 1.0, end_s


@kernel
def _count(glances: Glances, row: int, group: Ints, is_loud: bool, setting: _Setting, evidence: _Evidence) -> None:
    """A glance stands for the time since the one before. But it hears only the bursts that have lasted until now."""
    tally, level = evidence.tally, glances.levels[row]
    for c in group:
        since_s = max(0.0, glances.ends_s[row] - evidence.heard_s[c])
        if evidence.state[c] == QUIET and not setting.held[c]:
            tally[_EXPOSED, c] += min(since_s, glances.dwell_s + setting.lengths_s[c])
            tally[_ARRIVALS, c] += is_loud and len(group) == 1
        if len(group) == 1 or not is_loud:
            tally[_HEARD, c] += glances.dwell_s
            tally[_KNOWN, c] += since_s
        if len(group) == 1 and is_loud:
            tally[_BUSY, c] += since_s
            tally[_LEVEL, c] += since_s * level
            lasted_s = glances.ends_s[row] - evidence.began_s[c] if evidence.state[c] == LOUD else 0.0
            tally[_LONGEST, c] = max(tally[_LONGEST, c], lasted_s + since_s)
            tally[_HIGHEST, c] = max(tally[_HIGHEST, c], level)
