"""Reading text as people save it, and writing files atomically."""

import codecs
import csv
import io
import os
import re
import select
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from sdr_sense.errors import InputError

_FORMULA = re.compile(r"\s*[-=+@]|[\t\r]")
# UTF-32 comes first: its little-endian mark starts with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def encoding_of(head: bytes) -> str:
    """Name the Unicode encoding of a text from its first bytes."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    if b"\0" in head[:2]:
        return "utf-16-be" if head[0] == 0 else "utf-16-le"
    return "utf-8-sig"


def decode_text(raw: bytes, name: str, fallback: str | None = None) -> str:
    """Decode UTF-8, UTF-16 or UTF-32, with or without a byte-order mark, and turn every line end into LF.

    ``fallback`` is the encoding of what is none of those.
    """
    try:
        text = raw.decode(encoding_of(raw))
    except UnicodeDecodeError as error:
        if fallback is None or b"\0" in raw:
            line = raw.count(b"\n", 0, error.start) + 1
            raise InputError(f"{name}: line {line} is not Unicode text; save the file as UTF-8") from None
        text = raw.decode(fallback, "replace")
    return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n").removesuffix("\x1a")


def read_text(path: Path, limit_bytes: int, fallback: str | None = None) -> str:
    """Read a text file, refusing one larger than ``limit_bytes``."""
    try:
        with path.open("rb") as file:
            raw = file.read(limit_bytes + 1)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    if len(raw) > limit_bytes:
        raise InputError(f"{path} is larger than the limit of {limit_bytes / 2**20:g} MiB")
    return decode_text(raw, str(path), fallback)


@contextmanager
def atomic_write(path: Path, mode: int = 0o666) -> Iterator[BinaryIO]:
    """Yield a file that replaces ``path`` only once the block has ended without an exception."""
    partial = path.with_name(f".{path.name}.{os.getpid()}.partial")
    try:
        file = open(partial, "wb", opener=lambda name, flags: os.open(name, flags, mode))  # noqa: SIM115 - closed below
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None
    try:
        with file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def require_writable(*paths: Path | None) -> None:
    """Refuse an output path before the work that would fill it."""
    for path in paths:
        if path is not None and (path.is_dir() or not os.access(path.parent, os.W_OK)):
            raise InputError(f"cannot write {path}: it is a folder, or its folder is missing or read-only")


def make_folder(path: Path) -> None:
    """Make an output folder if it is missing."""
    try:
        path.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot make the folder {path}: {error.strerror}") from None


def write_text(path: Path, text: str) -> None:
    """Write UTF-8 atomically."""
    with atomic_write(path) as file:
        file.write(text.encode())


def csv_cell(value: object) -> object:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    return f"'{value}" if isinstance(value, str) and _FORMULA.match(value) else value


def csv_text(records: Sequence[Mapping[str, object]]) -> str:
    """CSV with a header."""
    out = io.StringIO()
    writer = csv.writer(out)
    writer.writerow(records[0])
    for record in records:
        writer.writerow(map(csv_cell, record.values()))
    return out.getvalue()


def write_csv(path: Path, records: Sequence[Mapping[str, object]]) -> None:
    """Write ``csv_text`` atomically."""
    write_text(path, csv_text(records))


def write_all(descriptor: int, data: bytes | memoryview) -> None:
    """Write to a file descriptor, past any buffer or lock of Python's. It may have been left non-blocking."""
    left = memoryview(data).cast("B")
    while left:
        try:
            left = left[os.write(descriptor, left) :]
        except BlockingIOError:
            select.select([], [descriptor], [])


def printable(text: str) -> str:
    """Control characters from a file or the wire never reach the terminal."""
    return "".join(character if character.isprintable() else "?" for character in text)
