"""A disk cache of compiled kernels that is never stale, and never trusted when damaged.

numba's own is refreshed only when a kernel's file changes, though constants and functions from other files
are compiled in. It also runs whatever it reads. This one is stamped with the text of every module of the
package that the kernel's module imports, directly or not, and each entry has a checksum. An entry that
fails either is compiled again.
"""

from __future__ import annotations

import contextlib
import functools
import hashlib
import pickle
import re
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

from numba.core.caching import FunctionCache, IndexDataCacheFile
from numba.core.runtime import rtsys

# Only imports at the top level can reach a kernel.
_IMPORT = re.compile(r"^(?:from ([\w.]+) import (\([^)]*\)|.*)|import ([\w.]+))", re.MULTILINE)


@functools.cache
def _source(module: str) -> tuple[bytes, frozenset[str]]:
    """A loaded module's text, and the modules of its own package that it imports."""
    file = getattr(sys.modules[module], "__file__", None)
    text = Path(file).read_bytes() if file else b""
    named: set[str] = set()
    for parent, members, plain in _IMPORT.findall(text.decode()):
        named |= {plain, parent, *(f"{parent}.{member}" for member in re.findall(r"\w+", members))}
    package = module.partition(".")[0]
    return text, frozenset(
        each for each in named if each.partition(".")[0] == package and each in sys.modules
    )


@functools.cache
def source_stamp(module: str) -> bytes:
    reached, waiting = set(), [module]
    while waiting:
        if (name := waiting.pop()) not in reached:
            reached.add(name)
            waiting += _source(name)[1]
    return hashlib.sha256(b"".join(_source(name)[0] for name in sorted(reached))).digest()


class _CheckedFiles(IndexDataCacheFile):
    def _checksum(self, blob: bytes) -> bytes:
        return hashlib.sha256(self._source_stamp + blob).digest()

    def _load_index(self) -> Any:
        try:
            return dict(super()._load_index())
        except Exception:  # unpickling damaged bytes can raise anything
            return {}

    def _save_data(self, name: str, data: Any) -> None:
        blob = self._dump(data)
        with self._open_for_write(self._data_path(name)) as file:
            file.write(self._checksum(blob) + blob)

    def _load_data(self, name: str) -> Any:
        stored, size = Path(self._data_path(str(name))).read_bytes(), hashlib.sha256().digest_size
        return pickle.loads(stored[size:]) if stored[:size] == self._checksum(stored[size:]) else None

    def load(self, key: Any) -> Any:
        """Two processes that compile at once may write one file, so each file names its own key."""
        found = super().load(key)
        return found[1] if found and found[0] == key else None

    def save(self, key: Any, data: Any) -> None:
        with contextlib.suppress(OSError):  # a full or read-only disk only costs time
            super().save(key, (key, data))


class KernelCache(FunctionCache):
    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._cache_file = _CheckedFiles(
            self._cache_path, self._impl.filename_base, source_stamp(function.__module__)
        )

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        """numba would first load its whole compiler, in a third of a second. The allocator is enough."""
        rtsys.initialize(target_context)
        with contextlib.suppress(OSError):
            return self._load_overload(sig, target_context)
