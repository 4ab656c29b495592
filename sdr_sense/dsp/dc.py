"""Taking a receiver's DC spike out of its samples."""

import numpy as np

from sdr_sense.jit import Samples

_WARM_UP_BLOCKS = 8
_MEMORY_BLOCKS = 50


class DcBlocker:
    """Subtracts the mean of earlier blocks. A carrier survives that unless it is phase-locked to the tuning.

    Where blocks are short and adjoin, ``memory_samples`` makes the mean reach at least so far back.
    """

    def __init__(self, memory_samples: float = 0.0) -> None:
        self._memory_samples = memory_samples
        self._mean, self._blocks = 0j, 0

    def clean(self, samples: Samples) -> Samples:
        cleaned = samples - np.complex64(self._mean)
        if np.isfinite(rest := complex(cleaned.mean())):
            self._blocks += 1
            self._mean += rest / min(self._blocks, max(_MEMORY_BLOCKS, self._memory_samples / len(samples)))
        return cleaned if self._blocks > _WARM_UP_BLOCKS else samples
