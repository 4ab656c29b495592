"""``sdr-sense schema``."""

import argparse
import json

from sdr_sense.stream.messages import schema


def main(_args: argparse.Namespace) -> None:
    print(json.dumps(schema(), indent=2))
