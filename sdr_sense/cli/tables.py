"""Plain tables. No line is wrapped or cut, so that they can be searched and piped."""

from collections.abc import Sequence


def printable(text: str) -> str:
    """Control characters from a file or the wire never reach the terminal."""
    return "".join(character if character.isprintable() else "?" for character in text)


def print_table(rows: Sequence[Sequence[str]]) -> None:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        print(printable("  ".join(map(str.ljust, row, widths))).rstrip())
