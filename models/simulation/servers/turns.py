"""Round robin with credits, known as deficit round robin.

The classes that are not strict and have a job waiting form a ring. The one at the front starts a job if its
credit covers the job's cost, which is then deducted. If not, it gains its weight and goes to the back. A
class leaves the ring when its queue empties, and rejoins at the back with its weight as its credit.
"""

from __future__ import annotations

import numpy as np

from queuewright.models.disciplines import Selection
from queuewright.models.numerics.compiling import inline, int64
from queuewright.models.simulation.servers.state import (
    State,
    as_slot,
    put_behind,
    take_out,
    turn_list,
    waiting_list,
)
from queuewright.models.simulation.servers.station import Station

ROUND_ROBIN = int(Selection.ROUND_ROBIN)
# A credit covers a cost if it reaches this share of it, so that ten weights of 0.1 pay for one job.
NEARLY_ALL = 1 - 1e-9


@inline
def takes_turns(station: Station, rank: int) -> bool:
    return station.selection == ROUND_ROBIN and not station.rules[rank].strict


@inline
def join_turns(station: Station, state: State, rank: int) -> None:
    state.classes[rank].credit = station.rules[rank].weight
    put_behind(state.classes, as_slot(rank), state.classes[turn_list(state)].ahead)


@inline
def leave_turns(state: State, rank: int) -> None:
    take_out(state.classes, as_slot(rank))


@inline
def _cost(station: Station, state: State, rank: int) -> float:
    """What the front job of a class costs: its bytes on a link, and else 1, so that weights count jobs."""
    return state.jobs[state.jobs[waiting_list(rank)].behind].bytes if station.bytes_per_time else 1.0


@inline
def take_turn(station: Station, state: State) -> int:
    """The class whose job starts, which is charged for it. The ring must not be empty."""
    classes, head, passed = state.classes, turn_list(state), 0
    while True:
        rank = classes[head].behind
        cost = _cost(station, state, rank)
        if classes[rank].credit >= cost * NEARLY_ALL:
            classes[rank].credit -= cost
            return int64(rank)
        classes[rank].credit += station.rules[rank].weight
        take_out(classes, rank)
        put_behind(classes, rank, classes[head].ahead)
        passed += 1
        if passed > station.queues:
            _skip_idle_rounds(station, state)
            passed = 0


@inline
def _skip_idle_rounds(station: Station, state: State) -> None:
    """Give at once the credit of all rounds in which no class could pay. Tiny weights make them many."""
    classes, head, rounds = state.classes, turn_list(state), np.inf
    rank = classes[head].behind
    while rank != head:
        lacking = _cost(station, state, rank) * NEARLY_ALL - classes[rank].credit
        rounds = min(rounds, max(0.0, np.floor(lacking / station.rules[rank].weight)))
        rank = classes[rank].behind
    rank = classes[head].behind
    while rank != head:
        classes[rank].credit += rounds * station.rules[rank].weight
        rank = classes[rank].behind
