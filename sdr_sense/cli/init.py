"""``sdr-sense init``."""

import argparse
import json
import os
import re

from sdr_sense.cli.bundled import bundled
from sdr_sense.errors import InputError
from sdr_sense.files import write_text

_MORE = """
[stream]
publish = "tcp://127.0.0.1:5556" # where decisions go
# sensor_id = "roof"             # names this sensor in every message
# gnuradio = "tcp://127.0.0.1:5557"

# [calibration]
# file = "rig.json"              # from `sdr-sense calibrate`
"""


def main(args: argparse.Namespace) -> None:
    profiles = {path.stem: path for path in bundled("hardware").glob("*.toml")}
    if args.profile.lower() not in profiles:
        raise InputError(f"unknown profile {args.profile!r}; choose from {', '.join(sorted(profiles))}")
    if os.path.lexists(args.out):
        raise InputError(f"{args.out} exists already; give --out another name")
    text = profiles[args.profile.lower()].read_text(encoding="utf-8")
    if args.radio is not None:
        if not args.radio.isprintable():
            raise InputError("--radio must be printable text")
        text = re.sub(
            r"^device = .*",
            lambda _: f"device = {json.dumps(args.radio, ensure_ascii=False)}",
            text,
            flags=re.MULTILINE,
        )
    write_text(args.out, text + _MORE)
    print(f"Wrote {args.out}. Edit it to suit, then: sdr-sense doctor {args.out}")
