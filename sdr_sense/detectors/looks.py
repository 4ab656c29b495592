"""The watch's looks: is anybody on a channel, at every moment and on several time scales.

Time passes in ticks of one segment, or of eight where segments are very short. A part of a channel is loud at a tick
if one segment stands far over its noise (the short look, for pulses), or if the mean of the latest ticks stands a good
part of the weakest signal's step over it (the long look). A fainter segment counts if it is one of a steady train.
A channel is loud if any of its parts is, or while LoRa is heard on it. Clicks are taken out first.
"""

from typing import NamedTuple

import numpy as np

from sdr_sense.detectors.floor import DROPOUT_LEVEL
from sdr_sense.detectors.holds import PAUSE_S
from sdr_sense.detectors.observations import CLIPPED, DROPOUT, FAINT, INVALID, LOUD, QUIET, SPLATTER, Observations
from sdr_sense.detectors.own_signal import IS_CLAIMED, OwnSignal, judge_tick
from sdr_sense.dsp.channel_powers import Transform, batch_powers
from sdr_sense.dsp.lanes import LANES
from sdr_sense.jit import Floats, Ints, Samples, Singles, fast_kernel, inner_kernel

UNHEARD, BUSY, LEVEL, LONGEST, HIGHEST = range(5)  # the rows of the tally
NEVER = -(1 << 52)
JOINED_SEGMENTS = 8
"""In a tick, where segments are very short. It divides the lanes of any CPU."""
_IMPULSES = 2.2  # real noise has impulses up to this far over what Gaussian noise reaches, so only trains of them count
_CLIPPED_SHARE = 0.01  # of a tick's numbers. Fewer hide nothing.
_CLEARLY = 2.0  # times the long look's threshold: a burst that reached this was a signal, and not a ripple of the floor
_PULSE_JITTER = 2  # ticks
# A signal that starts or stops within a segment puts this share of its power in the next channel, falling as 1 / d^2.
_CLICK, CLICK_REACH = 0.03, 8
_SPLATTER = 100.0  # what starts with a signal this much stronger is taken for its skirt, and teaches no hold


class Looks(NamedTuple):
    """What is fixed. Arrays have an entry for each part, and powers are in units of its noise."""

    segments: int
    """In a tick."""
    step: int
    """Samples from one tick to the next."""
    overlap: int
    """Samples that a run of ticks needs beyond its steps."""
    rate_hz: float
    owners: Ints
    scale: Singles
    short: Singles
    long: Floats
    """For the sum over the long look, as are the next two."""
    faint: Floats
    dip: float
    """If half of the parts lie under this, the receiver's gain has dipped. It is 0 if that is not allowed for."""
    cap: Singles
    """The most that one tick adds to the long look, so that a click or two cannot fill it."""
    closeness: Floats
    """For each part, 1 / d^2 for those up to ``CLICK_REACH`` places before and after it."""
    clip_level: np.float32


class Memory(NamedTuple):
    """What changes from tick to tick. Times are counts of ticks."""

    history: Singles
    sums: Floats
    mean: Singles
    peak: Singles
    loud: Ints
    """When each part was last loud."""
    faint: Ints
    """When that last rested on a faint pulse alone."""
    began: Ints
    """When its latest burst began."""
    highest: Floats
    """The most that the long look reached in that burst."""
    pulses: Ints
    """When its latest faint pulses came, newest first."""
    states: Ints
    """Each channel's at this tick."""
    told: Ints
    """Each channel's latest observation."""
    packets: Ints
    """How many of LoRa reach into each channel."""
    tally: Floats


@fast_kernel
def scan(
    samples: Samples,
    timing: tuple[int, int, int],
    may_clip: bool,
    bundle: list[tuple[Transform, Looks, Memory, OwnSignal]],
    claims: Ints,
    lora: Ints,
    found: Observations,
) -> int:
    """Write an observation for each change of a channel's state, and count them. ``lora`` is what ``Chirps`` found.

    ``timing`` is the index of the first sample, the ticks before it, and the ticks to examine.
    """
    transform, looks, memory, own = bundle[0]
    return _scan(samples.view(np.float32), timing, may_clip, transform, looks, memory, own, claims, lora, found)


