"""Numba decorators that keep a function's type and cache its machine code on disk."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core.registry import CPUDispatcher
from numpy.typing import NDArray

from sdr_sense.kernel_cache import KernelCache

Floats = NDArray[np.float64]
Singles = NDArray[np.float32]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]
Samples = NDArray[np.complex64]

_F = TypeVar("_F", bound=Callable[..., Any])


class _Kernel(CPUDispatcher):  # type: ignore[misc]
    def enable_caching(self) -> None:
        self._cache = KernelCache(self.py_func)


def _compile(function: _F, fastmath: set[str] | bool) -> _F:
    if numba.config.DISABLE_JIT:
        return function
    options = {"nopython": True, "error_model": "numpy", "fastmath": fastmath}
    compiled = _Kernel(function, targetoptions=options)
    with suppress(RuntimeError, OSError):  # no writable folder, or no source to key on: compile at every start
        compiled.enable_caching()
    return cast(_F, compiled)


def kernel(function: _F) -> _F:
    """Compile with strict IEEE arithmetic, whose results do not depend on the CPU's vector instructions."""
    return _compile(function, False)


def fast_kernel(function: _F) -> _F:
    """Compile with reordered sums and fused multiply-adds. NaN and infinity keep their meaning."""
    return _compile(function, {"reassoc", "contract", "nsz"})
