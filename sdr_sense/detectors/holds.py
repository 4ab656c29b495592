"""Holds: a user who pauses or fades has not gone.

After a burst, a channel stays held until it has been heard quiet for

    hold = margin x the longest of its recent gaps that counts as a pause

or, while no gap is known, for a few lengths of the burst. Only listening counts, so a hold never runs out unheard.
Observations go in, and come out again with every held stretch as LOUD.
"""

import math
from typing import NamedTuple

import numpy as np

from sdr_sense.detectors.observations import (
    FAINT,
    FORBIDDING,
    GLIMPSED,
    LOUD,
    NOTHING,
    OBSERVATION,
    QUIET,
    SPLATTER,
    SUSPECTED,
    TESTED,
    UNTESTED,
    Observations,
    in_order,
)
from sdr_sense.jit import Bools, Floats, Ints, bundled, kernel, strict_inner_kernel

PAUSE_S = 0.03
"""Any gap up to this can be a pause within a transmission. It is a slot of DMR, the longest among the recordings."""
RHYTHM_S = 0.15
"""A longer gap lies between transmissions. Wi-Fi's beacons, at 102 ms, are within it."""
_GAPS = 16  # that are remembered. A random gap outlasts all of them once in 17 times.
_HABIT_GAPS, _ALIKE = 2, 1.3  # so many gaps, none more than this factor shorter, can be a habit
_BEAT_GAPS, _BEAT_SPREAD = 3, 1.1  # so many gaps in a row, this nearly equal, are a beat
_MOSTLY_ON, _FEWEST_FADES = 0.7, 3  # the time on over the time off, and the gaps that it takes to say so
_TELLING_GAPS = 3  # the fewest that show whether a user pauses, as for a beat
_FIRST_HOLD_BURSTS = 4  # while no gap is known: a short burst is most often a click, which does not come back
_MEMORY_S = 3.0  # for so long a user who paused or faded is expected to do so again
_PATROL_LOOK_S = 5e-4  # one glance can fall into a gap within a signal, such as an unused symbol of LTE
_ROUNDING_S = 1e-9
_NO_PAUSE = 1e9  # in place of a gap that teaches nothing


class Listening(NamedTuple):
    """How closely a channel is heard, which decides how far its gaps can be trusted."""

    is_unbroken: bool
    look_s: float
    """The listening that it takes to call a channel quiet. A shorter gap is a signal wavering about the threshold."""
    margin: float
    least_s: float
    first_s: float
    """The most that a burst is held for while no gap is known."""
    most_s: float
    sure_gap_s: float
    """A gap up to this counts at once, and need not be a habit."""
    interval_s: float
    memory_s: float
    """For so long a user who paused is expected to pause again."""
    trial_s: float
    known_s: float
    """However little was heard, a hold ends after ``trial_s``; or after this, if its user has come back before."""
    misses_bursts: bool = False
    """Whether a gap may hold bursts that went unheard."""

    @staticmethod
    def unbroken(look_s: float) -> "Listening":
        """With the watch every gap is measured whole. Frames of up to 10 ms are the commonest pauses."""
        return Listening(True, look_s, 1.3, look_s, 0.01, math.inf, 0.01, math.inf, math.inf, math.inf, math.inf)

    @staticmethod
    def by_glances() -> "Listening":
        """A patrol misses some short bursts, so gaps seem longer and less alike than they are."""
        return Listening.unbroken(_PATROL_LOOK_S)._replace(
            margin=3.0, least_s=0.01, most_s=2 * RHYTHM_S, misses_bursts=True
        )

    @staticmethod
    def by_tests(interval_s: float) -> "Listening":
        """Tests hear only a part of each gap, hence the wider margin. Held channels share them, hence the limits."""
        trial_s, known_s = 3 * interval_s, max(16 * interval_s, RHYTHM_S)
        return Listening(False, 0.0, 3.0, 0.045, 0.045, RHYTHM_S, RHYTHM_S, interval_s, _MEMORY_S, trial_s, known_s)


