"""Numbers, frequencies and times as people write them."""

import math
import re
from decimal import Decimal
from typing import NamedTuple

from sdr_sense.errors import InputError

UNIT_FORGOTTEN_HZ = 1e4
"""Nothing is tuned this low, and nothing above 10 GHz is typed in MHz."""
_LONGEST = 100  # characters; the patterns are slow to refuse much longer text
_QUANTITY = re.compile(r"([+-]?[\d.,][\d.,_' ]*?(?:[eE][+-]?\d{1,3})?)\s*([^\d\s.,_'][^\d\s]*)?")
_PLAIN = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
_GROUPED = re.compile(r"[+-]?\d{1,3}([ ']\d{3})+([.,]\d+)?")
_THOUSANDS = re.compile(r"[+-]?\d{1,3}((,\d{3}){2,}|(,\d{3})+\.\d+)")
_EITHER_WAY = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
_LOOK_ALIKES = str.maketrans({"\u2212": "-", "\u2013": "-", "\u00a0": " ", "\u202f": " ", "\u2009": " "})


class _Unit(NamedTuple):
    """What may follow a number, in lower case, with the factor that each stands for."""

    factors: dict[str, str]
    example: str


def _spellings(factor: str, words: str) -> dict[str, str]:
    return dict.fromkeys(words.split(), factor)


_HERTZ = {
    prefix + unit: factor
    for prefix, factor in (("", "1"), ("k", "1e3"), ("m", "1e6"), ("g", "1e9"))
    for unit in ("", "hz", "sps", "s/s", "sa/s")
}
_SECONDS = {
    **_spellings("1e-9", "ns nsec"),
    **_spellings("1e-6", "us usec \u00b5s \u03bcs microsecond microseconds"),
    **_spellings("1e-3", "ms msec msecs millisecond milliseconds"),
    **_spellings("1", "s sec secs second seconds"),
    **_spellings("60", "min mins minute minutes"),
    **_spellings("3600", "h hr hrs hour hours"),
    **_spellings("86400", "d day days"),
}
_UNITS = {
    "hz": _Unit(_HERTZ, "a frequency such as 915M, 2.4GHz or 200000"),
    "s": _Unit(_SECONDS, "a time such as 10ms, 5min or 0.01"),
    "db": _Unit({"db": "1"}, "a number of dB"),
    "dbfs": _Unit({"db": "1", "dbfs": "1"}, "a number of dBFS"),
    "dbm": _Unit({"dbm": "1"}, "a number of dBm"),
    "deg": _Unit(_spellings("1", "deg degrees \u00b0"), "a number of degrees"),
    "days": _Unit(_spellings("1", "d day days"), "a number of days"),
}
_BARE = _Unit({"%": "0.01", "k": "1e3"}, "a number")


def has_unit(key: str) -> bool:
    """Whether a setting's name ends in a unit."""
    return key.rpartition("_")[2] in _UNITS


def is_unit(word: str) -> bool:
    """Whether a word can follow some number."""
    return any(word.lower() in unit.factors for unit in (*_UNITS.values(), _BARE))


def parse_quantity(key: str, text: str) -> float:
    """Read a value in the unit that ends ``key``, if any does. For a frequency ``m`` means mega, in either case."""
    unit = _UNITS.get(key.rpartition("_")[2], _BARE)
    match = _QUANTITY.fullmatch(text.translate(_LOOK_ALIKES).strip()) if len(text) <= _LONGEST else None
    if match is not None:
        number, suffix = _without_separators(key, match[1], match[2] or ""), (match[2] or "").lower()
        if suffix == "m" and unit.factors is _SECONDS:
            raise InputError(f"{key} is {text!r}; did you mean {number}ms or {number}min?")
        if _PLAIN.fullmatch(number) and (not suffix or suffix in unit.factors):
            return float(Decimal(number) * Decimal(unit.factors.get(suffix, "1")))
    raise InputError(f"{key} must be {unit.example}, not {text!r:.80}")


def _without_separators(key: str, number: str, suffix: str) -> str:
    """A comma is a decimal point or parts the thousands. Where it could be either, ask."""
    if _EITHER_WAY.fullmatch(number):
        decimal, whole = number.replace(",", "."), number.replace(",", "")
        raise InputError(f"{key} is {number}{suffix}; did you mean {decimal}{suffix} or {whole}{suffix}?")
    if _THOUSANDS.fullmatch(number):
        return number.replace(",", "")
    if _GROUPED.fullmatch(number):
        number = re.sub("[ ']", "", number)
    return number.replace("_", "").replace(",", ".")


def format_hz(hz: float) -> str:
    """A frequency with the prefix that suits it."""
    for scale, unit in ((1e9, "GHz"), (1e6, "MHz"), (1e3, "kHz")):
        if abs(hz) >= scale:
            return f"{hz / scale:.9g} {unit}"
    return f"{hz:.6g} Hz"


def format_rate(rate_hz: float) -> str:
    """A sample rate, without the last digits that a synthesiser misses."""
    return format_hz(float(f"{rate_hz:.6g}")).replace("Hz", "S/s")


def format_range_hz(low_hz: float, high_hz: float) -> str:
    return f"{format_hz(low_hz)} to {format_hz(high_hz)}"


def format_s(seconds: float) -> str:
    """A time with the prefix that suits it."""
    if seconds >= 1:
        return f"{seconds:.4g} s"
    return f"{seconds * 1e3:.3g} ms" if seconds >= 1e-3 else f"{seconds * 1e6:.3g} us"


def format_count(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def from_db(decibels: float) -> float:
    """A power ratio."""
    return math.pow(10, decibels / 10)
