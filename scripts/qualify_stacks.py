"""The figures in docs/radios.md: the real RTL-SDR, HackRF and UHD drivers on emulated hardware. It takes root.

    .venv/bin/python scripts/qualify_stacks.py [starts] [watch] [hopping] [mixer] [recovery] [--runs N]

All parts together take up to an hour. Grants and withdrawals count from when they were sent.
"""

import argparse
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from statistics import fmean

import numpy as np
from stack_trial import Result, Rig, User, trial

USB_RADIOS = "rtlsdr", "hackrf"
LORAWAN = "--band", "lorawan-eu868"
LORA_USERS = [User(867.3e6, 100e3, -100), User(868.5e6, 60e3, -100, period_s=1.7, on_s=0.4)]
US915_CENTERS_HZ = 902.3e6 + 200e3 * np.arange(64)
GRID = "--center", "915M", "--channel-width", "200k"
GRID_USERS = [User(914.7e6, 0, 15), User(915.3e6, 0, 15)]


@contextmanager
def hogs(count: int) -> Iterator[None]:
    """Processes that each take all of a core that they can get."""
    processes = [subprocess.Popen([sys.executable, "-c", "while True: pass"]) for _ in range(count)]
    try:
        yield
    finally:
        for process in processes:
            process.kill()
            process.wait()


def report(name: str, results: list[Result], more: str = "") -> None:
    ran = [result for result in results if result.error is None]
    line = f"{name}: {len(ran)} of {len(results)} ran"
    if ran:
        offered = [result.offered for result in ran]
        line += (
            f"; {sum(r.wrong for r in ran)} wrong idle and {sum(r.void for r in ran)} void in "
            f"{sum(r.decisions for r in ran)} decisions; harm {fmean(r.harm for r in ran):.1%}, "
            f"offered {fmean(offered):.1%} (least {min(offered):.1%})"
        )
    print(line + more, *(f"\n    {result.error[-300:]}" for result in results if result.error), flush=True)


def starts(runs: int) -> None:
    for radio in USB_RADIOS:
        rig, passed = Rig(radio, LORA_USERS), np.zeros(4, np.int64)
        for _ in range(runs):
            with tempfile.TemporaryDirectory() as folder:
                settings, calibration = Path(folder, "survey.toml"), Path(folder, "calibration.json")
                commands = [
                    rig.command("doctor", *LORAWAN),
                    rig.command("survey", *LORAWAN, "--duration", "2s", "--out", settings),
                    Rig(radio).command("calibrate", *LORAWAN, "--yes", "--out", calibration),
                ]
                result = trial(rig, settings, "--calibration", calibration, "--duration", "2s")
            passed += [*(done.returncode == 0 for done in commands), result.granting > 0 and not result.wrong]
        print(f"{radio}: of {runs} starts, doctor, survey, calibrate and run passed {passed.tolist()}", flush=True)


def watch(runs: int) -> None:
    for radio in USB_RADIOS:
        for name, faults, count in (("quiet", {}, 0), ("stalls and two hogs", {"FAKEUSB_STALL": "0.23:0.03"}, 2)):
            rig = Rig(radio, LORA_USERS, {"FAKEUSB_STAMPS": "1", "FAKEUSB_PPM": "100"} | faults if count else {})
            with hogs(count):
                results = [trial(rig, *LORAWAN, "--watch", "--duration", "12s") for _ in range(max(1, runs // 3))]
            stamps = f"; {sum(r.too_old for r in results)} of {sum(r.stamps for r in results)} stamps too old"
            report(f"{radio}, watch, {name}", results, stamps if count else "")


def hopping(runs: int) -> None:
    """Each run has other users and stalls, and every second one two hogs as well."""
    rng = np.random.default_rng(0)
    for radio in (*USB_RADIOS, "n210"):
        results = []
        for run in range(2 * runs):
            stall_s, period_s = rng.uniform(0.015, 0.04), rng.uniform(0.07, 0.3)
            width_hz, level_db = (0.0, 20.0) if radio == "n210" else (100e3, -100.0)
            users = [User(hz, width_hz, level_db) for hz in rng.choice(US915_CENTERS_HZ, 12, replace=False).tolist()]
            hiccup = {"hiccup": f"{1e3 * stall_s}:{1e3 * period_s}:2"}
            rig = Rig(radio, users, hiccup if radio == "n210" else {"FAKEUSB_STALL": f"{period_s}:{stall_s}"})
            with hogs(2 * (run % 2)):
                results.append(trial(rig, "--band", "lorawan-us915", "--duration", "4s"))
        report(f"{radio}, hopping through stalls", results[0::2])
        report(f"{radio}, hopping through stalls, two hogs", results[1::2])
    report("hackrf, wifi-2.4", [trial(Rig("hackrf"), "--band", "wifi-2.4", "--duration", "6s")])
    report("n210, tv-us", [trial(Rig("n210"), "--band", "tv-us", "--duration", "30s")])


def mixer(runs: int) -> None:
    """Ten runs take every count of channels, and fewer take a spread."""
    results = []
    for channels in np.unique(np.linspace(4, 64, 6 * runs + 1).round().astype(int)).tolist():
        rig = Rig("n210", [User(914.9e6 + 1e5 * (channels % 2), 0, 15)], {"rig": "mixer"})
        results.append(trial(rig, *GRID, "--channels", channels, "--front-end", "analog", "--duration", "5s"))
    clipped = sum(result.counters.get("tx_samples_at_rail", 0) for result in results)
    worst = max(result.void / max(1, result.decisions) for result in results)
    report("n210, mixer, 4 to 64 channels", results, f"; at worst {worst:.0%} void; {clipped} TX samples clipped")


def recovery(runs: int) -> None:
    cases: list[tuple[Rig, tuple[str, ...], str]] = [
        (Rig(radio, LORA_USERS[:1]), LORAWAN, "unplug") for radio in USB_RADIOS
    ]
    cases += [(Rig("n210", GRID_USERS), GRID, kind) for kind in ("program", "tuning", "gain", "cable", "power")]
    for rig, band, kind in cases:
        results = [trial(rig, *band, flag, disturbance=kind) for flag in ("--watch", "--no-watch") * (runs // 5 or 1)]
        times_s = [result.recovery_s for result in results if result.recovery_s is not None]
        more = f"; {len(times_s)} recovered, within {max(times_s, default=np.nan):.1f} s"
        report(f"{rig.radio}, {kind}", results, more)


def main() -> None:
    parts = {part.__name__: part for part in (starts, watch, hopping, mixer, recovery)}
    parser = argparse.ArgumentParser()
    parser.add_argument("parts", nargs="*", help=", ".join(parts))
    parser.add_argument("--runs", type=int, default=10)
    args = parser.parse_args()
    if unknown := set(args.parts) - set(parts):
        parser.error(f"there is no part {unknown.pop()}")
    for name in args.parts or parts:
        parts[name](args.runs)


if __name__ == "__main__":
    main()
