"""Compiled passes over a trace."""

from __future__ import annotations

import numpy as np

from queuewright.models.numerics.arrays import Array
from queuewright.models.numerics.compiling import inner, kernel


@kernel
def mark(uniform: Array, cumulative: Array, labels: Array) -> Array:
    """The label of the interval of `cumulative` that each uniform number falls in."""
    marks = np.empty(len(uniform), np.int64)
    for job in range(len(uniform)):
        position = 0
        for k in range(len(cumulative) - 1):
            position += uniform[job] >= cumulative[k]
        marks[job] = labels[position]
    return marks


@kernel
def deal(pool: Array, cursor: Array, rank: Array) -> Array:
    """Hand each job the next value of its class. `cursor` starts at each class's part of `pool`."""
    values = np.empty(len(rank))
    for job in range(len(rank)):
        values[job] = pool[cursor[rank[job]]]
        cursor[rank[job]] += 1
    return values


@inner
def _wait(arrival: float, size: float, end: float) -> float:
    """Time out of service, with the rounding of the clock removed from jobs that never waited."""
    wait = end - arrival - size
    return wait if wait > 1e-15 * end else 0.0


@kernel
def job_sums(arrival: Array, rank: Array, size: Array, end: Array, classes: int, last: float) -> Array:
    """Rows by class: jobs offered, jobs accepted, total delay, total wait, jobs ending after `last`."""
    sums = np.zeros((5, classes))
    for job in range(len(rank)):
        k = rank[job]
        sums[0, k] += 1
        if not np.isnan(end[job]):
            sums[1, k] += 1
            sums[2, k] += end[job] - arrival[job]
            sums[3, k] += _wait(arrival[job], size[job], end[job])
            sums[4, k] += end[job] > last
    return sums


@kernel
def times_by_class(arrival: Array, rank: Array, size: Array, start: Array, end: Array, edges: Array) -> Array:
    """Rows of delays, waits and times to first start of accepted jobs, grouped by class at `edges`."""
    times = np.empty((3, edges[-1]))
    filled = np.zeros(len(edges), np.int64)
    for job in range(len(rank)):
        if not np.isnan(end[job]):
            k = rank[job]
            at = edges[k] + filled[k]
            filled[k] += 1
            times[0, at] = end[job] - arrival[job]
            times[1, at] = _wait(arrival[job], size[job], end[job])
            times[2, at] = start[job] - arrival[job]
    return times
