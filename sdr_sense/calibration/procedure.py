"""The bench procedure: noise with the input terminated, then a known signal stepped across the channels.

    energy = sum over tones j of a_j^2 sum_i R_ji (p_i + n_i)  +  sum_i R_0i p_i  +  n_rx

a_j is a tone's amplitude, p_i and n_i are channel i's signal and noise, and R_0 is what passes with no tones. Without
a mixer, R holds the receiver's ripple and IQ image. Each column of R is a non-negative least-squares fit, weighted by
the variance of a carrier in noise. A second such fit refers the noise to the input.
"""

import logging
import math
from collections.abc import Callable
from dataclasses import dataclass
from datetime import UTC, datetime

import numpy as np

from sdr_sense.calibration.bench import Bench, Clipped, Probe
from sdr_sense.calibration.estimate import carrier_errors, weighted_nnls
from sdr_sense.calibration.file import NO_TONE, Calibration, Conditions, Response
from sdr_sense.calibration.linearity import Trial, held_out_groups, judge, trusted_size
from sdr_sense.detectors.tracker import quiet_levels
from sdr_sense.errors import InputError, RunError
from sdr_sense.jit import Bools, Floats

MAX_STEPPED_CHANNELS = 256
_NOISE_PARTS = 8
_NOISE_SYMBOLS, _STEP_SYMBOLS = (512, 8192), (64, 1024)  # the fewest and most in one look
_SIGNIFICANT = 4.0  # standard errors
_HEARD = 3.0  # the known signal over the noise
_WEAK = 300.0  # below this, a leak of -30 dB is lost in the noise
_WIDE_INTERFERENCE = 8.0  # over the median channel
_log = logging.getLogger(__name__)

Progress = Callable[[str, float], None]
"""Is told the stage and the share of it that is done."""


@dataclass(frozen=True)
class Result:
    """A calibration, and the groups that checked it."""

    calibration: Calibration
    trials: list[Trial]


@dataclass(frozen=True)
class _Quiet:
    """Each row's energy with the input terminated."""

    energies: Floats
    errors: Floats
    disturbed: Bools


def calibrate(
    probe: Probe, bench: Bench, conditions: Conditions, budget_s: float, signal_dbm: float | None, progress: Progress
) -> Result:
    """Measure a front end whose input is terminated, from about ``budget_s`` of signal in all."""
    channels = conditions.channels
    if bench.has_signal and channels > MAX_STEPPED_CHANNELS:
        raise InputError(f"a known signal is stepped over at most {MAX_STEPPED_CHANNELS} channels; use --signal none")
    rows = [[tone] for tone in range(channels)] + [[]] * probe.mixes
    symbols = budget_s * conditions.channel_width_hz / probe.blocks(len(rows))
    quiet = _measure_noise(
        probe, rows, _clip(symbols * (0.5 if bench.has_signal else 1) / _NOISE_PARTS, _NOISE_SYMBOLS), progress
    )
    own = float(quiet.energies[-1]) if probe.mixes else 0.0
    heard = quiet.energies[:channels] - own
    if probe.mixes and np.median(heard) < 0.1 * own:
        raise RunError("the tones add no noise to the mixer's output; check the cables and the amplifier's supply")
    heard, heard_errors = np.maximum(heard, 0), np.hypot(quiet.errors[:channels], quiet.errors[-1] * probe.mixes)
    trials: list[Trial] = []
    if bench.has_signal:
        matrix, errors, trials = _step_signal(
            probe, bench, rows, quiet, _clip(0.36 * symbols / channels, _STEP_SYMBOLS), progress
        )
        for channel, others in enumerate(bench.band.overlaps):  # these hold the signal itself, and no leak of it
            matrix[others, channel] = 0
        noise, noise_errors = _refer_to_input(matrix[:channels], errors[:channels], heard, heard_errors)
        responses = [
            Response(
                tone if tone < channels else NO_TONE, channel, *_rounded([matrix[tone, channel], errors[tone, channel]])
            )
            for tone, channel in np.argwhere(matrix).tolist()
        ]
    else:
        noise, noise_errors, responses = heard, heard_errors, [Response(i, i, 1.0, 0.0) for i in range(channels)]
    noise, interference = _without_interference(noise, quiet.disturbed[:channels])
    linearity = judge(trials)
    calibration = Calibration(
        created=datetime.now(UTC).replace(microsecond=0),
        conditions=conditions,
        known_signal=bench.has_signal,
        signal_dbm=None if signal_dbm is None or not bench.has_signal else signal_dbm + bench.backoff_db,
        signal_s=round(probe.received_s, 3),
        trusted_group=trusted_size(linearity) if probe.mixes and bench.has_signal else None,
        linearity=linearity,
        interference=interference,
        tone_amplitude=probe.amplitude,
        receiver_noise=_rounded([own])[0],
        noise=_rounded(noise.tolist()),
        noise_error=_rounded(noise_errors.tolist()),
        responses=responses,
    )
    return Result(calibration, trials)


def _clip(symbols: float, limits: tuple[int, int]) -> int:
    return int(min(max(symbols, limits[0]), limits[1]))


