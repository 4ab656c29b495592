import json
import tarfile
import zipfile
from contextlib import suppress

import numpy as np
import pytest

from sdr_sense.errors import InputError
from sdr_sense.recordings.reader import open_recording

VALUES = np.random.default_rng(3).integers(-32768, 32768, 400).astype("<i2")
RAW = VALUES.tobytes()
SAMPLES = (VALUES / 32768).view(np.complex128)
KINDS = ["", ".gz", ".xz", ".zip"]


def core(**fields):
    return {f"core:{key}": value for key, value in fields.items()}


def sigmf(tmp_path, fields=None, captures=None, raw=RAW, stem="x.1"):
    document = {
        "global": core(datatype="ci16_le", sample_rate=1e6, version="v1.0.0") | (fields or {}),
        "captures": [core(sample_start=0, frequency=915e6, datetime=1700000000)] if captures is None else captures,
    }
    (tmp_path / f"{stem}.sigmf-meta").write_text(json.dumps(document))
    (tmp_path / f"{stem}.sigmf-data").write_bytes(raw)
    return str(tmp_path / stem)


def pack(tmp_path, kind):
    members = sorted(tmp_path.glob("*.sigmf-*"))
    path = tmp_path / f"packed.sigmf{kind}"
    if kind == ".zip":
        with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as bundle:
            for member in members:
                bundle.write(member, f"x/{member.name}")
    else:
        with tarfile.open(path, f"w:{kind[1:]}") as tar:
            for member in members:
                tar.add(member, f"./x/{member.name}")
    return path


def tunings(recording):
    return [(capture.sample_start, capture.center_hz) for capture in recording.captures]


@pytest.mark.parametrize("suffix", ["", ".sigmf-meta", ".sigmf-data"])
def test_any_name_of_the_pair(tmp_path, suffix):
    with open_recording(sigmf(tmp_path) + suffix) as recording:
        np.testing.assert_array_equal(recording.read(0, 1000), SAMPLES)
        assert (recording.sample_rate_hz, recording.center_hz, recording.center_from_name) == (1e6, 915e6, False)
        assert recording.path == tmp_path / "x.1.sigmf-data"
        assert recording.metadata["core:version"] == "v1.0.0"
        assert recording.notes == []


def test_options_override_metadata_which_overrides_the_name(tmp_path):
    path = sigmf(tmp_path, stem="x_433.92M_250k")
    with open_recording(path) as recording:
        assert (recording.sample_rate_hz, recording.center_hz) == (1e6, 915e6)
        assert sum("overrides" in note for note in recording.notes) == 2
    with open_recording(path, format="ci8", sample_rate_hz=2e6) as recording:
        assert (recording.sample_rate_hz, recording.sample_count) == (2e6, 400)


def test_the_name_fills_gaps(tmp_path):
    fields = core(datatype="ci16", sample_rate=None)
    with open_recording(sigmf(tmp_path, fields, [], stem="gqrx_20240102_030405_145800000_1800000_fc")) as recording:
        assert (recording.format, recording.sample_rate_hz) == ("ci16_le", 1.8e6)
        assert tunings(recording) == [(0, 145.8e6)]


@pytest.mark.parametrize(
    ("offset", "captures", "expected"),
    [
        (0, [core(sample_start=50, frequency=2), core(sample_start=0, frequency="1")], [(0, 1), (50, 2)]),
        (1000, [core(sample_start=1000, frequency=1), core(sample_start=1050)], [(0, 1), (50, None)]),
        (1000, [core(sample_start=0, frequency=1), core(sample_start=50, frequency=2)], [(0, 1), (50, 2)]),
        (0, [core(length=70, frequency=1), core(frequency=2)], [(0, 1), (70, 2)]),
        (0, [core(sample_start=5, frequency=1), core(sample_start=200, frequency=2)], [(0, 1)]),
    ],
)
def test_captures(tmp_path, offset, captures, expected):
    with open_recording(sigmf(tmp_path, core(offset=offset), captures)) as recording:
        assert tunings(recording) == expected


def test_headers_and_trailer_in_a_named_dataset(tmp_path):
    captures = [core(sample_start=0, header_bytes=3), core(sample_start=50, header_bytes=5)]
    stem = sigmf(tmp_path, core(dataset="x.1.dat", trailing_bytes=7), captures)
    (tmp_path / "x.1.dat").write_bytes(b"one" + RAW[:200] + b"three" + RAW[200:] + b"trailer")
    for path in (stem, stem + ".dat"):
        with open_recording(path) as recording:
            assert recording.path.name == "x.1.dat"
            np.testing.assert_array_equal(recording.read(0, 1000), SAMPLES)


