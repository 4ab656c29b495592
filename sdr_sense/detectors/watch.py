"""The watch: is anybody on a channel, at every moment and on two time scales; and for how long to hold it afterwards.

Time passes in ticks of one segment, or of eight where segments are very short. A channel is loud at a tick if one
segment stands far over its noise (the short look, for pulses), or if the mean of the latest ticks stands a good part
of the weakest signal's step over it (the long look). A fainter segment counts if it is one of a steady train.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import gammainccinv

from sdr_sense.detectors.holds import Holds, keeps_a_beat, note_burst
from sdr_sense.dsp.channel_powers import SMALLEST_SIZE, ChannelPowers
from sdr_sense.dsp.lanes import LANES
from sdr_sense.jit import Bools, Floats, Ints, Samples, Singles, fast_kernel

LARGEST_SIZE = 1 << 17
SIGNAL, CLIPPED, INVALID, DROPOUT = range(4)
UNHEARD, BUSY, LEVEL, LONGEST, HIGHEST = range(5)
"""The rows of a tally."""
REASON_NAMES = "signal", "clipped", "invalid", "dropout"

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
_DROPOUT = 0.1
# A signal that starts or stops within a segment puts this share of its power in the next channel, falling as 1 / d^2.
_CLICK, _CLICK_REACH = 0.03, 8
_SPLATTER = 100.0  # what starts with a signal this much stronger is taken for its skirt, and teaches no hold
# What a transmitter beside the sensor may put into the next channel, and as images and products into any other.
OWN_ADJACENT, OWN_ANYWHERE = 0.05, 3e-4
# A claimed channel that changes by this factor is switching. A segment may then hold just the edge, which is broadband.
_SWITCHING = 4.0
_OWN_SKIRT, _OWN_CLICK = 4e-3, 0.5  # in the next channel: its steady leak for the long look, its worst for the short


class Alarm(NamedTuple):
    """Channels that can no longer be used."""

    sample: int
    """The sample after the last one that it rests on."""
    channels: list[int]
    reason: str


class _Looks(NamedTuple):
    """Thresholds, and the long look's memory. Powers are in units of each channel's noise."""

    segments: int
    """In a tick."""
    scale: Singles
    short: Singles
    long: Floats
    """For the sum over the long look."""
    cap: Singles
    """The most that one tick adds to the long look, so that a click or two cannot fill it."""
    history: Singles
    sums: Floats
    mean: Singles
    peak: Singles
    own: Bools
    """The channels that the MAC has claimed at this tick."""
    before: Singles
    """The peaks of the last tick that had claims."""
    tally: Floats
    """The watch's own."""
    closeness: Floats
    """For each channel, 1 / d^2 for those up to ``_CLICK_REACH`` places before and after it."""
    clip_level: np.float32


