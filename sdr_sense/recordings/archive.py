"""SigMF archives, read in place."""

import gzip
import io
import lzma
import posixpath
import tarfile
import zipfile
from collections.abc import Collection
from contextlib import ExitStack
from typing import IO

from sdr_sense.errors import InputError
from sdr_sense.files import decode_text
from sdr_sense.recordings.container import READ_ERRORS, ByteFile, Dataset
from sdr_sense.recordings.sigmf import DATA_SUFFIX, META_SUFFIX, METADATA_LIMIT_BYTES, Metadata, parse_metadata
from sdr_sense.recordings.sniff import head_of, refuse_text

ARCHIVE_SUFFIXES = (".sigmf", ".sigmf.gz", ".sigmf.xz", ".sigmf.zip")
_BLOCK_BYTES = 2**20
_KEPT_BLOCKS = 16
_MEMBER_LIMIT = 10_000


class _Lookback:
    """Keeps a decompressor's latest output, since any step back would restart it from the first byte."""

    def __init__(self, stream: IO[bytes] | io.BufferedIOBase) -> None:
        self._stream = stream
        self._blocks: dict[int, bytes] = {}
        self._position = 0

    def seek(self, offset: int, /) -> None:
        self._position = offset

    def readinto(self, buffer: memoryview, /) -> int:
        index, within = divmod(self._position, _BLOCK_BYTES)
        block = self._blocks.pop(index, None)
        if block is None:
            self._stream.seek(index * _BLOCK_BYTES)
            block = self._stream.read(_BLOCK_BYTES)
        self._blocks[index] = block
        if len(self._blocks) > _KEPT_BLOCKS:
            del self._blocks[next(iter(self._blocks))]
        part = memoryview(block)[within : within + len(buffer)]
        buffer[: len(part)] = part
        self._position += len(part)
        return len(part)


def open_archive(archive: Dataset, file: io.FileIO, stack: ExitStack) -> tuple[Metadata, Dataset]:
    """Find the one recording in an archive. The content decides the kind, since browsers unpack without renaming."""
    head = head_of(archive)
    refuse_text(head, archive.path)
    file.seek(0)
    try:
        if head.startswith(b"PK\3\4"):
            return _open_zip(archive, file, stack)
        if head.startswith(b"\x1f\x8b"):
            return _open_tar(archive, stack.enter_context(gzip.GzipFile(fileobj=file)))
        if head.startswith(b"\xfd7zXZ"):
            return _open_tar(archive, stack.enter_context(lzma.LZMAFile(file)))
        return _open_tar(archive, file)
    except InputError:
        raise
    # zipfile raises RuntimeError for encryption and unknown methods, and both raise ValueError for bad fields.
    except (*READ_ERRORS, RuntimeError, ValueError, OverflowError) as error:
        raise InputError(f"{archive.path} is damaged or not a SigMF archive: {error}") from None


def _open_tar(archive: Dataset, stream: io.FileIO | gzip.GzipFile | lzma.LZMAFile) -> tuple[Metadata, Dataset]:
    members: dict[str, tarfile.TarInfo] = {}
    raw = b""
    with tarfile.open(fileobj=stream, mode="r:") as tar:
        for index, member in enumerate(tar):
            if index == _MEMBER_LIMIT:
                raise InputError(f"{archive.path} has more than {_MEMBER_LIMIT} members; unpack it first")
            if member.isfile():
                members[posixpath.normpath(member.name)] = member
                if _is_metadata(member.name) and (content := tar.extractfile(member)):
                    raw = content.read(METADATA_LIMIT_BYTES + 1)
    meta_name = _only_metadata(archive, members)
    metadata, data_name = _locate(archive, meta_name, raw, members)
    data = members[data_name]
    if data.issparse():
        raise InputError(f"{archive.path} stores its samples as a sparse file; unpack it first")
    file: ByteFile = stream
    if not isinstance(stream, io.FileIO):
        stream.seek(0, io.SEEK_END)  # Verifies the checksum
        file = _Lookback(stream)
    return metadata, Dataset(archive.path, file, data.size, data.offset_data)


def _open_zip(archive: Dataset, file: io.FileIO, stack: ExitStack) -> tuple[Metadata, Dataset]:
    bundle = stack.enter_context(zipfile.ZipFile(file))
    members = {posixpath.normpath(member.filename): member for member in bundle.infolist()}
    meta_name = _only_metadata(archive, members)
    with bundle.open(members[meta_name]) as content:
        metadata, data_name = _locate(archive, meta_name, content.read(METADATA_LIMIT_BYTES + 1), members)
    stream = stack.enter_context(bundle.open(members[data_name]))
    while stream.read(_BLOCK_BYTES):  # Verifies the checksum
        pass
    return metadata, Dataset(archive.path, _Lookback(stream), stream.tell())


def _is_metadata(name: str) -> bool:
    """Tell metadata from other members, among them the ``._`` twins that macOS adds."""
    return name.lower().endswith(META_SUFFIX) and not posixpath.basename(name).startswith("._")


def _only_metadata(archive: Dataset, names: Collection[str]) -> str:
    found = [name for name in names if _is_metadata(name)]
    if not found:
        raise InputError(f"{archive.path} is damaged or not a SigMF archive: it holds no {META_SUFFIX} file")
    if len(found) > 1:
        raise InputError(f"{archive.path} holds {len(found)} recordings; unpack it and name one, such as {found[0]}")
    return found[0]


def _locate(archive: Dataset, meta_name: str, raw: bytes, names: Collection[str]) -> tuple[Metadata, str]:
    """Parse the metadata and name the member that holds its samples."""
    label = f"{meta_name} in {archive.path}"
    if len(raw) > METADATA_LIMIT_BYTES:
        raise InputError(f"{label} is larger than the limit of {METADATA_LIMIT_BYTES // 2**20} MiB")
    metadata = parse_metadata(decode_text(raw, label), label)
    if (name := metadata.dataset_name()) and (member := posixpath.join(posixpath.dirname(meta_name), name)) in names:
        return metadata, member
    default = meta_name[: -len(META_SUFFIX)] + DATA_SUFFIX
    if default not in names:
        raise InputError(f"{label} is metadata alone: its samples, {name or default}, are missing")
    return metadata, default
