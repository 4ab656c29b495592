"""Detection and false alarms of the feature detectors, for the figures in docs/benchmarks.md.

    .venv/bin/python scripts/qualify_features.py [PART ...] [--air FOLDER] [--trials N]

It needs GNU Radio, and the folder with the script for its TV transmitters and with the real recordings. That folder is
not part of this project.
"""

import argparse
import json
import logging
import subprocess
import tempfile
import time
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cache, partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import fft, signal

from sdr_sense import Decision, Sensor
from sdr_sense.detectors.features import prefix
from sdr_sense.detectors.features.evidence import Detector, View
from sdr_sense.detectors.features.lora import Chirps
from sdr_sense.detectors.features.pilot import Pilot, pilot_hz, search_hz
from sdr_sense.detectors.features.spurs import SpurSearch
from sdr_sense.jit import Floats, Samples
from sdr_sense.model.spurs import Spur
from sdr_sense.plotting import COLOURS, new_plot, save_png
from sdr_sense.recordings.reader import open_recording

RATE_HZ, CENTER_HZ, ERROR = 10e6, 605e6, 20e-6
LISTEN_S, UNCERTAINTY_DB = 0.1, 1.0
ASKED_DB = {"atsc": -21.0, "dvb-t": -12.0, "lte": -10.0}
WIDTHS_HZ = {"atsc": 6e6, "dvb-t": 8e6, "lte": 8e6}
LORA_HZ = 125e3
GUARDS = "1/4", "1/8", "1/16", "1/32"
LTE = {"tdd_lte_1890": (0.0, 18e6), "tdd_lte_weak": (0.0, 18e6), "lte_fills_most_of_the_band": (-3e6, 10e6)}
"""Each recording's carrier: its offset from the tuning, and its width."""
ECHO_S, ECHO_DB, DOPPLER_HZ, PATHS, SPREAD_S = 2e-6, -3.0, 5.0, 6, 0.7e-6

parser = argparse.ArgumentParser()
parser.add_argument(
    "parts", nargs="*", metavar="PART", help="any of detection, curves, alarms, run, lora (default: all)"
)
parser.add_argument("--air", type=Path, default=Path(__file__).parents[2] / "shared" / "air")
parser.add_argument("--trials", type=int, default=100)
parser.add_argument("--plot", type=Path, default=Path(__file__).parents[1] / "docs" / "figures" / "features.png")
args = parser.parse_args()
rng = np.random.default_rng(0)


class Signal(NamedTuple):
    """At unit power, and centred on 0 Hz."""

    feature: str
    samples: Samples
    rate_hz: float
    width_hz: float


@cache
def transmitted(standard: str, guard: str) -> tuple[Samples, float]:
    with tempfile.TemporaryDirectory() as folder:
        command = ["/usr/bin/python3", args.air / "broadcast.py", standard, f"{folder}/tv", "--seconds=0.3"]
        rate_hz = float(subprocess.check_output([*command, "--guard", guard]).split()[-1])
        return np.fromfile(f"{folder}/tv", np.complex64), rate_hz


def resampled(samples: Samples, factor: float) -> Samples:
    """With a clock that is 20 ppm off, one way or the other."""
    count = round(len(samples) * factor * (1 + ERROR * rng.choice([-1, 1])))
    return np.asarray(signal.resample(samples, count), np.complex64)


def television(standard: str, guard: str = "1/4", width_hz: float = 8e6) -> Signal:
    samples, rate_hz = transmitted(standard, guard)
    if standard == "atsc":
        return Signal("atsc", resampled(samples, RATE_HZ / rate_hz), RATE_HZ, 6e6)
    return Signal("dvb-t", resampled(samples, RATE_HZ / (rate_hz * width_hz / 8e6)), RATE_HZ, width_hz)


def recorded(name: str) -> tuple[Samples, float, float, list[list[float]]]:
    """A case's samples, rate, tuning and quiet boxes."""
    case = next(case for case in json.loads((args.air / "recordings/cases.json").read_text()) if case["name"] == name)
    given = dict(zip(case["args"][::2], case["args"][1::2], strict=True))
    rate_hz = float(given["--sample-rate"]) if "--sample-rate" in given else None
    with open_recording(
        str(args.air / "recordings" / case["file"]), format=given.get("--format"), sample_rate_hz=rate_hz
    ) as file:
        center_hz = float(given.get("--center") or file.center_hz or 0)
        return file.read(0, file.sample_count), file.sample_rate_hz, center_hz, case["quiet"]


