import gzip
import math
import os
import tracemalloc

import numpy as np
import pytest

from sdr_sense.errors import InputError, RunError
from sdr_sense.recordings.formats import canonical_format
from sdr_sense.recordings.names import parse_name
from sdr_sense.recordings.reader import open_recording


def save(tmp_path, name, content=bytes(range(128, 256))):
    (tmp_path / name).write_bytes(content)
    return str(tmp_path / name)


@pytest.mark.parametrize(
    ("alias", "name"),
    [("CS16", "ci16_le"), ("ci16", "ci16_le"), ("cs8", "ci8"), ("CF32_BE", "cf32_be"), ("cu8_le", "cu8")],
)
def test_aliases(alias, name):
    assert canonical_format(alias) == name


@pytest.mark.parametrize("name", ["", "complex16", "cf16", "ci24_le"])
def test_unknown_format_lists_the_choices(name):
    with pytest.raises(InputError, match="cu8, ci8, ci16_le"):
        canonical_format(name)


@pytest.mark.parametrize("order", ["le", "be"])
@pytest.mark.parametrize("part", ["u8", "i8", "u16", "i16", "u32", "i32", "f32", "f64"])
def test_every_format_has_full_scale_one(tmp_path, part, order):
    bits = int(part[1:])
    half = 2 ** (bits - 1)
    if part[0] == "f":
        values = expected = [-1.0, 2.0, 0.25, math.nan]
    elif part[0] == "i":
        values, expected = [-half, half - 1, 1, 0], [-1, 1 - 1 / half, 1 / half, 0]
    else:
        values, expected = [0, 2 * half - 1, half, half - 1], np.array([0.5 - half, half - 0.5, 0.5, -0.5]) / half
    raw = np.array(values, f"{'<' if order == 'le' else '>'}{part[0]}{bits // 8}").tobytes()
    with open_recording(save(tmp_path, "x.bin", raw), format=f"c{part}_{order}", sample_rate_hz=1e6) as recording:
        parts = recording.read(0, 2).view(np.float32)
        np.testing.assert_array_equal(parts, np.array(expected, np.float32))
        assert recording.clip_level == (math.inf if part[0] == "f" else parts[1])


@pytest.mark.parametrize(
    ("name", "format", "rate_hz", "center_hz"),
    [
        ("g001_433.92M_250k.cu8", "cu8", 250e3, 433.92e6),
        ("G001_1.2GHZ_2.5MSPS.CS16", "ci16_le", 2.5e6, 1.2e9),
        ("g002_433920kHz_250000sps.cs8", "ci8", 250e3, 433.92e6),
        ("rtlsdr_868.950M_1M6_samples2.cu8", "cu8", 1.6e6, 868.95e6),
        ("gqrx_20240102_030405_145800000_1800000_fc.raw", "cf32_le", 1.8e6, 145.8e6),
        ("gqrx_renamed.raw", None, None, None),
        ("baseband_100300000Hz_12-30-45_01-02-2024.wav", None, None, 100.3e6),
        ("RTL-SDR-20240102_030405-433_920MHz-1MSps-1MHz.complex16s", "ci8", 1e6, 433.92e6),
        ("HackRF-20240102_030405-2_412GHz-2_5MSps.complex32u", "cu16_le", 2.5e6, 2.412e9),
        ("USRP-20240102_030405-868MHz-250KSps.complex", "cf32_le", 250e3, 868e6),
        ("roof_SDRSharp_20240102_030405Z_137100kHz_IQ.wav", None, None, 137.1e6),
        ("HDSDR_20240102_030405Z_7100kHz_RF.wav", None, None, 7.1e6),
        ("20200813T065220Z_77500_pa0rdt_iq.wav", None, None, 77500),
        ("f1871.75_s19.2_bw20_0.08s_hackrf_home.bin", None, None, None),
        ("rf-100.900-1.raw", None, None, None),
        ("x_433.92M_2M.cu8", "cu8", None, None),
        ("x_433_92MHz_250k_1024k.cu8", "cu8", None, None),
        ("x_915MHz_bw_200k_fs_2MHz.cf32", "cf32_le", None, 915e6),
        ("x_1M6.cu8", "cu8", None, None),
    ],
)
def test_names(name, format, rate_hz, center_hz):
    facts = parse_name(name)
    assert (facts.format, facts.sample_rate_hz, facts.center_hz) == (format, rate_hz, center_hz)


