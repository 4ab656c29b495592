"""IQ in WAV and RF64 files."""

import re
import struct
from collections.abc import Iterator

from sdr_sense.errors import InputError
from sdr_sense.recordings.container import Capture, Dataset, Extents, Source, fill
from sdr_sense.recordings.names import names_audio

_PCM, _FLOAT, _EXTENSIBLE = 1, 3, 0xFFFE
_FORMATS = {
    (_PCM, 1): "cu8",
    (_PCM, 2): "ci16_le",
    (_PCM, 3): "ci24_le",
    (_PCM, 4): "ci32_le",
    (_FLOAT, 4): "cf32_le",
    (_FLOAT, 8): "cf64_le",
}
_KNOWN_CHUNKS = (b"fmt ", b"data", b"kiwi", b"auxi", b"LIST", b"JUNK", b"id3 ")
_CHUNK_NAME = re.compile(rb"[A-Za-z0-9_][ -~]{3}")
_SIZE_MODULUS = 2**32
_HEADER_LIMIT_BYTES = 2**16
_PROBE_FRAMES = 4096
_HIGHEST_AUDIO_RATE_HZ = 48_000


def is_wav(head: bytes) -> bool:
    """Tell a WAV from its first bytes."""
    return head[:4] in (b"RIFF", b"RF64", b"BW64") and head[8:12] == b"WAVE"


def wav_source(dataset: Dataset, format: str | None, notes: list[str]) -> Source:
    """Parse a WAV. ``format`` overrides the header's sample type and vouches that the file holds IQ."""
    path = dataset.path
    extents = Extents()
    headers: dict[bytes, bytes] = {}
    for name, offset, size in _chunks(dataset, notes):
        if name == b"data":
            extents.add(offset, size)
        elif name in (b"fmt ", b"auxi") and name not in headers:
            headers[name] = _bytes_at(dataset, offset, min(size, _HEADER_LIMIT_BYTES))
    fmt = headers.get(b"fmt ", b"")
    if len(fmt) < 16:
        raise InputError(f"{path} is a damaged WAV file: it has no complete fmt chunk")
    tag, channels, rate_hz, _, frame_bytes, bits = struct.unpack_from("<HHIIHH", fmt)
    if channels == 0 or channels % 2:
        what = "mono audio" if channels == 1 else f"a WAV file of {channels} channels"
        raise InputError(f"{path} is {what}, not IQ, which takes two channels; record the baseband instead")
    width_bytes = (bits + 7) // 8
    if tag == _EXTENSIBLE and len(fmt) >= 26:
        valid_bits, _, tag = struct.unpack_from("<HIH", fmt, 18)
        bits = valid_bits if 1 < valid_bits < bits else bits
    stated = _FORMATS.get((tag, width_bytes))
    if format is None:
        if stated is None:
            raise InputError(f"{path} is not PCM or float IQ (WAV format tag {tag:#x}, {bits} bits)")
        if frame_bytes not in (0, channels * width_bytes):
            raise InputError(
                f"{path} has a contradictory header: {channels} channels of {bits} bits in {frame_bytes} bytes; "
                "give the sample format with --format"
            )
        if names_audio(path.name) or (channels == 2 and _channels_equal(dataset, extents, width_bytes)):
            reason = "its name says so" if names_audio(path.name) else "its two channels are equal"
            way = "rename it" if width_bytes == 3 else f"give --format {stated}"
            raise InputError(f"{path} is demodulated audio, not IQ: {reason}. If it is IQ after all, {way}")
        if 0 < rate_hz <= _HIGHEST_AUDIO_RATE_HZ and b"auxi" not in headers and "iq" not in path.name.lower():
            notes.append("The WAV has an audio sample rate; its left and right channels are taken as I and Q.")
        format = stated
    elif stated and stated != format:
        notes.append(f"The format given, {format}, overrides {stated} in the WAV header.")
    return Source(
        dataset,
        extents,
        format,
        origin="the WAV header",
        sample_rate_hz=float(rate_hz) or None,
        streams=channels // 2,
        converter_bits=bits if format == stated else None,
        captures=[Capture(0, _auxi_center_hz(headers.get(b"auxi", b"")), {})],
    )


