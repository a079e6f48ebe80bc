"""The event loop of one server with set-up times."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from queuewright.models.numerics.arrays import Array
from queuewright.models.numerics.compiling import kernel
from queuewright.models.switchover.queue import SwitchoverQueue
from queuewright.models.traffic.traces import Streams, Trace


class SamplePath(NamedTuple):
    """What happened to a trace. `serve` describes the fields."""

    start: Array
    end: Array
    spent: Array
    periods: Array


def sample_path(
    queue: SwitchoverQueue, trace: Trace, streams: Streams, window: tuple[float, float], serving: Array
) -> SamplePath:
    """Draw the switch times and repeated services that a trace needs, and run it.

    `serving` guesses each class's share of the server's time. It only sizes the pools of random numbers;
    one that runs out is drawn again, larger.
    """
    repeat = queue.interrupted == "repeat"
    jobs = np.bincount(trace.rank, minlength=len(queue.classes))
    interruptions = 1.2 * (np.cumsum(jobs) - jobs) * serving + 100
    sizes = np.ravel([jobs + interruptions, repeat * interruptions], order="F").astype(np.int64)
    sources = [
        (law, purpose, each.name)
        for each in queue.classes
        for law, purpose in ((each.switch, "switches"), (each.service, "repeats"))
    ]
    while True:
        pools = [
            law.sample(streams.named(purpose, name), int(size)) if size else np.empty(0)
            for (law, purpose, name), size in zip(sources, sizes, strict=True)
        ]
        edges = np.concatenate([[0], np.cumsum(sizes)])
        short, *result = serve(trace, repeat, np.concatenate(pools), edges, window)
        if short < 0:
            return SamplePath(*result)
        sizes[short] *= 4


@kernel
def serve(
    trace: Trace, repeat: bool, pool: Array, edges: Array, window: tuple[float, float]
) -> tuple[int, Array, Array, Array, Array]:
    """Run a trace until the system is empty.

    Part 2k of `pool`, between two `edges`, holds class k's switch times, and part 2k + 1 its service
    times for repeats. Returns the part that ran out or -1; each job's first start and its end; the
    time inside `window` spent switching to (2k) and serving (2k + 1) each class; and the lengths of
    the busy periods that begin inside it.
    """
    arrival, rank, size = trace
    # `k` is the class that has the server, or `idle`; `ready` is 1 once its switch is over.
    jobs, idle = len(arrival), (len(edges) - 1) // 2
    start, end, periods = np.empty(jobs), np.empty(jobs), np.empty(jobs)
    behind = np.empty(jobs, np.int64)
    head, tail = np.empty(idle, np.int64), np.empty(idle, np.int64)
    # What remains of each class's switch and service; negative if none is under way.
    left, spent, cursor = np.empty(2 * idle), np.zeros(2 * idle), edges.copy()
    for k in range(idle):
        head[k], left[2 * k], left[2 * k + 1] = -1, -1.0, -1.0
    k, ready, coming, finished, now, began = idle, 0, 0, 0, 0.0, 0.0
    while k < idle or coming < jobs:
        task, due = 2 * k + ready, math.inf
        if k < idle:
            if left[task] < 0 and ready and start[head[k]] < 0:
                start[head[k]], left[task] = now, size[head[k]]
            elif left[task] < 0:
                if cursor[task] == edges[task + 1]:
                    return task, start, end, spent, periods
                left[task] = pool[cursor[task]]
                cursor[task] += 1
            due = now + left[task]

        # Queue the arrivals up to the end of the task, or up to one that interrupts it.
        stop, newcomer = due, k
        while coming < jobs and arrival[coming] < due and newcomer == k:
            own = rank[coming]
            if head[own] < 0:
                head[own] = coming
            else:
                behind[tail[own]] = coming
            tail[own], behind[coming], start[coming] = coming, -1, -1.0
            if own < k:
                stop, newcomer = arrival[coming], own
            coming += 1

        if k == idle:
            began = stop
        else:
            spent[task] += max(min(stop, window[1]) - max(now, window[0]), 0.0)
            left[task] = due - stop if newcomer < k and not (ready and repeat) else -1.0
        now = stop
        if newcomer < k:
            k, ready = newcomer, 0
        elif not ready:
            ready = 1
        else:
            end[head[k]] = now
            head[k] = behind[head[k]]
            while k < idle and head[k] < 0:
                k, ready = k + 1, 0
            if k == idle and window[0] <= began < window[1]:
                periods[finished] = now - began
                finished += 1
    return -1, start, end, spent, periods[:finished]
