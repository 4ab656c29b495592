"""The SNR wall: where uncertain noise or a bound on misses leaves no test that can find an idle channel."""

import math

from scipy.special import gammaincinv

from sdr_sense.errors import InputError
from sdr_sense.model.problem import Problem
from sdr_sense.model.terms import detector_of
from sdr_sense.settings.units import from_db


def least_signal(problem: Problem, miss_share: float) -> float:
    """The weakest signal at which a single test within the bounds still clears an idle channel half of the time.

    The threshold q (t0 + s) / rho must reach the median m t0 rho of the noise at its highest:

        s = t0 (rho^2 max(1, m / q) - 1)
    """
    median = float(gammaincinv(problem.samples_per_test, 0.5)) / problem.samples_per_test
    t0, rho = float(problem.noise.min()) + problem.receiver_noise, from_db(problem.noise_uncertainty_db)
    return t0 * (rho**2 * max(1.0, median / detector_of(problem, miss_share).miss_quantile) - 1)


def within_snr_wall(problems: list[Problem], miss_share: float) -> list[Problem]:
    """Those of some divisions of an interval that can meet the bounds. Raises InputError if none can."""
    leasts = [least_signal(problem, miss_share) for problem in problems]
    possible = [problem for problem, least in zip(problems, leasts, strict=True) if problem.min_signal > least]
    if possible:
        return possible
    problem, wall = problems[0], from_db(2 * problems[0].noise_uncertainty_db) - 1
    bound = "" if problem.max_miss is None else f"sensing.max_miss = {problem.max_miss:g} and "
    longer = f", and no interval is long enough below {10 * math.log10(wall):.1f} dB" if wall else ""
    raise InputError(
        f"no test can meet {bound}sensing.noise_uncertainty_db = {problem.noise_uncertainty_db:g} at an SNR of "
        f"{10 * math.log10(problem.min_signal):.1f} dB (the SNR wall). The least --min-snr that can be met is "
        f"{math.ceil(100 * math.log10(min(leasts)) + 0.5) / 10:.1f} dB{longer}"
    )
