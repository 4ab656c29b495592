"""Detection against the modulated wideband converter (the paper's last figure).

The band has 150 channels, 5% of them busy, and the converter has 30 branches. The paper gives no horizon, so group
testing covers every channel once, in 50 tests of three, and the converter's observations are counted against those 50.
"""

from concurrent.futures import Executor
from dataclasses import dataclass

import numpy as np
from scipy.stats import binom, gamma

from sdr_sense.jit import Bools, Floats
from sdr_sense.model.problem import Problem
from sdr_sense.model.terms import stakes_of
from sdr_sense.policies.plan import make_plan, pack
from sdr_sense.settings.units import from_db
from sdr_sense.study.evaluate import Progress, run_all
from sdr_sense.study.recovery import Converter

CHANNELS, BRANCHES, GROUP, IDLE = 150, 30, 3, 0.95
RATIOS = (3, 12, 30, 60, 120, 240, 6000)
FALSE_ALARMS = np.linspace(0, 1, 101)
_SPARSITIES = (0.0, 0.3, 3.0)
_CHUNK = 10


@dataclass(frozen=True)
class Roc:
    """Per-channel rates at one SNR."""

    ours: dict[int, tuple[float, float]]
    """False alarm and detection of group testing, by the samples in a test."""
    converter: dict[tuple[bool, int], Floats]
    """Detection at each of ``FALSE_ALARMS``, by use of the whole covariance and by the ratio of observations."""

    def detection(self, full: bool, ratio: int) -> float:
        """The converter's detection at the false-alarm rate of group testing with one sample a test."""
        return float(np.interp(self.ours[1][0], FALSE_ALARMS, self.converter[full, ratio]))


def group_testing_point(snr: float, samples: int) -> tuple[float, float]:
    """Exact, over the number of other busy members of a channel's group."""
    problem = Problem(
        horizon=2, idle_prior=[IDLE] * GROUP, reward=1, penalty=19, noise=1, min_signal=snr, samples_per_test=samples
    )
    (threshold,) = make_plan(problem, stakes_of(problem, problem.idle_prior), pack([range(GROUP)])).thresholds
    others = np.arange(GROUP)
    loud = [gamma.sf(threshold, samples, scale=(GROUP + (others + own) * snr) / samples) for own in (0, 1)]
    false_alarm, detection = np.array(loud) @ binom.pmf(others, GROUP - 1, 1 - IDLE)
    return float(false_alarm), float(detection)


def roc(snr_db: float, trials: int, executor: Executor, progress: Progress) -> Roc:
    """Each converter curve is the upper envelope over the LASSO's weight and a cut on the estimated power."""
    snr, chunks = from_db(snr_db), range(-(-trials // _CHUNK))
    keys = [(full, ratio) for full in (False, True) for ratio in RATIOS]
    results = iter(run_all(executor, _estimates, [(snr, *key, chunk) for key in keys for chunk in chunks], progress))
    curves = {}
    for key in keys:
        parts = [next(results) for _ in chunks]
        busy, powers = np.concatenate([part[0] for part in parts]), np.concatenate([part[1] for part in parts], axis=1)
        curves[key] = np.max([_curve(busy, estimate) for estimate in powers], axis=0)
    return Roc({samples: group_testing_point(snr, samples) for samples in (1, BRANCHES)}, curves)


def _estimates(snr: float, full: bool, ratio: int, chunk: int) -> tuple[Bools, Floats]:
    rng, noise = np.random.default_rng(chunk), np.ones(CHANNELS)
    converter, busy = Converter(rng, BRANCHES, CHANNELS), rng.random((_CHUNK, CHANNELS)) >= IDLE
    samples = ratio * (CHANNELS // GROUP) // BRANCHES
    covariances = [converter.covariance(rng, noise + snr * states, samples) for states in busy]
    scale = snr / np.sqrt(samples)
    powers = [[converter.recover(c, noise, sparsity * scale, full) for c in covariances] for sparsity in _SPARSITIES]
    return busy.ravel(), np.reshape(powers, (len(_SPARSITIES), -1))


def _curve(busy: Bools, powers: Floats) -> Floats:
    """Detection at each false-alarm rate. Estimates of exactly zero are ranked by tossing a coin."""
    order = np.argsort(-powers, kind="stable")
    ranked = busy[order[: np.count_nonzero(powers)]]
    false_alarms = np.r_[0, np.cumsum(~ranked) / np.sum(~busy), 1]
    return np.asarray(np.interp(FALSE_ALARMS, false_alarms, np.r_[0, np.cumsum(ranked) / np.sum(busy), 1]))
