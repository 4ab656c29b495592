"""The closing summary of a run, scored against the truth where the radio is simulated."""

import numpy as np

from sdr_sense.engine.loop import Sensor
from sdr_sense.stream.messages import Decision


class Summary:
    """Counts cells: one channel in one interval."""

    def __init__(self, sensor: Sensor) -> None:
        self._sensor = sensor
        self._busy = self._missed = self._acted = self._hits = 0

    def add(self, decision: Decision) -> None:
        """Score one decision."""
        scene = self._sensor.source.scene
        if scene is not None:
            busy = scene.active(decision.seq)
            self._busy += int(np.count_nonzero(busy))
            self._missed += int(np.count_nonzero(busy[decision.idle]))
            self._acted += len(decision.act or ())
            self._hits += int(np.count_nonzero(busy[decision.act or []]))

    def text(self) -> str:
        """A few lines for a person."""
        source, counters = self._sensor.source, self._sensor.counters
        intervals, idle = counters["intervals"], counters["idle"]
        cells = intervals * source.band.channels
        lines = [f"{intervals} intervals, {counters['tests']} tests. Called idle: {_share(idle, cells)} cells."]
        flagged = {flag: n for flag, n in counters.items() if n and flag not in ("intervals", "tests", "idle")}
        if flagged:
            lines.append(
                "Flags and events: " + ", ".join(f"{flag} {count}" for flag, count in sorted(flagged.items())) + "."
            )
        if source.scene is not None:
            lines.append(
                f"Against the simulator's truth (seed {source.settings.run.seed}): "
                f"found {_share(idle - self._missed, cells - self._busy)} idle cells, "
                f"and wrongly called {_share(self._missed, self._busy)} busy cells idle."
            )
        if self._acted:
            lines.append(f"Of the cells to act on, {_share(self._hits, self._acted)} were busy.")
        if counters["late"] > intervals / 10 and (source.settings.run.pace or source.radio.traits.live):
            unpaced = "" if source.radio.traits.live else ", or --no-pace"
            lines.append(f"This machine did not keep up: try a longer --interval or a narrower band{unpaced}.")
        return "\n".join(lines)


def _share(part: int, whole: int) -> str:
    return f"{part} of {whole} ({part / whole:.2%})" if whole else "0 of 0"
