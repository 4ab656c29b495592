"""What the emulated radios have in common: the air, queued faults, and a state that can be read."""

import threading
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Iterator
from itertools import cycle
from typing import Any, ClassVar

import numpy as np
from air import Air

_WIRE_SAMPLES = 1 << 16


class Device(ABC):
    """A radio as it is just after power-up."""

    FAULTS: ClassVar[tuple[str, ...]]

    def __init__(self, air: Air) -> None:
        self.air = air
        self.counters: Counter[str] = Counter(connections=0, reads=0, retunes=0, overflows=0, refused=0)
        self.flowing = threading.Event()
        """Cleared while the device answers nothing."""
        self.flowing.set()
        self._faults: dict[str, int] = {}
        self._turns: dict[str, Iterator[int]] = {}

    def queue_fault(self, kind: str, count: int, every: int) -> None:
        """Fail ``count`` times, at one chance in ``every``. A negative count never runs out; 0 withdraws the fault."""
        if kind not in self.FAULTS:
            raise ValueError(f"unknown fault {kind!r}; this emulator has {', '.join(self.FAULTS)}")
        self._faults[kind], self._turns[kind] = count, cycle(range(max(1, every)))

    def fails(self, kind: str) -> bool:
        """Whether a fault is due. Asking uses one up."""
        count = self._faults.get(kind, 0)
        if count == 0 or next(self._turns[kind]):
            return False
        self._faults[kind] = count - (count > 0)
        return True

    def state(self) -> dict[str, Any]:
        return {
            "wiring": self.air.setup.wiring,
            "changed_s": self.air.changed_s,
            "agc": self.air.setup.agc,
            "center_hz": self.air.setup.center_hz,
            "tx_center_hz": self.air.setup.tx_center_hz,
            "transmitted": self.air.transmitter.transmitted,
            "faults": {kind: count for kind, count in self._faults.items() if count},
            **self.counters,
            **self._own_state(),
        }

    def wire(self) -> list[float]:
        """The latest samples given to TX, as interleaved I and Q with a full scale of 1."""
        values: list[float] = self.air.transmitter.latest[:_WIRE_SAMPLES].view(np.float32).tolist()
        return values

    @abstractmethod
    def _own_state(self) -> dict[str, Any]:
        """At least ``tx_on``, ``gain_db``, ``rate_hz``, ``tx_gain_db`` and ``tx_rate_hz``."""
