"""Memory over a long run, and how cost grows with the recording and the band."""

import json
import threading
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import zmq

from benchmarks.common import (
    RUNS,
    SENSOR,
    Report,
    free_endpoint,
    peak_mb,
    recording,
    resident_mb,
    seconds_per_interval,
    started,
)

_SOAK_INTERVALS = 1_000_000
_HOUR_S, _CLIP_S, _FAST_HZ = 3600, 2.0, 61.44e6


def peak(report: Report, folder: Path) -> None:
    """The start included, once the kernels are compiled."""
    replay = [*recording(folder / "clip", _FAST_HZ, 48, 960e3, _CLIP_S), "--publish", free_endpoint()]
    for name, options in (
        ("a recording", []),
        ("a recording with 4,096 channels", ["--channels", 4096, "--channel-width", 12e3]),
        ("stdin", ["--radio", "file:-"]),
        ("stdin, watched", ["--radio", "file:-", "--watch", "--interval", "40ms"]),
    ):
        peaks_mb = []
        for _ in range(1 + RUNS):
            with started(["cat", folder / "clip"]) as writer:
                peaks_mb.append(peak_mb([*replay, *options], writer.stdout))
        most_mb = max(peaks_mb[1:])
        report.figure(f"61.44 MS/s from {name}", f"at most {most_mb:.0f} MB", "300 MB", most_mb < 300)


def scaling(report: Report, folder: Path) -> None:
    replays = [
        [*recording(folder / str(length_s), 10e6, 40, 200e3, length_s), "--publish", "none"] for length_s in (3, 30)
    ]
    peak_mb(replays[0])  # so that neither has to compile
    short_mb, long_mb = map(peak_mb, replays)
    report.figure(
        "memory for 3 s and for 30 s of recording",
        f"{short_mb:.0f} and {long_mb:.0f} MB",
        "no more",
        long_mb <= short_mb + 2,
    )
    bands = [recording(folder / str(n), n * 25e3, n, 20e3, 4) for n in (100, 1000)]
    for front_end in ("digital", "filterbank"):
        few_s, many_s = (
            seconds_per_interval([*band, "--front-end", front_end, "--interval", "40ms"]) for band in bands
        )
        value = f"{few_s * 1e3:.2f} and {many_s * 1e3:.2f} ms an interval, {many_s / few_s:.1f}x"
        report.figure(f"{front_end}, 100 and 1000 channels of 20 kHz", value, "about 10x", many_s / few_s <= 11)


def far_apart(report: Report, _folder: Path) -> None:
    """Two channels on the simulated radio, which hops between them."""

    def arguments(second: str) -> list[object]:
        band = f'band.list=[{{center_hz="433.92M", width_hz="200k"}}, {{center_hz="{second}", width_hz="200k"}}]'
        return ["run", "--set", band, "--set", "sim.idle_probability=1", "--no-pace", "--seed", 1, "--intervals", 200]

    bands = arguments("436.42M"), arguments("915.33M")
    near_s, far_s = np.min([[seconds_per_interval(band) for band in bands] for _ in range(3)], axis=0).tolist()
    near_mb, far_mb = (peak_mb([*band, "--publish", "none"]) for band in bands)
    value = f"{near_s * 1e3:.2f} and {far_s * 1e3:.2f} ms an interval, {near_mb:.0f} and {far_mb:.0f} MB"
    is_met = far_s <= 1.05 * near_s and far_mb <= near_mb + 2
    report.figure("two windows that adjoin, and two 481 MHz apart", value, "no more", is_met)


def soak(report: Report, folder: Path) -> None:
    """One subscriber never reads. Every half second another joins, reads the status, and leaves."""
    endpoint, history = free_endpoint(), []
    replay = recording(folder / "band", 200e3, 8, 20e3, _SOAK_INTERVALS * 0.004)
    options = ["--front-end", "digital", "--interval", "4ms", "--intervals", _SOAK_INTERVALS, "--publish", endpoint]
    context: zmq.Context[zmq.Socket[bytes]] = zmq.Context()
    with context, context.socket(zmq.SUB) as stalled, started([*SENSOR, *replay, *options]) as process:
        assert process.stdout is not None
        threading.Thread(target=process.stdout.read, daemon=True).start()  # or the run would wait for its reader
        stalled.subscribe(b"")
        stalled.connect(endpoint)
        while process.poll() is None:
            with context.socket(zmq.SUB) as visitor, suppress(zmq.Again):
                visitor.rcvtimeo = 2000
                visitor.subscribe(b"")
                visitor.connect(endpoint)
                while (frames := visitor.recv_multipart())[0] != b"status":
                    pass
                history.append((json.loads(frames[1])["counters"].get("intervals", 0), resident_mb(process.pid)))
            time.sleep(0.25)
        finished = process.returncode == 0
    warm = [mb for intervals, mb in history if 0.1 <= intervals / _SOAK_INTERVALS < 1 and mb]
    most_mb, growth_mb = max(mb for _, mb in history), max(warm[len(warm) // 2 :]) - max(warm[: len(warm) // 10 + 1])
    report.figure(
        f"{_SOAK_INTERVALS:,} intervals, {len(history)} visitors",
        f"at most {most_mb:.0f} MB resident",
        "300 MB",
        finished and most_mb < 300,
    )
    report.figure("growth after the first tenth", f"{growth_mb:+.1f} MB", "none", growth_mb < 1)


def hour(report: Report, folder: Path) -> None:
    """An hour at 61.44 MS/s with the watch on."""
    arguments = [*recording(folder / "clip", _FAST_HZ, 48, 960e3, _CLIP_S), "--interval", "10ms", "--loop"]
    peak_mb([*arguments, "--intervals", 10, "--publish", "none"])  # so that it does not have to compile
    history_mb = []
    with started([*SENSOR, *arguments, "--duration", _HOUR_S, "--json", "--publish", free_endpoint()]) as process:
        assert process.stdout is not None
        for seq, _ in enumerate(process.stdout):
            if seq % 1000 == 0:
                history_mb.append(resident_mb(process.pid))
    if len(history_mb) < _HOUR_S // 10:
        raise SystemExit("the run ended early")
    tenth = len(history_mb) // 10
    most_mb, growth_mb = max(history_mb), max(history_mb[-tenth:]) - max(history_mb[: 2 * tenth])
    report.figure("an hour of stream time, watched", f"at most {most_mb:.0f} MB resident", "300 MB", most_mb < 300)
    report.figure("growth after the first fifth", f"{growth_mb:+.1f} MB", "none", growth_mb < 1)
