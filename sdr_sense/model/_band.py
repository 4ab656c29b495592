"""The channel grid."""

from dataclasses import dataclass

import numpy as np

from sdr_sense._jit import Floats


@dataclass(frozen=True)
class Band:
    """N adjacent channels. Channel i is centred on center + (i - (N - 1) / 2) width."""

    center_hz: float
    channels: int
    channel_width_hz: float

    @property
    def width_hz(self) -> float:
        return self.channels * self.channel_width_hz

    @property
    def centers_hz(self) -> Floats:
        return self.center_hz + (np.arange(self.channels) - (self.channels - 1) / 2) * self.channel_width_hz
