"""Working out the settings that were left open."""

import logging
import math
import secrets

from msgspec.structs import replace

from sdr_sense.model.channels import ChannelPlan
from sdr_sense.radios.base import Radio
from sdr_sense.settings.bands import band_named
from sdr_sense.settings.schema import BandSettings, FrontEndName, Settings
from sdr_sense.settings.units import format_s

INTERVAL_S = 0.04  # a desktop can stall a process for 10 to 20 ms
LIVE_INTERVAL_S = 0.1
_OPTIMAL_INTERVAL_S = 0.4  # an integer program is solved in each
_FEATURE_INTERVAL_S = 0.2  # one check of a TV channel fits into its first half
_SYMBOLS = 512  # in an interval, for narrow channels
_FEWEST_SYMBOLS = 64  # in a whole recording: with fewer there is no telling its noise

_log = logging.getLogger(__name__)


def hopping_interval_s(band: BandSettings, otherwise_s: float) -> float:
    """A named plan knows how long a round of its windows takes."""
    return otherwise_s if band.plan is None else band_named(band.plan).hopping_interval_s


def complete(
    settings: Settings,
    plan: ChannelPlan,
    front_end: FrontEndName,
    pace: bool,
    interval_s: float,
    stored: Radio | None = None,
) -> tuple[Settings, float]:
    """The settings in force and their interval, given a radio's defaults. ``stored`` may be too short for those."""
    sensing, run = settings.sensing, settings.run
    if settings.detect.checked:
        front_end, interval_s = "filterbank", max(interval_s, _FEATURE_INTERVAL_S)
    if sensing.policy == "optimal":
        interval_s = max(interval_s, _OPTIMAL_INTERVAL_S)
    interval_s = sensing.interval_s or max(interval_s, float(f"{_SYMBOLS / plan.narrowest_hz:.2g}"))
    if sensing.interval_s is None and stored is not None:
        interval_s = _fitting(interval_s, stored, plan)
    sensing = replace(sensing, front_end=sensing.front_end or front_end, interval_s=interval_s)
    seed = secrets.randbelow(10**9) if run.seed is None else run.seed
    run = replace(run, seed=seed, pace=pace if run.pace is None else run.pace)
    return replace(settings, sensing=sensing, run=run), interval_s


def _fitting(interval_s: float, radio: Radio, plan: ChannelPlan) -> float:
    """All of a short recording, rounded down to two digits; unless that is too short to be sensed at all."""
    held_s = radio.held_s(interval_s)
    if held_s + 0.5 / radio.sample_rate_hz > interval_s or held_s * plan.narrowest_hz < _FEWEST_SYMBOLS:
        return interval_s
    step_s = 10 ** (math.floor(math.log10(held_s)) - 1)
    shorter_s = float(f"{math.floor(held_s / step_s + 1e-9) * step_s:.2g}")
    _log.info(f"The recording lasts only {format_s(held_s)}, so the interval is {format_s(shorter_s)}.")
    return shorter_s
