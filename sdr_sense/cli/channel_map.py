"""The terminal's live channel map. Shape tells the states apart as well as colour."""

import math
from collections.abc import Sequence
from itertools import groupby

from rich.console import Group
from rich.text import Text

from sdr_sense.settings.units import format_count, format_hz
from sdr_sense.stream.messages import Decision

_LOOKS = {"I": ("o", "bright_blue"), "B": ("#", "dark_orange"), "?": (".", "grey50")}
_MARGIN = 11


def progress(decision: Decision, intervals: float) -> Text:
    """A bar for a run that has an end."""
    share = (decision.seq + 1) / intervals
    return Text(f"[{'=' * int(30 * share):30}] {share:4.0%}  {decision.seq + 1} of {intervals:.0f} intervals")


def channel_map(history: Sequence[Decision], intervals: float, columns: int) -> Group:
    """Recent decisions, newest first. Where channels must share a column, it is idle only if all of them are."""
    newest = history[-1]
    channels, room = len(newest.states), max(8, columns - _MARGIN)
    merged, repeat = math.ceil(channels / room), max(1, min(2, room // channels))
    low, high = format_hz(newest.center_hz(0)), format_hz(newest.center_hz(channels - 1))
    width = math.ceil(channels / merged) * repeat
    rows = [Text(" " * _MARGIN + low + high.rjust(max(width - len(low), len(high) + 2)), style="bold")]
    for decision in reversed(history):
        parts = (decision.states[i : i + merged] for i in range(0, channels, merged))
        row = Text(f"{decision.start_s:7.2f} s".ljust(_MARGIN))
        for state, run in groupby("B" if "B" in part else "?" if "?" in part else "I" for part in parts):
            symbol, style = _LOOKS[state]
            row.append(symbol * repeat * len(list(run)), style)
        rows.append(row)
    legend = Text.assemble(("o idle  ", _LOOKS["I"][1]), ("# busy  ", _LOOKS["B"][1]), (". unknown  ", _LOOKS["?"][1]))
    largest = max((len(test.channels) for test in newest.tests), default=0)
    tests = f"{format_count(len(newest.tests), 'test')} of up to {format_count(largest, 'channel')}"
    legend.append(f"{len(newest.idle)} idle, {tests}  {' '.join(newest.flags)}")
    return Group(*rows, legend, *([progress(newest, intervals)] if math.isfinite(intervals) else []))
