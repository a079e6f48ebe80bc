"""An exact event simulator.

Jobs of equal index form a group, and the groups form a stack with the lowest index on top. Raising the
top group from y to y' takes the time sum_k count_k w_k (y'^a_k - y^a_k). The next event is an arrival,
the smallest final index in the group, or the index of the group below, with which it then merges.
Each group keeps its jobs in a skew heap by final index, so that an event costs O(log jobs).
"""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np

from queuewright.models.fbps.analysis.levels import FbpsQueue
from queuewright.models.numerics.arrays import Array
from queuewright.models.numerics.compiling import kernel
from queuewright.models.simulation.replication import Replication, Tally, Trace, tally_jobs
from queuewright.models.traffic.arrivals import Arrivals
from queuewright.models.traffic.distributions import Distribution

CHUNK = 2**16


@kernel
def _walk(
    waits: Array, uniform: Array, leaving: Array, cumulative: Array, targets: Array, labels: Array,
    arrival: Array, rank: Array, count: int, phase: int, clock: float,
) -> tuple[int, int, float]:  # fmt: skip
    """Run the phase process through one chunk of random numbers. A label of -1 is no arrival."""
    for event in range(len(waits)):
        if count == len(arrival):
            break
        clock += waits[event] / leaving[phase]
        move = 0
        while uniform[event] >= cumulative[phase, move]:
            move += 1
        if labels[phase, move] >= 0:
            arrival[count], rank[count] = clock, labels[phase, move]
            count += 1
        phase = targets[phase, move]
    return count, phase, clock


