"""A survey's advice as commented settings."""

import json
import math
import os
import textwrap

import numpy as np

from sdr_sense.radios.opening import from_any_folder
from sdr_sense.settings.reading import Table
from sdr_sense.settings.schema import SETTINGS_VERSION
from sdr_sense.settings.units import format_s
from sdr_sense.survey.conduct import Result
from sdr_sense.survey.forecast import Forecast

_COMMENT_COLUMNS = 100
_WORTH_SAYING = 0.01
_FEWEST_INTERVALS = 4
_MEANINGS = {
    "interval_s": "The time from one decision to the next.",
    "min_snr_db": "The weakest signal to protect, over one channel's noise.",
    "watch": "Whether every sample is examined, so that a channel is withdrawn when a user appears.",
}


def outlook(result: Result) -> str:
    """What to expect, and what that rests on."""
    advice = result.advice
    heard_s = min(channel.heard_s for channel in result.traffic)
    method = "a replay" if result.is_replayed else "a model of the traffic, which leaves holds and the watch out"
    text = f"On the {format_s(heard_s)} heard of each channel, expect {_figures(advice.forecast)}."
    if result.hearing.fell_behind and advice.choice.watch:
        lost = f"{result.hearing.lost_share:.0%} of the samples were lost"
        return f"There is no forecast for the watch: {lost}, and it grants little or nothing while that lasts."
    if result.hearing.fell_behind:
        text += " That holds only without the watch, which would lose samples as this survey did."
    if heard_s < _FEWEST_INTERVALS * advice.choice.interval_s:
        text += " That is too short to see users come and go, so the true harm may be far higher."
    if advice.changed:
        text += f" The defaults give {_figures(advice.at_defaults)}."
    return f"{text} These figures come from {method}. Users who were silent or too weak to hear are not in them."


def recommendations(result: Result) -> dict[str, tuple[object, str]]:
    """For each dotted name, the value and the reason."""
    advice = result.advice
    notes: dict[str, tuple[object, str]] = {}
    if result.gain_db is not None:
        clipped = "clipped" in result.hearing.flaws
        reason = "Less than in the survey, which clipped." if clipped else "As in the survey, where nothing clipped."
        notes["radio.gain_db"] = (result.gain_db, reason)
    for name, value in advice.choice._asdict().items():
        is_given = result.given.get("sensing", {}).get(name) is not None
        reason = "Nothing did clearly better than this default."
        if name in advice.changed:
            reason = "This did better than the default."
        elif is_given:
            reason = "As given."
        if name == "watch" and result.unwatched is not None:
            reason = f"There can be no watch, because {result.unwatched}."
        elif name in result.untried and not (name == "watch" and value):
            reason = "Nothing but this default was tried, since samples were lost."
        elif name == "watch" and value and not result.source.radio.traits.origin:
            reason += " If the sensor can hear your own transmitter, run it with --claims."
        elif name == "watch" and not value and not is_given:
            reason = "It did not clearly help here, so it stays off unless you run with --claims or --watch."
        notes[f"sensing.{name}"] = (value, f"{_MEANINGS[name]} {reason}")
    return notes


def settings_text(result: Result) -> str:
    """What the survey was given, and what it recommends."""
    tables: dict[str, Table] = {name: dict(table) for name, table in result.given.items() if isinstance(table, dict)}
    tables.setdefault("radio", {})["device"] = from_any_folder(result.source.settings.radio.device)
    tables.setdefault("sensing", {})["front_end"] = tables.get("sensing", {}).get("front_end") or "filterbank"
    for table in "calibration", "band":
        if file := tables.get(table, {}).get("file"):
            tables[table]["file"] = os.path.abspath(os.path.expanduser(file))
    reasons = {}
    for name, (value, reason) in recommendations(result).items():
        reasons[name] = reason
        table, _, key = name.partition(".")
        is_default_off = name == "sensing.watch" and not value and tables["sensing"].get("watch") is None
        tables.setdefault(table, {})[key] = "auto" if is_default_off else value  # false would overrule --claims
    lines = _comment(f"Written by sdr-sense survey, for {result.source.plan.describe()}.")
    for paragraph in (outlook(result), *result.flaws):
        lines += ["#", *_comment(paragraph)]
    lines += ["", f"version = {SETTINGS_VERSION}"]
    for table, values in tables.items():
        lines += ["", f"[{table}]"]
        for key, value in values.items():
            if value is not None:
                lines += [*_comment(reasons.get(f"{table}.{key}", "")), f"{key} = {_toml(value)}"]
    return "\n".join(lines) + "\n"


def _figures(forecast: Forecast) -> str:
    harm = f"harm of {forecast.harm:.1%} (busy time granted)"
    if math.isnan(forecast.harm):
        harm = "unknown harm, since no user of the least SNR was heard"
    if forecast.harm_to_all > np.fmax(forecast.harm, 0) + _WORTH_SAYING:
        harm += f", or {forecast.harm_to_all:.0%} counting weaker signals"
    offered = "no quiet time" if math.isnan(forecast.offered) else f"{forecast.offered:.0%} of the quiet time"
    return f"{harm}, with {offered} offered"


def _comment(text: str) -> list[str]:
    """No control character can end the comment."""
    plain = "".join(character if character.isprintable() else " " for character in text)
    return [f"# {line}" for line in textwrap.wrap(plain, _COMMENT_COLUMNS)]


def _toml(value: object) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{key} = {_toml(item)}" for key, item in value.items()) + " }"
    if isinstance(value, list):
        if value and isinstance(value[0], dict):
            return "[\n" + "".join(f"    {_toml(item)},\n" for item in value) + "]"
        return "[" + ", ".join(map(_toml, value)) + "]"
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
