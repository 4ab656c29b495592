"""Streaming a log of decisions, one JSON object a line."""

import codecs
import io
import logging
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import msgspec

from sdr_sense.errors import InputError
from sdr_sense.files import encoding_of
from sdr_sense.stream.messages import MAX_MESSAGE_BYTES, Airtime, Decision, Grant, Message, Withdrawal, parse_decision
from sdr_sense.stream.occupancy import Grid

MAX_LINE_CHARACTERS = MAX_MESSAGE_BYTES
_KINDS: dict[str, type[Message]] = {"withdraw": Withdrawal, "grant": Grant}
_log = logging.getLogger(__name__)

# Text is decoded in blocks. JSON allows NUL nowhere, so this defers a decoding error to the line that has it.
_AS_NUL = "sdr_sense.nul"
codecs.register_error(_AS_NUL, lambda error: ("\0", getattr(error, "end", 0)))


class _Event(msgspec.Struct):
    topic: str = ""


class _Rider(msgspec.Struct):
    airtime: Airtime | None = None


def read_log(path: Path) -> Iterator[tuple[Grid, Message | Airtime]]:
    """Yield each decision, and each grant, withdrawal and airtime that follows its decision, with its grid.

    The path ``-`` is stdin.
    """
    from_stdin = str(path) == "-"
    name = "stdin" if from_stdin else str(path)
    try:
        with open(0 if from_stdin else path, "rb", closefd=not from_stdin) as file:
            yield from _parse(io.TextIOWrapper(file, encoding_of(file.peek(4)), _AS_NUL), name)
    except OSError as error:
        raise InputError(f"cannot read {name}: {error.strerror}") from None


def _parse(text: io.TextIOWrapper, name: str) -> Iterator[tuple[Grid, Message | Airtime]]:
    decision: Decision | None = None
    for number, line in enumerate(iter(lambda: text.readline(MAX_LINE_CHARACTERS + 1), ""), 1):
        if len(line.removesuffix("\n")) > MAX_LINE_CHARACTERS:
            raise InputError(f"{name}: line {number} is longer than the limit of {MAX_LINE_CHARACTERS:,} characters")
        body = line.strip("\ufeff\x1a \t\n")  # logs that were joined have a mark at each seam
        if not body:
            continue
        kind = _kind_of(body)
        try:
            message = parse_decision(body) if kind is Decision else msgspec.json.decode(body, type=kind)
            if isinstance(message, Decision):
                decision, grid = message, Grid.of(message)
            airtime = msgspec.json.decode(body, type=_Rider).airtime if '"airtime"' in body else None
        except (ValueError, RecursionError, msgspec.DecodeError) as error:
            if not line.endswith("\n") and body[0] in "{\0" and not _is_json(body):
                _log.warning(f"{name}: line {number}, the last, is cut off and is skipped.")
                break
            cause = "it is not Unicode text" if "\0" in body else error
            raise InputError(f"{name}: line {number} is not a {kind.__name__.lower()}: {cause}") from None
        if decision is not None and (message.run_id, message.seq) == (decision.run_id, decision.seq):
            yield grid, message
            if airtime is not None:
                yield grid, airtime
    if decision is None:
        raise InputError(f"{name} holds no decision; make a log with sdr-sense run --events FILE")


def _kind_of(body: str) -> type[Message]:
    """A log from ``--events`` has more than decisions."""
    if any(f'"{topic}"' in body for topic in _KINDS):
        with suppress(RecursionError, msgspec.DecodeError):
            return _KINDS.get(msgspec.json.decode(body, type=_Event).topic, Decision)
    return Decision


def _is_json(body: str) -> bool:
    try:
        msgspec.json.decode(body)
    except (RecursionError, msgspec.DecodeError):
        return False
    return True
