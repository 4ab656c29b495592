"""What a run shows while it lasts."""

import math
import sys
import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from sdr_sense.cli.lines import print_json, print_line
from sdr_sense.stream.messages import Decision

Show = Callable[[Decision], None]


@contextmanager
def choose_view(as_json: bool, intervals: float) -> Iterator[Show]:
    """JSON lines; or on a terminal a live channel map; or else a line a second. A run with an end shows progress."""
    if as_json and not (math.isfinite(intervals) and sys.stderr.isatty() and not sys.stdout.isatty()):
        yield print_json
    elif not as_json and not sys.stdout.isatty():
        yield _every(1.0, lambda decision: _print_progress(decision, intervals))
    else:
        from rich.console import Console
        from rich.live import Live

        from sdr_sense.cli.channel_map import channel_map, progress

        console = Console(stderr=as_json)
        history: deque[Decision] = deque(maxlen=12)

        def draw(decision: Decision) -> None:
            history.append(decision)
            view = progress(decision, intervals) if as_json else channel_map(history, intervals, console.width)
            live.update(view, refresh=True)

        with Live(console=console, auto_refresh=False, redirect_stdout=False, transient=as_json) as live:
            redraw = _every(0.2, draw)

            def show(decision: Decision) -> None:
                if as_json:
                    print_json(decision)
                (draw if decision.seq + 1 == intervals else redraw)(decision)

            yield show


def _print_progress(decision: Decision, intervals: float) -> None:
    if math.isfinite(intervals):
        print(f"{(decision.seq + 1) / intervals:4.0%}", end=" ")
    print_line(decision)


def _every(period_s: float, show: Show) -> Show:
    due_s = 0.0

    def throttled(decision: Decision) -> None:
        nonlocal due_s
        if time.monotonic() >= due_s:
            due_s = time.monotonic() + period_s
            show(decision)

    return throttled