class Watch:
    """Examines a stream tick by tick. What it finds does not depend on how many ticks it is given at once.

    ``offsets_hz`` are the channels' centres from the tuning, and ``snr`` each one's weakest signal as a ratio.
    """

    def __init__(
        self, rate_hz: float, offsets_hz: Floats, widths_hz: Floats, snr: Floats, interval_s: float, clip_level: float
    ) -> None:
        channels = len(offsets_hz)
        size = _segment_size(rate_hz, float(widths_hz.min()), interval_s)
        self._powers = ChannelPowers(size, offsets_hz / rate_hz, widths_hz / rate_hz, rate_hz > _FAST_RATE_HZ)
        segments = LANES if LANES * self._powers.hop <= _SHORTEST_TICK_S * rate_hz else 1
        self.step = segments * self._powers.hop
        """Samples from one tick to the next."""
        self.overlap = self._powers.hop
        """Samples that a run of ticks needs beyond its steps."""
        self.tick_s = self.step / rate_hz
        per_tick = max(self.tick_s * float(widths_hz.min()), 0.5)
        ticks = _long_ticks(self.tick_s, per_tick, float(snr.min()), max(_LONGEST_S, interval_s / 2))
        long = np.maximum((1 + snr) ** _LONG_STEP, _noise_limit(ticks * per_tick))
        short = np.maximum(_SHORT_OVER_LONG * long, _noise_limit(self._powers.independent_samples))
        self.weakest_snr: Floats = long - 1
        """What a steady signal needs to be heard."""
        self.tally = np.zeros((HIGHEST + 1, channels))
        """What was heard, in ticks and in units of the noise. Whoever reads it clears it."""
        self._looks = _Looks(
            segments=segments,
            scale=np.zeros(channels, np.float32),
            short=short.astype(np.float32),
            long=long * ticks,
            cap=(2.5 * long).astype(np.float32),
            history=np.ones((ticks, channels), np.float32),
            sums=np.full(channels, float(ticks)),
            mean=np.empty(channels, np.float32),
            peak=np.empty(channels, np.float32),
            own=np.zeros(channels, np.bool_),
            before=np.ones(channels, np.float32),
            tally=self.tally,
            closeness=_closeness(offsets_hz, widths_hz),
            clip_level=np.float32(clip_level),
        )
        self.holds = Holds.new(channels, self.step, self.tick_s, ticks)
        self._events = np.empty((channels, 3), np.int64)
        self.ticks = 0
        nothing = np.zeros(0, np.complex64), np.empty((0, channels, LANES), np.float32)
        self._scan(*nothing, 0, 0, np.empty((0, 3), np.int64), np.zeros(channels, np.bool_))  # compile now
        self._powers.powers(np.zeros(size, np.complex64), 1)

    def set_floor(self, floor: Floats | None) -> None:
        """Each channel's noise density, or None while it is not known."""
        self._looks.scale[:] = 0 if floor is None else 1 / floor

    def scan(self, samples: Samples, first: int, claims: Ints, granted: Bools) -> list[Alarm]:
        """Examine the whole ticks in some samples, of which the first has the index ``first`` in the stream.

        Rows of ``claims`` are a channel and the samples that its own transmitter may be heard in. Channels that
        raise an alarm are taken out of ``granted``.
        """
        ticks = max(0, len(samples) - self.overlap) // self.step
        powers = self._powers.powers(samples, ticks * self._looks.segments)
        count = self._scan(samples, powers, ticks, first, claims, granted)
        self.ticks += ticks
        alarms: dict[tuple[int, int], list[int]] = {}
        for sample, channel, reason in self._events[:count].tolist():
            alarms.setdefault((sample, reason), []).append(channel)
        return [Alarm(sample, channels, REASON_NAMES[reason]) for (sample, reason), channels in alarms.items()]

    def _scan(self, samples: Samples, powers: Singles, ticks: int, first: int, claims: Ints, granted: Bools) -> int:
        timing = first, self.step, self.overlap, self.ticks, ticks
        return _scan(samples.view(np.float32), powers, timing, self._looks, self.holds, claims, granted, self._events)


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
    timing: tuple[int, int, int, int, int],
    looks: _Looks,
    holds: Holds,
    claims: Ints,
    granted: Bools,
    events: Ints,
) -> int:
    """Write a row of sample, channel and reason for each granted channel that is lost, and count the rows."""
    first, step, overlap, ticks_before, ticks = timing
    mean, peak, own, sums, short, long = looks.mean, looks.peak, looks.own, looks.sums, looks.short, looks.long
    quiet, cap, tally, channels, count = holds.quiet, looks.cap, looks.tally, len(granted), 0
    own[:] = False
    for tick in range(ticks):
        end = first + (tick + 1) * step + overlap
        total = _read_tick(powers, tick, looks)
        sending = len(claims) > 0 and _allow_for_claims(claims, end - step - overlap, end, looks)
        trouble = -1
        if not total < np.inf:
            trouble = INVALID
        elif _clips(x[2 * (tick * step + overlap) : 2 * ((tick + 1) * step + overlap)], looks.clip_level):
            if sending:  # the MAC's own doing: nothing can be heard, and nothing is learned
                for c in range(channels):
                    tally[UNHEARD, c] += not own[c]
                continue
            trouble = CLIPPED
        if trouble != INVALID:
            row, everything, any_loud = looks.history[(ticks_before + tick) % len(looks.history)], 0.0, False
            for c in range(channels):
                value = min(mean[c], cap[c])
                sums[c] += np.float64(value) - np.float64(row[c])
                row[c] = value
                everything += sums[c]
                quiet[c] += not own[c]
                any_loud |= (sums[c] > long[c]) | (peak[c] > short[c])
            for c in range(channels if any_loud else 0):
                loud = sums[c] > long[c]
                if peak[c] > short[c] and not loud:
                    excess = (peak[c] - _clicks(peak, looks.closeness, c)) / short[c]
                    loud = excess > _IMPULSES or (excess > 1 and keeps_a_beat(holds, c, ticks_before + tick))
                if loud and not own[c]:
                    if quiet[c] > holds.flicker:
                        note_burst(holds, c, end, _is_splatter(peak, holds, c, end))
                    quiet[c], holds.heard[c] = 0, end
                    # The long look stays loud for a while after a burst, so a tick counts only if it is halfway there.
                    if 2 * mean[c] > 1 + long[c] / len(looks.history):
                        tally[BUSY, c] += 1
                        tally[LEVEL, c] += mean[c]
                        tally[LONGEST, c] = max(tally[LONGEST, c], (end - holds.began[c]) / step + 1)
                        tally[HIGHEST, c] = max(tally[HIGHEST, c], mean[c])
                    if granted[c]:
                        granted[c], events[count, 0], events[count, 1], events[count, 2] = False, end, c, SIGNAL
                        count += 1
            if trouble < 0 and (everything < _DROPOUT * channels * len(looks.history) or total == 0):
                trouble = DROPOUT
        for c in range(channels if trouble >= 0 else 0):
            tally[UNHEARD, c] += trouble != CLIPPED and not own[c]
            if granted[c]:
                granted[c], events[count, 0], events[count, 1], events[count, 2] = False, end, c, trouble
                count += 1
    return count


