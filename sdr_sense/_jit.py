"""Numba decorators that keep a function's type and cache its machine code on disk."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Singles = NDArray[np.float32]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]
Samples = NDArray[np.complex64]

_F = TypeVar("_F", bound=Callable[..., Any])


def _compile(function: _F, fastmath: set[str] | bool) -> _F:
    options = {"error_model": "numpy", "fastmath": fastmath}
    try:
        return cast(_F, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # no writable cache folder: compile at every start
        return cast(_F, numba.njit(**options)(function))


def kernel(function: _F) -> _F:
    """Compile with strict IEEE arithmetic, whose results do not depend on the CPU's vector instructions."""
    return _compile(function, False)


def fast_kernel(function: _F) -> _F:
    """Compile with reordered sums and fused multiply-adds. NaN and infinity keep their meaning."""
    return _compile(function, {"reassoc", "contract", "nsz"})
