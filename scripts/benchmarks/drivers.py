"""The watch under the real drivers, beside a loop that only reads. Both run on emulated hardware, which takes root."""

import ctypes as c
import gc
import json
import os
import sys
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
from stack_trial import Rig

from benchmarks.common import RUNS, Report
from sdr_sense.cli.options import settings_layers
from sdr_sense.cli.parser import build_parser
from sdr_sense.engine.loop import Engine
from sdr_sense.model.notes import Notes
from sdr_sense.radios.live import soapy_library as soapy
from sdr_sense.radios.opening import open_source

_RATES_HZ = {"n210": 25e6, "hackrf": 20e6}
_CENTER_HZ, _WIDTH_HZ, _FILLED = 2440e6, 1e6, 0.7
_WATCH_S, _READ_S = 60.0, 10.0


class Usage(NamedTuple):
    core_share: float
    overflows: int
    gaps: int = 0
    """The overflows, and the sensor's own pauses to start the stream anew or to look elsewhere."""
    lost_s: float = 0.0


def run(report: Report, _folder: Path) -> None:
    for radio, rate_hz in _RATES_HZ.items():
        pairs = [(_under(radio, "read"), _under(radio, "watch")) for _ in range(RUNS)]
        read, watch = (Usage(*medians) for medians in np.median(pairs, axis=0))
        more = float(np.median([watched.core_share - plain.core_share for plain, watched in pairs]))
        name = f"{radio} at {rate_hz / 1e6:.0f} MS/s"
        value = f"{watch.core_share:.0%} of a core, {more:.0%} more than reading's {read.core_share:.0%}"
        report.figure(f"{name}: the watch", value, "20% more", more <= 0.2)
        value = f"{watch.gaps:.0f} gaps, {watch.lost_s * 1e3:.0f} ms"
        report.figure(f"{name}: lost in {_WATCH_S:.0f} s", value, "none", not watch.gaps)
        value = f"{watch.overflows:.0f}; reading had {read.overflows:.0f} in {_READ_S:.0f} s"
        report.figure(f"{name}: overflows among those", value)


def _under(radio: str, loop: str) -> Usage:
    done = Rig(radio).run(sys.executable, "-m", "benchmarks.drivers", loop, _RATES_HZ[radio])
    if done.returncode:
        raise SystemExit(done.stderr)
    return Usage(*json.loads(done.stdout.splitlines()[-1]))


def _read(radio: str, rate_hz: float) -> Usage:
    device = soapy.Device(radio.removeprefix("soapy:"))
    device.call("setSampleRate", soapy.RX, 0, rate_hz)
    device.call("setFrequency", soapy.RX, 0, _CENTER_HZ, None)
    stream = device.open_stream(soapy.RX, 0, {})
    samples = np.empty(1 << 17, np.complex64)
    buffers, flags, time_ns = (c.c_void_p * 1)(samples.ctypes.data), c.c_int(), c.c_longlong()
    device.activate(stream)
    began_s, cpu_s, overflows = time.monotonic(), time.process_time(), 0
    while time.monotonic() < began_s + _READ_S:
        code = device.call("readStream", stream, buffers, len(samples), c.byref(flags), c.byref(time_ns), 100_000)
        overflows += code == soapy.OVERFLOW
    usage = Usage((time.process_time() - cpu_s) / _READ_S, overflows)
    device.close_stream(stream)
    device.call("unmake")
    return usage


def _watch(radio: str, rate_hz: float) -> Usage:
    band = "--center", _CENTER_HZ, "--channel-width", _WIDTH_HZ, "--channels", round(_FILLED * rate_hz / _WIDTH_HZ)
    options = "--radio", radio, "--sample-rate", rate_hz, "--duration", _WATCH_S, "--publish", "tcp://127.0.0.1:*"
    arguments = build_parser().parse_args(["run", "--watch", *map(str, band + options)])
    lost: list[int] = []
    with Engine(open_source(settings_layers(arguments))) as engine:
        finish = engine.source.radio.finish

        def note_gaps(seq: int, flags: list[str], notes: Notes) -> None:
            lost.extend(gap.end - gap.first for gap in notes.gaps if gap.first > 0)
            finish(seq, flags, notes)

        vars(engine.source.radio)["finish"] = note_gaps
        gc.freeze()  # as the command does
        decisions = engine.decisions()
        next(decisions)
        at_start = engine.counters["stream_gaps"]
        began_s, cpu_s = time.monotonic(), time.process_time()
        for _ in decisions:
            pass
        core_share = (time.process_time() - cpu_s) / (time.monotonic() - began_s)
        return Usage(core_share, engine.counters["stream_gaps"] - at_start, len(lost), sum(lost) / rate_hz)


if __name__ == "__main__":
    print(json.dumps({"read": _read, "watch": _watch}[sys.argv[1]](os.environ["RADIO"], float(sys.argv[2]))))
