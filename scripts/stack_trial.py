"""One run of the sensor through a real driver on emulated hardware, scored against the emulated users.

``trial`` starts this file under ``hardware/emulators/stacks/on``, where it prints its result as JSON.
"""

import math
import os
import signal
import socket
import struct
import subprocess
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import msgspec
import numpy as np

from sdr_sense.cli.options import settings_layers
from sdr_sense.cli.parser import build_parser
from sdr_sense.engine.loop import Engine
from sdr_sense.errors import InputError, RunError
from sdr_sense.jit import Bools
from sdr_sense.radios.base import Block, Radio
from sdr_sense.radios.opening import open_source
from sdr_sense.stream.messages import Decision, Grant, Withdrawal

ON = Path(__file__).resolve().parents[1] / "hardware" / "emulators" / "stacks" / "on"
ADDRESSES = {
    "rtlsdr": "soapy:driver=rtlsdr",
    "hackrf": "soapy:driver=hackrf",
    "n210": "soapy:driver=uhd,addr=127.0.0.1",
}
_TICK_S = 2e-4
_PATIENCE_S = 240.0
_GRANTS_AROUND = 12  # decisions that grant, before a disturbance and after it: enough for a signal to count as steady
_VOIDING = {"clipped", "dropout", "fault", "invalid", "late", "overflow", "short_read", "silent", "underflow"}
# With FAKEUSB_STAMPS, the lowest bits of I spell 40 bits of microseconds and then this mark, lowest bit first.
_STAMP_BITS, _MARK_BITS, _MARK = 40, 24, 0xB5E3A1
_ZERO_CODES = {"rtlsdr": 127.4, "hackrf": 0.0}
# The N210's firmware takes writes to its settings registers on this port.
_CONTROL = "127.0.0.1", 49152
_SETTINGS_BASE, _RX_FREQUENCY, _RX_SWITCHES = 0x7000, 48, 185
_SECOND_PROGRAM = """
import sys
from sdr_sense.radios.live.soapy_library import RX, Device
radio = Device(sys.argv[1])
radio.call("setFrequency", RX, 0, 1.2e9, None)
radio.call("unmake")
"""


class User(msgspec.Struct, frozen=True):
    """It is on while the Unix time modulo its period is less than ``on_s``."""

    center_hz: float
    width_hz: float
    """On the N210 every user is a carrier."""
    level_db: float
    """In dBm on USB. On the N210, over the noise in 100 kHz."""
    period_s: float = 1.0
    on_s: float = 1.0


class Rig(msgspec.Struct, frozen=True):
    """A radio, its air and its faults."""

    radio: str
    users: Sequence[User] = ()
    faults: dict[str, str] = {}
    """Variables for a USB radio, and options for the N210."""

    def run(self, *command: object, **variables: str) -> subprocess.CompletedProcess[str]:
        """Run a command beside the radio, with some more variables in its environment."""
        if self.radio == "n210":
            options = [f"user={u.center_hz}:{u.level_db}:{1e3 * u.on_s}:{1e3 * u.period_s}" for u in self.users]
            options += [f"{name}={value}" for name, value in self.faults.items()]
        else:
            air = ",".join(":".join(map(str, msgspec.structs.astuple(user))) for user in self.users)
            options, variables = [], variables | self.faults | {"FAKEUSB_AIR": air}
        words = [str(ON), self.radio, *options, "--", *map(str, command)]
        return subprocess.run(
            words, env=os.environ | variables, capture_output=True, text=True, timeout=2 * _PATIENCE_S
        )

    def command(self, name: str, *options: object) -> subprocess.CompletedProcess[str]:
        """Run a command of ``sdr-sense`` on the radio."""
        return self.run(sys.executable, "-m", "sdr_sense", name, *options, "--radio", ADDRESSES[self.radio])


class Result(msgspec.Struct):
    error: str | None = None
    decisions: int = 0
    granting: int = 0
    """Decisions that granted a channel."""
    void: int = 0
    """Decisions that granted nothing because of bad or late samples."""
    wrong: int = 0
    """Idle verdicts on a user who was on for the whole interval."""
    harm: float = 0.0
    offered: float = 0.0
    """Both count a grant and a withdrawal from when it was sent."""
    recovery_s: float | None = None
    """From the end of a disturbance to the first of the last run of decisions that all granted."""
    stamps: int = 0
    too_old: int = 0
    """Stamps in the watched samples that lie before their samples' dates."""
    sample_rate_hz: float = 0.0
    windows: int = 0
    test_cost_s: float = 0.0
    """What a test takes beyond its samples, in the median interval."""
    counters: dict[str, int] = {}
    """The sensor's, the vetoes of its decisions, and the N210's own."""


