"""Recognising files that hold no samples, whatever their names say."""

import codecs
import re

from sdr_sense.errors import InputError
from sdr_sense.recordings.container import Dataset, fill

_HEAD_BYTES = 4096
_MARKUP = re.compile(rb"[\s\xef\xbb\xbf\xfe\xff]*<(!doctype|html|head|body|\?xml|!--\s)", re.IGNORECASE)
_PACKED = re.compile(rb"\x1f\x8b\x08[\x00\x08]|\xfd7zXZ\x00|PK\x03\x04|\x28\xb5\x2f\xfd|BZh\d1AY&SY|7z\xbc\xaf\x27\x1c")


def head_of(dataset: Dataset) -> bytes:
    """Return the first few kilobytes."""
    head = bytearray(min(_HEAD_BYTES, dataset.size_bytes))
    fill(dataset.file, dataset.offset_bytes, memoryview(head))
    return bytes(head)


def refuse_download_stub(head: bytes, name: object) -> None:
    """Raise InputError for what a failed download leaves behind: a web page or a Git LFS pointer."""
    narrow = head.replace(b"\0", b"")  # Also matches UTF-16
    if narrow.startswith(b"version https://git-lfs"):
        raise InputError(f"{name} is a Git LFS pointer, not a recording; fetch the file with `git lfs pull`")
    if _MARKUP.match(narrow):
        raise InputError(f"{name} is an HTML or XML page, not a recording; download the raw file instead")


def refuse_text(head: bytes, name: object) -> None:
    """Raise InputError if a file starts with text of any kind."""
    refuse_download_stub(head, name)
    try:
        text = codecs.getincrementaldecoder("utf-8-sig")().decode(head)
    except UnicodeDecodeError:
        return
    # Constant or offset 8-bit samples can be printable too, but lack the variety and the separators of text.
    if "".join(text.split()).isprintable() and len(set(text)) > 5 and re.search(r'[a-z0-9][ \t\r\n]|":', text):
        raise InputError(f"{name} holds text, not samples; it starts {text[:40]!r}")


def refuse_other_containers(head: bytes, name: object) -> None:
    """Raise InputError for a container whose bytes would pass for samples."""
    if _PACKED.match(head) or head[257:262] == b"ustar":
        raise InputError(
            f"{name} is compressed or an archive; unpack it first "
            "(only .sigmf, .sigmf.gz, .sigmf.xz and .sigmf.zip are read in place)"
        )
    if head.startswith((b"RIFX", b"riff\x2e\x91", b"fLaC", b"OggS\0")):
        raise InputError(f"{name} is a RIFX, Wave64, FLAC or Ogg file; convert it to WAV or RF64")
    if head.startswith(b"\x93NUMPY"):
        raise InputError(f"{name} is a NumPy file; save the bare samples with ndarray.tofile")
