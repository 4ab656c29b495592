"""Checking a fit of single tones against groups that it has not seen."""

import math
from dataclasses import dataclass

import numpy as np

from sdr_sense.calibration.file import Linearity

GAIN_LIMIT_DB = 1.0
SPUR_LIMIT_DB = -25.0
_FAINTEST = 1e-6


@dataclass(frozen=True)
class Trial:
    """The energy that the known signal in one channel added to the test of one group."""

    group: list[int]
    channel: int
    measured: float
    predicted: float
    error: float
    wanted: float
    """What the channel's own tone hears of it."""

    @property
    def gain_error_db(self) -> float:
        """For a channel in the group: measured over predicted."""
        inside = self.channel in self.group
        return 10 * math.log10(max(self.measured / self.predicted, _FAINTEST)) if inside else 0.0

    @property
    def spur_db(self) -> float:
        """For a channel outside the group: the excess over the prediction that noise cannot explain."""
        excess = self.measured - self.predicted
        spur = self.channel not in self.group and excess > 4 * self.error
        return 10 * math.log10(max(excess / self.wanted if spur else 0.0, _FAINTEST))

    @property
    def badness_db(self) -> float:
        """Positive where a limit is passed."""
        return max(abs(self.gain_error_db) - GAIN_LIMIT_DB, self.spur_db - SPUR_LIMIT_DB)


def held_out_groups(rng: np.random.Generator, channel: int, channels: int, max_group: int) -> list[list[int]]:
    """For each size, a group with the channel, which shows compression, and one without, which shows intermodulation.

    The second has tones j and k with 2 j - k = channel, so that their third-order product falls on it. It avoids the
    channel's neighbours and mirror, whose leaks would add to the product as voltages.
    """
    others = np.setdiff1d(np.arange(channels), [channel])
    clear = np.setdiff1d(others, [channel - 1, channel + 1, channels - 1 - channel])
    pairs = [[j, 2 * j - channel] for j in clear.tolist() if 2 * j - channel in clear]
    groups = []
    for size in range(2, min(max_group, channels) + 1):
        groups.append(sorted([channel, *rng.choice(others, size - 1, replace=False).tolist()]))
        if pairs and len(clear) >= size:
            pair = pairs[rng.integers(len(pairs))]
            groups.append(sorted([*pair, *rng.choice(np.setdiff1d(clear, pair), size - 2, replace=False).tolist()]))
    return groups


def judge(trials: list[Trial]) -> list[Linearity]:
    """The verdict for each size of group."""
    verdicts = []
    trials = [trial for trial in trials if trial.wanted > 0]
    for size in sorted({len(trial.group) for trial in trials}):
        sized = [trial for trial in trials if len(trial.group) == size]
        worst = max(sized, key=lambda trial: trial.badness_db)
        verdicts.append(
            Linearity(
                size=size,
                groups=len(sized),
                gain_error_db=round(max(sized, key=lambda trial: abs(trial.gain_error_db)).gain_error_db, 2),
                spur_db=round(max(trial.spur_db for trial in sized), 1),
                worst_group=worst.group,
                worst_channel=worst.channel,
                linear=worst.badness_db <= 0,
            )
        )
    return verdicts


def trusted_size(verdicts: list[Linearity]) -> int:
    """The largest size up to which every group was linear."""
    failed = [verdict.size - 1 for verdict in verdicts if not verdict.linear]
    return min(failed, default=max((verdict.size for verdict in verdicts), default=1))
