"""Where to listen for a MAC that needs only a few channels."""

import math
from collections.abc import Sequence

import numpy as np

from sdr_sense.jit import Bools

_NEWS = 0.5  # the weight of the latest interval in a place's score
_LOYALTY = 0.25  # of a channel: another place must promise so much more to be worth a move
_FORGETTING_S = 10.0  # a place that was left is then taken to be free again


class Focus:
    """A *place* is a window, or a channel where they are folded. It keeps to the fewest that give enough channels.

    A place's score is the number of channels that it is expected to give. One that is unknown promises all of its own.
    """

    def __init__(
        self, places: Sequence[list[int]], channels: int, wanted: int, most_places: int, interval_s: float
    ) -> None:
        self._places, self._wanted, self._most_places = places, wanted, most_places
        self._sizes = np.array([len(place) for place in places], np.float64)
        self._scores = self._sizes.copy()
        self._is_chosen = np.zeros(len(places), np.bool_)
        self._forgetting = -math.expm1(-interval_s / _FORGETTING_S)
        self.channels = np.zeros(channels, np.bool_)
        """Those to listen to."""
        self._choose()

    def note(self, usable: Bools) -> None:
        """Take the channels that could be granted at a decision, and choose for the next interval."""
        for index in np.flatnonzero(self._is_chosen).tolist():
            self._scores[index] += _NEWS * (usable[self._places[index]].sum() - self._scores[index])
        self._scores += ~self._is_chosen * self._forgetting * (self._sizes - self._scores)
        self._choose()

    def _choose(self) -> None:
        merits = np.minimum(self._scores, self._wanted) + _LOYALTY * self._is_chosen
        best = np.lexsort((-self._scores, -merits))[: self._most_places]
        enough = int(np.searchsorted(np.cumsum(self._scores[best]), self._wanted - _LOYALTY)) + 1
        self._is_chosen[:] = False
        self._is_chosen[best[:enough]] = True
        self.channels = np.zeros_like(self.channels)
        self.channels[[channel for index in best[:enough] for channel in self._places[index]]] = True
