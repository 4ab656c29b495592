"""The watch, channel by channel. A channel is loud, or held, if any of its parts is."""

import numpy as np

from sdr_sense.detectors.watch import BUSY, HIGHEST, LEVEL, LONGEST, UNHEARD, Alarm, Watch
from sdr_sense.jit import Bools, Floats, Ints, Samples
from sdr_sense.model.activity import Activity
from sdr_sense.model.parts import Parts


class ChannelWatch:
    """For a window that holds all channels. ``snr`` is each one's weakest signal, as a ratio."""

    def __init__(self, rate_hz: float, parts: Parts, snr: Floats, interval_s: float, clip_level: float) -> None:
        self._parts = parts
        self._watch = Watch(rate_hz, parts.offsets_hz, parts.widths_hz, snr[parts.owners], interval_s, clip_level)
        self._holds = self._watch.holds
        self._ticks_taken, self._bursts_taken = 0, np.zeros(len(parts.owners))
        self.step, self.overlap, self.tick_s = self._watch.step, self._watch.overlap, self._watch.tick_s
        self.weakest_snr = parts.highest(self._watch.weakest_snr)
        """What a steady signal needs to be heard."""

    def held(self) -> Bools:
        return self._parts.highest(self._holds.held())

    @property
    def hold_ticks(self) -> Ints:
        return self._parts.highest(self._holds.hold)

    @property
    def heard(self) -> Ints:
        """The sample at which each channel was last loud, or -1."""
        return self._parts.highest(self._holds.heard)

    @property
    def latest_start(self) -> int:
        """The sample at which the newest burst on any channel began."""
        return int(self._holds.began.max())

    @property
    def arrivals(self) -> Ints:
        """A user who fills a channel arrives in all of its parts, and counts once."""
        return self._parts.highest(self._holds.arrivals).copy()

    @property
    def bursts(self) -> int:
        """How many have begun so far, in all parts together."""
        return int(self._holds.all_bursts[0])

    def take_activity(self) -> Activity:
        """Since the last call. A channel has the figures of its busiest part."""
        tally, highest, bursts = self._watch.tally, self._parts.highest, self._holds.bursts.astype(np.float64)
        heard_s = self.tick_s * (self._watch.ticks - self._ticks_taken - highest(tally[UNHEARD]))
        activity = Activity(
            heard_s=heard_s,
            known_s=heard_s,
            busy_s=self.tick_s * highest(tally[BUSY]),
            bursts=highest(bursts - self._bursts_taken),
            level_s=self.tick_s * highest(tally[LEVEL]),
            longest_s=self.tick_s * highest(tally[LONGEST]),
            highest=highest(tally[HIGHEST]).copy(),
        )
        tally[:] = 0
        self._ticks_taken, self._bursts_taken = self._watch.ticks, bursts
        return activity

    def set_floor(self, floor: Floats | None) -> None:
        """Each part's noise density, or None while it is not known."""
        self._watch.set_floor(floor)

    def scan(self, samples: Samples, first: int, claims: Ints, granted: Bools) -> list[Alarm]:
        """As ``Watch.scan``, with channels in place of parts."""
        if not self._parts.has_slices:
            return self._watch.scan(samples, first, claims, granted)
        owners = self._parts.owners
        rows, parts = np.nonzero(claims[:, :1] == owners)
        claimed_parts = np.column_stack([parts, claims[rows, 1:]])
        alarms = []
        for alarm in self._watch.scan(samples, first, claimed_parts, granted[owners]):
            if lost := [channel for channel in np.unique(owners[alarm.channels]).tolist() if granted[channel]]:
                granted[lost] = False
                alarms.append(alarm._replace(channels=lost))
        return alarms
