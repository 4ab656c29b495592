"""Where messages and text go besides the publisher. None of these can block a paced run."""

import io
import logging
import os
import select
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import msgspec

from sdr_sense.errors import InputError, RunError
from sdr_sense.files import write_all
from sdr_sense.radios.clock import Clock
from sdr_sense.spool import Spool
from sdr_sense.stream.messages import Airtime, Message, topic_of

_BACKLOG_BYTES = 4 * 2**20  # of a paced run, which then drops lines
_UNPACED_BACKLOG_BYTES = 2**16  # of a run that waits instead
_UNPACED_GATHER_S = 0.03  # too short for a person to notice, and no MAC waits for such a run
_WHOLE_BYTES = getattr(select, "PIPE_BUF", 512)  # a pipe takes so much at once or not at all
_EVENT_START = b'{"topic":'
_HEAD_BYTES = 64
_log = logging.getLogger(__name__)


class Outlet(io.RawIOBase):
    """A file that is written from another thread.

    Behind a reader that is stuck, a patient outlet waits until the run is asked to stop. Any other drops what is
    written, one whole ``write`` at a time. ``open_file`` gives the descriptor, and may block.
    """

    def __init__(self, name: str, open_file: Callable[[], int], patient: bool, should_stop: Callable[[], bool]) -> None:
        super().__init__()
        self.dropped = 0
        self._name, self._open_file = name, open_file
        limit_bytes = _UNPACED_BACKLOG_BYTES if patient else _BACKLOG_BYTES
        gather_s = _UNPACED_GATHER_S if patient else 0.0
        self._spool = Spool(self._write_now, limit_bytes, patient, should_stop, _WHOLE_BYTES, gather_s)

    def writable(self) -> bool:
        return True

    def write(self, data: Any) -> int:
        """Raises BrokenPipeError if the reader has gone, and RunError if the file cannot be written."""
        if not self._spool.offer(bytes(data), len(data)):
            self._check()
            self.dropped += 1
            if self.dropped == 1:
                _log.warning(f"{self._name} is not being read fast enough, so lines are dropped.")
        return len(data)

    def drain(self) -> None:
        """Wait for the rest to be written, but not for a stuck reader once the run was asked to stop."""
        if not self._spool.close():
            _log.warning(f"{self._name} is not being read, so its last lines are lost.")
        self._check()

    def _write_now(self, pieces: list[bytes]) -> None:
        write_all(self._open_file(), b"".join(pieces))

    def _check(self) -> None:
        error = self._spool.error
        if isinstance(error, BrokenPipeError):
            raise error
        if error is not None:
            raise RunError(f"cannot write {self._name}: {getattr(error, 'strerror', error)}")


class AppendedFile:
    """Lines of one kind. A file that does not begin as ``start`` says is another's, and is refused with ``refusal``."""

    def __init__(self, path: str, start: Callable[[bytes], object], refusal: str, clock: Clock) -> None:
        self._path = Path(os.path.expanduser(path))
        self._descriptor: int | None = None
        try:
            head, last = _head_and_last_byte(self._path) if self._path.is_file() else (b"", b"")
            if head and not start(head):
                raise InputError(f"{self._path} exists and is not {refusal} another name")
            if not self._path.is_fifo():  # opening one waits for its reader
                self._opened()
        except OSError as error:
            raise InputError(f"cannot write {path}: {error.strerror}") from None
        self._outlet = Outlet(path, self._opened, not clock.paced, clock.should_stop)
        if last not in (b"", b"\n"):
            self._outlet.write(b"\n")

    def write(self, lines: bytes) -> None:
        try:
            self._outlet.write(lines)
        except BrokenPipeError:
            raise RunError(f"cannot write {self._path}: its reader has gone") from None

    def close(self) -> None:
        with suppress(BrokenPipeError):
            self._outlet.drain()
        if self._descriptor is not None:
            os.close(self._descriptor)

    def _opened(self) -> int:
        if self._descriptor is None:
            self._descriptor = os.open(self._path, os.O_WRONLY | os.O_CREAT | os.O_APPEND, 0o666)
        return self._descriptor


class EventLog(AppendedFile):
    """Every message as a line of JSON, with its topic. Airtime rides on one of them, so readers meet no other topic.

    An unpaced run keeps its newest line back, which can then carry the airtime of the last interval.
    """

    def __init__(self, path: str, clock: Clock) -> None:
        super().__init__(path, _starts_with_event, "a log of events; give --events", clock)
        self._is_paced = clock.paced
        self._line = self._airtime = b""

    def put(self, message: Message) -> None:
        self._write_line()
        fields = msgspec.json.encode(message).removeprefix(b"{").removesuffix(b"}")
        self._line = b'%s"%s",%s' % (_EVENT_START, topic_of(message), fields)
        if self._is_paced:
            self._write_line()

    def add_airtime(self, airtime: Airtime) -> None:
        self._airtime = b',"airtime":' + msgspec.json.encode(airtime)

    def close(self) -> None:
        try:
            with suppress(RunError):  # closing reports it
                self._write_line()
        finally:
            super().close()

    def _write_line(self) -> None:
        if self._line:
            line, self._line, self._airtime = self._line + self._airtime + b"}\n", b"", b""
            self.write(line)


def _starts_with_event(head: bytes) -> bool:
    return _EVENT_START.startswith(head[: len(_EVENT_START)])


def _head_and_last_byte(path: Path) -> tuple[bytes, bytes]:
    with path.open("rb") as file:
        head = file.read(_HEAD_BYTES)
        file.seek(-1 if head else 0, os.SEEK_END)
        return head, file.read(1)
