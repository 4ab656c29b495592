"""Harm and offered time over many seeds and parameters, for the figures in docs/protection.md.

    .venv/bin/python scripts/qualify_protection.py [PART ...] [--air FOLDER]

The part `scenes` needs the folder with the scorer and the scene generator, which is not part of this project.
"""

import argparse
import importlib
import logging
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import msgspec
import numpy as np

from sdr_sense import Decision
from sdr_sense.cli.options import settings_layers
from sdr_sense.cli.parser import build_parser
from sdr_sense.engine.loop import Engine
from sdr_sense.radios.opening import open_source
from sdr_sense.radios.sim.radio import SimRadio
from sdr_sense.stream.spans import Spans

USERS = [1, 4, 7, 10, 12, 14]
MOMENTS = 400  # at which a simulated interval is scored
LEARNING_S = 1.5  # left out where there is no watch
VARIED: dict[str, list[dict[str, float]]] = {  # one set of changes for each seed
    "tdd": [{}, {"period_s": 0.005, "length_s": 0.002}, {"period_s": 0.02, "length_s": 0.008}, {"length_s": 0.002}, {}],
    "tdma": [{}, {"period_s": 0.02}, {"period_s": 0.005}, {"length_s": 8e-4}, {"period_s": 0.06, "length_s": 0.03}],
    "gsm": [{}, {"length_s": 0.00115}, {"period_s": 0.004}, {"period_s": 0.008}, {}],
    "wifi_like": [{}] * 5,
    "rayleigh": [{}, {"doppler_hz": 5}, {"doppler_hz": 40}, {"db": 15}, {"db": 8, "doppler_hz": 20}],
    "short_packets": [{}, {"db": 10}, {"db": 30}, {"gap_s": 0.2}, {"length_s": 0.005}],
    "long_packets": [{}, {"db": 8}, {"db": 30}, {"gap_s": 0.3}, {"length_s": 0.03}],
    "pulses": [{}, {"period_s": 7e-4}, {"period_s": 3e-3}, {"db": 35}, {"db": 28}],
}
FRAMES_AND_FADING = "tdd", "tdma", "gsm", "rayleigh"
SIMULATED = {
    "frames of 10 ms, half on": ("frames", 0.005, 0.01),
    "frames of 60 ms, half on": ("frames", 0.03, 0.06),
    "frames of 4.6 ms, an eighth on": ("frames", 0.000577, 0.004615),
    "fading at 10 Hz": ("fading", 0.005, 0.1),
    "packets of 5 ms": ("packets", 0.005, 0.3),
    "packets of 100 ms": ("packets", 0.1, 0.8),
}


class Interval(NamedTuple):
    """Arrays are [channel, moment]."""

    decision: Decision
    granted: np.ndarray
    on_air: np.ndarray
    after_test: np.ndarray


def engine_for(*arguments: object) -> Engine:
    parsed = build_parser().parse_args(["run", "--publish", "none", "--no-pace", *map(str, arguments)])
    return Engine(open_source(settings_layers(parsed)))


def traffic(kind: str, burst_s: float, period_s: float) -> list[str]:
    """Six users in 16 channels, 15 dB over the noise."""
    settings = {"traffic": kind, "burst_s": burst_s, "period_s": period_s, "snr_db": [15, 15]}
    settings |= {"always_busy": USERS, "always_idle": sorted(set(range(16)) - set(USERS))}
    return ["--channels=16", *(f"--set=sim.{name}={value}" for name, value in settings.items())]


def simulate(*arguments: object) -> Iterator[Interval]:
    with engine_for(*arguments) as engine:
        messages = list(engine.messages())
        radio = engine.source.radio
        assert isinstance(radio, SimRadio)
        scene, spans = radio.scene, Spans()
    for message in messages:
        spans.take(message)
    for decision in (message for message in messages if isinstance(message, Decision)):
        times_s = decision.start_s + (np.arange(MOMENTS) + 0.5) / MOMENTS * (decision.end_s - decision.start_s)
        granted = np.zeros((len(decision.states), MOMENTS), bool)
        for span in spans.pop_before(decision.end_s):
            granted[list(span.channels)] |= (span.start_s <= times_s) & (times_s < span.end_s)
        on_air = np.zeros_like(granted)
        centers_hz = [source.center_hz for source in scene.sources]
        channels = np.rint((np.array(centers_hz) - decision.first_center_hz) / decision.channel_width_hz).astype(int)
        on_air[channels] = scene.on_air(decision.seq, times_s)
        yield Interval(decision, granted, on_air, times_s >= decision.sensed_s)


