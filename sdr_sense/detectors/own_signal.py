"""The MAC's own signal in the watch: what it covers at each tick, measured and not assumed.

A claim only says that the MAC may be sending. While its channel is in fact quiet, everything is watched as ever.

**On the claimed channel,** a signal is the MAC's if it starts with the claim, or follows the MAC's within it as an
answer does. One that starts later, or lies in the claim's fringes of doubt, must be about as strong as the MAC was.

**On any other,** the MAC's leak is measured for one long look. If that is well under the threshold the channel is
clear, and is watched as ever. Otherwise it is masked. So is whatever is loud while the MAC switches or clips.
What is over as soon as it has begun was a pulse and no packet, and is judged as ever once that is known.
"""

from typing import NamedTuple

import numpy as np

from sdr_sense.detectors.observations import CLAIMED, MASKED, QUIET
from sdr_sense.jit import Bools, Floats, Ints, Singles, inner_kernel

PATIENCE_S = 6e-3
"""For how long a channel that has gone unheard still counts as quiet: one packet of a MAC that leaves gaps."""
_LEAD_S = 2.5e-3  # a MAC behind ``fuse`` claims up to 2 ms before it sends
_SAME_LEVEL = 4.0  # a tick of a noise-like signal falls further under its mean about once in a thousand
_FIRST_LEVEL = 4e3  # until the MAC has been heard, it is taken to be near the sensor: a signal from 30 dB on is its own
_LEVEL_STEP = 2.0  # the most that one claim changes the MAC's known level by, unless it is louder
_EDGE_TICKS = 2  # segments overlap by half, so an edge lies in two of them
_MOST_LEAK = 0.5  # of its level. A transmitter that puts more into another channel is a user there.
_BITS = 61  # a prime, so that channels at even spacings do not share one
_OUTSIDE, _FRINGE, _WITHIN, _AT_START = range(4)  # where a tick lies in a claim


class OwnSignal(NamedTuple):
    """Arrays have an entry for each part. Levels are in units of its noise, and times are counts of ticks."""

    firsts: Ints
    """Each channel's first part, and then the count of parts."""
    loud: Floats
    short: Singles
    """The watch's thresholds for a mean and for a peak."""
    look: int
    patience: int
    lead: int
    """In samples."""
    verdicts: Ints
    """At this tick: CLAIMED, MASKED, or QUIET for a part that the watch can judge."""
    places: Ints
    places_before: Ints
    is_macs: Bools
    """Whether the MAC was heard under the present claim."""
    level: Floats
    """The MAC's, as earlier claims showed it."""
    running: Floats
    highest: Floats
    """The running mean of the present transmission, and its highest."""
    before: Floats
    """The level at the previous tick, if the MAC was heard then."""
    sounding: Ints
    """For how long it has been loud without being taken for the MAC's."""
    hidden: Ints
    """For how long it has been CLAIMED."""
    leak: Floats
    measured: Ints
    """The sum of its levels while the MAC sends, and their count."""
    clear_to: Floats
    """The MAC's level up to which it is known to be clear, or 0."""
    clear_of: Ints
    """The parts that the MAC was sending on then, as bits. They count modulo ``_BITS``."""
    waiting: Singles
    """The means and peaks of the latest ticks, if loud. They wait until it is known that the MAC made no edge."""
    first_peaks: Singles
    """The highest since the MAC began to be heard."""
    facts: Ints
    """Single numbers, by the names below."""


HEARD_END, UNBROKEN_END, IS_CLAIMED, _CLIPPED_BEFORE, _STEADY_FOR, _HEARD_FOR = range(6)
"""The sample at which the MAC was last heard; at which it last had been for longer than the patience; and so on."""


def new_own_signal(firsts: Ints, loud: Floats, short: Singles, look: int, tick_s: float, rate_hz: float) -> OwnSignal:
    count = len(loud)
    return OwnSignal(
        firsts=np.append(firsts, count),
        loud=loud,
        short=short,
        look=look,
        patience=round(PATIENCE_S / tick_s),
        lead=round(_LEAD_S * rate_hz),
        verdicts=np.full(count, QUIET),
        places=np.full(count, _OUTSIDE),
        places_before=np.full(count, _OUTSIDE),
        is_macs=np.zeros(count, np.bool_),
        level=np.full(count, _FIRST_LEVEL),
        running=np.zeros(count),
        highest=np.zeros(count),
        before=np.zeros(count),
        sounding=np.zeros(count, np.int64),
        hidden=np.zeros(count, np.int64),
        leak=np.zeros(count),
        measured=np.zeros(count, np.int64),
        clear_to=np.zeros(count),
        clear_of=np.zeros(count, np.int64),
        waiting=np.zeros((_EDGE_TICKS, 2, count), np.float32),
        first_peaks=np.zeros(count, np.float32),
        facts=np.array([-1, -1, 0, 0, 0, 0], np.int64),
    )


