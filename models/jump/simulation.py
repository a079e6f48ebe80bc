"""Event simulation of a jump queue. It shares nothing with the exact solver but the matrix."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from queuewright.models.numerics.arrays import Array
from queuewright.models.numerics.compiling import kernel
from queuewright.models.simulation.replication import Plan, Replication, Tally, tally_jobs
from queuewright.models.traffic.distributions import Exponential

if TYPE_CHECKING:
    from queuewright.models.jump.model import JumpModel


def plan(model: JumpModel) -> Plan:
    chain = model.chain()
    load = (chain.high + chain.low) / (chain.service * chain.servers)
    places = model.design_values()["total_buffer"]
    drift = max(abs(1 - load), 1 / places)
    return Plan(relaxation=model.servers + (4 / drift**2 if load < 1 else 4 * places * load / drift))


def replicate(model: JumpModel, run: Replication) -> Tally:
    chain = model.chain()
    service = Exponential(mean=1 / model.service_rate)
    trace = run.poisson_trace(model.arrival_rates(), dict.fromkeys(model.names, service))
    opened, closed = run.window(trace)
    coins = run.stream("jumps").random(run.total)
    start, end, joined, areas = _run(
        trace.arrival,
        trace.rank,
        trace.size,
        coins,
        model.policy(),
        chain.common,
        model.servers,
        opened,
        closed,
    )
    tally = tally_jobs(run, trace, 2, start, end)
    rank, joined = trace.rank[run.measured], joined[run.measured]
    for metric, area in zip(("high_buffer_length", "low_buffer_length", "idle"), areas, strict=False):
        tally.add(metric, area, closed - opened)
    tally.add("utilization", areas[3], (closed - opened) * model.servers)
    tally.add("ctd1", areas[0], np.count_nonzero(joined == 0))
    tally.add("ctd2", areas[1], np.count_nonzero(joined >= 0))
    tally.add("promoted", np.count_nonzero((joined == 0) & (rank == 1)), np.count_nonzero(rank))
    return tally


@kernel
def _run(
    arrival: Array,
    rank: Array,
    size: Array,
    coins: Array,
    a: Array,
    common: bool,
    servers: int,
    opened: float,
    closed: float,
) -> tuple[Array, Array, Array, Array]:
    """Each job's first start, departure and buffer (-1 if lost); the areas under n1, n2, idle and busy."""
    jobs = len(arrival)
    start, end, left = np.empty(jobs), np.empty(jobs), np.empty(jobs)
    joined = np.empty(jobs, np.int64)
    lines = np.empty((2, jobs), np.int64)
    head, count, serving = np.zeros(2, np.int64), np.zeros(2, np.int64), np.zeros(2, np.int64)
    areas = np.zeros(4)
    now, job = 0.0, 0
    while job < jobs or count[0] + count[1]:
        serving[0] = min(count[0], servers)
        serving[1] = min(count[1], servers - serving[0])
        step, line, place = (arrival[job] - now if job < jobs else np.inf), -1, 0
        for q in range(2):
            for k in range(head[q], head[q] + serving[q]):
                if left[lines[q, k]] <= step:
                    step, line, place = left[lines[q, k]], q, k
        step = max(step, 0.0)
        inside = max(0.0, min(now + step, closed) - max(now, opened))
        areas[0] += inside * count[0]
        areas[1] += inside * count[1]
        areas[2] += inside * (count[0] + count[1] == 0)
        areas[3] += inside * (serving[0] + serving[1])
        for q in range(2):
            for k in range(head[q], head[q] + serving[q]):
                left[lines[q, k]] -= step
                start[lines[q, k]] = min(start[lines[q, k]], now)
        if line >= 0:
            now += step
            end[lines[line, place]] = now
            for k in range(place, head[line], -1):
                lines[line, k] = lines[line, k - 1]
            head[line] += 1
            count[line] -= 1
            continue
        now = arrival[job]
        high_room = count[0] + (count[1] if common else 0) < a.shape[1] - 1
        low_room = high_room if common else count[1] < a.shape[0] - 1
        if rank[job] == 0 or coins[job] < a[count[1], count[0]]:
            line = 0 if high_room else -1
        elif low_room:
            line = 1
        joined[job], start[job], end[job], left[job] = line, np.inf, np.nan, size[job]
        if line >= 0:
            lines[line, head[line] + count[line]] = job
            count[line] += 1
        job += 1
    return start, end, joined, areas
