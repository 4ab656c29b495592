"""Planning around leaks: a tone also hears a little of channels other than its own."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sdr_sense.jit import Floats
from sdr_sense.policies.beliefs import Beliefs
from sdr_sense.policies.evidence import LEVELS

# In units of the weakest signal. A leak up to the first is allowed for as noise; one of the second spoils a test.
TOLERATED, _RUINOUS = 0.2, 0.6


class Leak(NamedTuple):
    """The weakest signal in ``channel`` adds ``gain`` times its own energy to any test that has ``tone``."""

    tone: int
    channel: int
    gain: float


class Leaks:
    """The leaks of a rig, weighed by how likely and how strong each leaking channel's user is."""

    def __init__(self, leaks: Sequence[Leak]) -> None:
        self._tones = np.array([leak.tone for leak in leaks])
        self._channels = np.array([leak.channel for leak in leaks])
        strengths = np.outer([leak.gain for leak in leaks], 2 ** (np.arange(LEVELS) + 0.5))
        self._added = np.minimum(strengths, TOLERATED)
        self._spoils = np.clip((strengths - TOLERATED) / (_RUINOUS - TOLERATED), 0, 1 - 1e-9)

    def expected(self, beliefs: Beliefs) -> tuple[Floats, Floats]:
        """For each tone: the chance that no leak spoils its test, and the mean of the smaller leaks."""
        channels = len(beliefs.states)
        levels = (beliefs.levels.of_each_channel() * (1 - beliefs.states[:, :1]))[self._channels]
        spoiled, added = (levels * self._spoils).sum(axis=1), (levels * self._added).sum(axis=1)
        clean = np.exp(np.bincount(self._tones, np.log1p(-spoiled), channels))
        return clean, np.bincount(self._tones, added, channels).astype(np.float64)