def trial(rig: Rig, *options: object, disturbance: str = "") -> Result:
    """``options`` are those of ``run``. With one of ``DISTURBANCES``, the run lasts until it has recovered."""
    with tempfile.TemporaryDirectory() as folder:
        log = Path(folder, "n210.log")
        command = sys.executable, __file__, msgspec.json.encode(rig).decode(), disturbance, *options
        done = rig.run(*command, FAKEUSB_UNPLUG=f"{folder}/unplugged", N210_LOG=str(log))
        if done.returncode:
            return Result(error=f"exit status {done.returncode}: {done.stderr[-4000:]}")
        result = msgspec.json.decode(done.stdout.splitlines()[-1], type=Result)
        counts = (word.partition("=") for word in (log.read_text() if log.exists() else "").split() if "=" in word)
        result.counters |= {name: round(float(count)) for name, _, count in reversed(list(counts))}  # states come first
    return result


# A disturbance begins when it is first resumed, and is then resumed after each decision until it ends.


def _unplug(engine: Engine) -> Iterator[None]:
    marker = Path(os.environ["FAKEUSB_UNPLUG"])
    marker.touch()
    yield from _until_noticed(engine)
    marker.unlink()


def _pull_cable(engine: Engine) -> Iterator[None]:
    os.kill(int(os.environ["N210_PID"]), signal.SIGUSR1)
    yield from _until_noticed(engine)
    os.kill(int(os.environ["N210_PID"]), signal.SIGUSR1)


def _cycle_power(engine: Engine) -> Iterator[None]:
    os.kill(int(os.environ["N210_PID"]), signal.SIGKILL)
    yield from _until_noticed(engine)
    _started.append(subprocess.Popen([os.environ["N210_PROGRAM"], *os.environ["N210_OPTIONS"].split()], stdout=2))


def _second_program(_engine: Engine) -> Iterator[None]:
    program = subprocess.Popen([sys.executable, "-c", _SECOND_PROGRAM, os.environ["RADIO"].removeprefix("soapy:")])
    _started.append(program)
    while program.poll() is None:
        yield


def _write_register(register: int, value: int) -> Callable[[Engine], Iterator[None]]:
    """Behind UHD's back, so that nothing but the samples can show it."""

    def write(_engine: Engine) -> Iterator[None]:
        version, poke = 12, 3
        request = struct.pack(">5IB15x", version, ord("r"), 0, _SETTINGS_BASE + 4 * register, value, poke)
        with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as link:
            link.sendto(request, _CONTROL)
        yield

    return write


def _until_noticed(engine: Engine) -> Iterator[None]:
    """The sensor has then tried to reconnect at least once."""
    while engine.counters["fault"] < 2:
        yield


_started: list[subprocess.Popen[bytes]] = []
DISTURBANCES = {
    "unplug": _unplug,
    "cable": _pull_cable,
    "power": _cycle_power,
    "program": _second_program,
    "tuning": _write_register(_RX_FREQUENCY, round(2**32 / 10)),  # a tenth of the clock: 10 MHz
    "gain": _write_register(_RX_SWITCHES, 0),
}


class _Score:
    """Granted spans of Unix time."""

    def __init__(self, engine: Engine, users: Sequence[User]) -> None:
        self._plan, self._users, self._clock = engine.source.plan, users, engine.source.radio.clock
        self._steps: list[tuple[float, list[int], float | None]] = []
        self.wrong = 0

    def grant(self, decision: Decision) -> None:
        zero_s = time.time() - self._clock.now_s()
        self._steps.append((time.time(), decision.idle, zero_s + decision.end_s))
        busy = self._busy(zero_s + decision.start_s, zero_s + decision.end_s)
        self.wrong += int(busy[decision.idle].all(axis=1).sum())

    def amend(self, message: Grant | Withdrawal) -> None:
        until_s = message.expires_unix_ns / 1e9 if isinstance(message, Grant) else None
        self._steps.append((message.unix_ns / 1e9, message.channels, until_s))

    def shares(self) -> tuple[float, float]:
        """Harm and offered time, from the start of interval 0 to the end of the last."""
        zero_s = time.time() - self._clock.now_s()
        busy = self._busy(zero_s, zero_s + self._clock.end_s)
        granted = np.zeros_like(busy)
        for sent_s, channels, until_s in self._steps:
            end = None if until_s is None else max(0, round((until_s - zero_s) / _TICK_S))
            granted[channels, round((sent_s - zero_s) / _TICK_S) : end] = until_s is not None
        return float(granted[busy].mean()) if busy.any() else 0.0, float(granted[~busy].mean())

    def _busy(self, start_s: float, end_s: float) -> Bools:
        times_s = np.arange(start_s, end_s, _TICK_S)
        busy = np.zeros((self._plan.channels, len(times_s)), np.bool_)
        for user in self._users:
            holds = abs(self._plan.centers_hz - user.center_hz) < self._plan.widths_hz / 2 + user.width_hz / 4
            busy[holds] |= times_s % user.period_s < user.on_s
        return busy


