"""The filter-bank front end: every channel of a tuned window is measured at once."""

import logging
from collections.abc import Sequence

import numpy as np

from sdr_sense.detectors.observations import QUIET, UNTESTED
from sdr_sense.detectors.patrol import Glances, noise_limit
from sdr_sense.dsp.filterbank import BINS_PER_CHANNEL, Welch, band_means
from sdr_sense.frontends.base import MAX_DWELL_SAMPLES, Brief
from sdr_sense.frontends.glancing import LEAST_SHARE, SHORTEST_S, outputs_for, with_dropouts
from sdr_sense.frontends.listening import Listener, Period, trouble_of
from sdr_sense.frontends.windowed import Windowed
from sdr_sense.jit import Floats, Ints
from sdr_sense.model.costs import Beat
from sdr_sense.policies.direct import WindowPlanner
from sdr_sense.policies.policy import Groups
from sdr_sense.radios.base import Radio
from sdr_sense.recordings.session import Span
from sdr_sense.settings.units import format_s

_FAST_RATE_HZ, _QUEUED_SAMPLES = 12e6, 1 << 17

_log = logging.getLogger(__name__)


class Filterbank(Windowed):
    """Takes groups of one channel. Those that share a window cost one slot together."""

    def __init__(self, radio: Radio, brief: Brief) -> None:
        super().__init__(radio, brief, may_hop=True)
        self.slot_mates = [window.channels for window in self.windows]
        rate_hz, width_hz = radio.sample_rate_hz, self.resolution_hz
        shortest_s = min(2 * BINS_PER_CHANNEL / width_hz, brief.interval_s / 2) * (1 - 1e-9)

        def welch_for(dwell_s: float) -> Welch:
            return Welch(rate_hz, width_hz, min(int(dwell_s * rate_hz), 2 * MAX_DWELL_SAMPLES))

        def samples_in(dwell_s: float) -> float:
            return welch_for(dwell_s).independent_samples(width_hz) if dwell_s >= shortest_s else 0.0

        def takes_blocks_of(dwell_s: float, size: int) -> bool:
            return welch_for(dwell_s).samples == size

        # One window takes a single slot, so a longer one costs little.
        most = max(32, 4 * len(self.windows)) if self.hops else 16
        self.slots = self._choose_slots(samples_in, takes_blocks_of, WindowPlanner(self.slot_mates), most)
        if self.slots // 2 < len(self.windows) and self.hops and brief.sensing.need is None:
            needed_s = 2.4 * len(self.windows) * (self.costs.overhead_s + self.costs.stretch * max(shortest_s, 5e-4))
            _log.warning(
                f"An interval has time for at most {self.slots // 2} of {len(self.windows)} windows, so the least "
                f"promising stay unknown. To visit all, try --interval {format_s(needed_s).replace(' ', '')}."
            )
        self._track_floors(welch_for(self._dwell_s(self.slots)))
        self.samples_per_test = self._welch.independent_samples(width_hz)
        self._edges = [self._welch.channel_edges(parts.offsets_hz, parts.widths_hz) for parts in self.parts]
        self._window_of = np.empty(self.plan.channels, np.int64)
        for index, window in enumerate(self.windows):
            self._window_of[window.channels] = index
        self._dips = np.ones(len(self.windows))
        """Each window's, at its latest test."""
        self._shown: set[int] = set()
        """The windows whose spectrum the display has had in this interval."""
        if brief.patrol and self.unwatched is not None:
            self._prepare_patrol(shortest_s)

    def _prepare_patrol(self, shortest_s: float) -> None:
        rate_hz, costs, width_hz = self.radio.sample_rate_hz, self.costs, self.resolution_hz
        telling_s = outputs_for(self.min_snr / float(np.median(self.noise))) / width_hz
        dwell_s = max(shortest_s, SHORTEST_S, telling_s, LEAST_SHARE * costs.overhead_s / costs.stretch)
        samples = min(max(int(dwell_s * rate_hz), 2 * self._welch.size), self._welch.samples)
        welch = self._glance_welch = Welch(rate_hz, width_hz, samples)
        self._glance_samples = welch.independent_samples(width_hz)
        self.beat = Beat(costs.overhead_s + costs.stretch * welch.samples / rate_hz, len(self.windows))

    def batches(self, groups: Groups) -> list[list[int]]:
        windows = self._window_of[[channel for (channel,) in groups]]
        return [np.flatnonzero(windows == index).tolist() for index in np.unique(windows)]

    def glance(self, stops: Groups, from_s: float) -> Glances:
        radio, welch, index = self.radio, self._glance_welch, int(self._window_of[stops[0][0]])
        channels, floor = np.array(self.windows[index].channels), self._floors[index].parts
        self.visit(self.windows[index])
        block = radio.receive(welch.samples, from_s + radio.dead_time_s(welch.samples))
        trouble, levels = trouble_of(radio, block.samples, block.flags), np.ones(len(channels))
        if floor is None or not self.is_sound(index):
            trouble = UNTESTED
        elif trouble == QUIET:
            spectrum = welch.spectrum(block.samples)
            dip = min(self._dips[index], self._caps[index])
            over_noise = band_means(spectrum, *self._edges[index]) / (floor * dip)
            others, other_levels = self._also_loud(index, over_noise)
            channels, levels = np.r_[channels, others], np.r_[self.parts[index].highest(over_noise), other_levels]
            if self.display is not None and index not in self._shown:
                self.display.add(index, spectrum)
                self._shown.add(index)
        dwell_s, is_wanted = welch.samples / radio.sample_rate_hz, np.isin(channels, self.excluded, invert=True)
        channels, levels = channels[is_wanted], levels[is_wanted]
        starts_s = np.full(len(channels), block.start_s)
        troubles = with_dropouts(np.full(len(channels), trouble), levels, self._glance_samples)
        steps = self.min_snr / self.noise[channels]
        return Glances(
            channels.reshape(-1, 1),
            levels,
            steps,
            starts_s,
            starts_s + dwell_s,
            troubles,
            self._glance_samples,
            dwell_s,
        )

    def _also_loud(self, index: int, over_noise: Floats) -> tuple[Ints, Floats]:
        """The channels of other windows that hold a loud part of this one, and how loud. They need not hear it too."""
        plan, parts = self.plan, self.parts[index]
        loud = np.flatnonzero(over_noise > max(noise_limit(self._glance_samples), 1 + self.min_snr / self.noise.min()))
        if not len(loud):
            return loud, np.empty(0)
        centers_hz = self.windows[index].center_hz + parts.offsets_hz[loud, None]
        holds = np.abs(plan.centers_hz - centers_hz) <= (plan.widths_hz - parts.widths_hz[loud, None]) / 2
        others = np.flatnonzero(holds.any(axis=0) & (self._window_of != index))
        return others, (holds * over_noise[loud, None]).max(axis=0)[others]

    def finish(self) -> None:
        self._shown.clear()
        super().finish()

    def _dwell_s(self, slots: int) -> float:
        """A fast radio's hops are kept to what its driver can queue, so that a slow host loses nothing within one."""
        radio, dwell_s = self.radio, super()._dwell_s(slots)
        is_fast = radio.traits.direct_conversion and radio.sample_rate_hz >= _FAST_RATE_HZ
        is_dictated = self._brief.sensing.min_dwell_s is not None or (radio.session and radio.session.version == 1)
        if self.hops and is_fast and not is_dictated:
            return min(dwell_s, _QUEUED_SAMPLES / radio.sample_rate_hz)
        return dwell_s

    def tests_in(self, spans: Sequence[Span], wished: Groups) -> Groups:
        """Every channel of the windows that were tuned to."""
        centers_hz = np.array([window.center_hz for window in self.windows])
        visited = [self.windows[int(np.argmin(np.abs(centers_hz - span.center_hz)))] for span in spans]
        heard = {channel for window in visited for channel in window.channels}.difference(self.excluded)
        ordered = dict.fromkeys([*(channel for (channel,) in wished), *sorted(heard)])
        return [[channel] for channel in ordered if channel in heard]

    def end_of_tests_s(self, groups: Groups, so_far: Period) -> float:
        rate_hz = self.radio.sample_rate_hz
        return (round(so_far.end_s * rate_hz) + self._welch.samples) / rate_hz

    def _energies(self, groups: Groups, listener: Listener) -> Floats:
        channels = np.array([channel for (channel,) in groups])
        energies = np.full(self.plan.channels, np.nan)
        for index in sorted(set(self._window_of[channels].tolist())):
            window, floor = self.windows[index], self._floors[index]
            self.visit(window)
            samples = listener.take(self._welch.samples)
            if samples is not None:
                spectrum = self._welch.spectrum(samples)
                dip = self._dips[index] = self._observe(index, samples, spectrum, listener)
                self._shown.add(index)
                if floor.parts is not None:
                    over_noise = band_means(spectrum, *self._edges[index]) / (floor.parts * dip)
                    energies[window.channels] = self.parts[index].highest(over_noise)
        energies *= self.noise
        return energies.take(channels)
