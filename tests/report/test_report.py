"""Reports and SigMF annotations from logs of decisions."""

import csv
import json

import pytest
import sigmf
from messages import grant, withdrawal
from support import cli

from sdr_sense import InputError
from sdr_sense.cli.parser import build_parser
from sdr_sense.cli.report import main
from sdr_sense.report.log import MAX_LINE_CHARACTERS, read_log


def line(seq=0, states="IBBB?", groups=([0], [1], [2, 3]), **fields):
    tests = [{"channels": group, "energy": 9 if states[group[0]] == "B" else 1, "threshold": 2} for group in groups]
    decision = {"version": 1, "sensor_id": "s", "run_id": "r", "seq": seq, "expires_unix_ns": 0, "flags": []}
    decision |= {"start_s": seq / 10, "sensed_s": seq / 10, "end_s": (seq + 1) / 10, "tests": tests, "p_idle": []}
    decision |= {"first_center_hz": 1e6, "channel_width_hz": 100, "states": states}
    decision["idle"] = [i for i, state in enumerate(states) if state == "I"]
    return json.dumps(decision | fields, ensure_ascii=False) + "\n"


def table(folder):
    return list(csv.DictReader((folder / "occupancy.csv").read_text().splitlines()))


@pytest.fixture
def log(tmp_path):
    return tmp_path / "log.jsonl"


@pytest.fixture
def report(log, tmp_path):
    def run(text, *options):
        log.write_text(text)
        main(build_parser().parse_args(["report", str(log), "--out", str(tmp_path / "out"), *map(str, options)]))
        return tmp_path / "out"

    return run


@pytest.fixture
def recording(tmp_path):
    meta = tmp_path / "air.sigmf-meta"
    fields = {"core:version": "1.2.0", "core:datatype": "ci8", "core:sample_rate": 1000, "core:offset": 50}
    document = {
        "global": fields | {"core:author": "someone"},
        "captures": [{"core:sample_start": 50, "core:frequency": 1e6}],
        "annotations": [{"core:sample_start": 200, "core:sample_count": 5, "core:label": "theirs"}],
    }
    meta.write_text(json.dumps(document))
    meta.with_suffix(".sigmf-data").write_bytes(bytes(range(250)) * 8)
    return meta


def test_a_busy_group_is_not_a_busy_channel_and_bands_stay_apart(report):
    rows = table(report(line() + line(states="B", groups=[[0]]) + line(1, "IIII?")))
    columns = ("band", "intervals", "looked", "occupancy_min", "occupancy_max")
    assert [tuple(row[column] for column in columns) for row in rows] == [
        ("1", "2", "2", "0.0", "0.0"),
        ("1", "2", "2", "0.5", "0.5"),
        ("1", "2", "2", "0.0", "0.5"),
        ("1", "2", "2", "0.0", "0.5"),
        ("1", "2", "0", "", ""),
        ("2", "1", "1", "1.0", "1.0"),
    ]


def test_names_stay_text_in_a_log_from_stdin(tmp_path):
    names = ["=1+1", "<script>", r"$\nonsense{$", "信道", "e"]
    done = cli("report", "-", "--out", tmp_path, input=line(names=names, sensor_id=r"$\bad$"))
    assert [row["name"] for row in table(tmp_path)] == ["'=1+1", *names[1:]]
    assert (tmp_path / "occupancy.png").read_bytes().startswith(b"\x89PNG") and "Warning" not in done.stderr


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("cut_bytes", [0, 21])
def test_encodings_and_a_cut_off_last_line(log, encoding, cut_bytes, monkeypatch):
    warnings = []
    monkeypatch.setattr("sdr_sense.report.log._log.warning", warnings.append)
    raw = (line(names=["é"]) + "\n" + line(1, names=["é"])).replace("\n", "\r\n").encode(encoding)
    log.write_bytes(raw[: len(raw) - cut_bytes])
    assert [grid.names for grid, _ in read_log(log)] == [("é",)] * (1 if cut_bytes else 2)
    assert ["line 3" in warning for warning in warnings] == ([True] if cut_bytes else [])


