"""The planning problem of one coherence interval."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from numbers import Real
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from sdr_sense.errors import InputError
from sdr_sense.jit import Floats
from sdr_sense.settings.schema import MAX_CHANNELS

MAX_HORIZON = 1_000_000
_LARGEST = 1e100  # keeps sums and ratios of the inputs finite


@dataclass(frozen=True, init=False, eq=False)
class Problem:
    """A band of N channels to be sensed within K slots.

    Parameters
    ----------
    horizon
        K, the slots in one coherence interval. Each test spends one.
    idle_prior
        Each channel's probability of being idle. Its length is N.
    reward, penalty
        What a slot of acting on a channel earns when right, and costs when wrong. One positive number, or N.
    noise
        Each channel's mean noise energy. One positive number, or N.
    min_signal
        The weakest signal to detect, in the units of ``noise``.
    max_group
        The most channels that one test may fold.
    samples_per_test
        M, the independent complex samples whose energy a test averages.
    objective
        ``"idle"`` acts on groups found quiet (spectrum sensing), ``"busy"`` on groups found loud (radar).
    receiver_noise
        Noise that every test has once, whatever its size, in the units of ``noise``.
    excluded
        Channels that are never tested, and so never acted on.
    max_miss
        A bound on the chance that a test misses the weakest signal. It caps every threshold.
    noise_uncertainty_db
        How far the true noise, and the weakest signal with it, may lie from the stated.
    signal_fill
        The share of its channel that a signal fills at least. A narrower one has fewer independent samples, so
        ``max_miss`` takes a lower threshold.

    Raises
    ------
    InputError
        A ``ValueError`` that names the field, if one is out of range or of the wrong length.
    """

    horizon: int
    idle_prior: Floats
    reward: Floats
    penalty: Floats
    noise: Floats
    min_signal: float
    max_group: int
    samples_per_test: float
    objective: Literal["idle", "busy"]
    receiver_noise: float
    excluded: tuple[int, ...]
    max_miss: float | None
    noise_uncertainty_db: float
    signal_fill: float

    def __init__(
        self,
        *,
        horizon: int,
        idle_prior: ArrayLike,
        reward: ArrayLike,
        penalty: ArrayLike,
        noise: ArrayLike,
        min_signal: float,
        max_group: int = 1,
        samples_per_test: float = 1,
        objective: Literal["idle", "busy"] = "idle",
        receiver_noise: float = 0.0,
        excluded: Iterable[int] = (),
        max_miss: float | None = None,
        noise_uncertainty_db: float = 0.0,
        signal_fill: float = 1.0,
    ) -> None:
        prior = _vector("idle_prior", idle_prior)
        if prior.ndim != 1 or not 1 <= prior.size <= MAX_CHANNELS:
            raise InputError(f"idle_prior must list between 1 and {MAX_CHANNELS} channels")
        if not np.all((prior >= 0) & (prior <= 1)):
            raise InputError("idle_prior must lie between 0 and 1")
        if objective not in ("idle", "busy"):
            raise InputError(f"objective must be 'idle' or 'busy', not {objective!r}")
        vars(self).update(
            horizon=_whole("horizon", horizon),
            idle_prior=prior,
            reward=_per_channel("reward", reward, prior.size),
            penalty=_per_channel("penalty", penalty, prior.size),
            noise=_per_channel("noise", noise, prior.size),
            min_signal=_number("min_signal", min_signal, 1 / _LARGEST, _LARGEST),
            max_group=_whole("max_group", max_group),
            samples_per_test=_number("samples_per_test", samples_per_test, 1, 1e12),
            objective=objective,
            receiver_noise=_number("receiver_noise", receiver_noise, 0, _LARGEST),
            excluded=_channels("excluded", excluded, prior.size),
            max_miss=None if max_miss is None else _number("max_miss", max_miss, 1e-12, 0.5),
            noise_uncertainty_db=_number("noise_uncertainty_db", noise_uncertainty_db, 0, 20),
            signal_fill=_number("signal_fill", signal_fill, 0.01, 1),
        )

    @property
    def channels(self) -> int:
        """N."""
        return self.idle_prior.size


def _vector(name: str, values: ArrayLike) -> Floats:
    try:
        array = np.asarray(values)
        if array.dtype.kind not in "iuf":
            raise ValueError
    except ValueError:
        raise InputError(f"{name} must hold numbers only") from None
    array = array.astype(np.float64)
    array.flags.writeable = False
    return array


def _per_channel(name: str, values: ArrayLike, channels: int) -> Floats:
    array = _vector(name, values)
    if array.shape not in ((), (channels,)):
        raise InputError(f"{name} has {array.size} values, but idle_prior has {channels} channels")
    if not np.all((array >= 1 / _LARGEST) & (array <= _LARGEST)):
        raise InputError(f"{name} must be positive and finite")
    return _vector(name, np.broadcast_to(array, channels))


def _channels(name: str, values: Iterable[int], channels: int) -> tuple[int, ...]:
    if not isinstance(values, Iterable):
        raise InputError(f"{name} must be a list of channels")
    return tuple(sorted({int(_number(name, value, 0, channels - 1)) for value in values}))


def _number(name: str, value: object, low: float, high: float) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or value < low or not value <= high:
        raise InputError(f"{name} must be a number between {low:g} and {high:g}, not {value!r}")
    return float(value)


def _whole(name: str, value: object) -> int:
    number = _number(name, value, 1, MAX_HORIZON)
    if number != math.floor(number):
        raise InputError(f"{name} must be a whole number, not {value!r}")
    return int(number)
