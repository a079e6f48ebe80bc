"""The states of a jump queue apart from the arrival phase, and the moves between them.

Time is in mean service times, and theta is the rate at which a job out of service gives up.

With preemption, and so exponential service, a state is (n1, n2) and its level is n2.

Without it, a state is (h, l, crew): the jobs waiting in the high and the low buffer, and how many jobs of
each buffer are in each stage of service. While a server is free nobody waits, and the level is the number in
service. Above those, the level is l. It falls only when a low job starts, and so only where h = 0.

A job that joins the high buffer is never overtaken. With q jobs waiting ahead, its mean time out of service
is

    (theta + q theta + the crew's rates) W(q, crew) = 1 + q theta W(q - 1, crew) + sum of rate * W(next),

where a stage that ends a service leads to q - 1 and a new job in the crew, and W(-1, .) = 0.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from queuewright.models.jump.buffers import Buffers
from queuewright.models.numerics.arrays import Array

# What causes a move: service or patience, a change of phase, a high arrival, and a low one that jumps or
# stays.
INTERNAL, CHANGE, HIGH, JUMP, STAY = range(5)
# The columns of `QueueStates.facts`. WAIT is W for a job that joins the high buffer.
N1, N2, LOW_WAITING, WAIT, HIGH_FULL, LOW_FULL = range(6)
Crew = tuple[int, ...]


@dataclass(frozen=True)
class Stages:
    """A law with the mean 1, made of exponential stages.

    Attributes
    ----------
    starts, rates : the chance to start in each stage, and the rate of leaving it.
    in_turn : whether a job goes on to the next stage, as in Erlang's law, and is not done after one.
    """

    starts: tuple[float, ...] = (1.0,)
    rates: tuple[float, ...] = (1.0,)
    in_turn: bool = False

    def crews(self, busy: int) -> int:
        return math.comb(busy + 2 * len(self.rates) - 1, busy)


class QueueMoves(NamedTuple):
    """For each move: its states, its kind, and its rate if it is internal or else its chance."""

    source: Array
    target: Array
    kind: Array
    weight: Array


class QueueStates(NamedTuple):
    """States by rising level. In a level, those through which it is entered and left downwards come first."""

    facts: Array
    level: Array
    is_entry: Array
    moves: QueueMoves


def _moves(parts: list[tuple[Array, Array, int, Array | float]]) -> QueueMoves:
    columns = [
        np.concatenate(each) for each in zip(*(np.broadcast_arrays(*part) for part in parts), strict=True)
    ]
    return QueueMoves(*(each[columns[3] > 0] for each in columns))


def _fullness(buffers: Buffers, n1: Array, n2: Array) -> tuple[Array, Array]:
    high = n1 >= buffers.room()[n2]
    return high, high if buffers.common else n2 == buffers.shape[0] - 1


def _unmoved(high_full: Array, low_full: Array) -> list[tuple[Array, Array, int, Array | float]]:
    """A change of phase leaves the queue as it is. So does a blocked arrival, which may change the phase."""
    causes = (CHANGE, np.ones(len(high_full), bool)), (HIGH, high_full), (STAY, low_full)
    return [(np.flatnonzero(states), np.flatnonzero(states), kind, 1.0) for kind, states in causes]


def with_preemption(buffers: Buffers, servers: int, theta: float) -> QueueStates:
    valid = np.arange(buffers.shape[1]) <= buffers.room()[:, None]
    n2, n1 = np.nonzero(valid)
    index, state = np.cumsum(valid).reshape(valid.shape) - 1, np.arange(len(n1))
    high_served = np.minimum(n1, servers)
    low_served = np.minimum(n2, servers - high_served)
    waits = np.zeros(buffers.shape[1] + 1)
    for ahead in range(buffers.shape[1] - servers):
        moving = servers + ahead * theta
        waits[servers + ahead] = (1 + moving * waits[servers + ahead - 1]) / (moving + theta)
    high_full, low_full = _fullness(buffers, n1, n2)
    joining, staying = state[~high_full], state[~low_full]
    moves = _moves(
        [
            (state, state - 1, INTERNAL, high_served + theta * (n1 - high_served)),
            (state, index[n2 - 1, n1], INTERNAL, low_served + theta * (n2 - low_served)),
            (joining, joining + 1, HIGH, 1.0),
            (joining, joining + 1, JUMP, 1.0),
            (staying, index[n2[staying] + 1, n1[staying]], STAY, 1.0),
            *_unmoved(high_full, low_full),
        ]
    )
    facts = np.column_stack([n1, n2, n2 - low_served, waits[n1], high_full, low_full])
    # With patience n2 falls anywhere, so all states make one level.
    return QueueStates(facts, n2 * (not theta), state == 0 if theta else n1 < servers, moves)


class _Crews:
    """Every crew, by rising size. A crew counts the high jobs by stage, and then the low ones."""

    def __init__(self, stages: Stages, servers: int) -> None:
        self._stages, self._count = stages, len(stages.rates)
        slots = range(2 * self._count)
        self.all: list[Crew] = [
            tuple(map(chosen.count, slots))
            for busy in range(servers + 1)
            for chosen in itertools.combinations_with_replacement(slots, busy)
        ]
        self._index = {crew: k for k, crew in enumerate(self.all)}
        self.high, self.low = np.reshape(self.all, (-1, 2, self._count)).sum(2).T

    @staticmethod
    def _changed(crew: Crew, slot: int, by: int) -> Crew:
        return (*crew[:slot], crew[slot] + by, *crew[slot + 1 :])

    def started(self, crew: Crew, buffer: int) -> Iterator[tuple[Crew, float]]:
        for stage, chance in enumerate(self._stages.starts):
            yield self._changed(crew, buffer * self._count + stage, 1), chance

    def _ended(self, crew: Crew, done: bool) -> Iterator[tuple[Crew, float]]:
        for slot, jobs in enumerate(crew):
            if jobs and done == (not self._stages.in_turn or (slot + 1) % self._count == 0):
                rest = self._changed(crew, slot, -1)
                yield (
                    rest if done else self._changed(rest, slot + 1, 1),
                    jobs * self._stages.rates[slot % self._count],
                )

    def table(self, event: str, buffer: int = 0) -> Array:
        """Rates or chances from crew to crew: advance, finish, start, or replace, which is both of the
        last.
        """
        table = np.zeros((len(self.all), len(self.all)))
        for k, crew in enumerate(self.all):
            found = [(crew, 1.0)] if event == "start" else list(self._ended(crew, event != "advance"))
            if event in ("start", "replace"):
                found = [
                    (new, rate * chance) for each, rate in found for new, chance in self.started(each, buffer)
                ]
            for other, rate in found:
                if other in self._index:
                    table[k, self._index[other]] += rate
        return table


def without_preemption(buffers: Buffers, servers: int, theta: float, stages: Stages) -> QueueStates:
    crews = _Crews(stages, min(servers, buffers.places))
    busy = crews.high + crews.low
    full = busy == servers
    levels, width = buffers.shape
    low, high, crew = np.ogrid[:levels, :width, : len(busy)]
    n2 = low + crews.low[crew]
    valid = (n2 < levels) & (high + crews.high[crew] <= buffers.room()[np.minimum(n2, levels - 1)])
    valid &= full[crew] | (high + low == 0)
    low, high, crew = np.nonzero(valid)  # in this order the crews with a free server come first, by size
    index, state = np.cumsum(valid).reshape(valid.shape) - 1, np.arange(len(low))
    n1, n2, queuing = high + crews.high[crew], low + crews.low[crew], full[crew]
    high_full, low_full = _fullness(buffers, n1, n2)

    def by_table(
        table: Array, chosen: Array, kind: int, step: tuple[int, int] = (0, 0)
    ) -> tuple[Array, Array, int, Array]:
        """The chosen states' crews change by the table, and (h, l) by the step."""
        rows, others = np.nonzero(table)
        counts = np.bincount(rows, minlength=len(table))
        own = counts[crew[chosen]]
        source = np.repeat(state[chosen], own)
        at = np.repeat((np.cumsum(counts) - counts)[crew[chosen]] - (np.cumsum(own) - own), own) + np.arange(
            len(source)
        )
        return (
            source,
            index[low[source] + step[1], high[source] + step[0], others[at]],
            kind,
            table[rows, others][at],
        )

    same, advance, replace = np.eye(len(busy)), crews.table("advance"), crews.table("replace")
    start = crews.table("start")
    parts = [
        by_table(advance, busy[crew] > 0, INTERNAL),
        by_table(crews.table("finish"), high + low == 0, INTERNAL),
        by_table(replace, high > 0, INTERNAL, (-1, 0)),
        by_table(crews.table("replace", 1), (high == 0) & (low > 0), INTERNAL, (0, -1)),
        (state, index[low, high - 1, crew], INTERNAL, theta * high),
        (state, index[low - 1, high, crew], INTERNAL, theta * low),
        *(by_table(same, queuing & ~high_full, kind, (1, 0)) for kind in (HIGH, JUMP)),
        *(by_table(start, ~queuing & ~high_full, kind) for kind in (HIGH, JUMP)),
        by_table(same, queuing & ~low_full, STAY, (0, 1)),
        by_table(crews.table("start", 1), ~queuing & ~low_full, STAY),
        *_unmoved(high_full, low_full),
    ]
    waits = np.zeros((width + 1, len(busy)))
    advance, replace = advance[np.ix_(full, full)], replace[np.ix_(full, full)]
    for ahead in range(width):
        leaving = np.diag(advance.sum(1) + replace.sum(1) + (ahead + 1) * theta) - advance
        before = waits[ahead - 1, full]
        waits[ahead, full] = np.linalg.solve(leaving, 1 + ahead * theta * before + replace @ before)
    facts = np.column_stack([n1, n2, low, waits[high, crew], high_full, low_full])
    is_entry = (high == 0) & ((low == 0) | (not theta))
    return QueueStates(facts, busy[crew] + low * (not theta), is_entry, _moves(parts))
