"""From ``band.exclude`` to channels. An entry is an index, a name, a frequency or a range of frequencies."""

import logging
import re
from collections.abc import Sequence

import numpy as np

from sdr_sense.errors import InputError
from sdr_sense.files import printable
from sdr_sense.model.channels import ChannelPlan
from sdr_sense.settings.band_layers import FREQUENCIES
from sdr_sense.settings.units import UNIT_FORGOTTEN_HZ, format_hz, format_range_hz, parse_quantity

_TOUCHING = 1e-6  # of a channel: one whose edge is the range's end lies outside it
_MOST_NAMED = 8
_log = logging.getLogger(__name__)


def excluded_channels(entries: Sequence[int | str], plan: ChannelPlan) -> list[int]:
    return list(dict.fromkeys(channel for entry in entries for channel in _channels_of(entry, plan)))


def warn_of_numbers_in_names(entries: Sequence[int | str], plan: ChannelPlan) -> None:
    """Wi-Fi's channel 6 has the index 5, and a user who writes 6 most likely means the name."""
    indices = [entry for entry in entries if isinstance(entry, int)]
    numbers = [re.findall(r"\d{1,9}", name)[-1:] for name in plan.names]
    meant = [channel for channel, found in enumerate(numbers) if found and int(found[0]) in indices]
    if not set(meant) <= set(indices):
        names = printable(",".join(_entry_for(channel, plan) for channel in meant[:_MOST_NAMED]))
        _log.warning(
            f"Numbers in band.exclude are indices, which count from 0, so they exclude {name_channels(indices, plan)}. "
            f"To exclude channels by their names, give band.exclude={names}."
        )


def _entry_for(channel: int, plan: ChannelPlan) -> str:
    """A name that is only a number would be read as an index again."""
    return f"{plan.centers_hz[channel] / 1e6:.12g}M" if plan.names[channel].isdigit() else plan.names[channel]


def name_channels(channels: Sequence[int], plan: ChannelPlan) -> str:
    """Each with its centre, for a person."""
    named = [f"{plan.label(channel)} ({format_hz(plan.centers_hz[channel])})" for channel in channels[:_MOST_NAMED]]
    more = len(channels) - _MOST_NAMED
    return printable(", ".join(named)) + (f" and {more} more" if more > 0 else "")


def _channels_of(entry: int | str, plan: ChannelPlan) -> list[int]:
    if isinstance(entry, int):
        if entry >= plan.channels:
            by_name = f", or be named as in {plan.names[-1]!r}" if plan.names else ""
            raise InputError(
                f"band.exclude names channel {entry}, but the last is {plan.channels - 1}. "
                f"Numbers count from 0; a channel can also be given by a frequency with its unit{by_name}"
            )
        return [entry]
    matches = [index for index, name in enumerate(plan.names) if name == entry]
    matches = matches or [index for index, name in enumerate(plan.names) if name.lower() == entry.lower()]
    if not matches and (frequencies := FREQUENCIES.fullmatch(entry.strip())):
        return _overlapping(frequencies, plan)
    if len(matches) != 1:
        raise InputError(f"band.exclude names {entry!r}, but {len(matches) or 'no'} channels have that name")
    return matches


def _overlapping(frequencies: re.Match[str], plan: ChannelPlan) -> list[int]:
    """In 2401-2423M the unit counts for both ends."""
    first, first_unit, last, last_unit = frequencies.groups()
    ends = [first + (first_unit or last_unit or ""), (last or first) + (last_unit or first_unit)]
    low_hz, high_hz = sorted(parse_quantity("band.exclude_hz", end) for end in ends)
    if not (first_unit or last_unit) and high_hz < UNIT_FORGOTTEN_HZ:
        raise InputError(f"band.exclude has {frequencies[0]}, which is in Hz; give the unit, as in {frequencies[0]}M")
    margins_hz = _TOUCHING * plan.widths_hz * (1 if low_hz < high_hz else -1)
    channels: list[int] = np.flatnonzero(
        (plan.lows_hz + margins_hz < high_hz) & (low_hz < plan.highs_hz - margins_hz)
    ).tolist()
    if not channels:
        span = format_range_hz(low_hz, high_hz) if low_hz < high_hz else format_hz(low_hz)
        _log.warning(f"band.exclude names {span}, where none of the {plan.describe()} lies.")
    return channels
