"""Where a recording's sample bytes lie, and what its container says of them."""

import io
import lzma
import os
import stat
import tarfile
import zipfile
import zlib
from bisect import bisect_right
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Protocol

from sdr_sense.errors import InputError

READ_ERRORS = (OSError, EOFError, lzma.LZMAError, zlib.error, tarfile.TarError, zipfile.BadZipFile)


class ByteFile(Protocol):
    """The part of a binary file that reading samples needs."""

    def seek(self, offset: int, /) -> object: ...

    def readinto(self, buffer: memoryview, /) -> int | None: ...


def open_regular(path: Path) -> tuple[io.FileIO, int]:
    """Open a file and return its size in bytes, refusing folders, pipes, devices and empty files."""
    try:
        status = os.stat(path)
        if stat.S_ISDIR(status.st_mode):
            raise InputError(f"{path} is a directory; name a recording in it")
        if not stat.S_ISREG(status.st_mode):
            raise InputError(f"{path} is a pipe or a device; save the samples to a regular file first")
        if status.st_size == 0:
            raise InputError(f"{path} is empty")
        return io.FileIO(path), status.st_size
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None


def fill(file: ByteFile, offset: int, buffer: memoryview) -> None:
    """Fill ``buffer`` with the bytes at ``offset``, or raise EOFError."""
    file.seek(offset)
    while len(buffer):
        count = file.readinto(buffer)
        if not count:
            raise EOFError("the file is shorter than when it was opened")
        buffer = buffer[count:]


@dataclass
class _Run:
    """Equally long, evenly spaced stretches of a file."""

    position: int  # Of its first byte, in the joined stretches
    offset: int  # Of its first byte, in the file
    length: int
    stride: int = 0
    repeats: int = 1


class Extents:
    """The stretches of a file that hold samples, joined end to end.

    Evenly spaced stretches share one entry, so a WAV of a million chunks costs no more memory than a WAV of one.
    """

    def __init__(self) -> None:
        self._runs: list[_Run] = []
        self.size_bytes = 0

    def add(self, offset: int, length: int) -> None:
        """Append ``length`` bytes that start at ``offset`` in the file."""
        if length <= 0:
            return
        last = self._runs[-1] if self._runs else None
        if last and last.length == length and (last.repeats == 1 or offset == last.offset + last.repeats * last.stride):
            last.stride = (offset - last.offset) // last.repeats
            last.repeats += 1
        else:
            self._runs.append(_Run(self.size_bytes, offset, length))
        self.size_bytes += length

    def read_into(self, file: ByteFile, position: int, buffer: memoryview) -> None:
        """Fill ``buffer`` from ``position`` in the joined stretches."""
        while len(buffer):
            run = self._runs[bisect_right(self._runs, position, key=lambda run: run.position) - 1]
            repeat, within = divmod(position - run.position, run.length)
            count = min(len(buffer), run.length - within)
            fill(file, run.offset + repeat * run.stride + within, buffer[:count])
            buffer = buffer[count:]
            position += count


@dataclass(frozen=True)
class Dataset:
    """An open file of samples, or an archive's member."""

    path: Path
    file: ByteFile
    size_bytes: int
    offset_bytes: int = 0


@dataclass(frozen=True)
class Capture:
    """A stretch recorded at one tuning. It lasts until the next capture starts."""

    sample_start: int
    center_hz: float | None
    fields: dict[str, Any]


@dataclass
class Source:
    """A recording's samples and the facts that its container states."""

    dataset: Dataset
    extents: Extents
    format: str
    origin: str = "the metadata"  # What the notes call the container's facts
    sample_rate_hz: float | None = None
    streams: int = 1
    scale_bits: int | None = None
    converter_bits: int | None = None
    captures: list[Capture] = field(default_factory=lambda: [Capture(0, None, {})])
    metadata: dict[str, Any] = field(default_factory=dict)
