"""Designs that a search compares see the same jobs, so it draws them once. That changes no result."""

from __future__ import annotations

import contextlib
import threading
from collections.abc import Hashable, Iterator
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from queuewright.models.traffic.offered import Traffic
    from queuewright.models.traffic.traces import Streams, Trace

# The first two rounds of a race at the default length, in 80 MB. Few designs get further.
KEPT_REPLICATIONS, KEPT_JOBS = 32, 4_000_000


class _Store:
    """Traces with their classes numbered alphabetically, the least recently used first."""

    def __init__(self) -> None:
        self.searches, self.lock = 0, threading.Lock()
        self.traces: dict[Hashable, Trace] = {}


_STORE = _Store()


@contextlib.contextmanager
def keeping_traces() -> Iterator[None]:
    """While this is open, `common_trace` keeps what it draws."""
    with _STORE.lock:
        _STORE.searches += 1
    try:
        yield
    finally:
        with _STORE.lock:
            _STORE.searches -= 1
            _STORE.traces.clear()


def common_trace(traffic: Traffic, streams: Streams, jobs: int) -> Trace:
    """As `draw_trace`, but from the store where it can. The caller gets copies, which it may change."""
    # Imported here because it loads numba, which not every search needs.
    from queuewright.models.traffic.traces import Trace, draw_trace

    if not _STORE.searches or streams.index >= min(KEPT_REPLICATIONS, KEPT_JOBS // jobs):
        return draw_trace(traffic, streams, jobs)
    names, arrivals, traces = traffic.names, traffic.arrivals, _STORE.traces
    alphabetical = np.array(sorted(range(len(names)), key=names.__getitem__))
    laws = [
        (names[k], traffic.services[k], traffic.gaps.get(k), traffic.batches.get(k)) for k in alphabetical
    ]
    key = (streams, jobs, *laws, arrivals.changes.tobytes(), arrivals.marked[alphabetical].tobytes())
    with _STORE.lock:
        kept = traces.pop(key, None)
    if kept is None:
        drawn = draw_trace(traffic, streams, jobs)
        kept = drawn._replace(rank=np.argsort(alphabetical).astype(np.int32).take(drawn.rank))
    with _STORE.lock:
        traces[key] = kept
        while sum(len(each.rank) for each in traces.values()) > KEPT_JOBS:
            del traces[next(iter(traces))]
    return Trace(kept.arrival.copy(), alphabetical.take(kept.rank), kept.size.copy())
