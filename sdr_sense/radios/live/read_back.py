"""What a radio says of its settings, held against what was set. Several programs can use one radio."""

from typing import NamedTuple

from sdr_sense.settings.units import format_hz, format_rate

_TUNING_SLACK, _RATE_SLACK = 1e-5, 1e-6  # for rounding, in sample rates
_TUNING_SLACK_HZ, _GAIN_SLACK_DB = 10.0, 0.3


class ReadBack(NamedTuple):
    """What a radio says of its receiver."""

    center_hz: float
    rate_hz: float
    gain_db: float
    trouble: str | None
    """A mode in which it must not be."""

    def change_from(self, center_hz: float | None, rate_hz: float, gain_db: float | None) -> str | None:
        """How it differs from these, in words that follow "the radio". A setting that is None was never made."""
        if center_hz is not None and abs(self.center_hz - center_hz) > _TUNING_SLACK_HZ + _TUNING_SLACK * rate_hz:
            return f"is tuned to {format_hz(self.center_hz)} instead of {format_hz(center_hz)}"
        if abs(self.rate_hz - rate_hz) > _RATE_SLACK * rate_hz:
            return f"has a sample rate of {format_rate(self.rate_hz)} instead of {format_rate(rate_hz)}"
        if self.trouble:
            return self.trouble
        if gain_db is not None and abs(self.gain_db - gain_db) > _GAIN_SLACK_DB:
            return f"has a gain of {self.gain_db:g} dB instead of {gain_db:g} dB"
        return None
