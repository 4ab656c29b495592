"""Taking samples from a radio: every block is checked, and what was wrong comes back with the result."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from sdr_sense.detectors.floor import SURVEY_BLOCKS
from sdr_sense.detectors.observations import CLIPPED, DROPOUT, INVALID, QUIET, UNTESTED
from sdr_sense.dsp.quality import defects
from sdr_sense.errors import RadioFault
from sdr_sense.jit import Floats, Samples
from sdr_sense.model.costs import Costs
from sdr_sense.radios.base import Block, Radio

_OF_ONE_TEST = {"clipped", "underflow"}
_TROUBLES = {"clipped": CLIPPED, "invalid": INVALID, "silent": DROPOUT}
_LOOK_TRIES = 3
_LOSSES, _LOSS_TRIES = {"overflow", "underflow"}, 12  # a busy host can spoil many of a live radio's blocks in a row
_EXAMINED_BLOCKS, _EXAMINED_S = 8, 0.01  # each holds a whole frame of most systems, and two of the longest symbols
_EXAMINED_SAMPLES = 1 << 15, 1 << 18
_SHORTEST_EXAMINED = 1 << 11

Cleaner = Callable[[Samples, int], Samples]
"""Takes samples and the index of their first."""


class Period(NamedTuple):
    """A stretch of stream time."""

    start_s: float
    end_s: float


@dataclass(frozen=True)
class Measurement:
    """What some tests gave."""

    energies: Floats
    """One for each group, or NaN where its samples or its noise floor are in doubt."""
    period: Period
    """From the interval's start to the last sample so far."""
    doubts: frozenset[str] = frozenset()
    """Flags that forbid any "idle" in this interval."""
    notes: frozenset[str] = frozenset()
    """Flags that spoil no test, or only one whose energy is NaN."""
    vetoed: Mapping[str, set[int]] = field(default_factory=dict)
    """By reason, the channels that may not be "idle" whatever their energies."""
    fault: RadioFault | None = None


def joined(parts: Sequence[Measurement], energies: Floats) -> Measurement:
    """Several measurements in a row as one."""
    return Measurement(
        energies,
        parts[-1].period,
        frozenset[str]().union(*(part.doubts for part in parts)),
        frozenset[str]().union(*(part.notes for part in parts)),
        all_vetoed(parts),
        parts[-1].fault,
    )


def all_vetoed(parts: Sequence[Measurement]) -> dict[str, set[int]]:
    reasons = sorted({reason for part in parts for reason in part.vetoed})
    return {reason: set[int]().union(*(part.vetoed.get(reason, ()) for part in parts)) for reason in reasons}


class Listener:
    """Takes the blocks of one measurement, one after another.

    ``isolated`` says that each test has its own samples, so that one that clips or loses its tones casts no doubt on
    the others.
    """

    def __init__(self, radio: Radio, so_far: Period, isolated: bool, learn: bool, clean: Cleaner | None = None) -> None:
        self.learn, self._clean = learn, clean
        self.doubts: set[str] = set()
        self.notes: set[str] = set()
        self._vetoed: dict[str, set[int]] = {}
        self._radio, self._period, self._isolated = radio, so_far, isolated

    @property
    def period(self) -> Period:
        return self._period

    def take(self, count: int, overlap: int = 0) -> Samples | None:
        """The next samples of this interval, which may reach back by ``overlap``. None if they are in doubt."""
        radio, (start_s, end_s) = self._radio, self._period
        block = radio.receive(count, max(start_s, end_s - overlap / radio.sample_rate_hz))
        self._reach(block.start_s + count / radio.sample_rate_hz)
        if self._clean is not None:
            block = replace(block, samples=self._clean(block.samples, round(block.start_s * radio.sample_rate_hz)))
        return self._if_sound(block)

    def take_each(self, waveforms: Sequence[Samples], count: int, change_s: float) -> list[Samples | None]:
        """The same for tests with tones of their own, which share one block."""
        block = self._radio.receive_each(waveforms, count, change_s, self._period.end_s)
        self._reach(block.start_s + len(waveforms) * (count / self._radio.sample_rate_hz + change_s) - change_s)
        return [self._if_sound(Block(row, block.start_s, block.flags)) for row in block.samples.reshape(-1, count)]

    def _reach(self, end_s: float) -> None:
        self._period = Period(self._period.start_s, end_s)
        self._radio.wait_until(end_s)

    def _if_sound(self, block: Block) -> Samples | None:
        flags = _flaws(self._radio, block)
        for flag in flags:
            (self.notes if flag in _OF_ONE_TEST and self._isolated else self.doubts).add(flag)
        return None if flags else block.samples

    def veto(self, channels: Iterable[int], flag: str) -> None:
        self._vetoed.setdefault(flag, set()).update(channels)
        self.notes.add(flag)

    def result(self, energies: Floats, fault: RadioFault | None = None) -> Measurement:
        return Measurement(energies, self._period, frozenset(self.doubts), frozenset(self.notes), self._vetoed, fault)


