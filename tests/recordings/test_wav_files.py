import struct
from contextlib import suppress

import numpy as np
import pytest

from sdr_sense.errors import InputError
from sdr_sense.recordings.reader import open_recording

VALUES = np.random.default_rng(2).integers(-32768, 32768, 400).astype("<i2")
RAW = VALUES.tobytes()
SAMPLES = (VALUES / 32768).view(np.complex128)


def chunk(name, body, size=None):
    return name + struct.pack("<I", len(body) if size is None else size) + body + bytes(len(body) % 2)


def fmt(bits=16, tag=1, channels=2, rate_hz=250_000, frame_bytes=None, extension=b""):
    frame_bytes = frame_bytes or channels * bits // 8
    fields = struct.pack("<HHIIHH", tag, channels, rate_hz, rate_hz * frame_bytes, frame_bytes, bits)
    return chunk(b"fmt ", fields + extension)


def auxi(center_hz):
    return chunk(b"auxi", bytes(32) + struct.pack("<I", center_hz) + bytes(128))


def wav(tmp_path, *chunks, name="x.wav", magic=b"RIFF"):
    (tmp_path / name).write_bytes(chunk(magic, b"WAVE" + b"".join(chunks)))
    return str(tmp_path / name)


@pytest.mark.parametrize(
    ("header", "raw", "sample", "clip_level"),
    [
        (fmt(8), bytes([255, 64]), (127.5 - 63.5j) / 128, 127.5 / 128),
        (fmt(16), struct.pack("<2h", 16384, -8192), 0.5 - 0.25j, 1 - 2**-15),
        (fmt(24), b"\x01\x00\x40\x00\x00\xe0", 0.5 + 2**-23 - 0.25j, 1 - 2**-23),
        (fmt(32), struct.pack("<2i", 2**30, -(2**29)), 0.5 - 0.25j, 1),
        (fmt(32, 3), struct.pack("<2f", 0.5, -0.25), 0.5 - 0.25j, np.inf),
        (fmt(64, 3), struct.pack("<2d", 0.5, -0.25), 0.5 - 0.25j, np.inf),
        (fmt(16, 0xFFFE, extension=struct.pack("<HHIH14x", 22, 12, 3, 1)), b"\0\x40\0\xe0", 0.5 - 0.25j, 1 - 2**-11),
    ],
)
def test_sample_types(tmp_path, header, raw, sample, clip_level):
    with open_recording(wav(tmp_path, header, chunk(b"data", raw * 3))) as recording:
        assert recording.read(0, 9).tolist() == [sample] * 3
        assert (recording.sample_rate_hz, recording.clip_level) == (250e3, clip_level)


