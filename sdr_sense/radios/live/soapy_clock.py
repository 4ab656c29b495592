"""A radio's own clock, tied to the host's.

A reading h that was asked for at host time a and answered at b bounds the offset between the clocks:

    a - h <= host - hardware <= b - h

Bounds from earlier readings stay true if they are widened by the crystal's error. So a stall of the host loosens
nothing, and readings that contradict each other show a clock that is made up, or that somebody has set.
"""

import math
import time

from sdr_sense.errors import RadioFault
from sdr_sense.radios.live.soapy_library import Device
from sdr_sense.radios.live.tape import CLOCK_ERROR

_TRIAL_READINGS, _TRIAL_PAUSE_S = 8, 2e-3
_TICK_S = 2e-6  # a coarser clock is of no use


class HardwareClock:
    """Any call may raise RadioFault."""

    def __init__(self, device: Device) -> None:
        self._device = device
        self._origin_ns: int | None = None
        """The first reading. Times count from it, since a float cannot hold nanoseconds since 1970."""
        self._hardware_s, self._least_s, self._most_s = 0.0, -math.inf, math.inf
        self.read_s = 0.0
        """When it was last read."""
        self.read()

    def read(self) -> None:
        """Tighten the bounds. An answer also shows that the radio still obeys this program."""
        asked_s = time.monotonic()
        reading_ns = int(self._device.call("getHardwareTime", b""))
        answered_s = time.monotonic()
        if self._origin_ns is None:
            self._origin_ns = reading_ns
        hardware_s = self._since_origin_s(reading_ns)
        drift_s = CLOCK_ERROR * (answered_s - self.read_s)
        least_s = max(asked_s - hardware_s - _TICK_S, self._least_s - drift_s)
        most_s = min(answered_s - hardware_s + _TICK_S, self._most_s + drift_s)
        if least_s > most_s:
            raise RadioFault("the radio's clock has jumped; another program may be using it")
        self._hardware_s, self._least_s, self._most_s, self.read_s = hardware_s, least_s, most_s, asked_s

    def earliest_s(self, stamp_ns: int) -> float:
        """The host's time before which the clock did not show this."""
        hardware_s = self._since_origin_s(stamp_ns)
        return hardware_s + self._least_s - CLOCK_ERROR * abs(hardware_s - self._hardware_s)

    def stamp_ns(self, host_s: float) -> int:
        """What the clock shows at about this time of the host's, or a little later."""
        return (self._origin_ns or 0) + round(1e9 * (host_s - self._least_s))

    def _since_origin_s(self, stamp_ns: int) -> float:
        return (stamp_ns - (self._origin_ns or 0)) / 1e9


def keeps_time(device: Device) -> bool:
    """Whether the radio has a clock that keeps pace with the host's. Ask while no stream runs, so a count stands."""
    try:
        if not device.call("hasHardwareTime", b""):
            return False
        clock = HardwareClock(device)
        for _ in range(_TRIAL_READINGS):
            time.sleep(_TRIAL_PAUSE_S)
            clock.read()
    except RadioFault:
        return False
    return True
