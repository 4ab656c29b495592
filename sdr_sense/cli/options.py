"""From a command's arguments to layers of settings, and from signals to a request to stop."""

import argparse
import signal
from collections.abc import Callable

from sdr_sense.settings.reading import Table, assignment, nest, read_toml


def settings_layers(args: argparse.Namespace) -> list[Table]:
    """The settings file, then the options, then each ``--set``."""
    file = [read_toml(args.config)] if args.config else []
    options = [nest(name, value) for name, value in vars(args).items() if "." in name and value is not None]
    return [*file, *options, *map(assignment, args.set)]


def stop_on_signals() -> Callable[[], bool]:
    """Return a test of whether SIGINT, SIGTERM or SIGHUP has come.

    Nothing is raised from the handler, so a signal can never interrupt the switching off of a transmitter.
    """
    received: list[int] = []
    for name in ("SIGINT", "SIGTERM", "SIGHUP"):
        number = getattr(signal, name, None)
        if number is not None and not (name == "SIGHUP" and signal.getsignal(number) == signal.SIG_IGN):
            signal.signal(number, lambda number, _frame: received.append(number))
    return lambda: bool(received)
