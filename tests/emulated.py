"""The emulated radios as fixtures. Each test gets one that has just been powered up, with nothing on the air."""

import json
import os
import re
import runpy
import shutil
import subprocess
import sys
import threading
import time
from contextlib import contextmanager
from functools import cache

import numpy as np
import patience
import pytest
import zmq
from support import ROOT, wait_for

from sdr_sense.errors import RunError
from sdr_sense.model.channels import ChannelPlan
from sdr_sense.radios.live.pluto import load_libraries
from sdr_sense.radios.live.soapy_library import listed, load_library
from sdr_sense.radios.opening import open_live_radio
from sdr_sense.settings.schema import RadioSettings

EMULATORS = ROOT / "hardware" / "emulators"
BAND = ChannelPlan.even(915e6, 8, 50e3)
_LONGEST_TX_QUEUE_S = 0.1  # the driver writes 50 ms ahead
_request = runpy.run_path(EMULATORS / "control.py")["request"]
_build = runpy.run_path(EMULATORS / "soapy_build.py")


class Emulator:
    """One emulator's process. ``device`` is the value of ``--radio``."""

    def __init__(self, kind):
        self.kind, self.port, self.control_port = kind, 0, 0
        self.process = None

    @property
    def device(self):
        if self.kind == "pluto":
            return f"pluto:ip:127.0.0.1:{self.port}"
        return f"soapy:driver=emulated,port={self.port},num_recv_frames=128"

    def start(self, *options):
        """Plug the radio in, on the ports that it had before. The air is the emulator's default."""
        ports = ["--port", str(self.port), "--control-port", str(self.control_port)]
        self.process = subprocess.Popen(
            [sys.executable, EMULATORS / f"{self.kind}.py", *ports, *options], stdout=subprocess.PIPE, text=True
        )
        with self.process.stdout as lines:
            self.port, self.control_port = map(int, re.findall(r"127\.0\.0\.1:(\d+)", lines.readline()))
            self.command = lines.readline().strip()

    def kill(self):
        """Unplug the radio."""
        self.process.kill()
        self.process.wait()

    def send(self, command, **fields):
        """Send a control command. Most return the device's state."""
        return _request(self.control_port, command, **fields)

    def reset(self, model=None):
        self.model = model or {"pluto": "ad9363a", "soapy": "b200"}[self.kind]
        self.send("reset", model=self.model)
        self.send("air", sources=[])
        return self

    def state(self):
        return self.send("state")

    def state_after_any_burst(self):
        """The state once what TX had queued has been played."""
        time.sleep(_LONGEST_TX_QUEUE_S)
        return self.state()

    def fault(self, kind, count=1):
        self.send("fault", kind=kind, count=count)

    def occupy(self, channels, band=BAND, snr_db=15, waveforms=("noise", "single-carrier", "ofdm")):
        """Put steady signals into these channels and no others."""
        sources = [
            signal(band.centers_hz[i], band.channel_width_hz, snr_db, waveforms[i % len(waveforms)]) for i in channels
        ]
        self.send("air", sources=sources)

    def wire(self):
        """The latest samples given to the transmitter."""
        return np.array(self.send("wire")["samples"]).view(complex)

    def radio(self, **settings):
        return open_live_radio(RadioSettings(device=self.device, **settings))

    def options(self, front_end="filterbank", band=BAND, interval="200ms"):
        """The arguments of ``run`` for this radio, which is wired to suit the front end."""
        self.send("air", wiring="mixer" if front_end == "analog" else "antenna")
        return [
            *("--radio", self.device, "--front-end", front_end, "--interval", interval, "--min-snr", 10),
            *("--center", band.center_hz, "--channels", band.channels, "--channel-width", band.channel_width_hz),
        ]


def signal(center_hz, width_hz=BAND.channel_width_hz, snr_db=15, waveform="noise"):
    return {"center_hz": float(center_hz), "width_hz": width_hz, "snr_db": snr_db, "waveform": waveform}


def level_db(samples, rate_hz, offset_hz, width_hz=BAND.channel_width_hz):
    """The power in the middle of a channel, in dBFS."""
    inside = np.abs(np.fft.fftfreq(len(samples), 1 / rate_hz) - offset_hz) <= 0.35 * width_hz
    window = np.hanning(len(samples))
    return 10 * np.log10(np.sum(np.abs(np.fft.fft(samples * window)[inside]) ** 2) / np.sum(window**2) / len(samples))


