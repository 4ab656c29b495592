"""The quick look: a strong user on a narrow channel shows long before one of the watch's segments is full.

It takes segments a quarter as long. They tell neighbours apart less well and scatter more, so a channel counts only
if it stands over what both its neighbours and an impulse across the band could explain:

    power > limit x band's level + 0.5 sum of neighbours' recent peaks / d^2
"""

import numpy as np

from sdr_sense.detectors.observations import GLIMPSED, NOTHING, OBSERVATION, Observations
from sdr_sense.dsp.channel_powers import ChannelPowers
from sdr_sense.jit import Floats, Ints, Samples, Singles, fast_kernel

SHORTER = 4
"""Than the watch's segments. That leaves 3 to 6 bins to a channel."""
_LEAK = 0.5  # a carrier at a channel's very edge shares its power evenly with the next
_DECAY = 0.9  # of a recent peak in each segment: it outlasts the dips of a noise-like neighbour


class Onsets:
    """``limit`` is each part's threshold over its noise. ``closeness`` and ``scale`` are the watch's own arrays."""

    def __init__(
        self, powers: ChannelPowers, rate_hz: float, owners: Ints, limit: Floats, closeness: Floats, scale: Singles
    ) -> None:
        self._powers, self._rate_hz = powers, rate_hz
        self._tables = owners, limit, closeness, scale, np.zeros(len(owners))
        self.first = 0
        """Where its next segment starts."""

    def scan(self, samples: Samples, first: int, claims: Ints) -> Observations:
        """Examine the segments that end within some samples, of which the first has the index ``first``."""
        samples, hop = samples[self.first - first :], self._powers.hop
        if not (segments := self._powers.segments_in(len(samples))):
            return NOTHING
        powers = self._powers.powers(samples, segments)
        found = np.empty(powers.size, OBSERVATION)
        count = _scan(powers, self.first, hop, self._rate_hz, claims, *self._tables, found)
        self.first += segments * hop
        return found[:count]


@fast_kernel
def _scan(
    powers: Singles,
    first: int,
    hop: int,
    rate_hz: float,
    claims: Ints,
    owners: Ints,
    limit: Floats,
    closeness: Floats,
    scale: Singles,
    recent: Floats,
    found: Observations,
) -> int:
    parts, reach, count = len(owners), closeness.shape[1] // 2, 0
    power, has_risen = np.empty(parts), np.empty(parts, np.bool_)
    for segment in range(len(powers)):
        total = 0.0
        for p in range(parts):
            power[p] = powers[segment, p] * scale[p]
            power[p] = power[p] if power[p] < np.inf else 0.0  # the watch itself reports invalid samples
            has_risen[p] = power[p] > max(limit[p], recent[p])
            recent[p] = max(power[p], _DECAY * recent[p])
            total += min(power[p], limit[p])
        start, end = first + segment * hop, first + (segment + 2) * hop
        if not has_risen.any() or np.any((claims[:, 1] < end) & (start < claims[:, 2])):
            continue
        for p in range(parts):
            if not has_risen[p]:
                continue
            explained = limit[p] * max(1.0, (total - limit[p]) / max(1, parts - 1))
            for other in range(max(0, p - reach), min(parts, p + reach + 1)):
                if owners[other] != owners[p]:
                    explained += _LEAK * recent[other] * closeness[p, other - p + reach]
            if power[p] > explained:
                found[count]["at_s"], found[count]["channel"] = end / rate_hz, owners[p]
                found[count]["state"] = GLIMPSED
                count += 1
    return count
