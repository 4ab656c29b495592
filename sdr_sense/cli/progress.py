"""Progress of a long job, on stderr: bars on a terminal, and otherwise a line for each quarter."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskID, TaskProgressColumn, TimeRemainingColumn


@contextmanager
def progress_display() -> Iterator[Callable[[str, float], None]]:
    """Yield a function that takes a stage's name and the share of it that is done."""
    console = Console(stderr=True)
    columns = "{task.description:16}", BarColumn(), TaskProgressColumn(), TimeRemainingColumn()
    bars = Progress(*columns, console=console, auto_refresh=False)
    tasks: dict[str, TaskID] = {}
    shown: set[tuple[str, int]] = set()

    def show(stage: str, share: float) -> None:
        if console.is_terminal:
            bars.start()  # not sooner, so that a question can come first
            if stage not in tasks:
                tasks[stage] = bars.add_task(stage, total=1.0)
            bars.update(tasks[stage], completed=share, refresh=True)
        elif (stage, int(4 * share)) not in shown:
            shown.add((stage, int(4 * share)))
            print(f"{stage} {share:.0%}", file=sys.stderr, flush=True)

    try:
        yield show
    finally:
        if tasks:
            bars.stop()
