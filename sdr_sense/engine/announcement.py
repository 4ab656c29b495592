"""What a run says of itself when it starts: in words for a person, and as settings for the status."""

import logging
from typing import Any

import msgspec

from sdr_sense.frontends.base import FrontEnd
from sdr_sense.radios.exclusions import name_channels
from sdr_sense.radios.opening import Source
from sdr_sense.settings.units import format_rate, format_s

_PROTECTED = 10  # mean delays: a packet so long has a tenth of its airtime granted
_log = logging.getLogger(__name__)


def settings_in_force(source: Source, front: FrontEnd, claims: str | None, recheck_s: float | None) -> dict[str, Any]:
    """The settings, with what the run chose in place of what was left open."""
    tables: dict[str, Any] = msgspec.to_builtins(source.settings)
    tables["radio"] |= {"sample_rate_hz": source.radio.sample_rate_hz, "gain_db": source.radio.gain_db}
    is_guarded = front.unwatched is None or front.beat is not None
    tables["sensing"] |= {"slots": front.slots, "max_group": front.max_group, "watch": is_guarded}
    if claims is not None:
        tables["stream"]["claims"] = claims
    if recheck_s is not None:
        tables["detect"]["recheck_s"] = recheck_s
    return tables


def announce(source: Source, front: FrontEnd, delay_s: float, endpoint: str | None) -> None:
    radio, excluded = source.radio, [int(channel) for channel in source.settings.band.exclude]
    if excluded:
        _log.info(f"Excluded, and so never granted: {name_channels(excluded, source.plan)}.")
    if front.partly_heard:
        _log.warning("The radio hears only a part of a channel. A narrow signal in the rest of it goes unheard.")
    if front.costs.overhead_s:
        hopping = f", hopping over {len(front.windows)} windows" if len(front.windows) > 1 and front.unwatched else ""
        gain = "" if radio.identity is None else f" with a gain of {radio.gain_db:g} dB"
        _log.info(
            f"The radio runs at {format_rate(radio.sample_rate_hz)}{gain}{hopping}. "
            f"Each test waits {format_s(front.costs.overhead_s)} for it."
        )
    sentences = [
        f"Sensing {source.plan.describe()} on {source.settings.radio.device}.",
        f"A decision comes every {format_s(source.interval_s)}, from tests of {format_s(front.dwell_s)}.",
        _describe_guard(front),
        f"It protects packets of {format_s(float(f'{_PROTECTED * delay_s:.2g}'))} or longer.",
        "Decisions are not published." if endpoint is None else f"Publishing on {endpoint}.",
    ]
    _log.info(" ".join(sentences))


def _describe_guard(front: FrontEnd) -> str:
    if front.unwatched is None:
        return "Watching every sample of one window." if front.isolated_tests else "Watching every sample."
    if front.beat is None:
        return "No watch: a user who starts between tests goes unheard."
    stops = f"groups of up to {front.beat.largest_group}" if front.slot_mates is None else "each window"
    return f"Patrolling {stops} every {format_s(float(f'{front.beat.round_s:.2g}'))}."
