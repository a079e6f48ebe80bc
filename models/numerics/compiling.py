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
from numba.extending import register_jitable

F = TypeVar("F", bound=Callable[..., Any])

# Fused multiply-add is the only liberty taken with floating point. Division by 0 gives inf, as in NumPy.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract"}, "no_cfunc_wrapper": True}

_digests: dict[str, str] = {}

# In a kernel: a plain int64, where a literal or an unsigned value would make numba compile a second version.
int64 = cast(Callable[[Any], int], np.int64)
# An index that numba need not check for wrap-around.
unsigned = cast(Callable[[Any], int], np.uint64)


def kernel(function: F) -> F:
    """Compile on first call, without the interpreter lock, and cache on disk where that is possible."""
    if imported := _register(function):
        function.__qualname__ += "_" + imported
    try:
        return cast(F, numba.njit(function, cache=True, nogil=True, **_OPTIONS))
    except RuntimeError:  # no writable cache folder
        return cast(F, numba.njit(function, nogil=True, **_OPTIONS))


def inner(function: F) -> F:
    """A part of other kernels, compiled into them. Called from Python, it runs as plain Python."""
    _register(function)
    return cast(F, register_jitable(**_OPTIONS)(function))


def _register(function: Callable[..., Any]) -> str:
    """A digest of the files whose kernels the function's module has imported by name, if there are any.

    numba refreshes a cache only when the function's own file changes, so the cache's name carries this.
    """
    modules = {getattr(value, "__module__", None) for value in list(function.__globals__.values())}
    imported = "".join(sorted(_digests[m] for m in modules - {function.__module__} if m in _digests)).encode()
    _digests[function.__module__] = _digest(Path(function.__code__.co_filename).read_bytes() + imported)
    return _digest(imported) if imported else ""


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:10]


class _Announcer(event.Listener):
    """Says once per package why the first call is slow."""

    def __init__(self) -> None:
        self._told: set[str] = set()

    def on_start(self, started: Any) -> None:
        module = started.data["dispatcher"].py_func.__module__
        if (
            module in _digests
            and (package := module.replace(".families.", ".").split(".")[2]) not in self._told
        ):
            self._told.add(package)
            logging.getLogger("queuewright").warning("Compiling the %s kernels (first use only)...", package)

    def on_end(self, ended: Any) -> None:
        pass


event.register("numba:compile", _Announcer())
