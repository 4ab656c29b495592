"""TOML within limits. Python's parser takes minutes over one very long dotted key, and fails on a very long number."""

import re
import tomllib
from typing import Any

MAX_KEY_PARTS = 16
MAX_WORD = 200
"""Characters in a number or an unquoted key."""
# An unterminated string runs to the end of its line or of the text, so that nothing is scanned twice.
_STRING_OR_COMMENT = re.compile(
    r'''"""(?:[^"\\]|\\.|"(?!""))*+(?:"{3,5})?'''
    r"""|'''(?:[^']|'(?!''))*+(?:'{3,5})?"""
    r"""|"(?:[^"\\\n]|\\.)*+"?|'[^'\n]*+'?|#[^\n]*+""",
    re.DOTALL,
)


def parse_toml(text: str) -> dict[str, Any]:
    """Raises ValueError with the cause."""
    bare = _STRING_OR_COMMENT.sub("", text)
    if any(part.count(".") >= MAX_KEY_PARTS for part in re.split(r"[=,\n]", bare)):
        raise ValueError(f"a key has more than the limit of {MAX_KEY_PARTS} parts")
    if any(len(word) > MAX_WORD for word in re.findall(r"\w+", bare)):
        raise ValueError(f"a number or a key is longer than the limit of {MAX_WORD} characters")
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise ValueError(f'{error}. Text and values with units need quotes: "915M"') from None
    except RecursionError:
        raise ValueError("it is nested too deeply") from None
