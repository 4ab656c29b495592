"""What speaks against channels at a decision, and what that does to their probabilities."""

from collections.abc import Collection

import numpy as np

from sdr_sense.jit import Bools, Floats

_DIGITS = 6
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
        p_idle = np.array(beliefs) * (1 - floor_risk) * self._odds
        return p_idle.round(_DIGITS).tolist(), (p_idle * np.exp(-expected_arrivals)).round(_DIGITS).tolist()

    def _add(self, reason: str, channels: Collection[int], odds: float) -> None:
        if channels:
            refused = self.refused[reason] = mask_of(channels, len(self._odds))
            self._odds[refused] = np.minimum(self._odds[refused], odds)


def mask_of(channels: Collection[int], count: int) -> Bools:
    mask = np.zeros(count, np.bool_)
    mask[list(channels)] = True
    return mask
