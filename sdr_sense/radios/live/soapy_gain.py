"""A SoapySDR receiver's gain as one number."""

import math
from contextlib import suppress

from sdr_sense.errors import RadioFault
from sdr_sense.radios.live.soapy_library import RX, Device
from sdr_sense.radios.live.soapy_quirks import Quirks

_AMPLIFIER = "AMP"  # a HackRF's first stage, which a transmitter nearby can destroy while it is on


class ReceiverGain:
    """The driver's overall gain, unless that would switch an RF amplifier on.

    Then the other stages share the gain in proportion, and the amplifier gets only what lies beyond them all.
    The driver is asked only for gains that it has, so that what it reports is true and can be asked for again.
    """

    def __init__(self, device: Device, channel: int, quirks: Quirks) -> None:
        self._device, self._rx, self._quirks = device, (RX, channel), quirks
        self._stages: dict[bytes, tuple[float, float]] = {}
        with suppress(RadioFault):
            names = device.names("listGains", *self._rx)
            if _AMPLIFIER in names and len(names) > 1:
                self._stages = {name.encode(): self._range("getGainElementRange", name.encode()) for name in names}
        self._amplifier_db = self._stages.pop(_AMPLIFIER.encode(), (0.0, 0.0))

    def range_db(self) -> tuple[float, float]:
        """With the amplifier off."""
        if not self._stages:
            return self._range("getGainRange")
        return sum(low for low, _ in self._stages.values()), sum(high for _, high in self._stages.values())

    def set(self, gain_db: float) -> None:
        low_db, high_db = self.range_db()
        within_db = min(max(gain_db, low_db), high_db)
        if not self._stages:
            self._device.call("setGain", *self._rx, math.floor(within_db) if self._quirks.whole_db else within_db)
            return
        for name, stage_db in self._shares_db(within_db - low_db).items():
            self._device.call("setGainElement", *self._rx, name, stage_db)
        off_db, on_db = self._amplifier_db
        is_wanted = gain_db >= high_db + on_db - off_db
        self._device.call("setGainElement", *self._rx, _AMPLIFIER.encode(), on_db if is_wanted else off_db)

    def get(self) -> float:
        if not self._stages:
            return float(self._device.call("getGain", *self._rx))
        names = [*self._stages, _AMPLIFIER.encode()]
        return float(sum(self._device.call("getGainElement", *self._rx, name) for name in names))

    def _shares_db(self, wanted_db: float) -> dict[bytes, float]:
        """Each stage's gain, for so much over their least. The finer stages make up for the coarser ones' steps."""
        steps_db = {name: self._quirks.gain_steps_db.get(name.decode(), 0.0) for name in self._stages}
        if finest_db := min(steps_db.values()):  # round first, so that equal totals are shared alike
            wanted_db = finest_db * round(wanted_db / finest_db)
        room_db = sum(high - low for low, high in self._stages.values())
        shares_db = {}
        for name in sorted(steps_db, key=steps_db.__getitem__, reverse=True):
            (low_db, high_db), step_db = self._stages[name], steps_db[name]
            share_db = wanted_db * (high_db - low_db) / max(room_db, 1.0)
            share_db = min(step_db * round(share_db / step_db) if step_db else share_db, high_db - low_db)
            shares_db[name] = low_db + share_db
            wanted_db, room_db = wanted_db - share_db, room_db - (high_db - low_db)
        return shares_db

    def _range(self, method: str, *name: bytes) -> tuple[float, float]:
        limits = self._device.call(method, *self._rx, *name)
        return float(limits.minimum), float(limits.maximum)
