"""The history, the report of a log and the dashboard all count time."""

import csv
import json

import msgspec
import numpy as np
import pytest
from air import RATE_HZ, times_s, user, with_noise
from support import cli, sense

from sdr_sense.dashboard.monitor import Monitor
from sdr_sense.report.log import read_log
from sdr_sense.stream.messages import Airtime, Decision, Grant, Withdrawal
from sdr_sense.stream.trust import Health

BUSY_SHARE = 0.05


def column(folder, name):
    with (folder / "occupancy.csv").open(newline="", encoding="utf-8") as file:
        return np.array([float(row[name] or "nan") for row in csv.DictReader(file)])


def run_on_bursts(folder, *options):
    """Channel 2 has a burst of 10 ms in every 200 ms, always between two tests."""
    rng, t_s = np.random.default_rng(0), times_s(1.2)
    samples = with_noise(rng, user(rng, len(t_s), 2, 20) * ((t_s - 0.095) % 0.2 < 0.01))
    (1e-3 * samples).astype(np.complex64).tofile(folder / "air.cf32")
    band = "--sample-rate", RATE_HZ, "--center", "1G", "--channels", 8
    sense(folder / "air.cf32", *band, "--events", folder / "log", *options)


@pytest.mark.parametrize("options", [[], ["--no-watch"], ["--front-end", "digital"]])
def test_a_log_and_a_history_of_one_run_give_the_same_shares(tmp_path, options):
    run_on_bursts(tmp_path, "--history", tmp_path / "h.db", *options)
    for source, out in ("log", "of_log"), ("h.db", "of_history"):
        assert "warning" not in cli("report", tmp_path / source, "--out", tmp_path / out).stderr
    log, history = tmp_path / "of_log", tmp_path / "of_history"
    assert column(log, "occupancy") == pytest.approx(column(history, "occupancy"), abs=1e-4, nan_ok=True)
    assert column(log, "granted_s") / 1.2 == pytest.approx(column(history, "granted_share"), abs=1e-4)
    if not options:
        assert column(log, "occupancy_min") == pytest.approx(BUSY_SHARE * (np.arange(8) == 2), abs=0.003)
        assert not column(log, "busy_alone").any()


@pytest.mark.parametrize(("has_airtime", "error"), [(True, 0.003), (False, 0.06)])
def test_the_dashboard_counts_the_time_of_bursts_that_no_test_heard(tmp_path, has_airtime, error):
    """A stream without airtime, such as a fused one, tells of a burst only by its withdrawal and the next grant."""
    run_on_bursts(tmp_path)
    monitor = Monitor()
    takers = {
        Decision: lambda decision: monitor.update(decision, None, Health()),
        Grant: monitor.grant,
        Withdrawal: monitor.withdraw,
        Airtime: monitor.add_airtime if has_airtime else lambda _: None,
    }
    for _, message in read_log(tmp_path / "log"):
        takers[type(message)](message)
    times = monitor.view().times
    assert times["length_s"] == pytest.approx(1.2)
    assert BUSY_SHARE - 0.003 < times["busy_s"][2] / 1.2 < BUSY_SHARE + error
    assert (times["busy_s"][6], times["granted_s"][6]) == pytest.approx((0, 1.2), abs=0.01)


def test_a_log_of_decisions_alone_says_what_it_lacks(tmp_path):
    lines = [json.dumps(msgspec.to_builtins(decision)) for decision in sense("--intervals", 3)]
    (tmp_path / "log").write_text("\n".join(lines))
    assert "between two tests are missing" in cli("report", tmp_path / "log", "--out", tmp_path).stderr
