"""When and where a front end looks beyond its band."""

import math
from collections import deque
from collections.abc import Callable, Sequence

from sdr_sense.detectors.elsewhere import Elsewhere
from sdr_sense.model.survey import Sighting
from sdr_sense.settings.units import format_hz

_PERIOD_S, _PERIOD_INTERVALS = 10.0, 32  # between looks, whichever is longer: a floor takes that many to move
_HURRIED_INTERVALS = 4


class Scout:
    """Visits the places in turn: all before the first interval, and then one now and then, after a decision.

    ``level_at`` tunes away, measures, and tunes back. It gives None where the radio cannot go or the samples are bad.
    ``stored`` are the later looks of a recorded run, which a replay takes in place of its own.
    """

    def __init__(
        self,
        level_at: Callable[[float], float | None],
        places_hz: Sequence[float],
        interval_s: float,
        min_snr: float,
        stored: Sequence[Sighting],
    ) -> None:
        self.elsewhere = Elsewhere(min_snr)
        self._level_at, self._interval_s = level_at, interval_s
        self._places_hz, self._stored = deque(places_hz), deque(stored)
        self._looked_s = 0.0

    def look_around(self) -> list[Sighting]:
        """Look at every place once. One that gives nothing is not tried again."""
        found = [(center_hz, self._level_at(center_hz)) for center_hz in self._places_hz]
        sightings = [Sighting(center_hz, level) for center_hz, level in found if level]
        self._places_hz = deque(sighting.center_hz for sighting in sightings)
        return sightings

    def look_if_due(self, end_s: float, hurried: bool) -> list[Sighting]:
        """Look at the next place, if it is time. ``end_s`` is the end of the interval just decided."""
        sightings = []
        while self._stored and self._stored[0].time_s <= end_s:
            sightings.append(self._stored.popleft())
        wait_s = (
            _HURRIED_INTERVALS * self._interval_s if hurried else max(_PERIOD_S, _PERIOD_INTERVALS * self._interval_s)
        )
        if self._places_hz and end_s - self._looked_s >= wait_s:
            self._looked_s, center_hz = end_s, self._places_hz[0]
            self._places_hz.rotate(-1)
            if level := self._level_at(center_hz):
                sightings.append(Sighting(center_hz, level, end_s))
        self.elsewhere.add(sightings)
        return sightings

    def conflict(self, center_hz: float, level: float) -> str | None:
        """Why a floor at this level cannot be the receiver's noise, if the looks elsewhere say so."""
        witness = self.elsewhere.witness(center_hz)
        if witness is None or not witness[1] < level < math.inf:
            return None
        sighting, _ = witness
        return f"is {10 * math.log10(level / sighting.level):.0f} dB above the level at {format_hz(sighting.center_hz)}"
