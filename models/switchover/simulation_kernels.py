"""The compiled event loop."""

from __future__ import annotations

import math

import numpy as np

from queuewright.models.numerics.arrays import Array
from queuewright.models.numerics.compiling import kernel


@kernel
def serve(
    arrival: Array, rank: Array, size: Array, repeat: bool, pool: Array, edges: Array, window: Array
) -> tuple[int, Array, Array, Array, Array]:
    """Run a trace until the system is empty.

    Part 2k of `pool`, between two `edges`, holds class k's switch times, and part 2k + 1 its service
    times for repeats. Returns the part that ran out or -1; each job's first start and its end; the
    time inside `window` spent switching to (2k) and serving (2k + 1) each class; and the lengths of
    the busy periods that begin inside it.
    """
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
