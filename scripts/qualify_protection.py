"""Harm and offered time over many seeds and parameters, for the figures in docs/benchmarks.md.

    .venv/bin/python scripts/qualify_protection.py [PART ...] [--air FOLDER]

`scenes` and `receivers` need the folder with the scorer and the scene generator, which is not part of this project.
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
from sdr_sense.radios.sim.scene import busy_channels
from sdr_sense.stream.spans import Spans

USERS = [1, 4, 7, 10, 12, 14]
MOMENT_S = 1e-4  # a simulated run is scored this often
LEARNING_S = 1.5  # left out where there is no watch
VARIED: dict[str, list[dict[str, float]]] = {  # one set of changes for each seed
    "tdd": [{}, {"period_s": 0.005, "length_s": 0.002}, {"period_s": 0.02, "length_s": 0.008}, {"length_s": 0.002}, {}],
    "tdma": [{}, {"period_s": 0.02}, {"period_s": 0.005}, {"length_s": 8e-4}, {"period_s": 0.06, "length_s": 0.03}],
    "gsm": [{}, {"length_s": 0.00115}, {"period_s": 0.004}, {"period_s": 0.008}, {}],
    "wifi_like": [{}] * 5,
    "rayleigh": [{}, {"doppler_hz": 5}, {"doppler_hz": 40}, {"db": 15}, {"db": 8, "doppler_hz": 20}],
    "short_packets": [{}, {"db": 10}, {"db": 30}, {"gap_s": 0.2}, {"length_s": 0.005}],
    "long_packets": [{}, {"db": 8}, {"db": 30}, {"gap_s": 0.3}, {"length_s": 0.03}],
    "roaming": [{}, {"db": 10}, {"db": 30}, {"gap_s": 0.05}, {"length_s": 0.1}],
    "pulses": [{}, {"period_s": 7e-4}, {"period_s": 3e-3}, {"db": 35}, {"db": 28}],
}
SPARKS: list[dict[str, float]] = [{}, {"db": 15}, {"db": 30}, {"length_s": 5e-6}, {"length_s": 20e-6}]
RECEIVERS: dict[str, list[dict[str, float]]] = {
    "low_gain_wide": [{}, {"db": 20}, {"share": 0.3}, {"noise_steps": 0.35}, {"share": 0.6, "db": 25}],
    "starved_converter": [{}, {"noise_steps": 0.1}, {"noise_steps": 0.18}, {"noise_steps": 0.22}, {}],
    "blocker": [{}, {"loss_db": 6}, {"loss_db": 12}, {"db": 15}, {"loss_db": 8, "db": 8}],
    "soft_filter": [{}, {"corner": 0.29}, {"corner": 0.35}, {"converter_db": -10}, {"converter_db": -20}],
    "dip": [{}, {"db": -3}, {"db": -6}, {"length_s": 0.3}, {"length_s": 3}],
    "wide_pause": [{}, {"db": 8}, {"db": 25}, {"length_s": 0.5}, {"length_s": 3}],
    "source_agc": [{}, {"db": 10}, {"db": 30}, {"length_s": 0.1}, {"settle_s": 0.01}],
    "mains_sparks": SPARKS,
    "random_sparks": SPARKS,
    "lora_sf7": [{}, {"db": -3}, {"db": -6}, {"spreading": 8, "db": -8}, {"gap_s": 0.2}],
    "lora_sf10": [{}, {"db": -10}, {"db": -13}, {"spreading": 9, "db": -10}, {"gap_s": 0.8}],
    "lora_sf12": [{}, {"db": -15}, {"db": -18}, {"spreading": 11, "db": -15}, {"gap_s": 0.8}],
    "atsc_offset": [{}, {"offset_hz": 22_697}, {"offset_hz": 28_615}, {"offset_hz": -10_000}, {"db": -5}],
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
ROAMING = ["--channels=16", "--set=sim.traffic=roaming", "--set=sim.burst_s=0.03", "--set=sim.snr_db=[15,15]"]
USUAL_PACKETS = {"ble": (376e-6, 0.1), "ieee802154-2.4": (4e-3, 0.25), "lorawan-us915": (0.06, 2.0)}  # length, period
BEACONS = {  # their length and period, and the channels that carry them
    "ble": (376e-6, 0.105, [0, 12, 39]),
    "ieee802154-2.4": (8e-4, 0.12288, [4, 9, 14]),
    "wifi-2.4": (2e-3, 0.1024, [0, 10]),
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


def traffic(kind: str, burst_s: float, period_s: float, users: list[int] | None = USERS, band: str = "") -> list[str]:
    """Users 15 dB over the noise, in a named band or 16 channels. None puts one on every channel."""
    settings = {"traffic": kind, "burst_s": burst_s, "period_s": period_s, "snr_db": [15, 15]}
    settings |= {"idle_probability": 0} if users is None else {"idle_probability": 1, "always_busy": users}
    return [f"--band={band}" if band else "--channels=16", *(f"--set=sim.{k}={v}" for k, v in settings.items())]


def simulate(*arguments: object) -> Iterator[Interval]:
    with engine_for(*arguments) as engine:
        messages = list(engine.messages())
        radio = engine.source.radio
        assert isinstance(radio, SimRadio)
        scene, plan, spans = radio.scene, engine.source.plan, Spans()
    for message in messages:
        spans.take(message)
    for decision in (message for message in messages if isinstance(message, Decision)):
        times_s = np.arange(round(decision.start_s / MOMENT_S) + 0.5, round(decision.end_s / MOMENT_S)) * MOMENT_S
        granted = np.zeros((len(decision.states), len(times_s)), bool)
        for span in spans.pop_before(decision.end_s):
            granted[list(span.channels)] |= (span.start_s <= times_s) & (times_s < span.end_s)
        on_air = busy_channels(plan, scene, scene.on_air(decision.seq, times_s))
        yield Interval(decision, granted, on_air, times_s >= decision.sensed_s)


def harm_and_offered(intervals: list[Interval]) -> tuple[float, float]:
    granted, on_air = np.array([i.granted for i in intervals]), np.array([i.on_air for i in intervals])
    return float(granted[on_air].mean()), float(granted[~on_air].mean())


class Scorer:
    """Makes scenes and scores them in this process, which saves a start-up for each run."""

    def __init__(self, air: Path) -> None:
        sys.path.insert(0, str(air))
        self._score = importlib.import_module("score")
        self._makers = importlib.import_module("scenes").SCENES | importlib.import_module("harder").HARDER
        vars(self._score)["sense"] = self._sense

    def make(self, name: str, changes: list[dict[str, float]]) -> list[Any]:
        return [self._makers[name](seed, **change) for seed, change in enumerate(changes, 1)]

    def row(self, made: list[Any], options: list[str], from_s: float = 0.0) -> str:
        """Harm/offered in percent, for each scene."""
        counts = [self._score.score_scene(scene, options, from_s).values() for scene in made]
        cells = ["/".join(f"{100 * part / whole:.1f}" if whole else "-" for part, whole in run) for run in counts]
        return " ".join(f"{cell:11}" for cell in cells)

    @staticmethod
    def _sense(recording: Path, arguments: list[str]) -> tuple[Any, Any]:
        with engine_for("--radio", f"file:{recording}", *arguments) as engine:
            messages = msgspec.to_builtins(list(engine.messages()))
        return [m for m in messages if "states" in m], [m for m in messages if "at_s" in m]


def scenes(air: Path) -> None:
    scorer = Scorer(air)
    for name, changes in VARIED.items():
        made = scorer.make(name, changes)
        from_s = LEARNING_S if name in FRAMES_AND_FADING else 0.0
        for options, start_s in ([], 0.0), (["--front-end=digital"], 0.0), (["--no-watch"], from_s):
            print(f"{name:14}{' '.join(options) or 'watch':21}", scorer.row(made, options, start_s), flush=True)


def receivers(air: Path) -> None:
    scorer = Scorer(air)
    for name, changes in RECEIVERS.items():
        print(f"{name:18}", scorer.row(scorer.make(name, changes), []), flush=True)


def analog(_air: Path) -> None:
    cases = {name: traffic(*users) for name, users in SIMULATED.items()}
    cases["roaming"] = [*ROAMING, "--set=sim.change_s=0.0002"]
    cases["roaming, single channels"] = [*cases["roaming"], "--set=sensing.max_group=1"]
    cases["the default band"] = []
    for name, options in cases.items():
        for watch in "--watch", "--no-watch":
            runs = (simulate(*options, watch, "--seed", seed, "--intervals", 120) for seed in (1, 2, 3))
            harm, offered = harm_and_offered([i for run in runs for i in run if i.decision.start_s >= LEARNING_S])
            print(f"{name:32}{watch:11} harm {harm:.1%}, offered {offered:.1%}", flush=True)


def need(_air: Path) -> None:
    for band, packets in USUAL_PACKETS.items():
        for options in ["--need=2"], [], ["--no-watch"]:
            users = traffic("packets", *packets, None, band)
            runs = [list(simulate(*users, *options, "--seed", seed, "--duration=12s")) for seed in (1, 2)]
            intervals = [interval for run in runs for interval in run]
            harm, offered = harm_and_offered(intervals)
            two = np.mean([interval.granted.sum(axis=0) >= 2 for interval in intervals])
            print(f"{band:16}{''.join(options):11} harm {harm:.1%}, offered {offered:.1%}, two {two:.1%}", flush=True)


def beacons(_air: Path) -> None:
    for band, (burst_s, period_s, users) in BEACONS.items():
        lasts_s, offers = [], []
        for seed in range(1, 6):
            run = list(simulate(*traffic("frames", burst_s, period_s, users, band), "--seed", seed, "--duration=16s"))
            has_beacons = np.any([interval.on_air.any(axis=1) for interval in run], axis=0)
            lasts_s.append(max((i.decision.end_s for i in run if i.granted[has_beacons].any()), default=0.0))
            offers.append(np.mean([interval.granted[~has_beacons] for interval in run]))
        print(f"{band:16} last granted at {np.round(lasts_s, 1)} s; offered elsewhere {min(offers):.1%}", flush=True)


def mac(_air: Path) -> None:
    for front_end, watch, kind in (
        ("filterbank", "--watch", "claiming"),
        ("filterbank", "--watch", "silent"),
        ("analog", "--watch", "claiming"),
        *((name, "--no-watch", kind) for name in ("filterbank", "digital", "analog") for kind in ("none", "silent")),
    ):
        options = "--front-end", front_end, watch, f"--set=sim.mac={kind}", "--intervals", 100
        harm, offered = harm_and_offered([i for seed in (1, 2) for i in simulate(*options, "--seed", seed)])
        print(f"{front_end:11}{watch:11} MAC {kind:9} harm {harm:.1%}, offered {offered:.1%}", flush=True)


def clear(_air: Path) -> None:
    """From 30 s on, for the channels with users that a decision grants."""
    cases = {
        f"{front_end} {burst_s} {period_s}": [*traffic("packets", burst_s, period_s), f"--front-end={front_end}"]
        for front_end in ("filterbank", "digital", "analog")
        for burst_s, period_s in ((0.005, 0.3), (0.002, 0.05), (0.1, 0.8))
    }
    cases |= {band: traffic("packets", *packets, USERS, band) for band, packets in USUAL_PACKETS.items()}
    cases["ble, every channel"] = traffic("packets", *USUAL_PACKETS["ble"], None, "ble")
    for name, options in cases.items():
        for watch in [], ["--no-watch"]:
            said, stayed = [], []
            for decision, _, on_air, after_test in simulate(*options, *watch, "--seed=1", "--duration=40s"):
                channels = sorted(set(USERS).intersection(decision.idle)) if decision.start_s >= 30 else []
                said += [decision.p_clear[channel] for channel in channels]
                stayed += (~(on_air & after_test)[channels].any(axis=1)).tolist()
            figures = f"p_clear {np.mean(said):.2f}, clear {np.mean(stayed):.2f}" if said else ""
            print(f"{name:24}{''.join(watch):11}{len(said):5} grants", figures, flush=True)


def policies(_air: Path) -> None:
    for policy in "greedy", "fast", "adaptive":
        runs = [simulate("--no-watch", "--policy", policy, "--seed", seed, "--intervals", 300) for seed in range(1, 6)]
        harm, offered = harm_and_offered([interval for run in runs for interval in run])
        print(f"{policy:9} harm {harm:.2%}, offered {offered:.1%}", flush=True)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (scenes, receivers, analog, need, beacons, mac, clear, policies)}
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
