import json

import msgspec
import pytest
import sigmf
from support import DATA, essence, sense, sensor_for

from sdr_sense import InputError

SMALL = ["--channels", 10, "--channel-width", "30k", "--interval", "7ms", "--min-snr", 8, "--seed", 5]


@pytest.mark.parametrize("front_end", ["digital", "filterbank", "analog"])
def test_a_replay_needs_no_settings_and_decides_the_same(tmp_path, front_end):
    live = sense(*SMALL, "--front-end", front_end, "--intervals", 60, "--record", tmp_path / "a")
    assert any(decision.idle for decision in live)
    sigmf.fromfile(tmp_path / "a.sigmf-meta").validate()
    assert essence(sense("--radio", f"file:{tmp_path}/a", "--record", tmp_path / "b.sigmf-data")) == essence(live)
    assert essence(sense("--radio", f"file:{tmp_path}/b.sigmf-meta", "--seed", 5)) == essence(live)
    assert len(list(tmp_path.iterdir())) == 4


def test_an_unbroken_recording_replays_with_other_settings_but_spans_do_not(tmp_path):
    sense(*SMALL, "--front-end", "digital", "--intervals", 10, "--record", tmp_path / "whole")
    assert len(sense("--radio", f"file:{tmp_path}/whole", "--front-end", "filterbank", "--interval", "14ms")) == 5
    sense(*SMALL, "--intervals", 10, "--record", tmp_path / "spans")
    with pytest.raises(InputError, match=r"sensing\.front_end was 'analog'"):
        sense("--radio", f"file:{tmp_path}/spans", "--front-end", "digital")


def test_a_recording_is_never_overwritten(tmp_path):
    (tmp_path / "a.sigmf-data").write_text("precious")
    with pytest.raises(InputError, match="exists already"):
        sense(*SMALL, "--record", tmp_path / "a")
    assert (tmp_path / "a.sigmf-data").read_text() == "precious"


def test_a_run_that_fails_keeps_what_it_recorded(tmp_path):
    with pytest.raises(KeyError), sensor_for(*SMALL, "--front-end", "digital", "--record", tmp_path / "a") as sensor:
        for decision in sensor.decisions():
            if decision.seq == 3:
                raise KeyError
    assert len(sense("--radio", f"file:{tmp_path}/a")) >= 3


def test_a_newer_format_is_refused(tmp_path):
    sense(*SMALL, "--front-end", "digital", "--intervals", 2, "--record", tmp_path / "a")
    meta = json.loads((tmp_path / "a.sigmf-meta").read_text())
    meta["global"]["sdr_sense:session"]["version"] = 99
    (tmp_path / "a.sigmf-meta").write_text(json.dumps(meta))
    with pytest.raises(InputError, match="version 99"):
        sense("--radio", f"file:{tmp_path}/a")


@pytest.mark.parametrize("name", ["recording-v1", "spans-v1", "spans-v2", "unfinished-v2"])
def test_stored_samples_of_the_format_open_whole(name):
    stored = json.loads((DATA / f"{name}.sigmf-meta").read_text())["global"]["sdr_sense:session"]["settings"]
    with sensor_for("--radio", f"file:{DATA / name}") as sensor:
        in_force, decisions = msgspec.to_builtins(sensor.source.settings), list(sensor.decisions())
    for table, values in stored.items():
        assert json.loads(json.dumps(in_force[table])).items() >= values.items()
    assert len(decisions) == 4
    assert any(decision.idle for decision in decisions)
    assert not any(2 in decision.idle for decision in decisions)
