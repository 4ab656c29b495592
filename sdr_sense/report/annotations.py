"""Merging a run's verdicts into rectangles of time and frequency."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

from sdr_sense.errors import InputError
from sdr_sense.stream.messages import Decision, Grant, Withdrawal
from sdr_sense.stream.occupancy import BUSY, BUSY_GROUP, IDLE, Grid

MAX_ANNOTATIONS = 200_000
_WITHDRAWN = "W"
_LABELS = {IDLE: "idle", BUSY: "busy", BUSY_GROUP: "in busy group", _WITHDRAWN: "withdrawn"}


@dataclass(slots=True)
class _Stretch:
    channel: int
    verdict: str
    start_s: float
    end_s: float


class Annotations:
    """The stretches of consecutive intervals over which a channel kept its verdict."""

    def __init__(self, grid: Grid, run_id: str) -> None:
        self.grid = grid
        self.end_s = 0.0
        self._run_id = run_id
        self._seq = -1
        self._stretches: list[_Stretch] = []
        self._open: dict[int, _Stretch] = {}

    def add(self, grid: Grid, decision: Decision, row: str) -> None:
        """Take the run's next decision and its verdicts."""
        if (grid, decision.run_id) != (self.grid, self._run_id) or decision.seq <= self._seq:
            raise InputError("--annotate needs the log of one run, in order; this log has several or repeats itself")
        previous, self._open = self._open if decision.seq == self._seq + 1 else {}, {}
        self._seq, self.end_s = decision.seq, max(self.end_s, decision.end_s)
        if "retuned" in decision.flags:  # these samples are of other frequencies than the grid's
            return
        for channel, verdict in enumerate(row):
            if verdict in _LABELS:
                stretch = previous.get(channel)
                if stretch is None or stretch.verdict != verdict:
                    stretch = _Stretch(channel, verdict, decision.start_s, decision.end_s)
                    self._stretches.append(stretch)
                stretch.end_s = decision.end_s
                self._open[channel] = stretch
        if len(self._stretches) > MAX_ANNOTATIONS:
            raise InputError(f"the log makes more than the limit of {MAX_ANNOTATIONS:,} annotations; give a part of it")

    def amend(self, message: Grant | Withdrawal) -> None:
        """Change verdicts for the rest of the latest interval. The next decision labels the next from its start."""
        verdict = IDLE if isinstance(message, Grant) else _WITHDRAWN
        for channel in message.channels if message.at_s < self.end_s else ():
            old = self._open.get(channel)
            is_idle = old is not None and old.verdict == IDLE
            if channel < self.grid.channels and is_idle != (verdict == IDLE):
                at_s = message.at_s if old is None else max(message.at_s, old.start_s)
                self._open[channel] = _Stretch(channel, verdict, at_s, self.end_s)
                self._stretches.append(self._open[channel])
                if old is not None:
                    old.end_s = at_s

    def as_sigmf(
        self, sample_rate_hz: float, offset: int, recorded_hz: Callable[[float], float]
    ) -> Iterator[dict[str, Any]]:
        """SigMF's sample indices are absolute: the dataset's first sample has the index ``offset``."""
        for stretch in self._stretches:
            first, end = round(stretch.start_s * sample_rate_hz), round(stretch.end_s * sample_rate_hz)
            lower_hz, upper_hz = sorted(map(recorded_hz, self.grid.edges_hz(stretch.channel)))
            yield {
                "core:sample_start": offset + first,
                "core:sample_count": max(1, end - first),
                "core:freq_lower_edge": lower_hz,
                "core:freq_upper_edge": upper_hz,
                "core:label": _LABELS[stretch.verdict],
                "core:comment": f"channel {stretch.channel} {self.grid.name(stretch.channel)}".rstrip(),
                "core:generator": "sdr-sense",
            }
