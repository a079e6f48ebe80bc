"""Event simulation of priority on many servers, at O(log servers) for each event.

Each class keeps its jobs in two linked lists in order of arrival: those in service and those waiting.
Under FIFO the served jobs of a class are its oldest, under LIFO its newest, so a preemption or a
resumption moves the one job at the boundary. Departure times sit in a heap that knows each job's place.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

from queuewright.models.metrics import Metrics
from queuewright.models.multiserver.formulas import LIFO, NON_PREEMPTIVE
from queuewright.models.numerics.arrays import Array
from queuewright.models.numerics.compiling import int64, kernel
from queuewright.models.simulation.replication import Plan, Replication, Tally, tally_jobs

if TYPE_CHECKING:
    from queuewright.models.multiserver.model import MultiserverModel


def plan(model: MultiserverModel) -> Plan:
    stable, names = model.stable_classes(), model.names
    known: Metrics = {"utilization": min(1.0, float(model.class_sums()[1].sum()) / model.servers)}
    if stable < len(names):
        known["idle"] = 0.0
    known["loss"] = dict.fromkeys(names[:stable], 0.0)
    heavy = any(math.isinf(each.service.second_moment) for each in model.classes)
    if heavy and model.servers == 1:
        formula = model.evaluate("formula").metrics
        for metric in ("delay", "wait", "number", "first_start"):
            known[metric] = {name: None for name, value in formula[metric].items() if value is None}  # type: ignore[union-attr]
    relaxation = 0.0
    if stable:
        rate, load, second = model.class_sums()[:, :stable]
        second = np.minimum(second, 200 * load**2 / rate)
        # The time for the queue to drift to its level, and for the longest jobs to fill their servers.
        time = second.sum() / (model.servers - load.sum()) ** 2 + (second / load).max()
        relaxation = time * sum(each.arrival_rate for each in model.classes[: _simulated(model)])
    return Plan(relaxation, names[stable:], tuple(model.stability_warnings()), known)


def _simulated(model: MultiserverModel) -> int:
    """The stable classes. Without preemption, the first unstable one holds servers too."""
    return min(len(model.classes), model.stable_classes() + (model.discipline == NON_PREEMPTIVE))


def replicate(model: MultiserverModel, run: Replication) -> Tally:
    classes, stable = model.classes[: _simulated(model)], model.stable_classes()
    rates = {each.name: each.arrival_rate for each in classes}
    if len(classes) > stable:
        # It only has to keep the servers full; more of its arrivals would crowd the others out of the trace.
        rates[classes[-1].name] *= min(1.0, 2 * model.served_shares()[stable] + 1e-9)
    trace = run.poisson_trace(rates, {each.name: each.service for each in classes})
    opened, closed = run.window(trace)
    lifo, preemptive = model.discipline == LIFO, model.discipline != NON_PREEMPTIVE
    start, end, preempted, idle = _run(
        trace.arrival, trace.rank, trace.size, len(classes), model.servers, lifo, preemptive, opened, closed
    )
    if len(classes) > stable:
        end[trace.rank == stable] = np.nan
    tally = tally_jobs(run, trace, len(classes), start, end)
    part = run.measured
    waited, to_start, preemptions, interrupted = _count(
        trace.arrival[part],
        trace.rank[part],
        trace.size[part],
        start[part],
        end[part],
        preempted[part],
        len(classes),
    )
    jobs = tally.ratios["delay"][1]
    tally.add("p_wait", waited, jobs)
    tally.add("first_start", to_start, waited)
    tally.add("preemptions", preemptions, jobs)
    tally.add("interruption", interrupted, preemptions)
    tally.add("idle", idle, closed - opened)
    return tally


@kernel
def _count(
    arrival: Array, rank: Array, size: Array, start: Array, end: Array, preempted: Array, classes: int
) -> Array:
    """Rows by class: jobs that waited to start, that wait in all, preemptions, and their length in all."""
    sums = np.zeros((4, classes))
    for job in range(len(rank)):
        k = rank[job]
        sums[0, k] += start[job] > arrival[job]
        sums[1, k] += start[job] - arrival[job]
        sums[2, k] += preempted[job]
        sums[3, k] += max(0.0, end[job] - start[job] - size[job]) if preempted[job] else 0.0
    return sums


@kernel
def _run(
    arrival: Array,
    rank: Array,
    size: Array,
    classes: int,
    servers: int,
    lifo: bool,
    preemptive: bool,
    opened: float,
    closed: float,
) -> tuple[Array, Array, Array, float]:
    """Each job's first start, departure and number of preemptions, and the time with no job in the window."""
    jobs = len(arrival)
    # `end` holds the work left while a job waits. List heads follow the jobs: in service, then waiting.
    start, end, preempted = np.empty(jobs), np.empty(jobs), np.empty(jobs, np.int32)
    newer, older = np.empty(jobs + 2 * classes, np.uint32), np.empty(jobs + 2 * classes, np.uint32)
    for head in range(jobs, jobs + 2 * classes):
        newer[head] = older[head] = head
    due, holder, place = np.empty(servers + 1), np.empty(servers + 1, np.uint32), np.empty(jobs, np.uint32)

    def link(job: int, after: int) -> None:
        older[job], newer[job] = after, newer[after]
        older[newer[after]] = job
        newer[after] = job

    def unlink(job: int) -> None:
        newer[older[job]], older[newer[job]] = newer[job], older[job]

    now, idle, busy, waiting, coming = 0.0, 0.0, 0, 0, 0
    while coming < jobs or busy:
        # Each event leaves at most one job to put into the heap, at the hole `at`.
        starting, at = -1, 0
        if busy and (coming == jobs or due[0] <= arrival[coming]):
            now = due[0]
            unlink(int64(holder[0]))
            if waiting:
                k = 0
                while newer[jobs + classes + k] >= jobs:
                    k += 1
                starting = int64(older[jobs + classes + k] if lifo else newer[jobs + classes + k])
                unlink(starting)
                link(starting, jobs + k if lifo else int64(older[jobs + k]))
                waiting -= 1
            else:
                busy -= 1
        else:
            job, k = coming, rank[coming]
            if not busy:
                idle += max(0.0, min(arrival[job], closed) - max(now, opened))
            now, coming = arrival[job], coming + 1
            start[job], end[job], preempted[job] = np.inf, size[job], 0
            if busy < servers:
                at, busy = busy, busy + 1
            else:
                waiting += 1
                lowest = classes - 1
                while newer[jobs + lowest] >= jobs:
                    lowest -= 1
                if not preemptive or lowest < k + (not lifo):
                    link(job, int64(older[jobs + classes + k]))
                    continue
                victim = int64(newer[jobs + lowest] if lifo else older[jobs + lowest])
                unlink(victim)
                link(victim, int64(older[jobs + classes + lowest]) if lifo else jobs + classes + lowest)
                end[victim] -= now
                preempted[victim] += 1
                at = int64(place[victim])
            starting = job
            link(job, int64(older[jobs + k]))
        if starting >= 0:
            start[starting] = min(start[starting], now)
            end[starting] += now
        elif busy:
            starting = int64(holder[busy])
        else:
            continue
        time = end[starting]
        while at and due[(at - 1) // 2] > time:
            parent = (at - 1) // 2
            due[at], holder[at], place[holder[parent]] = due[parent], holder[parent], at
            at = parent
        while 2 * at + 1 < busy:
            child = 2 * at + 1
            child += child + 1 < busy and due[child + 1] < due[child]
            if due[child] >= time:
                break
            due[at], holder[at], place[holder[child]] = due[child], holder[child], at
            at = child
        due[at], holder[at], place[starting] = time, starting, at
    return start, end, preempted, idle
