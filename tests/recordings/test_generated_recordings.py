"""Generated files read back as written. Damaged ones play or are refused with a cause."""

import copy
import json
import struct
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import DATA, JSON_VALUES, sense

from sdr_sense.errors import InputError, RunError
from sdr_sense.recordings.reader import open_recording

CODES = np.random.default_rng(0).integers(-3000, 3000, 4000).astype("<i2")
PLAIN = {
    "global": {
        "core:datatype": "ci16_le",
        "core:sample_rate": 1e4,
        "core:num_channels": 1,
        "core:offset": 0,
        "core:trailing_bytes": 0,
        "core:dataset": "a.sigmf-data",
    },
    "captures": [
        {"core:sample_start": 0, "core:frequency": 1e8, "core:header_bytes": 0},
        {"core:sample_start": 1000, "core:frequency": 1e8, "core:header_bytes": 4},
    ],
}
EXTREMES = st.sampled_from([0, -1, 5e-324, 1e-300, 1e-9, 0.5, 3, 4095, 2**31, 2**63, 10**30, 1e308, "", "7", None])


def places(node, path=()):
    children = node.items() if isinstance(node, dict) else enumerate(node[:3]) if isinstance(node, list) else ()
    for key, child in children:
        yield (*path, key)
        yield from places(child, (*path, key))


def changed(document, path, value):
    node = document = copy.deepcopy(document)
    for key in path[:-1]:
        node = node[key]
    node[path[-1]] = value
    return document


def plays_or_is_refused(path, *options):
    with suppress(InputError, RunError):
        for decision in sense("--radio", f"file:{path}", "--intervals", 3, *options):
            assert np.isfinite([decision.sensed_s, decision.first_center_hz, *decision.p_idle]).all()


@given(st.sampled_from(list(places(PLAIN))), EXTREMES | JSON_VALUES)
def test_any_value_in_sigmf(scratch, path, value):
    CODES.tofile(scratch / "a.sigmf-data")
    (scratch / "a.sigmf-meta").write_text(json.dumps(changed(PLAIN, path, value)))
    plays_or_is_refused(scratch / "a.sigmf-meta", "--channels", 2)


@pytest.mark.parametrize("name", ["spans-v1", "pluto-hopping-v1", "recording-v1", "spans-v2"])
@settings(max_examples=settings().max_examples // 2)
@given(st.data(), EXTREMES | JSON_VALUES)
def test_any_value_in_a_session(scratch, name, data, value):
    document = json.loads((DATA / f"{name}.sigmf-meta").read_text())
    path = data.draw(st.sampled_from([path for path in places(document) if "settings" not in path[:-1]]))
    (scratch / "b.sigmf-data").write_bytes((DATA / f"{name}.sigmf-data").read_bytes())
    (scratch / "b.sigmf-meta").write_text(json.dumps(changed(document, path, value)))
    plays_or_is_refused(scratch / "b.sigmf-meta")


@pytest.mark.parametrize("rate_hz", [5e-324, 1e-300, 0.5, 1e11])
def test_an_impossible_sample_rate_is_named(tmp_path, rate_hz):
    CODES.tofile(tmp_path / "a.sigmf-data")
    (tmp_path / "a.sigmf-meta").write_text(json.dumps(changed(PLAIN, ("global", "core:sample_rate"), rate_hz)))
    with pytest.raises(InputError, match="sample rate of"):
        sense("--radio", f"file:{tmp_path}/a")


def wav(rate_hz, cuts=()):
    def chunk(name, body):
        return name + struct.pack("<I", len(body)) + body + b"\0" * (len(body) % 2)

    fmt = chunk(b"fmt ", struct.pack("<HHIIHH", 1, 2, rate_hz, 4 * rate_hz, 4, 16))
    parts = np.split(CODES, sorted(2 * cut for cut in cuts))
    return chunk(b"RIFF", b"WAVE" + fmt + chunk(b"JUNK", b"odd").join(chunk(b"data", p.tobytes()) for p in parts))


@given(st.integers(1, 10**9), st.sets(st.integers(1, 1999), max_size=5), st.integers(0, 2000), st.integers(0, 2000))
def test_a_wav_reads_back_however_it_is_cut_into_chunks(scratch, rate_hz, cuts, start, count):
    (scratch / "a.wav").write_bytes(wav(rate_hz, cuts))
    with open_recording(str(scratch / "a.wav")) as recording:
        assert recording.sample_rate_hz == rate_hz
        assert np.array_equal(recording.read(start, count), (CODES / 32768).view(complex)[start : start + count])


@given(st.dictionaries(st.integers(0, 47), st.integers(0, 255), max_size=4), st.none() | st.integers(0, 9000))
def test_any_damage_to_a_wav(scratch, changes, length):
    content = bytearray(wav(10_000))
    for place, value in changes.items():
        content[place] = value
    (scratch / "a.wav").write_bytes(content[:length])
    plays_or_is_refused(scratch / "a.wav", "--center", "1M", "--channels", 2)
