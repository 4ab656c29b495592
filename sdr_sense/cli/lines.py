"""Decisions as lines of text."""

import sys

import msgspec

from sdr_sense.files import printable
from sdr_sense.stream.messages import Decision


def print_json(decision: Decision) -> None:
    """One line of JSON."""
    sys.stdout.buffer.write(msgspec.json.encode(decision) + b"\n")
    sys.stdout.buffer.flush()


def print_line(decision: Decision) -> None:
    """One line for a person."""
    line = f"{decision.seq:7d} {decision.start_s:10.3f} s  {decision.states}  {len(decision.idle)} idle"
    print(printable("  ".join([line, *decision.flags])), flush=True)