def _rounded(values: list[float]) -> list[float]:
    return [float(f"{value:.5g}") for value in values]


def _measure_noise(probe: Probe, rows: list[list[int]], symbols: int, progress: Progress) -> _Quiet:
    """Bursts are trimmed in time, and carriers in frequency."""
    looks, peakedness = [], []
    for part in range(_NOISE_PARTS):
        progress("noise", part / _NOISE_PARTS)
        try:
            look = probe.look(rows, symbols)
        except Clipped:
            raise RunError("the receiver clips with its input terminated; lower --gain or look for a leak") from None
        looks.append(look.energies)
        peakedness.append(look.peakedness)
    progress("noise", 1.0)
    scatter = 1 / math.sqrt(look.samples)
    peaked = np.median(peakedness, axis=0)
    carriers = peaked > 1.1 + 2 * scatter
    levels = quiet_levels(np.array(looks), look.samples)
    bursts = np.max(looks, axis=0) > levels * (1.3 + 6 * scatter)
    levels = np.where(carriers, levels / peaked, levels)
    return _Quiet(levels, levels * scatter / math.sqrt(_NOISE_PARTS), carriers | bursts)


def _step_signal(
    probe: Probe, bench: Bench, rows: list[list[int]], quiet: _Quiet, symbols: int, progress: Progress
) -> tuple[Floats, Floats, list[Trial]]:
    """R and its errors, a column for each place of the signal, and the groups that were held out of the fit."""
    channels = len(rows) - probe.mixes
    design = np.eye(len(rows))
    if probe.mixes:
        design[:, -1] = 1  # what leaks through with no tones is in every test
    matrix, errors = np.zeros((len(rows), channels)), np.zeros((len(rows), channels))
    trials: list[Trial] = []
    over_noise: list[float] = []
    rng, channel = np.random.default_rng(0), 0
    while channel < channels:
        progress("response", channel / channels)
        bench.place(channel)
        extra = held_out_groups(rng, channel, channels, probe.max_group) if probe.mixes else []
        try:
            look = probe.look(rows + extra, symbols)
        except Clipped:
            if not bench.back_off():
                raise RunError(
                    "the known signal clips the receiver; lower its level by 10 dB, or lower --gain"
                ) from None
            channel, trials, over_noise = 0, [], []
            continue
        fitted = look.energies[: len(rows)]
        spread = carrier_errors(fitted, quiet.energies, quiet.errors, look.samples)
        column, errors[:, channel] = weighted_nnls(design, fitted - quiet.energies, spread)
        matrix[:, channel] = column * (column > _SIGNIFICANT * errors[:, channel])
        over_noise.append(column[channel] / quiet.energies[channel])
        if over_noise[-1] < _HEARD:
            matrix[channel, channel] = 0
            if sum(ratio < _HEARD for ratio in over_noise) > channels / 2 or (
                channel >= max(3, channels // 4) and max(over_noise) < _HEARD
            ):
                raise RunError("the known signal does not reach the receiver; check the cable, its level and frequency")
        for group, energy in zip(extra, look.energies[len(rows) :].tolist(), strict=True):
            noise = float(quiet.energies[group].sum() - (len(group) - 1) * quiet.energies[-1])
            error = float(carrier_errors(np.array([energy]), np.array([noise]), np.zeros(1), look.samples)[0])
            predicted = float(matrix[group, channel].sum() + matrix[-1, channel])
            trials.append(Trial(group, channel, energy - noise, predicted, error, float(matrix[channel, channel])))
        channel += 1
    progress("response", 1.0)
    if np.median(over_noise) < _WEAK:
        _log.warning("The known signal is less than 25 dB over the noise, so weak leaks went unseen. Raise its level.")
    return matrix, errors, trials


def _refer_to_input(matrix: Floats, errors: Floats, heard: Floats, heard_errors: Floats) -> tuple[Floats, Floats]:
    """Solve heard = R noise, for the channels that have a wanted response. The others get 0."""
    live = np.flatnonzero((matrix.diagonal() > 0) & (heard > 0))
    noise, noise_errors = np.zeros(len(heard)), np.zeros(len(heard))
    spread = np.hypot(heard_errors[live], heard[live] * errors.diagonal()[live] / matrix.diagonal()[live])
    noise[live], noise_errors[live] = weighted_nnls(matrix[np.ix_(live, live)], heard[live], spread)
    return noise, noise_errors


def _without_interference(noise: Floats, disturbed: Bools) -> tuple[Floats, list[int]]:
    """A channel far above the rest holds a signal, and gets the median. It will read busy while that lasts."""
    typical = np.median(noise[noise > 0])
    covered = noise > _WIDE_INTERFERENCE * typical
    channels = np.flatnonzero(disturbed | covered).tolist()
    if len(channels) > max(2, len(noise) / 4):
        raise RunError(
            f"there is interference in {len(channels)} of {len(noise)} channels; "
            "terminate the input, switch the known signal off, and check the shielding"
        )
    if channels:
        _log.warning(f"Interference in channels {channels} was kept out of the noise. While it lasts they read busy.")
    return np.where(covered, typical, noise), channels
