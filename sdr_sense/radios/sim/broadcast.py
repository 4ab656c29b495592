"""Simulated signals that have the features of ATSC, DVB-T and LTE, and nothing else of those standards."""

from typing import NamedTuple

from sdr_sense.errors import InputError
from sdr_sense.radios.sim.kernels import ROLLOFF
from sdr_sense.settings.schema import Waveform
from sdr_sense.settings.units import format_hz

_ATSC_HZ = 5.381119e6  # between the half-power points, of which the lower has the pilot
_PILOT_SHARE = 0.069
_OFDM_FILL = 0.98  # of a channel, with the roll-off
_LEAST_WIDTH_HZ = {"atsc": 6e6, "dvb-t": 1e6, "lte": 500e3}
_LTE_USEFUL_S, _LTE_GUARD_PART = 1 / 15e3, 14


class Piece(NamedTuple):
    waveform: Waveform
    center_hz: float
    power: float


class Symbol(NamedTuple):
    """Lengths are in chips."""

    chip_rate_hz: float
    size: int
    guard: int


def signal_width_hz(waveform: Waveform, channel_hz: float, fill: float) -> float:
    """A standard's signal is as wide as it is. Any other fills its share of the channel."""
    if waveform not in _LEAST_WIDTH_HZ:
        return fill * channel_hz
    if channel_hz < _LEAST_WIDTH_HZ[waveform]:
        raise InputError(f"the waveform {waveform} needs channels of at least {format_hz(_LEAST_WIDTH_HZ[waveform])}")
    return _ATSC_HZ * (1 + ROLLOFF) if waveform == "atsc" else _OFDM_FILL * channel_hz


def atsc_pieces(center_hz: float, power: float) -> list[Piece]:
    return [
        Piece("noise", center_hz, (1 - _PILOT_SHARE) * power),
        Piece("carrier", center_hz - _ATSC_HZ / 2, _PILOT_SHARE * power),
    ]


def ofdm_symbol(waveform: Waveform, chip_rate_hz: float, key: int) -> Symbol | None:
    """At that rate or just under it, so that symbol and guard are whole chips. DVB-T draws its mode from the key."""
    if waveform == "lte":
        useful_s, guard_part = _LTE_USEFUL_S, _LTE_GUARD_PART
    elif waveform == "dvb-t":
        channel_mhz = min(8, max(6, round(chip_rate_hz * (1 + ROLLOFF) / _OFDM_FILL / 1e6)))
        useful_s, guard_part = (2048, 8192)[key % 2] * 7 / (8e6 * channel_mhz), (4, 8, 16, 32)[key // 2 % 4]
    else:
        return None
    guard = int(useful_s * chip_rate_hz / guard_part)
    return Symbol(guard * guard_part / useful_s, guard * guard_part, guard)
