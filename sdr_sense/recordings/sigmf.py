"""SigMF metadata, read as real recorders write it."""

import json
import math
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path, PureWindowsPath
from typing import Any

from sdr_sense.errors import InputError
from sdr_sense.files import read_text
from sdr_sense.recordings.container import Capture, Dataset, Extents, Source, open_regular
from sdr_sense.recordings.formats import Encoding, find_format
from sdr_sense.recordings.names import parse_name
from sdr_sense.recordings.sniff import head_of, refuse_download_stub, refuse_text

META_SUFFIX = ".sigmf-meta"
DATA_SUFFIX = ".sigmf-data"
METADATA_LIMIT_BYTES = 64 * 2**20
_STREAM_LIMIT = 2**16


@dataclass(frozen=True)
class Metadata:
    """The parts of a metadata file that say how to read the samples."""

    name: str
    global_fields: dict[str, Any]
    captures: list[dict[str, Any]]

    def count(self, fields: dict[str, Any], key: str, default: int = 0) -> int:
        """Return a whole number, also where it is spelled ``2.0`` or ``"2"``."""
        value = fields.get(key)
        if value is None:
            return default
        number = _number(value)
        if number is None or number < 0 or not number.is_integer():
            raise InputError(f"{self.name}: {key} must be a whole number, 0 or more, not {value!r:.40}")
        return value if isinstance(value, int) else int(number)

    def dataset_name(self) -> str | None:
        """Return ``core:dataset``, which must stay within the metadata's folder."""
        value = self.global_fields.get("core:dataset")
        if value is None or value == "":
            return None
        if isinstance(value, str) and value.isprintable():
            path = PureWindowsPath(value)  # Understands both kinds of slash
            if not path.anchor and ".." not in path.parts:
                return path.as_posix()
        raise InputError(f"{self.name}: core:dataset must name a file in the metadata's folder, not {value!r:.80}")


def parse_metadata(text: str, name: str) -> Metadata:
    """Parse a metadata file. Only ``global`` is required."""
    refuse_download_stub(text[:200].encode(), name)
    try:
        document = json.loads(text)
    except json.JSONDecodeError as error:
        raise InputError(f"{name} is not valid JSON: {error.msg}: line {error.lineno}, column {error.colno}") from None
    except (ValueError, RecursionError):
        raise InputError(f"{name} is not SigMF metadata: it is nested too deeply or has an endless number") from None
    if not isinstance(document, dict) or not isinstance(document.get("global"), dict):
        raise InputError(f'{name} is not SigMF metadata: it has no "global" object')
    captures = document.get("captures") or []
    if isinstance(captures, dict):
        captures = [captures]
    if not isinstance(captures, list) or not all(isinstance(capture, dict) for capture in captures):
        raise InputError(f'{name}: "captures" must be a list of objects')
    return Metadata(name, document["global"], captures or [{}])


def load_metadata(path: Path) -> Metadata:
    """Read and parse a metadata file."""
    open_regular(path)[0].close()
    return parse_metadata(read_text(path, METADATA_LIMIT_BYTES), str(path))


def open_dataset(metadata: Metadata, default: Path, stack: ExitStack, notes: list[str]) -> Dataset:
    """Open the file that ``core:dataset`` names, or else ``default``, the .sigmf-data beside the metadata."""
    path = default
    if name := metadata.dataset_name():
        if (default.parent / name).exists() or not default.exists():
            path = default.parent / name
        else:
            notes.append(f"core:dataset names {name}, which is missing; {default.name} is read instead.")
    if not path.exists():
        raise InputError(f"{metadata.name} is metadata alone: its samples, {path}, are missing")
    file, size_bytes = open_regular(path)
    return Dataset(path, stack.enter_context(file), size_bytes)