class _Past(NamedTuple):
    """Each channel's. Quiet time is counted from the end of its latest burst."""

    state: Ints
    since_s: Floats
    """When it took that state."""
    told: Ints
    """The state that was last passed on."""
    quiet_s: Floats
    """The quiet time until ``since_s``."""
    hold_s: Floats
    """The quiet time at which its hold ends."""
    owed_s: Floats
    """The quiet time at which it counts as heard again, after it was unheard."""
    pause_s: Floats
    """The hold that its gaps have taught, or 0."""
    began_s: Floats
    ended_s: Floats
    """Of its latest burst."""
    loud_s: Floats
    heard_quiet_s: Floats
    paused_s: Floats
    """When its user was last heard both on and off in one interval. Until then that user is steady, and not held."""
    faint_s: Floats
    """When its user was last at the limit of hearing."""
    is_elusive: Bools
    gaps_s: Floats
    lengths_s: Floats
    """Of the burst before each gap."""
    bursts: Ints
    arrivals: Ints


class Holds:
    """``min_hold_s`` is the least time by the clock from a channel's last loud moment, such as after a radar."""

    def __init__(self, channels: int, listening: Listening, min_hold_s: float) -> None:
        def each(value: float, *shape: int) -> Floats:
            return np.full((channels, *shape), value, np.float64)

        self._past = _Past(
            state=np.full(channels, UNTESTED, np.int64),
            since_s=each(0),
            told=np.full(channels, UNTESTED, np.int64),
            quiet_s=each(0),
            hold_s=each(0),
            owed_s=each(listening.look_s),
            pause_s=each(0),
            began_s=each(-math.inf),
            ended_s=each(-math.inf),
            loud_s=each(-math.inf),
            heard_quiet_s=each(-math.inf),
            paused_s=each(0 if listening.is_unbroken else -math.inf),
            faint_s=each(-math.inf),
            is_elusive=np.zeros(channels, np.bool_),
            gaps_s=each(0, _GAPS),
            lengths_s=each(0, _GAPS),
            bursts=np.zeros(channels, np.int64),
            arrivals=np.zeros(channels, np.int64),
        )
        self._bundle = bundled((listening, float(min_hold_s), self._past))
        self.next_s = -math.inf
        """When a channel may next come free."""
        self.all_bursts = 0
        """How many have begun so far, on all channels together."""
        self.take(NOTHING, 0.0)  # compile now

    def take(self, observations: Observations, now_s: float) -> Observations:
        """Take all that was observed until now, and return what follows from it."""
        if not len(observations) and now_s < self.next_s:
            return NOTHING
        told = np.empty(2 * len(observations) + len(self._past.state), OBSERVATION)
        count, self.next_s, self.all_bursts = _take_bundled(self._bundle, observations, now_s, told)
        return in_order(told[:count])

    @property
    def held(self) -> Bools:
        """The channels that are loud, or were so too recently."""
        return np.asarray(self._past.told == LOUD)

    @property
    def pausing(self) -> Bools:
        """The held channels whose users are expected back. The others are held only for ``min_hold_s``."""
        past = self._past
        return np.asarray(self.held & (past.paused_s > -math.inf) & (past.quiet_s < past.hold_s))

    def loud_since(self, time_s: float) -> Bools:
        return np.asarray((self._past.state == LOUD) | (self._past.loud_s >= time_s))

    @property
    def pause_s(self) -> Floats:
        """For how long each channel's user is known to pause, or 0."""
        return self._past.pause_s

    @property
    def began_s(self) -> Floats:
        """When each channel's latest burst began."""
        return self._past.began_s

    @property
    def bursts(self) -> Ints:
        """How many have begun so far."""
        return self._past.bursts.copy()

    @property
    def arrivals(self) -> Ints:
        """Those that began after a longer gap than their user is known to pause for."""
        return self._past.arrivals.copy()


@kernel
def _take_bundled(
    bundle: list[tuple[Listening, float, _Past]], observations: Observations, now_s: float, told: Observations
) -> tuple[int, float, int]:
    """``_take``, and the count of all bursts so far."""
    listening, min_hold_s, past = bundle[0]
    count, next_s = _take(listening, min_hold_s, past, observations, now_s, told)
    return count, next_s, past.bursts.sum()


