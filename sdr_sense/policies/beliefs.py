"""Beliefs that carry over from one interval to the next.

Each channel is a two-state Markov chain: it keeps its state with probability rho, or else redraws it and is idle
with probability pi. Neither is known, so each channel runs a bank of filters over a grid of (pi, rho) and weighs
them by how well they predicted. The band as a whole supplies the prior over that grid, so a channel seldom tested
borrows from the others.
"""

import numpy as np

from sdr_sense.jit import Floats, fast_kernel
from sdr_sense.policies.evidence import LEVELS
from sdr_sense.policies.levels import Levels

_PERSISTENCE = np.array([0.0, 0.5, 0.8, 0.9, 0.97, 0.997])
_IDLE_SHARES = np.array([0.02, 0.2, 0.45, 0.7, 0.9, 0.99])
_PRIOR_SHARE = 0.7  # initial weight of the filters whose pi is the channel's stated prior
_HABIT_CHANGE = 0.008  # chance per interval that a channel takes up other rates
_LONE = 0.4
_BAND_RATE = 0.05  # step of the band's prior towards the channels' average
_BAND_FLOOR = 0.002  # share of the initial prior that the band always keeps
_SURE = 1e-9


class Beliefs:
    """Per-channel state distributions. Call ``predict``, absorb tests into ``states``, then call ``learn``."""

    def __init__(self, idle_prior: Floats) -> None:
        channels = len(idle_prior)
        prior = np.clip(idle_prior, _SURE, 1 - _SURE)[:, None]
        shares = np.hstack([prior, np.tile(_IDLE_SHARES, (channels, 1))])
        share_weights = np.r_[_PRIOR_SHARE, np.full(len(_IDLE_SHARES), (1 - _PRIOR_SHARE) / len(_IDLE_SHARES))]
        self._share = np.repeat(shares, len(_PERSISTENCE), axis=1)
        self._persistence = np.tile(_PERSISTENCE, shares.shape[1])
        self._initial = np.repeat(share_weights, len(_PERSISTENCE)) / len(_PERSISTENCE)
        self._band = self._initial.copy()
        self._fit = np.ones_like(self._share)
        self._filtered = np.repeat(prior, self._share.shape[1], axis=1)
        self.levels = Levels(channels)
        self._predicted = np.empty(channels)
        self._started = False
        self.states: Floats = np.empty((channels, LEVELS + 1))
        """P(state) for each channel: column 0 is idle, the others are signal levels."""
        self._predict(0)

    @property
    def idle(self) -> Floats:
        """A copy of each channel's probability of being idle."""
        return self.states[:, 0].copy()

    def predict(self, intervals: int = 1) -> None:
        """Move on by some intervals: q <- pi + rho^n (q - pi). The first interval has the stated priors."""
        self._predict(intervals if self._started else 0)
        self._started = True

    def _predict(self, intervals: int) -> None:
        keep = self._persistence**intervals
        _predict_idle(self._filtered, self._share, keep, self._fit, self._band, self._initial, self._predicted)
        self.levels.spread(self._predicted, self.states)

    def learn(self) -> None:
        """Feed this interval's evidence, the change of each channel's odds, to its filters and level counts."""
        _learn(self.states, self._predicted, self._filtered, self._fit)
        self.levels.learn(self._predicted, self.states)


@fast_kernel
def _predict_idle(
    filtered: Floats, share: Floats, keep: Floats, fit: Floats, band: Floats, initial: Floats, idle: Floats
) -> None:
    channels, models = filtered.shape
    average = np.zeros(models)
    for i in range(channels):
        total = 0.0
        for m in range(models):
            total += band[m] * fit[i, m]
        scale, belief = (1 - _HABIT_CHANGE) / total, 0.0
        for m in range(models):
            fit[i, m] = fit[i, m] * scale + _HABIT_CHANGE
            filtered[i, m] = share[i, m] + keep[m] * (filtered[i, m] - share[i, m])
            belief += band[m] * fit[i, m] * filtered[i, m]
            average[m] += band[m] * fit[i, m]
        idle[i] = min(max(belief, _SURE), 1 - _SURE)
    total = 0.0
    for m in range(models):
        average[m] *= (average[m] + _LONE) / (average[m] + 1)  # one channel's lucky streak makes no rule for the band
        total += average[m]
    for m in range(models):
        band[m] += _BAND_RATE * ((1 - _BAND_FLOOR) * average[m] / total + _BAND_FLOOR * initial[m] - band[m])


@fast_kernel
def _learn(states: Floats, predicted: Floats, filtered: Floats, fit: Floats) -> None:
    for i in range(len(predicted)):
        if states[i, 0] == predicted[i]:
            continue
        busy = 0.0
        for g in range(LEVELS):
            busy += states[i, g + 1]
        if_idle, if_busy = states[i, 0] / predicted[i], busy / (1 - predicted[i])
        for m in range(filtered.shape[1]):
            likelihood = filtered[i, m] * if_idle + (1 - filtered[i, m]) * if_busy
            filtered[i, m] *= if_idle / likelihood
            fit[i, m] *= likelihood
