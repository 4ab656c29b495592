"""What all plots share. Figures are made without pyplot, so no display is ever needed."""

import warnings
from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from sdr_sense.files import atomic_write

COLOURS = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00", "#555555")
"""Okabe and Ito's palette, which works for the colour-blind."""
_LONGEST_LABEL = 20


def new_plot() -> tuple[Figure, Axes]:
    """A figure with one panel."""
    figure = Figure(figsize=(7, 4.6), layout="constrained")
    axes = figure.subplots()
    axes.grid(alpha=0.3)
    axes.set_axisbelow(True)
    return figure, axes


def short_label(text: str) -> str:
    """A user's text, fit for a tick or a title."""
    short = text if len(text) <= _LONGEST_LABEL else text[: _LONGEST_LABEL - 1] + "…"
    return "".join(character if character.isprintable() else " " for character in short)


def save_png(figure: Figure, path: Path) -> None:
    """Write a figure atomically."""
    with atomic_write(path) as file, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # a name in a script that the font lacks
        figure.savefig(file, format="png", dpi=90)