def _bytes_at(dataset: Dataset, offset: int, count: int) -> bytes:
    raw = bytearray(max(0, min(count, dataset.size_bytes - offset)))
    fill(dataset.file, offset, memoryview(raw))
    return bytes(raw)


def _chunks(dataset: Dataset, notes: list[str]) -> Iterator[tuple[bytes, int, int]]:
    """Yield each chunk's name, offset and true size. The RIFF size is ignored: recorders often get it wrong."""
    position = 12
    rf64_data_bytes: int | None = None
    seen_data = False
    while position + 8 <= dataset.size_bytes:
        name, size = struct.unpack("<4sI", _bytes_at(dataset, position, 8))
        offset = position + 8
        if not _CHUNK_NAME.fullmatch(name):
            notes.append(f"The last {dataset.size_bytes - position} bytes are not WAV chunks and are ignored.")
            return
        if name == b"ds64":
            rf64_data_bytes = int.from_bytes(_bytes_at(dataset, offset + 8, 8), "little")
        elif name == b"data":
            if size == _SIZE_MODULUS - 1 and rf64_data_bytes is not None:
                size = rf64_data_bytes
            stated = size
            size = min(size, dataset.size_bytes - offset) if seen_data else _first_data_size(dataset, offset, size)
            if size != stated:
                notes.append(
                    f"A WAV data chunk states {stated} bytes but holds {size}, which are read; "
                    "the file is unfinished, cut off or larger than 4 GiB."
                )
            seen_data = True
        yield name, offset, size
        position = _after(dataset, offset, size)


def _after(dataset: Dataset, offset: int, size: int) -> int:
    """Return where the next chunk starts. Some writers omit the byte that pads an odd size."""
    end = offset + size
    return end + 1 if size % 2 and _bytes_at(dataset, end, 4) not in _KNOWN_CHUNKS else end


def _first_data_size(dataset: Dataset, offset: int, stated: int) -> int:
    """Believe the stated size, modulo 4 GiB, only if chunks or the end of the file follow it."""
    available = dataset.size_bytes - offset
    for size in range(stated, available + 1, _SIZE_MODULUS):
        if _chunks_follow(dataset, _after(dataset, offset, size)):
            return size
    return available


def _chunks_follow(dataset: Dataset, position: int) -> bool:
    """Tell chunks from samples, which spell a plausible name now and then but hardly ever a chain of them."""
    while position < dataset.size_bytes:
        header = _bytes_at(dataset, position, 8)
        is_tag = header[:4] in (b"ID3\3", b"ID3\4") or (header[:3] == b"TAG" and dataset.size_bytes - position == 128)
        if is_tag or header[:4] in _KNOWN_CHUNKS:
            return True
        size = int.from_bytes(header[4:], "little")
        if not _CHUNK_NAME.fullmatch(header[:4]) or position + 8 + size > dataset.size_bytes:
            return False
        position = _after(dataset, position + 8, size)
    return True


def _channels_equal(dataset: Dataset, extents: Extents, width_bytes: int) -> bool:
    """Spot mono audio saved as stereo: a varying signal that is the same on the left and the right."""
    frame_bytes = 2 * width_bytes
    frames = extents.size_bytes // frame_bytes
    raw = bytearray(min(frames, _PROBE_FRAMES) * frame_bytes)
    extents.read_into(dataset.file, max(0, frames - _PROBE_FRAMES) // 2 * frame_bytes, memoryview(raw))
    equal = all(raw[byte::frame_bytes] == raw[byte + width_bytes :: frame_bytes] for byte in range(width_bytes))
    return equal and len(set(raw)) > frame_bytes


def _auxi_center_hz(auxi: bytes) -> float | None:
    """Read the centre from an auxi chunk: a u32 after two 16-byte times, unless the chunk is XML."""
    narrow = auxi.replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xfe\xff")
    if re.match(rb"<[?A-Za-z]{3}", narrow):
        match = re.search(rb'RadioCenterFreq="(\d{1,12})"', narrow)
        return float(match[1]) if match else None
    return float(int.from_bytes(auxi[32:36], "little")) or None if len(auxi) >= 36 else None
