"""The watch: is anybody on a channel, at every moment and on several time scales.

Time passes in ticks of one segment, or of eight where segments are very short. A part of a channel is loud at a tick
if one segment stands far over its noise (the short look, for pulses), or if the mean of the latest ticks stands a good
part of the weakest signal's step over it (the long look). A fainter segment counts if it is one of a steady train.
A channel is loud if any of its parts is, or while LoRa is heard on it. Clicks are taken out first.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import gammainccinv

from sdr_sense.detectors import onsets
from sdr_sense.detectors.clicks import Blanker
from sdr_sense.detectors.features.lora import NO_CHANGES, Chirps
from sdr_sense.detectors.floor import DROPOUT_LEVEL, dip_level
from sdr_sense.detectors.holds import PAUSE_S
from sdr_sense.detectors.observations import (
    CLIPPED,
    DROPOUT,
    FAINT,
    GAP,
    INVALID,
    LOUD,
    NOTHING,
    OBSERVATION,
    QUIET,
    SPLATTER,
    UNTESTED,
    Observations,
    in_order,
    observed,
)
from sdr_sense.detectors.own_signal import HEARD_END, IS_CLAIMED, UNBROKEN_END, OwnSignal, judge_tick, new_own_signal
from sdr_sense.dsp.channel_powers import SMALLEST_SIZE, ChannelPowers
from sdr_sense.dsp.lanes import LANES
from sdr_sense.jit import Bools, Floats, Ints, Samples, Singles, fast_kernel
from sdr_sense.model.activity import Activity
from sdr_sense.model.notes import Claimed
from sdr_sense.model.parts import Parts

LARGEST_SIZE = 1 << 17
_UNHEARD, _BUSY, _LEVEL, _LONGEST, _HIGHEST = range(5)  # the rows of the tally
_NEVER = -(1 << 52)

_BINS = 12  # to a channel at least, so that a neighbour 40 dB up that fills 80% of its channel does not leak in
# Above this rate half as many, of which every second is worked out, so that one core keeps up.
_FAST_RATE_HZ, _FAST_BINS = 30e6, 6
_SHORTEST_TICK_S = 70e-6
_LONG_S, _LONG_SAMPLES = 5e-4, 64  # the long look's least time and independent samples: real noise is impulsive
_LONGEST_S = 0.01  # unless the weakest signal needs more
_LONG_STEP = 0.65  # of the weakest signal's step in dB
_FALSE_ALARMS = 1e-9  # for each look at Gaussian noise
_FLOOR_ERROR = 1.15
_SHORT_OVER_LONG = 2.0
_IMPULSES = 2.2  # real noise has impulses up to this far over what Gaussian noise reaches, so only trains of them count
_CLIPPED_SHARE = 0.01  # of a tick's numbers. Fewer hide nothing.
_SLOW_SEGMENT_S = 3e-4  # a longer segment delays the alarm by over 3% of a packet of 5 ms, so a quick look is added
_CLEARLY = 2.0  # times the long look's threshold: a burst that reached this was a signal, and not a ripple of the floor
_PULSE_JITTER = 2  # ticks
_FADE_ERRORS = 2.5  # standard errors of the long look: noise stands so high after one burst in a hundred
# A signal that starts or stops within a segment puts this share of its power in the next channel, falling as 1 / d^2.
_CLICK, _CLICK_REACH = 0.03, 8
_SPLATTER = 100.0  # what starts with a signal this much stronger is taken for its skirt, and teaches no hold


class _Looks(NamedTuple):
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
    """For each part, 1 / d^2 for those up to ``_CLICK_REACH`` places before and after it."""
    clip_level: np.float32


class _Memory(NamedTuple):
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


class Watch:
    """Turns a stream into observations. They do not depend on how the stream is cut into blocks.

    ``snr`` is each channel's weakest signal as a ratio. ``may_dip`` says that the floor follows the receiver's gain.
    ``window`` are the channels that the parts belong to, if those are not all.
    """

    def __init__(
        self,
        rate_hz: float,
        parts: Parts,
        snr: Floats,
        interval_s: float,
        clip_level: float,
        may_dip: bool = True,
        window: Sequence[int] | None = None,
        hears_lora: bool = False,
    ) -> None:
        self._channels = np.arange(len(snr)) if window is None else np.array(window)
        self._places = np.full(len(snr), -1)
        """Each channel's place in the window."""
        self._places[self._channels] = np.arange(len(self._channels))
        self._parts, count, snr = parts, len(parts.owners), snr[self._channels][parts.owners]
        narrowest_hz, bands = float(parts.widths_hz.min()), (parts.offsets_hz / rate_hz, parts.widths_hz / rate_hz)
        size = _segment_size(rate_hz, narrowest_hz, interval_s)
        self._powers = ChannelPowers(size, *bands, rate_hz > _FAST_RATE_HZ)
        segments = LANES if LANES * self._powers.hop <= _SHORTEST_TICK_S * rate_hz else 1
        self.tick_s = segments * self._powers.hop / rate_hz
        self.segment_s = self.tick_s + self._powers.hop / rate_hz
        """The samples behind one tick last so long."""
        per_tick = max(self.tick_s * narrowest_hz, 0.5)
        ticks = _long_ticks(self.tick_s, per_tick, float(snr.min()), max(_LONGEST_S, interval_s / 2))
        self.look_s = ticks * self.tick_s
        """The length of the long look."""
        long = np.maximum((1 + snr) ** _LONG_STEP, _noise_limit(ticks * per_tick))
        short = np.maximum(_SHORT_OVER_LONG * long, _noise_limit(self._powers.independent_samples))
        self.weakest_snr: Floats = parts.highest(long - 1)
        """What a steady signal needs to be heard."""
        self._looks = looks = _Looks(
            segments=segments,
            step=segments * self._powers.hop,
            overlap=self._powers.hop,
            rate_hz=float(rate_hz),
            owners=parts.owners,
            scale=np.zeros(count, np.float32),
            short=short.astype(np.float32),
            long=long * ticks,
            faint=np.minimum(long, _FLOOR_ERROR + _FADE_ERRORS / math.sqrt(ticks * per_tick)) * ticks,
            dip=may_dip * ticks * dip_level(ticks * per_tick * len(self._channels)),
            cap=(2.5 * long).astype(np.float32),
            closeness=_closeness(parts.offsets_hz, parts.widths_hz),
            clip_level=np.float32(clip_level),
        )
        self._memory = _Memory(
            history=np.ones((ticks, count), np.float32),
            sums=np.full(count, float(ticks)),
            mean=np.empty(count, np.float32),
            peak=np.empty(count, np.float32),
            loud=np.full(count, _NEVER),
            faint=np.full(count, _NEVER),
            highest=np.zeros(count),
            began=np.full(count, _NEVER),
            pulses=np.full((count, 4), _NEVER),
            states=np.full(len(self._channels), UNTESTED),
            told=np.full(len(self._channels), UNTESTED),
            packets=np.zeros(len(self._channels), np.int64),
            tally=np.zeros((_HIGHEST + 1, count)),
        )
        self._own = new_own_signal(parts.firsts, long, looks.short, ticks, self.tick_s, rate_hz)
        self._onsets: onsets.Onsets | None = None
        if size > _SLOW_SEGMENT_S * rate_hz and size >= onsets.SHORTER * SMALLEST_SIZE and rate_hz <= _FAST_RATE_HZ:
            quick = ChannelPowers(size // onsets.SHORTER, *bands)
            limit = np.maximum(short, _noise_limit(quick.independent_samples))
            self._onsets = onsets.Onsets(quick, rate_hz, parts.owners, limit, looks.closeness, looks.scale)
        self.blanker = Blanker(rate_hz, round(interval_s * rate_hz))
        self._chirps: Chirps | None = None
        if hears_lora:
            self._chirps = Chirps(rate_hz, parts.offsets_hz[parts.firsts], parts.widths_hz[parts.firsts])
        self.first = 0
        """The first sample that the next block must hold."""
        self._ticks = self._ticks_taken = 0
        self._found = NOTHING
        self.scan(
            np.zeros(looks.step + looks.overlap, np.complex64), np.empty((0, len(Claimed._fields)), np.int64)
        )  # compile now
        self._memory.history[:], self._memory.sums[:] = 1, ticks
        self.skip_to(0, 0.0)
        self.take_activity(np.zeros(len(self._places)))

    @property
    def own_end(self) -> int:
        """The sample at which the MAC was last heard, or -1."""
        return int(self._own.facts[HEARD_END])

    @property
    def unbroken_own_end(self) -> int:
        """The same for a transmission so long that it could hide a user who pauses."""
        return int(self._own.facts[UNBROKEN_END])

    @property
    def has_lora(self) -> Bools:
        """For each channel."""
        return np.asarray((self._memory.packets[self._places] > 0) & (self._places >= 0))

    def set_floor(self, floor: Floats | None) -> None:
        """Each part's noise density, or None while it is not known."""
        self._looks.scale[:] = 0 if floor is None else 1 / floor
        self.blanker.noise = math.inf if floor is None else float(floor.mean())
        if self._chirps is not None:
            self._chirps.set_floor(None if floor is None else floor[self._parts.firsts])

    def scan(self, samples: Samples, claims: Ints) -> Observations:
        """Examine some samples from ``first`` on. Rows of ``claims`` have the fields of ``Claimed``."""
        if len(self._channels) == len(self._places):
            return self._scan(samples, claims)
        claims = claims[self._places[claims[:, 0]] >= 0]
        claims[:, 0] = self._places[claims[:, 0]]
        found = self._scan(samples, claims)
        found["channel"] = self._channels[found["channel"]]
        return found

    def _scan(self, samples: Samples, claims: Ints) -> Observations:
        looks, first, found = self._looks, self.first, NOTHING
        samples = self.blanker.scan(samples, first)
        if (ticks := (len(samples) - looks.overlap) // looks.step) > 0:
            powers = self._powers.powers(samples, ticks * looks.segments)
            if len(self._found) < 2 * ticks * len(looks.owners):
                self._found = np.empty(2 * ticks * len(looks.owners), OBSERVATION)
            x, timing = samples[: ticks * looks.step + looks.overlap], (first, self._ticks, ticks)
            lora = NO_CHANGES if self._chirps is None else self._chirps.scan(x, first, claims)
            count = _scan(x.view(np.float32), powers, timing, looks, self._memory, self._own, claims, lora, self._found)
            found = self._found[:count].copy()
            self.first += ticks * looks.step
            self._ticks += ticks
        if self._onsets is not None and len(sooner := self._onsets.scan(samples, first, claims)):
            return in_order(np.concatenate([found, sooner]))
        return found

    def skip_to(self, sample: int, lost_s: float) -> Observations:
        """The samples from the time ``lost_s`` up to this one are missing."""
        self.first = sample
        self.blanker.skip_to(sample)
        if self._chirps is not None:
            self._chirps.skip_to(sample)
        if self._onsets is not None:
            self._onsets.first = sample
        self._memory.told[:] = GAP
        return observed(lost_s, self._channels, GAP)

    def take_activity(self, bursts: Floats) -> Activity:
        """Since the last call, in which so many bursts began. A channel has the figures of its busiest part."""
        tally = self._memory.tally

        def highest(values: Floats) -> Floats:
            return np.where(self._places >= 0, self._parts.highest(values)[self._places], 0.0)

        heard_s = self.tick_s * (self._ticks - self._ticks_taken - highest(tally[_UNHEARD])) * (self._places >= 0)
        activity = Activity(
            heard_s=heard_s,
            known_s=heard_s,
            busy_s=self.tick_s * highest(tally[_BUSY]),
            bursts=bursts,
            level_s=self.tick_s * highest(tally[_LEVEL]),
            longest_s=self.tick_s * highest(tally[_LONGEST]),
            highest=highest(tally[_HIGHEST]),
        )
        tally[:] = 0
        self._ticks_taken = self._ticks
        return activity


def _segment_size(rate_hz: float, width_hz: float, interval_s: float) -> int:
    """A power of two, and no longer than an eighth of the interval."""
    bins = _BINS if rate_hz <= _FAST_RATE_HZ else _FAST_BINS
    wanted = math.ceil(math.log2(bins * rate_hz / width_hz))
    longest = math.floor(math.log2(interval_s * rate_hz / 8))
    return min(max(1 << max(0, min(wanted, longest)), SMALLEST_SIZE), LARGEST_SIZE)


def _closeness(offsets_hz: Floats, widths_hz: Floats) -> Floats:
    """d is 1 for a channel that adjoins, and 1 more for each width of gap. A narrower one has less to leak."""
    channels = np.arange(len(offsets_hz))[:, None]
    others = np.clip(channels + np.arange(-_CLICK_REACH, _CLICK_REACH + 1), 0, len(offsets_hz) - 1)
    gaps_hz = np.abs(offsets_hz[others] - offsets_hz[channels]) - (widths_hz[others] + widths_hz[channels]) / 2
    distances = 1 + np.maximum(gaps_hz, 0) / widths_hz[channels]
    return np.asarray(np.minimum(1, widths_hz[others] / widths_hz[channels]) / distances**2)


def _noise_limit(samples: float) -> float:
    return _FLOOR_ERROR * float(gammainccinv(samples, _FALSE_ALARMS)) / samples


def _long_ticks(tick_s: float, samples_per_tick: float, snr: float, longest_s: float) -> int:
    """Enough ticks for noise to stay under the long look's threshold, within a limit."""
    ticks = math.ceil(max(_LONG_S / tick_s, min(_LONG_SAMPLES / samples_per_tick, _LONGEST_S / tick_s)))
    while _noise_limit(ticks * samples_per_tick) > (1 + snr) ** _LONG_STEP and 2 * ticks * tick_s <= longest_s:
        ticks *= 2
    return ticks


@fast_kernel
def _scan(
    x: Singles,
    powers: Singles,
    timing: tuple[int, int, int],
    looks: _Looks,
    memory: _Memory,
    own: OwnSignal,
    claims: Ints,
    lora: Ints,
    found: Observations,
) -> int:
    """Write an observation for each change of a channel's state, and count them. ``lora`` is what ``Chirps`` found."""
    first, ticks_before, ticks = timing
    step, overlap, owners = looks.step, looks.overlap, looks.owners
    states, told, verdicts, count = memory.states, memory.told, own.verdicts, 0
    changes, packets = 0, memory.packets.sum()
    for tick in range(ticks):
        end, now = first + (tick + 1) * step + overlap, ticks_before + tick
        total = _read_tick(powers, tick, looks, memory)
        clipped = _count_clipped(x[2 * (tick * step + overlap) : 2 * ((tick + 1) * step + overlap)], looks.clip_level)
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
            memory.tally[_UNHEARD, p] += verdicts[p] != QUIET or state not in (QUIET, CLIPPED)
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
                memory.tally[_BUSY, p] += memory.loud[p] != now
                memory.tally[_LEVEL, p] += memory.mean[p] * (memory.loud[p] != now)
        for c in range(len(states)):
            if min(states[c], LOUD) != told[c]:
                told[c] = min(states[c], LOUD)
                count = _write(found, count, end / looks.rate_hz, c, states[c])
        for p in range(len(owners)):
            if now - memory.loud[p] == len(memory.history) and _was_faint(p, now, gain, looks, memory):
                count = _write(found, count, end / looks.rate_hz, owners[p], FAINT)
    return count


@fast_kernel
def _write(found: Observations, count: int, at_s: float, channel: int, state: int) -> int:
    found[count]["at_s"], found[count]["channel"], found[count]["state"] = at_s, channel, state
    return count + 1


@fast_kernel
def _pass_over(verdicts: Ints, memory: _Memory) -> None:
    """A part that is unheard keeps the mean of its long look, so that this adds up over the MAC's gaps."""
    for p in range(len(verdicts)):
        if verdicts[p] != QUIET:
            memory.mean[p], memory.peak[p] = memory.sums[p] / len(memory.history), 0


@fast_kernel
def _long_look(now: int, looks: _Looks, memory: _Memory) -> tuple[float, bool, bool]:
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
    return max(DROPOUT_LEVEL, float(np.median(sums)) / len(memory.history)), True, False


@fast_kernel
def _hear(p: int, now: int, gain: float, looks: _Looks, memory: _Memory) -> int:
    """LOUD, QUIET, or FAINT for a pulse that counts only as one of a train."""
    if memory.sums[p] > gain * looks.long[p]:
        return LOUD
    if memory.peak[p] <= gain * looks.short[p]:
        return QUIET
    excess = (memory.peak[p] - _clicks(memory.peak, looks.closeness, p)) / (gain * looks.short[p])
    is_in_train = excess > 1 and _keeps_a_beat(memory.pulses[p], now, PAUSE_S * looks.rate_hz / looks.step)
    return LOUD if excess > _IMPULSES else FAINT if is_in_train else QUIET


@fast_kernel
def _note_loud(p: int, now: int, looks: _Looks, memory: _Memory) -> int:
    """Count a loud tick, and say whether it is LOUD or the start of SPLATTER."""
    tally, mean, ticks, kind = memory.tally, memory.mean[p], len(memory.history), LOUD
    if now - memory.loud[p] > ticks:
        memory.began[p], memory.highest[p] = now, 0.0
        kind = SPLATTER if _is_splatter(p, now, memory) else LOUD
    memory.loud[p], memory.highest[p] = now, max(memory.highest[p], memory.sums[p])
    # The long look stays loud for a while after a burst, so a tick counts only if it is halfway there.
    if 2 * mean > 1 + looks.long[p] / ticks:
        tally[_BUSY, p] += 1
        tally[_LEVEL, p] += mean
        tally[_LONGEST, p] = max(tally[_LONGEST, p], now - memory.began[p] + 1)
        tally[_HIGHEST, p] = max(tally[_HIGHEST, p], mean)
    return kind


@fast_kernel
def _was_faint(p: int, now: int, gain: float, looks: _Looks, memory: _Memory) -> bool:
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
    has_started = now - memory.began <= 2 * ticks
    has_stopped = (memory.loud < now) & (now - memory.loud <= 2 * ticks)
    return not np.any((has_started | has_stopped) & (memory.highest > looks.long))


@fast_kernel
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


@fast_kernel
def _read_tick(powers: Singles, tick: int, looks: _Looks, memory: _Memory) -> float:
    """Fill in each part's mean and peak, and return the sum of the means."""
    mean, peak, scale, total = memory.mean, memory.peak, looks.scale, np.float32(0)
    if looks.segments == 1:
        batch = powers[tick // LANES]
        for c in range(len(scale)):
            mean[c] = peak[c] = batch[c, tick % LANES] * scale[c]
            total += mean[c]
        return float(total)
    batch = powers[tick]
    for c in range(len(scale)):
        summed = highest = batch[c, 0]
        for lane in range(1, LANES):
            summed += batch[c, lane]
            highest = highest if highest > batch[c, lane] else batch[c, lane]
        mean[c], peak[c] = summed * scale[c] / np.float32(LANES), highest * scale[c]
        total += mean[c]
    return float(total)


@fast_kernel
def _is_splatter(p: int, now: int, memory: _Memory) -> bool:
    """Whether a far stronger signal starts with this one."""
    ticks = len(memory.history)
    for other in range(len(memory.peak)):
        is_new = now - memory.loud[other] > ticks or now - memory.began[other] <= 2 * ticks
        if is_new and memory.peak[other] > _SPLATTER * memory.peak[p]:
            return True
    return False


@fast_kernel
def _clicks(peak: Singles, closeness: Floats, channel: int) -> float:
    total = 0.0
    for other in range(max(0, channel - _CLICK_REACH), min(len(peak), channel + _CLICK_REACH + 1)):
        if other != channel:
            total += _CLICK * peak[other] * closeness[channel, other - channel + _CLICK_REACH]
    return total


@fast_kernel
def _count_clipped(x: Singles, level: np.float32) -> int:
    count = np.int32(0)
    for n in range(len(x) if level < np.inf else 0):
        count = np.int32(count + np.int32(abs(x[n]) >= level))
    return int(count)
