"""Harm and offered time of fused sensors in a simulated field, for the figures in docs/benchmarks.md.

    .venv/bin/python scripts/qualify_fusion.py [--fields N] [--seconds S]

Every sensor and every fuser is a real process. Half of the channels have a steady user at a median SNR of 10 dB. Each
sensor hears each user through its own log-normal shadowing of 8 dB. Grants are timed on the wall clock, from their
arrival at a subscriber.
"""

import argparse
import time
from contextlib import ExitStack

import numpy as np
from benchmarks.common import SENSOR, free_endpoint, started

from sdr_sense import Subscriber

CHANNELS, COUNTS, STEP_S = 64, (1, 2, 4, 8), 1e-3
START_S = 120
USERS = list(range(0, CHANNELS, 2))

parser = argparse.ArgumentParser()
parser.add_argument("--fields", type=int, default=8)
parser.add_argument("--seconds", type=float, default=8.0)
parser.add_argument("--no-align", action="store_true")
args = parser.parse_args()


def sensor(endpoint: str, seed: int) -> list[object]:
    scene = {"snr_db": 10, "shadowing_db": 8, "idle_probability": 1, "always_busy": USERS, "waveforms": "noise"}
    band = ["--channels", CHANNELS, "--channel-width", "2k", "--interval", "250ms", "--front-end", "filterbank"]
    settings = [f"--set=sim.{name}={value}" for name, value in scene.items()]
    return [*SENSOR, "run", *band, *settings, "--seed", seed, "--publish", endpoint, *["--align"] * (not args.no_align)]


def field(number: int) -> np.ndarray:
    """For each count of sensors, the shares of busy and of quiet time that were granted."""
    with ExitStack() as processes:
        endpoints = [free_endpoint() for _ in range(max(COUNTS))]
        for index, endpoint in enumerate(endpoints):
            processes.enter_context(started(sensor(endpoint, 100 * number + index)))
        subscribers = []
        for count in COUNTS:
            processes.enter_context(
                started([*SENSOR, "fuse", *endpoints[:count], "--publish", fused := free_endpoint()])
            )
            subscribers.append(processes.enter_context(Subscriber(fused)))
        for endpoint in endpoints:
            with Subscriber(endpoint) as alone:
                if alone.receive(START_S) is None:
                    raise SystemExit(f"the sensor on {endpoint} did not start")
        time.sleep(1)
        granted, moments, end_s = np.zeros((len(COUNTS), CHANNELS)), 0, time.monotonic() + args.seconds
        while time.monotonic() < end_s:
            for row, subscriber in zip(granted, subscribers, strict=True):
                row[subscriber.idle_channels()] += 1
            moments += 1
            time.sleep(STEP_S)
    granted /= moments
    return np.column_stack([granted[:, USERS].mean(axis=1), np.delete(granted, USERS, axis=1).mean(axis=1)])


shares = np.mean([field(number) for number in range(args.fields)], axis=0)
for sensors, (harm, offered) in zip(COUNTS, shares.tolist(), strict=True):
    print(f"{sensors} sensors: harm {harm:.2%}, offered {offered:.1%}")
