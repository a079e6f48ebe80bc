"""An exact event simulator.

Jobs of equal index form a group, and the groups form a stack with the lowest index on top. Raising the
top group from y to y' takes the time sum_k count_k w_k (y'^a_k - y^a_k). The next event is an arrival,
the smallest final index in the group, or the index of the group below, with which it then merges.
Each group keeps its jobs in a skew heap by final index, so that an event costs O(log jobs).
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from queuewright.models.fbps.analysis.levels import FULL_LOAD, FbpsQueue
from queuewright.models.fbps.wording import unbounded
from queuewright.models.metrics import Metrics
from queuewright.models.numerics.arrays import Array
from queuewright.models.numerics.compiling import kernel
from queuewright.models.simulation.borrowing import borrowed
from queuewright.models.simulation.heavy_tails import heavy_tail_of
from queuewright.models.simulation.replay import Replay
from queuewright.models.simulation.replication import Plan, Replication
from queuewright.models.simulation.tallies import ServedTrace, Tally
from queuewright.models.simulation.timing import overlap
from queuewright.models.traffic.offered import Traffic
from queuewright.models.traffic.traces import Trace

# A run seldom meets a Pareto size beyond the one-in-a-million quantile; this is the logarithm of a million.
LOG_RAREST = 14


class FbpsSimulator:
    def __init__(self, traffic: Traffic, queue: FbpsQueue) -> None:
        self._traffic, self._queue = traffic, queue
        names = traffic.names
        infinite = [name for name, finite in zip(names, queue.finite, strict=True) if not finite]
        known: Metrics = {
            metric: dict.fromkeys(infinite) for metric in ("delay", "wait", "number", "waiting")
        }
        if queue.load >= FULL_LOAD:
            known |= {"idle": 0.0, "utilization": 1.0}
        self.plan = Plan(
            relaxation=_relaxation(queue, traffic),
            shares=tuple(np.compress(queue.stable, traffic.shares).tolist()),
            unstable=queue.unstable(names),
            warnings=tuple(unbounded(names, queue)),
            unobservable=known,
            impossible={"loss": names},
            # A large job yields to smaller ones, so it matters less than its square. In overload it is cut.
            heavy_tail=heavy_tail_of(traffic, power=1.5) if queue.stable.all() else None,
        )

    def replicate(self, run: Replication) -> Tally:
        trace, queue = run.draw(self._traffic), self._queue
        # In overload, the stable classes never notice what happens above their own final indexes.
        stable = np.flatnonzero(queue.stable).tolist()
        highest = math.inf if queue.stable.all() else math.exp(max(map(queue.last_level, stable)))
        return tally_trace(queue, run, trace, highest)


def tally_trace(
    queue: FbpsQueue, run: Replication | Replay, trace: Trace, highest: float = math.inf
) -> Tally:
    timing = run.timing(trace)
    end, idle = serve(trace, np.exp(queue.log_weights), queue.exponents, highest, timing.resolution)
    tally = run.tally(ServedTrace.without_loss(trace, trace.arrival, end), len(queue.sizes))
    length = tally.duration + tally.skipped
    empty = min(_idle_time(trace.arrival, idle, float(end.max()), timing.windows), length)
    tally.add_use(empty, length - empty, 1)
    return tally


def _relaxation(queue: FbpsQueue, traffic: Traffic) -> float:
    """Arrivals until the queue forgets its start: the time scales of the work and of the phases."""
    if not queue.stable.any():
        return 0.0
    top = max(
        float(queue.level(k, min(each.marks[-1], math.log(each.mean) + LOG_RAREST / each.alpha)))
        if each.alpha < math.inf
        else queue.last_level(k)
        for k, each in enumerate(queue.sizes)
        if queue.stable[k]
    )
    cut = queue.at(np.array([top]))
    variance = 2 * math.exp(min(cut.log_residual[0], 200)) + traffic.burst_variance(cut.means[0])
    return float(traffic.rates.sum() * (variance / (1 - cut.load[0]) ** 2 + traffic.mixing_time))


class _Jobs(NamedTuple):
    """By job: arrival time, rank, final index, and its children in a skew heap."""

    arrival: Array
    rank: Array
    final: Array
    left: Array
    right: Array


class _Stack(NamedTuple):
    """By group: the root of its heap, its index, and its jobs of each class."""

    heaps: Array
    indexes: Array
    counts: Array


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
def _idle_time(arrival: Array, idle: Array, last_end: float, windows: Array) -> float:
    """The time inside the windows with no job, from the `idle` time before each arrival."""
    windows, window, total = borrowed(windows), 0, 0.0
    for job in range(len(arrival)):
        inside, window = overlap(windows, window, arrival[job] - idle[job], arrival[job])
        total += inside
    if windows[-1, 1] < math.inf:  # a window without a closing ends with the last job
        total += overlap(windows, window, last_end, math.inf)[0]
    return total


@kernel
def _serve(
    jobs: _Jobs, weights: Array, exponents: Array, resolution: float, stack: _Stack, end: Array, idle: Array
) -> bool:
    """Fill in each job's departure and the idle time before it. False if the stack is too short."""
    arrival, rank, final, left, right = jobs
    heaps, indexes, counts = stack
    top, clock = -1, 0.0
    for job in range(len(arrival) + 1):
        until = arrival[job] if job < len(arrival) else math.inf
        while top >= 0:
            first = heaps[top]
            merging = top > 0 and indexes[top - 1] < final[first]
            target = indexes[top - 1] if merging else final[first]
            done = _work(counts, top, weights, exponents, indexes[top])[0]
            work, slope = _work(counts, top, weights, exponents, target)
            needed = work - done
            if clock + needed > until + resolution:
                linear = True
                for k in range(len(weights)):
                    linear &= exponents[k] == 1 or not counts[top, k]
                work = done + max(0.0, until - clock)
                if linear:
                    indexes[top] = min(target, work / slope)
                else:
                    indexes[top] = _index(counts, top, weights, exponents, work, target)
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
            idle[job] = max(0.0, until - clock) if top < 0 else 0.0
            clock = until
            top += 1
            if top == len(heaps):
                return False
            heaps[top], indexes[top], left[job], right[job] = job, 0.0, -1, -1
            for k in range(len(weights)):
                counts[top, k] = k == rank[job]
    return True


def serve(
    trace: Trace, weights: Array, exponents: Array, highest: float = math.inf, resolution: float = 0.0
) -> tuple[Array, Array]:
    """Departure times, and the idle time before each arrival.

    Jobs leave at the index `highest` at the latest. One that would end within `resolution` of an arrival ends
    before it.
    """
    final = trace.size / weights[trace.rank]
    if np.any(exponents != 1):
        final **= 1 / exponents[trace.rank]
    np.minimum(final, highest, out=final)
    jobs = _Jobs(trace.arrival, trace.rank, final, *np.empty((2, len(final)), dtype=np.int64))
    end, idle = np.empty((2, len(final)))
    depth = 64
    while True:
        stack = _Stack(np.empty(depth, np.int64), np.empty(depth), np.empty((depth, len(weights)), np.int64))
        if _serve(jobs, weights, exponents, resolution, stack, end, idle):
            return end, idle
        depth *= 16
