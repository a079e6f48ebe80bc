"""What happened to each job of a trace, and the sums that metrics are made of."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from queuewright.models.metrics import Tail
from queuewright.models.numerics.arrays import Array
from queuewright.models.numerics.compiling import inner, kernel
from queuewright.models.simulation.percentiles import Sketch, exact_percentiles, sketch
from queuewright.models.traffic.traces import Trace

# A job's outcome.
SERVED, BLOCKED, ABANDONED = range(3)


class ServedTrace(NamedTuple):
    """A `Trace` after the queue: the clock times of each job's first service and its end, and its outcome.

    `size` is the service that a job had. A blocked job starts and ends when it arrives. For one that gives up
    before any service, `start` is infinite.
    """

    arrival: Array
    rank: Array
    size: Array
    start: Array
    end: Array
    outcome: Array

    @classmethod
    def without_loss(cls, trace: Trace, start: Array, end: Array) -> ServedTrace:
        return cls(*trace, start, end, np.full(len(end), SERVED, np.int8))

    def part(self, jobs: slice | Array) -> ServedTrace:
        return ServedTrace(*(column[jobs] for column in self))


@dataclass
class Tally:
    """The measurements of one replication.

    Attributes
    ----------
    ratios : each metric as a sum and the count or time it is divided by, so that replications pool
        without bias. A per-class entry runs over the ranks from 0; it may stop short of the unstable ones.
    sketches : of the delays and of the waits, by rank, where percentiles are wanted.
    lengths : for `number` and `waiting`, by rank, the time at each length, where percentiles are wanted.
    stragglers : measured jobs still present at the last arrival. Their times are too short.
    duration : the time that averages are taken over.
    skipped : time inside the window that is no part of it, since the queue was closed and empty.
    half_delays : the mean delay by rank, in the first half of the jobs and in the second; NaN for no job.
    """

    ratios: dict[str, tuple[Array, Array]] = field(default_factory=dict)
    sketches: dict[str, list[Sketch]] = field(default_factory=dict)
    lengths: dict[str, list[Array]] = field(default_factory=dict)
    stragglers: int = 0
    duration: float = 0.0
    skipped: float = 0.0
    half_delays: Array = field(default_factory=lambda: np.empty((2, 0)))

    def add(self, metric: str, total: ArrayLike, per: ArrayLike) -> None:
        sums, counts = np.broadcast_arrays(np.asarray(total, dtype=float), np.asarray(per, dtype=float))
        self.ratios[metric] = (sums, counts)

    def add_use(self, idle_time: float, busy_time: float, servers: int) -> None:
        """From the window's time with no job, and the servers' total time at work in it."""
        self.add("idle", idle_time - self.skipped, self.duration)
        self.add("utilization", min(busy_time, self.duration * servers), self.duration * servers)


def tally_jobs(
    jobs: ServedTrace,
    classes: int,
    duration: float,
    last: float,
    tails: Sequence[Tail],
    *,
    whole: bool = False,
    resolution: float = 0.0,
) -> Tally:
    """Per-class metrics of the measured `jobs`, which arrived within `duration`.

    Parameters
    ----------
    classes : ranks from this one on are ignored.
    last : the time of the whole trace's last arrival.
    whole : whether the jobs are the whole population. Percentiles are then taken at once, as ratios to 1, and
        not sketched.
    resolution : times that differ by no more than this are equal.
    """
    middle = len(jobs.rank) // 2
    halves = np.array(
        [
            _job_sums(jobs.part(half), classes, last, resolution)
            for half in (slice(middle), slice(middle, None))
        ]
    )
    offered, accepted, delay, wait, late, served, served_wait = halves.sum(0)
    _, half_accepted, half_delay = halves.swapaxes(0, 1)[:3]
    with np.errstate(invalid="ignore"):
        tally = Tally(stragglers=int(late.sum()), duration=duration, half_delays=half_delay / half_accepted)
    tally.add("delay", delay, accepted)
    tally.add("wait", wait, accepted)
    tally.add("number", delay, duration)
    tally.add("waiting", wait, duration)
    tally.add("wait_served", served_wait, served)
    tally.add("blocked", offered - accepted, offered)
    tally.add("abandoned", accepted - served, offered)
    tally.add("loss", offered - served, offered)
    tally.add("throughput", served, duration)
    if tails:
        _tally_tails(tally, tails, jobs, accepted, whole, resolution)
    return tally


def _tally_tails(
    tally: Tally, tails: Sequence[Tail], jobs: ServedTrace, accepted: Array, whole: bool, resolution: float
) -> None:
    counts = accepted.astype(np.int64)
    edges = np.concatenate([[0], np.cumsum(counts)])
    times = _times_by_class(jobs, edges, resolution)
    for quantity, row in zip(("delay", "wait", "started_within"), times, strict=True):
        wanted = [tail for tail in tails if tail.quantity == quantity]
        if not wanted:
            continue
        groups = [row[low:high] for low, high in zip(edges[:-1], edges[1:], strict=True)]
        if quantity == "started_within":
            for tail in wanted:
                in_time = [np.count_nonzero(group <= tail.at + resolution) for group in groups]
                tally.add(tail.name, in_time, counts)
        elif whole:
            wanted.sort(key=lambda tail: tail.at)
            values = np.array([exact_percentiles(group, [tail.at for tail in wanted]) for group in groups])
            for tail, column in zip(wanted, values.T, strict=True):
                tally.add(tail.name, column, counts > 0)
        else:
            tally.sketches[quantity] = [sketch(group) for group in groups]


@inner
def _wait(arrival: float, size: float, end: float, resolution: float) -> float:
    """Time out of service, with the rounding of the clock removed from jobs that never waited."""
    wait = end - arrival - size
    return wait if wait > 1e-15 * end + resolution else 0.0


@kernel
def _job_sums(jobs: ServedTrace, classes: int, last: float, resolution: float) -> Array:
    """Seven rows, each by class.

    They are the jobs offered, the jobs accepted, their total delay, their total wait, those of them that end
    after `last`, the jobs served, and their total wait.
    """
    arrival, rank, size, _, end, outcome = jobs
    sums = np.zeros((7, classes))
    for job in range(len(rank)):
        k = rank[job]
        if k >= classes:
            continue
        sums[0, k] += 1
        if outcome[job] != BLOCKED:
            sums[1, k] += 1
            sums[2, k] += end[job] - arrival[job]
            wait = _wait(arrival[job], size[job], end[job], resolution)
            sums[3, k] += wait
            sums[4, k] += end[job] > last
            if outcome[job] == SERVED:
                sums[5, k] += 1
                sums[6, k] += wait
    return sums


@kernel
def _times_by_class(jobs: ServedTrace, edges: Array, resolution: float) -> Array:
    """Rows of delays, waits and times to first start of accepted jobs, grouped by class at `edges`."""
    arrival, rank, size, start, end, outcome = jobs
    times = np.empty((3, edges[-1]))
    filled = np.zeros(len(edges), np.int64)
    for job in range(len(rank)):
        k = rank[job]
        if k < len(edges) - 1 and outcome[job] != BLOCKED:
            at = edges[k] + filled[k]
            filled[k] += 1
            times[0, at] = end[job] - arrival[job]
            times[1, at] = _wait(arrival[job], size[job], end[job], resolution)
            times[2, at] = start[job] - arrival[job]
    return times