@inner_kernel
def _scan(
    x: Singles,
    timing: tuple[int, int, int],
    may_clip: bool,
    transform: Transform,
    looks: Looks,
    memory: Memory,
    own: OwnSignal,
    claims: Ints,
    lora: Ints,
    found: Observations,
) -> int:
    first, ticks_before, ticks = timing
    step, overlap, owners = looks.step, looks.overlap, looks.owners
    states, told, verdicts, count = memory.states, memory.told, own.verdicts, 0
    changes, packets = 0, sum(memory.packets)
    for tick in range(ticks):
        end, now = first + (tick + 1) * step + overlap, ticks_before + tick
        lane = tick * looks.segments % LANES
        if lane == 0:
            batch_powers(x, tick * looks.segments, transform)
        total = _read_tick(transform.powers[lane : lane + looks.segments], looks.scale, memory.mean, memory.peak)
        fresh = x[2 * (tick * step + overlap) : 2 * ((tick + 1) * step + overlap)]
        clipped = _count_clipped(fresh, looks.clip_level) if may_clip else 0
        is_overloaded = clipped > max(2.0, _CLIPPED_SHARE * 2 * step)
        has_claims = total < np.inf and (len(claims) > 0 or own.facts[IS_CLAIMED] > 0)
        if has_claims:
            start = end - step - overlap
            is_overloaded &= not judge_tick(own, claims, start, end, memory.mean, memory.peak, clipped, is_overloaded)
            _pass_over(verdicts, memory)
        state, gain, any_loud = INVALID, 1.0, False
        if total < np.inf:
            gain, any_loud, has_dropped = _long_look(now, looks, memory)
            state = CLIPPED if is_overloaded else DROPOUT if has_dropped or total == 0 else QUIET
        states[:] = state
        for p in range(len(owners) if has_claims or state != QUIET else 0):
            memory.tally[UNHEARD, p] += verdicts[p] != QUIET or state not in (QUIET, CLIPPED)
            states[owners[p]] = max(states[owners[p]], verdicts[p])
        for p in range(len(owners) if any_loud else 0):
            heard = _hear(p, now, gain, looks, memory) if verdicts[p] == QUIET else QUIET
            if heard != QUIET:
                kind = _note_loud(p, now, looks, memory)
                states[owners[p]] = LOUD if states[owners[p]] == LOUD else kind
                own.clear_to[p] = 0  # perhaps the MAC's leak has grown
            if heard == FAINT:
                memory.faint[p] = now
        while changes < len(lora) and lora[changes, 0] <= end:
            memory.packets[lora[changes, 1]] += lora[changes, 2]
            changes, packets = changes + 1, packets + lora[changes, 2]
        for p in range(len(owners) if packets else 0):
            if memory.packets[owners[p]]:
                states[owners[p]] = LOUD
                memory.tally[BUSY, p] += memory.loud[p] != now
                memory.tally[LEVEL, p] += memory.mean[p] * (memory.loud[p] != now)
        for c in range(len(states)):
            if min(states[c], LOUD) != told[c]:
                told[c] = min(states[c], LOUD)
                count = _write(found, count, end / looks.rate_hz, c, states[c])
        for p in range(len(owners)):
            if now - memory.loud[p] == len(memory.history) and _was_faint(p, now, gain, looks, memory):
                count = _write(found, count, end / looks.rate_hz, owners[p], FAINT)
    return count


@inner_kernel
def _write(found: Observations, count: int, at_s: float, channel: int, state: int) -> int:
    found[count]["at_s"], found[count]["channel"], found[count]["state"] = at_s, channel, state
    return count + 1


@inner_kernel
def _pass_over(verdicts: Ints, memory: Memory) -> None:
    """A part that is unheard keeps the mean of its long look, so that this adds up over the MAC's gaps."""
    for p in range(len(verdicts)):
        if verdicts[p] != QUIET:
            memory.mean[p], memory.peak[p] = memory.sums[p] / len(memory.history), 0


@inner_kernel
def _long_look(now: int, looks: Looks, memory: Memory) -> tuple[float, bool, bool]:
    """Add a tick. Returns the receiver's gain over the floor's, whether any part may be loud, and if all have dropped.

    A strong signal can compress a receiver, which lowers noise and weak signals alike.
    """
    mean, peak, sums, long, short, cap = memory.mean, memory.peak, memory.sums, looks.long, looks.short, looks.cap
    row, everything, low, any_loud = memory.history[now % len(memory.history)], 0.0, 0, False
    for p in range(len(sums)):
        value = min(mean[p], cap[p])
        sums[p] += np.float64(value) - np.float64(row[p])
        row[p] = value
        everything += sums[p]
        low += sums[p] < looks.dip
        any_loud |= (sums[p] > long[p]) | (peak[p] > short[p])
    has_dropped = everything < DROPOUT_LEVEL * memory.history.size
    if 2 * low <= len(sums) or has_dropped:
        return 1.0, any_loud, has_dropped
    return max(DROPOUT_LEVEL, _median(sums) / len(memory.history)), True, False


@fast_kernel
def _median(values: Floats) -> float:
    return float(np.median(values))


