"""The one way kernels are compiled. Import this only from modules that hold kernels."""

from __future__ import annotations

import hashlib
import logging
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import event

F = TypeVar("F", bound=Callable[..., Any])

_digests: dict[str, str] = {}

# In a kernel: a plain int64, where a literal or an unsigned value would make numba compile a second version.
int64 = cast(Callable[[Any], int], np.int64)
# An index that numba need not check for wrap-around.
unsigned = cast(Callable[[Any], int], np.uint64)


def kernel(function: F) -> F:
    """Compile on first call, without the interpreter lock, and cache on disk where that is possible."""
    return _compile(function, {})


def inner(function: F) -> F:
    """A kernel that only other kernels call. It compiles faster, and Python must never call it."""
    return _compile(function, {"no_cpython_wrapper": True})


def _compile(function: F, options: dict[str, Any]) -> F:
    """numba refreshes a cache only when the function's own file changes. The cache name therefore
    carries a digest of the files whose kernels this module has imported by name.
    """
    called = {
        _digests.get(value.py_func.__module__, "")
        for value in list(function.__globals__.values())
        if isinstance(value, numba.core.dispatcher.Dispatcher)
        and value.py_func.__module__ != function.__module__
    }
    imported = "".join(sorted(called)).encode()
    _digests[function.__module__] = _digest(Path(function.__code__.co_filename).read_bytes() + imported)
    if called:
        function.__qualname__ += "_" + _digest(imported)
    # Fused multiply-add is the only liberty taken with floating point.
    options |= {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}
    options |= {"no_cfunc_wrapper": True}
    try:
        return cast(F, numba.njit(function, cache=True, **options))
    except RuntimeError:  # no writable cache folder
        return cast(F, numba.njit(function, **options))


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:10]


class _Announcer(event.Listener):
    """Says once per package why the first call is slow."""

    def __init__(self) -> None:
        self._told: set[str] = set()

    def on_start(self, started: Any) -> None:
        module = started.data["dispatcher"].py_func.__module__
        if module in _digests and (package := module.split(".")[-2]) not in self._told:
            self._told.add(package)
            logging.getLogger("queuewright").warning("Compiling the %s kernels (first use only)...", package)

    def on_end(self, ended: Any) -> None:
        pass


event.register("numba:compile", _Announcer())