def make_trace(run: Replication, arrivals: Arrivals, services: Mapping[str, Distribution]) -> Trace:
    """The jobs of a replication. They depend neither on the weights nor on the order of the classes."""
    names, n = list(services), arrivals.phases
    if n == 1:
        return run.poisson_trace(dict(zip(names, arrivals.rates.tolist(), strict=True)), services)
    alphabetical = sorted(range(len(names)), key=names.__getitem__)
    moves = np.hstack([arrivals.changes, *arrivals.marked[alphabetical]])
    order = np.argsort(-moves, axis=1, kind="stable")  # likely moves first, for a short search
    totals = np.cumsum(np.take_along_axis(moves, order, axis=1), axis=1)
    leaving, cumulative = totals[:, -1].copy(), totals / totals[:, -1:]
    targets, labels = order % n, np.array([-1, *alphabetical])[order // n]
    stream = run.stream("phases")
    arrival, rank = np.empty(run.total), np.empty(run.total, dtype=np.int64)
    count, phase, clock = 0, int(stream.choice(n, p=arrivals.stationary)), 0.0
    while count < run.total:
        waits, uniform = stream.standard_exponential(CHUNK), stream.random(CHUNK)
        count, phase, clock = _walk(
            waits, uniform, leaving, cumulative, targets, labels, arrival, rank, count, phase, clock
        )
    return run.sized_trace(arrival, rank, services)


@kernel
def _meld(a: int, b: int, final: Array, left: Array, right: Array) -> int:
    """The union of two skew heaps; -1 is the empty one."""
    if a < 0 or b < 0:
        return max(a, b)
    if final[b] < final[a]:
        a, b = b, a
    root = a
    while b >= 0:
        child = right[a]
        right[a] = left[a]
        if child < 0 or final[b] < final[child]:
            child, b = b, child
        left[a] = child
        a = child
    return root


@kernel
def _work(counts: Array, top: int, weights: Array, exponents: Array, index: float) -> tuple[float, float]:
    """The service that the top group has received at an index, and its derivative."""
    work = slope = 0.0
    for k in range(len(weights)):
        if counts[top, k]:
            rate = counts[top, k] * weights[k] * (1.0 if exponents[k] == 1 else index ** (exponents[k] - 1))
            work += rate * index
            slope += rate * exponents[k]
    return work, slope


@kernel
def _index(counts: Array, top: int, weights: Array, exponents: Array, work: float, above: float) -> float:
    """The inverse of `_work`. It is convex, so Newton's method descends to it from `above`."""
    linear = True
    for k in range(len(weights)):
        if counts[top, k] and exponents[k] != 1:
            linear = False
    if linear:
        return min(above, work / _work(counts, top, weights, exponents, above)[1])
    for k in range(len(weights)):
        if counts[top, k]:
            above = min(above, (work / (counts[top, k] * weights[k])) ** (1 / exponents[k]))
    while True:
        value, slope = _work(counts, top, weights, exponents, above)
        lower = above - (value - work) / slope
        if not lower < above:
            return above
        above = lower


@kernel
def _serve(
    arrival: Array, rank: Array, final: Array, weights: Array, exponents: Array, left: Array, right: Array,
    heaps: Array, indexes: Array, counts: Array, end: Array, idle: Array,
) -> bool:  # fmt: skip
    """Fill in each job's departure and the idle time before it. False if the stack is too short."""
    top, clock = -1, 0.0
    for job in range(len(arrival) + 1):
        until = arrival[job] if job < len(arrival) else math.inf
        while top >= 0:
            first = heaps[top]
            merging = top > 0 and indexes[top - 1] < final[first]
            target = indexes[top - 1] if merging else final[first]
            done = _work(counts, top, weights, exponents, indexes[top])[0]
            needed = _work(counts, top, weights, exponents, target)[0] - done
            if clock + needed > until:
                indexes[top] = _index(counts, top, weights, exponents, done + (until - clock), target)
                break
            clock += needed
            indexes[top] = target
            if merging:
                heaps[top - 1] = _meld(heaps[top - 1], first, final, left, right)
                for k in range(len(weights)):
                    counts[top - 1, k] += counts[top, k]
                top -= 1
            else:
                end[first] = clock
                counts[top, rank[first]] -= 1
                heaps[top] = _meld(left[first], right[first], final, left, right)
                if heaps[top] < 0:
                    top -= 1
        if job < len(arrival):
            idle[job] = until - clock if top < 0 else 0.0
            clock = until
            top += 1
            if top == len(heaps):
                return False
            heaps[top], indexes[top], left[job], right[job] = job, 0.0, -1, -1
            for k in range(len(weights)):
                counts[top, k] = k == rank[job]
    return True


def serve(trace: Trace, weights: Array, exponents: Array, highest: float = math.inf) -> tuple[Array, Array]:
    """Departure times, and the idle time before each arrival. Jobs leave at index `highest` at the latest."""
    final = trace.size / weights[trace.rank]
    if np.any(exponents != 1):
        final **= 1 / exponents[trace.rank]
    np.minimum(final, highest, out=final)
    left, right = np.empty((2, len(final)), dtype=np.int64)
    end, idle = np.empty((2, len(final)))
    depth = 64
    while True:
        stack = np.empty(depth, np.int64), np.empty(depth), np.empty((depth, len(weights)), np.int64)
        if _serve(trace.arrival, trace.rank, final, weights, exponents, left, right, *stack, end, idle):
            return end, idle
        depth *= 16


def replicate(run: Replication, queue: FbpsQueue, services: Mapping[str, Distribution]) -> Tally:
    trace = make_trace(run, queue.arrivals, services)
    # In overload, the stable classes never notice what happens above their own final indexes.
    stable = np.flatnonzero(queue.stable).tolist()
    highest = math.inf if queue.stable.all() else math.exp(max(map(queue.last_level, stable)))
    end, idle = serve(trace, np.exp(queue.log_weights), queue.exponents, highest)
    tally = tally_jobs(run, trace, len(services), trace.arrival, end)
    opened, closed = run.window(trace)
    empty = min(float(idle[1:][run.measured].sum()), closed - opened)
    tally.add("idle", empty, closed - opened)
    tally.add("utilization", closed - opened - empty, closed - opened)
    return tally
