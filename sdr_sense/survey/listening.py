"""Listening to every window of a band, without deciding anything."""

import math
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np

from sdr_sense.dsp.quality import defects
from sdr_sense.errors import RunError, Stopped
from sdr_sense.frontends.listening import Period, look
from sdr_sense.frontends.windowed import Windowed
from sdr_sense.jit import Samples
from sdr_sense.radios.base import Block
from sdr_sense.survey.notebook import Notebook

MOST_KEPT_SAMPLES = 1 << 24
"""Of a source that cannot be read again, so many are kept to try settings on."""
_MOST_VALUES = 1 << 23  # powers, over all windows
_BLOCK_SAMPLES = 1 << 17
_MOST_LOST_SHARE = 0.1  # a stall of the host or a restart of the stream loses less
_VISIT_S, _VISIT_SAMPLES = 0.25, 1 << 20  # the most that one visit to a window takes in

Progress = Callable[[float], None]


@dataclass
class Hearing:
    """All that was heard."""

    notebooks: list[Notebook]
    blocks: int = 0
    flaws: Counter[str] = field(default_factory=Counter)
    """How many blocks had each."""
    kept: list[Samples] = field(default_factory=list)
    """The samples from the start on, with zeros for those that were lost."""
    lost_share: float = 0.0
    """Of a live radio's stream, if it was followed."""

    @property
    def fell_behind(self) -> bool:
        """Whether the host or the link could not keep up with every sample."""
        return self.lost_share > _MOST_LOST_SHARE

    def add(self, front: Windowed, index: int, block: Block, first: int) -> int:
        """Returns how many samples a window's notebook took. What clips is a signal all the same."""
        flaws, floors = (
            set(block.flags or defects(block.samples, front.radio.traits.clip_level)),
            front.part_floors(index),
        )
        if floors is None:
            flaws.add("warming_up")
        self.blocks += 1
        self.flaws.update(flaws)
        return (
            self.notebooks[index].add(block.samples, first, floors)
            if floors is not None and flaws <= {"clipped"}
            else 0
        )


def listen(front: Windowed, duration_s: float, progress: Progress) -> Hearing:
    """For about so long, or to the end of the input."""
    radio, windows = front.radio, len(front.windows)
    duration_s = min(duration_s, radio.traits.duration_s)
    samples = round(duration_s * radio.sample_rate_hz / windows / front.costs.stretch)
    hearing = Hearing(
        [
            Notebook(window, parts, radio.sample_rate_hz, samples, _MOST_VALUES // windows)
            for window, parts in zip(front.windows, front.parts, strict=True)
        ]
    )
    if front.unwatched is None:
        with suppress(Stopped):  # the end of the input
            _follow(front, hearing, duration_s, progress)
        radio.clock.check_stop()
    else:
        _visit_in_turn(front, hearing, samples, progress)
    if not all(notebook.starts for notebook in hearing.notebooks):
        cause = ", ".join(sorted(hearing.flaws)) or "too few"
        raise RunError(f"the samples are unusable ({cause}); give a longer --duration, or run sdr-sense doctor")
    return hearing


def _follow(front: Windowed, hearing: Hearing, duration_s: float, progress: Progress) -> None:
    radio, (notebook,) = front.radio, hearing.notebooks
    keeps = math.isinf(radio.traits.duration_s)
    most_units = max(1, _BLOCK_SAMPLES // notebook.unit)
    radio.start(lambda _hang: None, lambda: None)
    seq, position, lost = -1, 0, 0
    while (seq + 1) * radio.clock.interval_s < duration_s and (following := radio.next_interval(seq)) is not None:
        radio.begin(seq := following)
        _follow_the_floor(front, seq * radio.clock.interval_s)
        end = round(radio.clock.end_s * radio.sample_rate_hz)
        while units := min(most_units, max(0, end - position - notebook.overlap) // notebook.unit):
            block = radio.follow(units * notebook.unit + notebook.overlap, position)
            first = round(block.start_s * radio.sample_rate_hz)
            taken = hearing.add(front, 0, block, first) or max(1, len(block.samples))
            if keeps and first + taken <= MOST_KEPT_SAMPLES:
                hearing.kept += [np.zeros(first - position, np.complex64), block.samples[:taken]]
            if position and radio.traits.has_connector:  # the wait for the first samples is no loss
                lost += first - position
                hearing.lost_share = lost / (first + taken)
            position = first + taken
        progress(min(1.0, radio.clock.end_s / duration_s))


def _follow_the_floor(front: Windowed, start_s: float) -> None:
    """By testing as a run does, so that a change of the receiver's gain does not pass for a user."""
    fault = front.measure([[channel] for channel in range(front.plan.channels)], Period(start_s, start_s)).fault
    if fault is not None:
        raise fault
    front.finish()


def _visit_in_turn(front: Windowed, hearing: Hearing, samples: int, progress: Progress) -> None:
    radio = front.radio
    rounds = math.ceil(samples / min(_VISIT_S * radio.sample_rate_hz, _VISIT_SAMPLES))
    for turn in range(rounds):
        for index, notebook in enumerate(hearing.notebooks):
            count = max(samples // rounds, notebook.unit) + notebook.overlap
            front.visit(notebook.window)
            first = 2 * turn * count  # so that no two visits pass for one stretch
            block = look(radio, count, first / radio.sample_rate_hz)
            hearing.add(front, index, block, first)
        progress((turn + 1) / rounds)
