"""The chain of queue lengths, where every class has limited room and no job is preempted or gives up.

Arrivals are Poisson and services exponential. A state counts the jobs in service by group, and then the
waiting jobs by line. Classes form one group if they have the same service rate and no `capacity`, since then
nothing needs to tell them apart once they have started. Each class has a line of its own.

Arrivals see the stationary distribution, which gives the losses, and Little's law gives the mean waits. Both
are sums of probabilities, so tiny ones keep their digits.

Order of arrival needs more than counts in general, but two cases with one service rate reduce to them:

- If only the total decides who is admitted, all classes share one line.
- If the limits by class count only waiting jobs, or only jobs present, the queue has a product form in which
  every order of the jobs is equally likely. The counts then have the same distribution as if a free server
  took a waiting job at random.

In both, a job that finds n waiting starts after n + 1 services end.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from queuewright.models.disciplines import FIFO, NON_PREEMPTIVE, WEIGHTED, uncovered
from queuewright.models.inputs.arguments import TooCostly
from queuewright.models.multiserver.exact.waits import Solution, WaitMeans
from queuewright.models.multiserver.queue import MultiserverQueue
from queuewright.models.numerics.arrays import Array

ROOM_CHAIN_COVERS = (FIFO, NON_PREEMPTIVE, WEIGHTED)
# A second or two, by when a simulation is about as quick.
MOST_STATES = 70_000
# With more states than this at one number of jobs, and three counts or more that vary there, Gauss-Seidel is
# quicker than a sparse LU.
WIDE_LEVEL = 350


def objection(queue: MultiserverQueue) -> str | None:
    """Why the chain does not cover the queue, worded to follow the method's name; None if it does."""
    if reason := uncovered(queue.discipline, ROOM_CHAIN_COVERS):
        return f"{reason} with room by class" if queue.preemptive else reason
    if not queue.bounded.all():
        return f"needs limited room for every class under the discipline {queue.discipline.name}"
    if queue.impatient or not queue.exponential:
        return "needs exponential service and no patience where classes have weights or room of their own"
    if queue.discipline == FIFO and not (queue.alike and len(_kinds_of_limit(queue)) <= 1):
        return "needs one service rate and one kind of limit by class where there are no priorities"
    return None


def _kinds_of_limit(queue: MultiserverQueue) -> set[str]:
    return {key for room in queue.rooms for key, limit in room._asdict().items() if limit < math.inf}


class RoomChain:
    """The states and moves of one queue.

    Attributes
    ----------
    group, line : by class, the columns of a state that count its jobs in service and its waiting jobs.
    """

    def __init__(self, queue: MultiserverQueue) -> None:
        self._queue, classes = queue, len(queue.names)
        labels = [
            (float(mean), rank if room.capacity < math.inf else None)
            for rank, (mean, room) in enumerate(zip(queue.means, queue.rooms, strict=True))
        ]
        groups = list(dict.fromkeys(labels))
        self._service_rates = np.array([1 / mean for mean, _ in groups])
        self._groups = len(groups)
        self._one_line = queue.discipline == FIFO and _kinds_of_limit(queue) == {"admit_below"}
        self.group = [groups.index(label) for label in labels]
        self.line = [self._groups + (0 if self._one_line else rank) for rank in range(classes)]

    @property
    def tells_classes_apart(self) -> bool:
        """Whether the states say how many jobs of each class are in service."""
        return self._groups == len(self.group)

    def busy(self, rows: Array) -> Array:
        return rows[:, : self._groups].sum(axis=1)

    def waiting(self, rows: Array) -> Array:
        return rows[:, self._groups :].sum(axis=1)

    def rows(self) -> Array:
        """Every state that can be reached, built up one count at a time."""
        queue = self._queue
        rows = np.zeros((1, self.line[-1] + 1), np.int64)
        for group in range(self._groups):
            capacity = queue.rooms[self.group.index(group)].capacity
            free = min(queue.servers, queue.capacity) - self.busy(rows)
            rows = _with_counts(rows, group, np.minimum(free, capacity))
        # A state can be reached if its jobs are admitted when those with the lowest `admit_below` come first.
        ranks = sorted(range(len(queue.names)), key=lambda rank: queue.rooms[rank].admit_below)
        for rank in ranks[-1:] if self._one_line else ranks:
            rows = _with_counts(rows, self.line[rank], self._places_to_wait(rows, rank))
        return rows

    def _places_to_wait(self, rows: Array, rank: int) -> Array:
        """How many more jobs of a class could join its line in each state."""
        queue, room = self._queue, self._queue.rooms[rank]
        own, serving = rows[:, self.line[rank]], rows[:, self.group[rank]]
        by_class = np.minimum(room.waiting_room, room.capacity - serving) - own
        in_all = min(room.admit_below, queue.room) - self.waiting(rows)
        return np.where(self.busy(rows) == queue.servers, np.maximum(0, np.minimum(by_class, in_all)), 0)

    def arrivals(self, rows: Array, rank: int) -> tuple[Array, Array]:
        """The states in which an arrival of a class starts at once, and those in which it joins its line."""
        queue = self._queue
        free = self.busy(rows) < min(queue.servers, queue.capacity)
        starts = free & (rows[:, self.group[rank]] < queue.rooms[rank].capacity)
        return starts, self._places_to_wait(rows, rank) > 0

    def _picks(self, rows: Array) -> Array:
        """By state and line, the chance that a free server takes from that line."""
        lengths, queue = rows[:, self._groups :], self._queue
        if queue.discipline == FIFO:
            claims = lengths.astype(float)
        else:
            strict: Array = (lengths > 0) & queue.strict
            first_strict = strict & (np.cumsum(strict, axis=1) == 1)
            claims = np.where(strict.any(axis=1, keepdims=True), first_strict, (lengths > 0) * queue.weights)
        totals = claims.sum(axis=1, keepdims=True)
        return claims / np.where(totals > 0, totals, 1.0)

    def moves(self, rows: Array) -> Iterator[tuple[Array, Array]]:
        """Each move's rate in every state, and what it adds to the counts."""
        unit = np.eye(rows.shape[1], dtype=np.int64)
        for rank, rate in enumerate(self._queue.rates.tolist()):
            starts, joins = self.arrivals(rows, rank)
            yield rate * starts, unit[self.group[rank]]
            yield rate * joins, unit[self.line[rank]]
        picks, nobody_waits = self._picks(rows), self.waiting(rows) == 0
        for group, service_rate in enumerate(self._service_rates.tolist()):
            ends = rows[:, group] * service_rate
            yield ends * nobody_waits, -unit[group]
            for rank, chances in enumerate(picks.T):
                yield ends * chances, unit[self.group[rank]] - unit[self.line[rank]] - unit[group]


