"""The one way kernels are compiled. Import this only from modules that hold kernels."""

from __future__ import annotations

import contextlib
import logging
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import event
from numba.extending import register_jitable

from queuewright.models.numerics.kernel_cache import KernelCache

F = TypeVar("F", bound=Callable[..., Any])

# Fused multiply-add is the only liberty taken with floating point. Division by 0 gives inf, as in NumPy.
# Each decorator below also sets `_nrt`, which a function would otherwise inherit from its first caller.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract"}, "no_cfunc_wrapper": True}

# The modules that hold kernels.
_modules: set[str] = set()

# In a kernel: a plain int64, where a literal or an unsigned value would make numba compile a second version.
int64 = cast(Callable[[Any], int], np.int64)
# An index that numba need not check for wrap-around.
unsigned = cast(Callable[[Any], int], np.uint64)


def _compiled(function: F, counts_references: bool) -> F:
    _modules.add(function.__module__)
    options: dict[str, Any] = {**_OPTIONS, "nogil": True, "_nrt": counts_references}
    compiled: Any = numba.njit(function, **options)
    if compiled is not function:  # as it is under NUMBA_DISABLE_JIT
        with contextlib.suppress(RuntimeError, OSError):  # no writable cache folder
            compiled._cache = KernelCache(function)
    return cast(F, compiled)


def kernel(function: F) -> F:
    """Compile on first call, without the interpreter lock, and cache on disk where that is possible."""
    return _compiled(function, counts_references=True)


def in_place(function: F) -> F:
    """As `kernel`, for one that neither makes an array nor returns one, and so need count no references."""
    return _compiled(function, counts_references=False)


def inner(function: F) -> F:
    """A part of other kernels, compiled into them. Called from Python, it runs as plain Python.

    It counts no references, which compiles sooner, so it must neither make an array nor return one.
    """
    return cast(F, register_jitable(**_OPTIONS, _nrt=False)(function))


def allocating(function: F) -> F:
    """As `inner`, for a part that makes arrays."""
    return cast(F, register_jitable(**_OPTIONS, _nrt=True)(function))


def inline(function: F) -> F:
    """As `inner`, for a short loop that is called too often to pay for a call."""
    return cast(F, register_jitable(**_OPTIONS, forceinline=True, _nrt=False)(function))


def compile_for(function: Any, *examples: Any) -> None:
    """Compile a kernel for arguments of the same types as these, without running it."""
    function.compile(tuple(map(numba.typeof, examples)))


class _Announcer(event.Listener):
    """Says once per package why the first call is slow."""

    def __init__(self) -> None:
        self._told: set[str] = set()

    def on_start(self, started: Any) -> None:
        module = started.data["dispatcher"].py_func.__module__
        package = "".join(module.replace(".families.", ".").split(".")[2:3])
        if module in _modules and package not in self._told:
            self._told.add(package)
            logging.getLogger("queuewright").warning("Compiling the %s kernels (first use only)...", package)

    def on_end(self, ended: Any) -> None:
        pass


event.register("numba:compile", _Announcer())
