"""What a survey found in each channel."""

import math
from dataclasses import dataclass

import numpy as np

from sdr_sense.jit import Bools, Floats
from sdr_sense.survey.bursts import find_bursts, runs
from sdr_sense.survey.notebook import Notebook

_SKIRT = 30.0  # what comes with a burst this much stronger may be its skirt
_STEADY = 0.9  # of the time


@dataclass(frozen=True)
class Traffic:
    """One channel."""

    floor_dbfs: float
    tick_s: float
    snrs: list[Floats]
    """For each stretch that was heard, the SNR of the burst at each tick, or 0."""
    users: list[Floats]
    """The same, with NaN where a weak burst may be only the skirt of a strong one."""

    @property
    def heard_s(self) -> float:
        return self.tick_s * sum(map(len, self.snrs))

    def occupancy(self, over_snr: float = 0.0) -> float:
        """The share of the time with a burst that is stronger than this."""
        return self.tick_s * sum(np.count_nonzero(snr > over_snr) for snr in self.snrs) / (self.heard_s or math.inf)

    def weak_occupancy(self, under_snr: float) -> float:
        """The share of the time with a user who is weaker than this."""
        ticks = sum(np.count_nonzero((snr > 0) & (snr < under_snr)) for snr in self.users)
        return self.tick_s * ticks / (self.heard_s or math.inf)

    def level_db(self) -> float | None:
        """The median SNR while it is busy."""
        busy = np.concatenate([snr[snr > 0] for snr in self.snrs])
        return 10 * math.log10(np.median(busy)) if len(busy) else None

    def bursts_s(self) -> list[float]:
        """The lengths of those that were heard from start to end."""
        return [length_s for snr in self.snrs for length_s in self._whole_runs_s(snr > 0)]

    def gaps_s(self) -> list[float]:
        return [length_s for snr in self.snrs for length_s in self._whole_runs_s(snr == 0)]

    def changes(self) -> int:
        """How often a burst began or ended."""
        return sum(int(np.count_nonzero(np.diff(snr > 0))) for snr in self.snrs)

    def _whole_runs_s(self, on: Bools) -> list[float]:
        return [(end - first) * self.tick_s for first, end in runs(on) if first > 0 and end < len(on)]


def traffic_in(notebook: Notebook, weakest_snr: float, min_snr: float) -> list[Traffic]:
    """For each of a window's channels. A signal of ``min_snr`` or more is never taken for a skirt."""
    parts, stretches = notebook.parts, notebook.stretches()
    snrs = [[np.zeros(len(powers)) for powers in stretches] for _ in parts.firsts]
    for part, owner in enumerate(parts.owners.tolist()):
        for powers, snr in zip(stretches, snrs[owner], strict=True):
            over_noise = powers[:, part].astype(np.float64)
            for first, end, power in find_bursts(over_noise, float(notebook.tick_samples[part]), weakest_snr):
                snr[first:end] = np.maximum(snr[first:end], power - 1)
    floors_dbfs = 10 * np.log10(notebook.floors * parts.widths_hz / notebook.rate_hz)[parts.firsts]
    by_stretch = [_without_skirts(np.array(stretch), min_snr) for stretch in zip(*snrs, strict=True)]
    users = [[stretch[channel] for stretch in by_stretch] for channel in range(len(snrs))]
    return [
        Traffic(dbfs, notebook.tick_s, *found) for dbfs, *found in zip(floors_dbfs.tolist(), snrs, users, strict=True)
    ]


def _without_skirts(snrs: Floats, min_snr: float) -> Floats:
    """For one stretch, as [channel, tick]."""
    comes_and_goes = np.count_nonzero(snrs, axis=1) < _STEADY * snrs.shape[1]
    strongest = snrs[comes_and_goes].max(axis=0, initial=0.0)
    is_skirt = (snrs > 0) & (snrs < np.minimum(min_snr, strongest / _SKIRT)) & comes_and_goes[:, None]
    return np.where(is_skirt, np.nan, snrs)
