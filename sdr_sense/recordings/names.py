"""What a file's name says of the recording, where it says so unambiguously."""

import re
from dataclasses import dataclass
from decimal import Decimal

from sdr_sense.recordings.formats import find_format

_MULTIPLIERS = {"": 1, "k": 10**3, "m": 10**6, "g": 10**9}
_GQRX = re.compile(r"gqrx_\d{8}_\d{6}_(\d+)_(\d+)_fc(?![a-z])")
_KIWISDR = re.compile(r"\d{8}t\d{6}z_(\d+)_(?:.*_)?iq\.wav$")
_URH = re.compile(r"(?:^|-)(\d{1,3}(?:[_.,]\d+)?)([kmg]?)hz-(\d{1,3}(?:[_.,]\d+)?)([kmg]?)sps(?![a-z])")
_AUDIO = re.compile(r"^audio_\d+hz|hz_af\.wav$|^gqrx_\d{8}_\d{6}_\d+\.wav$|^\d{8}t\d{6}z_\d+_.*_(am|[lu]sb|cw)\.wav$")
_QUANTITY = re.compile(r"(?<![a-z0-9])(?<!\d\.)(\d+(?:\.\d+)?)([kmg]?(?:hz|sps)|[km])(?![a-z0-9])")
_INFIX = re.compile(r"(?<![a-z0-9])(?<!\d\.)(\d{1,2})m(\d{1,3})(?![a-z0-9])")
# The text before a quantity, where that changes its meaning.
_WHOLE_PART = re.compile(r"(?<![a-z0-9.])[1-9]\d{0,3}[_,]$")
_WIDTH_LABEL = re.compile(r"(?<![a-z])(bw|bandwidth|span|offset)[-_= ]$")
_RATE_LABEL = re.compile(r"(?<![a-z])(fs|sr|rate|samplerate)[-_= ]$")


@dataclass(frozen=True)
class NameFacts:
    """Facts from a name. Each is None where the name is silent or ambiguous."""

    format: str | None = None
    sample_rate_hz: float | None = None
    center_hz: float | None = None
    rate_may_be_stale: bool = False  # Some versions of gqrx write the rate before decimation
    doubts: tuple[str, ...] = ()  # "sample rate", "centre frequency": given, but ambiguously


def names_audio(file_name: str) -> bool:
    """Tell whether a recorder gives this name to demodulated audio."""
    return _AUDIO.search(file_name.lower()) is not None


def parse_name(file_name: str) -> NameFacts:
    """Read the conventions of gqrx, KiwiSDR, URH and rtl_433; the last covers SDR++, SDR# and HDSDR."""
    name = file_name.lower()
    format = find_format(name.rpartition(".")[2]) if "." in name else None
    if match := _GQRX.search(name):
        format = format or ("cf32_le" if name.endswith((".raw", ".sigmf-data")) else None)
        return NameFacts(format, float(match[2]) or None, float(match[1]), rate_may_be_stale=True)
    if match := _KIWISDR.search(name):
        return NameFacts(format, None, float(match[1]))
    if match := _URH.search(name):
        return NameFacts(format, _hertz(match[3], match[4]) or None, _hertz(match[1], match[2]))
    rates, centers = _quantities(name)
    doubts = tuple(what for what, found in (("sample rate", rates), ("centre frequency", centers)) if len(found) > 1)
    return NameFacts(format, _only(rates), _only(centers), doubts=doubts)


def _quantities(name: str) -> tuple[set[float], set[float]]:
    """Return every possible reading of the rate and of the centre."""
    rates: set[float] = set()
    centers: set[float] = set()
    for match in _QUANTITY.finditer(name):
        number, unit = match.groups()
        before = name[: match.start()]
        is_rate = unit == "k" or unit.endswith("sps")
        if _WIDTH_LABEL.search(before) or (_RATE_LABEL.search(before) and not is_rate):
            continue
        prefix = unit.removesuffix("hz").removesuffix("sps")
        found = rates if is_rate else centers
        found.add(_hertz(number, prefix))
        if "." not in number and prefix and (whole := _WHOLE_PART.search(before)):
            found.add(_hertz(whole[0] + number, prefix))  # 433_92MHz may be 92 or 433.92 MHz
    # 1M6 has no unit, so it is a rate only beside a higher frequency.
    for match in _INFIX.finditer(name):
        value = _hertz(f"{match[1]}.{match[2]}", "m")
        if len(centers) == 1 and value < max(centers) and not _WIDTH_LABEL.search(name[: match.start()]):
            rates.add(value)
    return rates, centers


def _hertz(number: str, prefix: str) -> float:
    return float(Decimal(re.sub("[_,]", ".", number)) * _MULTIPLIERS[prefix])


def _only(values: set[float]) -> float | None:
    return (max(values) or None) if len(values) == 1 else None
