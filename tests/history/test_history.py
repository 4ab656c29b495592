"""A history against known air, and what must not be lost."""

import csv
import shutil
import sqlite3
import subprocess
from contextlib import closing

import numpy as np
import pytest
from air import CHANNELS, granted, messages_of, times_s, user, with_noise
from matplotlib.image import imread
from support import COMMAND, DATA, cli, running, sense, wait_for

from sdr_sense import InputError
from sdr_sense.history.database import open_to_read
from sdr_sense.history.reader import bands_in, records_of
from sdr_sense.report.history import report_history
from sdr_sense.report.history_plot import Picture, time_axis

SMALL = "--channels", 4, "--front-end", "filterbank", "--seed", 1


def query(path, sql):
    with closing(sqlite3.connect(path)) as database, database:
        return database.execute(sql).fetchall()


def rows_of(path):
    with path.open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def totals_of(path):
    """Each figure, as an array over the channels."""
    report_history(path, path.parent)
    rows = rows_of(path.parent / "occupancy.csv")
    return {name: np.array([float(row[name] or "nan") for row in rows]) for name in list(rows[0])[6:-1]}


def bursty_air():
    """Channel 2 has 10 bursts of 30 ms at 20 dB in 2 s, and channel 5 is always on at 12 dB."""
    rng, t_s = np.random.default_rng(0), times_s(2.0)
    is_on = (t_s + 0.093) % 0.2 < 0.03
    return with_noise(rng, user(rng, len(t_s), 2, 20) * is_on + user(rng, len(t_s), 5, 12))


def test_with_the_watch_every_figure_is_that_of_the_air(tmp_path):
    path, samples = tmp_path / "h.db", bursty_air()
    messages = messages_of(samples, run={"history": str(path), "history_period_s": 0.4})
    totals = totals_of(path)
    assert totals["heard_share"] == pytest.approx(1, abs=0.002)
    assert totals["occupancy"] == pytest.approx([0, 0, 0.15, 0, 0, 1, 0, 0], abs=0.005)
    assert totals["bursts"].tolist() == [0, 0, 10, 0, 0, 1, 0, 0]
    assert (totals["mean_burst_s"][2], totals["longest_burst_s"][2]) == pytest.approx((0.03, 0.03), rel=0.05)
    assert totals["mean_level_db"][[2, 5]] == pytest.approx([20, 12], abs=0.5)
    assert totals["granted_share"] == pytest.approx(granted(messages, len(samples)).mean(axis=1), abs=1e-3)
    periods = rows_of(tmp_path / "history.csv")
    assert [float(row["length_s"]) for row in periods] == pytest.approx([0.4] * 5 * CHANNELS, abs=1e-5)


@pytest.mark.parametrize("front_end", ["filterbank", "digital"])
def test_without_the_watch_it_says_how_little_was_heard(tmp_path, front_end):
    path = tmp_path / "h.db"
    messages_of(bursty_air(), front_end, sensing={"watch": False}, run={"history": str(path)})
    totals = totals_of(path)
    assert 0 < totals["heard_share"][0] < 0.2
    assert totals["occupancy"] == pytest.approx([0, 0, 0.15, 0, 0, 1, 0, 0], abs=0.1)
    assert totals["mean_level_db"][5] == pytest.approx(12, abs=1)


