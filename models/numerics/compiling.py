"""The one way kernels are compiled. Import this only from modules that hold kernels."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.extending import register_jitable

from queuewright.models.numerics.kernel_cache import attach_cache

F = TypeVar("F", bound=Callable[..., Any])

# Fused multiply-add is the only liberty taken with floating point. Division by 0 gives inf, as in NumPy.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract"}}

# In a kernel: a plain int64, where a literal or an unsigned value would make numba compile a second version.
int64 = cast(Callable[[Any], int], np.int64)
# An index that numba need not check for wrap-around.
unsigned = cast(Callable[[Any], int], np.uint64)


def kernel(function: F) -> F:
    """Compile on first call, without the interpreter lock, and cache on disk where that is possible."""
    compiled = numba.njit(function, nogil=True, **_OPTIONS)
    if compiled is not function:  # under NUMBA_DISABLE_JIT, numba hands the function back
        attach_cache(compiled, function)
    return cast(F, compiled)


def inner(function: F) -> F:
    """A part of other kernels, compiled into them. Called from Python, it runs as plain Python."""
    return cast(F, register_jitable(**_OPTIONS)(function))


def inline(function: F) -> F:
    """As `inner`, for a short loop that is called too often to pay for a call."""
    return cast(F, register_jitable(**_OPTIONS, forceinline=True)(function))
