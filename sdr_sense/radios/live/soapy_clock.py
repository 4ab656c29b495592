"""A radio's own clock, tied to the host's.

A reading h that was asked for at host time a and answered at b bounds the offset between the clocks:

    a - h <= host - hardware <= b - h

Dates rest on the latest reading alone, so a sample that is stamped after it is fresh however fast the clock runs.
Earlier readings only serve as a check: if they contradict it, the clock is made up, or somebody has set it.
"""

import math
import time

from sdr_sense.errors import RadioFault
from sdr_sense.radios.live.soapy_library import Device
from sdr_sense.radios.live.tape import CLOCK_ERROR

_TRIAL_READINGS, _TRIAL_PAUSE_S = 8, 2e-3
PACE_ERROR = 0.01
"""How far a clock's pace may seem off. That is far more than any crystal, since a host's time can be adjusted."""
_STEP_S = 1e-3  # and such an adjustment may come in steps up to this


class HardwareClock:
    """Any call may raise RadioFault."""

    def __init__(self, device: Device) -> None:
        self._device = device
        self._origin_ns: int | None = None
        """The first reading. Times count from it, since a float cannot hold nanoseconds since 1970."""
        self._hardware_s, self._offset_s = -math.inf, 0.0
        """The latest reading, and the least offset that it allows."""
        self._least_s, self._most_s = -math.inf, math.inf
        """The offsets that all readings allow."""
        self.read_s = 0.0
        """When it was last read."""
        self.read()

    def read(self) -> None:
        """An answer also shows that the radio still obeys this program."""
        asked_s = time.monotonic()
        reading_ns = int(self._device.call("getHardwareTime", b""))
        answered_s = time.monotonic()
        if self._origin_ns is None:
            self._origin_ns = reading_ns
        hardware_s = self._since_origin_s(reading_ns)
        drift_s = PACE_ERROR * (answered_s - self.read_s)
        self._least_s = max(asked_s - hardware_s, self._least_s - drift_s)
        self._most_s = min(answered_s - hardware_s, self._most_s + drift_s)
        if self._least_s > self._most_s + _STEP_S or hardware_s <= self._hardware_s:
            raise RadioFault("the radio's clock has jumped or stopped; another program may be using it")
        self._hardware_s, self._offset_s, self.read_s = hardware_s, asked_s - hardware_s, asked_s

    def earliest_s(self, stamp_ns: int) -> float:
        """The host's time before which the clock did not show this."""
        hardware_s = self._since_origin_s(stamp_ns)
        return hardware_s + self._offset_s - CLOCK_ERROR * abs(hardware_s - self._hardware_s)

    def stamp_ns(self, host_s: float) -> int:
        """What the clock shows at about this time of the host's, or a little later."""
        return (self._origin_ns or 0) + round(1e9 * (host_s - self._offset_s))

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
            clock.read()  # a clock that moves only with each transfer stands still between these
    except RadioFault:
        return False
    return True
