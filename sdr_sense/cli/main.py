"""The ``sdr-sense`` command. A subcommand's module is imported only when it runs, so that help starts at once."""

import logging
import os
import sys
from collections.abc import Sequence
from importlib import import_module

from sdr_sense.cli.parser import build_parser, join_units
from sdr_sense.errors import InputError, RunError


class _Stderr(logging.Handler):
    """Writes to whatever ``sys.stderr`` is now, which a live view replaces."""

    def emit(self, record: logging.LogRecord) -> None:
        prefix = "warning: " if record.levelno >= logging.WARNING else ""
        print(prefix + record.getMessage(), file=sys.stderr)


def _open_closed_streams() -> None:
    """Otherwise the next file or socket to be opened would take their place."""
    for name, mode in (("stdin", "r"), ("stdout", "w"), ("stderr", "w")):
        if getattr(sys, name) is None:
            setattr(sys, name, open(os.devnull, mode))  # noqa: SIM115 - it stays open


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status."""
    _open_closed_streams()
    args = build_parser().parse_args(join_units(argv))
    log = logging.getLogger("sdr_sense")
    log.handlers, log.propagate = [_Stderr()], False
    log.setLevel(logging.INFO)
    # Our matrices are small, and idle BLAS threads would spin on the cores that the sensor needs.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    try:
        import_module(f"sdr_sense.cli.{args.command}").main(args)
        sys.stdout.flush()
    except BrokenPipeError:  # the reader of our output has had enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except KeyboardInterrupt:
        return 0 if args.runs_until_stopped else 130
    except (InputError, RunError, OSError) as error:
        print(f"sdr-sense: error: {error}", file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    return 0
