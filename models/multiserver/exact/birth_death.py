"""One exponential service law and one exponential patience or none: Erlang B, C and A, and M/M/c/K.

While all c servers are busy, the number j that waits is a birth-death chain: up at the arrival rate while
there is room, and down at c mu + j theta. With its distribution q, and B by Erlang's loss formula,

    P(all busy) = B / (B + q_0 (1 - B)).

A job that finds j waiting and is never overtaken would start after a sum V of exponential times with the
rates c mu + i theta, i = 0 to j. With a = c mu / theta, exp(-theta V) has the law Beta(a, j + 1), so

    P(served) = a / (a + j + 1),        P(wait > t) = exp(-theta t) P(V > t),

and a served job's wait is such a sum with i = 1 to j + 1. Without patience, V is an Erlang time.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from queuewright.models.inputs.arguments import TooCostly
from queuewright.models.multiserver.erlang import erlang_b, log_poisson_sum
from queuewright.models.multiserver.exact.waits import Solution, WaitLaw, WaitMeans
from queuewright.models.multiserver.queue import MultiserverQueue
from queuewright.models.numerics.arrays import Array

# Lengths of the line that are kept: 40 MB for each array over them.
MOST_LENGTHS = 5_000_000
# A length that is less likely than this, beside the likeliest, adds nothing to a probability.
NEGLIGIBLE = 1e-20


class Occupancy(NamedTuple):
    """The chances that some server is `free`, that all are `busy` and that all are `idle`. `line` is q."""

    free: float
    busy: float
    idle: float
    line: Array


def line_lengths(arrivals: float, service: float, abandonment: float, room: float = math.inf) -> Array:
    """q, where `service` is c mu. Products run from the mode outwards, so nothing overflows.

    Unlimited room is cut 12 standard deviations past the mode, or sooner where q falls geometrically.
    """
    mode = 0.0
    if arrivals > service:
        mode = (arrivals - service) / abandonment if abandonment else math.inf
    if room == math.inf:
        room = mode + 12 * math.sqrt(arrivals / abandonment) + 60 if abandonment else math.inf
        if arrivals < service:
            room = min(room, 2 + math.log(NEGLIGIBLE) / math.log(arrivals / service) if arrivals else 1)
    if room > MOST_LENGTHS:
        raise TooCostly(
            f"exact is past its limit of {MOST_LENGTHS:,} waiting jobs. Use simulation.", "method"
        )
    ratios, peak = arrivals / (service + abandonment * np.arange(1, int(room) + 1)), int(min(mode, room))
    weights = np.r_[np.cumprod(1 / ratios[:peak][::-1])[::-1], 1.0, np.cumprod(ratios[peak:])]
    return weights / weights.sum()


def occupancy(servers: int, load: float, line: Array) -> Occupancy:
    blocked = float(erlang_b(servers, np.array(load)))
    total = blocked + line[0] * (1 - blocked)
    idle = line[0] / total * math.exp(-log_poisson_sum(servers, load))
    return Occupancy(line[0] * (1 - blocked) / total, blocked / total, idle, line)


def solve_without_room(queue: MultiserverQueue) -> Solution:
    """Erlang's loss formula, which holds for any laws of service."""
    found = occupancy(int(min(queue.servers, queue.capacity)), queue.load, np.ones(1))
    count = len(queue.names)
    return Solution(found.busy, found.free, found.idle, [WaitMeans()] * count, [WaitLaw()] * count)


def solve_in_order(queue: MultiserverQueue) -> Solution:
    service, abandonment = queue.servers / queue.means[0], float(queue.abandonment_rates[0])
    line = line_lengths(queue.rates.sum(), service, abandonment, queue.room)
    found = occupancy(queue.servers, queue.load, line)
    ahead, full = (line, 0.0) if queue.room == math.inf else (line[:-1], line[-1])
    admitted = found.free + found.busy * ahead.sum()
    shares = found.free / admitted, found.busy * ahead.sum() / admitted
    wait = InOrderWait(*shares, ahead / ahead.sum(), service, abandonment)
    count = len(queue.names)
    return Solution(found.busy * full, admitted, found.idle, [wait.means] * count, [wait] * count)


class InOrderWait(WaitLaw):
    """A job starts `at_once`, or else `waits` behind j others with the probability `ahead[j]`."""

    def __init__(
        self, at_once: float, waits: float, ahead: Array, service: float, abandonment: float
    ) -> None:
        self._at_once, self._waits, self._service, self._abandonment = at_once, waits, service, abandonment
        stages = np.arange(1, len(ahead) + 1)
        leaving = service + abandonment * stages
        starts = ahead * service / leaving
        self.scale, until_start = float(ahead @ (stages / leaving)), float(starts @ np.cumsum(1 / leaving))
        served = at_once + waits * starts.sum()
        self.means = WaitMeans(
            served=served,
            abandoned=waits * self.scale * abandonment,
            wait=waits * self.scale,
            wait_served=waits * until_start / served,
            p_wait=waits,
            first_start=until_start / starts.sum(),
        )
        likely = (ahead > NEGLIGIBLE * ahead.max()) | (stages == 1)
        self._stages, self._ahead, self._starts = stages[likely], ahead[likely], starts[likely]

    def tail(self, time: float) -> float:
        from scipy.special import betaincc, gammaincc

        theta = self._abandonment
        if not theta:
            return self._waits * float(self._ahead @ gammaincc(self._stages, self._service * time))
        later = betaincc(self._stages, self._service / theta, -math.expm1(-theta * time))
        return self._waits * math.exp(-theta * time) * float(self._ahead @ later)

    def started_within(self, time: float) -> float:
        from scipy.special import betainc, gammainc

        if theta := self._abandonment:
            sooner = betainc(self._stages, self._service / theta + 1, -math.expm1(-theta * time))
        else:
            sooner = gammainc(self._stages, self._service * time)
        return self._at_once + self._waits * float(self._starts @ sooner)
