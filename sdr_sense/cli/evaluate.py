"""``sdr-sense evaluate``."""

import argparse
import json
from functools import partial

from sdr_sense.cli.progress import progress_display
from sdr_sense.files import csv_text, require_writable
from sdr_sense.settings.reading import read_toml
from sdr_sense.study.evaluate import evaluate, open_executor
from sdr_sense.study.output import plot, records, table
from sdr_sense.study.scenario import SCENARIO_VERSION, sweep_points


def main(args: argparse.Namespace) -> None:
    points = sweep_points(read_toml(args.scenario, SCENARIO_VERSION))
    require_writable(args.plot)
    with open_executor(args.workers, args.scheduler) as executor, progress_display() as progress:
        rows = evaluate(points, executor, partial(progress, "trials"))
    if args.csv:
        print(csv_text(records(rows)), end="")
    else:
        print(json.dumps(records(rows), indent=1) if args.json else table(rows))
    if args.plot:
        plot(rows, args.plot)
