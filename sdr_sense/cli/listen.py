"""``sdr-sense listen``."""

import argparse
import signal
import sys
from itertools import islice

from sdr_sense.cli.lines import print_json, print_line
from sdr_sense.stream.diagnosis import ExplainingSubscriber


def main(args: argparse.Namespace) -> None:
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with ExplainingSubscriber(args.endpoint, sensor_key=args.sensor_key, secret_key=args.secret_key) as subscriber:
        if sys.stderr.isatty():
            print(f"Listening to {args.endpoint}. I is idle, B busy, ? unknown.", file=sys.stderr)
        for decision in islice(subscriber, args.count):
            (print_json if args.json else print_line)(decision)
