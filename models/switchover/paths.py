"""The event loop of one server with set-up times.

The server's tasks are numbered: 2k is switching to class k, and 2k + 1 is serving it. At one instant, a task
ends before a job arrives.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from queuewright.models.numerics.arrays import Array
from queuewright.models.numerics.compiling import kernel
from queuewright.models.simulation.borrowing import borrowed
from queuewright.models.simulation.timing import Timing, overlap, time_after
from queuewright.models.switchover.queue import SwitchoverQueue
from queuewright.models.traffic.traces import Streams, Trace

NOBODY = -1
# In place of the time that a task has left, if it is not under way.
NOT_BEGUN = -1.0


class Pools(NamedTuple):
    """Times drawn beforehand. Those of task i lie between `edges[i]` and `edges[i + 1]`.

    A job's first service takes its own size, so the times of a serving task are only for repeats.
    """

    times: Array
    edges: Array


class SamplePath(NamedTuple):
    """What happened to a trace.

    Attributes
    ----------
    start, end : by job, the time of its first service and of its departure.
    spent : by task, its time inside the windows.
    periods : the lengths of the busy periods that begin inside the windows.
    pauses : for each interruption of a service, a row of the class, its time and the time of the restart.
    """

    start: Array
    end: Array
    spent: Array
    periods: Array
    pauses: Array

    @classmethod
    def blank(cls, jobs: int, classes: int) -> SamplePath:
        return cls(
            np.full(jobs, np.inf), np.empty(jobs), np.zeros(2 * classes), np.empty(jobs), np.empty((jobs, 3))
        )


def sample_path(
    queue: SwitchoverQueue, trace: Trace, streams: Streams, timing: Timing, serving: Array
) -> SamplePath:
    """Draw the switch times and repeated services that a trace needs, and run it.

    `serving` guesses each class's share of the server's time. It only sizes the pools of random numbers;
    one that runs out is drawn again, larger.
    """
    repeat = queue.interrupted == "repeat"
    jobs = np.bincount(trace.rank, minlength=len(queue.classes))
    interruptions = 1.2 * (np.cumsum(jobs) - jobs) * serving + 100
    repeats = interruptions if repeat else np.zeros(len(jobs))
    sizes = np.ravel([jobs + interruptions, repeats], order="F").astype(np.int64)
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
        path = SamplePath.blank(len(trace.rank), len(queue.classes))
        ran_out, periods, pauses = serve(
            trace, repeat, Pools(np.concatenate(pools), np.r_[0, np.cumsum(sizes)]), timing, path
        )
        if ran_out == NOBODY:
            return path._replace(periods=path.periods[:periods], pauses=path.pauses[:pauses])
        sizes[ran_out] *= 4


@kernel
def serve(trace: Trace, repeat: bool, pools: Pools, timing: Timing, path: SamplePath) -> tuple[int, int, int]:
    """Run a trace until the system is empty, and fill in a blank `path`.

    Returns the task whose pool ran out or else NOBODY, and the numbers of busy periods and of pauses.
    """
    arrival, rank, size = trace
    start, end, spent, periods, pauses = path
    jobs, classes = len(arrival), len(spent) // 2
    # Each class's queue is a list, linked from its head to its tail.
    head, tail, behind = np.empty(classes, np.int64), np.empty(classes, np.int64), np.empty(jobs, np.int64)
    time_left, next_drawn = np.empty(2 * classes), pools.edges.copy()
    pause = np.empty(classes, np.int64)  # by class, the row of its job that is interrupted, or NOBODY
    for k in range(classes):
        pause[k] = NOBODY
        head[k], time_left[2 * k], time_left[2 * k + 1] = NOBODY, NOT_BEGUN, NOT_BEGUN
    current, switched = classes, False  # the class that has the server; `classes` while it is idle
    now = rounding = period_began = 0.0
    coming = period_count = pause_count = 0
    windows, window, period_counts = borrowed(timing.windows), 0, False
    while current < classes or coming < jobs:
        # Begin or resume the next task.
        task, due = 2 * current + int(switched), math.inf
        if current < classes:
            if time_left[task] == NOT_BEGUN and switched and start[head[current]] == math.inf:
                start[head[current]], time_left[task] = now, size[head[current]]
            elif time_left[task] == NOT_BEGUN:
                if next_drawn[task] == pools.edges[task + 1]:
                    return task, period_count, pause_count
                time_left[task] = pools.times[next_drawn[task]]
                next_drawn[task] += 1
            if switched and pause[current] != NOBODY:
                pauses[pause[current], 2], pause[current] = now, NOBODY
            due, rounding = time_after(now, time_left[task] + rounding)

        # Queue the arrivals up to the end of the task, or up to one that interrupts it.
        stop, highest = due, current
        while coming < jobs and arrival[coming] < due - timing.resolution and highest == current:
            k = rank[coming]
            if head[k] == NOBODY:
                head[k] = coming
            else:
                behind[tail[k]] = coming
            tail[k], behind[coming] = coming, NOBODY
            if k < current:
                stop, highest = arrival[coming], k
            coming += 1
        interrupted = highest < current

        # Move the clock on to that moment.
        inside, window = overlap(windows, window, now, stop)
        if current == classes:
            period_began = stop
            period_counts = windows[window, 0] <= stop < windows[window, 1]
        else:
            spent[task] += inside
            resumes = interrupted and not (switched and repeat)
            time_left[task] = due - stop + rounding if resumes else NOT_BEGUN
        now = stop

        # Turn to the class that interrupted, to the job that the switch was for, or to the next job.
        if interrupted:
            if switched:
                pauses[pause_count, 0], pauses[pause_count, 1] = current, now
                pause[current] = pause_count
                pause_count += 1
            current, switched, rounding = highest, False, 0.0
        elif not switched:
            switched = True
        else:
            end[head[current]] = now
            head[current] = behind[head[current]]
            while current < classes and head[current] == NOBODY:
                current, switched = current + 1, False
            if current == classes and period_counts:
                periods[period_count] = now - period_began
                period_count += 1
    return NOBODY, period_count, pause_count
