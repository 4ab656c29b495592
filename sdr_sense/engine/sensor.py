"""The sensor as a part of another program."""

import os
import threading
import time
import weakref
from collections import deque
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, Self

from numpy.typing import ArrayLike

from sdr_sense.engine import gate
from sdr_sense.engine.loop import Engine
from sdr_sense.errors import InputError
from sdr_sense.radios.opening import open_source
from sdr_sense.settings.reading import nest, read_toml
from sdr_sense.stream.messages import Decision, Message

_BACKLOG = 1000  # messages of a paced run that wait for their reader


class Sensor:
    """Senses a band inside this process. Iterating gives each ``Decision`` and ``Withdrawal``.

    Parameters
    ----------
    settings
        The path of a TOML file, or a dict of its tables. No socket is opened unless they ask for one.
    samples
        Complex arrays of any lengths with full scale 1, tuned to the band's centre. They are read once and unpaced.
        Without them the settings name the radio.

    Raises
    ------
    InputError
        If the settings or the samples are unfit.

    A paced sensor runs in a thread of its own from the start, so a slow reader cannot stall the radio. A decision
    that expires before it is read comes flagged ``late``, with no idle channel.
    """

    def __init__(
        self, settings: str | os.PathLike[str] | Mapping[str, Any], samples: Iterable[ArrayLike] | None = None
    ) -> None:
        if not isinstance(settings, str | os.PathLike | Mapping):
            raise InputError(f"settings must be a TOML file's path or a dict of tables, not {type(settings).__name__}")
        tables = dict(settings) if isinstance(settings, Mapping) else read_toml(Path(os.path.expanduser(settings)))
        closing = threading.Event()
        engine = Engine(open_source([nest("stream.publish", "none"), tables], closing.is_set, samples))
        self._run = (_OwnThread if engine.source.radio.clock.paced else _CallersThread)(engine, closing)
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


class _CallersThread:
    """Senses an interval whenever one is asked for."""

    def __init__(self, engine: Engine, closing: threading.Event) -> None:
        self._engine, self._closing = engine, closing
        self._messages = self._run()

    def next(self) -> Message:
        return next(self._messages)

    def close(self) -> None:
        self._closing.set()
        self._engine.__exit__(None, None, None)
        self._messages = iter(())

    def _run(self) -> Iterator[Message]:
        with self._engine:
            yield from self._engine.messages()


class _OwnThread:
    """Senses in real time. If the reader falls far behind, it loses the oldest messages."""

    def __init__(self, engine: Engine, closing: threading.Event) -> None:
        self._closing = closing
        self._waiting: deque[Message] = deque(maxlen=_BACKLOG)
        self._changed = threading.Condition()
        self._ended = False
        self._error: Exception | None = None
        self._thread = threading.Thread(target=self._run, args=[engine], name="sensor", daemon=True)
        self._thread.start()

    def next(self) -> Message:
        with self._changed:
            self._changed.wait_for(lambda: self._waiting or self._ended)
            if self._closing.is_set() or not self._waiting:
                self._raise_error()
                raise StopIteration
            message = self._waiting.popleft()
        if isinstance(message, Decision) and time.time_ns() >= message.expires_unix_ns:
            return gate.too_late(message)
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

    def _run(self, engine: Engine) -> None:
        try:
            with engine:
                for message in engine.messages():
                    with self._changed:
                        self._waiting.append(message)
                        self._changed.notify_all()
        except Exception as error:
            self._error = error
        finally:
            with self._changed:
                self._ended = True
                self._changed.notify_all()
