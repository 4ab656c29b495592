import pytest
from support import DATA, sense

from sdr_sense import InputError
from sdr_sense.settings.reading import assignment, load_settings, read_toml

SAMPLE = DATA / "settings-v1.toml"


def settings(*assignments):
    return load_settings(map(assignment, assignments))


def test_the_stored_sample_runs_and_options_override_it():
    (decision,) = sense(SAMPLE, "--intervals", 1, "--channels", 6)
    assert (decision.sensor_id, decision.first_center_hz, decision.end_s) == ("Zürich roof", 2.4e9 - 62500, 0.01)
    assert decision.states[2] == "B"


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
def test_files_read_the_same_however_they_were_saved(tmp_path, encoding):
    text = SAMPLE.read_text("utf-8").replace("[band]", "[Band]").replace('"digital"', '"DIGITAL"').replace("\n", "\r\n")
    (tmp_path / "a.toml").write_bytes(text.encode(encoding))
    assert load_settings([read_toml(tmp_path / "a.toml")]) == load_settings([read_toml(SAMPLE)])


@pytest.mark.parametrize(
    ("text", "hz"), [("915M", 915e6), ("2.4GHz", 2.4e9), ("200k", 2e5), ("5.8e9", 5.8e9), ("433.92 mhz", 433_920_000)]
)
def test_frequencies(text, hz):
    assert settings(f"band.center_hz={text}").band.center_hz == hz


def test_text_stays_text():
    assert settings("stream.sensor_id=007e1").stream.sensor_id == "007e1"
    assert settings("stream.sensor_id=42").stream.sensor_id == "42"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("band.chanels=4", "did you mean 'band.channels'"),
        ("band.center=1G", "did you mean 'band.center_hz'"),
        ("min_snr=3", "did you mean 'sensing.min_snr_db'"),
        ("band.zzz=3", "choose from .*center_hz, channels"),
        ("band.channels=0", "band.channels: expected a whole number >= 1"),
        ("band.channels=2.5", "expected a whole number, got a number"),
        ("sensing.interval_s=10MHz", "a time such as 10ms"),
        ("sensing.min_snr_db=nan", "sensing.min_snr_db"),
        ("sensing.policy=best", "choose from .*greedy"),
        ("band=3", "expected a table"),
        ("band.channels", "section.key=value"),
    ],
)
def test_a_mistake_is_explained(text, message):
    with pytest.raises(InputError, match=message):
        settings(text)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"version = 2", "upgrade"),
        (b"a = 915M", "line 1"),
        (b"\n# caf\xe9", "line 2"),
        (b"#" * 2**21, "limit of 1 MiB"),
    ],
    ids=["newer", "unquoted", "latin-1", "huge"],
)
def test_a_bad_file_is_explained(tmp_path, content, message):
    (tmp_path / "a.toml").write_bytes(content)
    with pytest.raises(InputError, match=message):
        read_toml(tmp_path / "a.toml")
