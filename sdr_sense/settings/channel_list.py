"""A list of channels in a CSV file, as a spreadsheet saves it."""

import csv
import io
import os
import re
import unicodedata
from pathlib import Path
from typing import NamedTuple

import msgspec

from sdr_sense.errors import InputError
from sdr_sense.files import read_text
from sdr_sense.settings.schema import MAX_CHANNELS, ListedChannel
from sdr_sense.settings.units import UNIT_FORGOTTEN_HZ, parse_quantity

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
_TITLE_ROWS = 10  # the header may stand so far down
_SUMS = "total", "totals", "sum", "grand total"  # a last row that starts so is no channel
_UNPRINTED = re.compile(r"\x1b\[[\d;]*m|[\x00-\x08\x0e-\x1f]")  # a terminal's colours, and control characters
_COMMENT = re.compile(r"#(?![\d,;\t]|$)|```")  # but #1 is a name, and # alone a heading
_WITHOUT_HEADER = "center", "width", "name"
_HEADING = re.compile(r"(.*?)(?:in)?([kmg]?hz)?")
_EXAMPLE = "a header such as name,center_mhz,width_khz"

_Row = tuple[int, list[str]]


class _Column(NamedTuple):
    place: int
    unit: str


def read_channels(location: str) -> tuple[ListedChannel, ...]:
    """Columns give each channel's centre and width, or its two edges, and perhaps a name. Others are ignored."""
    text = read_text(Path(os.path.expanduser(location)), MAX_FILE_BYTES, _SPREADSHEET_ENCODING)
    rows, separator = _rows(unicodedata.normalize("NFC", text), location)
    headers = [_columns(cells) for _, cells in rows[:_TITLE_ROWS]]
    header = next((row for row, columns in enumerate(headers) if _place_channels(columns)), None)
    if header is not None:
        columns, rows = _with_units(headers[header], rows[header + 1 :])
    elif headers and headers[0]:
        raise InputError(f"{location} needs columns for centre and width, or for start and stop: {_EXAMPLE}")
    else:
        columns = {meaning: _Column(place, "") for place, meaning in enumerate(_WITHOUT_HEADER)}
    if rows and rows[-1][1][0].lower().rstrip(":") in _SUMS:
        rows.pop()
    if not 1 <= len(rows) <= MAX_CHANNELS:
        raise InputError(f"{location} lists {len(rows):,} channels, not 1 to {MAX_CHANNELS:,}")
    channels = []
    for line, cells in rows:
        try:
            channels.append(_channel(cells, columns, separator))
        except (InputError, msgspec.ValidationError) as error:
            raise InputError(f"{location}: line {line}: {error}") from None
    return tuple(channels)


def _place_channels(columns: dict[str, _Column]) -> bool:
    return {"center", "width"} <= columns.keys() or {"start", "stop"} <= columns.keys()


def _with_units(columns: dict[str, _Column], rows: list[_Row]) -> tuple[dict[str, _Column], list[_Row]]:
    """The units may have a row of their own, under the header."""
    cells = [cell.strip("()[]").lower() for _, cells in rows[:1] for cell in cells]
    units = {place: cell for place, cell in enumerate(cells) if re.fullmatch("[kmg]?hz", cell)}
    if not units and (not cells or re.search(r"\d", "".join(cells))):
        return columns, rows
    return {meaning: _Column(place, units.get(place, unit)) for meaning, (place, unit) in columns.items()}, rows[1:]


def _rows(text: str, location: str) -> tuple[list[_Row], str]:
    """Those that hold anything, with their lines' numbers; and what separates their cells."""
    lines = [line for line in text.split("\n") if line.strip() and not _COMMENT.match(line.lstrip())]
    stated = re.fullmatch(r'"?sep=(.)"?', lines[0], re.IGNORECASE) if lines else None
    unquoted = [re.sub(r'"[^"]*"', "", line) for line in lines]
    common = (mark for mark in _SEPARATORS if 2 * sum(mark in line for line in unquoted) > len(lines))
    separator = stated[1] if stated else next(common, ",")
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    try:
        rows = [(reader.line_num, [_UNPRINTED.sub("", cell).strip() for cell in cells]) for cells in reader]
    except csv.Error as error:
        raise InputError(f"{location}: line {reader.line_num} is not CSV: {error}") from None
    rows = [(line, cells) for line, cells in rows if any(cells) and not _COMMENT.match(cells[0])]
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
        text, unit = unicodedata.normalize("NFKC", cell(meaning)).lstrip("'"), columns[meaning].unit
        if separator == ";" and unit.lower() in ("mhz", "ghz") and re.fullmatch(r"\d+,\d+", text):
            text = text.replace(",", ".")  # only a spreadsheet with decimal commas separates by semicolons
        is_bare = text[-1:].isdigit()
        value_hz = parse_quantity(f"{meaning}_hz", text + unit * is_bare)
        if is_bare and not unit and 0 < value_hz < UNIT_FORGOTTEN_HZ:
            raise InputError(f"the {meaning} {text} has no unit, such as MHz; give it there, or in {_EXAMPLE}")
        return value_hz

    if {"center", "width"} <= columns.keys():
        center_hz, width_hz = hz("center"), hz("width")
    else:
        center_hz, width_hz = (hz("start") + hz("stop")) / 2, hz("stop") - hz("start")
    if width_hz < 1:
        raise InputError(f"a channel cannot be {width_hz:g} Hz wide")
    return msgspec.convert({"center_hz": center_hz, "width_hz": width_hz, "name": cell("name")}, ListedChannel)
