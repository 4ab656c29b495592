"""Choosing settings from forecasts. A change must earn its place, and never buys offered time with harm."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field

from sdr_sense.errors import InputError
from sdr_sense.settings.units import from_db
from sdr_sense.survey.forecast import Choice, Forecast
from sdr_sense.survey.traffic import Traffic

WEAKEST_SNR_DB = 0.0
"""A survey counts signals down to this, unless the least SNR is given."""
_SNR_STEP_DB = 3.0
_SNR_MARGIN_DB = 1.5  # a signal just over the least SNR is still missed now and then
_WEAK_SHARE = 0.02  # of the busy time: less than this under the least SNR is no reason to lower it
_INTERVAL_FACTORS = 0.25, 2.5
_LEAST_SAVING = 0.05  # of busy time: clicks and skirts alone move a forecast by less
_HARM_CUT = 2 / 3  # what a change against harm must bring it down to
_MOST_LOSS = 0.5  # of offered time, for each point of harm that it saves
_OFFERED_GAIN, _HARM_MARGIN = 0.05, 0.8  # what a change that offers more must reach, and keep harm under


@dataclass
class Advice:
    choice: Choice
    forecast: Forecast
    at_defaults: Forecast
    changed: list[str] = field(default_factory=list)
    """The fields of the choice that are not at their defaults."""


def advise(
    default: Choice, free: Sequence[str], traffic: Sequence[Traffic], forecast: Callable[[Choice], Forecast]
) -> Advice:
    """Try the ``free`` fields of a choice one after another. ``forecast`` raises InputError for what cannot run."""
    at_defaults = forecast(default)
    advice = Advice(default, at_defaults, at_defaults)
    for name in free:
        for choice in list(_variations(advice.choice, name, traffic)):
            try:
                expected = forecast(choice)
            except InputError:
                continue
            if is_better(expected, advice.forecast):
                advice.choice, advice.forecast = choice, expected
                advice.changed.append(name)
    return advice


def is_better(new: Forecast, old: Forecast) -> bool:
    """Where a survey heard nobody it knows nothing of harm, so nothing is better."""
    harm, old_harm = new.harm_to_all, old.harm_to_all
    keeps_offering = math.isnan(old.offered) or old.offered - new.offered <= _MOST_LOSS * (old_harm - harm)
    cuts_harm = old_harm - harm >= _LEAST_SAVING and harm <= _HARM_CUT * old_harm
    offers_more = new.offered >= old.offered + _OFFERED_GAIN and harm <= _HARM_MARGIN * old_harm
    return (cuts_harm and keeps_offering) or offers_more


def _variations(choice: Choice, name: str, traffic: Sequence[Traffic]) -> Iterator[Choice]:
    if name == "watch" and not choice.watch:
        yield choice._replace(watch=True)
    elif name == "interval_s":
        for factor in _INTERVAL_FACTORS:
            yield choice._replace(interval_s=float(f"{factor * choice.interval_s:.2g}"))
    elif name == "min_snr_db":
        snr_db, busy = choice.min_snr_db, sum(channel.occupancy() for channel in traffic)
        while snr_db > WEAKEST_SNR_DB:
            weak = sum(channel.weak_occupancy(from_db(snr_db + _SNR_MARGIN_DB)) for channel in traffic)
            if weak <= _WEAK_SHARE * busy:
                return
            snr_db = max(snr_db - _SNR_STEP_DB, WEAKEST_SNR_DB)
            yield choice._replace(min_snr_db=snr_db)
