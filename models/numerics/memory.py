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
        free[-1] = _kilobytes("/proc/meminfo", "MemAvailable")
    for limit in ("memory.max", "memory/memory.limit_in_bytes"):
        with contextlib.suppress(OSError, ValueError):
            free.append(
                int(Path("/sys/fs/cgroup", limit).read_text()) - _kilobytes("/proc/self/status", "VmRSS")
            )
    with contextlib.suppress(OSError, ValueError, ImportError):
        import resource

        if (most := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
            free.append(most - _kilobytes("/proc/self/status", "VmSize"))
    return min(free)


def _kilobytes(path: str, key: str) -> int:
    """An entry of a Linux status file, in bytes."""
    if not (found := re.search(rf"{key}:\s*(\d+) kB", Path(path).read_text())):
        raise ValueError(key)
    return 1024 * int(found[1])
