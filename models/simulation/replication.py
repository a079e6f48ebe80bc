"""One replication: its random input and its measurements.

A simulator is a compiled function from a trace of arrivals to each job's times. It draws nothing
itself. Streams are named after classes, not their ranks, so designs that differ in order, servers or
weights see the very same jobs (common random numbers).
"""

from __future__ import annotations

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from queuewright.models.metrics import Metrics, Tail
from queuewright.models.numerics.arrays import Array
from queuewright.models.simulation.kernels import deal, job_sums, mark, times_by_class
from queuewright.models.traffic.distributions import Distribution


@dataclass(frozen=True)
class Plan:
    """What a family knows before simulating.

    Attributes
    ----------
    relaxation : roughly how many arrivals the queue takes to forget its empty start.
    unstable : classes to report as None. If that is all of them, nothing is simulated.
    known : values that replace the estimates, such as None for a mean that is infinite. A per-class
        entry may name only some classes.
    """

    relaxation: float
    unstable: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    known: Metrics = field(default_factory=dict)


@dataclass(frozen=True)
class Trace:
    """Jobs in order of arrival. `rank` is the position of a job's class in the model."""

    arrival: Array
    rank: Array
    size: Array


@dataclass(frozen=True)
class Replication:
    """A trace holds `warmup` jobs, then `length` measured ones, then a tail that keeps them company."""

    seed: int
    index: int
    warmup: int
    length: int
    tails: tuple[Tail, ...] = ()

    @property
    def total(self) -> int:
        return self.warmup + self.length + max(self.warmup, self.length // 10) + 1

    @property
    def measured(self) -> slice:
        return slice(self.warmup, self.warmup + self.length)

    def window(self, trace: Trace) -> tuple[float, float]:
        """The stretch of time in which the measured jobs arrive, for time averages."""
        return float(trace.arrival[self.warmup]), float(trace.arrival[self.warmup + self.length])

    def stream(self, purpose: str, name: str = "") -> np.random.Generator:
        """A generator that depends only on the seed, the replication and these two labels."""
        label = int.from_bytes(hashlib.sha256(f"{purpose}:{name}".encode()).digest()[:8], "little")
        return np.random.Generator(np.random.SFC64([self.seed, self.index, label]))

    def poisson_trace(self, rates: Mapping[str, float], services: Mapping[str, Distribution]) -> Trace:
        """Poisson arrivals of the classes in `rates`, ranked in its order."""
        names = list(rates)
        alphabetical = np.array(sorted(range(len(names)), key=names.__getitem__))
        cumulative = np.cumsum([rates[names[k]] for k in alphabetical])
        arrival = np.cumsum(self.stream("arrivals").exponential(1 / cumulative[-1], self.total))
        rank = mark(self.stream("classes").random(self.total), cumulative / cumulative[-1], alphabetical)
        return self.sized_trace(arrival, rank, {name: services[name] for name in names})

    def sized_trace(self, arrival: Array, rank: Array, services: Mapping[str, Distribution]) -> Trace:
        """Give each arrival a size from its class's own stream. `rank` is an int64 array."""
        counts = np.bincount(rank, minlength=len(services))
        pools = [
            law.sample(self.stream("sizes", name), int(count))
            for (name, law), count in zip(services.items(), counts, strict=True)
        ]
        return Trace(arrival, rank, deal(np.concatenate(pools), np.cumsum(counts) - counts, rank))


@dataclass
class Tally:
    """Each metric as a sum and the count or time it is divided by, so that replications pool without bias.

    A per-class entry runs over the ranks from 0; it may stop short of the unstable classes.
    """

    ratios: dict[str, tuple[Array, Array]] = field(default_factory=dict)
    # Measured jobs still present at the last arrival. Their times are too short.
    stragglers: int = 0

    def add(self, metric: str, total: ArrayLike, per: ArrayLike) -> None:
        sums, counts = np.broadcast_arrays(np.asarray(total, dtype=float), np.asarray(per, dtype=float))
        self.ratios[metric] = (sums, counts)


def tally_jobs(run: Replication, trace: Trace, classes: int, start: Array, end: Array) -> Tally:
    """The per-class metrics that every family has, and the tail metrics, from each job's own times.

    `start` and `end` are the clock times of a job's first service and its departure; `end` is NaN
    for a lost job. `classes` counts the ranks in the trace. A job's wait is its delay less its size.
    """
    part = run.measured
    arrival, rank, size = trace.arrival[part], trace.rank[part], trace.size[part]
    start, end = start[part], end[part]
    offered, accepted, delay, wait, late = job_sums(arrival, rank, size, end, classes, trace.arrival[-1])
    opened, closed = run.window(trace)
    tally = Tally(stragglers=int(late.sum()))
    tally.add("delay", delay, accepted)
    tally.add("wait", wait, accepted)
    tally.add("number", delay, closed - opened)
    tally.add("loss", offered - accepted, offered)
    tally.add("throughput", accepted, closed - opened)
    if run.tails:
        _tally_tails(tally, run.tails, Trace(arrival, rank, size), start, end, accepted)
    return tally


def _tally_tails(
    tally: Tally, tails: Sequence[Tail], jobs: Trace, start: Array, end: Array, accepted: Array
) -> None:
    counts = accepted.astype(np.int64)
    edges = np.concatenate([[0], np.cumsum(counts)])
    times = times_by_class(jobs.arrival, jobs.rank, jobs.size, start, end, edges)
    for quantity, row in zip(("delay", "wait", "started_within"), times, strict=True):
        wanted = [tail for tail in tails if tail.quantity == quantity]
        if not wanted:
            continue
        groups = [row[low:high] for low, high in zip(edges[:-1], edges[1:], strict=True)]
        if quantity == "started_within":
            for tail in wanted:
                tally.add(tail.name, [np.count_nonzero(group <= tail.at) for group in groups], counts)
            continue
        for group in groups:
            group.sort()
        for tail in wanted:
            values = [group[int(len(group) * tail.at / 100)] if len(group) else 0.0 for group in groups]
            tally.add(tail.name, counts * np.array(values), counts)
