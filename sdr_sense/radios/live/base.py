"""What physical radios share: settling, and coming back from a fault with every setting reapplied."""

import logging
import math
import time
from abc import abstractmethod
from collections import Counter

from sdr_sense.errors import InputError, RadioFault
from sdr_sense.radios.base import Radio
from sdr_sense.settings.schema import RadioSettings

TIMEOUT_S = 0.4
"""A radio that is silent for this long has failed."""
OVERDUE_S = 1.0
"""A call that has not returned after this long is reported as a fault, though it may yet succeed."""
TX_BACKOFF_DB = 20.0
"""The default TX gain lies this far below the maximum."""
_log = logging.getLogger(__name__)


class LiveRadio(Radio):
    """Remembers what was asked of it. Any call may raise RadioFault, after which only ``reconnect`` helps."""

    def __init__(self, settings: RadioSettings) -> None:
        self.settings = settings
        self.settle_s = settings.settle_s
        self.tone_delay_s = 0.0
        """How long new tones were measured to lag behind ``settle_s``."""
        self.counters: Counter[str] = Counter()
        """Events that spoiled no test."""
        self.sample_rate_hz = self.center_hz = math.nan
        self._settled_s = 0.0
        self._asked_rate_hz: float | None = None
        self._asked_center_hz: float | None = None
        self._asked_gain_db: float | None = None
        self._asked_tx: tuple[float, float, float | None] | None = None
        try:
            self._connect()
        except BaseException:
            self._disconnect()
            raise

    @property
    @abstractmethod
    def due_s(self) -> float:
        """When the call to the radio that is under way should have returned, or infinity. Any thread may ask."""

    @abstractmethod
    def gain_range_db(self) -> tuple[float, float]:
        """The receiver's least and greatest gain at the present tuning."""

    @abstractmethod
    def _connect(self) -> None:
        """Open the radio, switch automatic gain off, and set ``traits``."""

    @abstractmethod
    def _disconnect(self) -> None:
        """Switch TX off if the radio still listens, and let go of it. Never raises."""

    @abstractmethod
    def _apply_rate(self, rate_hz: float) -> float: ...

    @abstractmethod
    def _apply_center(self, center_hz: float) -> float: ...

    @abstractmethod
    def _apply_gain(self, gain_db: float) -> float: ...

    @abstractmethod
    def _apply_tx(self, center_hz: float, rate_hz: float, gain_db: float | None) -> float: ...

    @abstractmethod
    def idle(self, duration_s: float) -> None:
        """Let at most this much time pass, and notice if the radio has gone."""

    def set_sample_rate(self, rate_hz: float) -> float:
        self.sample_rate_hz, self._asked_rate_hz = self._apply_rate(rate_hz), rate_hz
        self._unsettle()
        return self.sample_rate_hz

    def tune(self, center_hz: float) -> float:
        if center_hz != self._asked_center_hz:
            self.center_hz, self._asked_center_hz = self._apply_center(center_hz), center_hz
            self._unsettle()
        return self.center_hz

    def set_gain(self, gain_db: float) -> float:
        low_db, high_db = self.gain_range_db()
        self.gain_db, self._asked_gain_db = self._apply_gain(min(max(gain_db, low_db), high_db)), gain_db
        self._unsettle()
        return self.gain_db

    def prepare_tx(self, center_hz: float, rate_hz: float, gain_db: float | None) -> float:
        if not self.traits.can_transmit:
            raise InputError("this radio cannot transmit while it receives")
        self.stop_tx()
        self._asked_tx = center_hz, rate_hz, gain_db
        taken_hz = self._apply_tx(center_hz, rate_hz, gain_db)
        self._unsettle()
        return taken_hz

    def reconnect(self) -> None:
        """Open the radio anew and reapply every setting. The transmitter stays off until the next ``transmit``."""
        rate_hz, center_hz = self.sample_rate_hz, self._asked_center_hz
        self._disconnect()
        self._connect()
        try:
            if self._asked_rate_hz is not None:
                self.set_sample_rate(self._asked_rate_hz)
            if center_hz is not None:
                self._asked_center_hz = None
                self.tune(center_hz)
            if self._asked_gain_db is not None:
                self.set_gain(self._asked_gain_db)
            if self._asked_tx is not None:
                self.prepare_tx(*self._asked_tx)
            if abs(self.sample_rate_hz - rate_hz) > 1e-6 * rate_hz:
                raise RadioFault(f"the radio came back at {self.sample_rate_hz:g} S/s instead of {rate_hz:g}")
        finally:
            self.sample_rate_hz, self._asked_center_hz = rate_hz, center_hz

    def close(self) -> None:
        self._disconnect()

    def _unsettle(self, extra_s: float = 0.0) -> None:
        self._settled_s = max(self._settled_s, time.monotonic() + self.settle_s + extra_s)

    def _warn_tx_unknown(self, error: Exception) -> None:
        if self._asked_tx is not None:
            _log.warning(f"The transmitter could not be switched off and may still be on: {error}")
