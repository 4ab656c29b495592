"""A list of channels in a CSV file, as a spreadsheet saves it."""

import csv
import io
import os
import re
from pathlib import Path
from typing import NamedTuple

import msgspec

from sdr_sense.errors import InputError
from sdr_sense.files import read_text
from sdr_sense.settings.schema import MAX_CHANNELS, ListedChannel
from sdr_sense.settings.units import parse_quantity

MAX_FILE_BYTES = 2**20
_SEPARATORS = "\t;,"  # a comma comes last, since it may also be a decimal point
_SPREADSHEET_ENCODING = "cp1252"  # of Excel's plain CSV in the Americas and western Europe
_MEANINGS = {
    "center": ("center", "centre", "frequency", "freq", "centerfrequency", "centrefrequency", "centerfreq"),
    "width": ("width", "bandwidth", "bw", "channelwidth"),
    "start": ("start", "low", "lower", "from"),
    "stop": ("stop", "end", "high", "upper", "to"),
    "name": ("name", "label", "channel", "channelname"),
}
_WITHOUT_HEADER = "center", "width", "name"
_HEADING = re.compile(r"(.*?)(?:in)?([kmg]?hz)?")
_EXAMPLE = "a header such as name,center_mhz,width_khz"


class _Column(NamedTuple):
    place: int
    unit: str


def read_channels(location: str) -> tuple[ListedChannel, ...]:
    """Columns give each channel's centre and width, or its two edges, and perhaps a name. Others are ignored."""
    rows, separator = _rows(
        read_text(Path(os.path.expanduser(location)), MAX_FILE_BYTES, _SPREADSHEET_ENCODING), location
    )
    columns = _columns(rows[0][1]) if rows else {}
    if columns:
        rows = rows[1:]
    else:
        columns = {meaning: _Column(place, "") for place, meaning in enumerate(_WITHOUT_HEADER)}
    if not ({"center", "width"} <= columns.keys() or {"start", "stop"} <= columns.keys()):
        raise InputError(
            f"{location} needs columns for the centre and the width, or the start and the stop: {_EXAMPLE}"
        )
    if not 1 <= len(rows) <= MAX_CHANNELS:
        raise InputError(f"{location} lists {len(rows):,} channels, not 1 to {MAX_CHANNELS:,}")
    channels = []
    for line, cells in rows:
        try:
            channels.append(_channel(cells, columns, separator))
        except (InputError, msgspec.ValidationError) as error:
            raise InputError(f"{location}: line {line}: {error}") from None
    return tuple(channels)


def _rows(text: str, location: str) -> tuple[list[tuple[int, list[str]]], str]:
    """Those that hold anything, with their lines' numbers; and what separates their cells."""
    lines = [line for line in text.split("\n") if line.strip() and not line.lstrip().startswith("#")]
    stated = re.fullmatch(r'"?sep=(.)"?', lines[0], re.IGNORECASE) if lines else None
    unquoted = re.sub(r'"[^"]*"', "", lines[0]) if lines else ""
    separator = stated[1] if stated else next((mark for mark in _SEPARATORS if mark in unquoted), ",")
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    try:
        rows = [(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
    except csv.Error as error:
        raise InputError(f"{location}: line {reader.line_num} is not CSV: {error}") from None
    rows = [(line, cells) for line, cells in rows if any(cells) and not cells[0].startswith("#")]
    return rows[bool(stated) :], separator


def _columns(header: list[str]) -> dict[str, _Column]:
    """Where two headings could mean the same, the one that ``_MEANINGS`` has first counts."""
    headings = [_HEADING.fullmatch(re.sub(r"[^a-z0-9]", "", cell.lower())) for cell in header]
    found = {heading[1]: _Column(place, heading[2] or "") for place, heading in enumerate(headings) if heading}
    return {meaning: found[word] for meaning, words in _MEANINGS.items() for word in reversed(words) if word in found}


def _channel(cells: list[str], columns: dict[str, _Column], separator: str) -> ListedChannel:
    def cell(meaning: str) -> str:
        return cells[columns[meaning].place] if meaning in columns and columns[meaning].place < len(cells) else ""

    def hz(meaning: str) -> float:
        text, unit = cell(meaning).lstrip("'"), columns[meaning].unit
        if separator == ";" and unit.lower() in ("mhz", "ghz") and re.fullmatch(r"\d+,\d+", text):
            text = text.replace(",", ".")  # only a spreadsheet with decimal commas separates by semicolons
        return parse_quantity(f"{meaning}_hz", text + unit * text[-1:].isdigit())

    if {"center", "width"} <= columns.keys():
        center_hz, width_hz = hz("center"), hz("width")
    else:
        center_hz, width_hz = (hz("start") + hz("stop")) / 2, hz("stop") - hz("start")
    return msgspec.convert({"center_hz": center_hz, "width_hz": width_hz, "name": cell("name")}, ListedChannel)
