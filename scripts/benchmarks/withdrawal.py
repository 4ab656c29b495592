"""From a burst's first sample to its withdrawal at a subscriber in another process."""

import os
import re
import runpy
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.common import SENSOR, Report, free_endpoint, on_core, started
from sdr_sense import Subscriber

_EMULATORS = Path(__file__).parents[2] / "hardware" / "emulators"
_RATE_HZ, _WIDTH_HZ, _SNR_DB, _CHANNEL, _OFFSET_HZ = 1_000_000, 1e5, 15, 5, 150e3
_BAND = ["--center", "915M", "--channels", 8, "--channel-width", _WIDTH_HZ]
_PACKET, _TRANSPORT_S = 2040, 3e-4  # of the emulated B200
_BURSTS, _FIRST_S, _PERIOD_S, _BURST_S = 60, 1.01, 0.2003, 0.005  # bursts fall in mid-interval, and are not held


def run(report: Report, folder: Path) -> None:
    results = {"paced recording": _from_a_recording(folder)}
    with on_core(-1):  # each packet wakes the emulator and then the sensor, and waking a virtual core is slow
        results["SoapySDR emulator"] = _from_the_emulator()
    for name, delays_s in results.items():
        median, tail = np.percentile(delays_s, [50, 90]) * 1e3
        value = f"median {median:.2f} ms, 90th percentile {tail:.2f} ms, of {len(delays_s)}"
        report.figure(f"{name}: first sample to subscriber", value, "2 ms", median <= 2)


def _from_a_recording(folder: Path) -> list[float]:
    rng, count = np.random.default_rng(0), round((_FIRST_S + _BURSTS * _PERIOD_S) * _RATE_HZ)
    noise, spectrum = rng.standard_normal((2, 2 * count)).view(complex)
    inside = np.abs(np.fft.fftfreq(count, 1 / _RATE_HZ) - _OFFSET_HZ) < 0.4 * _WIDTH_HZ
    user = np.fft.ifft(spectrum * inside, norm="ortho") * np.sqrt(10 ** (_SNR_DB / 10) / 0.8)
    since_s = np.arange(count) / _RATE_HZ - _FIRST_S
    samples = noise + user * (since_s >= 0) * (since_s % _PERIOD_S < _BURST_S)
    (0.01 * samples).astype(np.complex64).tofile(folder / "bursts.cf32")
    endpoint, delays_s = free_endpoint(), []
    command = [*SENSOR, "run", "--radio", f"file:{folder / 'bursts.cf32'}", *_BAND, "--sample-rate", _RATE_HZ]
    command += ["--pace", "--publish", endpoint]
    with Subscriber(endpoint) as subscriber, started(command):
        subscriber.receive(60)
        while withdrawal := subscriber.wait_for_withdrawal(2):
            heard_ns, decision = time.time_ns(), subscriber.current()
            if decision is not None and _CHANNEL in withdrawal.channels and withdrawal.reason == "signal":
                began_s = withdrawal.at_s - (withdrawal.at_s - _FIRST_S) % _PERIOD_S
                delays_s.append((heard_ns - decision.expires_unix_ns) / 1e9 + decision.end_s - began_s)
    return delays_s


def _from_the_emulator() -> list[float]:
    """The first sample is available once its packet is full and has crossed the link. Rendering it counts too."""
    os.environ.update(runpy.run_path(str(_EMULATORS / "soapy_build.py"))["environment"]())
    request = runpy.run_path(str(_EMULATORS / "control.py"))["request"]
    user = {"center_hz": 915e6 + _OFFSET_HZ, "width_hz": _WIDTH_HZ, "snr_db": _SNR_DB, "waveform": "noise"}
    endpoint = free_endpoint()
    with started([sys.executable, _EMULATORS / "soapy.py", "--port", 0, "--control-port", 0]) as emulator:
        assert emulator.stdout is not None
        port, control = map(int, re.findall(r"127\.0\.0\.1:(\d+)", emulator.stdout.readline().decode()))
        request(control, "air", sources=[])
        radio = f"soapy:driver=emulated,port={port},num_recv_frames=128"
        with (
            Subscriber(endpoint) as subscriber,
            started([*SENSOR, "run", "--radio", radio, *_BAND, "--watch", "--publish", endpoint]),
        ):
            delays_s = [
                _one_burst(subscriber, lambda on: request(control, "air", sources=[user] * on)) for _ in range(_BURSTS)
            ]
        to_host_s = _PACKET / 2 / request(control, "state")["rate_hz"] + _TRANSPORT_S  # on average
    print(f"  On the emulator, a sample is available {to_host_s * 1e3:.2f} ms after it was on the air.")
    return [delay_s - to_host_s for delay_s in delays_s if delay_s is not None]


def _one_burst(subscriber: Subscriber, switch: Callable[[bool], Any]) -> float | None:
    """None if the channel was lost for another reason first."""
    subscriber.receive(0)  # the next decision is then a fresh one
    while (decision := subscriber.receive(60)) and _CHANNEL not in decision.idle:
        pass
    if decision is None:
        raise SystemExit("the sensor is silent")
    time.sleep(0.02)
    began_s = switch(True)["changed_s"]
    withdrawal = subscriber.wait_for_withdrawal(1)
    delay_s = time.monotonic() - began_s
    switch(False)
    time.sleep(0.1)
    return delay_s if withdrawal is None or withdrawal.reason == "signal" else None
