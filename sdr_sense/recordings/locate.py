"""From the path that a user gave to the container behind it."""

import os
from contextlib import ExitStack, suppress
from pathlib import Path

from sdr_sense.errors import InputError
from sdr_sense.recordings.archive import ARCHIVE_SUFFIXES, open_archive
from sdr_sense.recordings.container import Dataset, Extents, Source, open_regular
from sdr_sense.recordings.formats import find_format
from sdr_sense.recordings.names import parse_name
from sdr_sense.recordings.portapack import add_side_file
from sdr_sense.recordings.sigmf import DATA_SUFFIX, META_SUFFIX, load_metadata, open_dataset, sigmf_source
from sdr_sense.recordings.sniff import head_of, refuse_other_containers, refuse_text
from sdr_sense.recordings.wav import is_wav, wav_source

_OTHER_SUFFIXES = ".wav", ".bin", ".raw", ".iq", ".dat"


def split_prefix(text: str) -> tuple[str | None, Path]:
    """Split rtl_433's ``cu8:path`` into a format and a path, and complete a bare SigMF stem."""
    prefix, colon, rest = text.partition(":")
    format = find_format(prefix) if colon and not os.path.exists(text) else None
    path = os.path.expanduser(rest if format else text)
    if not path or "\0" in path:
        raise InputError(f"{text!r} is not the path of a recording")
    if not os.path.isfile(path):
        candidates = (path + suffix for suffix in (META_SUFFIX, *ARCHIVE_SUFFIXES, DATA_SUFFIX))
        path = next(filter(os.path.isfile, candidates), path)
    return format, Path(path)


def names_recording(text: str) -> bool:
    """Whether some text can only be meant as the path of a recording."""
    format, path = split_prefix(text)
    name = path.name.lower()
    has_suffix = name.endswith((META_SUFFIX, DATA_SUFFIX, *ARCHIVE_SUFFIXES, *_OTHER_SUFFIXES))
    return has_suffix or format is not None or ("." in name and parse_name(name).format is not None)


def open_source(
    path: Path, format: str | None, sample_rate_hz: float | None, stack: ExitStack, notes: list[str]
) -> Source:
    """Open the container at ``path``, leaving its files on ``stack``."""
    file, size_bytes = open_regular(path)
    dataset = Dataset(path, stack.enter_context(file), size_bytes)
    name = path.name.lower()
    if name.endswith(ARCHIVE_SUFFIXES):
        return sigmf_source(*open_archive(dataset, file, stack), format, sample_rate_hz, notes)
    if name.endswith(".sigmf-collection"):
        raise InputError(f"{path} lists several recordings; name the {META_SUFFIX} file of one")
    meta_path = path if name.endswith(META_SUFFIX) else _sibling(path, META_SUFFIX)
    if name.endswith((META_SUFFIX, DATA_SUFFIX)):
        if meta_path.exists():
            metadata = load_metadata(meta_path)
            dataset = open_dataset(metadata, _sibling(path, DATA_SUFFIX), stack, notes)
            return sigmf_source(metadata, dataset, format, sample_rate_hz, notes)
        notes.append(f"{meta_path.name} is missing, so the samples are read as a bare file.")
    elif _describes(meta_path, path):
        notes.append(f"The metadata comes from {meta_path.name}.")
        return sigmf_source(load_metadata(meta_path), dataset, format, sample_rate_hz, notes)
    head = head_of(dataset)
    if is_wav(head):
        return wav_source(dataset, format, notes)
    refuse_text(head, path)
    refuse_other_containers(head, path)
    return _bare_source(dataset, format, sample_rate_hz, notes)


def _sibling(path: Path, suffix: str) -> Path:
    return path.with_suffix(suffix.upper() if path.suffix.startswith(".SIGMF") else suffix)


def _describes(meta_path: Path, path: Path) -> bool:
    """Tell whether valid metadata lies beside a file and claims it through ``core:dataset``."""
    with suppress(InputError):
        return load_metadata(meta_path).dataset_name() == path.name
    return False


def _bare_source(dataset: Dataset, format: str | None, sample_rate_hz: float | None, notes: list[str]) -> Source:
    path = dataset.path
    named = parse_name(path.name)
    if format is None:
        if named.format is None:
            problem = {
                ".wav": "has no WAV header",
                DATA_SUFFIX: f"has no {META_SUFFIX} file beside it",
            }.get(path.suffix.lower(), "does not say what format its samples have")
            rate = "" if sample_rate_hz or named.sample_rate_hz else " and --sample-rate"
            raise InputError(f"{path} {problem}; give --format (cu8, ci8, ci16_le, cf32_le, ...){rate}")
        format = named.format
        hint = " (URH's complex16 is 8 bits of I and 8 of Q)" if "complex16" in path.suffix.lower() else ""
        notes.append(f"The format, {format}, comes from the file name{hint}.")
    elif named.format not in (None, format):
        notes.append(f"The format given, {format}, overrides {named.format} in the file name.")
    extents = Extents()
    extents.add(0, dataset.size_bytes)
    source = Source(dataset, extents, format)
    add_side_file(source, notes)
    return source
