"""Compiling on two cores. numba compiles one kernel at a time, so the second core needs a process."""

from __future__ import annotations

import contextlib
import pickle
import subprocess
import sys
from collections.abc import Callable, Iterator
from typing import Any

from numba.core import event

from queuewright.models.numerics.kernel_cache import KernelCache

# It ends at once, and not by taking the libraries down, since it is waited for.
_PROGRAM = "import gc, os, pickle, sys; gc.disable(); pickle.load(sys.stdin.buffer)(); os._exit(0)"
# Several times what any kernels take. After that the caller compiles them itself.
LONGEST_WAIT = 60


class _Starter(event.Listener):
    def __init__(self, work: Callable[[], object]) -> None:
        self._work, self.started = work, False
        self.process: subprocess.Popen[bytes] | None = None

    def on_start(self, started: Any) -> None:
        if self.started or not isinstance(getattr(started.data["dispatcher"], "_cache", None), KernelCache):
            return
        self.started, silent = True, subprocess.DEVNULL
        with contextlib.suppress(OSError):
            self.process = subprocess.Popen(
                [sys.executable, "-P", "-c", _PROGRAM], stdin=subprocess.PIPE, stdout=silent, stderr=silent
            )
            assert self.process.stdin
            with self.process.stdin as pipe:
                pickle.dump(self._work, pipe)

    def on_end(self, ended: Any) -> None:
        pass


@contextlib.contextmanager
def compiling_aside(work: Callable[[], object]) -> Iterator[None]:
    """If a kernel has to be compiled inside, a process runs `work` meanwhile, to cache the kernels it
    calls.
    """
    starter = _Starter(work)
    try:
        with event.install_listener("numba:compile", starter):
            yield
        with contextlib.suppress(subprocess.TimeoutExpired):
            if starter.process:
                starter.process.wait(LONGEST_WAIT)
    finally:
        if starter.process:
            starter.process.kill()
            starter.process.wait()