def fresh(radio, count=4096):
    """Samples from now on that the radio has no doubts about. A stall of this machine can spoil a few blocks."""
    for _ in range(20):
        block = radio.receive(count, time.monotonic() if radio.traits.has_connector else 0.0)
        if not block.flags:
            return block.samples
    raise AssertionError(f"every block had {block.flags}")


def judged(decision):
    """Whether nothing, not even lateness, spoiled a decision."""
    return set(decision.flags) <= {"uncalibrated", "noise_jump"}


def unwithheld(decision):
    """Judged, and no quiet period. Those come by the clock, so one can fall on any step of a test."""
    return judged(decision) and "quiet_period" not in decision.vetoes


def until(decisions, condition, most=200):
    """The next decisions, up to and including the first that meets the condition."""
    seen = []
    for decision in decisions:
        seen.append(decision)
        if condition(decision):
            return seen
        assert len(seen) < most, f"gave up after {[(d.states, d.flags) for d in seen[-5:]]}"
    raise AssertionError("the run ended first")


def while_hung(condition, what):
    """``wait_for``, moving the virtual clock on. A sensor whose radio hangs cannot do that itself."""
    return wait_for(lambda: time.sleep(0.01) or condition(), what)


@contextmanager
def listening(endpoint):
    """Yields a list that a thread fills with (arrival by time.perf_counter, topic, message)."""
    heard, done = [], threading.Event()

    def listen():
        with zmq.Context() as context, context.socket(zmq.SUB) as sub:
            sub.linger = 0
            sub.subscribe(b"")
            sub.connect(endpoint)
            while not done.is_set():
                if sub.poll(50):
                    topic, body = sub.recv_multipart()
                    heard.append((time.perf_counter(), topic.decode(), json.loads(body)))

    thread = threading.Thread(target=listen)
    thread.start()
    try:
        yield heard
    finally:
        done.set()
        thread.join()


@cache
def _missing(kind):
    """Why this kind of radio cannot be emulated here, or None."""
    try:
        if kind == "pluto":
            load_libraries()
        else:
            os.environ.update(_build["environment"]())
            load_library()
    except (RunError, _build["BuildError"]) as error:
        return str(error)
    return None


def lacking(reason):
    """Skip a test for want of a system package, unless all must be there."""
    (pytest.fail if os.environ.get("SDR_SENSE_REQUIRE_EMULATORS") == "1" else pytest.skip)(reason)


def require(kind):
    if reason := _missing(kind):
        lacking(reason)


def require_c():
    if not shutil.which("cc") or not all(os.path.exists(f"/usr/include/{name}.h") for name in ("zmq", "jansson")):
        lacking("needs a C compiler, libzmq3-dev and libjansson-dev")


@pytest.fixture(scope="session")
def running_emulators():
    running = {}
    yield running
    for emulator in running.values():
        emulator.kill()


@pytest.fixture
def one_core():
    """Keep the test and what it starts on one core. On a virtual machine, waking another can take milliseconds."""
    if not hasattr(os, "sched_setaffinity"):
        yield
        return
    cores = sorted(os.sched_getaffinity(0))
    worker = int(os.environ.get("PYTEST_XDIST_WORKER", "gw0").removeprefix("gw"))
    os.sched_setaffinity(0, [cores[worker % len(cores)]])
    yield
    os.sched_setaffinity(0, cores)


@pytest.fixture
def emulators(running_emulators, virtual_clock, one_core, monkeypatch):
    """A function that gives the emulator of a kind, as a model if one is named, or skips the test."""

    def get(kind, model=None):
        require(kind)
        if kind == "pluto" and patience.VARIABLE in os.environ:
            context = load_libraries()[1].Context
            monkeypatch.setattr(context, "set_timeout", patience.patient(context.set_timeout))
        if kind == "soapy":
            assert [os.path.basename(module) for module in listed("Modules")] == ["libemulated.so"]
        emulator = running_emulators.setdefault(kind, Emulator(kind))
        if emulator.process is None or emulator.process.poll() is not None:
            emulator.start()
        return emulator.reset(model)

    return get


@pytest.fixture
def pluto(emulators):
    return emulators("pluto")


@pytest.fixture
def soapy(emulators):
    return emulators("soapy")


@pytest.fixture(params=["pluto", "soapy"])
def emulator(request, emulators):
    return emulators(request.param)
