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
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from queuewright.models.jump.buffers import Buffers
from queuewright.models.numerics.arrays import Array

# The kinds of move, by their cause: service or patience, a change of phase, a high arrival, a low arrival
# that jumps, and one that stays.
INTERNAL, CHANGE, HIGH, JUMP, STAY = range(5)
# The columns of `QueueStates.facts`. WAIT is W for a job that joins the high buffer.
N1, N2, LOW_WAITING, WAIT, HIGH_FULL, LOW_FULL = range(6)
HIGH_BUFFER, LOW_BUFFER = range(2)
# The jobs in service: those of the high buffer by stage, and then those of the low buffer.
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


def _of_kind(source: Array, target: Array, kind: int, weight: Array | float = 1.0) -> QueueMoves:
    return QueueMoves(*np.broadcast_arrays(source, target, kind, weight))


def _joined(parts: list[QueueMoves]) -> QueueMoves:
    """All of these moves that can happen."""
    moves = QueueMoves(*map(np.concatenate, zip(*parts, strict=True)))
    return QueueMoves(*(each[moves.weight > 0] for each in moves))


def _fullness(buffers: Buffers, n1: Array, n2: Array) -> tuple[Array, Array]:
    """By state, whether the high and the low buffer are full."""
    high = n1 >= buffers.room()[n2]
    return high, high if buffers.common else n2 == buffers.shape[0] - 1


def _unmoved(high_full: Array, low_full: Array) -> list[QueueMoves]:
    """A change of phase leaves the queue as it is. So does a blocked arrival, which may change the phase."""
    causes = (CHANGE, np.ones(len(high_full), bool)), (HIGH, high_full), (STAY, low_full)
    return [_of_kind(np.flatnonzero(states), np.flatnonzero(states), kind) for kind, states in causes]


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
    moves = _joined(
        [
            _of_kind(state, state - 1, INTERNAL, high_served + theta * (n1 - high_served)),
            _of_kind(state, index[n2 - 1, n1], INTERNAL, low_served + theta * (n2 - low_served)),
            _of_kind(joining, joining + 1, HIGH),
            _of_kind(joining, joining + 1, JUMP),
            _of_kind(staying, index[n2[staying] + 1, n1[staying]], STAY),
            *_unmoved(high_full, low_full),
        ]
    )
    facts = np.column_stack([n1, n2, n2 - low_served, waits[n1], high_full, low_full])
    if theta:  # with patience n2 can fall in any state, so all states make one level
        return QueueStates(facts, np.zeros_like(n2), state == 0, moves)
    return QueueStates(facts, n2, n1 < servers, moves)


class _Crews:
    """Every crew, by rising size. `high` and `low` count the jobs of each buffer in each."""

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

    def _starts(self, crew: Crew, buffer: int) -> Iterator[tuple[Crew, float]]:
        """The crews after a job of this buffer has started, with their chances."""
        for stage, chance in enumerate(self._stages.starts):
            yield self._changed(crew, buffer * self._count + stage, 1), chance

    def _stage_ends(self, crew: Crew, done: bool) -> Iterator[tuple[Crew, float]]:
        """The crews after a stage has ended with the job `done` or not, with their rates."""
        for slot, jobs in enumerate(crew):
            stage = slot % self._count
            is_last = not self._stages.in_turn or stage == self._count - 1
            if jobs and done == is_last:
                rest = self._changed(crew, slot, -1)
                yield rest if done else self._changed(rest, slot + 1, 1), jobs * self._stages.rates[stage]

    def _table(self, successors: Callable[[Crew], Iterable[tuple[Crew, float]]]) -> Array:
        table = np.zeros((len(self.all), len(self.all)))
        for k, crew in enumerate(self.all):
            for other, rate in successors(crew):
                if other in self._index:
                    table[k, self._index[other]] += rate
        return table

    def advancing(self) -> Array:
        """From crew to crew, the rates at which a job goes on to its next stage."""
        return self._table(lambda crew: self._stage_ends(crew, done=False))

    def finishing(self) -> Array:
        """The rates at which a job is done, and no other takes its place."""
        return self._table(lambda crew: self._stage_ends(crew, done=True))

    def starting(self, buffer: int) -> Array:
        """The chances when a job of this buffer takes a free server."""
        return self._table(lambda crew: self._starts(crew, buffer))

    def replacing(self, buffer: int) -> Array:
        """The rates at which a job is done, and one of this buffer takes its place."""
        return self._table(
            lambda crew: (
                (new, rate * chance)
                for rest, rate in self._stage_ends(crew, done=True)
                for new, chance in self._starts(rest, buffer)
            )
        )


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

    def by_table(table: Array, chosen: Array, kind: int, high_step: int = 0, low_step: int = 0) -> QueueMoves:
        """The moves in which the chosen states' crews change by the table, and h and l by the steps."""
        old_crews, new_crews = np.nonzero(table)
        per_crew = np.bincount(old_crews, minlength=len(table))
        per_state = per_crew[crew[chosen]]
        source = np.repeat(state[chosen], per_state)
        # A state's nth move takes the nth entry above 0 in its crew's row of the table.
        nth = np.arange(len(source)) - np.repeat(np.cumsum(per_state) - per_state, per_state)
        entry = (np.cumsum(per_crew) - per_crew)[crew[source]] + nth
        target = index[low[source] + low_step, high[source] + high_step, new_crews[entry]]
        return _of_kind(source, target, kind, table[old_crews, new_crews][entry])

    same, advance = np.eye(len(busy)), crews.advancing()
    start, replace = crews.starting(HIGH_BUFFER), crews.replacing(HIGH_BUFFER)
    parts = [
        by_table(advance, busy[crew] > 0, INTERNAL),
        by_table(crews.finishing(), high + low == 0, INTERNAL),
        by_table(replace, high > 0, INTERNAL, high_step=-1),
        by_table(crews.replacing(LOW_BUFFER), (high == 0) & (low > 0), INTERNAL, low_step=-1),
        _of_kind(state, index[low, high - 1, crew], INTERNAL, theta * high),
        _of_kind(state, index[low - 1, high, crew], INTERNAL, theta * low),
        *(by_table(same, queuing & ~high_full, kind, high_step=1) for kind in (HIGH, JUMP)),
        *(by_table(start, ~queuing & ~high_full, kind) for kind in (HIGH, JUMP)),
        by_table(same, queuing & ~low_full, STAY, low_step=1),
        by_table(crews.starting(LOW_BUFFER), ~queuing & ~low_full, STAY),
        *_unmoved(high_full, low_full),
    ]
    waits = np.zeros((width + 1, len(busy)))
    advance, replace = advance[np.ix_(full, full)], replace[np.ix_(full, full)]
    for ahead in range(width):
        leaving = np.diag(advance.sum(1) + replace.sum(1) + (ahead + 1) * theta) - advance
        before = waits[ahead - 1, full]
        waits[ahead, full] = np.linalg.solve(leaving, 1 + ahead * theta * before + replace @ before)
    facts = np.column_stack([n1, n2, low, waits[high, crew], high_full, low_full])
    if theta:  # with patience l can fall in any state, so all states with a queue make one level
        return QueueStates(facts, busy[crew], (high == 0) & (low == 0), _joined(parts))
    return QueueStates(facts, busy[crew] + low, high == 0, _joined(parts))
