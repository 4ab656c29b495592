"""The filter-bank front end: every channel of a tuned window is measured at once."""

import logging
from collections.abc import Sequence

import numpy as np

from sdr_sense.dsp.filterbank import BINS_PER_CHANNEL, Welch, band_means
from sdr_sense.frontends.base import MAX_DWELL_SAMPLES, Brief
from sdr_sense.frontends.listening import Listener, Period
from sdr_sense.frontends.windowed import Windowed
from sdr_sense.jit import Floats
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
        most = max(32, 4 * len(self.windows)) if self.isolated_tests else 16
        self.slots = self._choose_slots(samples_in, takes_blocks_of, WindowPlanner(self.slot_mates), most)
        if self.slots // 2 < len(self.windows):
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

    def _dwell_s(self, slots: int) -> float:
        """A fast radio's hops are kept to what its driver can queue, so that a slow host loses nothing within one."""
        radio, dwell_s = self.radio, super()._dwell_s(slots)
        is_fast = radio.traits.direct_conversion and radio.sample_rate_hz >= _FAST_RATE_HZ
        is_dictated = self._brief.sensing.min_dwell_s is not None or (radio.session and radio.session.version == 1)
        if self.isolated_tests and is_fast and not is_dictated:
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
                dip = self._observe(index, samples, spectrum, listener)
                if floor.parts is not None:
                    over_noise = band_means(spectrum, *self._edges[index]) / (floor.parts * dip)
                    energies[window.channels] = self.parts[index].highest(over_noise)
        energies *= self.noise
        return energies.take(channels)