def look(radio: Radio, count: int, time_s: float) -> Block:
    """A checked block for a survey before interval 0, from about ``time_s`` into the survey."""
    for tries in range(1, _LOSS_TRIES + 1):
        block = radio.look(count, time_s)
        flags = _flaws(radio, block)
        if not flags or (tries >= _LOOK_TRIES and _LOSSES.isdisjoint(flags)):
            break
    return Block(block.samples, block.start_s, flags)


def survey_looks(radio: Radio, samples: int, looks: int, enough: int, span_s: float) -> Iterator[Samples]:
    """Usable looks of so many samples, spread over a span.

    Where every block costs a round trip, only ``enough`` looks are taken, cut from a few blocks.
    """
    look_s = samples / radio.sample_rate_hz
    blocks, run = max(1, min(looks, int(span_s / look_s))), 1
    if radio.traits.has_connector:
        blocks, run = SURVEY_BLOCKS, -(-enough // SURVEY_BLOCKS)
    for time_s in np.linspace(0, max(0, span_s - look_s), blocks).tolist():
        block = look(radio, run * samples, time_s)
        if not block.flags:
            yield from block.samples.reshape(run, -1)


def examination_blocks(radio: Radio, costs: Costs, budget_s: float, most_s: float) -> Samples:
    """Rows of consecutive samples, spread over up to ``most_s``. A radio that takes time gets about ``budget_s``."""
    rate_hz, span_s = radio.sample_rate_hz, min(radio.preview_s(), most_s)
    blocks, count = _EXAMINED_BLOCKS, int(np.clip(_EXAMINED_S * rate_hz, *_EXAMINED_SAMPLES))
    if costs.overhead_s:
        blocks = int(np.clip(budget_s / (costs.overhead_s + costs.stretch * count / rate_hz), 1, blocks))
        count = min(count, max(_SHORTEST_EXAMINED, int(costs.dwell_s(budget_s) * rate_hz)))
    held = int(span_s * rate_hz)
    count = min(count, max(held // blocks, min(held, _SHORTEST_EXAMINED)))
    times_s = np.linspace(0, (held - count) / rate_hz, min(blocks, held // max(count, 1)))
    looks = (look(radio, count, time_s) for time_s in times_s.tolist())
    rows = [block.samples for block in looks if set(block.flags) <= {"clipped"}]  # what clips is left out as a burst
    return np.array(rows, np.complex64).reshape(len(rows), count)


def trouble_of(radio: Radio, samples: Samples, flags: tuple[str, ...]) -> int:
    """The observation that a glance amounts to if its samples are in doubt, or QUIET. A loss leaves it unheard."""
    if flags:
        return UNTESTED
    found = defects(samples, radio.traits.clip_level)
    return _TROUBLES[found[0]] if found else QUIET


def _flaws(radio: Radio, block: Block) -> tuple[str, ...]:
    return block.flags or tuple(defects(block.samples, radio.traits.clip_level))
