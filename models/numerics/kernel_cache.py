"""A disk cache of compiled kernels that is never stale, and never trusted when damaged.

numba's own is refreshed only when a kernel's file changes, though constants and functions from other files
are compiled in. It also runs whatever it reads. Here each version of a kernel is one file, which begins with
a checksum of its contents and of the text of every module of the package that the kernel's module imports,
directly or not. A kernel whose file fails the checksum is compiled again.

numba has no public way to replace its cache, so this is the only module that touches its internals. The files
and the check are our own. numba only names the folder, and turns compiled code into data and back. If any of
that fails, as it may in a later numba, the kernel is compiled in each process and the answers stay the same.
"""

from __future__ import annotations

import contextlib
import functools
import hashlib
import logging
import pickle
import re
import sys
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba

_LOG = logging.getLogger("queuewright")
_CHECKSUM_BYTES = hashlib.sha256().digest_size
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
def _source_stamp(module: str) -> bytes:
    """A digest of the module's text, and of the text of all that it imports from its own package."""
    reached, waiting = set(), [module]
    while waiting:
        name = waiting.pop()
        if name not in reached:
            reached.add(name)
            waiting += _source(name)[1]
    return hashlib.sha256(b"".join(_source(name)[0] for name in sorted(reached))).digest()


@functools.cache
def _announce(package: str) -> None:
    """Say why the first call is slow, once for each package."""
    _LOG.warning("Compiling the %s kernels (first use only)...", package)


class _KernelFiles:
    """The files of one kernel: one for each list of argument types, processor and version of numba."""

    def __init__(self, function: Callable[..., Any]) -> None:
        from numba.core.caching import CompileResultCacheImpl
        from numba.core.serialize import dumps

        self._function, self._dumps = function, dumps
        self._converter = CompileResultCacheImpl(function)
        self._stamp = _source_stamp(function.__module__)
        self.folder = Path(self._converter.locator.get_cache_path())

    def _path(self, signature: Any, codegen: Any) -> Path:
        function = self._function
        enclosed = self._dumps([cell.cell_contents for cell in function.__closure__ or ()])
        version = signature, enclosed, codegen.magic_tuple(), numba.__version__, sys.implementation.cache_tag
        digest = hashlib.sha256(repr(version).encode()).hexdigest()[:20]
        name = re.sub(r"[<>]", "", f"{function.__module__.rpartition('.')[2]}.{function.__qualname__}")
        return self.folder / f"{name}-{digest}.nbc"

    def _checksum(self, path: Path, contents: bytes) -> bytes:
        return hashlib.sha256(self._stamp + path.name.encode() + contents).digest()

    def load(self, signature: Any, context: Any) -> Any:
        """The compiled kernel, or None if its file is stale or damaged."""
        path = self._path(signature, context.codegen())
        stored = path.read_bytes()
        checksum, contents = stored[:_CHECKSUM_BYTES], stored[_CHECKSUM_BYTES:]
        if checksum != self._checksum(path, contents):
            return None
        context.refresh()
        return self._converter.rebuild(context, pickle.loads(contents))

    def save(self, signature: Any, compiled: Any) -> None:
        if not self._converter.check_cachable(compiled):
            return
        path = self._path(signature, compiled.codegen)
        contents = self._dumps(self._converter.reduce(compiled))
        self.folder.mkdir(parents=True, exist_ok=True)
        # Another process may be reading or writing the same file, so it appears whole or not at all.
        draft = path.with_suffix(f".{uuid.uuid4().hex}")
        try:
            draft.write_bytes(self._checksum(path, contents) + contents)
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)


def attach_cache(dispatcher: Any, function: Callable[..., Any]) -> None:
    """Make numba's dispatcher of `function` use the checked files. If that cannot be done, it has no cache.

    A dispatcher starts with a cache that does nothing. Two of that cache's methods are replaced.
    """
    # Both queuewright.models.jump... and queuewright.optimize.families.jump... are the package "jump".
    package = "".join(function.__module__.replace(".families.", ".").split(".")[2:3])
    files = functools.cache(lambda: _KernelFiles(function))

    # Every exception is caught: a missing file, a full disk and a change in numba all cost only time.
    def load(*arguments: Any, **keywords: Any) -> Any:
        compiled = None
        with contextlib.suppress(Exception):
            compiled = files().load(*arguments, **keywords)
        if compiled is None:
            _announce(package)
        return compiled

    def save(*arguments: Any, **keywords: Any) -> None:
        with contextlib.suppress(Exception):
            files().save(*arguments, **keywords)

    with contextlib.suppress(Exception):
        dispatcher._cache.load_overload = load
        dispatcher._cache.save_overload = save
        files()  # stamps the source now, while it is still the text that was imported
