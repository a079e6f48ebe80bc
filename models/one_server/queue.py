"""One server, two classes under priority without preemption, and limited room for each class.

Each class has any law of service, and the arrivals may come in phases. `chain` gives the shares of time in
each state. Arrivals see those shares, weighted by the rate of their phase, and Little's law gives the waits.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from queuewright.models.inputs.arguments import TooCostly
from queuewright.models.numerics.arrays import Array
from queuewright.models.traffic.offered import Traffic
from queuewright.models.traffic.quadrature import has_rules

# Operations of one solve: some ten seconds.
MOST_OPERATIONS = 3e10
# The chain of the low starts is a dense matrix: 0.8 GB at this many states.
MOST_LOW_STATES = 10_000
# The chance of more high arrivals than this in one service is usually 0 in double precision.
USUAL_REACH = 200
# A smaller loss is too close to underflow to keep its digits, and is given as 0.
SMALLEST_LOSS = 1e-280


class Occupancy(NamedTuple):
    """The stationary state. All but the first two are by class.

    Attributes
    ----------
    present : the share of time with each number of high and of low jobs present, in service or not.
    idle : the share of time with no job.
    blocked, admitted : the shares of a class's arrivals. Both are kept, since either may be tiny.
    delayed : the share of its arrivals that are admitted but must wait.
    waiting : the mean number of its jobs that wait.
    lines : the share of time with each such number.
    """

    present: Array
    idle: float
    blocked: Array
    admitted: Array
    delayed: Array
    waiting: Array
    lines: Array

    @property
    def length_chances(self) -> dict[str, list[Array]]:
        """For `number` and `waiting`, by class, the share of time at each length."""
        return {"number": [self.present.sum(1), self.present.sum(0)], "waiting": list(self.lines)}


@dataclass(frozen=True, eq=False)
class TwoClassQueue:
    """The rooms are by class, high then low, and are infinite where they are not set.

    Attributes
    ----------
    waiting_rooms : an arrival is admitted if it can start at once, or fewer than this many of its class wait.
    capacities : and if fewer than this many of its class are present, in service or not.
    """

    traffic: Traffic
    waiting_rooms: tuple[float, float] = (math.inf, math.inf)
    capacities: tuple[float, float] = (math.inf, math.inf)

    def objection(self) -> str | None:
        """Why the chain does not cover the queue, worded to follow the method's name; None if it does."""
        if math.inf in map(min, self.waiting_rooms, self.capacities):
            return "needs limited room for both classes"
        for law in self.traffic.services:
            if not has_rules(law):
                return f"has no chain for {law.dist} service"
        return None

    def room_during(self, served: int) -> tuple[int, int]:
        """The most high and low jobs that may wait while a job of the rank `served` is in service."""
        high, low = (
            int(min(self.waiting_rooms[rank], self.capacities[rank] - int(rank == served)))
            for rank in range(2)
        )
        return high, low

    @property
    def operations(self) -> float:
        """About how many one solve takes."""
        (high, low), phases = self.room_during(0), self.traffic.arrivals.phases
        return (high + 2) * (high + 2 + min(high, USUAL_REACH)) / 2 * (low + 8) ** 2 * phases**3

    def solve(self) -> Occupancy:
        """For a queue with no `objection`."""
        from queuewright.models.one_server.chain import time_shares

        arrivals, rooms = self.traffic.arrivals, (self.room_during(0), self.room_during(1))
        if self.operations > MOST_OPERATIONS or rooms[0][1] * arrivals.phases > MOST_LOW_STATES:
            raise TooCostly("exact would take too long for buffers this large. Use simulation.", "method")
        idle, *serving = time_shares(self.traffic, *rooms)

        # A class with no arrivals sees what a Poisson one would.
        rates = arrivals.rates[:, None]
        weights = np.divide(arrivals.phase_rates, rates, out=np.ones((2, len(idle))), where=rates > 0)
        present = np.zeros((rooms[0][0] + 2, rooms[1][1] + 2))
        present[0, 0] = idle.sum()
        blocked, delayed, waiting = np.zeros((3, 2))
        lines = np.zeros((2, max(present.shape)))
        lines[:, 0] = idle.sum()
        for served, time in enumerate(serving):
            rows, columns, _ = time.shape
            present[1 - served :, served:][:rows, :columns] += time.sum(2)
            for rank in range(2):
                by_length = time.sum(1 - rank)
                lines[rank, : len(by_length)] += by_length.sum(1)
                seen = by_length @ weights[rank]
                blocked[rank] += seen[-1]
                delayed[rank] += seen[:-1].sum()
                waiting[rank] += np.arange(len(by_length)) @ by_length.sum(1)
        blocked[blocked < SMALLEST_LOSS] = 0.0
        return Occupancy(
            present, float(idle.sum()), blocked, delayed + weights @ idle, delayed, waiting, lines
        )
