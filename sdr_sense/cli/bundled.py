"""The profiles, examples and emulator that come with the package. A wheel carries copies of the source tree's."""

from pathlib import Path

_IN_WHEEL = Path(__file__).with_name("bundle")


def bundled(folder: str) -> Path:
    """``folder`` is its path in the source tree."""
    return (_IN_WHEEL if _IN_WHEEL.is_dir() else Path(__file__).parents[2]) / folder
