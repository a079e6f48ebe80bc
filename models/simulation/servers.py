"""The event loop for identical servers with priority queues, at O(log servers) for each event.

A job joins the queue of its rank, unless jumps send it to another or it finds no room. Each queue keeps
its jobs in two linked lists in order of arrival: those in service and those waiting. Under FIFO the served
jobs of a queue are its oldest, under LIFO its newest, so a preemption or a resumption moves the one job at
the boundary. Departure times sit in a binary heap that knows each job's place. A second heap holds the
times at which waiting jobs give up. An entry there is stale, and is skipped, once its job has started.

A rule that a model lacks is passed as None, and numba then compiles the loop without it.
"""

from __future__ import annotations

import heapq
from typing import NamedTuple

import numpy as np

from queuewright.models.numerics.arrays import Array
from queuewright.models.numerics.compiling import int64, kernel, unsigned
from queuewright.models.simulation.tallies import ABANDONED, BLOCKED, SERVED, ServedTrace
from queuewright.models.traffic.traces import Trace


class Station(NamedTuple):
    """The servers and their discipline. Queue 0 is served first, and the last takes all further ranks.

    `capacity` is the places for all jobs together.
    """

    servers: int
    queues: int
    lifo: bool
    preemptive: bool
    capacity: float = np.inf


class Jumps(NamedTuple):
    """Two finite buffers, as in the jump family.

    Attributes
    ----------
    matrix : the chance a[n2, n1] that a job of rank 1 joins queue 0. Its shape gives the buffer sizes.
    coins : one uniform number for each job, to compare with that chance.
    common : whether the two queues share their places.
    """

    matrix: Array
    coins: Array
    common: bool


class History(NamedTuple):
    """What the loop saw.

    Attributes
    ----------
    served : each job's times and outcome.
    queue, preemptions : by job, the queue that it went to and how often it was displaced.
    idle_time, busy_time : inside the window, the time with no job and the servers' total time at work.
    """

    served: ServedTrace
    queue: Array
    preemptions: Array
    idle_time: float
    busy_time: float