def sigmf_source(
    metadata: Metadata, dataset: Dataset, format: str | None, sample_rate_hz: float | None, notes: list[str]
) -> Source:
    """Lay the metadata over its dataset. A field that an option overrides need not be valid."""
    fields = metadata.global_fields
    if not any(capture.get("core:header_bytes") for capture in metadata.captures):
        refuse_text(head_of(dataset), dataset.path)
    format = _format(metadata, dataset, format, notes)
    streams = metadata.count(fields, "core:num_channels", 1)
    if not 1 <= streams <= _STREAM_LIMIT:
        raise InputError(f"{metadata.name}: core:num_channels must be from 1 to {_STREAM_LIMIT}, not {streams}")
    scale_bits = None
    if format.startswith("ci32") and _number(fields.get("sdrangel:rx_bits")) == 24:
        scale_bits = 24
        notes.append("SDRangel stored 24 bits in each 32-bit word, so full scale is 2^23.")
    frame_bytes = Encoding.of(format).sample_bytes * streams
    captures = _captures(metadata, notes)
    extents = _extents(metadata, dataset, captures, frame_bytes)
    return Source(
        dataset,
        extents,
        format,
        sample_rate_hz=_sample_rate_hz(metadata, strict=sample_rate_hz is None),
        streams=streams,
        scale_bits=scale_bits,
        captures=_covering(captures, extents.size_bytes // frame_bytes, notes),
        metadata=fields,
    )


def _number(value: object) -> float | None:
    """Return a finite number, also from a string, or None."""
    if isinstance(value, bool) or not isinstance(value, int | float | str):
        return None
    try:
        number = float(value)
    except (ValueError, OverflowError):
        return None
    return number if math.isfinite(number) else None


def _format(metadata: Metadata, dataset: Dataset, given: str | None, notes: list[str]) -> str:
    datatype = metadata.global_fields.get("core:datatype")
    stated = find_format(datatype) if isinstance(datatype, str) else None
    if given:
        if stated and stated != given:
            notes.append(f"The format given, {given}, overrides {stated} in the metadata.")
        return given
    if stated:
        if stated != datatype:
            notes.append(f"core:datatype {datatype!r} is read as {stated}.")
        return stated
    if datatype is None and (named := parse_name(dataset.path.name).format):
        notes.append(f"The format, {named}, comes from the file name.")
        return named
    problem = "is missing" if datatype is None else f"{datatype!r:.40} is unknown"
    raise InputError(f"{metadata.name}: core:datatype {problem}; give the sample format with --format")


def _sample_rate_hz(metadata: Metadata, *, strict: bool) -> float | None:
    """Return the stated rate. SDRangel also states one in each capture, and they can differ."""
    value = metadata.global_fields.get("core:sample_rate")
    rate_hz = _number(value)
    per_capture = {rate for capture in metadata.captures if (rate := _number(capture.get("sdrangel:sample_rate")))}
    if strict and len(per_capture) > 1:
        raise InputError(f"{metadata.name}: the captures differ in sample rate; choose one with --sample-rate")
    if rate_hz is not None and rate_hz > 0:
        return rate_hz
    if strict and value is not None and rate_hz != 0:
        raise InputError(f"{metadata.name}: core:sample_rate {value!r:.40} is not a rate in Hz; give --sample-rate")
    return next((rate for rate in per_capture if rate > 0), None)


def _captures(metadata: Metadata, notes: list[str]) -> list[Capture]:
    """Return every capture, sorted, with its start counted from the dataset's first sample."""
    offset = metadata.count(metadata.global_fields, "core:offset")
    stated = (metadata.count(fields, "core:sample_start", offset) for fields in metadata.captures)
    if min(stated) < offset:
        notes.append("A capture starts before core:offset, so captures are counted from the start of the file.")
        offset = 0
    captures: list[Capture] = []
    unreadable = []
    for fields in metadata.captures:
        if not captures or fields.get("core:sample_start") is not None:
            start = metadata.count(fields, "core:sample_start", offset) - offset
        elif length := metadata.count(captures[-1].fields, "core:length"):
            start = captures[-1].sample_start + length
        else:
            raise InputError(f"{metadata.name}: capture {len(captures)} has no core:sample_start")
        frequency = fields.get("core:frequency")
        if frequency is not None and _number(frequency) is None:
            unreadable.append(frequency)
        captures.append(Capture(start, _number(frequency), fields))
    if unreadable:
        notes.append(f"core:frequency {unreadable[0]!r:.40} is not a number of Hz and is ignored.")
    return sorted(captures, key=lambda capture: capture.sample_start)


def _extents(metadata: Metadata, dataset: Dataset, captures: list[Capture], frame_bytes: int) -> Extents:
    """Leave out the header before each capture and the trailer after the last."""
    extents = Extents()
    end = dataset.size_bytes - metadata.count(metadata.global_fields, "core:trailing_bytes")
    position = placed = 0
    for capture in captures:
        if header_bytes := metadata.count(capture.fields, "core:header_bytes"):
            length = (capture.sample_start - placed) * frame_bytes
            extents.add(dataset.offset_bytes + position, min(length, end - position))
            position += length + header_bytes
            placed = capture.sample_start
    extents.add(dataset.offset_bytes + position, end - position)
    return extents


def _covering(captures: list[Capture], sample_count: int, notes: list[str]) -> list[Capture]:
    """Keep the captures that hold samples, and let the first start at sample 0."""
    first, *rest = {capture.sample_start: capture for capture in captures}.values()
    kept = [capture for capture in rest if capture.sample_start < sample_count]
    if len(kept) < len(rest):
        notes.append(f"The file ends before {len(rest) - len(kept)} of its {len(rest) + 1} captures.")
    if first.sample_start:
        notes.append(f"The first capture starts at sample {first.sample_start}; it is taken to start at 0.")
    return [replace(first, sample_start=0), *kept]
