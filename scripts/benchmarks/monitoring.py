"""What the dashboard costs the sensor, and what a long history takes."""

import importlib
import socket
import sys
import time
from pathlib import Path
from typing import IO

import numpy as np

from benchmarks.common import SENSOR, Report, free_endpoint, on_core, peak_mb, recording, started

_ROUNDS, _ROUND_LINES = 30, 1  # the host's speed wanders, so open and closed take turns
_RATE_HZ, _INTERVAL_S = 61.44e6, 0.01
_DAY_S = 86400
_SUBSCRIBER = """
import sys, zmq
socket = zmq.Context().socket(zmq.SUB)
socket.subscribe(b"")
socket.connect(sys.argv[1])
while True:
    socket.recv()
"""


def dashboard(report: Report, folder: Path) -> None:
    """The sensor goes flat out on one core. The dashboard and Chromium have the other.

    A sensor with no subscriber sends nothing at all. So a subscriber that does nothing is timed too.
    """
    sys.path.insert(0, str(Path(__file__).parents[2] / "tests"))
    browser = importlib.import_module("browser").browser

    endpoint = free_endpoint()
    replay = [*recording(folder / "band", _RATE_HZ, 48, 960e3, 1.0), "--interval", _INTERVAL_S, "--loop"]
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    rates = []
    with on_core(0), started([*SENSOR, *replay, "--publish", endpoint]) as sensor, on_core(-1):
        lines = sensor.stdout
        assert lines is not None
        with browser(folder / "chromium") as page:

            def without_and_with_dashboard() -> tuple[float, float]:
                closed = _samples_per_s(lines)
                with started([*SENSOR, "dashboard", endpoint, "--port", port]):
                    while "Live" not in page.text("headline"):
                        page.call("Page.navigate", url=f"http://127.0.0.1:{port}/")
                        time.sleep(0.5)
                    opened = _samples_per_s(lines)
                    page.call("Page.navigate", url="about:blank")
                return closed, opened

            for _ in range(_ROUNDS):
                alone = without_and_with_dashboard()
                with started([sys.executable, "-c", _SUBSCRIBER, endpoint]):
                    rates.append([*alone, *without_and_with_dashboard()])
    unheard, dashboard_only, subscribed, both = np.transpose(rates)
    for name, before, after, has_target in (
        ("an open dashboard, as the only subscriber", unheard, dashboard_only, True),
        ("a subscriber that does nothing", unheard, subscribed, False),
        ("an open dashboard, beside that subscriber", subscribed, both, True),
    ):
        low, median, high = np.percentile(1 - after / before, [25, 50, 75])
        value = f"{median:.1%}, quartiles {low:.1%} and {high:.1%}, of {np.median(before) / 1e6:.0f} MS/s"
        report.figure(f"lost to {name}", value, "5%" * has_target, not has_target or median < 0.05)


def _samples_per_s(lines: IO[bytes]) -> float:
    """From the line that the sensor prints each second, which starts with its interval's number."""
    waited_s = 0.0
    while waited_s < 0.1:  # a line that was waiting is old
        asked_s = time.perf_counter()
        first = int(lines.readline().split()[0])
        waited_s = time.perf_counter() - asked_s
    began_s = time.perf_counter()
    last = [int(lines.readline().split()[0]) for _ in range(_ROUND_LINES)][-1]
    return (last - first) * _INTERVAL_S * _RATE_HZ / (time.perf_counter() - began_s)


def history(report: Report, folder: Path) -> None:
    """The channels are very narrow, so that days can be simulated. A history's size does not depend on their width."""
    band = ["--channels", 64, "--channel-width", 4, "--front-end", "filterbank", "--interval", 60, "--no-pace"]
    run = ["run", *band, "--set", "sim.idle_probability=0.5", "--publish", "none"]
    peak_mb([*run, "--intervals", 2, "--history", folder / "warm.db"])  # so that it does not have to compile
    memory_mb = []
    for days in 1, 10:
        path = folder / f"{days}.db"
        run_mb = peak_mb([*run, "--duration", days * _DAY_S, "--history", path])
        began_s = time.perf_counter()
        report_mb = peak_mb(["report", path, "--out", folder / "report"])
        report_s, size_mb = time.perf_counter() - began_s, path.stat().st_size / 1e6
        memory_mb.append(np.array([run_mb, report_mb]))
        value = f"{size_mb:.1f} MB, report in {report_s:.1f} s"
        is_met = size_mb <= 20 * days and report_s <= 10 * days
        report.figure(f"history of 64 channels, days: {days}", value, f"{20 * days} MB, {10 * days} s", is_met)
    for name, one_mb, ten_mb in zip(("run", "report"), *memory_mb, strict=True):
        value = f"{one_mb:.0f} and {ten_mb:.0f} MB"
        report.figure(f"memory of the {name}, for one day and for ten", value, "no more", ten_mb <= one_mb + 2)
