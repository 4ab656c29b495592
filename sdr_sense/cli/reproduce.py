"""``sdr-sense reproduce``."""

import argparse

from sdr_sense.cli.progress import progress_display
from sdr_sense.files import make_folder, require_writable
from sdr_sense.study.evaluate import open_executor
from sdr_sense.study.reproduce import reproduce


def main(args: argparse.Namespace) -> None:
    make_folder(args.out)
    require_writable(args.out / "claims.md")
    with open_executor(args.workers, args.scheduler) as executor, progress_display() as progress:
        claims = reproduce(args.out, args.quick, executor, progress)
    print(f"{claims}\nWrote eight plots, their data and this table to {args.out}.")
