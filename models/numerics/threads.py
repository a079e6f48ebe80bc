"""Threads for compiled work.

joblib's threads are not used, since they look for results only every 10 ms, and many tasks are that short.
"""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor


@contextlib.contextmanager
def thread_pool(jobs: int) -> Iterator[ThreadPoolExecutor]:
    """On the way out, tasks that have not begun are dropped. Only a second Ctrl-C leaves others running."""
    pool, wait = ThreadPoolExecutor(jobs), True
    try:
        yield pool
    except KeyboardInterrupt:
        wait = False
        raise
    finally:
        pool.shutdown(wait, cancel_futures=True)
