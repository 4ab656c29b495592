"""A noise blanker: a short click over the whole band is no user, and is turned down to the noise before anybody looks.

It works on blocks of 8 samples, and never waits for later ones. A run of blocks is a click while all of these hold:

- It stands out from the peaks before it, by 6 dB.
- It is wide: the correlation |sum x[n] conj(x[n - 1])| / sum |x[n]|^2 is low.
- It is short, and clicks are rare. Both come from one budget of samples, which refills slowly.
- It keeps no beat. A radar repeats to within a sample, whereas sparks wander even when the mains times them.

So a user who fills the sample rate is heard one budget late, and a radar from its third pulse on.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sdr_sense.detectors.holds import PAUSE_S
from sdr_sense.jit import Floats, Ints, Samples, fast_kernel, inner_kernel

_BLOCK = 8
_CHUNK = 256  # samples whose peak is what the next are compared with
_NOISE_PEAK = 2.3  # of I or Q in a chunk, over the noise's RMS
_STARTS_OVER, _LASTS_OVER = 2.0, 1.25  # times the peaks before. Noise reaches the first once in 10^10 numbers.
_LARGEST = 1e12  # an invalid sample must not blind it for long
_WIDE = 0.7  # a signal over 45% of the sample rate has this correlation
_WIDE_AT_FIRST = 0.85  # one block of white noise exceeds this once in 250 times
_FADING = 0.85  # of the peaks before, in each chunk. They must outlast the fades of a narrow signal.
_BUDGET_SAMPLES = 120  # too few to hold a packet
_BUDGET_S = 20e-6, 100e-6  # at least, which is under the shortest Wi-Fi frame; and at most
_REFILL = 0.05  # so a user who keys short pulses, as ADS-B does, soon runs out of budget
_GAPS = 4  # that a new gap is compared with, since some radars take turns among three
_JITTER_S = 5e-7
_FIRST_S = 0.01  # after missing samples, any click may belong to a train that began in them: two periods of most radars


class _Rules(NamedTuple):
    """Lengths are in samples."""

    budget: int
    jitter: int
    longest_gap: int
    first: int
    clip_level: float


_STATE = np.dtype(
    [
        ("next", np.int64),  # the first sample that has not been examined
        ("left", np.int64),  # of the present chunk
        ("peak", np.float64),  # in it, apart from clicks
        ("ambient", np.float64),  # the peaks before it
        ("budget", np.float64),
        ("spent_at", np.int64),
        ("run", np.int64),  # what the present run is, as below
        ("lag", np.complex128),  # its two sums
        ("power", np.float64),
        ("odd_gaps", np.int64),  # in a row, that kept no beat
        ("since", np.int64),  # the last missing sample
        ("clipped_until", np.int64),
    ]
)
_NO_RUN, _CLICK, _PULSE, _BURST = range(4)


class Blanker:
    """``kept`` says for how many samples it remembers its clicks, for those who read the same samples again."""

    def __init__(self, rate_hz: float, kept: int, clip_level: float = math.inf) -> None:
        shortest, longest = (round(time_s * rate_hz) for time_s in _BUDGET_S)
        budget = max(min(_BUDGET_SAMPLES, longest), shortest, 2 * _BLOCK)
        lengths = math.ceil(_JITTER_S * rate_hz), round(PAUSE_S * rate_hz), round(_FIRST_S * rate_hz)
        self._rules = _Rules(budget, *lengths, float(np.float32(clip_level)))
        self._kept, self._state = kept, np.zeros(1, _STATE)
        self._starts = np.full(_GAPS + 1, -(1 << 52))
        """Of the latest clicks and pulses, newest first."""
        self._places, self._gains = np.empty(0, np.int64), np.empty(0, np.float32)
        """The blocks that were turned down, and by how much."""
        self._found = self._places, self._gains
        self.noise = math.inf
        """The power of a sample of noise. Nothing is a click until that is known."""
        self.skip_to(0)
        _turn_down(np.empty(0, np.complex64), self._places, self._gains)  # compile now

    @property
    def clipped_until(self) -> int:
        """No later sample has reached the converter's rail. It knows every peak, which spares others the search."""
        return int(self._state[0]["clipped_until"])

    def skip_to(self, sample: int) -> None:
        """The samples before this one are missing."""
        state = self._state[0]
        state["next"], state["left"], state["run"] = sample, _CHUNK, _NO_RUN
        state["budget"], state["spent_at"], state["since"] = self._rules.budget, sample, sample

    def scan(self, samples: Samples, first: int) -> Samples:
        """Examine what is new in some samples, of which the first has the index ``first``. Returns them cleaned."""
        if len(self._found[0]) * _BLOCK < len(samples):
            self._found = np.empty(len(samples) // 4, np.int64), np.empty(len(samples) // 4, np.float32)
        if count := _scan(samples, first, self.noise, self._rules, self._state, self._starts, *self._found):
            is_kept = self._places > first - self._kept
            self._places = np.concatenate([self._places[is_kept], self._found[0][:count]])
            self._gains = np.concatenate([self._gains[is_kept], self._found[1][:count]])
        return self.cleaned(samples, first)

    def cleaned(self, samples: Samples, first: int) -> Samples:
        """Samples that have been scanned, without their clicks."""
        if not len(self._places) or self._places[-1] + _BLOCK <= first:
            return samples
        cleaned = samples.copy()
        _turn_down(cleaned, self._places - first, self._gains)
        return cleaned


@fast_kernel
def _turn_down(samples: Samples, places: Ints, gains: NDArray[np.float32]) -> None:
    for k in range(len(places)):
        samples[max(0, places[k]) : max(0, places[k] + _BLOCK)] *= gains[k]


@inner_kernel
def _scan(
    samples: Samples,
    first: int,
    noise: float,
    rules: _Rules,
    states: NDArray[np.void],
    starts: Ints,
    places: Ints,
    gains: NDArray[np.float32],
) -> int:
    """Write the place and the gain of each block of a click, and count them. Most chunks need only their peak."""
    state, count = states[0], 0
    while state["next"] + _BLOCK <= first + len(samples):
        start = state["next"] - first
        length = min(state["left"], (len(samples) - start) // _BLOCK * _BLOCK)
        ambient = max(state["ambient"], _NOISE_PEAK * math.sqrt(noise))
        highest = _peak(samples[start : start + length])
        if highest >= rules.clip_level:
            state["clipped_until"] = state["next"] + length
        if highest <= _STARTS_OVER * ambient and state["run"] == _NO_RUN:
            state["peak"] = max(state["peak"], highest)
        else:
            for at in range(start, start + length, _BLOCK):
                power = _follow_run(samples[at : at + _BLOCK], first + at, ambient, rules, states, starts)
                if state["run"] == _CLICK and power > noise:
                    places[count], gains[count] = first + at, math.sqrt(noise / power)
                    count += 1
        state["next"], state["left"] = state["next"] + length, state["left"] - length
        if not state["left"]:
            state["ambient"], state["peak"], state["left"] = max(state["peak"], _FADING * state["ambient"]), 0.0, _CHUNK
    return count


@fast_kernel
def _follow_run(
    block: Samples, at: int, ambient: float, rules: _Rules, states: NDArray[np.void], starts: Ints
) -> float:
    """Say what run a block belongs to. Returns its mean power."""
    state, highest = states[0], _peak(block)
    is_new = state["run"] == _NO_RUN
    if highest <= (_STARTS_OVER if is_new else _LASTS_OVER) * max(ambient, state["peak"] * is_new):
        state["run"], state["peak"] = _NO_RUN, max(state["peak"], highest)
        return 0.0
    powers: Floats = (block.real**2 + block.imag**2).astype(np.float64)
    if is_new:
        state["run"], state["lag"], state["power"] = _CLICK, 0j, 0.0
    state["lag"] += np.sum(block[1:] * np.conj(block[:-1])) * _BLOCK / (_BLOCK - 1)
    state["power"] += powers.sum()
    refilled = min(rules.budget, state["budget"] + _REFILL * (at - state["spent_at"]))
    is_narrow = abs(state["lag"]) >= (_WIDE_AT_FIRST if is_new else _WIDE) * state["power"]
    if is_narrow or refilled < _BLOCK or not state["power"] < np.inf:
        state["run"] = _BURST
    if state["run"] == _BURST:
        state["peak"] = max(state["peak"], highest)
        return 0.0
    state["budget"], state["spent_at"] = refilled - _BLOCK, at
    if is_new and _keeps_a_beat(at + int(np.argmax(4 * powers > powers.max())), rules, states, starts):
        state["run"] = _PULSE
    return float(powers.mean())


@fast_kernel
def _keeps_a_beat(start: int, rules: _Rules, states: NDArray[np.void], starts: Ints) -> bool:
    """Note a start. Among sparks one gap repeats by chance now and then, so there it takes two in a row."""
    state, gap, repeats = states[0], start - starts[0], False
    for k in range(_GAPS):
        repeats |= abs(starts[k] - starts[k + 1] - gap) <= rules.jitter
    for k in range(_GAPS, 0, -1):
        starts[k] = starts[k - 1]
    starts[0] = start
    is_trusted = state["odd_gaps"] <= 1
    state["odd_gaps"] = 0 if repeats or gap > rules.longest_gap else state["odd_gaps"] + 1
    return bool((repeats and is_trusted and gap <= rules.longest_gap) or start < state["since"] + rules.first)


@inner_kernel
def _peak(samples: Samples) -> float:
    """The largest |I| or |Q|. Positive floats are ordered as their bits are, and comparing those is quicker."""
    bits, highest = samples.view(np.int32), np.int32(0)
    for n in range(len(bits)):
        highest = max(highest, np.int32(bits[n] & np.int32(0x7FFFFFFF)))
    value = float(np.int32(highest).view(np.float32))
    return value if value < _LARGEST else _LARGEST
