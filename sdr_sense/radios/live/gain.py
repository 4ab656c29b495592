"""Choosing a physical radio's gain by what it does to the samples, whichever way the driver counts."""

import logging
import math
from collections.abc import Sequence

import numpy as np

from sdr_sense.errors import InputError
from sdr_sense.jit import Samples
from sdr_sense.radios.base import Change, Radio

NOMINAL_SHARE = 0.6
"""So far up its range of gains, a receiver is usually neither deaf nor overloaded."""
STEP_DB = 9.0
_STEPS = 10  # enough to cross any receiver's range
_HIGHEST_PEAK, _LOWEST_PEAK = 0.35, 0.02  # -9 and -34 dBFS
_CLEAR_DB = 4.5  # a step that moves the noise so much shows it to be about three times the converter's own
_DEAF_DB = 1.5  # over the whole range
_LOOKS = 2  # the quieter counts, since users come and go
_log = logging.getLogger(__name__)


def typical_db(samples: Samples) -> float:
    """The median of a spectrum, which ignores DC and narrow signals. NaN for constant or invalid samples."""
    median = float(np.median(np.abs(np.fft.fft(samples * np.hanning(len(samples))))))
    return 20 * math.log10(median) if 0 < median < math.inf and np.any(samples != samples[0]) else math.nan


class GainControl:
    """``views`` are the states that a run uses, such as its tunings."""

    def __init__(self, radio: Radio, range_db: tuple[float, float], views: Sequence[Change]) -> None:
        self._radio, self._views = radio, views
        self._low_db, self._high_db = range_db
        self._count = min(max(4096, int(radio.sample_rate_hz * 2e-3)), 1 << 15)
        self._is_reduction = False

    def search(self, gain_db: float) -> None:
        """Step from a gain until every view's peaks leave headroom, and the noise is clear of the converter's own."""
        rise_db = self._rise_db(gain_db)
        if abs(rise_db) < _DEAF_DB:  # the converter's noise hides the direction here
            self._is_reduction = self._level_db(self._high_db) < self._level_db(self._low_db) - _DEAF_DB
        else:
            self._is_reduction = rise_db < 0
        self._radio.gain_sign = -1 if self._is_reduction else 1
        rise_db, lowered = abs(rise_db), False
        for _ in range(_STEPS):
            peak = self._peak(gain_db)
            has_room = peak * 10 ** (STEP_DB / 20) < _HIGHEST_PEAK and gain_db < self._high_db and not lowered
            if peak > _HIGHEST_PEAK and gain_db > self._low_db:
                gain_db, lowered = max(gain_db - STEP_DB, self._low_db), True
            elif has_room and (peak < _LOWEST_PEAK or rise_db < _CLEAR_DB):
                gain_db = min(gain_db + STEP_DB, self._high_db)
                rise_db = abs(self._rise_db(gain_db)) if rise_db < _CLEAR_DB else rise_db
            else:
                break
        if peak <= _HIGHEST_PEAK and not lowered:
            self._judge(rise_db)
        self._set(gain_db)

    def check(self, given_db: float) -> None:
        """Set a gain that the user chose."""
        gain_db = min(max(given_db, self._low_db), self._high_db)
        rise_db = self._rise_db(gain_db)
        self._radio.gain_sign = -1 if rise_db < -_DEAF_DB else 1
        if abs(rise_db) < _CLEAR_DB and self._peak(gain_db) <= _HIGHEST_PEAK:
            self._judge(abs(rise_db))
        if abs(self._radio.set_gain(given_db) - given_db) > 2:
            _log.warning(f"The radio took a gain of {self._radio.gain_db:g} dB when asked for {given_db:g} dB.")

    def _judge(self, rise_db: float) -> None:
        if not rise_db < _CLEAR_DB:
            return
        if abs(self._level_db(self._high_db) - self._level_db(self._low_db)) < _DEAF_DB:
            raise InputError(
                "the level of the radio's samples does not change with its gain, so it is deaf or keeps automatic "
                "gain on; switch it off and on, and check its driver's options"
            )
        _log.warning(
            f"At this gain, {STEP_DB:g} dB of it move the noise by only {rise_db:.1f} dB. So the converter's own noise "
            "hides signals that the antenna could hear. Try another --gain, a filter or an amplifier."
        )

    def _rise_db(self, gain_db: float) -> float:
        """What the step up to this gain does to the noise. NaN if that cannot be told."""
        upper_db = max(gain_db, self._low_db + STEP_DB)
        if upper_db > self._high_db:
            return math.nan
        return self._level_db(upper_db) - self._level_db(upper_db - STEP_DB)

    def _level_db(self, gain_db: float) -> float:
        self._set(gain_db)
        self._views[0]()
        blocks = [self._radio.look(self._count) for _ in range(_LOOKS)]
        return min((typical_db(block.samples) for block in blocks if not block.flags), default=math.nan)

    def _peak(self, gain_db: float) -> float:
        self._set(gain_db)
        peak = 0.0
        for view in self._views:
            view()
            values = self._radio.look(self._count).samples.view(np.float32)
            peak = max(peak, float(np.abs(np.nan_to_num(values)).max()))
        return peak

    def _set(self, gain_db: float) -> None:
        self._radio.set_gain(self._low_db + self._high_db - gain_db if self._is_reduction else gain_db)
