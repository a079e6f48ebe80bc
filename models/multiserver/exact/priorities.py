"""Priorities among classes that share one exponential service law, with unlimited room.

A job then notices only the number n of jobs ahead of it. Write L(k) for the rate of classes 1 to k. For
class k, n rises at L(k - 1), or at L(k) under LIFO, and falls as in a birth-death queue. On arrival:

    no preemption      given that all servers are busy, the line of the rate L(k)
    preemptive FIFO    the queue that classes 1 to k form on their own
    preemptive LIFO    the queue that classes 1 to k - 1 form

Without patience, each step down takes a busy period of M/M/1 with the service rate c mu, whose transform is
B(s). The line is geometric with a ratio r, so the time to start has the transform (1 - r) B / (1 - r B).
Each preemption adds one more busy period, and their number is geometric after the first.
"""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np

from queuewright.models.multiserver.erlang import erlang_c, log_poisson
from queuewright.models.multiserver.exact.birth_death import Occupancy, line_lengths, occupancy
from queuewright.models.multiserver.exact.waits import ExponentialWait, InvertedWait, Solution, WaitLaw
from queuewright.models.multiserver.queue import MultiserverQueue
from queuewright.models.numerics.arrays import Array


def _rates(queue: MultiserverQueue, rank: int) -> tuple[float, float]:
    """The arrival rate of the jobs that an arrival finds ahead, and of those that overtake it."""
    above, through = float(queue.rates[:rank].sum()), float(queue.rates[: rank + 1].sum())
    return (above, through) if queue.discipline.newest_first else (through, above)


def _in_service(servers: int, load: float) -> Array:
    """The number in service, given that a server is free."""
    logs = log_poisson(np.arange(servers), load)
    weights = np.exp(logs - logs.max())
    return weights / weights.sum()


def solve_with_patience(queue: MultiserverQueue) -> Solution:
    from scipy import sparse

    from queuewright.models.multiserver.exact.tagged import TaggedWait

    c, mu, theta = queue.servers, 1 / queue.means[0], float(queue.abandonment_rates[0])

    def alone(rate: float) -> Occupancy:
        return occupancy(c, rate / mu, line_lengths(rate, c * mu, theta))

    everyone, waits = alone(queue.rates.sum()), []
    for rank in range(len(queue.names)):
        ahead, overtaking = _rates(queue, rank)
        found = alone(ahead)
        # States count the jobs ahead. Without preemption, one state stands for all those below c.
        if queue.preemptive:
            start = np.r_[found.free * _in_service(c, ahead / mu), found.busy * found.line]
        else:
            start = np.r_[everyone.free, everyone.busy * found.line]
        start = np.r_[start, np.zeros(max(0, len(alone(overtaking).line) - len(found.line)))]
        count = np.arange(len(start)) + (0 if queue.preemptive else c - 1)
        down = np.minimum(count, c) * mu + np.maximum(count - c, 0) * theta
        up = np.where(queue.preemptive | (count >= c), overtaking, 0.0)
        moves = sparse.diags_array([down[1:], up[:-1]], offsets=[-1, 1], format="csr")
        moves.eliminate_zeros()
        waits.append(TaggedWait(moves, start, count >= c, mu, theta))
    return Solution(0.0, 1.0, everyone.idle, [each.means for each in waits], waits)


def wait_without_patience(queue: MultiserverQueue, rank: int) -> WaitLaw:
    """For a stable class."""
    c, mu = queue.servers, 1 / queue.means[0]
    ahead, overtaking = (queue.rates.sum(), 0.0) if queue.in_order else _rates(queue, rank)
    load = ahead / mu if queue.preemptive else queue.load
    chance = float(erlang_c(c, np.array(load))) if load < c else 1.0
    if not overtaking:
        return ExponentialWait(chance, 1 / (c * mu - ahead))
    return OvertakenWait(queue, chance, ahead, overtaking)


class OvertakenWait(WaitLaw):
    """The job waits to start with the probability `chance`. The other two are rates, as in `_rates`."""

    def __init__(self, queue: MultiserverQueue, chance: float, ahead: float, overtaking: float) -> None:
        self._queue, self._chance, self._ahead, self._overtaking = queue, chance, ahead, overtaking
        self._service = queue.servers / queue.means[0]
        self.scale = self._service / ((self._service - ahead) * (self._service - overtaking))
        self._start = InvertedWait(chance, lambda s: self._not_started(s) / s, self.scale)

    def _periods(self, s: Array, ratio: float) -> Array:
        """1 less the transform of a geometric number of busy periods, in a form that does not cancel."""
        up, down = self._overtaking, self._service
        root = np.sqrt(s + (math.sqrt(down) - math.sqrt(up)) ** 2) * np.sqrt(
            s + (math.sqrt(down) + math.sqrt(up)) ** 2
        )
        rest = 2 * s / (s + down - up + root)  # 1 - B(s)
        return rest / (1 - ratio + ratio * rest)

    def _not_started(self, s: Array) -> Array:
        return self._periods(s, self._ahead / self._service)

    @cached_property
    def _whole(self) -> InvertedWait:
        queue, chance = self._queue, self._chance
        if not queue.preemptive:
            return self._start
        # rises[n]: the chance that n jobs ahead become n + 1 before the job is done.
        load, rises = self._overtaking * queue.means[0], [0.0]
        for count in range(queue.servers):
            rises.append(load / (load + 1 + count * (1 - rises[-1])))
        again, preempted = rises[-1], np.cumprod(rises[:0:-1])[::-1]
        only_later = (1 - chance) * float(
            _in_service(queue.servers, self._ahead * queue.means[0]) @ preempted
        )
        positive = chance + only_later

        def transform(s: Array) -> Array:
            first, later = self._not_started(s), self._periods(s, again)
            return (chance * (first + (1 - first) * again * later) + only_later * later) / (positive * s)

        return InvertedWait(positive, transform, self.scale)

    def tail(self, time: float) -> float:
        found = self._whole.tail(time)
        self.error = max(self.error, self._whole.error)
        return found

    def started_within(self, time: float) -> float:
        found = 1 - self._start.tail(time)
        self.error = max(self.error, self._start.error)
        return found