LAYOUTS = {
    "chunks around the data": [chunk(b"LIST", b"INFOodd"), auxi(1), chunk(b"data", RAW), chunk(b"note", b"after")],
    "no pad byte": [chunk(b"LIST", b"INFOodd")[:-1], chunk(b"data", RAW)],
    "many chunks": [chunk(b"kiwi", bytes(10)) + chunk(b"data", RAW[at : at + 96]) for at in range(0, 800, 96)],
    "uneven chunks": [chunk(b"data", RAW[:6]), chunk(b"data", RAW[6:12]), auxi(1), chunk(b"data", RAW[12:])],
    "zero size": [chunk(b"data", RAW, 0)],
    "stale size": [chunk(b"data", RAW, 40)],
    "streaming size": [chunk(b"data", RAW, 2**32 - 1)],
    "cut off": [chunk(b"data", RAW + b"ab", 4000)],
    "ID3 tag": [chunk(b"data", RAW), b"ID3\x03" + bytes(40)],
    "RF64": [chunk(b"ds64", struct.pack("<3QI", 0, 800, 200, 0)), chunk(b"data", RAW, 2**32 - 1), auxi(1)],
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_layouts(tmp_path, layout):
    path = wav(tmp_path, fmt(), *LAYOUTS[layout], magic=b"RF64" if layout == "RF64" else b"RIFF")
    with open_recording(path) as recording:
        np.testing.assert_array_equal(recording.read(0, 1000), SAMPLES)
        np.testing.assert_array_equal(recording.read(47, 101), SAMPLES[47:148])


@pytest.mark.parametrize("trailer", [b"", auxi(7_100_000)])
def test_size_wrapped_past_4_gib(tmp_path, trailer):
    path = wav(tmp_path, fmt(), chunk(b"data", RAW))
    with open(path, "r+b") as file:
        file.seek(44 + 2**32)
        file.write(RAW + trailer)
    with open_recording(path) as recording:
        assert recording.sample_count == 2**30 + 200
        np.testing.assert_array_equal(recording.read(2**30, 1000), SAMPLES)


@pytest.mark.parametrize(
    ("header", "name_khz", "center_hz", "from_name"),
    [
        (auxi(7_100_250), 7100, 7_100_250, False),
        (auxi(7_100_250), 14000, 7_100_250, False),
        (auxi(0), 7100, 7_100_000, True),
        (auxi(5_800_000_000 - 2**32), 5_800_000, 5.8e9, False),
        (chunk(b"auxi", '<?xml?><Definition RadioCenterFreq="9500000"/>'.encode("utf-16-le")), 7100, 9.5e6, False),
    ],
)
def test_centre(tmp_path, header, name_khz, center_hz, from_name):
    path = wav(tmp_path, fmt(), header, chunk(b"data", RAW), name=f"HDSDR_20240102_030405Z_{name_khz}kHz_RF.wav")
    with open_recording(path) as recording:
        assert recording.center_hz == recording.captures[0].center_hz == center_hz
        assert recording.center_from_name == from_name


def test_four_channels_are_two_streams(tmp_path):
    with open_recording(wav(tmp_path, fmt(channels=4), chunk(b"data", RAW)), stream=1) as recording:
        np.testing.assert_array_equal(recording.read(0, 1000), SAMPLES[1::2])


@pytest.mark.parametrize(
    ("name", "header", "raw", "cause"),
    [
        ("x.wav", fmt(channels=1), RAW, "mono audio"),
        ("audio_100300000Hz_12-30-45_01-02-2024.wav", fmt(), RAW, "audio.*name"),
        ("x.wav", fmt(), VALUES.repeat(2).tobytes(), "audio.*equal"),
        ("x.wav", fmt(8, tag=7), RAW, "not PCM"),
        ("x.wav", fmt(8, frame_bytes=4), RAW, "--format"),
        ("x.wav", fmt(rate_hz=0), RAW, "--sample-rate"),
        ("x.wav", b"", RAW, "fmt chunk"),
        ("x.wav", fmt(), b"", "no whole"),
    ],
    ids=range(8),
)
def test_refusals(tmp_path, name, header, raw, cause):
    with pytest.raises(InputError, match=cause):
        open_recording(wav(tmp_path, header, chunk(b"data", raw), name=name))


def test_options_override_the_header(tmp_path):
    path = wav(tmp_path, fmt(8), chunk(b"data", RAW), name="audio_100Hz.wav")
    with open_recording(path, format="ci16", sample_rate_hz=1e6) as recording:
        np.testing.assert_array_equal(recording.read(0, 1000), SAMPLES)
        assert recording.sample_rate_hz == 1e6
        assert sum("overrides" in note for note in recording.notes) == 2


def test_a_damaged_header_raises_only_input_error(tmp_path):
    whole = chunk(b"RIFF", b"WAVE" + fmt() + chunk(b"data", RAW))
    for at in range(48):
        for damaged in (whole[:at], whole[:at] + b"\xfe" + whole[at + 1 :], whole[:at] + b"\0" + whole[at + 1 :]):
            (tmp_path / "x.wav").write_bytes(damaged)
            with suppress(InputError), open_recording(str(tmp_path / "x.wav")) as recording:
                assert len(recording.read(0, 10_000)) == recording.sample_count