def real_lte(name: str) -> Signal:
    """Its own noise counts as signal, which makes the true SNR lower than stated."""
    (samples, rate_hz, _, _), (offset_hz, width_hz) = recorded(name), LTE[name]
    spectrum = fft.fft(shifted(samples - samples.mean(), -offset_hz / rate_hz))
    inside = fft.ifft(spectrum * (np.abs(fft.fftfreq(len(samples), 1 / rate_hz)) < width_hz / 2))
    return Signal("lte", resampled(np.asarray(inside / inside.std(), np.complex64), 1.0), rate_hz, width_hz)


def shifted(samples: Samples, turns_per_sample: float) -> Samples:
    fine = np.exp(2j * np.pi * turns_per_sample * np.arange(1024))
    coarse = np.exp(2j * np.pi * turns_per_sample * 1024 * np.arange(len(samples) // 1024 + 1))
    return np.asarray(
        samples * np.outer(coarse.astype(np.complex64), fine.astype(np.complex64)).ravel()[: len(samples)]
    )


def white(count: int) -> Samples:
    return np.asarray(
        rng.standard_normal(2 * count, np.float32).view(np.complex64) * np.float32(0.5**0.5), np.complex64
    )


def two_paths(samples: Samples, rate_hz: float) -> Samples:
    echo = 10 ** (ECHO_DB / 20) * np.exp(2j * np.pi * rng.random())
    return np.asarray(
        (samples + echo * np.roll(samples, round(ECHO_S * rate_hz))) / np.hypot(1, abs(echo)), np.complex64
    )


def rayleigh(samples: Samples, rate_hz: float) -> Samples:
    """Paths of exponentially falling mean power, each with a Rayleigh gain and a Doppler shift of its own."""
    powers = np.exp(-np.arange(PATHS) / 2.0)
    gains = white(PATHS) * np.sqrt(powers / powers.sum()).astype(np.float32)
    faded = np.zeros_like(samples)
    for k, gain in enumerate(gains):
        doppler_hz = DOPPLER_HZ * np.cos(2 * np.pi * rng.random())
        faded += gain * shifted(np.roll(samples, round(k * SPREAD_S / 2 * rate_hz)), doppler_hz / rate_hz)
    return faded


Path_ = Callable[[Samples, float], Samples]
CHANNELS: dict[str, Path_] = {"clear": lambda samples, _: samples, "two paths": two_paths, "Rayleigh": rayleigh}


def received(sent: Signal, snr_db: float, seconds: float, path: Path_ = CHANNELS["clear"]) -> Samples:
    """The SNR counts from the nominal noise in the channel. The true noise is within 1 dB of that."""
    count = min(round(seconds * sent.rate_hz), len(sent.samples))
    first = rng.integers(len(sent.samples) - count + 1)
    wanted = shifted(
        path(sent.samples[first : first + count], sent.rate_hz), rng.uniform(-1, 1) * ERROR * CENTER_HZ / sent.rate_hz
    )
    noise_db = rng.uniform(-UNCERTAINTY_DB, UNCERTAINTY_DB) + 10 * np.log10(sent.rate_hz / sent.width_hz)
    return np.asarray(wanted * np.float32(10 ** (snr_db / 20)) + white(count) * np.float32(10 ** (noise_db / 20)))


def detector_for(feature: str, view: View, width_hz: float, place_hz: float, spurs: Sequence[Spur] = ()) -> Detector:
    if feature == "atsc":
        return Pilot(view, place_hz, 6e6, ASKED_DB[feature], 1e6 * ERROR, spurs, can_retune=False)
    forms = prefix.lte() if feature == "lte" else prefix.dvb_t(width_hz)
    return prefix.Prefix(prefix.Flattener(view), forms, ASKED_DB[feature], 1e6 * ERROR)


def verdict_of(detector: Detector, samples: Samples, rate_hz: float) -> str:
    """In blocks as long as a run takes, until the samples end."""
    block = round(min(detector.needed_s, detector.longest_s) * rate_hz)
    for first in range(0, len(samples) - round(detector.shortest_s * rate_hz), block):
        if (verdict := detector.hear(samples[first : first + block])) is not None:
            return "found" if verdict.found else "cleared"
    return "undecided"


def shares(sent: Signal, snr_db: float, trials: int, path: Path_ = CHANNELS["clear"]) -> tuple[float, float]:
    """Of the trials, those in which it was found and those in which the channel was cleared."""
    view = View(sent.rate_hz, CENTER_HZ, CENTER_HZ - 0.475 * sent.width_hz, CENTER_HZ + 0.475 * sent.width_hz)
    make = partial(detector_for, sent.feature, view, sent.width_hz, pilot_hz(CENTER_HZ, 6e6))
    verdicts = [verdict_of(make(), received(sent, snr_db, LISTEN_S, path), sent.rate_hz) for _ in range(trials)]
    return verdicts.count("found") / trials, verdicts.count("cleared") / trials


def signals() -> Iterator[tuple[str, Signal]]:
    yield "ATSC", television("atsc")
    for mode in "2k", "8k":
        for guard in GUARDS:
            yield f"DVB-T {mode} {guard}", television(f"dvbt-{mode}", guard)
    for name in LTE:
        yield name, real_lte(name)


def detection() -> None:
    print("Found, and wrongly cleared, at the SNR asked for:", *CHANNELS, sep="  ")
    for name, sent in signals():
        cells = (shares(sent, ASKED_DB[sent.feature], args.trials, path) for path in CHANNELS.values())
        print(f"  {name:28}", *(f"{found:5.0%} {cleared:4.0%}   " for found, cleared in cells), flush=True)
    for width_hz in 6e6, 7e6:
        narrower = (television(f"dvbt-{mode}", guard, width_hz) for mode in ("2k", "8k") for guard in GUARDS)
        found = [shares(sent, ASKED_DB["dvb-t"], args.trials // 2)[0] for sent in narrower]
        print(f"  DVB-T in {width_hz / 1e6:.0f} MHz, each mode    ", *(f"{share:.0%}" for share in found), flush=True)


def curves() -> None:
    figure, axes = new_plot()
    shown = {
        "ATSC": television("atsc"),
        "DVB-T 8k, guard 1/4": television("dvbt-8k", "1/4"),
        "DVB-T 2k, guard 1/32": television("dvbt-2k", "1/32"),
        "Real LTE, 10 MHz": real_lte("lte_fills_most_of_the_band"),
    }
    for (name, sent), colour in zip(shown.items(), COLOURS, strict=False):
        snrs_db = ASKED_DB[sent.feature] + np.array(
            [-10, -8, -7, -6, -5, -4, -3, -2, 0, 4, -ASKED_DB[sent.feature] + 3]
        )
        found = [100 * shares(sent, snr_db, args.trials // 2)[0] for snr_db in snrs_db.tolist()]
        print(
            f"  {name:24}",
            *(f"{db:.0f} dB {share:.0f}%," for db, share in zip(snrs_db, found, strict=True)),
            flush=True,
        )
        axes.plot(snrs_db, found, "o-", color=colour, markersize=4, label=name)
    # With so many samples, energy errs only by the noise's level. Its threshold allows 5% of false alarms.
    noises, snrs_db = 10 ** (np.linspace(-UNCERTAINTY_DB, UNCERTAINTY_DB, 1001) / 10), np.linspace(-31, 3, 137)
    energy = [100 * np.mean(noises + 10 ** (snr_db / 10) > np.quantile(noises, 0.95)) for snr_db in snrs_db]
    axes.plot(snrs_db, energy, "--", color="black", label="Energy, any signal (calculated)")
    axes.set(
        xlabel="SNR in the channel (dB)", ylabel="Found within 100 ms (%)", title="1 dB of noise uncertainty, 20 ppm"
    )
    figure.legend(loc="outside lower center", ncols=3, frameon=False, fontsize=9)
    save_png(figure, args.plot)


def flawed_noise(count: int) -> Samples:
    """With a DC spike, eight spurs from 40 to 15 dB under all of the noise, and a roll-off."""
    x = white(count) + np.complex64(0.2)
    for _ in range(8):
        x += shifted(np.full(count, 10 ** (rng.uniform(-40, -15) / 20), np.complex64), rng.uniform(-0.5, 0.5))
    gains = (1 + (fft.fftfreq(count).astype(np.float32) / 0.428) ** 22) ** -0.5
    return np.asarray(fft.ifft(fft.fft(x) * gains), np.complex64)


def quiet_parts() -> Iterator[tuple[str, Samples, View]]:
    """Every labelled quiet box that is at least 200 kHz wide and 40 ms long."""
    for case in json.loads((args.air / "recordings/cases.json").read_text()):
        samples, rate_hz, tuned_hz, boxes = recorded(case["name"])
        for start_s, end_s, low_hz, high_hz in boxes:
            view = View(
                rate_hz, tuned_hz, max(low_hz, tuned_hz - 0.4 * rate_hz), min(high_hz, tuned_hz + 0.4 * rate_hz)
            )
            quiet = samples[round(start_s * rate_hz) : round(end_s * rate_hz)]
            if view.high_hz - view.low_hz >= 200e3 and len(quiet) >= 0.04 * rate_hz:
                yield case["name"], quiet, view


def pieces(samples: Samples, rate_hz: float) -> list[Samples]:
    return np.array_split(samples, -(-len(samples) // round(LISTEN_S * rate_hz)))


def pilot_verdicts(quiet: Samples, view: View, calibrated: bool) -> Iterator[str]:
    """No recording holds a TV channel, so a pilot is sought at every place in turn. The first half may calibrate."""
    search, (earlier, later) = SpurSearch(view.rate_hz, view.tuned_hz), np.array_split(quiet, 2)
    search.add(earlier)
    for place_hz in np.arange(view.low_hz + 75e3, view.high_hz - 75e3, 30e3).tolist():
        spurs = search.lines(*search_hz(place_hz, 1e6 * ERROR))[0] if calibrated else []
        for piece in pieces(later, view.rate_hz):
            yield verdict_of(detector_for("atsc", view, 6e6, place_hz, spurs), piece, view.rate_hz)


def prefix_verdicts(feature: str, quiet: Samples, view: View) -> Iterator[str]:
    """A quiet part is too narrow to reach the default sensitivity in time, so each check asks for what it can reach."""
    forms = prefix.lte() if feature == "lte" else prefix.dvb_t(WIDTHS_HZ[feature])
    make = partial(prefix.Prefix, prefix.Flattener(view), forms, error_ppm=1e6 * ERROR)
    for piece in pieces(quiet, view.rate_hz):
        time_s = 0.6 * len(piece) / view.rate_hz  # as much room as the default has in 100 ms
        snr_db = next(db for db in np.arange(ASKED_DB[feature], 20).tolist() if make(db).needed_s <= time_s)
        yield verdict_of(make(snr_db), piece, view.rate_hz)


def alarms() -> None:
    rows: dict[tuple[str, str], list[str]] = defaultdict(list)
    for feature, width_hz in WIDTHS_HZ.items():
        view = View(RATE_HZ, CENTER_HZ, CENTER_HZ - 0.475 * width_hz, CENTER_HZ + 0.475 * width_hz)
        make = partial(detector_for, feature, view, width_hz, pilot_hz(CENTER_HZ, 6e6))
        rows[feature, "generated"] = [
            verdict_of(make(), flawed_noise(1 << 20), RATE_HZ) for _ in range(3 * args.trials)
        ]
    for name, quiet, view in quiet_parts():
        rows["atsc", name] += pilot_verdicts(quiet, view, calibrated=False)
        rows["atsc, calibrated", name] += pilot_verdicts(quiet, view, calibrated=True)
        for feature in "dvb-t", "lte":
            rows[feature, name] += prefix_verdicts(feature, quiet, view)
    print("False alarms, and verdicts of any kind, of the trials:")
    for (feature, name), verdicts in sorted(rows.items()):
        decided = len(verdicts) - verdicts.count("undecided")
        print(f"  {feature:17} {name:28} {verdicts.count('found'):3}, {decided:4} of {len(verdicts)}", flush=True)


def first_decision(samples: Samples, feature: str, rate_hz: float, width_hz: float) -> Decision:
    settings = {
        "radio": {"sample_rate_hz": rate_hz},
        "band": {"center_hz": CENTER_HZ, "channels": 1, "channel_width_hz": width_hz},
        "detect": {"features": [feature]},
    }
    with Sensor(settings, samples=[samples * np.float32(0.01)]) as sensor:
        decision = next(sensor)
    assert isinstance(decision, Decision)
    return decision


def run() -> None:
    print("The whole sensor on one channel, in its first interval: idle with a signal, and with flawed noise alone")
    trials = args.trials // 4
    for name, sent in signals():
        if not name.startswith("DVB-T") or name.endswith(("1/4", "1/32")):
            decide = partial(first_decision, feature=sent.feature, rate_hz=sent.rate_hz, width_hz=sent.width_hz)
            decisions = [decide(received(sent, ASKED_DB[sent.feature], 0.2)) for _ in range(trials)]
            named = sum(sent.feature in decision.vetoes for decision in decisions)
            print(f"  {name:28} idle {sum(len(d.idle) for d in decisions)}, named {named} of {trials}", flush=True)
    for feature, width_hz in WIDTHS_HZ.items():
        decisions = [first_decision(flawed_noise(1 << 21), feature, RATE_HZ, width_hz) for _ in range(2 * trials)]
        reasons = [reason for decision in decisions for reason in decision.vetoes]
        print(f"  noise, {feature:21} idle {sum(len(d.idle) for d in decisions)} of {2 * trials}", reasons, flush=True)


def lora_alarms(blocks: Iterable[Samples], rate_hz: float, offsets_hz: Floats, floor: Floats) -> int:
    chirps = Chirps(rate_hz, offsets_hz, np.full(len(offsets_hz), LORA_HZ))
    chirps.set_floor(floor)
    first, count = 0, 0
    for block in blocks:
        count += int(np.sum(chirps.scan(block, first, np.empty((0, 5), np.int64))[:, 2] > 0))
        first += len(block)
    return count


def lora() -> None:
    rate_hz, offsets_hz = 2e6, (np.arange(8) - 3.5) * 200e3

    def second() -> Samples:
        return (rng.standard_normal(2 * round(rate_hz), np.float32) * np.float32(0.5**0.5)).view(np.complex64)

    count = lora_alarms((second() for _ in range(600)), rate_hz, offsets_hz, np.ones(8))
    print(f"LoRa: {count} false alarms in 10 minutes of noise on 8 channels")
    for case in json.loads((args.air / "recordings/cases.json").read_text()):
        samples, real_rate_hz, _, _ = recorded(case["name"])
        if channels := min(8, int(0.8 * real_rate_hz / 200e3)):
            real_offsets_hz = (np.arange(channels) - (channels - 1) / 2) * 200e3
            bins_hz, density = signal.welch(
                samples, real_rate_hz, nperseg=2048, return_onesided=False, average="median"
            )
            floor = [real_rate_hz * density[np.abs(bins_hz - at_hz) < LORA_HZ / 2].mean() for at_hz in real_offsets_hz]
            count = lora_alarms([samples], real_rate_hz, real_offsets_hz, np.array(floor))
            print(f"  {case['name']:28} {count} in {len(samples) / real_rate_hz:.2f} s on {channels} channels")
    listed = [{"center_hz": 868e6 + offset_hz, "width_hz": LORA_HZ} for offset_hz in offsets_hz.tolist()]
    settings = {"radio": {"sample_rate_hz": rate_hz}, "band": {"list": listed}, "detect": {"features": ["lora"]}}
    seconds = [second() * np.float32(0.01) for _ in range(4)]
    with Sensor(settings, samples=seconds * 8) as sensor:
        decisions = (message for message in sensor if isinstance(message, Decision) and message.start_s >= 2)
        start_s, cpu_s = next(decisions).end_s, time.process_time()
        *_, last = decisions
        print(f"  the whole sensor takes {(time.process_time() - cpu_s) / (last.end_s - start_s):.0%} of a core")


logging.disable(logging.WARNING)
for part in args.parts or ["detection", "curves", "alarms", "run", "lora"]:
    {"detection": detection, "curves": curves, "alarms": alarms, "run": run, "lora": lora}[part]()