@inner_kernel
def _hear(p: int, now: int, gain: float, looks: Looks, memory: Memory) -> int:
    """LOUD, QUIET, or FAINT for a pulse that counts only as one of a train."""
    if memory.sums[p] > gain * looks.long[p]:
        return LOUD
    if memory.peak[p] <= gain * looks.short[p]:
        return QUIET
    excess = (memory.peak[p] - _clicks(memory.peak, looks.closeness, p)) / (gain * looks.short[p])
    is_in_train = excess > 1 and _keeps_a_beat(memory.pulses[p], now, PAUSE_S * looks.rate_hz / looks.step)
    return LOUD if excess > _IMPULSES else FAINT if is_in_train else QUIET


@inner_kernel
def _note_loud(p: int, now: int, looks: Looks, memory: Memory) -> int:
    """Count a loud tick, and say whether it is LOUD or the start of SPLATTER."""
    tally, mean, ticks, kind = memory.tally, memory.mean[p], len(memory.history), LOUD
    if now - memory.loud[p] > ticks:
        memory.began[p], memory.highest[p] = now, 0.0
        kind = SPLATTER if _is_splatter(p, now, memory) else LOUD
    memory.loud[p], memory.highest[p] = now, max(memory.highest[p], memory.sums[p])
    # The long look stays loud for a while after a burst, so a tick counts only if it is halfway there.
    if 2 * mean > 1 + looks.long[p] / ticks:
        tally[BUSY, p] += 1
        tally[LEVEL, p] += mean
        tally[LONGEST, p] = max(tally[LONGEST, p], now - memory.began[p] + 1)
        tally[HIGHEST, p] = max(tally[HIGHEST, p], mean)
    return kind


@inner_kernel
def _was_faint(p: int, now: int, gain: float, looks: Looks, memory: Memory) -> bool:
    """One long look after a burst: whether its user may still be there, just out of hearing.

    A long, clear signal that has left more than noise behind is fading. A faint pulse of a train is a radar's, unless
    another signal has just started or stopped: the clicks of a keyed transmitter keep beats too.
    """
    ticks = len(memory.history)
    if memory.highest[p] > _CLEARLY * looks.long[p]:
        is_long = (memory.loud[p] - memory.began[p]) * looks.step > PAUSE_S * looks.rate_hz
        return bool(is_long and memory.sums[p] > gain * looks.faint[p])
    if memory.faint[p] != memory.loud[p]:
        return False
    for other in range(len(memory.loud)):
        has_started, has_stopped = now - memory.began[other] <= 2 * ticks, 0 < now - memory.loud[other] <= 2 * ticks
        if (has_started or has_stopped) and memory.highest[other] > looks.long[other]:
            return False
    return True


@inner_kernel
def _keeps_a_beat(pulses: Ints, now: int, longest_gap: float) -> bool:
    """Note a pulse. Whether it is part of a train, as a radar's is: impulsive noise comes at random."""
    gap = now - pulses[0]
    if gap <= _PULSE_JITTER:  # overlapping segments hear one pulse twice
        return False
    in_train = False
    for k in range(len(pulses) - 1):
        in_train |= gap <= longest_gap and abs(pulses[k] - pulses[k + 1] - gap) <= _PULSE_JITTER
    for k in range(len(pulses) - 1, 0, -1):
        pulses[k] = pulses[k - 1]
    pulses[0] = now
    return in_train


@inner_kernel
def _read_tick(powers: Singles, scale: Singles, mean: Singles, peak: Singles) -> float:
    """Fill in each part's mean and peak over a tick's segments, and return the sum of the means."""
    total = np.float32(0)
    if len(powers) == 1:
        for p in range(len(scale)):
            mean[p] = peak[p] = powers[0, p] * scale[p]
            total += mean[p]
        return float(total)
    for p in range(len(scale)):
        summed = highest = powers[0, p]
        for segment in range(1, JOINED_SEGMENTS):
            power = powers[segment, p]
            summed, highest = summed + power, highest if highest > power else power
        mean[p], peak[p] = summed * scale[p] / np.float32(JOINED_SEGMENTS), highest * scale[p]
        total += mean[p]
    return float(total)


@inner_kernel
def _is_splatter(p: int, now: int, memory: Memory) -> bool:
    """Whether a far stronger signal starts with this one."""
    ticks = len(memory.history)
    for other in range(len(memory.peak)):
        is_new = now - memory.loud[other] > ticks or now - memory.began[other] <= 2 * ticks
        if is_new and memory.peak[other] > _SPLATTER * memory.peak[p]:
            return True
    return False


@inner_kernel
def _clicks(peak: Singles, closeness: Floats, channel: int) -> float:
    total = 0.0
    for other in range(max(0, channel - CLICK_REACH), min(len(peak), channel + CLICK_REACH + 1)):
        if other != channel:
            total += _CLICK * peak[other] * closeness[channel, other - channel + CLICK_REACH]
    return total


@inner_kernel
def _count_clipped(x: Singles, level: np.float32) -> int:
    count = np.int32(0)
    for n in range(len(x)):
        count = np.int32(count + np.int32(abs(x[n]) >= level))
    return int(count)
