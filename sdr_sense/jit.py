"""Numba decorators that keep a function's type and cache its machine code on disk."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core.registry import CPUDispatcher
from numba.typed import List
from numpy.typing import NDArray

from sdr_sense.kernel_cache import KernelCache

Floats = NDArray[np.float64]
Singles = NDArray[np.float32]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]
Samples = NDArray[np.complex64]

_FAST_MATH = {"reassoc", "contract", "nsz"}
_F = TypeVar("_F", bound=Callable[..., Any])
_T = TypeVar("_T")


class _Kernel(CPUDispatcher):  # type: ignore[misc]
    def enable_caching(self) -> None:
        self._cache = KernelCache(self.py_func)


def _compile(function: _F, fastmath: set[str] | bool, may_allocate: bool = True) -> _F:
    if numba.config.DISABLE_JIT:
        return function
    options = {"nopython": True, "error_model": "numpy", "fastmath": fastmath, "_nrt": may_allocate}
    compiled = _Kernel(function, targetoptions=options)
    with suppress(RuntimeError, OSError):  # no writable folder, or no source to key on: compile at every start
        compiled.enable_caching()
    return cast(_F, compiled)


def kernel(function: _F) -> _F:
    """Compile with strict IEEE arithmetic, whose results do not depend on the CPU's vector instructions."""
    return _compile(function, False)


def fast_kernel(function: _F) -> _F:
    """Compile with reordered sums and fused multiply-adds. NaN and infinity keep their meaning."""
    return _compile(function, _FAST_MATH)


def inner_kernel(function: _F) -> _F:
    """The same for a function that makes no array, and so need not count references to those that it is given.

    For a tuple of many arrays, that counting takes far longer than a small function's own work. It must not
    return an array, which a caller that does count would then free.
    """
    return _compile(function, _FAST_MATH, may_allocate=False)


def strict_inner_kernel(function: _F) -> _F:
    """An inner kernel with strict IEEE arithmetic."""
    return _compile(function, False, may_allocate=False)


@kernel
def bundled(state: _T) -> list[_T]:
    """A tuple of many arrays as the only item of a compiled list, which shares their memory.

    Numba inspects each array of a plain tuple at every call, which can take longer than the kernel runs.
    """
    bundle: list[_T] = List()
    bundle.append(state)
    return bundle
