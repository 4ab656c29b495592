"""From the settings of a band to its channel plan."""

import logging
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from msgspec.structs import replace

from sdr_sense.errors import InputError
from sdr_sense.model.channels import ChannelPlan
from sdr_sense.model.parts import hears_enough
from sdr_sense.radios.base import USABLE_SHARE, Radio
from sdr_sense.radios.exclusions import excluded_channels, warn_of_numbers_in_names
from sdr_sense.settings.bands import band_named
from sdr_sense.settings.channel_list import read_channels
from sdr_sense.settings.schema import MAX_CHANNELS, BandSettings, ListedChannel, Settings
from sdr_sense.settings.units import UNIT_FORGOTTEN_HZ, format_hz, format_range_hz

_SIM_CENTER_HZ, _SIM_CHANNELS = 915e6, 32
_CHANNELS, _WIDTH_HZ = 16, 100e3
_LEAST_SHARE = 0.05  # of a recording's span, for a band that is centred near its edge
_ROUNDING = 1e-6  # of a channel
_WIDEST_RATIO = 100.0  # of a band's two edges, where one of them is taken to lack its unit

_log = logging.getLogger(__name__)

Planned = tuple[Settings, ChannelPlan]
"""Settings whose band says exactly what the plan holds, and the plan."""


def is_listed(band: BandSettings) -> bool:
    return band.plan is not None or band.file is not None or bool(band.list)


def simulated_plan(settings: Settings) -> Planned:
    """The band asked for, or one around 915 MHz."""

    def grid(given: BandSettings) -> ChannelPlan:
        channels, rate_hz = given.channels or _SIM_CHANNELS, settings.radio.sample_rate_hz
        width_hz = given.channel_width_hz or (USABLE_SHARE * rate_hz / channels if rate_hz else _WIDTH_HZ)
        return ChannelPlan.even(_SIM_CENTER_HZ if given.center_hz is None else given.center_hz, channels, width_hz)

    return _for_tuning(settings, grid)


def live_plan(settings: Settings) -> Planned:
    """The band asked for. A given sample rate is filled, less one channel for DC."""

    def grid(given: BandSettings) -> ChannelPlan:
        if given.center_hz is None:
            raise InputError(
                "a live radio needs a band: give --band, or --start and --stop, "
                "or --center and usually --channels and --channel-width"
            )
        channels, rate_hz = given.channels or _CHANNELS, settings.radio.sample_rate_hz
        width_hz = given.channel_width_hz or (USABLE_SHARE * rate_hz / (channels + 1) if rate_hz else _WIDTH_HZ)
        return ChannelPlan.even(given.center_hz, channels, width_hz)

    return _for_tuning(settings, grid)


def plan_within(settings: Settings, radio: Radio, real_valued: bool, tuning_is_stated: bool) -> Planned:
    """For a radio that cannot tune. An open grid fills its flat part, and listed channels are cut to what it holds."""
    span_hz, middle_hz = radio.sample_rate_hz, radio.center_hz
    if real_valued:
        span_hz, middle_hz = span_hz / 2, middle_hz + span_hz / 4
        if settings.radio.passband_hz is not None:
            raise InputError("radio.passband_hz needs samples with I and Q, and these are real numbers")

    def grid(given: BandSettings) -> ChannelPlan:
        is_open = given.center_hz in (None, radio.center_hz) and given.start_hz is None
        center_hz = middle_hz if is_open or given.center_hz is None else given.center_hz
        flat_hz = min(USABLE_SHARE * span_hz, settings.radio.passband_hz or span_hz)
        usable_hz = max(flat_hz - 2 * abs(center_hz - middle_hz), min(_LEAST_SHARE * span_hz, flat_hz))
        width_hz = given.channel_width_hz or usable_hz / (given.channels or _CHANNELS)
        channels = given.channels or min(MAX_CHANNELS, max(1, int(usable_hz / width_hz + 1e-9)))
        return ChannelPlan.even(center_hz, channels, width_hz)

    if not tuning_is_stated and 0 < radio.center_hz < min(UNIT_FORGOTTEN_HZ, span_hz / 2) and not real_valued:
        raise _unit_forgotten(radio.center_hz)
    whole, is_cut = _whole_plan(settings, grid, radio.session is None), is_listed(settings.band)
    if middle_hz > span_hz:  # so this is no baseband recording
        _require_plausible(whole[1])
    if is_cut and radio.traits.unbroken:
        return _cut_to_samples(*whole, middle_hz, span_hz)
    return whole


def middle_of(settings: Settings) -> float | None:
    """The centre of a band that is given by its channels or by both edges."""
    band = settings.band
    if is_listed(band):
        return _listed_plan(band).center_hz
    return None if band.start_hz is None or band.stop_hz is None else (band.start_hz + band.stop_hz) / 2