@fast_kernel
def _read_tick(powers: Singles, tick: int, looks: _Looks) -> float:
    """Fill in each channel's mean and peak, and return the sum of the means."""
    mean, peak, scale, total = looks.mean, looks.peak, looks.scale, np.float32(0)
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
def _allow_for_claims(claims: Ints, start: int, end: int, looks: _Looks) -> bool:
    """Make claimed channels read as noise, and take their leaks out of the others.

    Returns whether a claimed channel is about the strongest, so that clipping can be put down to it.
    """
    mean, peak, own, before = looks.mean, looks.peak, looks.own, looks.before
    own[:] = False
    strongest, sending = np.float32(0), False
    for channel, first, last in claims:
        if first < end and start < last:
            own[channel] = sending = True
            strongest = max(strongest, peak[channel])
    anywhere, dominates = OWN_ANYWHERE * strongest, sending and _SWITCHING * strongest >= peak.max()
    for c in range(len(own)):
        if own[c] and not before[c] / _SWITCHING < peak[c] < before[c] * _SWITCHING:
            anywhere = max(anywhere, _SWITCHING * peak[c])
        before[c] = peak[c]
    for c in range(len(own) if sending else 0):
        if not own[c]:
            nearby = 0.0
            for other in range(max(0, c - _CLICK_REACH), min(len(own), c + _CLICK_REACH + 1)):
                if own[other]:
                    nearby += peak[other] * looks.closeness[c, other - c + _CLICK_REACH]
            mean[c] = max(mean[c] - anywhere - _OWN_SKIRT * nearby, min(mean[c], 1))
            peak[c] -= anywhere + _OWN_CLICK * nearby
    for c in range(len(own)):
        if own[c]:
            mean[c] = peak[c] = 1
            looks.tally[UNHEARD, c] += 1
    return bool(dominates)


@fast_kernel
def _is_splatter(peak: Singles, holds: Holds, channel: int, sample: int) -> bool:
    """Whether a far stronger signal starts with this one."""
    for other in range(len(peak)):
        is_new = holds.quiet[other] > holds.flicker or sample - holds.began[other] <= 2 * holds.flicker * holds.step
        if is_new and peak[other] > _SPLATTER * peak[channel]:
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
def _clips(x: Singles, level: np.float32) -> bool:
    count = np.int32(0)
    for n in range(len(x) if level < np.inf else 0):
        count = np.int32(count + np.int32(abs(x[n]) >= level))
    return bool(count > max(2.0, _CLIPPED_SHARE * len(x)))
