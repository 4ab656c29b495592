"""A SoapySDR receiver's gain as one number."""

from contextlib import suppress

from sdr_sense.errors import RadioFault
from sdr_sense.radios.live.soapy_library import RX, Device

_AMPLIFIER = "AMP"  # a HackRF's first stage, which a transmitter nearby can destroy while it is on


class ReceiverGain:
    """The driver's overall gain, unless that would switch an RF amplifier on.

    Then the other stages share the gain in proportion, and the amplifier gets only what lies beyond them all.
    """

    def __init__(self, device: Device, channel: int) -> None:
        self._device, self._rx = device, (RX, channel)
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
            self._device.call("setGain", *self._rx, within_db)
            return
        share = (within_db - low_db) / max(high_db - low_db, 1.0)
        for name, (low, high) in self._stages.items():
            self._device.call("setGainElement", *self._rx, name, low + share * (high - low))
        off_db, on_db = self._amplifier_db
        is_wanted = gain_db >= high_db + on_db - off_db
        self._device.call("setGainElement", *self._rx, _AMPLIFIER.encode(), on_db if is_wanted else off_db)

    def get(self) -> float:
        if not self._stages:
            return float(self._device.call("getGain", *self._rx))
        names = [*self._stages, _AMPLIFIER.encode()]
        return float(sum(self._device.call("getGainElement", *self._rx, name) for name in names))

    def _range(self, method: str, *name: bytes) -> tuple[float, float]:
        limits = self._device.call(method, *self._rx, *name)
        return float(limits.minimum), float(limits.maximum)
