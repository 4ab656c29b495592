"""The closing summary of a run, scored against the truth where the radio is simulated."""

import numpy as np

from sdr_sense.engine.loop import Engine
from sdr_sense.stream.messages import Decision


class Summary:
    """Counts cells: one channel in one interval."""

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
        cells = intervals * source.plan.channels
        lines = [f"{intervals} intervals, {counters['tests']} tests. Called idle: {_share(idle, cells)} cells."]
        flagged = {flag: n for flag, n in counters.items() if n and flag not in ("intervals", "tests", "idle")}
        if flagged:
            lines.append(
                "Flags and events: " + ", ".join(f"{flag} {count}" for flag, count in sorted(flagged.items())) + "."
            )
        if source.radio.truly_busy(0) is not None:
            lines.append(
                f"Against the simulator's truth (seed {source.settings.run.seed}): "
                f"found {_share(idle - self._missed, cells - self._busy)} idle cells, "
                f"and wrongly called {_share(self._missed, self._busy)} busy cells idle."
            )
            if source.settings.sim.traffic != "intervals":
                lines.append(
                    "A cell is busy if a user sent at any time in it, so that counts grants withdrawn in time."
                )
        if self._acted:
            lines.append(f"Of the cells to act on, {_share(self._hits, self._acted)} were busy.")
        if counters["late"] > intervals / 10 and source.radio.clock.paced:
            lines.append(f"The sensor did not keep up: {source.radio.traits.advice_when_late}.")
        return "\n".join(lines)


def _share(part: int, whole: int) -> str:
    return f"{part} of {whole} ({part / whole:.2%})" if whole else "0 of 0"
