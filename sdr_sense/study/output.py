"""Results as a table, CSV, JSON and a plot."""

import dataclasses
from collections.abc import Sequence
from itertools import cycle
from pathlib import Path
from typing import Any

from matplotlib.axes import Axes

from sdr_sense.plotting import COLOURS, new_plot, save_png
from sdr_sense.study.evaluate import Row


def records(rows: Sequence[Row]) -> list[dict[str, Any]]:
    """Flat records, with the sweep's values first."""
    return [row.point | {k: v for k, v in dataclasses.asdict(row).items() if k != "point"} for row in rows]


def table(rows: Sequence[Row]) -> str:
    """Aligned text."""
    lines = [[*rows[0].point, "detector", "utility (95%)", f"gain over {rows[0].detector}", "acted on", "wrongly"]]
    for row in rows:
        figures = f"{row.utility:.4g} +- {row.utility_ci:.2g}", f"{row.gain:+.3g} +- {row.gain_ci:.2g}"
        lines.append(
            [*map(str, row.point.values()), row.detector, *figures, f"{row.acted:.2f}", f"{row.wrong_share:.2%}"]
        )
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join("  ".join(map(str.rjust, line, widths)) for line in lines)


def draw_curves(axes: Axes, curves: dict[str, list[tuple[Any, float, float]]]) -> None:
    """Named lines of (x, y, half-width)."""
    for (label, points), colour, marker in zip(curves.items(), cycle(COLOURS), cycle("osD^vP*X<"), strict=False):
        x, y, error = zip(*points, strict=True)
        axes.errorbar(x, y, error, label=label, color=colour, marker=marker, markersize=4, capsize=2)
    axes.legend(fontsize="small")


def plot(rows: Sequence[Row], path: Path) -> None:
    """Utility against the sweep's first key, or a bar for each detector."""
    figure, axes = new_plot()
    if rows[0].point:
        key, *others = rows[0].point
        curves: dict[str, list[tuple[Any, float, float]]] = {}
        numeric = all(isinstance(row.point[key], int | float) for row in rows)
        for row in rows:
            label = ", ".join([row.detector, *(f"{other} = {row.point[other]}" for other in others)])
            curves.setdefault(label, []).append(
                (row.point[key] if numeric else str(row.point[key]), row.utility, row.utility_ci)
            )
        draw_curves(axes, curves)
        axes.set_xlabel(key)
    else:
        axes.bar(
            [r.detector for r in rows], [r.utility for r in rows], yerr=[r.utility_ci for r in rows], color=COLOURS[0]
        )
        axes.tick_params("x", rotation=30)
    axes.set_ylabel("utility per interval, with 95% intervals")
    save_png(figure, path)
