"""The watch: sets up the looks for one window, and turns its stream into observations. ``looks`` has the rules."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.special import gammainccinv

from sdr_sense.detectors import onsets
from sdr_sense.detectors.clicks import Blanker
from sdr_sense.detectors.features.lora import NO_CHANGES, Chirps
from sdr_sense.detectors.floor import dip_level
from sdr_sense.detectors.looks import (
    BUSY,
    CLICK_REACH,
    HIGHEST,
    JOINED_SEGMENTS,
    LEVEL,
    LONGEST,
    NEVER,
    UNHEARD,
    Looks,
    Memory,
    scan,
)
from sdr_sense.detectors.observations import GAP, NOTHING, OBSERVATION, UNTESTED, Observations, in_order, observed
from sdr_sense.detectors.own_signal import HEARD_END, UNBROKEN_END, new_own_signal
from sdr_sense.dsp.channel_powers import SMALLEST_SIZE, ChannelPowers
from sdr_sense.dsp.lanes import LANES
from sdr_sense.jit import Bools, Floats, Ints, Samples, bundled
from sdr_sense.model.activity import Activity
from sdr_sense.model.notes import Claimed
from sdr_sense.model.parts import Parts

LARGEST_SIZE = 1 << 17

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
_SLOW_SEGMENT_S = 3e-4  # a longer segment delays the alarm by over 3% of a packet of 5 ms, so a quick look is added
_FADE_ERRORS = 2.5  # standard errors of the long look: noise stands so high after one burst in a hundred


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
        segments = JOINED_SEGMENTS if JOINED_SEGMENTS * self._powers.hop <= _SHORTEST_TICK_S * rate_hz else 1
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
        self._looks = looks = Looks(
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
        self._memory = Memory(
            history=np.ones((ticks, count), np.float32),
            sums=np.full(count, float(ticks)),
            mean=np.empty(count, np.float32),
            peak=np.empty(count, np.float32),
            loud=np.full(count, NEVER),
            faint=np.full(count, NEVER),
            highest=np.zeros(count),
            began=np.full(count, NEVER),
            pulses=np.full((count, 4), NEVER),
            states=np.full(len(self._channels), UNTESTED),
            told=np.full(len(self._channels), UNTESTED),
            packets=np.zeros(len(self._channels), np.int64),
            tally=np.zeros((HIGHEST + 1, count)),
        )
        self._own = new_own_signal(parts.firsts, long, looks.short, ticks, self.tick_s, rate_hz)
        self._bundle = bundled((self._powers.transform, looks, self._memory, self._own))
        self._onsets: onsets.Onsets | None = None
        if size > _SLOW_SEGMENT_S * rate_hz and size >= onsets.SHORTER * SMALLEST_SIZE and rate_hz <= _FAST_RATE_HZ:
            quick = ChannelPowers(size // onsets.SHORTER, *bands)
            limit = np.maximum(short, _noise_limit(quick.independent_samples))
            self._onsets = onsets.Onsets(quick, rate_hz, parts.owners, limit, looks.closeness, looks.scale)
        self.blanker = Blanker(rate_hz, round(interval_s * rate_hz), clip_level)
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

    def whole_batches(self, samples: int) -> int:
        """At most so many samples, or one batch, in which no lane of the transform stays empty."""
        batch = LANES * self._powers.hop
        return max(1, (samples - self._looks.overlap) // batch) * batch + self._looks.overlap

    def set_floor(self, floor: Floats | None) -> None:
        """Each part's noise density, or None while it is not known."""
        self._looks.scale[:] = 0 if floor is None else 1 / floor
        self.blanker.noise = math.inf if floor is None else float(floor.sum()) / len(floor)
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
            if len(self._found) < 2 * ticks * len(looks.owners):
                self._found = np.empty(2 * ticks * len(looks.owners), OBSERVATION)
            x, timing = samples[: ticks * looks.step + looks.overlap], (first, self._ticks, ticks)
            lora = NO_CHANGES if self._chirps is None else self._chirps.scan(x, first, claims)
            may_clip = self.blanker.clipped_until > first
            if count := scan(x, timing, may_clip, self._bundle, claims, lora, self._found):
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

        heard_s = self.tick_s * (self._ticks - self._ticks_taken - highest(tally[UNHEARD])) * (self._places >= 0)
        activity = Activity(
            heard_s=heard_s,
            known_s=heard_s,
            busy_s=self.tick_s * highest(tally[BUSY]),
            bursts=bursts,
            level_s=self.tick_s * highest(tally[LEVEL]),
            longest_s=self.tick_s * highest(tally[LONGEST]),
            highest=highest(tally[HIGHEST]),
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
    others = np.clip(channels + np.arange(-CLICK_REACH, CLICK_REACH + 1), 0, len(offsets_hz) - 1)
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
