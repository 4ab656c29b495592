"""Kernels and the whole program, beside GNU Radio."""

import json
import subprocess
from pathlib import Path

import numpy as np

from benchmarks.common import Report, median_s, on_core, recording, seconds_per_interval
from sdr_sense.dsp.filterbank import Welch, band_means
from sdr_sense.dsp.fold import Fold
from sdr_sense.policies.plan import pack

RATE_HZ, WIDTH_HZ = 61.44e6, 960e3


def run(report: Report, folder: Path) -> None:
    with on_core(0):
        done = subprocess.run(["/usr/bin/python3", Path(__file__).with_name("gnuradio_peer.py")], capture_output=True)
        if done.returncode:
            raise SystemExit(f"GNU Radio did not run (sudo apt install gnuradio):\n{done.stderr.decode()}")
        peer = json.loads(done.stdout.splitlines()[-1])
        rates = np.max([_kernel_rates() for _ in range(4)], axis=0).tolist()  # the peer gets its best of four too
    report.figure(f"GNU Radio {peer['version']}, polyphase channelizer", f"{peer['channelizer'] / 1e6:.0f} MS/s")
    report.figure("GNU Radio, plain FFT energy", f"{peer['fft'] / 1e6:.0f} MS/s")

    for name, rate, least in ("fold kernel, groups of 4", rates[0], 12), ("filter-bank kernel", rates[1], 4):
        ratio = rate / peer["channelizer"]
        report.figure(name, f"{rate / 1e6:.0f} MS/s, {ratio:.1f}x channelizer", f"{least}x", ratio >= least)
    replay = [*recording(folder / "band", RATE_HZ, 48, WIDTH_HZ, 3.0), "--interval", "10ms"]
    rate = 0.01 * RATE_HZ / min(seconds_per_interval([*replay, "--watch"]) for _ in range(2))
    ratio = rate / peer["fft"]
    report.figure("whole program, every sample watched", f"{rate / 1e6:.0f} MS/s, {ratio:.2f}x FFT", "1x", ratio >= 1)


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
