"""Plain tables. No line is wrapped or cut, so that they can be searched and piped."""

from collections.abc import Sequence

from sdr_sense.files import printable


def print_table(rows: Sequence[Sequence[str]]) -> None:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        print(printable("  ".join(map(str.ljust, row, widths))).rstrip())
