"""The figures in docs/benchmarks.md: the real RTL-SDR, HackRF and UHD drivers on emulated hardware. It takes root.

    .venv/bin/python scripts/qualify_stacks.py [starts] [watch] [hopping] [mixer] [patrol] [pluto] [recovery] [--runs N]

All parts together take up to an hour. Grants and withdrawals count from when they were sent.
"""

import argparse
import re
import runpy
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from statistics import fmean

import numpy as np
from stack_trial import ON, Result, Rig, User, sense, trial

from sdr_sense.radios.opening import open_live_radio
from sdr_sense.settings.schema import RadioSettings

USB_RADIOS = "rtlsdr", "hackrf"
LORAWAN = "--band", "lorawan-eu868"
LORA_USERS = [User(867.3e6, 100e3, -100), User(868.5e6, 60e3, -100, period_s=1.7, on_s=0.4)]
US915_CENTERS_HZ = 902.3e6 + 200e3 * np.arange(64)
GRID = "--center", "915M", "--channel-width", "200k"
GRID_USERS = [User(914.7e6, 0, 15), User(915.3e6, 0, 15)]
PATROLS = {  # the options, and the offsets and level of three users who each send for 100 ms at a time
    "mixer": ((*GRID, "--front-end", "analog"), (-0.7e6, 0.3e6, 0.9e6), 15),
    "hopping": (("--center", "915M", "--channels", "26", "--channel-width", "1M"), (-10.5e6, 0.5e6, 7.5e6), 25),
}
BURST_PERIODS_S = 0.53, 0.71, 0.89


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


def _bursts(name: str) -> tuple[list[str], list[User]]:
    options, offsets_hz, level_db = PATROLS[name]
    pairs = zip(offsets_hz, BURST_PERIODS_S, strict=True)
    return [*options, "--duration", "8s"], [User(915e6 + hz, 0, level_db, period_s, 0.1) for hz, period_s in pairs]


def _report_patrol(name: str, results: list[Result]) -> None:
    cost_ms = 1e3 * fmean(result.test_cost_s for result in results)
    report(name, results, f"; worst harm {max(r.harm for r in results):.1%}; a test costs {cost_ms:.2f} ms more")


def patrol(runs: int) -> None:
    for name in PATROLS:
        options, users = _bursts(name)
        rig = Rig("n210", users, {"rig": "mixer"} if name == "mixer" else {})
        for flag in "--watch", "--no-watch":
            _report_patrol(f"n210, {name}, {flag}", [trial(rig, *options, flag) for _ in range(max(1, runs // 2))])


@contextmanager
def _pluto(users: list[User], wiring: str) -> Iterator[str]:
    """The Pluto's emulator, with a thread that switches its users. Yields the value of ``--radio``."""
    emulators, is_over = ON.parents[1], threading.Event()
    request = runpy.run_path(str(emulators / "control.py"))["request"]

    def switch_users(port: int) -> None:
        while True:
            places_s = [time.time() % user.period_s for user in users]
            on = [user for user, place_s in zip(users, places_s, strict=True) if place_s < user.on_s]
            sources = [
                {"center_hz": u.center_hz, "width_hz": 1e5, "snr_db": u.level_db, "waveform": "carrier"} for u in on
            ]
            request(port, "air", sources=sources)
            edges_s = [(edge_s - time.time()) % user.period_s for user in users for edge_s in (0.0, user.on_s)]
            if is_over.wait(min(edges_s, default=1.0)):
                return

    command = [sys.executable, str(emulators / "pluto.py"), "--port=0", "--control-port=0", f"--wiring={wiring}"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        assert process.stdout is not None
        port, control_port = map(int, re.findall(r"127\.0\.0\.1:(\d+)", process.stdout.readline()))
        thread = threading.Thread(target=switch_users, args=(control_port,))
        thread.start()
        try:
            yield f"pluto:ip:127.0.0.1:{port}"
        finally:
            is_over.set()
            thread.join()
            process.kill()


def pluto(runs: int) -> None:
    """The same on the Pluto's emulator, which needs no root; and what a round in one cyclic buffer would take."""
    for name in PATROLS:
        options, users = _bursts(name)
        for flag in "--watch", "--no-watch":
            with _pluto(users, "mixer" if name == "mixer" else "antenna") as device:
                results = [sense(Rig("pluto", users), device, "", [*options, flag]) for _ in range(max(1, runs // 5))]
            _report_patrol(f"pluto, {name}, {flag}", results)
    with _pluto([], "mixer") as device, open_live_radio(RadioSettings(device=device)) as radio:
        radio.set_sample_rate(800e3)
        radio.tune(400e6)
        glance = np.zeros(round(5e-4 * radio.prepare_tx(515e6, 4.4e6, None)), np.complex64)
        count = round(5e-4 * radio.sample_rate_hz)

        def median_ms(steps: list[tuple[int, int]]) -> float:
            """Each step loads so many glances' tones, and receives so many."""
            times_s = []
            for _ in range(10 * runs):
                began_s = time.monotonic()
                for loaded, received in steps:
                    if loaded:
                        radio.transmit(np.tile(glance, loaded))
                    radio.look(received * count)
                times_s.append(time.monotonic() - began_s)
            return 1e3 * float(np.median(times_s))

        for groups in 2, 4, 8:  # with the silent slot, and twice over, so that one whole round follows that slot
            slots = groups + 1
            apart, loaded, kept = ([(1, 1)] * groups, [(slots, 2 * slots)], [(0, 2 * slots)])
            print(
                f"pluto, a round of {groups} groups: {median_ms(apart):.1f} ms one by one, "
                f"{median_ms(loaded):.1f} ms in a new cyclic buffer, {median_ms(kept):.1f} ms in one that is kept"
            )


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
    parts = {part.__name__: part for part in (starts, watch, hopping, mixer, patrol, pluto, recovery)}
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
