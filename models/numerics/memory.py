"""How much memory this process may still take."""

from __future__ import annotations

import contextlib
import math
import os
import re
from pathlib import Path


def free_memory() -> float:
    """In bytes: the least that the system, a container and the process's own limit leave; inf if unknown."""
    free = [math.inf]
    with contextlib.suppress(OSError, ValueError, AttributeError):
        free.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 2)  # the rest is for others
        free[-1] = _status_bytes("/proc/meminfo", "MemAvailable")  # on Linux, a better figure replaces that
    for limit in ("memory.max", "memory/memory.limit_in_bytes"):
        with contextlib.suppress(OSError, ValueError):
            free.append(
                int(Path("/sys/fs/cgroup", limit).read_text()) - _status_bytes("/proc/self/status", "VmRSS")
            )
    with contextlib.suppress(OSError, ValueError, ImportError):
        import resource

        most, _ = resource.getrlimit(resource.RLIMIT_AS)
        if most != resource.RLIM_INFINITY:
            free.append(most - _status_bytes("/proc/self/status", "VmSize"))
    return min(free)


def _status_bytes(path: str, key: str) -> int:
    """An entry of a Linux status file, in bytes."""
    found = re.search(rf"{key}:\s*(\d+) kB", Path(path).read_text())
    if not found:
        raise ValueError(key)
    return 1024 * int(found[1])
