"""Saving a run's samples as SigMF, such that the files replay whenever and however the writing ends."""

import logging
import os
import re
from contextlib import ExitStack
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, NamedTuple

import msgspec
import numpy as np

from sdr_sense import __version__
from sdr_sense.errors import InputError, RunError
from sdr_sense.files import atomic_write, write_all
from sdr_sense.jit import Samples
from sdr_sense.recordings.session import JOURNAL_SUFFIX, SESSION_KEY, Entry, Session
from sdr_sense.recordings.sigmf import DATA_SUFFIX, META_SUFFIX

_FULL_SCALE = 2**15
_log = logging.getLogger(__name__)


class Paths(NamedTuple):
    """A recording's files."""

    data: Path
    journal: Path
    meta: Path


def recording_paths(path: str) -> Paths:
    """The files for ``--record PATH``. None may exist yet."""
    stem = os.path.expanduser(re.sub(r"\.sigmf(-data|-meta)?$", "", path, flags=re.IGNORECASE))
    paths = Paths(*(Path(stem + suffix) for suffix in (DATA_SUFFIX, JOURNAL_SUFFIX, META_SUFFIX)))
    for taken in filter(os.path.lexists, paths):
        raise _taken(taken)
    if not os.path.isdir(paths.data.parent):
        raise InputError(f"cannot record to {path}: there is no folder {paths.data.parent}")
    return paths


def _taken(path: Path) -> InputError:
    return InputError(f"{path} exists already; remove it or give --record another name")


class Writer:
    """Takes its names and writes the metadata at once. After that it only appends, until ``close``."""

    def __init__(self, path: str, session: Session, rate_hz: float, center_hz: float) -> None:
        self.paths = recording_paths(path)
        self._session, self._rate_hz, self._center_hz = session, rate_hz, center_hz
        self._integers = session.quantum >= 1 / _FULL_SCALE
        self._began = datetime.now(UTC).strftime("%Y-%m-%dT%H:%M:%S.%fZ")
        self._captures: list[dict[str, Any]] = []
        self._failed = False
        session.unfinished = True
        with ExitStack() as on_error:
            self._data = _claim(self.paths.data, on_error)
            self._journal = _claim(self.paths.journal, on_error)
            try:
                self._write_metadata()
            except OSError as error:
                raise RunError(f"cannot write {self.paths.meta}: {error.strerror}") from None
            on_error.pop_all()

    def append(self, piece: Entry | Samples) -> None:
        """Add samples, or the entry that describes the samples to come."""
        try:
            if isinstance(piece, Entry):
                write_all(self._journal, msgspec.json.encode(piece) + b"\n")
                self._session.add(piece)
                self._captures += piece.captures
            else:
                write_all(self._data, self._encode(piece))
        except OSError as error:
            self._failed = True
            raise self._error(error.strerror) from None

    def close(self) -> None:
        """Move the journal into the metadata. A recording without samples leaves no file."""
        size_bytes = os.fstat(self._data).st_size
        try:
            if not size_bytes:
                _log.warning("No samples were written, so nothing was recorded.")
                for path in self.paths:
                    path.unlink(missing_ok=True)
            elif not self._failed:
                os.fsync(self._data)
                self._session.unfinished = False
                self._session.duration_s = self._duration_s(size_bytes)
                self._write_metadata()
                self.paths.journal.unlink(missing_ok=True)
        except OSError as error:
            raise self._error(error.strerror) from None
        finally:
            os.close(self._data)
            os.close(self._journal)

    def _duration_s(self, size_bytes: int) -> float:
        sample_bytes = 4 if self._integers else 8
        return self._session.duration_s if self._session.spans_only else size_bytes / sample_bytes / self._rate_hz

    def _error(self, cause: str | None) -> RunError:
        return RunError(f"cannot write the recording {self.paths.data}: {cause}. What was written so far is kept")

    def _encode(self, samples: Samples) -> memoryview:
        values = samples.view(np.float32)
        if self._integers:
            return np.clip(np.rint(values * _FULL_SCALE), -_FULL_SCALE, _FULL_SCALE - 1).astype("<i2").data
        return values.astype("<f4", copy=False).data

    def _write_metadata(self) -> None:
        first, *rest = self._captures or [{"core:sample_start": 0, "core:frequency": self._center_hz}]
        top = {
            "core:version": "1.2.0",
            "core:datatype": "ci16_le" if self._integers else "cf32_le",
            "core:sample_rate": self._rate_hz,
            "core:recorder": f"sdr-sense {__version__}",
            "core:extensions": [{"name": "sdr_sense", "version": f"{self._session.version}.0.0", "optional": True}],
            SESSION_KEY: self._session,
        }
        document = {"global": top, "captures": [first | {"core:datetime": self._began}, *rest], "annotations": []}
        with atomic_write(self.paths.meta) as file:
            file.write(msgspec.json.format(msgspec.json.encode(document), indent=1))


def _claim(path: Path, on_error: ExitStack) -> int:
    """Create a file. Of two runs that want one name, only one succeeds."""
    try:
        descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o666)
    except FileExistsError:
        raise _taken(path) from None
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None
    on_error.callback(path.unlink)
    on_error.callback(os.close, descriptor)
    return descriptor
