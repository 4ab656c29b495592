"""Taking a receiver's DC spike out of its samples."""

import numpy as np

from sdr_sense.jit import Samples

_WARM_UP_BLOCKS = 8
_MEMORY_BLOCKS, _MEMORY_S = 50, 0.5  # both at least, so that only a carrier within a hertz of the tuning is lost
_MOST_ZEROS = 0.25  # a block with more has a hole, which must stay visible


class DcBlocker:
    """Subtracts the mean of earlier blocks."""

    def __init__(self, rate_hz: float) -> None:
        self._memory_samples = _MEMORY_S * rate_hz
        self._mean, self._blocks = 0j, 0

    def clean(self, samples: Samples) -> Samples:
        if np.count_nonzero(samples) <= (1 - _MOST_ZEROS) * len(samples):
            return samples
        cleaned = samples - np.complex64(self._mean)
        if np.isfinite(rest := complex(cleaned.mean())):
            self._blocks += 1
            self._mean += rest / min(self._blocks, max(_MEMORY_BLOCKS, self._memory_samples / len(samples)))
        return cleaned if self._blocks > _WARM_UP_BLOCKS else samples
