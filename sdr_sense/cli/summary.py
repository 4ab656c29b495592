"""The closing summary of a run, scored against the truth where the radio is simulated."""

import numpy as np

from sdr_sense.engine.loop import Engine
from sdr_sense.settings.units import format_count
from sdr_sense.stream.messages import Decision


class Summary:
    """Counts verdicts: one channel in one interval."""

    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self._busy = self._missed = self._acted = self._hits = 0

    def add(self, decision: Decision) -> None:
        """Score one decision."""
        busy = self._engine.source.radio.truly_busy(decision.seq)
        if busy is not None:
            self._busy += int(np.count_nonzero(busy))
            self._missed += int(np.count_nonzero(busy[decision.idle]))
            self._acted += len(decision.act or ())
            self._hits += int(np.count_nonzero(busy[decision.act or []]))

    def text(self) -> str:
        """A few lines for a person."""
        source, counters = self._engine.source, self._engine.counters
        intervals, idle = counters["intervals"], counters["idle"]
        verdicts = intervals * source.plan.channels
        lines = [
            f"Made {format_count(intervals, 'decision')} from {format_count(counters['tests'], 'test')}. "
            f"Of the verdicts, one for each channel in each decision, {_share(idle, verdicts)} were idle."
        ]
        flagged = {flag: n for flag, n in counters.items() if n and flag not in ("intervals", "tests", "idle")}
        if flagged:
            counts = ", ".join(f"{flag} {count}" for flag, count in sorted(flagged.items()))
            lines.append(f"Flags and events: {counts}.")
        if source.radio.truly_busy(0) is not None:
            lines.append(
                f"By the simulator's truth (seed {source.settings.run.seed}), the verdict was idle in "
                f"{_share(idle - self._missed, verdicts - self._busy)} cases without a user, "
                f"and in {_share(self._missed, self._busy)} with one."
            )
            if source.settings.sim.traffic != "intervals":
                lines.append("That includes users who started after the decision, even if it was withdrawn in time.")
        if self._acted:
            lines.append(f"Of the channels to act on, {_share(self._hits, self._acted)} were busy.")
        if counters["late"] > intervals / 10 and source.radio.clock.paced:
            lines.append(f"The sensor did not keep up: {source.radio.traits.advice_when_late}.")
        return "\n".join(lines)


def _share(part: int, whole: int) -> str:
    return f"{part:,} of {whole:,} ({part / whole:.2%})" if whole else "0 of 0"