@kernel
def serve(
    trace: Trace, station: Station, window: tuple[float, float], jumps: Jumps | None, patience: Array | None
) -> History:
    """Run a trace from an empty system until it is empty again.

    `patience` is the time that each job will spend out of service before it gives up.
    """
    arrival, rank, size = trace
    servers, queues, lifo, preemptive, capacity = station
    opened, closed = window
    jobs = len(arrival)
    # `end` holds the work left while a job waits.
    start, end, preempted = np.empty(jobs), np.empty(jobs), np.empty(jobs, np.int32)
    outcome, present = np.empty(jobs, np.int8), np.zeros(queues, np.int64)
    queue = rank if jumps is None else np.empty(jobs, np.int64)
    # The lists are rings. Their heads are numbered after the jobs: those in service, then those waiting.
    in_service, in_line = jobs, jobs + queues
    newer, older = np.empty(jobs + 2 * queues, np.uint32), np.empty(jobs + 2 * queues, np.uint32)
    for head in range(jobs, jobs + 2 * queues):
        newer[head] = older[head] = head
    due, holder, place = np.empty(servers + 1), np.empty(servers + 1, np.uint32), np.empty(jobs, np.uint32)
    # While a job waits: when it gives up. While it is in service: minus the patience that it has left.
    deadline, deadlines = np.empty(0 if patience is None else jobs), [(np.inf, 0)]
    if patience is not None:
        size = size.copy()

    def link(job: int, after: int) -> None:
        older[job], newer[job] = after, newer[after]
        older[newer[after]] = job
        newer[after] = job

    def unlink(job: int) -> None:
        newer[older[job]], older[newer[job]] = newer[job], older[job]

    def inside(since: float, until: float) -> float:
        return max(0.0, min(until, closed) - max(since, opened))

    # `changed` is when the number of busy servers last changed.
    now = changed = idle_time = busy_time = 0.0
    busy = waiting = coming = 0
    while coming < jobs or busy:
        # Each event leaves at most one job to put into the heap, at the hole `at`.
        starting, at = -1, 0
        if patience is not None and busy:
            time, job = deadlines[0]
            if time < due[0] and (coming == jobs or time <= arrival[coming]):
                heapq.heappop(deadlines)
                if deadline[job] == time:
                    unlink(job)
                    waiting -= 1
                    if jumps is not None:
                        present[queue[job]] -= 1
                    size[job] -= end[job]
                    end[job], outcome[job], deadline[job] = time, ABANDONED, -1.0
                continue
        if busy and (coming == jobs or due[0] <= arrival[coming]):
            # A departure: the server takes the first job of the highest queue that has one.
            now = due[0]
            unlink(int64(holder[0]))
            if jumps is not None:
                present[queue[holder[0]]] -= 1
            if waiting:
                k = 0
                while newer[in_line + k] >= jobs:
                    k += 1
                starting = int64(older[in_line + k] if lifo else newer[in_line + k])
                unlink(starting)
                link(starting, in_service + k if lifo else int64(older[in_service + k]))
                waiting -= 1
                if patience is not None:
                    deadline[starting] = now - deadline[starting]
            else:
                busy_time += busy * inside(changed, now)
                busy, changed = busy - 1, now
        else:
            # An arrival: it is blocked, takes a free server, waits, or displaces the lowest job in service.
            job, k = coming, min(rank[coming], queues - 1)
            now, coming = arrival[job], coming + 1
            start[job], end[job], preempted[job], outcome[job] = np.inf, size[job], 0, SERVED
            full = busy + waiting >= capacity
            if jumps is not None:
                levels, width = jumps.matrix.shape
                high, low = present[0], present[1]
                queue[job] = k = 0 if jumps.coins[job] < jumps.matrix[low, high] else k
                if jumps.common:
                    full = high + low == width - 1
                else:
                    full = low == levels - 1 if k else high == width - 1
                present[k] += not full
            if full:
                start[job], end[job], outcome[job] = now, now, BLOCKED
                continue
            if patience is not None:
                deadline[job] = -patience[job]
            if busy < servers:
                elapsed = inside(changed, now)
                busy_time += busy * elapsed
                idle_time += 0.0 if busy else elapsed
                at, busy, changed = busy, busy + 1, now
            else:
                waiting += 1
                lowest = queues - 1
                while newer[in_service + lowest] >= jobs:
                    lowest -= 1
                victim = job
                if preemptive and lowest >= k + (not lifo):
                    victim = int64(newer[in_service + lowest] if lifo else older[in_service + lowest])
                if patience is not None:
                    deadline[victim] = now - deadline[victim]
                    if deadline[victim] < np.inf:
                        heapq.heappush(deadlines, (deadline[victim], victim))
                if victim == job:
                    link(job, int64(older[in_line + k]))
                    continue
                unlink(victim)
                link(victim, int64(older[in_line + lowest]) if lifo else in_line + lowest)
                end[victim] -= now
                preempted[victim] += 1
                at = int64(place[victim])
            starting = job
            link(job, int64(older[in_service + k]))
        if starting >= 0:
            start[starting] = min(start[starting], now)
            end[starting] += now
        elif busy:
            starting = int64(holder[busy])  # the heap's last entry fills the hole
        else:
            continue
        time = end[starting]
        while at and due[unsigned(at - 1 >> 1)] > time:
            parent = unsigned(at - 1 >> 1)
            due[at], holder[at], place[holder[parent]] = due[parent], holder[parent], at
            at = int64(parent)
        due[busy] = np.inf  # so that an only child needs no test
        while 2 * at + 1 < busy:
            child = unsigned(2 * at + 1 + (due[unsigned(2 * at + 2)] < due[unsigned(2 * at + 1)]))
            if due[child] >= time:
                break
            due[unsigned(at)], holder[unsigned(at)], place[holder[child]] = due[child], holder[child], at
            at = int64(child)
        due[at], holder[at], place[starting] = time, starting, at
    return History(
        ServedTrace(arrival, rank, size, start, end, outcome), queue, preempted, idle_time, busy_time
    )
