"""``sdr-sense examples``."""

import argparse
import os

from sdr_sense.cli.bundled import bundled
from sdr_sense.files import atomic_write, make_folder


def main(args: argparse.Namespace) -> None:
    make_folder(args.out)
    for source in sorted(path for path in bundled("examples").iterdir() if path.is_file()):
        if os.path.lexists(target := args.out / source.name):
            print(f"Kept {target}, which was there already.")
            continue
        with atomic_write(target) as file:
            file.write(source.read_bytes())
        print(f"Wrote {target}.")
