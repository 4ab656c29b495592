"""The format of a history. docs/monitoring.md describes it."""

import shutil
import sqlite3
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from sdr_sense.errors import InputError

HISTORY_VERSION = 1
_APPLICATION_ID = 0x53445253  # "SDRS"
_SQLITE_START = b"SQLite format 3\0"
_WAIT_S = 30.0  # for another sensor's write to the same file
# An earlier release neither needs nor minds this table, so it has no version of its own.
RADIOS_TABLE = "CREATE TABLE IF NOT EXISTS radios (band INTEGER PRIMARY KEY REFERENCES bands, radio TEXT NOT NULL)"
_TABLES = """
CREATE TABLE IF NOT EXISTS bands (
    id INTEGER PRIMARY KEY, sensor_id TEXT NOT NULL, origin TEXT NOT NULL, digest TEXT NOT NULL UNIQUE
);
CREATE TABLE IF NOT EXISTS channels (
    band INTEGER NOT NULL REFERENCES bands, channel INTEGER NOT NULL,
    center_hz REAL NOT NULL, width_hz REAL NOT NULL, name TEXT NOT NULL,
    PRIMARY KEY (band, channel)
) WITHOUT ROWID;
CREATE TABLE IF NOT EXISTS periods (
    id INTEGER PRIMARY KEY, band INTEGER NOT NULL REFERENCES bands, start_unix_s REAL NOT NULL, length_s REAL NOT NULL
);
CREATE TABLE IF NOT EXISTS activity (
    period INTEGER NOT NULL REFERENCES periods, channel INTEGER NOT NULL,
    heard_s REAL NOT NULL, known_s REAL NOT NULL, busy_s REAL NOT NULL, granted_s REAL NOT NULL,
    bursts INTEGER NOT NULL, longest_burst_s REAL NOT NULL, mean_level_db REAL, peak_level_db REAL,
    PRIMARY KEY (period, channel)
) WITHOUT ROWID
"""


def is_database(path: Path) -> bool:
    """Without reading from a pipe."""
    try:
        if not path.is_file():
            return False
        with path.open("rb") as file:
            return file.read(len(_SQLITE_START)) == _SQLITE_START
    except OSError:
        return False


def open_to_write(path: Path) -> sqlite3.Connection:
    """Make the file, or add to it. Any thread may use the connection, one at a time."""
    if path.exists() and path.stat().st_size and not is_database(path):
        raise InputError(f"{path} exists and is not a history; give --history another name")
    try:
        database = sqlite3.connect(path.absolute(), _WAIT_S, check_same_thread=False)
    except sqlite3.Error as error:
        raise InputError(f"cannot write {path}: {error}") from None
    try:
        if database.execute("SELECT count(*) FROM sqlite_master").fetchone() == (0,):
            stamps = f"PRAGMA application_id = {_APPLICATION_ID}; PRAGMA user_version = {HISTORY_VERSION}"
            database.executescript(f"BEGIN IMMEDIATE; {_TABLES}; {stamps}; COMMIT")
        _require_ours(database, path)
        database.execute("PRAGMA journal_mode = WAL")  # so that a report can read while a run writes
    except (sqlite3.Error, InputError) as error:
        database.close()
        raise error if isinstance(error, InputError) else InputError(f"cannot write {path}: {error}") from None
    return database


@contextmanager
def open_to_read(path: Path) -> Iterator[sqlite3.Connection]:
    """One consistent view, however a run adds to the file meanwhile."""
    try:
        with ExitStack() as resources:
            try:
                database = _begin_reading(path, "mode=ro", resources)
            except sqlite3.OperationalError:  # even a reader must write an index beside the file
                database = _begin_reading_alone(path, resources)
            yield database
    except (sqlite3.Error, OSError) as error:
        raise InputError(f"cannot read {path}: {error}") from None


def _begin_reading(path: Path, options: str, resources: ExitStack) -> sqlite3.Connection:
    database = sqlite3.connect(f"{path.absolute().as_uri()}?{options}", _WAIT_S, uri=True)
    resources.callback(database.close)
    database.execute("BEGIN")
    _require_ours(database, path)
    return database


def _begin_reading_alone(path: Path, resources: ExitStack) -> sqlite3.Connection:
    """On a read-only disk. A run that crashed has left its last periods in a log, which only a copy can take in."""
    log = path.with_name(f"{path.name}-wal")
    if not (log.is_file() and log.stat().st_size):
        return _begin_reading(path, "mode=ro&immutable=1", resources)
    folder = Path(resources.enter_context(tempfile.TemporaryDirectory()))
    for file in path, log:
        shutil.copyfile(file, folder / file.name)
    return _begin_reading(folder / path.name, "mode=ro", resources)


def _require_ours(database: sqlite3.Connection, path: Path) -> None:
    if database.execute("PRAGMA application_id").fetchone() != (_APPLICATION_ID,):
        raise InputError(f"{path} is another program's database, and not a history")
    (version,) = database.execute("PRAGMA user_version").fetchone()
    if version > HISTORY_VERSION:
        raise InputError(
            f"{path} has version {version}, and this release reads up to {HISTORY_VERSION}; upgrade sdr-sense"
        )