def _with_counts(rows: Array, column: int, most: Array) -> Array:
    """Each row once for every count from 0 to its `most` in one column."""
    choices = most.astype(np.int64) + 1
    if choices.sum() > MOST_STATES:
        raise TooCostly(
            f"exact would need a chain of {choices.sum():,} states or more for these classes. Use "
            "simulation.",
            "method",
        )
    longer = np.repeat(rows, choices, axis=0)
    longer[:, column] = np.arange(len(longer)) - np.repeat(np.cumsum(choices) - choices, choices)
    return longer


def _steady_state(chain: RoomChain) -> tuple[Array, Array]:
    """The states, and the share of time in each."""
    from queuewright.models.multiserver.exact.states import States, stationary

    states = States(chain.rows())
    rows = states.rows
    wide = np.bincount(rows.sum(axis=1)).max() > WIDE_LEVEL and rows.shape[1] > 3
    return rows, stationary(states.matrix(chain.moves(rows)), wide)


def length_chances(queue: MultiserverQueue) -> dict[str, list[Array]]:
    """For `waiting` and `number`, by class, the share of time at each length. See `has_lengths` for when."""
    chain = RoomChain(queue)
    rows, shares = _steady_state(chain)
    waiting = rows[:, chain.line]
    lengths = {"waiting": waiting, "number": waiting + rows[:, chain.group]}
    return {quantity: [np.bincount(own, shares) for own in lengths[quantity].T] for quantity in lengths}


def solve_with_class_room(queue: MultiserverQueue) -> Solution:
    """The means of a queue that has no `objection`. There are no laws of the waits."""
    chain = RoomChain(queue)
    rows, shares = _steady_state(chain)
    blocked, admitted, means = [], [], []
    for rank, rate in enumerate(queue.rates.tolist()):
        starts, joins = chain.arrivals(rows, rank)
        # These are means over all arrivals of the class, where one that is lost counts as 0.
        if queue.discipline == FIFO:
            waited = shares[joins] @ (chain.waiting(rows)[joins] + 1) * queue.means[0] / queue.servers
        else:
            waited = shares @ rows[:, chain.line[rank]] / rate
        joined, accepted = shares[joins].sum(), shares[starts | joins].sum()
        if accepted < 1e-280:
            raise TooCostly(
                "exact cannot resolve a class that is so seldom admitted. Use simulation.", "method"
            )
        blocked.append(shares[~(starts | joins)].sum())
        admitted.append(accepted)
        wait = float(waited / accepted)
        first_start = float(waited / joined) if joined > 1e-280 else math.nan
        means.append(
            WaitMeans(wait=wait, wait_served=wait, p_wait=joined / accepted, first_start=first_start)
        )
    return Solution(np.array(blocked), np.array(admitted), float(shares[0]), means, [])
