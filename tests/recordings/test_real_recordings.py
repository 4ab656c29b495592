from pathlib import Path

import numpy as np
import pytest

from sdr_sense.errors import InputError
from sdr_sense.recordings.reader import open_recording

CAPTURES = Path(__file__).parents[3] / "shared" / "captures"
pytestmark = pytest.mark.skipif(not CAPTURES.is_dir(), reason="the real recordings in ../shared/captures are absent")


@pytest.mark.parametrize(
    ("name", "facts"),
    [
        ("V16-beacon-NB-IoT-uplink", ("ci16_le", 640e3, 832_344_126, 512_000)),
        ("rtlsdr_868.950M_1M6_samples2.cu8", ("cu8", 1.6e6, 868.95e6, 1_048_576)),
        ("20200813T065220Z_77500_pa0rdt_iq.wav", ("ci16_le", 12_001, 77_500, 356_352)),
    ],
)
def test_self_describing_files(name, facts):
    with open_recording(str(CAPTURES / name)) as recording:
        assert (recording.format, recording.sample_rate_hz, recording.center_hz, len(recording.read(0, 10**7))) == facts


@pytest.mark.parametrize("name", ["rf-100.900-1.raw", "f1871.75_s19.2_bw20_0.08s_hackrf_home.bin"])
def test_hackrf_files_need_options(name):
    with pytest.raises(InputError, match="--format"):
        open_recording(str(CAPTURES / name))
    with open_recording(str(CAPTURES / name), format="ci8", sample_rate_hz=1e7) as recording:
        assert recording.center_hz is None
        expected = np.fromfile(CAPTURES / name, np.int8) / 128
        np.testing.assert_array_equal(recording.read(0, 10**7).view(np.float32), expected)


def test_samples_agree_with_the_sigmf_library():
    path = str(CAPTURES / "V16-beacon-NB-IoT-uplink.sigmf-meta")
    expected = pytest.importorskip("sigmf.sigmffile").fromfile(path).read_samples()
    with open_recording(path) as recording:
        np.testing.assert_array_equal(recording.read(0, 10**7), expected)


def test_kiwisdr_chunks_are_joined_without_their_headers():
    path = CAPTURES / "20200813T065220Z_77500_pa0rdt_iq.wav"
    blocks = np.fromfile(path, [("headers", "V26"), ("values", "<i2", 1024)], offset=36)
    with open_recording(str(path)) as recording:
        np.testing.assert_array_equal(recording.read(0, 10**7).view(np.float32), blocks["values"].ravel() / 32768)


@pytest.mark.parametrize(
    ("name", "facts"),
    [
        ("r2cloud.sigmf-meta", ("cu8", 240e3, 437_444_309, 127.5 / 128)),
        ("sdrangel_7.13_pluto.sigmf-meta", ("ci32_le", 7.68e6, 763.45e6, 1 - 2**-23)),
    ],
)
def test_real_metadata(tmp_path, name, facts):
    (tmp_path / "x.sigmf-meta").symlink_to(CAPTURES / "sigmf_meta" / name)
    (tmp_path / "x.sigmf-data").write_bytes(bytes(80))
    with open_recording(str(tmp_path / "x")) as recording:
        assert (recording.format, recording.sample_rate_hz, recording.center_hz, recording.clip_level) == facts
