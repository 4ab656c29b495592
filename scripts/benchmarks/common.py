"""What the benchmarks share."""

import os
import platform
import socket
import subprocess
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import IO

import numpy as np

SENSOR = [sys.executable, "-m", "sdr_sense"]
CORES = sorted(os.sched_getaffinity(0))
RUNS = 5
"""That a figure is the median of."""


class Report:
    """Prints figures, and remembers whether any missed its target."""

    def __init__(self) -> None:
        self.missed = False

    def figure(self, name: str, value: str, target: str = "", met: bool = True) -> None:
        self.missed |= not met
        print(f"  {name:58}{value:50}{f'{target}: ' + ('met' if met else 'MISSED') if target else ''}", flush=True)


def describe_machine() -> str:
    """The CPU and the Python."""
    model = next((line for line in Path("/proc/cpuinfo").read_text().splitlines() if "model name" in line), ": unknown")
    return f"{model.partition(': ')[2]}, {len(CORES)} cores, Python {platform.python_version()}"


@contextmanager
def on_core(index: int) -> Iterator[None]:
    """Keep this process, and those that it starts meanwhile, on one core."""
    os.sched_setaffinity(0, [CORES[index]])
    try:
        yield
    finally:
        os.sched_setaffinity(0, CORES)


@contextmanager
def started(command: Sequence[object]) -> Iterator["subprocess.Popen[bytes]"]:
    """A process whose output can be read, killed at the end of the block."""
    with subprocess.Popen(list(map(str, command)), stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as process:
        try:
            yield process
        finally:
            process.kill()


def median_s(work: Callable[[], object], budget_s: float = 1.0) -> float:
    """The median time of a call, after one to warm up."""
    work()
    times_s: list[float] = []
    deadline_s = time.perf_counter() + budget_s
    while len(times_s) < 3 or time.perf_counter() < deadline_s:
        began_s = time.perf_counter()
        work()
        times_s.append(time.perf_counter() - began_s)
    return float(np.median(times_s))


def free_endpoint() -> str:
    """A loopback endpoint that nothing is using."""
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return f"tcp://127.0.0.1:{probe.getsockname()[1]}"


def recording(path: Path, rate_hz: float, channels: int, width_hz: float, seconds: float) -> list[object]:
    """Write ci16 noise in which a fifth of the channels are busy at any time. Returns the arguments that replay it."""
    rng, size = np.random.default_rng(0), 1 << 20
    channel_of = np.floor(np.fft.fftfreq(size, 1 / rate_hz) / width_hz + channels / 2)
    inner = np.abs((np.fft.fftfreq(size, 1 / rate_hz) / width_hz + channels / 2) % 1 - 0.5) < 0.4
    blocks = []
    for _ in range(8):
        busy = np.isin(channel_of, rng.choice(channels, channels // 5, replace=False)) & inner
        spectrum = rng.standard_normal(2 * size).view(np.complex128) * np.where(busy, 6.0, 1.0)
        blocks.append(np.rint(np.fft.ifft(spectrum, norm="ortho").view(np.float64) * 100).astype("<i2"))
    with path.open("wb") as file:
        for index in range(-(-int(seconds * rate_hz) // size)):
            file.write(blocks[index // 4 % len(blocks)].data)
        os.fsync(file.fileno())  # or the writing back would disturb the measurement
    band = ["--center", "1G", "--channels", channels, "--channel-width", width_hz]
    return ["run", "--radio", f"file:{path}", "--format", "ci16_le", "--sample-rate", rate_hz, *band]


def seconds_per_interval(arguments: Sequence[object], cores: int = 1) -> float:
    """Run the sensor flat out, publishing and printing, and time it from its first decision to its last."""
    command = [*SENSOR, *arguments, "--json", "--publish", free_endpoint()]
    os.sched_setaffinity(0, CORES[:cores])
    with started(command) as process, on_core(-1):
        assert process.stdout is not None
        arrivals_s = [time.perf_counter() for _ in process.stdout]
    return (arrivals_s[-1] - arrivals_s[0]) / (len(arrivals_s) - 1)


def resident_mb(pid: int, field: str = "VmRSS") -> float:
    """0 once the process has ended. The field ``VmHWM`` has the most so far."""
    lines = Path(f"/proc/{pid}/status").read_text().splitlines()
    return next((int(line.split()[1]) * 1024 / 1e6 for line in lines if line.startswith(field)), 0.0)


def peak_mb(arguments: Sequence[object], stdin: IO[bytes] | None = None) -> float:
    """Run a command of the sensor to its end, and return the most memory that it held."""
    command = [*SENSOR, *map(str, arguments)]
    most_mb = 0.0
    with subprocess.Popen(command, stdin=stdin, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
        while process.poll() is None:
            most_mb = max(most_mb, resident_mb(process.pid, "VmHWM"))
            time.sleep(0.005)
    if process.returncode:
        raise subprocess.CalledProcessError(process.returncode, process.args)
    return most_mb
