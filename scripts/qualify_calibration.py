"""Measure how well calibration recovers simulated rigs, and what it earns. docs/benchmarks.md has the figures."""

import argparse
import tempfile
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import partial
from pathlib import Path

import numpy as np
from scipy.special import gammaincc

from sdr_sense.calibration.bench import SIM_SIGNAL_OVER_NOISE_DB
from sdr_sense.calibration.file import Calibration, Response, save
from sdr_sense.cli.calibrate import run_bench
from sdr_sense.dsp.filters import channel_filter, root_raised_cosine
from sdr_sense.engine.loop import Engine
from sdr_sense.jit import Floats
from sdr_sense.radios.opening import open_source
from sdr_sense.radios.sim.radio import MIXER_GAIN_DB, SimRadio
from sdr_sense.settings.reading import Table
from sdr_sense.settings.units import from_db

RIG = {"tone_ripple_db": 3, "channel_ripple_db": 3, "noise_spread_db": 2, "image_db": -25}


@dataclass(frozen=True)
class Earnings:
    """Totals of one run. The utility counts each idle call at its reward or penalty, for the rest of its interval."""

    utility: float
    false_alarms: int
    predicted_false_alarms: float
    quiet_tests: int


@dataclass(frozen=True)
class Figures:
    """One rig's errors in dB, and its earnings with the true matrix, the calibration and none."""

    signal_s: float
    wanted_db: Floats
    noise_db: Floats
    leaks_db: Floats
    earnings: dict[str, Earnings]


def _layers(rig: int) -> list[Table]:
    return [
        {
            "rig": RIG | {"seed": rig},
            "sim": {"waveforms": ["noise"]},
            "sensing": {"interval_s": 0.01, "slots": 24},
            "stream": {"publish": "none"},
            "run": {"seed": 1000 + rig, "pace": False},
        }
    ]


def true_calibration(rig_seed: int, like: Calibration) -> Calibration:
    """The calibration that a rig's own parameters imply."""
    radio = open_source(_layers(rig_seed)).radio
    assert isinstance(radio, SimRadio)
    assert radio.rig is not None
    rig, band = radio.rig, radio.rig.band
    taps = channel_filter(2, 12)
    raw_noise = radio.scene.noise_per_hz * 2 * band.channel_width_hz * from_db(MIXER_GAIN_DB)
    signal, passed = from_db(SIM_SIGNAL_OVER_NOISE_DB), taps.sum() ** 2 / 2
    paths = np.eye(band.channels) + from_db(RIG["image_db"]) * np.eye(band.channels)[::-1]
    matrix = raw_noise * signal * passed * like.tone_amplitude**2 * rig.tone_gains[:, None] * paths * rig.channel_gains
    # A channel's noise is what its filter passes, and the skirts take in a little of both neighbours.
    f = np.linspace(0, 1, 2001)
    response = np.abs(np.exp(-1j * np.pi * np.outer(f, np.arange(len(taps)))) @ taps) ** 2
    t = np.arange(-2048, 2048) / 4
    neighbour = np.abs(np.exp(-2j * np.pi * np.outer(1 - f, t)) @ root_raised_cosine(t, 0.1) / 4) ** 2
    share = float(response @ neighbour / response.sum() / 2)
    density = rig.channel_gains * rig.noise_factors
    heard = np.convolve(np.pad(density, 1, constant_values=density.min()), [share, 1 - 2 * share, share], "valid")
    return Calibration(
        created=datetime.now(UTC),
        conditions=like.conditions,
        known_signal=True,
        tone_amplitude=like.tone_amplitude,
        receiver_noise=raw_noise * from_db(rig.settings.receiver_noise_db),
        noise=(heard / rig.channel_gains / signal / passed).tolist(),
        noise_error=[],
        responses=[Response(j, i, float(matrix[j, i]), 0.0) for j, i in np.argwhere(matrix).tolist()],
    )


def earn(rig: int, calibration: Calibration | None, intervals: int) -> Earnings:
    """Run the sensor on a rig. Every call sees the same primary users."""
    with tempfile.TemporaryDirectory() as folder:
        layers = [*_layers(rig), {"run": {"intervals": intervals}}]
        if calibration is not None:
            save(calibration, Path(folder, "rig.json"))
            layers.append({"calibration": {"file": f"{folder}/rig.json"}})
        source = open_source(layers)
        sensor = Engine(source)
    sensing, samples = source.settings.sensing, sensor.front_end.samples_per_test
    utility, quiet = 0.0, []
    with sensor:
        for decision in sensor.decisions():
            busy = source.radio.truly_busy(decision.seq)
            assert busy is not None
            left = (decision.end_s - decision.sensed_s) / source.interval_s
            utility += left * float(np.where(busy[decision.idle], np.negative(sensing.penalty), sensing.reward).sum())
            quiet += [test for test in decision.tests if not busy[test.channels].any()]
    predicted = sum(float(gammaincc(samples, samples * test.threshold / test.noise)) for test in quiet)
    return Earnings(utility, sum(test.energy >= test.threshold for test in quiet), predicted, len(quiet))


def qualify(rig: int, intervals: int) -> Figures:
    """Calibrate one rig and compare."""
    measured = run_bench(open_source(_layers(rig)), lambda _: None, lambda *_: None).calibration
    truth = true_calibration(rig, measured)
    estimate, exact = measured.matrix()[:-1], truth.matrix()[:-1]
    leaks = (exact > from_db(-30) * exact.diagonal()[:, None]) & ~np.eye(len(exact), dtype=np.bool_)
    runs = {"true matrix": truth, "calibrated": measured, "uncalibrated": None}
    return Figures(
        measured.signal_s,
        10 * np.log10(estimate.diagonal() / exact.diagonal()),
        10 * np.log10(np.divide(measured.noise, truth.noise)),
        10 * np.log10(estimate[leaks] / exact[leaks]),
        {name: earn(rig, calibration, intervals) for name, calibration in runs.items()},
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rigs", type=int, default=20)
    parser.add_argument("--intervals", type=int, default=300)
    args = parser.parse_args()
    with ProcessPoolExecutor() as pool:
        rigs = list(pool.map(partial(qualify, intervals=args.intervals), range(args.rigs)))
    print(f"signal: at most {max(rig.signal_s for rig in rigs):.1f} s")
    for name in ("wanted_db", "noise_db", "leaks_db"):
        errors = np.concatenate([getattr(rig, name) for rig in rigs])
        print(f"{name}: {np.sqrt(np.mean(errors**2)):.3f} RMS, {np.abs(errors).max():.3f} at worst, of {len(errors)}")
    best = np.array([rig.earnings["true matrix"].utility for rig in rigs])
    for name in rigs[0].earnings:
        runs = [rig.earnings[name] for rig in rigs]
        utility, tests = np.array([run.utility for run in runs]), sum(run.quiet_tests for run in runs)
        print(
            f"{name}: {utility.sum() / best.sum():.1%} of the utility (worst rig {(utility / best).min():.1%}); "
            f"false alarms {sum(run.false_alarms for run in runs) / tests:.2%} against "
            f"{sum(run.predicted_false_alarms for run in runs) / tests:.2%} predicted, in {tests} quiet tests"
        )


if __name__ == "__main__":
    main()
