"""The PortaPack's captures: NAME.C16 or NAME.C8, with their rate and tuning in NAME.TXT."""

import re
from pathlib import Path

from sdr_sense.errors import InputError
from sdr_sense.files import read_text
from sdr_sense.recordings.container import Capture, Source
from sdr_sense.settings.units import parse_quantity

_SUFFIXES = ".c16", ".c8"
_LIMIT_BYTES = 2**20


def add_side_file(source: Source, notes: list[str]) -> None:
    """Take in what the side file states, if this is such a capture and it has one."""
    path = source.dataset.path
    side = _side_file(path) if path.suffix.lower() in _SUFFIXES else None
    if side is None:
        return
    text = read_text(side, _LIMIT_BYTES)
    rate_hz, center_hz = _stated_hz(text, "sample_rate", side), _stated_hz(text, "center_frequency", side)
    if (rate_hz, center_hz) == (None, None):
        notes.append(f"{side.name} states neither sample_rate nor center_frequency.")
        return
    source.origin, source.sample_rate_hz, source.captures = side.name, rate_hz, [Capture(0, center_hz, {})]
    notes.append(f"The metadata comes from {side.name}.")


def _side_file(path: Path) -> Path | None:
    """The card's file system ignores letter case, so a copy may have any."""
    stems = path.stem, path.stem.upper(), path.stem.lower()
    candidates = (path.with_name(stem + suffix) for stem in stems for suffix in (".TXT", ".txt", ".Txt"))
    return next(filter(Path.is_file, candidates), None)


def _stated_hz(text: str, key: str, side: Path) -> float | None:
    pairs = (re.split("[=:]", line, maxsplit=1) for line in text.split("\n"))
    written = [pair[1] for pair in pairs if len(pair) == 2 and pair[0].strip().lower() == key]
    try:
        values_hz = {parse_quantity("the value_hz", value) for value in written}
    except InputError:
        raise InputError(f"{side}: {key} must be a number of Hz, not {written[-1].strip()!r:.80}") from None
    if len(values_hz) > 1:
        raise InputError(f"{side} gives {key} twice, with different values")
    return values_hz.pop() if values_hz else None
