"""``sdr-sense emulate``. The emulator is a program of its own, and reads its own options."""

import argparse
import runpy
import sys

from sdr_sense.cli.bundled import bundled


def main(args: argparse.Namespace) -> None:
    folder = bundled("hardware/emulators")
    sys.path.insert(0, str(folder))
    sys.argv = [f"sdr-sense emulate {args.radio}", *args.options]
    runpy.run_path(str(folder / f"{args.radio}.py"))["main"]()
