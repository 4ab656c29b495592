"""``sdr-sense keygen``."""

import argparse

from sdr_sense.stream.keys import make_keys


def main(args: argparse.Namespace) -> None:
    for stem in args.names:
        public, secret = make_keys(stem)
        print(f"Wrote {public}, to hand to the other side, and {secret}, to keep.")
