"""Working out the settings that were left open."""

import secrets

from msgspec.structs import replace

from sdr_sense.errors import InputError
from sdr_sense.model.channels import ChannelPlan
from sdr_sense.model.problem import MAX_CHANNELS
from sdr_sense.radios.base import USABLE_SHARE, Radio
from sdr_sense.settings.schema import BandSettings, FrontEndName, Settings

INTERVAL_S = 0.04  # a desktop can stall a process for 10 to 20 ms
LIVE_INTERVAL_S = 0.1
_OPTIMAL_INTERVAL_S = 0.4  # an integer program is solved in each
_SYMBOLS = 512  # in an interval, for narrow channels
_SIM_CENTER_HZ, _SIM_CHANNELS = 915e6, 32
_CHANNELS, _WIDTH_HZ = 16, 100e3
_LEAST_SHARE = 0.05  # of a recording's span, for a band that is centred near its edge


def simulated_plan(given: BandSettings, rate_hz: float | None) -> ChannelPlan:
    """The band asked for, or one around 915 MHz."""
    channels = given.channels or _SIM_CHANNELS
    width_hz = given.channel_width_hz or (USABLE_SHARE * rate_hz / channels if rate_hz else _WIDTH_HZ)
    center_hz = _SIM_CENTER_HZ if given.center_hz is None else given.center_hz
    return ChannelPlan.even(center_hz, channels, width_hz, given.names)


def live_plan(given: BandSettings, rate_hz: float | None) -> ChannelPlan:
    """The band asked for. A given sample rate is filled, less one channel for DC."""
    if given.center_hz is None:
        raise InputError("a live radio needs a band: give --center, and usually --channels and --channel-width")
    channels = given.channels or _CHANNELS
    width_hz = given.channel_width_hz or (USABLE_SHARE * rate_hz / (channels + 1) if rate_hz else _WIDTH_HZ)
    return ChannelPlan.even(given.center_hz, channels, width_hz, given.names)


def plan_within(given: BandSettings, radio: Radio, real_valued: bool) -> ChannelPlan:
    """The band asked for. What is left open is chosen to fill the flat part of a radio that cannot tune."""
    span_hz, middle_hz = radio.sample_rate_hz, radio.center_hz
    if real_valued:
        span_hz, middle_hz = span_hz / 2, middle_hz + span_hz / 4
    center_hz = middle_hz if given.center_hz is None or given.center_hz == radio.center_hz else given.center_hz
    usable_hz = max(USABLE_SHARE * span_hz - 2 * abs(center_hz - middle_hz), _LEAST_SHARE * span_hz)
    width_hz = given.channel_width_hz or usable_hz / (given.channels or _CHANNELS)
    channels = given.channels or min(MAX_CHANNELS, max(1, int(usable_hz / width_hz + 1e-9)))
    return ChannelPlan.even(center_hz, channels, width_hz, given.names)


def complete(
    settings: Settings, plan: ChannelPlan, front_end: FrontEndName, pace: bool, interval_s: float
) -> tuple[Settings, float]:
    """The settings in force and their interval, given a radio's defaults."""
    sensing, run = settings.sensing, settings.run
    _require_per_channel(settings, plan.channels)
    if sensing.policy == "optimal":
        interval_s = _OPTIMAL_INTERVAL_S
    interval_s = sensing.interval_s or max(interval_s, float(f"{_SYMBOLS / plan.widths_hz.min():.2g}"))
    band = replace(
        settings.band, center_hz=plan.center_hz, channels=plan.channels, channel_width_hz=plan.channel_width_hz
    )
    sensing = replace(sensing, front_end=sensing.front_end or front_end, interval_s=interval_s)
    seed = secrets.randbelow(10**9) if run.seed is None else run.seed
    run = replace(run, seed=seed, pace=pace if run.pace is None else run.pace)
    return replace(settings, band=band, sensing=sensing, run=run), interval_s


def _require_per_channel(settings: Settings, channels: int) -> None:
    lists = {
        "band.names": settings.band.names or 0,
        "sensing.reward": settings.sensing.reward,
        "sensing.penalty": settings.sensing.penalty,
    }
    for name, values in lists.items():
        if isinstance(values, tuple) and len(values) != channels:
            raise InputError(f"{name} lists {len(values)} values, but the band has {channels} channels")
    if max(settings.band.exclude, default=0) >= channels:
        raise InputError(f"band.exclude names channel {max(settings.band.exclude)}, but the last is {channels - 1}")
    if len(set(settings.band.exclude)) == channels:
        raise InputError("band.exclude leaves no channel to sense")
