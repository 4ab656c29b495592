"""A band can be described in several ways. These rules say which counts when layers of settings differ."""

import logging
import re
from collections.abc import Sequence
from functools import cache
from typing import Any

from sdr_sense.errors import InputError

_FREQUENCY = r"(\d+(?:\.\d+)?(?:e\d+)?)\s*([kmg]?(?:hz)?)"
FREQUENCIES = re.compile(rf"{_FREQUENCY}(?:\s*(?:-|\u2013|\.\.|to)\s*{_FREQUENCY})?", re.IGNORECASE)
"""An entry of ``band.exclude`` that is a frequency or a range: a number and its unit, once or twice."""
_WAYS = ("plan",), ("file",), ("list",), ("channels", "channel_width_hz")
_EDGES = "start_hz", "stop_hz"
_PER_CHANNEL = "names", "exclude"
_OPTIONS = {"plan": "--band", "file": "band.file", "list": "band.list"}
_OPTIONS |= {"channels": "--channels", "channel_width_hz": "--channel-width"}
_log = logging.getLogger(__name__)


def still_valid(under: dict[str, Any], over: dict[str, Any]) -> dict[str, Any]:
    """What is left of an earlier ``[band]`` table under a later one. Raises InputError if that contradicts itself."""
    ways_over, ways_under = _ways(over), _ways(under)
    if len(ways_over) > 1:
        first, second = (_OPTIONS[next(key for key in way if _has(over, key))] for way in ways_over[:2])
        raise InputError(f"{first} and {second} both say where the channels are; give one")
    outdated: list[str] = []
    if ways_over and ways_under and ways_over != ways_under:
        outdated += [*ways_under[0], *_PER_CHANNEL, *_EDGES]
    elif ways_under == [_WAYS[-1]] and any(_has(over, key) for key in _EDGES):  # the count follows from the edges
        outdated += ["channels", *_PER_CHANNEL] if _has(under, "channel_width_hz") else []
    valid = {key: value for key, value in under.items() if key not in outdated}
    excluded = under.get("exclude")
    if "exclude" in outdated and isinstance(excluded, list | tuple) and not _has(over, "exclude"):
        valid["exclude"] = _frequencies_among(excluded)
    return valid


def _frequencies_among(entries: Sequence[object]) -> list[str]:
    """They mean the same in any band, unlike names and indices. Warns of the rest."""
    frequencies = [entry for entry in entries if isinstance(entry, str) and FREQUENCIES.fullmatch(entry.strip())]
    if lost := [entry for entry in entries if entry not in frequencies]:
        _warn_once(f"The band was replaced, so band.exclude no longer has {lost!r:.200}. Frequencies would stay.")
    return frequencies


@cache
def _warn_once(text: str) -> None:
    """Layers are merged several times in one start."""
    _log.warning(text)


def _has(table: dict[str, Any], key: str) -> bool:
    return table.get(key) not in (None, [])


def _ways(table: dict[str, Any]) -> list[tuple[str, ...]]:
    return [way for way in _WAYS if any(_has(table, key) for key in way)]
