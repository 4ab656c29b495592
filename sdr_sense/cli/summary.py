"""The closing summary of a run, scored against the truth where the radio is simulated."""

import numpy as np

from sdr_sense.engine.loop import Engine
from sdr_sense.jit import Bools
from sdr_sense.settings.units import format_count
from sdr_sense.stream.messages import Decision, Message
from sdr_sense.stream.spans import Span, Spans


class Airtime:
    """Busy and quiet time, and how much of each was granted. The unit is one channel for one interval."""

    def __init__(self) -> None:
        self.busy = self.quiet = self.harmed = self.offered = 0.0

    def add(self, decision: Decision, on_air: Bools, spans: list[Span]) -> None:
        """``on_air`` has a row for each channel, and a column for each equal part of the interval."""
        self.busy += float(on_air.mean(axis=1).sum())
        self.quiet += float((~on_air).mean(axis=1).sum())
        edges_s = np.linspace(decision.start_s, decision.end_s, on_air.shape[1] + 1)
        for span in spans:
            shares = np.diff(np.clip(edges_s, span.start_s, span.end_s)) / (decision.end_s - decision.start_s)
            granted = on_air[list(span.channels)]
            self.harmed += float((granted * shares).sum())
            self.offered += float((~granted * shares).sum())


class Summary:
    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self._airtime, self._spans = Airtime(), Spans()
        self._truth: tuple[Decision, Bools] | None = None
        """Of the latest interval, which is not counted yet."""
        self._acted = self._hits = 0
        self._late_at_first = 0
        """A pipe's decisions are late until its samples can be dated, however fast the sensor is."""
        self._was_in_time = False

    def add(self, message: Message) -> None:
        if isinstance(message, Decision) and not self._was_in_time:
            self._was_in_time = "late" not in message.flags
            self._late_at_first += not self._was_in_time
        if (
            isinstance(message, Decision)
            and (on_air := self._engine.source.radio.truly_on_air(message.seq)) is not None
        ):
            self._count_latest()
            self._truth = message, on_air
            self._acted += len(message.act or ())
            self._hits += int(np.count_nonzero(on_air[message.act or []].any(axis=1)))
        if self._truth is not None:
            self._spans.take(message)

    @property
    def airtime(self) -> Airtime:
        """Ask once the run is over."""
        self._count_latest()
        return self._airtime

    def _count_latest(self) -> None:
        truth, self._truth = self._truth, None
        if truth is not None:
            self._airtime.add(*truth, self._spans.pop_before(truth[0].end_s))

    def text(self) -> str:
        """A few lines for a person."""
        source, counters, airtime = self._engine.source, self._engine.counters, self.airtime
        intervals = counters["intervals"]
        lines = [
            f"Made {format_count(intervals, 'decision')} from {format_count(counters['tests'], 'test')}. "
            f"On average {counters['idle'] / max(1, intervals):.1f} of "
            f"{format_count(source.plan.channels, 'channel')} were idle."
        ]
        flagged = {flag: n for flag, n in counters.items() if n and flag not in ("intervals", "tests", "idle")}
        if flagged:
            counts = ", ".join(f"{flag} {count}" for flag, count in sorted(flagged.items()))
            lines.append(f"Flags and events: {counts}.")
        if airtime.busy or airtime.quiet:
            lines.append(
                f"Against the simulator's truth (seed {source.settings.run.seed}), grants covered "
                f"{_share(airtime.harmed, airtime.busy)} of the users' airtime (harm), "
                f"and {_share(airtime.offered, airtime.quiet)} of the quiet airtime (offered)."
            )
        if self._acted:
            lines.append(f"Of the {self._acted:,} channels to act on, {_share(self._hits, self._acted)} were busy.")
        late = counters["late"] - (self._late_at_first if self._was_in_time else 0)
        if late > intervals / 10 and source.radio.clock.paced:
            lines.append(f"The sensor did not keep up: {source.radio.traits.advice_when_late}.")
        return "\n".join(lines)


def _share(part: float, whole: float) -> str:
    return f"{part / whole:.1%}" if whole else "none"