def _for_tuning(settings: Settings, grid: Callable[[BandSettings], ChannelPlan]) -> Planned:
    if settings.band.center_hz is not None and middle_of(settings) is not None:
        _log.info("The band's centre follows from its channels or edges, so the one given is ignored.")
    settings, plan = _whole_plan(settings, grid)
    if plan.center_hz:  # a simulated baseband is centred on 0 Hz
        _require_plausible(plan)
    return settings, plan


def _whole_plan(settings: Settings, grid: Callable[[BandSettings], ChannelPlan], is_typed: bool = True) -> Planned:
    """``is_typed`` says that the settings are a person's, and not those that a recording stored."""
    band = settings.band
    if band.start_hz is not None and band.stop_hz is not None and _lacks_unit(band.start_hz, band.stop_hz):
        raise _unit_forgotten(band.start_hz)
    if band.start_hz is not None and band.stop_hz is not None and band.start_hz >= band.stop_hz:
        raise InputError(f"--start, {format_hz(band.start_hz)}, must lie below --stop, {format_hz(band.stop_hz)}")
    plan = _listed_plan(band) if is_listed(band) else grid(_from_edges(band))
    _require_per_channel(settings, plan.channels)
    plan = ChannelPlan(plan.center_hz, plan.offsets_hz, plan.widths_hz, band.names or plan.names)
    settings = _describing(settings, plan, excluded_channels(band.exclude, plan))
    if is_typed:
        warn_of_numbers_in_names(band.exclude, plan)
    if not is_listed(band) or (band.start_hz, band.stop_hz) == (None, None):
        return settings, plan
    slack_hz = _ROUNDING * plan.widths_hz
    inside = (plan.lows_hz + slack_hz >= (band.start_hz or 0.0)) & (plan.highs_hz - slack_hz <= (band.stop_hz or 1e99))
    if not inside.any():
        raise InputError(f"none of the {plan.describe()} lies wholly between --start and --stop")
    return _keeping(settings, plan, inside.nonzero()[0].tolist())


def _listed_plan(band: BandSettings) -> ChannelPlan:
    channels = band.list or (read_channels(band.file) if band.file else band_named(band.plan or "").channels())
    names = tuple(channel.name for channel in channels)
    centers_hz, widths_hz = [channel.center_hz for channel in channels], [channel.width_hz for channel in channels]
    if len(set(zip(centers_hz, widths_hz, strict=True))) < len(channels):
        twice_hz = next(hz for hz in centers_hz if centers_hz.count(hz) > 1)
        raise InputError(f"{band.file or 'band.list'} has the channel at {format_hz(twice_hz)} twice")
    return ChannelPlan.listed(centers_hz, widths_hz, names if any(names) else ())


def _from_edges(band: BandSettings) -> BandSettings:
    """The same grid, by its centre, count and width."""
    start_hz, stop_hz, channels, width_hz = band.start_hz, band.stop_hz, band.channels, band.channel_width_hz
    if start_hz is None and stop_hz is None:
        return band
    if start_hz is None or stop_hz is None:
        if channels is None or width_hz is None:
            raise InputError("give both --start and --stop, or one of them with --channels and --channel-width")
        start_hz = (stop_hz or 0.0) - channels * width_hz if start_hz is None else start_hz
    elif width_hz is None:
        channels = channels or _CHANNELS
        width_hz = (stop_hz - start_hz) / channels
    else:
        channels = _channels_between(start_hz, stop_hz, width_hz, channels)
    center_hz = start_hz + channels * width_hz / 2
    return replace(band, start_hz=start_hz, center_hz=center_hz, channels=channels, channel_width_hz=width_hz)


def _channels_between(start_hz: float, stop_hz: float, width_hz: float, given: int | None) -> int:
    channels = int((stop_hz - start_hz) / width_hz + _ROUNDING)
    if not channels and stop_hz < UNIT_FORGOTTEN_HZ:
        raise _unit_forgotten(stop_hz)
    if not 1 <= channels <= MAX_CHANNELS or given not in (None, channels):
        wanted = f"1 to {MAX_CHANNELS:,}" if given is None else f"the {given} of --channels"
        room = f"{format_range_hz(start_hz, stop_hz)} has room for {channels:,} channels of {format_hz(width_hz)}"
        raise InputError(f"{room}, not {wanted}")
    if (left_hz := stop_hz - start_hz - channels * width_hz) > _ROUNDING * width_hz:
        _log.info(f"The last {format_hz(left_hz)} below --stop hold no whole channel, and are left out.")
    return channels


