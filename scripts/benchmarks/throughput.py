"""Kernels and the whole program, beside GNU Radio."""

import json
import subprocess
from pathlib import Path

import numpy as np

from benchmarks.common import RUNS, Report, median_s, on_core, recording, seconds_per_interval
from sdr_sense.dsp.filterbank import Welch, band_means
from sdr_sense.dsp.fold import Fold
from sdr_sense.policies.plan import pack

RATE_HZ, WIDTH_HZ = 61.44e6, 960e3
_CASES = {  # the options, the interval and the cores
    "one core": ([], 0.01, 1),
    "two cores": ([], 0.01, 2),
    "one core, the default interval": ([], 0.04, 1),
    "one core, 4,096 channels": (["--channels", 4096, "--channel-width", 12e3], 0.04, 1),
}
_TARGET = 1.5


def run(report: Report, folder: Path) -> None:
    """Each round measures everything once, so that the host's changing speed drops out of the ratios."""
    replay = [*recording(folder / "band", RATE_HZ, 48, WIDTH_HZ, 3.0), "--watch"]
    rounds = [_one_round(replay) for _ in range(RUNS)]

    def median(name: str, over: str | None = None) -> float:
        return float(np.median([rates[name] / (rates[over] if over else 1e6) for rates in rounds]))

    report.figure("GNU Radio, polyphase channelizer", f"{median('channelizer'):.0f} MS/s")
    report.figure("GNU Radio, plain FFT energy", f"{median('fft'):.0f} MS/s")
    for name, least in ("fold", 12), ("filter bank", 4):
        value = f"{median(name):.0f} MS/s, {median(name, 'channelizer'):.1f}x channelizer"
        report.figure(f"kernel of the {name}", value, f"{least}x", median(name, "channelizer") >= least)
    for name in _CASES:
        value, target = f"{median(name):.0f} MS/s, {median(name, 'fft'):.2f}x FFT", f"{_TARGET}x" * (name == "one core")
        report.figure(f"whole program, {name}", value, target, not target or median(name, "fft") >= _TARGET)


def _one_round(replay: list[object]) -> dict[str, float]:
    with on_core(0):
        done = subprocess.run(["/usr/bin/python3", Path(__file__).with_name("gnuradio_peer.py")], capture_output=True)
        if done.returncode:
            raise SystemExit(f"GNU Radio did not run (sudo apt install gnuradio):\n{done.stderr.decode()}")
        rates: dict[str, float] = json.loads(done.stdout.splitlines()[-1])
        rates["fold"], rates["filter bank"] = _kernel_rates()
    for name, (options, interval_s, cores) in _CASES.items():
        rates[name] = interval_s * RATE_HZ / seconds_per_interval([*replay, *options, "--interval", interval_s], cores)
    return rates


def _kernel_rates() -> tuple[float, float]:
    """Samples processed a second, with 64 channels and the dwells of a 10 ms interval."""
    samples = np.random.default_rng(0).standard_normal(1 << 20, np.float32).view(np.complex64)
    offsets_hz, members = (np.arange(64) - 31.5) * WIDTH_HZ, pack(np.arange(64).reshape(4, 16).T.tolist())
    fold, welch, amplitudes = Fold(RATE_HZ, WIDTH_HZ, offsets_hz, 300), Welch(RATE_HZ, WIDTH_HZ, 38400), np.ones(64)
    edges = welch.channel_edges(offsets_hz, WIDTH_HZ)
    return (
        len(members) * fold.stride / median_s(lambda: fold.energies(samples, members, amplitudes)),
        welch.samples / median_s(lambda: band_means(welch.spectrum(samples), *edges)),
    )