def test_inferences_are_reported(tmp_path):
    with open_recording(save(tmp_path, "g001_433.92M_250k.cu8")) as recording:
        assert recording.center_from_name
        assert [(capture.sample_start, capture.center_hz) for capture in recording.captures] == [(0, 433.92e6)]
        assert sum("comes from the file name" in note for note in recording.notes) == 3


def test_options_override_the_name(tmp_path):
    with open_recording(save(tmp_path, "g001_433.92M_250k.cu8"), format="cs16", sample_rate_hz=1e6) as recording:
        assert (recording.format, recording.sample_rate_hz, recording.sample_count) == ("ci16_le", 1e6, 32)
        assert sum("overrides" in note for note in recording.notes) == 2


def test_a_rate_in_the_name_is_not_taken_for_the_centre(tmp_path):
    with open_recording(save(tmp_path, "fm_2.4M.cu8"), sample_rate_hz=2.4e6) as recording:
        assert recording.center_hz is None


def test_prefix_forces_the_format(tmp_path):
    with open_recording("cs8:" + save(tmp_path, "x_250k.cu8")) as recording:
        assert recording.read(0, 1)[0] == -1 - 127j / 128


@pytest.mark.parametrize(
    ("name", "option"),
    [("x.raw", "--format.*--sample-rate"), ("x.cu8", "--sample-rate"), ("x_1k_2k.cu8", "ambiguous.*--sample-rate")],
)
def test_missing_facts_name_their_option(tmp_path, name, option):
    with pytest.raises(InputError, match=option):
        open_recording(save(tmp_path, name))


@pytest.mark.parametrize("name", ["x_250k.cu8", "x.wav", "x.sigmf", "x.sigmf-meta"])
@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "empty"),
        (b"\n\n<!DOCTYPE html>\n<title>caf\xc3\xa9</title>", "HTML"),
        ("<html></html>".encode("utf-16"), "HTML"),
        (b"version https://git-lfs.github.com/spec/v1\noid sha256:00\n", "Git LFS"),
        (b"404: Not Found", "text|JSON"),
    ],
)
def test_failed_downloads(tmp_path, name, content, cause):
    with pytest.raises(InputError, match=cause):
        open_recording(save(tmp_path, name, content))


def test_paths_that_are_no_recording(tmp_path):
    os.mkfifo(tmp_path / "pipe.cu8")
    causes = {
        str(tmp_path): "directory",
        str(tmp_path / "pipe.cu8"): "pipe",
        str(tmp_path / "absent.cu8"): "No such file",
        str(tmp_path / ("x" * 300)): "too long",
        "": "not the path",
        save(tmp_path, "x.cu8.gz", gzip.compress(bytes(100))): "unpack",
        save(tmp_path, "short.cu8", b"\x80"): "no whole",
    }
    for path, cause in causes.items():
        with pytest.raises(InputError, match=cause):
            open_recording(path, format="cu8", sample_rate_hz=1e6)


@pytest.mark.parametrize("content", [b"@ " * 500, b"\x7f\x7e" * 500, bytes(1000)])
def test_constant_samples_are_not_text(tmp_path, content):
    with open_recording(save(tmp_path, "x_250k.cs8", content)) as recording:
        assert recording.sample_count == 500


def test_random_access_up_to_the_last_whole_sample(tmp_path):
    values = np.random.default_rng(1).integers(-32768, 32768, 200_000).astype("<i2")
    expected = (values / 32768).view(np.complex128)
    with open_recording(save(tmp_path, "x_250k.cs16", values.tobytes() + b"abc")) as recording:
        assert any("mid-sample" in note for note in recording.notes)
        for start, count in [(99_990, 50), (3, 70_000), (100_000, 1), (200_000, 1), (5, 0)]:
            np.testing.assert_array_equal(recording.read(start, count), expected[start : start + count])


def test_a_file_that_shrinks(tmp_path):
    path = save(tmp_path, "x_250k.cu8")
    with open_recording(path) as recording:
        os.truncate(path, 10)
        with pytest.raises(RunError, match="shorter"):
            recording.read(0, 64)


def test_memory_does_not_grow_with_length(tmp_path):
    path = save(tmp_path, "x_250k.cs16")
    os.truncate(path, 2**33)
    tracemalloc.start()
    try:
        with open_recording(path) as recording:
            assert len(recording.read(2**31 - 1000, 5000)) == 1000
        assert tracemalloc.get_traced_memory()[1] < 2**20
    finally:
        tracemalloc.stop()
