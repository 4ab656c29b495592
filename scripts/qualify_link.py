"""The sensor with a MAC that transmits, for the figures in docs/benchmarks.md.

    .venv/bin/python scripts/qualify_link.py [PART ...] [--air FOLDER]

The parts `cases`, `others` and `packets` need the folder with the closed-loop scorer, which is not part of this
project. The other two run in real time, and need a quiet machine.
"""

import argparse
import importlib
import multiprocessing
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from sdr_sense import InlineSensor, Subscriber

SEEDS = range(5)
PACKET_S, RUN_S, TICK_S = 5e-3, 10.0, 1e-4  # the packets are those of the tutorial's MAC
Sent = list[tuple[int, float, float]]
"""Each packet's channel, start and end."""


def _scorer(air: Path) -> Any:
    sys.path.insert(0, str(air))
    return importlib.import_module("link")


def _score(air: Path, mac: tuple[Any, ...], seed: int) -> list[float]:
    link = _scorer(air)
    return [100 * share for share in link.score_link(link.Mac(*mac), InlineSensor, seed).values()]


def _print_worst(air: Path, macs: dict[str, Any]) -> None:
    with ProcessPoolExecutor() as pool:
        for name, mac in macs.items():
            runs = [pool.submit(_score, air, tuple(mac), seed) for seed in SEEDS]
            harm, jammed, airtime = np.array([run.result() for run in runs]).T
            print(
                f"{name:24} harm {harm.max():.1f}, jammed {jammed.max():.1f}, airtime {airtime.min():.1f}", flush=True
            )


def cases(air: Path) -> None:
    _print_worst(air, _scorer(air).CASES)


def others(air: Path) -> None:
    """The same cases on other channels, and at other levels."""
    for channel, change_db in (1, -15), (12, 8), (15, -5):
        macs = _scorer(air).CASES.items()
        moved = {name: mac._replace(channel=channel, db=mac.db + change_db) for name, mac in macs}
        _print_worst(air, {f"{name} {channel} {mac.db}": mac for name, mac in moved.items()})


def packets(air: Path) -> None:
    mac = _scorer(air).CASES["same_channel"]
    _print_worst(air, {f"{ms} ms": mac._replace(packet_s=ms / 1e3) for ms in (1, 2, 8, 16, 32)})


@contextmanager
def _sensor(*settings: str) -> Iterator[tuple[str, str]]:
    """A simulated sensor that hears whatever is claimed. Yields its two endpoints."""
    with tempfile.TemporaryDirectory() as folder:
        stream, claims = f"ipc://{folder}/stream", f"ipc://{folder}/claims"
        command = [sys.executable, "-m", "sdr_sense", "run", "--front-end=filterbank", "--channels=8", "--seed=1"]
        command += [f"--publish={stream}", f"--claims={claims}", *(f"--set=sim.{s}" for s in ("mac=remote", *settings))]
        with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
            try:
                with Subscriber(stream) as subscriber:
                    subscriber.wait_for_idle(120)
                yield stream, claims
            finally:
                process.terminate()


def _tutorials_mac(stream: str, claims: str, start_s: float) -> Sent:
    sent = []
    with Subscriber(stream, claims=claims) as sensor:
        time.sleep(max(0.0, start_s - time.time()))
        while time.time() < start_s + RUN_S:
            if turn := sensor.wait_to_send(PACKET_S, timeout_s=1):
                end_s = turn.until_unix_ns / 1e9 - start_s
                sent.append((turn.channel, end_s - PACKET_S, end_s))
                time.sleep(PACKET_S)
    return sent


def _run_macs(count: int, *settings: str) -> None:
    with _sensor(*settings) as endpoints, multiprocessing.get_context("spawn").Pool(count) as pool:
        runs = pool.starmap(_tutorials_mac, [(*endpoints, time.time() + 3)] * count)
    sending = np.zeros((count, 8, round(RUN_S / TICK_S)), np.bool_)
    for mac, sent in enumerate(runs):
        for channel, start_s, end_s in sent:
            sending[mac, channel, round(start_s / TICK_S) : round(end_s / TICK_S)] = True
    overlap = (sending & (sending.sum(axis=0) > 1)).sum() / sending.sum()
    airtimes = ", ".join(f"{share:.1%}" for share in sending.any(axis=1).mean(axis=1))
    print(f"{' '.join(settings):70} airtime {airtimes}; overlap {overlap:.2%}", flush=True)


def tutorial(_air: Path) -> None:
    for _ in range(3):
        _run_macs(1, "mac_snr_db=65", "idle_probability=1", "always_busy=2")


def four_macs(_air: Path) -> None:
    _run_macs(4, "idle_probability=1")
    _run_macs(4, "idle_probability=0.5", "traffic=packets", "burst_s=0.03")
    _run_macs(4, "idle_probability=0", "traffic=packets", "burst_s=0.03")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (cases, others, packets, tutorial, four_macs)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(parts)} (default: all)")
    parser.add_argument("--air", type=Path, default=Path(__file__).parents[2] / "shared" / "air")
    args = parser.parse_args()
    if unknown := set(args.parts) - set(parts):
        parser.error(f"no such part: {', '.join(unknown)}")
    for name in args.parts or parts:
        print(f"\n{name}")
        parts[name](args.air)
