"""From a command's arguments to layers of settings, and from signals to a request to stop."""

import argparse
import logging
import os
import signal
import stat
from collections.abc import Callable
from pathlib import Path

from sdr_sense.errors import InputError
from sdr_sense.files import encoding_of
from sdr_sense.settings.reading import Table, assignment, merge_layers, nest, read_toml
from sdr_sense.settings.schema import Settings

_STDIN = 0
_HEAD_BYTES = 4096
_MOST_ODD_LETTERS = 0.1  # a text in an older encoding has a few that are no UTF-8
_log = logging.getLogger(__name__)


def settings_layers(args: argparse.Namespace) -> list[Table]:
    """The settings file, then the options, then each ``--set``. A recording, or - for stdin, may be the file."""
    options: Table = {}
    for name, value in vars(args).items():
        table, dot, key = name.partition(".")
        if dot and value is not None:
            options.setdefault(table, {})[key] = value
    if str(options.get("band", {}).get("plan")).lower().endswith((".csv", ".tsv", ".txt")):
        options["band"]["file"] = options["band"].pop("plan")
    file = [] if args.config is None else [_first_layer(args.config, options)]
    layers = [*file, options, *map(assignment, args.set)]
    return [*layers, *_stdin_if_meant(merge_layers(Settings, layers).get("radio"))]


def _first_layer(path: Path, options: Table) -> Table:
    has_radio = "device" in options.get("radio", {})
    if path.suffix.lower() == ".toml":
        return read_toml(path)
    if str(path) != "-" and not _is_recording(path):
        try:
            return read_toml(path)
        except InputError:
            if has_radio or not _may_hold_samples(path):
                raise
    if has_radio:
        raise InputError(f"{path} is a recording, and --radio names a radio too; give one")
    return nest("radio.device", f"file:{path}")


def _is_recording(path: Path) -> bool:
    from sdr_sense.recordings.locate import names_recording  # slow to import

    return names_recording(str(path))


def _may_hold_samples(path: Path) -> bool:
    """Whatever its name is, unless it starts with text."""
    if not path.is_file():
        return False
    with path.open("rb") as file:
        head = file.read(_HEAD_BYTES)
    text = head.decode(encoding_of(head), "replace")[:-1]  # the last character may be cut in two
    is_text = "".join(text.split()).isprintable() and text.count("\ufffd") <= _MOST_ODD_LETTERS * len(text)
    return not (is_text and ("=" in text or "\n" in text))


def _stdin_if_meant(table: object) -> list[Table]:
    """The simulator is only the default. Samples that come with a format, and with no radio named, replace it."""
    if not isinstance(table, dict | None) or "device" in (table or {}):
        return []
    mode = os.fstat(_STDIN).st_mode
    is_redirected = stat.S_ISFIFO(mode) or stat.S_ISREG(mode) or stat.S_ISSOCK(mode)
    if (table or {}).get("format") is not None:
        if not is_redirected:
            raise InputError("--format describes samples, but there are none; name a recording, or pipe them in")
        return [nest("radio.device", "file:-")]
    if is_redirected and _has_input():
        _log.warning("There is data on stdin, but the simulated radio is sensed. To sense stdin, give - and --format.")
    return []


def _has_input() -> bool:
    try:
        import fcntl
        import termios

        return any(fcntl.ioctl(_STDIN, termios.FIONREAD, bytes(4)))
    except (ImportError, OSError):  # not on this system
        return False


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
