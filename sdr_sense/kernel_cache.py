"""Compiled kernels on disk, keyed on their source. A file that is stale, damaged or unwritable costs a compilation.

Numba's own cache notices a change to a kernel's file, but not to a kernel or a constant that it imports.
"""

import ast
import hashlib
import inspect
import pickle
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core import caching, serialize

from sdr_sense.errors import InputError
from sdr_sense.files import atomic_write

_PACKAGE = Path(__file__).parent
_DIGEST_BYTES = 8


class KernelCache(caching.FunctionCache):  # type: ignore[misc]
    """Numba's choice of folder and its serialisation, over files of our own."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        path = Path(inspect.getfile(function))
        self._cache_file = _Files(Path(self.cache_path), f"{path.stem}.{function.__name__}", source_digest(path))

    def save_overload(self, signature: object, compiled: object) -> None:
        with suppress(OSError, InputError):  # a full or read-only disk
            super().save_overload(signature, compiled)


class _Files:
    """One file for each signature and CPU. It starts with a checksum of the rest."""

    def __init__(self, folder: Path, kernel: str, source: str) -> None:
        self._folder, self._kernel, self._source = folder, kernel, source

    def load(self, key: object) -> object:
        try:
            stored = self._path(key).read_bytes()
        except OSError:
            return None
        checksum, body = stored[:_DIGEST_BYTES], stored[_DIGEST_BYTES:]
        return pickle.loads(body) if checksum == _digest(body) else None

    def save(self, key: object, compiled: object) -> None:
        body = serialize.dumps(compiled)
        with atomic_write(self._path(key)) as file:
            file.write(_digest(body) + body)
        for path in self._folder.glob(f"{self._kernel}.*.kernel"):
            if self._source not in path.name:
                path.unlink(missing_ok=True)

    def _path(self, key: object) -> Path:
        variant = _digest(repr((key, numba.__version__)).encode()).hex()
        return self._folder / f"{self._kernel}.{self._source}.{variant}.kernel"


@cache
def source_digest(path: Path) -> str:
    """A digest of a module and of every module of this package that it imports, directly or not."""
    found, waiting = {path}, [path]
    while waiting:
        fresh = _imports(waiting.pop()) - found
        found |= fresh
        waiting += fresh
    return _digest(b"".join(sorted(module.read_bytes() for module in found))).hex()


@cache
def _imports(path: Path) -> set[Path]:
    files = (_PACKAGE.parent / f"{name.replace('.', '/')}.py" for name in _imported_names(path))
    return {file for file in files if file.is_relative_to(_PACKAGE) and file.is_file()}


def _imported_names(path: Path) -> Iterator[str]:
    for node in ast.parse(path.read_bytes()).body:
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and node.module:
            yield node.module
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def _digest(data: bytes) -> bytes:
    return hashlib.blake2b(data, digest_size=_DIGEST_BYTES).digest()
