"""What speaks against channels at a decision, and what that does to their probabilities."""

from collections.abc import Collection

import numpy as np

from sdr_sense.jit import Bools, Floats, kernel

_STEPS = 1e6  # that a probability is rounded to
_FEATURE_WAS_FALSE = 0.02


class Vetoes:
    """Gathers the reasons that a decision states."""

    def __init__(self, channels: int) -> None:
        self.refused: dict[str, Bools] = {}
        self.explained: dict[str, Bools] = {}
        """Reasons that refuse nothing, since the holds see to those channels."""
        self._odds = np.ones(channels)

    def add_doubt(self, reason: str, channels: Collection[int]) -> None:
        """A signal may be there, unheard: as likely as not."""
        self._add(reason, channels, 0.5)

    def add_finding(self, detector: str, channels: Collection[int]) -> None:
        """A detector heard a signal."""
        self._add(detector, channels, _FEATURE_WAS_FALSE)

    def explain(self, detector: str, channels: Bools) -> None:
        """A detector of the watch is hearing a signal."""
        self.explained[detector] = channels
        self._odds[channels] = np.minimum(self._odds[channels], _FEATURE_WAS_FALSE)

    def chances(
        self, beliefs: list[float], floor_risk: float, expected_arrivals: Floats
    ) -> tuple[list[float], list[float]]:
        """p_idle and p_clear = p_idle exp(-arrivals).

        Beliefs rest on energy, and take the floor for noise. A signal may be in it or under it.
        """
        p_idle, p_clear = _chances(np.array(beliefs), 1 - floor_risk, self._odds, expected_arrivals).tolist()
        return p_idle, p_clear

    def _add(self, reason: str, channels: Collection[int], odds: float) -> None:
        if channels:
            refused = self.refused[reason] = mask_of(channels, len(self._odds))
            self._odds[refused] = np.minimum(self._odds[refused], odds)


@kernel
def _chances(beliefs: Floats, floor_trust: float, odds: Floats, arrivals: Floats) -> Floats:
    chances = np.empty((2, len(beliefs)))
    for c in range(len(beliefs)):
        p_idle = beliefs[c] * floor_trust * odds[c]
        chances[0, c] = np.rint(p_idle * _STEPS) / _STEPS
        chances[1, c] = np.rint(p_idle * np.exp(-arrivals[c]) * _STEPS) / _STEPS
    return chances


def channels_in(mask: Bools) -> list[int]:
    channels: list[int] = mask.nonzero()[0].tolist()
    return channels


def mask_of(channels: Collection[int], count: int) -> Bools:
    mask = np.zeros(count, np.bool_)
    mask[list(channels)] = True
    return mask