@pytest.mark.parametrize(
    "damage",
    [b'{"version":\n', b"{}", b"\xff\n", line(channel_width_hz=0).encode(), b"x" * (MAX_LINE_CHARACTERS + 1)],
    ids=["broken", "no decision", "not text", "no band", "too long"],
)
def test_damage_names_its_line(log, damage):
    log.write_bytes(line().encode() + damage)
    with pytest.raises(InputError, match="line 2 is"):
        list(read_log(log))


def test_annotations_are_merged_sorted_and_offset(report, recording):
    before = recording.read_bytes()
    out = report("".join(line(seq, "B?", [[0]]) for seq in (0, 1, 3)), "--annotate", recording)
    result = sigmf.fromfile(str(out / "air-annotated.sigmf-meta"))
    result.validate()
    found = json.loads((out / "air-annotated.sigmf-meta").read_text())["annotations"]
    spans = [(a["core:sample_start"], a["core:sample_count"], a["core:label"]) for a in found]
    assert spans == [(50, 200, "busy"), (200, 5, "theirs"), (350, 100, "busy")]
    assert (found[0]["core:freq_lower_edge"], found[0]["core:freq_upper_edge"]) == (1e6 - 50, 1e6 + 50)
    assert result.get_global_field("core:author") == "someone" and recording.read_bytes() == before
    assert (out / "air-annotated.sigmf-data").read_bytes() == recording.with_suffix(".sigmf-data").read_bytes()


def test_a_bare_file_becomes_sigmf(report, recording):
    bare = recording.with_suffix(".sigmf-data").rename(recording.with_name("bare.bin"))
    out = report(line(), "--annotate", bare, "--format", "cu8", "--sample-rate", "1k")
    result = sigmf.fromfile(str(out / "bare-annotated.sigmf-meta"))
    result.validate()
    assert result.get_captures()[0]["core:frequency"] == 1e6 + 200 and len(result.get_annotations()) == 4


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "holds no decision"),
        (line() + line(1, run_id="other"), "one run"),
        (line(10), "lasts 1 s"),
        (line(first_center_hz=2e6), "outside"),
    ],
    ids=["empty", "two runs", "too long", "another band"],
)
def test_a_log_of_something_else_is_refused(report, recording, text, cause):
    with pytest.raises(InputError, match=cause):
        report(text, "--annotate", recording)


def test_a_recording_of_spans_is_refused(report, tmp_path):
    log = cli("run", "--intervals", 1, "--publish", "none", "--json", "--record", tmp_path / "spans").stdout
    with pytest.raises(InputError, match="only the spans"):
        report(log, "--annotate", tmp_path / "spans")


def test_a_withdrawal_is_counted_and_ends_its_idle_annotation(report, recording):
    def event(seq, run_id="r"):
        return json.dumps(withdrawal(seq, [0, 99], at_s=0.15, run_id=run_id, topic="withdraw")) + "\n"

    out = report(event(7) + line() + line(1) + event(1) + event(1, "another") + line(2), "--annotate", recording)
    assert [row["withdrawn"] for row in table(out)] == ["1", "0", "0", "0", "0"]
    annotations = json.loads((out / "air-annotated.sigmf-meta").read_text())["annotations"]
    ours = [a for a in annotations if a.get("core:comment") == "channel 0"]
    spans = [(a["core:label"], a["core:sample_start"], a["core:sample_count"]) for a in ours]
    assert spans == [("idle", 50, 150), ("withdrawn", 200, 50), ("idle", 250, 100)]


def test_a_grant_starts_an_idle_annotation_again(report, recording):
    events = [withdrawal(1, [0], at_s=0.12, topic="withdraw"), grant(1, [0], at_s=0.15, until_s=0.25, topic="grant")]
    events += [withdrawal(1, [0], at_s=0.17, topic="withdraw")]
    log = line() + line(1) + "".join(json.dumps(event | {"run_id": "r"}) + "\n" for event in events)
    out = report(log, "--annotate", recording)
    assert table(out)[0]["withdrawn"] == "1"
    annotations = json.loads((out / "air-annotated.sigmf-meta").read_text())["annotations"]
    spans = [(a["core:label"], a["core:sample_count"]) for a in annotations if a.get("core:comment") == "channel 0"]
    assert spans == [("idle", 120), ("withdrawn", 30), ("idle", 20), ("withdrawn", 30)]