@strict_inner_kernel
def _take(
    listening: Listening, min_hold_s: float, past: _Past, observations: Observations, now_s: float, told: Observations
) -> tuple[int, float]:
    """Fill ``told``. Returns its length, and the next time at which a channel may come free."""
    count = 0
    for k in range(len(observations)):
        at_s, c, state = observations[k]["at_s"], observations[k]["channel"], observations[k]["state"]
        free_s = _free_s(listening, min_hold_s, past, c)
        if free_s <= at_s:
            count = _tell(past, c, free_s, past.state[c], told, count)
        _observe(listening, past, c, at_s, state)
        if state in (LOUD, SPLATTER, GLIMPSED) or _hold_ends_s(listening, past, c) > at_s:
            count = _tell(past, c, at_s, LOUD, told, count)
        elif past.told[c] != LOUD and past.state[c] != QUIET:
            count = _tell(past, c, at_s, past.state[c], told, count)
    next_s = np.inf
    for c in range(len(past.state)):
        free_s = _free_s(listening, min_hold_s, past, c)
        if free_s <= now_s:
            count = _tell(past, c, free_s, past.state[c], told, count)
        else:
            next_s = min(next_s, free_s)
    return count, next_s


@strict_inner_kernel
def _tell(past: _Past, channel: int, at_s: float, state: int, told: Observations, count: int) -> int:
    if state == past.told[channel]:
        return count
    past.told[channel] = state
    told[count]["at_s"], told[count]["channel"], told[count]["state"] = at_s, channel, state
    return count + 1


@strict_inner_kernel
def _free_s(listening: Listening, min_hold_s: float, past: _Past, c: int) -> float:
    """When a channel's own state can be passed on, if it keeps it. Infinite if never, or if that has been done."""
    if past.state[c] == past.told[c]:
        return np.inf
    free_s = max(past.since_s[c], past.loud_s[c] + min_hold_s, _hold_ends_s(listening, past, c))
    if past.state[c] == QUIET:
        free_s = max(free_s, past.since_s[c] + past.owed_s[c] - past.quiet_s[c])
    return float(free_s)


@strict_inner_kernel
def _hold_ends_s(listening: Listening, past: _Past, c: int) -> float:
    """If the channel keeps its state."""
    left_s = past.hold_s[c] - past.quiet_s[c]
    if left_s <= _ROUNDING_S or past.paused_s[c] == -np.inf:
        return -np.inf
    patience_s = listening.known_s if past.pause_s[c] else listening.trial_s
    return float(min(past.since_s[c] + left_s if past.state[c] == QUIET else np.inf, past.loud_s[c] + patience_s))


@strict_inner_kernel
def _observe(listening: Listening, past: _Past, c: int, at_s: float, state: int) -> None:
    _bring_up_to_date(listening, past, c, at_s)
    if state == FAINT:
        # Once may be chance, so a test can still free the channel. A second time shows what the user is like.
        past.is_elusive[c] = at_s - past.faint_s[c] < _MEMORY_S
        past.hold_s[c] = max(past.hold_s[c], RHYTHM_S * past.is_elusive[c])
        past.owed_s[c], past.faint_s[c] = RHYTHM_S, at_s
    elif state == GLIMPSED:
        past.loud_s[c] = at_s
        past.hold_s[c] = max(past.hold_s[c], past.quiet_s[c] + listening.look_s)
    elif state == TESTED:
        past.owed_s[c] = 0.0
    elif state in (LOUD, SPLATTER):
        if past.quiet_s[c] > listening.look_s or not past.bursts[c]:
            _note_burst(listening, past, c, at_s, state == SPLATTER)
        past.state[c], past.quiet_s[c], past.owed_s[c] = LOUD, 0.0, 0.0
    else:
        past.state[c] = state
        if state >= FORBIDDING and state != SUSPECTED:  # trouble comes in runs, as bursts do
            past.owed_s[c] = max(past.owed_s[c], past.quiet_s[c] + max(listening.first_s, listening.look_s))
        elif state != QUIET and past.owed_s[c] <= past.quiet_s[c]:
            past.owed_s[c] = past.quiet_s[c] + listening.look_s


