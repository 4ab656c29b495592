"""The sensor as a part of another program."""

import os
import threading
import time
import weakref
from collections import deque
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, Self

from msgspec.structs import replace
from numpy.typing import ArrayLike

from sdr_sense.engine.loop import Engine
from sdr_sense.errors import InputError
from sdr_sense.radios.opening import open_source
from sdr_sense.settings.reading import Table, nest, read_toml
from sdr_sense.stream.messages import Decision, Grant, Message, Withdrawal

_BACKLOG = 1000  # messages of a paced run that wait for their reader

SettingsSource = str | os.PathLike[str] | Mapping[str, Any]
"""The path of a TOML file, or a dict of its tables."""


def layers_of(settings: SettingsSource) -> list[Table]:
    """Inside another program, no socket is opened unless the settings ask for one."""
    if not isinstance(settings, str | os.PathLike | Mapping):
        raise InputError(f"settings must be a TOML file's path or a dict of tables, not {type(settings).__name__}")
    tables = dict(settings) if isinstance(settings, Mapping) else read_toml(Path(os.path.expanduser(settings)))
    return [nest("stream.publish", "none"), tables]


class Sensor:
    """Senses a band inside this process. Iterating gives each ``Decision`` and ``Withdrawal``.

    Parameters
    ----------
    settings
        The path of a TOML file, or a dict of its tables. No socket is opened unless they ask for one.
    samples
        Complex arrays of any lengths with full scale 1, tuned to the band's centre. They are read once and unpaced.
        Without them the settings name the radio.
    grants
        Whether to give each ``Grant`` too. Otherwise withdrawals are given only for what a decision granted.

    Raises
    ------
    InputError
        If the settings or the samples are unfit.

    A paced sensor runs in a thread of its own from the start, so a slow reader cannot stall the radio. A decision
    that expires before it is read comes flagged ``late``, with no idle channel.
    """

    def __init__(
        self, settings: SettingsSource, samples: Iterable[ArrayLike] | None = None, *, grants: bool = False
    ) -> None:
        closing = threading.Event()
        engine = Engine(open_source(layers_of(settings), closing.is_set, samples))
        messages = engine.messages() if grants else _without_grants(engine.messages())
        self._run = (_OwnThread if engine.source.radio.clock.paced else _CallersThread)(engine, messages, closing)
        self._close = weakref.finalize(self, self._run.close)  # TX goes off even if nobody closes the sensor

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> Message:
        return self._run.next()

    def close(self) -> None:
        """Switch the transmitter off, finish any recording and release the radio. Safe to call twice."""
        self._close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def _without_grants(messages: Iterator[Message]) -> Iterator[Message]:
    """The stream as a program sees it that acts on decisions alone."""
    standing, end_s = set[int](), 0.0
    for message in messages:
        if isinstance(message, Decision):
            standing, end_s = set(message.idle), message.end_s
            yield message
        elif isinstance(message, Withdrawal) and message.at_s < end_s and not standing.isdisjoint(message.channels):
            yield replace(message, channels=sorted(standing.intersection(message.channels)))
            standing.difference_update(message.channels)


def _too_late(message: Decision | Grant) -> Message:
    """It expired on its way to its reader."""
    if isinstance(message, Grant):
        return replace(message, channels=[])
    states = message.states.replace("I", "?")
    act: list[int] | None = None if message.act is None else []
    return replace(message, states=states, idle=[], act=act, flags=sorted({*message.flags, "late"}))


class _CallersThread:
    """Senses an interval whenever one is asked for."""

    def __init__(self, engine: Engine, messages: Iterator[Message], closing: threading.Event) -> None:
        self._engine, self._closing = engine, closing
        self._messages = self._run(messages)

    def next(self) -> Message:
        return next(self._messages)

    def close(self) -> None:
        self._closing.set()
        self._engine.__exit__(None, None, None)
        self._messages = iter(())

    def _run(self, messages: Iterator[Message]) -> Iterator[Message]:
        with self._engine:
            yield from messages


class _OwnThread:
    """Senses in real time. If the reader falls far behind, it loses the oldest messages."""

    def __init__(self, engine: Engine, messages: Iterator[Message], closing: threading.Event) -> None:
        self._closing = closing
        self._waiting: deque[Message] = deque(maxlen=_BACKLOG)
        self._changed = threading.Condition()
        self._ended = False
        self._error: Exception | None = None
        self._thread = threading.Thread(target=self._run, args=[engine, messages], name="sensor", daemon=True)
        self._thread.start()

    def next(self) -> Message:
        with self._changed:
            self._changed.wait_for(lambda: self._waiting or self._ended)
            if self._closing.is_set() or not self._waiting:
                self._raise_error()
                raise StopIteration
            message = self._waiting.popleft()
        if isinstance(message, Decision | Grant) and time.time_ns() >= message.expires_unix_ns:
            return _too_late(message)
        return message

    def close(self) -> None:
        self._closing.set()
        if threading.current_thread() is not self._thread:  # the garbage collector may call from any thread
            self._thread.join()
            self._raise_error()

    def _raise_error(self) -> None:
        error, self._error = self._error, None
        if error is not None:
            raise error

    def _run(self, engine: Engine, messages: Iterator[Message]) -> None:
        try:
            with engine:
                for message in messages:
                    with self._changed:
                        self._waiting.append(message)
                        self._changed.notify_all()
        except Exception as error:
            self._error = error
        finally:
            with self._changed:
                self._ended = True
                self._changed.notify_all()
