"""Run the parts named, or all of them."""

import argparse
import tempfile
from pathlib import Path

from benchmarks import drivers, features, fusion, memory, monitoring, planning, throughput, timing, withdrawal
from benchmarks.common import Report, describe_machine

PARTS = {
    "throughput": throughput.run,
    "drivers": drivers.run,
    "features": features.run,
    "fusion": fusion.run,
    "dashboard": monitoring.dashboard,
    "history": monitoring.history,
    "planning": planning.run,
    "latency": timing.latency,
    "withdrawal": withdrawal.run,
    "startup": timing.startup,
    "peak": memory.peak,
    "scaling": memory.scaling,
    "far-apart": memory.far_apart,
    "soak": memory.soak,
    "hour": memory.hour,
}

parser = argparse.ArgumentParser(prog="scripts/benchmark")
parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(PARTS)} (default: all)")
parts = parser.parse_args().parts or list(PARTS)
if unknown := set(parts) - set(PARTS):
    parser.error(f"no such part: {', '.join(unknown)}")
print(describe_machine())
report = Report()
for part in parts:
    print(f"\n{part}")
    with tempfile.TemporaryDirectory() as folder:
        PARTS[part](report, Path(folder))
raise SystemExit(1 if report.missed else 0)
