"""Holds under the watch: a user who pauses or fades has not gone. Times are in ticks that a channel was heard for."""

from typing import NamedTuple

import numpy as np

from sdr_sense.jit import Bools, Ints, kernel

_GAPS = 16  # that are remembered for each channel
_MARGIN = 1.3
_PAUSE_S = 0.03  # any gap up to this is a pause within a transmission
_HABIT_GAPS = 2  # but one longer than the first hold counts only once so many like it were heard
_RHYTHM_S = 0.15  # and up to this, if the user keeps a beat or is mostly on
_BEAT_GAPS, _BEAT_SPREAD = 3, 1.1  # so many gaps in a row, this nearly equal, are a beat
_MOSTLY_ON, _FEWEST_FADES = 0.7, 3  # the time on over the time off, and the gaps that it takes to say so
_FIRST_HOLD_S, _FIRST_HOLD_BURSTS = 0.01, 4  # while no gap is known: so long, or for so many lengths of a short burst
_PULSE_JITTER = 2  # ticks
_NEVER = 1 << 52


class Holds(NamedTuple):
    """Each channel's recent past."""

    step: int
    """Samples in a tick."""
    flicker: int
    """A shorter gap is a signal wavering about the threshold."""
    pause: int
    rhythm: int
    first_hold: int
    quiet: Ints
    """Since the channel was last loud."""
    heard: Ints
    """The sample at which it was, or -1."""
    began: Ints
    """The sample at which its latest burst began."""
    hold: Ints
    gaps: Ints
    lengths: Ints
    """Of the burst before each gap."""
    bursts: Ints
    all_bursts: Ints
    """Their sum, as one element. It is read after every block, and adding up there would cost 2% of a fast run."""
    arrivals: Ints
    """The bursts that began after a hold had run out."""
    pulses: Ints
    """The ticks of the latest faint pulses, newest first."""

    @staticmethod
    def new(channels: int, step: int, tick_s: float, long_ticks: int) -> "Holds":
        def each(value: int, *shape: int) -> Ints:
            return np.full((channels, *shape), value, np.int64)

        return Holds(
            step=step,
            flicker=long_ticks,
            pause=round(_PAUSE_S / tick_s),
            rhythm=round(_RHYTHM_S / tick_s),
            first_hold=round(_FIRST_HOLD_S / tick_s),
            quiet=each(_NEVER),
            heard=each(-1),
            began=each(0),
            hold=each(0),
            gaps=each(0, _GAPS),
            lengths=each(0, _GAPS),
            bursts=each(0),
            all_bursts=np.zeros(1, np.int64),
            arrivals=each(0),
            pulses=each(-_NEVER, 4),
        )

    def held(self) -> Bools:
        """The channels that are loud, or were so too recently."""
        return _held(self)


@kernel
def _held(holds: Holds) -> Bools:
    held = np.empty(len(holds.quiet), np.bool_)
    for c in range(len(held)):
        first_hold = min(_FIRST_HOLD_BURSTS * _length(holds, c), holds.first_hold)
        held[c] = holds.quiet[c] <= max(holds.hold[c], first_hold)
    return held


@kernel
def _length(holds: Holds, channel: int) -> int:
    return int((holds.heard[channel] - holds.began[channel]) // holds.step + 1)


@kernel
def note_burst(holds: Holds, channel: int, sample: int, is_splatter: bool) -> None:
    """A burst begins. Remember the gap before it, and work the hold out anew."""
    known, gaps = holds.bursts[channel], holds.gaps[channel]
    holds.arrivals[channel] += holds.quiet[channel] > holds.hold[channel]
    if known:
        gaps[(known - 1) % _GAPS] = _NEVER if is_splatter else holds.quiet[channel]
        holds.lengths[channel, (known - 1) % _GAPS] = _length(holds, channel)
    holds.began[channel], holds.bursts[channel] = sample, known + 1
    holds.all_bursts[0] += 1
    longest = longest_fade = 0
    for gap in gaps:
        if longest < gap <= holds.pause and (gap <= holds.first_hold or _is_a_habit(gaps, gap, holds.pause)):
            longest = gap
        longest_fade = max(longest_fade, gap if gap <= holds.rhythm else 0)
    if known >= _FEWEST_FADES and _is_mostly_on(holds.lengths[channel], gaps, holds.pause):
        longest = longest_fade
    if known >= _BEAT_GAPS:
        least, most = _NEVER, 0
        for back in range(1, _BEAT_GAPS + 1):
            least, most = min(least, gaps[(known - back) % _GAPS]), max(most, gaps[(known - back) % _GAPS])
        if most <= min(holds.rhythm, _BEAT_SPREAD * least):
            longest = max(longest, most)
    holds.hold[channel] = int(_MARGIN * longest)


@kernel
def _is_a_habit(gaps: Ints, gap: int, pause: int) -> bool:
    """Two transmissions that happen to come close together make no pause."""
    alike = 0
    for other in gaps:
        alike += gap <= _MARGIN * other and other <= pause
    return alike >= _HABIT_GAPS


@kernel
def _is_mostly_on(lengths: Ints, gaps: Ints, pause: int) -> bool:
    """As a fading user is. Bursts shorter than the pauses between transmissions do not make it so."""
    return bool(lengths.sum() > _MOSTLY_ON * gaps.sum() and lengths.max() > pause)


@kernel
def keeps_a_beat(holds: Holds, channel: int, tick: int) -> bool:
    """Note a faint pulse. Whether it is part of a train, as a radar's is: impulsive noise comes at random."""
    pulses = holds.pulses[channel]
    gap = tick - pulses[0]
    if gap <= _PULSE_JITTER:  # overlapping segments hear one pulse twice
        return False
    in_train = False
    for k in range(len(pulses) - 1):
        in_train |= gap <= holds.pause and abs(pulses[k] - pulses[k + 1] - gap) <= _PULSE_JITTER
    for k in range(len(pulses) - 1, 0, -1):
        pulses[k] = pulses[k - 1]
    pulses[0] = tick
    return in_train
