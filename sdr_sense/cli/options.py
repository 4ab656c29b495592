"""From a command's arguments to layers of settings, and from signals to a request to stop."""

import argparse
import signal
from collections.abc import Callable
from pathlib import Path

from sdr_sense.errors import InputError
from sdr_sense.settings.reading import Table, assignment, nest, read_toml


def settings_layers(args: argparse.Namespace) -> list[Table]:
    """The settings file, then the options, then each ``--set``. A recording may stand in the file's place."""
    options: Table = {}
    for name, value in vars(args).items():
        table, dot, key = name.partition(".")
        if dot and value is not None:
            options.setdefault(table, {})[key] = value
    file = [] if args.config is None else [_first_layer(args.config, options)]
    return [*file, options, *map(assignment, args.set)]


def _first_layer(path: Path, options: Table) -> Table:
    if path.suffix.lower() == ".toml" or not _is_recording(path):
        return read_toml(path)
    if "device" in options.get("radio", {}):
        raise InputError(f"{path} is a recording, and --radio names a radio too; give one")
    return nest("radio.device", f"file:{path}")


def _is_recording(path: Path) -> bool:
    from sdr_sense.recordings.locate import names_recording  # slow to import

    return names_recording(str(path))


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