@pytest.mark.parametrize("dead", [np.nan, 0.0])
@pytest.mark.parametrize("watch", [True, False])
def test_a_dead_input_is_not_a_free_band(tmp_path, dead, watch):
    path, samples = tmp_path / "h.db", bursty_air()
    samples[len(samples) // 2 :] = dead
    messages_of(samples, sensing={"watch": watch}, run={"history": str(path)})
    totals = totals_of(path)
    assert totals["occupancy"][5] == pytest.approx(1, abs=0.01)
    assert totals["heard_share"].max() < 0.51


def test_an_unbroken_run_has_no_gap_in_its_picture_whatever_its_periods(tmp_path):
    sense(*SMALL, "--intervals", 30, "--history", tmp_path / "h.db", "--set", "run.history_period_s=50ms")
    with open_to_read(tmp_path / "h.db") as database:
        (band,) = bands_in(database)
        picture = Picture(band, time_axis(database, band))
        for records in records_of(database, picture.band):
            picture.add(records)
    assert np.isfinite(picture.panels()[0][1]).all()
    assert picture.span_s == pytest.approx(1.2, abs=1e-5)


def test_one_file_cannot_be_both_history_and_log(tmp_path):
    with pytest.raises(InputError, match="a file of its own"):
        sense(*SMALL, "--intervals", 1, "--history", tmp_path / "x", "--events", tmp_path / "x")


def test_runs_add_to_one_file_and_each_band_stays_apart(tmp_path):
    path = tmp_path / "h.db"
    for channels in 4, 4, 2:
        sense(*SMALL, "--channels", channels, "--intervals", 3, "--history", path)
    assert query(path, "SELECT band, count(*) FROM periods GROUP BY band") == [(1, 6), (2, 3)]
    cli("report", path, "--out", tmp_path / "out")
    assert [row["band"] for row in rows_of(tmp_path / "out/occupancy.csv")] == list("111122")
    assert imread(tmp_path / "out/history.png").std() > 0.1


def test_it_survives_kill_9_and_can_be_read_while_it_grows(tmp_path):
    path = tmp_path / "h.db"
    with running("run", *SMALL, "--no-pace", "--publish", "none", "--history", path, "--set=run.history_period_s=40ms"):

        def periods():
            try:
                report_history(path, tmp_path)
            except InputError:
                return 0
            return len(rows_of(tmp_path / "history.csv")) // 4

        before = wait_for(periods, patience_s=200)
    assert query(path, "PRAGMA integrity_check") == [("ok",)]
    assert query(path, "SELECT DISTINCT count(channel) FROM periods LEFT JOIN activity ON period = id GROUP BY id") == [
        (4,)
    ]
    killed = periods()
    sense(*SMALL, "--intervals", 2, "--history", path)
    assert before <= killed == periods() - 2


def test_names_stay_text(tmp_path):
    names = ["=1+1", "$\\frac{$", "'); DROP TABLE bands; --", "<b>x</b>"]
    listed = ", ".join(f"'''{name}'''" for name in names)
    options = "--set", f"band.names=[{listed}]", "--set", "stream.sensor_id=@me $x^$"
    sense(*SMALL, *options, "--intervals", 1, "--history", tmp_path / "h.db")
    report_history(tmp_path / "h.db", tmp_path)
    for table in "history.csv", "occupancy.csv":
        rows = rows_of(tmp_path / table)
        assert [row["name"] for row in rows] == ["'=1+1", *names[1:]]
        assert rows[0]["sensor_id"] == "'@me $x^$"


def test_the_sample_of_version_1_opens_whole_and_can_be_added_to(tmp_path):
    path = shutil.copy(DATA / "history-v1.db", tmp_path / "h.db")
    totals = totals_of(path)
    assert totals["occupancy"] == pytest.approx([0, 1, 0, 0], abs=0.01)
    assert totals["mean_level_db"][1] == pytest.approx(15, abs=0.5)
    sense(*SMALL, "--intervals", 1, "--history", path)
    assert query(path, "SELECT band, count(*) FROM periods GROUP BY band") == [(1, 6)]


@pytest.mark.parametrize(
    ("change", "cause"),
    [("PRAGMA user_version = 2", "upgrade sdr-sense"), ("PRAGMA application_id = 7", "another program's database")],
)
def test_a_database_that_is_not_ours_is_refused_and_left_alone(tmp_path, change, cause):
    path = shutil.copy(DATA / "history-v1.db", tmp_path / "h.db")
    query(path, change)
    before = path.read_bytes()
    with pytest.raises(InputError, match=cause):
        sense(*SMALL, "--intervals", 1, "--history", path)
    with pytest.raises(InputError, match=cause):
        report_history(path, tmp_path)
    assert path.read_bytes() == before


def test_another_kind_of_file_is_never_overwritten(tmp_path):
    (path := tmp_path / "notes.txt").write_text("mine")
    with pytest.raises(InputError, match="is not a history"):
        sense(*SMALL, "--intervals", 1, "--history", path)
    assert path.read_text() == "mine"


@pytest.mark.parametrize(
    "damage",
    [
        "UPDATE activity SET busy_s = 'x'",
        "UPDATE periods SET start_unix_s = 1e300",
        "UPDATE periods SET start_unix_s = 'x'",
        "DELETE FROM channels",
        "DROP TABLE activity",
    ],
)
def test_damage_is_an_error_that_leaves_the_last_report(tmp_path, damage):
    path = shutil.copy(DATA / "history-v1.db", tmp_path / "h.db")
    (tmp_path / "history.csv").write_text("the last")
    query(path, damage)
    with pytest.raises(InputError, match=r"damaged|cannot read"):
        report_history(path, tmp_path)
    assert (tmp_path / "history.csv").read_text() == "the last"


def two_runs_days_apart(path):
    for _ in range(2):
        sense(*SMALL, "--intervals", 10, "--history", path)
    query(path, "UPDATE periods SET start_unix_s = 1772366400 + 0.04 * (id - 1) + 3 * 86400 * (id > 10)")


def test_radios_are_kept_apart_unless_their_sensors_share_a_name(tmp_path):
    for name in "ab":
        (1e-3 * bursty_air()[:200_000]).astype(np.complex64).tofile(tmp_path / f"{name}.cf32")
    band = "--sample-rate", "1M", "--center", "1G", "--channels", 8
    for file, options, bands in ("default.db", [], 2), ("named.db", ["--sensor-id", "roof"], 1):
        for name in "aba":
            sense(tmp_path / f"{name}.cf32", *band, "--history", tmp_path / file, *options)
        report_history(tmp_path / file, tmp_path)
        assert len({(row["band"], row["radio"]) for row in rows_of(tmp_path / "occupancy.csv")}) == bands
    assert rows_of(tmp_path / "occupancy.csv")[0]["sensor_id"] == "roof"


def test_short_runs_that_lie_days_apart_fill_the_picture(tmp_path):
    two_runs_days_apart(tmp_path / "h.db")
    with open_to_read(tmp_path / "h.db") as database:
        axis = time_axis(database, *bands_in(database))
    assert np.diff(axis.places_s)[::2].sum() / axis.places_s[-1] > 0.9
    report_history(tmp_path / "h.db", tmp_path)
    colours = imread(tmp_path / "history.png")[100:500, -200:-50, :3]  # of the share that was heard
    assert np.mean(colours[..., 2] > colours[..., 0] + 0.2) > 0.9


@pytest.mark.parametrize(
    ("options", "days"),
    [
        (["--to", "2026-03-01"], {"01"}),
        (["--from", "2026-03-02 00:00"], {"04"}),
        (["--from", "2026-03-01"], {"01", "04"}),
    ],
)
def test_from_and_to_choose_the_periods(tmp_path, options, days):
    two_runs_days_apart(tmp_path / "h.db")
    cli("report", tmp_path / "h.db", "--out", tmp_path, *options)
    assert {row["start_utc"][8:10] for row in rows_of(tmp_path / "history.csv")} == days


def test_a_range_without_periods_says_what_the_history_holds(tmp_path):
    two_runs_days_apart(tmp_path / "h.db")
    assert (
        "runs from 2026-03-01" in cli("report", tmp_path / "h.db", "--out", tmp_path, "--from", "-2h", status=2).stderr
    )


def test_a_history_on_a_read_only_disk_is_reported(tmp_path):
    disk = tmp_path / "disk"
    disk.mkdir()
    sense(*SMALL, "--intervals", 10, "--history", disk / "h.db")
    mounted = ["unshare", "--map-root-user", "--mount", "sh", "-c", 'mount --bind -r "$0" "$0" && "$@"', disk]
    if shutil.which("unshare") is None or subprocess.run([*mounted, "true"], capture_output=True).returncode:
        pytest.skip("a folder cannot be mounted read-only here")
    subprocess.run([*mounted, *COMMAND, "report", disk / "h.db", "--out", tmp_path], check=True, timeout=240)
    assert len(rows_of(tmp_path / "history.csv")) == 40