@strict_inner_kernel
def _bring_up_to_date(listening: Listening, past: _Past, c: int, at_s: float) -> None:
    """Count the time since the channel's last observation."""
    if past.state[c] == QUIET:
        past.quiet_s[c] += at_s - past.since_s[c]
        past.heard_quiet_s[c] = at_s
    elif past.state[c] == LOUD:
        past.loud_s[c] = past.ended_s[c] = at_s
        # A user who paused for longer would have shown it by now, and would then be held for that.
        most_s = listening.first_s / 2 if past.bursts[c] > _TELLING_GAPS else listening.first_s
        first_hold_s = min(_FIRST_HOLD_BURSTS * (at_s - past.began_s[c]), most_s)
        faint_hold_s = RHYTHM_S if past.is_elusive[c] and at_s - past.faint_s[c] < RHYTHM_S else 0.0
        past.hold_s[c] = max(listening.least_s, first_hold_s, past.pause_s[c], faint_hold_s)
    on_and_off = past.ended_s[c] // listening.interval_s == past.heard_quiet_s[c] // listening.interval_s
    if on_and_off and past.state[c] in (QUIET, LOUD):
        past.paused_s[c] = at_s
    past.since_s[c] = at_s


@kernel
def _note_burst(listening: Listening, past: _Past, c: int, at_s: float, is_splatter: bool) -> None:
    """A burst begins. Remember the gap before it, and work out anew how long its user pauses."""
    known, gaps_s = past.bursts[c], past.gaps_s[c]
    if past.told[c] != LOUD and at_s - past.paused_s[c] > listening.memory_s:
        past.paused_s[c], past.pause_s[c], gaps_s[:] = -np.inf, 0.0, 0.0
    past.arrivals[c] += past.quiet_s[c] > past.pause_s[c] or not known
    if known:
        gap_s = at_s - past.ended_s[c]
        if not listening.is_unbroken:  # the user may have sent between the tests, so only they count
            gap_s = min(past.quiet_s[c], RHYTHM_S) if gap_s <= RHYTHM_S + listening.interval_s else _NO_PAUSE
        gaps_s[(known - 1) % _GAPS] = _NO_PAUSE if is_splatter else gap_s
        past.lengths_s[c, (known - 1) % _GAPS] = past.ended_s[c] - past.began_s[c]
    past.began_s[c], past.bursts[c] = at_s, known + 1
    longest_s = _longest_pause_s(gaps_s, past.lengths_s[c], known, listening)
    if not listening.is_unbroken:  # most gaps are heard only in part, so short ones do not show that long ones are over
        longest_s = max(longest_s, past.pause_s[c] / listening.margin)
    past.pause_s[c] = min(listening.margin * longest_s, listening.most_s)


@kernel
def _longest_pause_s(gaps_s: Floats, lengths_s: Floats, known: int, listening: Listening) -> float:
    """A longer gap than ``sure_gap_s`` counts if it is a habit or a beat, or if the user is mostly on."""
    # A fading user is mostly on. Bursts shorter than the pauses between transmissions do not make it so.
    is_mostly_on = known >= _FEWEST_FADES and lengths_s.sum() > _MOSTLY_ON * gaps_s.sum() and lengths_s.max() > PAUSE_S
    all_count = is_mostly_on or (listening.misses_bursts and _keeps_coming(gaps_s, known))
    longest_s = 0.0
    for gap_s in gaps_s:
        if longest_s < gap_s <= RHYTHM_S and (gap_s <= listening.sure_gap_s or all_count or _is_a_habit(gaps_s, gap_s)):
            longest_s = gap_s
    if known >= _BEAT_GAPS:
        least_s, most_s = np.inf, 0.0
        for back in range(1, _BEAT_GAPS + 1):
            gap_s = gaps_s[(known - back) % _GAPS]
            least_s, most_s = min(least_s, gap_s), max(most_s, gap_s)
        if most_s <= min(RHYTHM_S, _BEAT_SPREAD * least_s):
            longest_s = max(longest_s, most_s)
    return longest_s


@kernel
def _keeps_coming(gaps_s: Floats, known: int) -> bool:
    """Whether the gaps are as short, on average, as frames look when every second burst is missed."""
    return bool(known >= _TELLING_GAPS and np.minimum(gaps_s, 2 * RHYTHM_S).sum() < 2 * PAUSE_S * min(known, _GAPS))


@kernel
def _is_a_habit(gaps_s: Floats, gap_s: float) -> bool:
    """Random packets also come close together now and then, but not half of the time."""
    known = pauses = alike = 0
    for other_s in gaps_s:
        known += 0 < other_s < _NO_PAUSE
        pauses += 0 < other_s <= PAUSE_S
        alike += gap_s / _ALIKE <= other_s <= PAUSE_S
    return gap_s <= PAUSE_S and alike >= _HABIT_GAPS and 2 * pauses >= known
