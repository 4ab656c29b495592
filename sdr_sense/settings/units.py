"""Frequencies and times as people write them."""

import math
import re
from decimal import Decimal

from sdr_sense.errors import InputError

_QUANTITY = re.compile(r"\s*([+-]?(?:\d[\d_]*\.?\d*|\.\d+)(?:[eE][+-]?\d{1,3})?)\s*(\S*)\s*")
_LONGEST = 100  # characters; the pattern is slow to refuse much longer text
_HERTZ = {
    prefix + unit: power
    for prefix, power in (("", 0), ("k", 3), ("m", 6), ("g", 9))
    for unit in ("", "hz", "sps", "s/s")
}
_SECONDS = {"": 0, "s": 0, "ms": -3, "us": -6, "\u00b5s": -6, "\u03bcs": -6, "ns": -9}
_UNITS = {
    "hz": (_HERTZ, "a frequency such as 915M, 2.4GHz or 200000"),
    "s": (_SECONDS, "a time such as 10ms or 0.01"),
    "db": ({"": 0, "db": 0}, "a number of dB"),
    "dbfs": ({"": 0, "db": 0, "dbfs": 0}, "a number of dBFS"),
    "dbm": ({"": 0, "dbm": 0}, "a number of dBm"),
}


def has_unit(key: str) -> bool:
    """Whether a setting's name ends in a unit."""
    return key.rpartition("_")[2] in _UNITS


def parse_quantity(key: str, text: str) -> float:
    """Read a value in the unit that ends ``key``. For a frequency ``m`` means mega, in either case."""
    powers, example = _UNITS[key.rpartition("_")[2]]
    match = _QUANTITY.fullmatch(text) if len(text) <= _LONGEST else None
    if match is None or match[2].lower() not in powers:
        raise InputError(f"{key} must be {example}, not {text!r:.80}")
    return float(Decimal(match[1]).scaleb(powers[match[2].lower()]))


def format_hz(hz: float) -> str:
    """A frequency with the prefix that suits it."""
    for scale, unit in ((1e9, "GHz"), (1e6, "MHz"), (1e3, "kHz")):
        if abs(hz) >= scale:
            return f"{hz / scale:.9g} {unit}"
    return f"{hz:.6g} Hz"


def format_s(seconds: float) -> str:
    """A time with the prefix that suits it."""
    if seconds >= 1:
        return f"{seconds:.4g} s"
    return f"{seconds * 1e3:.3g} ms" if seconds >= 1e-3 else f"{seconds * 1e6:.3g} us"


def from_db(decibels: float) -> float:
    """A power ratio."""
    return math.pow(10, decibels / 10)
