"""Which waiting job does a free server take?

Empty queues are skipped, and ties go to the higher class. Wherever there are several queues, queue k holds
the jobs of class k, except for jumps, which go with priority alone.
"""

from __future__ import annotations

import numpy as np

from queuewright.models.disciplines import Selection
from queuewright.models.numerics.compiling import inline
from queuewright.models.simulation.servers.state import NOBODY, State, waiting_list
from queuewright.models.simulation.servers.station import Station
from queuewright.models.simulation.servers.turns import ROUND_ROBIN, take_turn

PRIORITY, RANDOM_PICK = int(Selection.PRIORITY), int(Selection.RANDOM_PICK)
DEADLINE, ONE_QUEUE = int(Selection.DEADLINE), int(Selection.ONE_QUEUE)


@inline
def next_queue(station: Station, state: State, coin: float, resolution: float) -> int:
    """The queue whose front job starts. At least one job must be waiting.

    `coin` is a uniform number for a random pick. Times no more than `resolution` apart count as equal.
    """
    if station.selection in (PRIORITY, ONE_QUEUE):
        return _highest(state)
    if station.selection == DEADLINE:
        return _earliest_deadline(station, state, resolution)
    if station.selection not in (RANDOM_PICK, ROUND_ROBIN):
        return _most_accumulated(station, state, resolution)
    for queue in range(station.queues):
        if station.rules[queue].strict and state.classes[queue].waiting:
            return queue
    if station.selection == RANDOM_PICK:
        return _random_pick(station, state, coin)
    return take_turn(station, state)


@inline
def _highest(state: State) -> int:
    queue = 0
    while state.jobs[waiting_list(queue)].behind == waiting_list(queue):
        queue += 1
    return queue


@inline
def _random_pick(station: Station, state: State, coin: float) -> int:
    """The weights of the queues that hold a job are laid end to end, and the coin marks a point on them."""
    total = 0.0
    for queue in range(station.queues):
        total += station.rules[queue].weight if state.classes[queue].waiting else 0.0
    chosen, passed = NOBODY, 0.0
    for queue in range(station.queues):
        if state.classes[queue].waiting and passed <= coin * total:
            chosen = queue
            passed += station.rules[queue].weight
    return chosen


@inline
def _front_arrival(state: State, queue: int) -> float:
    return state.jobs[state.jobs[waiting_list(queue)].behind].arrival


@inline
def _earliest_deadline(station: Station, state: State, resolution: float) -> int:
    chosen = NOBODY
    for queue in range(station.queues):
        if not state.classes[queue].waiting:
            continue
        if chosen == NOBODY:
            chosen = queue
            continue
        # Differences are compared, since the sum of a time and a huge offset would lose the time.
        older_by = _front_arrival(state, chosen) - _front_arrival(state, queue)
        if older_by > station.rules[queue].offset - station.rules[chosen].offset + resolution:
            chosen = queue
    return chosen


@inline
def _most_accumulated(station: Station, state: State, resolution: float) -> int:
    chosen, to_beat = NOBODY, -np.inf
    for queue in range(station.queues):
        if state.classes[queue].waiting:
            weight, waited = station.rules[queue].weight, state.counts.now - _front_arrival(state, queue)
            if weight * (waited - resolution) > to_beat:
                chosen, to_beat = queue, weight * (waited + resolution)
    return chosen
