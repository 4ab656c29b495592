"""Saving a run's samples as SigMF."""

import logging
import os
import re
from contextlib import ExitStack
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import msgspec
import numpy as np

from sdr_sense import __version__
from sdr_sense.errors import InputError, RunError
from sdr_sense.files import atomic_write
from sdr_sense.jit import Samples
from sdr_sense.radios.base import Block, Radio
from sdr_sense.recordings.session import SESSION_KEY, SESSION_VERSION, Session, Span

MAX_SPANS = 150_000
"""Keeps the metadata within the size that the reader accepts."""
_CHUNK = 1 << 18
_log = logging.getLogger(__name__)


def recording_paths(path: str) -> tuple[Path, Path]:
    """The data and metadata files for ``--record PATH``. Neither may exist yet."""
    stem = os.path.expanduser(re.sub(r"\.sigmf(-data|-meta)?$", "", path, flags=re.IGNORECASE))
    paths = Path(f"{stem}.sigmf-data"), Path(f"{stem}.sigmf-meta")
    for taken in filter(os.path.exists, paths):
        raise InputError(f"{taken} exists already; remove it or give --record another name")
    if not os.path.isdir(paths[0].parent):
        raise InputError(f"cannot record to {path}: there is no folder {paths[0].parent}")
    return paths


class Recorder:
    """Writes samples under a temporary name, and puts both files in place on ``close``."""

    def __init__(self, path: str, radio: Radio, session: Session) -> None:
        self.data_path, self.meta_path = recording_paths(path)
        self.session = session
        self._radio = radio
        self._rate_hz, self._center_hz = radio.sample_rate_hz, radio.center_hz
        self._integers = radio.traits.quantum >= 2.0**-15
        self._began = datetime.now(UTC).strftime("%Y-%m-%dT%H:%M:%S.%fZ")
        self._spans: list[Span] = []
        self._written = 0
        self._full = False
        self._files = ExitStack()
        self._file = self._files.enter_context(atomic_write(self.data_path))

    def add_span(self, block: Block, seq: int, start_s: float, tones: str | None) -> None:
        """Take a block that a test received."""
        if self.session.spans_only and not self._full:
            first = self._written
            self._write(block.samples)
            self._spans.append(Span(first, len(block.samples), self._radio.center_hz, seq, start_s, tones, block.flags))

    def end_interval(self, seq: int, end_s: float, flags: list[str]) -> None:
        """Close an interval. An unbroken recording fetches all of it here, sensed or not."""
        if self._full:
            return
        while not self.session.spans_only and (missing := round(end_s * self._rate_hz) - self._written) > 0:
            block = self._radio.receive(min(missing, _CHUNK), self._written / self._rate_hz)
            self._write(np.zeros_like(block.samples) if block.flags else block.samples)
        self.session.duration_s = end_s
        if "late" in flags:
            self.session.late.append(seq)
        if "fault" in flags:
            self.session.faults.append(seq)
        if len(self._spans) + len(self.session.late) + len(self.session.faults) >= MAX_SPANS:
            self._full = True
            _log.warning(f"The recording is full at {MAX_SPANS:,} spans. Sensing goes on without it.")

    def close(self) -> None:
        """Finish the recording. One without samples leaves no file."""
        try:
            with self._files:
                if not self._written:
                    raise _Empty
            with atomic_write(self.meta_path) as file:
                file.write(msgspec.json.format(msgspec.json.encode(self._metadata()), indent=1))
        except _Empty:
            _log.warning("No samples were received, so nothing was recorded.")
        except OSError as error:
            raise RunError(f"cannot finish {self.data_path}: {error.strerror}") from None

    def _write(self, samples: Samples) -> None:
        values = samples.view(np.float32)
        encoded = np.rint(values * 32768).astype("<i2") if self._integers else values.astype("<f4", copy=False)
        try:
            self._file.write(encoded.data)
        except OSError as error:
            self._full = True
            raise RunError(f"cannot write {self.data_path}: {error.strerror}") from None
        self._written += len(samples)

    def _metadata(self) -> dict[str, Any]:
        captures = [span.as_capture() for span in self._spans]
        captures = captures or [{"core:sample_start": 0, "core:frequency": self._center_hz}]
        captures[0]["core:datetime"] = self._began
        top = {
            "core:version": "1.2.0",
            "core:datatype": "ci16_le" if self._integers else "cf32_le",
            "core:sample_rate": self._rate_hz,
            "core:recorder": f"sdr-sense {__version__}",
            "core:extensions": [{"name": "sdr_sense", "version": f"{SESSION_VERSION}.0.0", "optional": True}],
            SESSION_KEY: self.session,
        }
        return {"global": top, "captures": captures, "annotations": []}


class _Empty(Exception):
    """Makes ``atomic_write`` discard its file."""
