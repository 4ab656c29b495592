"""How often users arrive on each channel while it is free, and how long their bursts are."""

import numpy as np

from sdr_sense.jit import Floats, kernel

_PRIOR_HZ, _PRIOR_S = 1.0, 0.5  # a cautious start, which counts for so much listening
_LEAST_BORROWED_S, _MOST_BORROWED_S = 0.05, 2.0  # of a channel's own listening, that the band's rate counts for
_LENGTH_MEMORY = 8  # bursts
_MEMORY_S = 60.0


@kernel
def with_burst(length_s: float, began_s: float, loud_s: float, quiet_s: float) -> float:
    """A running mean of lengths, or NaN, after a burst that was heard from and until some times, and then not.

    A burst is first heard halfway through, on average. It ended before it was heard no more, and more likely early.
    """
    new_s = 2 * (loud_s - began_s) + (quiet_s - loud_s) / 3
    return new_s if np.isnan(length_s) else length_s + (new_s - length_s) / _LENGTH_MEMORY


def with_guesses(lengths_s: Floats) -> Floats:
    """A channel with no burst so far takes the band's length. With none at all, bursts may be as short as can be."""
    is_known = ~np.isnan(lengths_s)
    return np.where(is_known, lengths_s, np.median(lengths_s[is_known]) if is_known.any() else 0.0)


class Arrivals:
    """A Poisson rate for each channel, drawn towards that of the band: (arrivals + b band) / (time heard + b).

    The more alike the channels are, the greater b is: it is the rates' mean over their variance, as for a Gamma prior.
    A short test hears the bursts that began within their own length before it, so it counts for that much more time.
    """

    def __init__(self, channels: int) -> None:
        self._count, self._heard_s = np.zeros(channels), np.zeros(channels)
        self.add(*np.zeros((2, channels)))

    def add(self, arrivals: Floats, heard_s: Floats) -> None:
        """Take in what came during some more listening to free channels."""
        _add(self._count, self._heard_s, arrivals, heard_s)
        self.rates_hz: Floats = _estimate_hz(self._count, self._heard_s)


@kernel
def _add(count: Floats, heard_s: Floats, arrivals: Floats, more_s: Floats) -> None:
    for c in range(len(count)):
        keep = 1 / (1 + more_s[c] / _MEMORY_S)
        count[c] = max(0.0, keep * count[c] + arrivals[c])  # blame can be taken back
        heard_s[c] = keep * heard_s[c] + more_s[c]


@kernel
def _estimate_hz(count: Floats, heard_s: Floats) -> Floats:
    band_hz = (count.sum() + _PRIOR_HZ * _PRIOR_S) / (heard_s.sum() + _PRIOR_S)
    expected = band_hz * heard_s
    excess = np.sum((count - expected) ** 2 - expected)  # over the scatter of equal Poisson rates
    alike_s = band_hz * np.sum(heard_s**2) / excess if excess > 0 else _MOST_BORROWED_S
    borrowed_s = min(max(alike_s, _LEAST_BORROWED_S), _MOST_BORROWED_S)
    return np.asarray((count + borrowed_s * band_hz) / (heard_s + borrowed_s))