def _cut_to_samples(settings: Settings, plan: ChannelPlan, middle_hz: float, span_hz: float) -> Planned:
    """A channel must lie within the sample rate, with its centre in the flat part.

    If none does, feature detectors can make do with a part of one.
    """
    distances_hz = abs(plan.centers_hz - middle_hz) - _ROUNDING * plan.widths_hz
    held = (distances_hz + plan.widths_hz / 2 <= span_hz / 2) & (distances_hz <= USABLE_SHARE * span_hz / 2)
    if settings.detect.checked and settings.sensing.front_end != "digital" and not held.any():
        heard = partial(hears_enough, middle_hz, USABLE_SHARE * span_hz)
        held = np.array(list(map(heard, plan.lows_hz, plan.highs_hz)))
    holds = f"the recording holds {format_range_hz(middle_hz - span_hz / 2, middle_hz + span_hz / 2)}"
    if not held.any():
        raise InputError(f"{holds}, and so none of the {plan.describe()}; check the band and --center")
    if held.all():
        return settings, plan
    settings, cut = _keeping(settings, plan, held.nonzero()[0].tolist())
    _log.info(f"The plan is cut to {cut.channels} of its {plan.channels} channels, because {holds}.")
    return settings, cut


def _keeping(settings: Settings, plan: ChannelPlan, kept: list[int]) -> Planned:
    """Only some channels, which are counted anew. Their names, stakes and exclusions go with them."""
    places = {channel: place for place, channel in enumerate(kept)}

    def renumbered(channels: Sequence[int | str]) -> tuple[int, ...]:
        return tuple(places[channel] for channel in channels if isinstance(channel, int) and channel in places)

    def picked(values: float | tuple[float, ...]) -> float | tuple[float, ...]:
        return tuple(values[channel] for channel in kept) if isinstance(values, tuple) else values

    sensing = settings.sensing
    sensing = replace(sensing, reward=picked(sensing.reward), penalty=picked(sensing.penalty))
    names = tuple(plan.names[channel] for channel in kept) if plan.names else ()
    cut = ChannelPlan.listed(plan.centers_hz[kept].tolist(), plan.widths_hz[kept].tolist(), names)
    return _describing(replace(settings, sensing=sensing), cut, renumbered(settings.band.exclude)), cut


def _describing(settings: Settings, plan: ChannelPlan, exclude: Sequence[int]) -> Settings:
    if len(set(exclude)) == plan.channels:
        raise InputError("band.exclude leaves no channel to sense")
    band = BandSettings(center_hz=plan.center_hz, names=plan.names, exclude=tuple(exclude))
    if plan.is_even:
        return replace(settings, band=replace(band, channels=plan.channels, channel_width_hz=plan.channel_width_hz))
    pairs = zip(plan.centers_hz.tolist(), plan.widths_hz.tolist(), strict=True)
    listed = tuple(ListedChannel(center_hz=center_hz, width_hz=width_hz) for center_hz, width_hz in pairs)
    return replace(settings, band=replace(band, list=listed))


def _require_per_channel(settings: Settings, channels: int) -> None:
    lists = {
        "band.names": settings.band.names or 0,
        "sensing.reward": settings.sensing.reward,
        "sensing.penalty": settings.sensing.penalty,
    }
    for name, values in lists.items():
        if isinstance(values, tuple) and len(values) != channels:
            raise InputError(f"{name} lists {len(values)} values, but the band has {channels} channels")


def _require_plausible(plan: ChannelPlan) -> None:
    lowest = int(plan.lows_hz.argmin())
    center_hz = plan.center_hz if plan.is_even else float(plan.centers_hz[lowest])
    if 0 < center_hz < UNIT_FORGOTTEN_HZ and (plan.lows_hz[lowest] < 0 or plan.narrowest_hz < UNIT_FORGOTTEN_HZ / 100):
        raise _unit_forgotten(center_hz)
    if plan.lows_hz[lowest] < -_ROUNDING * plan.widths_hz[lowest]:
        raise InputError(
            f"the band of {plan.describe()} reaches below 0 Hz; a number without a unit is in Hz, "
            f"so did you mean {center_hz:g}k?"
        )


def _lacks_unit(start_hz: float, stop_hz: float) -> bool:
    """Whether the start is tiny, and would lie just under the stop in a larger unit."""
    is_tiny = 0 < start_hz < UNIT_FORGOTTEN_HZ < stop_hz
    return is_tiny and any(stop_hz / _WIDEST_RATIO < start_hz * unit < stop_hz for unit in (1e6, 1e9))


def _unit_forgotten(hz: float) -> InputError:
    meant = f"{hz:g}G or {hz:g}M" if hz < 10 else f"{hz:g}M"
    return InputError(
        f"a number without a unit is in Hz, which puts the band at {format_hz(hz)}; did you mean {meant}?"
    )
