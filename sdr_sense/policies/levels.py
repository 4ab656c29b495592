"""Beliefs about how strong a signal is, learned by counting the levels that tests point to.

Posteriors use the levels of the band as a whole. A channel's own would help to name the culprit in a loud group, but
they are seldom seen alone, and half-learned levels make ``p_idle`` less honest. They serve only to predict leaks.
"""

import numpy as np

from sdr_sense.jit import Floats, fast_kernel
from sdr_sense.policies.evidence import LEVELS

_PRIOR = 0.8 ** np.arange(LEVELS) / np.sum(0.8 ** np.arange(LEVELS))
_NEWCOMERS = 0.03  # the chance that a signal is unlike all that came before
_CULPRIT = 0.9  # a level counts as a channel's own only if it is this surely busy
_OWN_MEMORY, _BAND_MEMORY = 0.95, 0.998  # per signal seen
_BORROWED = 0.3  # how many of a channel's own signals the band's levels count for


class Levels:
    """Distributions over the 3 dB cells above the weakest signal."""

    def __init__(self, channels: int) -> None:
        self._own = np.zeros((channels, LEVELS))
        self._band = 4 * _PRIOR

    def spread(self, idle: Floats, states: Floats) -> None:
        """Fill in the state distributions of channels that are idle with the given probabilities."""
        _spread(idle, self._band, states)

    def of_each_channel(self) -> Floats:
        """A row for each channel: its level if it is busy."""
        counts = self._own + _BORROWED * self._band / self._band.sum()
        return np.asarray(counts / counts.sum(axis=1, keepdims=True))

    def learn(self, predicted: Floats, states: Floats) -> None:
        """Count the levels of the channels that were tested."""
        _learn(predicted, states, self._own, self._band)


@fast_kernel
def _spread(idle: Floats, band: Floats, states: Floats) -> None:
    total = 0.0
    for g in range(LEVELS):
        total += band[g]
    for i in range(len(idle)):
        states[i, 0] = idle[i]
        for g in range(LEVELS):
            states[i, g + 1] = (1 - idle[i]) * ((1 - _NEWCOMERS) / total * band[g] + _NEWCOMERS * _PRIOR[g])


@fast_kernel
def _learn(predicted: Floats, states: Floats, own: Floats, band: Floats) -> None:
    for i in range(len(predicted)):
        if states[i, 0] != predicted[i]:
            busy = 1 - states[i, 0]
            for g in range(LEVELS):
                band[g] += states[i, g + 1] - (1 - _BAND_MEMORY) * busy * band[g]
                if busy > _CULPRIT:
                    own[i, g] = _OWN_MEMORY * own[i, g] + states[i, g + 1]