@inner_kernel
def judge_tick(
    own: OwnSignal, claims: Ints, start: int, end: int, mean: Singles, peak: Singles, clipped: int, is_overloaded: bool
) -> bool:
    """Fill in the verdicts for a tick with so many clipped numbers. Returns whether the MAC explains an overload.

    While the MAC is heard, a loud ``mean`` and ``peak`` of another channel are put off by two ticks.
    """
    _place(own, claims, start, end)
    level, strongest, strongest_of_all, senders = 0.0, 0.0, 0.0, 0
    is_steady = not (clipped or own.facts[_CLIPPED_BEFORE])
    for p in range(len(mean)):
        is_heard = _is_macs(own, p, mean[p], peak[p])
        own.verdicts[p], own.hidden[p] = (CLAIMED, own.hidden[p] + 1) if is_heard else (QUIET, 0)
        now = float(mean[p]) if is_heard else 0.0
        is_steady &= now <= _SAME_LEVEL * own.before[p] and own.before[p] <= _SAME_LEVEL * now
        level, senders, own.before[p] = level + now, senders | is_heard << p % _BITS, now
        strongest = max(strongest, peak[p] if own.places[p] != _OUTSIDE else 0.0)
        strongest_of_all = max(strongest_of_all, peak[p])
        if own.hidden[p] > own.patience:
            own.facts[UNBROKEN_END] = end
    own.facts[_CLIPPED_BEFORE] = clipped * own.facts[IS_CLAIMED]
    own.facts[_STEADY_FOR] = own.facts[_STEADY_FOR] + 1 if is_steady and level else 0
    is_steady = own.facts[_STEADY_FOR] >= _EDGE_TICKS
    is_deafened = is_overloaded and _SAME_LEVEL * strongest >= strongest_of_all
    if is_deafened:
        for p in range(len(mean)):
            own.verdicts[p] = MASKED if own.places[p] == _OUTSIDE else CLAIMED
    if not is_steady:
        own.waiting[:] = 0
    if level or is_deafened:
        own.facts[HEARD_END] = end
    _give_back_pulses(own, peak, level > 0 or is_deafened)
    if level and not is_deafened:
        _judge_others(own, mean, peak, level, senders, is_steady)
    return is_deafened


@inner_kernel
def _give_back_pulses(own: OwnSignal, peak: Singles, is_heard: bool) -> None:
    ticks = own.facts[_HEARD_FOR]
    for p in range(len(peak) if ticks <= _EDGE_TICKS else 0):
        if is_heard:
            own.first_peaks[p] = max(peak[p], own.first_peaks[p] if ticks else 0)
        elif ticks:
            peak[p] = max(peak[p], own.first_peaks[p])
    own.facts[_HEARD_FOR] = ticks + 1 if is_heard else 0


@inner_kernel
def _place(own: OwnSignal, claims: Ints, start: int, end: int) -> None:
    """Rows of ``claims`` are a channel, a first sample, an end, and the lengths of the fringes at those two."""
    for p in range(len(own.places)):
        own.places_before[p], own.places[p] = own.places[p], _OUTSIDE
    own.facts[IS_CLAIMED] = False
    for channel, first, last, early, late in claims:
        if first < end and start < last:
            place = _FRINGE
            if first + early < end and start < last - late:
                place = _AT_START if start < first + early + own.lead else _WITHIN
            for p in range(own.firsts[channel], own.firsts[channel + 1]):
                own.places[p] = max(own.places[p], place)
            own.facts[IS_CLAIMED] = True


@inner_kernel
def _is_macs(own: OwnSignal, p: int, mean: float, peak: float) -> bool:
    """Whether the MAC is what makes a part loud. It learns the MAC's level on the way."""
    place, is_loud = own.places[p], mean > own.loud[p] or peak > own.short[p]
    before = own.places_before[p]
    if place < _WITHIN <= before or (before, place) == (_WITHIN, _AT_START):  # a claim has ended
        if not own.is_macs[p]:  # a claim has passed unheard, so the MAC may be far away
            own.level[p] = min(_LEVEL_STEP * own.level[p], 1e12)
        own.is_macs[p] = False
    if not is_loud and own.highest[p]:  # a user would not have stopped with the claim
        own.level[p] = max(own.highest[p], own.level[p] / _LEVEL_STEP)
    if not is_loud or place == _OUTSIDE:
        own.sounding[p], own.running[p], own.highest[p] = 0, 0.0, 0.0
        return False
    is_as_strong = _SAME_LEVEL * mean >= max(own.level[p], own.highest[p])
    if not (is_as_strong or place == _AT_START or own.is_macs[p]):
        own.sounding[p] += 1
        return bool(own.sounding[p] <= _EDGE_TICKS)
    if place != _FRINGE:
        own.is_macs[p] |= own.running[p] > 0 or peak > own.short[p]  # one tick alone may be noise
        own.running[p] += (mean - own.running[p]) / _SAME_LEVEL
        own.highest[p] = max(own.highest[p], own.running[p] * own.is_macs[p])
    own.sounding[p] = 0
    return True


@inner_kernel
def _judge_others(own: OwnSignal, mean: Singles, peak: Singles, level: float, senders: int, is_steady: bool) -> None:
    for p in range(len(mean)):
        if own.verdicts[p] == CLAIMED:
            continue
        own.leak[p] += mean[p] * is_steady
        own.measured[p] += is_steady
        if own.measured[p] >= own.look:
            if 2 * own.leak[p] < (1 + own.loud[p]) * own.look:  # under halfway to the threshold
                own.clear_of[p] = senders | (own.clear_of[p] if own.clear_to[p] else 0)
                own.clear_to[p] = max(own.clear_to[p], _SAME_LEVEL * level)
            own.leak[p], own.measured[p] = 0.0, 0
        is_loud = mean[p] > own.loud[p] or peak[p] > own.short[p]
        is_beyond_any_leak = mean[p] > _MOST_LEAK * level + own.short[p]
        is_clear = level <= own.clear_to[p] and not senders & ~own.clear_of[p]
        counts = is_clear or is_beyond_any_leak
        waited_mean, waited_peak = own.waiting[0, 0, p], own.waiting[0, 1, p]
        waits = counts and is_loud and is_steady
        own.waiting[0, 0, p], own.waiting[0, 1, p] = own.waiting[1, 0, p], own.waiting[1, 1, p]
        own.waiting[1, 0, p], own.waiting[1, 1, p] = mean[p] * waits, peak[p] * waits
        if waited_mean:
            mean[p], peak[p] = waited_mean, waited_peak
        elif is_loud or not counts:
            own.verdicts[p] = MASKED
