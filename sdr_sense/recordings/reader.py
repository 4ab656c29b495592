"""Opening a recording: options override its metadata, which overrides its name."""

import math
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from sdr_sense.errors import InputError, RunError
from sdr_sense.recordings.container import READ_ERRORS, Capture, Source
from sdr_sense.recordings.formats import Encoding, canonical_format
from sdr_sense.recordings.locate import open_source, split_prefix
from sdr_sense.recordings.misreading import HEAD_BYTES, warn_if_misread
from sdr_sense.recordings.names import NameFacts, parse_name
from sdr_sense.settings.schema import MAX_FREQUENCY_HZ, MAX_RATE_HZ, MIN_RATE_HZ

__all__ = ["Capture", "Recording", "open_recording"]

_BLOCK_BYTES = 2**19  # Small enough to be converted while still in the cache
_NAME_ROUNDING_HZ = 1000.0  # Some recorders name the centre in whole kHz


class Recording:
    """An open recording, read from disk on demand by one thread at a time. Made by `open_recording`."""

    def __init__(
        self, source: Source, sample_rate_hz: float | None, stream: int | None, notes: list[str], files: ExitStack
    ) -> None:
        self.path: Path = source.dataset.path
        self.format: str = source.format
        self.metadata: dict[str, Any] = source.metadata
        self.notes: list[str] = notes
        self._source = source
        self._encoding = Encoding.of(source.format, source.scale_bits, source.converter_bits)
        self.real_valued: bool = self._encoding.real_valued
        self.clip_level: float = self._encoding.clip_level
        self.quantum: float = self._encoding.quantum
        if self.real_valued:
            notes.append("The samples are real, so the lower half of the spectrum mirrors the upper.")

        self._stream = _choose_stream(source, stream, notes)
        frame_bytes = self._encoding.sample_bytes * source.streams
        self.sample_count: int = source.extents.size_bytes // frame_bytes
        if self.sample_count == 0:
            raise InputError(f"{self.path} holds no whole {self.format} sample")
        if spare_bytes := source.extents.size_bytes % frame_bytes:
            notes.append(f"The file ends in mid-sample ({spare_bytes} of {frame_bytes} bytes); that sample is dropped.")

        named = parse_name(self.path.name)
        self.sample_rate_hz: float = _choose_rate_hz(source, sample_rate_hz, named, notes)
        stated_hz = next((capture.center_hz for capture in source.captures if capture.center_hz is not None), None)
        self.center_hz: float | None = _choose_center_hz(source, stated_hz, named, self.sample_rate_hz, notes)
        if abs(self.center_hz or 0.0) > MAX_FREQUENCY_HZ:
            notes.append(f"A centre frequency of {self.center_hz:g} Hz cannot be right, and is ignored.")
            self.center_hz = None
        self.center_from_name: bool = stated_hz is None and self.center_hz is not None
        self.captures: list[Capture] = [
            replace(capture, center_hz=self.center_hz) if capture.center_hz == stated_hz else capture
            for capture in source.captures
        ]
        shape = (max(1, _BLOCK_BYTES // frame_bytes), source.streams, self._encoding.sample_bytes)
        self._block = np.empty(shape, np.uint8)
        self._files = files.pop_all()

    def read(self, start: int, count: int) -> NDArray[np.complex64]:
        """Return ``count`` samples from index ``start``, fewer only at the end. Full scale is 1; NaNs pass through.

        Raises RunError if the file has shrunk or can no longer be read.
        """
        if start < 0 or count < 0:
            raise ValueError(f"start and count must not be negative, not {start} and {count}")
        count = max(0, min(count, self.sample_count - start))
        samples = np.zeros(count, np.complex64) if self.real_valued else np.empty(count, np.complex64)
        for done in range(0, count, len(self._block)):
            block = self._block[: count - done]
            self._read_bytes(start + done, block.reshape(-1).data)
            self._encoding.decode(block[:, self._stream].ravel(), samples[done : done + len(block)])
        return samples

    def check_format(self) -> None:
        """Warn if the samples look like those of another format. Raises RunError."""
        head = np.empty(min(HEAD_BYTES, self._source.extents.size_bytes), np.uint8)
        self._read_bytes(0, head.data)
        warn_if_misread(head, self._encoding, self.path)

    def _read_bytes(self, first: int, buffer: memoryview) -> None:
        """From a sample on."""
        try:
            self._source.extents.read_into(self._source.dataset.file, first * self._block.strides[0], buffer)
        except READ_ERRORS as error:
            raise RunError(f"cannot read {self.path} at sample {first}: {error}") from None

    def close(self) -> None:
        """Release the files. Closing twice is harmless."""
        self._files.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


def open_recording(
    path: str, *, format: str | None = None, sample_rate_hz: float | None = None, stream: int | None = None
) -> Recording:
    """Open a SigMF recording or archive, an IQ WAV or a bare file of samples.

    ``path`` may start with a format, as in ``cu8:capture.bin``. ``stream`` picks one of several interleaved channels,
    counted from 0. Raises InputError if the file is no recording, or if its format or rate is unknown.
    """
    if sample_rate_hz is not None and not 0 < sample_rate_hz < math.inf:
        raise InputError(f"--sample-rate must be positive and finite, not {sample_rate_hz}")
    notes: list[str] = []
    prefix, location = split_prefix(path)
    format = prefix if format is None else canonical_format(format)
    if prefix not in (None, format):
        notes.append(f"The format given, {format}, overrides {prefix} before the path.")
    with ExitStack() as files:
        try:
            source = open_source(location, format, sample_rate_hz, files, notes)
        except READ_ERRORS as error:
            raise InputError(f"cannot read {location}: {error}") from None
        return Recording(source, sample_rate_hz, stream, notes, files)


def _choose_stream(source: Source, stream: int | None, notes: list[str]) -> int:
    if stream is None:
        if source.streams > 1:
            notes.append(
                f"The file interleaves {source.streams} channels and the first is read; "
                f"choose with --set radio.stream=N, from 0 to {source.streams - 1}."
            )
        return 0
    if not 0 <= stream < source.streams:
        choices = "only stream 0" if source.streams == 1 else f"streams 0 to {source.streams - 1}"
        raise InputError(f"radio.stream is {stream}, but {source.dataset.path} has {choices}")
    return stream


def _choose_rate_hz(source: Source, given_hz: float | None, named: NameFacts, notes: list[str]) -> float:
    ranked = ((given_hz, "--sample-rate"), (source.sample_rate_hz, source.origin), (named.sample_rate_hz, "the name"))
    known = [(rate_hz, origin) for rate_hz, origin in ranked if rate_hz is not None]
    if not known:
        problem = "has an ambiguous sample rate in its name" if "sample rate" in named.doubts else "has no sample rate"
        raise InputError(f"{source.dataset.path} {problem}; give it with --sample-rate")
    (rate_hz, origin), *others = known
    if not MIN_RATE_HZ <= rate_hz <= MAX_RATE_HZ:
        raise InputError(
            f"{source.dataset.path} has a sample rate of {rate_hz:g} S/s according to {origin}; "
            f"give --sample-rate from {MIN_RATE_HZ:g} to {MAX_RATE_HZ:g}"
        )
    if given_hz is None and source.sample_rate_hz is None:
        caveat = "; some gqrx versions name the rate before decimation" if named.rate_may_be_stale else ""
        notes.append(f"The sample rate, {rate_hz:.12g} S/s, comes from the file name{caveat}.")
    for other_hz, other in others:
        if not math.isclose(other_hz, rate_hz):
            notes.append(f"The sample rate from {origin}, {rate_hz:.12g} S/s, overrides {other_hz:.12g} in {other}.")
    return float(rate_hz)


def _choose_center_hz(
    source: Source, stated_hz: float | None, named: NameFacts, rate_hz: float, notes: list[str]
) -> float | None:
    named_hz = named.center_hz
    # In capture_2.4M.cu8, recorded at 2.4 MS/s, the number is the rate.
    is_rate = named_hz == rate_hz and named.sample_rate_hz is None
    if named_hz is None or is_rate:
        if stated_hz is None and (is_rate or "centre frequency" in named.doubts):
            notes.append("The file name is ambiguous about the centre frequency; give it with --center.")
        return stated_hz
    if stated_hz is None:
        notes.append(f"The centre frequency, {named_hz:.12g} Hz, comes from the file name.")
        return named_hz
    if not source.metadata and named_hz >= 2**32 and abs(named_hz % 2**32 - stated_hz) < _NAME_ROUNDING_HZ:
        notes.append(f"The centre frequency, {named_hz:.12g} Hz in the name, overflows 32 bits in {source.origin}.")
        return stated_hz + named_hz // 2**32 * 2**32
    if abs(named_hz - stated_hz) >= _NAME_ROUNDING_HZ:
        notes.append(
            f"The centre frequency from {source.origin}, {stated_hz:.12g} Hz, overrides {named_hz:.12g} in the name."
        )
    return stated_hz