def _check_stamps(radio: Radio, zero_code: float, result: Result) -> None:
    """From now on, hold the stamps in every watched block against the block's date."""
    follow, mark = radio.follow, bytes(_MARK >> bit & 1 for bit in range(_MARK_BITS))

    def checked(count: int, first: int) -> Block:
        block = follow(count, first)
        bits = (np.rint(128 * block.samples.real + zero_code).astype(np.int16) & 1).astype(np.uint8).tobytes()
        at = _STAMP_BITS - 1
        while (at := bits.find(mark, at + 1)) >= 0:
            stamp = np.frombuffer(bits[at - _STAMP_BITS : at], np.uint8)
            stamp_us = int.from_bytes(np.packbits(stamp, bitorder="little").tobytes(), "little")
            date_us = 1e6 * (radio.clock.zero_s + block.start_s + (at - _STAMP_BITS) / radio.sample_rate_hz)
            newer_s = math.remainder(stamp_us - date_us, 2**_STAMP_BITS) / 1e6
            if abs(newer_s) < _PATIENCE_S:  # noise spells the mark now and then, with any time at all
                result.stamps += 1
                result.too_old += newer_s < 0
        return block

    radio.follow = checked  # type: ignore[method-assign]


def sense(rig: Rig, device: str, disturbance: str, options: Sequence[str]) -> Result:
    """One run in this process, on a radio that is up already."""
    arguments = build_parser().parse_args(["run", *options, "--radio", device, "--publish", "none"])
    result, vetoes, began_s = Result(), Counter[str](), time.monotonic()
    with Engine(open_source(settings_layers(arguments))) as engine:
        radio, score = engine.source.radio, _Score(engine, rig.users)
        if "FAKEUSB_STAMPS" in os.environ:
            _check_stamps(radio, _ZERO_CODES[rig.radio], result)
        steps = DISTURBANCES[disturbance](engine) if disturbance else None
        ended_s, grants_s, costs_s = math.inf, list[float](), list[float]()
        for message in engine.messages():
            if not isinstance(message, Decision):
                score.amend(message)
                continue
            score.grant(message)
            tests = len(message.tests) if engine.front_end.slot_mates is None else len(engine.front_end.windows)
            costs_s.append((message.sensed_s - message.start_s) / max(1, tests) - engine.front_end.dwell_s)
            vetoes.update(list(message.vetoes))
            result.granting += bool(message.idle)
            result.void += not message.idle and not _VOIDING.isdisjoint(message.flags)
            if math.isfinite(ended_s):
                if not message.idle and not {"quiet_period", "late"} & {*message.vetoes, *message.flags}:
                    grants_s.clear()
                grants_s += [time.monotonic()] if message.idle else []
            elif steps is not None and result.granting >= _GRANTS_AROUND and next(steps, "ended") == "ended":
                ended_s = time.monotonic()
            if len(grants_s) >= _GRANTS_AROUND:
                result.recovery_s = grants_s[0] - ended_s
            if result.recovery_s is not None or time.monotonic() > began_s + _PATIENCE_S:
                break
        result.decisions, result.wrong = engine.counters["intervals"], score.wrong
        result.test_cost_s = float(np.median(costs_s or [0.0]))
        result.harm, result.offered = score.shares()
        result.sample_rate_hz, result.windows = radio.sample_rate_hz, len(engine.front_end.windows)
        result.counters = dict(engine.counters + vetoes)
    return result


def main() -> None:
    rig, disturbance, *options = sys.argv[1:]
    try:
        result = sense(msgspec.json.decode(rig, type=Rig), os.environ["RADIO"], disturbance, options)
    except (InputError, RunError) as error:
        result = Result(error=str(error))
    finally:
        for process in _started:
            process.kill()
    print(msgspec.json.encode(result).decode())


if __name__ == "__main__":
    main()