def harm_and_offered(intervals: list[Interval]) -> tuple[float, float]:
    granted, on_air = np.array([i.granted for i in intervals]), np.array([i.on_air for i in intervals])
    return float(granted[on_air].mean()), float(granted[~on_air].mean())


def scenes(air: Path) -> None:
    sys.path.insert(0, str(air))
    score, generator = importlib.import_module("score"), importlib.import_module("scenes")

    def sense(recording: Path, arguments: list[str]) -> tuple[Any, Any]:
        with engine_for("--radio", f"file:{recording}", *arguments) as engine:
            messages = msgspec.to_builtins(list(engine.messages()))
        return [m for m in messages if "states" in m], [m for m in messages if "at_s" in m]

    vars(score)["sense"] = sense  # in this process, which saves a start-up for each run
    for name, changes in VARIED.items():
        made = [generator.SCENES[name](seed, **change) for seed, change in enumerate(changes, 1)]
        from_s = LEARNING_S if name in FRAMES_AND_FADING else 0.0
        for options, start_s in ([], 0.0), (["--no-watch"], from_s), (["--front-end=digital"], from_s):
            counts = [score.score_scene(scene, options, start_s).values() for scene in made]
            cells = ["/".join(f"{100 * part / whole:.1f}" if whole else "-" for part, whole in run) for run in counts]
            print(f"{name:14}{' '.join(options) or 'watch':21}", *(f"{cell:11}" for cell in cells), flush=True)


def analog(_air: Path) -> None:
    for name, users in SIMULATED.items():
        runs = (simulate(*traffic(*users), "--seed", seed, "--intervals", 120) for seed in (1, 2, 3))
        harm, offered = harm_and_offered([i for run in runs for i in run if i.decision.start_s >= LEARNING_S])
        print(f"{name:32} harm {harm:.1%}, offered {offered:.1%}", flush=True)


def mac(_air: Path) -> None:
    for front_end, watch, kind in (
        ("filterbank", "--watch", "claiming"),
        ("filterbank", "--watch", "silent"),
        *((name, "--no-watch", kind) for name in ("filterbank", "digital", "analog") for kind in ("none", "silent")),
    ):
        options = "--front-end", front_end, watch, f"--set=sim.mac={kind}", "--intervals", 100
        harm, offered = harm_and_offered([i for seed in (1, 2) for i in simulate(*options, "--seed", seed)])
        print(f"{front_end:11}{watch:11} MAC {kind:9} harm {harm:.1%}, offered {offered:.1%}", flush=True)


def clear(_air: Path) -> None:
    for users in ("packets", 0.005, 0.3), ("packets", 0.002, 0.1), ("packets", 0.1, 0.8), ("packets", 0.005, 2.0):
        for options in ["--front-end=filterbank"], ["--front-end=filterbank", "--no-watch"], ["--front-end=analog"]:
            predicted = happened = 0.0
            for decision, _, on_air, after_test in simulate(*traffic(*users), *options, "--seed=1", "--intervals=400"):
                predicted += sum(1 - decision.p_clear[channel] for channel in decision.idle)
                happened += (on_air & after_test)[decision.idle].any(axis=1).sum()
            print(*users, *options, f": predicted {predicted:.0f}, happened {happened:.0f}", flush=True)


def policies(_air: Path) -> None:
    for policy in "greedy", "fast", "adaptive":
        runs = [simulate("--policy", policy, "--seed", seed, "--intervals", 300) for seed in range(1, 6)]
        harm, offered = harm_and_offered([interval for run in runs for interval in run])
        print(f"{policy:9} harm {harm:.2%}, offered {offered:.1%}", flush=True)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (scenes, analog, mac, clear, policies)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(parts)} (default: all)")
    parser.add_argument("--air", type=Path, default=Path(__file__).parents[2] / "shared" / "air")
    args = parser.parse_args()
    if unknown := set(args.parts) - set(parts):
        parser.error(f"no such part: {', '.join(unknown)}")
    logging.disable(logging.WARNING)
    for name in args.parts or parts:
        print(f"\n{name}")
        parts[name](args.air)
