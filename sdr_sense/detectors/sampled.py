"""Activity as tests show it. They hear a channel only now and then, so times are resolved to an interval."""

from collections.abc import Sequence

import numpy as np

from sdr_sense.detectors.rhythms import Heard, Rhythms
from sdr_sense.model.activity import Activity


class SampledActivity:
    def __init__(self, rhythms: Rhythms, noise: Sequence[float], dwell_s: float, interval_s: float) -> None:
        self._rhythms, self._noise, self._dwell_s, self._interval_s = rhythms, noise, dwell_s, interval_s
        self._burst_s = np.zeros(len(noise))
        """The length so far of the burst that each channel was last heard in, or 0."""

    def of_interval(self, tests: Sequence[Heard]) -> Activity:
        """A quiet group speaks for all its channels, and a loud one for none."""
        looks, louds, levels, highest = np.zeros((4, len(self._noise)))
        for test in tests:
            if self._rhythms.is_quiet(test):
                looks[test.channels] += 1
            elif len(test.channels) == 1:
                (channel,) = test.channels
                level = test.energy / self._noise[channel]
                looks[channel] += 1
                louds[channel] += 1
                levels[channel] += level
                highest[channel] = max(highest[channel], level)
        look_s = self._interval_s / np.maximum(looks, 1)
        began = (louds > 0) & (self._burst_s == 0)
        burst_s = self._burst_s + louds * look_s
        self._burst_s = np.where((louds == 0) & (looks > 0), 0.0, burst_s)
        return Activity(
            heard_s=looks * self._dwell_s,
            known_s=looks * look_s,
            busy_s=louds * look_s,
            bursts=began.astype(np.float64),
            level_s=levels * look_s,
            longest_s=np.where(louds > 0, burst_s, 0.0),
            highest=highest,
        )
