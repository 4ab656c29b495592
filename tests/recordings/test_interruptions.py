"""A recording replays however its run ended."""

import errno
import json
import os
import resource
import shutil

import pytest
from support import cli, essence, running, sense, sensor_for

from sdr_sense import InputError
from sdr_sense.errors import RunError
from sdr_sense.recordings import writer

BAND = ["--channels", 4, "--channel-width", "20k", "--interval", "50ms", "--seed", 1]
FRONT_ENDS = pytest.mark.parametrize("front_end", ["analog", "digital"])


def assert_replays(path, lines):
    """All but the last second of what the run printed."""
    printed = [json.loads(line) for line in lines if line.endswith("\n")]
    replayed = sense("--radio", f"file:{path}")
    assert replayed[-1].end_s >= printed[-1]["end_s"] - 1
    for decision, original in zip(replayed, printed, strict=False):
        assert (decision.seq, decision.states, decision.p_idle) == tuple(map(original.get, ("seq", "states", "p_idle")))


@FRONT_ENDS
@pytest.mark.parametrize("pace", ["--pace", "--no-pace"])
def test_after_kill_9(tmp_path, front_end, pace):
    options = [*BAND, "--front-end", front_end, pace, "--json", "--publish", "none", "--record", tmp_path / "a"]
    with running("run", *options) as sensor:
        lines = [sensor.stdout.readline() for _ in range(30)]
        sensor.kill()
        lines += sensor.stdout.readlines()
    assert_replays(tmp_path / "a", lines)


@FRONT_ENDS
def test_under_a_size_limit(tmp_path, front_end):
    limit = {"analog": 200_001, "digital": 3_000_001}[front_end]
    options = [*BAND, "--front-end", front_end, "--no-pace", "--json", "--publish", "none", "--record", tmp_path / "a"]
    done = cli("run", *options, status=1, preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (limit, limit)))
    assert "File too large" in done.stderr
    assert_replays(tmp_path / "a", done.stdout.splitlines(keepends=True))


@FRONT_ENDS
def test_a_disk_that_fills_at_any_byte(tmp_path, monkeypatch, front_end):
    options = [*BAND, "--front-end", front_end, "--intervals", 12]
    whole = essence(sense(*options, "--record", tmp_path / "whole"))
    size = (tmp_path / "whole.sigmf-data").stat().st_size
    for room in range(size // 5, size, size // 23):
        left, decided = [room], []

        def write_some(descriptor, data, left=left):
            data = bytes(data)
            os.write(descriptor, data[: left[0]])
            if len(data) > left[0]:
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
            left[0] -= len(data)

        monkeypatch.setattr(writer, "write_all", write_some)
        with pytest.raises(RunError, match="No space"), sensor_for(*options, "--record", tmp_path / str(room)) as run:
            decided.extend(run.decisions())
        replayed = essence(sense("--radio", f"file:{tmp_path}/{room}"))
        assert replayed == whole[: len(replayed)]
        assert len(replayed) >= len(decided) - 3


def test_a_disk_too_full_for_the_final_metadata(tmp_path, monkeypatch):
    def no_space(*_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with pytest.raises(RunError, match="kept"), sensor_for(*BAND, "--intervals", 9, "--record", tmp_path / "a") as run:
        live = list(run.decisions())
        monkeypatch.setattr(writer, "atomic_write", no_space)
    assert essence(sense("--radio", f"file:{tmp_path}/a")) == essence(live)


def test_a_journal_cut_anywhere_gives_the_intervals_before_the_cut(tmp_path, monkeypatch):
    monkeypatch.setattr(writer.Writer, "close", lambda _: None)
    live = essence(sense(*BAND, "--intervals", 4, "--record", tmp_path / "a"))
    journal = (tmp_path / "a.sigmf-journal").read_bytes()
    for length in range(journal.index(b"\n") + 1, len(journal), 61):
        (tmp_path / "a.sigmf-journal").write_bytes(journal[:length])
        assert essence(sense("--radio", f"file:{tmp_path}/a")) == live[: journal[:length].count(b"\n")]
    shutil.move(tmp_path / "a.sigmf-journal", tmp_path / "elsewhere")
    with pytest.raises(InputError, match=r"a\.sigmf-journal"):
        sense("--radio", f"file:{tmp_path}/a")


def test_of_two_runs_with_one_name_the_later_is_refused(tmp_path, monkeypatch):
    paths = writer.recording_paths(str(tmp_path / "a"))
    with sensor_for(*BAND, "--intervals", 3, "--record", tmp_path / "a") as first:
        with pytest.raises(InputError, match="exists already"):
            sensor_for(*BAND, "--record", tmp_path / "a")
        # As if the other had looked before this one created its files.
        monkeypatch.setattr("sdr_sense.radios.recorded.recording_paths", lambda _: paths)
        monkeypatch.setattr(writer, "recording_paths", lambda _: paths)
        with pytest.raises(InputError, match="exists already"):
            sensor_for(*BAND, "--record", tmp_path / "a")
        live = list(first.decisions())
    assert essence(sense("--radio", f"file:{tmp_path}/a")) == essence(live)