def test_real_samples(tmp_path):
    with open_recording(sigmf(tmp_path, core(datatype="ri16_le"))) as recording:
        assert recording.real_valued
        np.testing.assert_array_equal(recording.read(0, 1000), VALUES / 32768)


def test_interleaved_channels(tmp_path):
    path = sigmf(tmp_path, core(num_channels=4))
    for stream in (None, 3):
        with open_recording(path, stream=stream) as recording:
            np.testing.assert_array_equal(recording.read(1, 1000), SAMPLES[4 + (stream or 0) :: 4])
            assert any("radio.stream=N" in note for note in recording.notes) == (stream is None)
    with pytest.raises(InputError, match="streams 0 to 3"):
        open_recording(path, stream=4)


def test_sdrangel_24_bits(tmp_path):
    raw = np.array([2**22, -(2**23)], "<i4").tobytes()
    with open_recording(sigmf(tmp_path, {"core:datatype": "ci32_le", "sdrangel:rx_bits": 24}, raw=raw)) as recording:
        assert (recording.read(0, 1)[0], recording.clip_level) == (0.5 - 1j, 1 - 2**-23)


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        (core(sample_rate=None), "--sample-rate"),
        (core(sample_rate=-1), "--sample-rate"),
        (core(sample_rate=10**400), "--sample-rate"),
        (core(datatype=None), "--format"),
        (core(datatype=[16]), "--format"),
        (core(num_channels=0), "core:num_channels"),
        (core(offset=1.5), "core:offset"),
        (core(trailing_bytes=10**6), "no whole"),
        (core(dataset="../x.dat"), "core:dataset"),
        (core(dataset="/x.dat"), "core:dataset"),
        (core(dataset="..\\x.dat"), "core:dataset"),
    ],
)
def test_bad_fields(tmp_path, fields, cause):
    with pytest.raises(InputError, match=cause):
        open_recording(sigmf(tmp_path, fields))


@pytest.mark.parametrize("text", ['{"global": {', "[]", "[" * 100_000, '{"global": {}, "captures": [1]}'], ids=range(4))
def test_damaged_metadata(tmp_path, text):
    (tmp_path / "x.sigmf-meta").write_text(text)
    with pytest.raises(InputError, match=r"x\.sigmf-meta"):
        open_recording(str(tmp_path / "x"))


def test_metadata_limit(tmp_path):
    path = sigmf(tmp_path) + ".sigmf-meta"
    with open(path, "r+b") as file:
        file.truncate(64 * 2**20 + 1)
    with pytest.raises(InputError, match="64 MiB"):
        open_recording(path)


@pytest.mark.parametrize(("lost", "cause"), [("data", "metadata alone"), ("meta", "--format")])
def test_half_a_pair(tmp_path, lost, cause):
    path = sigmf(tmp_path)
    (tmp_path / f"x.1.sigmf-{lost}").unlink()
    with pytest.raises(InputError, match=cause):
        open_recording(path)


@pytest.mark.parametrize("kind", KINDS)
def test_archives(tmp_path, kind):
    sigmf(tmp_path, raw=RAW * 3000)
    (tmp_path / "._x.1.sigmf-meta").write_bytes(b"\0\5\x16\7")
    with open_recording(str(pack(tmp_path, kind))) as recording:
        assert (recording.sample_count, recording.center_hz) == (600_000, 915e6)
        np.testing.assert_array_equal(recording.read(599_900, 1000), SAMPLES[100:])
        np.testing.assert_array_equal(recording.read(200, 400_000), np.tile(SAMPLES, 2000))


@pytest.mark.parametrize("kind", KINDS)
def test_damaged_archives(tmp_path, kind):
    sigmf(tmp_path)
    path = pack(tmp_path, kind)
    whole = path.read_bytes()[:5000]
    for at in range(0, len(whole), 23):
        for damaged in (whole[:at], whole[:at] + bytes([whole[at] ^ 0x55]) + whole[at + 1 :]):
            path.write_bytes(damaged)
            with suppress(InputError), open_recording(str(path)) as recording:
                samples = recording.read(0, 1000)
                assert len(samples) == 200
                assert not kind or np.array_equal(samples, SAMPLES)


def test_an_archive_of_two_recordings_is_ambiguous(tmp_path):
    sigmf(tmp_path, stem="a")
    sigmf(tmp_path, stem="b")
    with pytest.raises(InputError, match="2 recordings"):
        open_recording(str(pack(tmp_path, "")))
