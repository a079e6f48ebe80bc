"""Percentiles over time of a class's jobs that are present, or that wait, from the exact cases' chains.

Most chains count all classes together. Where a job's class has no bearing on the count, each job is of a
class with that class's share of the arrivals, whatever the others are. That holds in order of arrival for the
jobs that wait, and for those in service too if all classes have one law. With no waiting room, a job in
service is of a class with its share of the load.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import numpy as np

from queuewright.models.disciplines import FIFO
from queuewright.models.evaluation import by_class
from queuewright.models.inputs.arguments import TooCostly
from queuewright.models.metrics import Metrics, Tail
from queuewright.models.multiserver.erlang import log_poisson
from queuewright.models.multiserver.exact import birth_death, room_chain
from queuewright.models.multiserver.queue import MultiserverQueue
from queuewright.models.numerics.arrays import Array
from queuewright.models.numerics.counts import percentiles_of, thinned_percentile

# The places with which one server's unlimited line is first solved. They double until they suffice.
FIRST_PLACES = 64


def has_lengths(queue: MultiserverQueue, quantity: str) -> bool:
    """Whether the `number` or the `waiting` of every class is known, for a queue with an exact case."""
    if _counts_by_class(queue):
        if (queue.discipline == FIFO and len(queue.names) > 1) or room_chain.objection(queue):
            return False
        return quantity == "waiting" or room_chain.RoomChain(queue).tells_classes_apart
    if not queue.room or (queue.alike and queue.in_order):
        return True
    one_line = queue.servers == 1 and queue.in_order and not queue.impatient
    return one_line and (quantity == "waiting" or len(set(queue.services)) == 1)


def _counts_by_class(queue: MultiserverQueue) -> bool:
    return queue.has_class_room or (0 < queue.room < math.inf and not queue.in_order)


def length_percentiles(queue: MultiserverQueue, tails: Sequence[Tail]) -> Metrics:
    """For a queue that `has_lengths` for all these tails."""
    if queue.binding_loads.unstable:
        return {tail.name: by_class(queue.names, []) for tail in tails}
    if _counts_by_class(queue):
        return percentiles_of(queue.names, room_chain.length_chances(queue), tails)
    return {tail.name: by_class(queue.names, _thinned(queue, tail)) for tail in tails}


def _thinned(queue: MultiserverQueue, tail: Tail) -> list[int | None]:
    weights = queue.rates if queue.room else queue.rates * queue.means
    for present in _numbers_present(queue):
        chances = present
        if tail.quantity == "waiting":
            chances = np.r_[present[: queue.servers + 1].sum(), present[queue.servers + 1 :]]
        found = [thinned_percentile(chances, share, tail.at) for share in weights / weights.sum()]
        if None not in found:
            return found
    raise TooCostly(f"exact cannot follow the queue as far as {tail.name}. Use simulation.", "method")


def _numbers_present(queue: MultiserverQueue) -> Iterator[Array]:
    """The chances of the number of jobs of all classes. Each array reaches further than the one before."""
    if not queue.room or queue.alike:
        yield _birth_death(queue)
        return
    from queuewright.models.multiserver.exact.one_server import MOST_PLACES, numbers_present

    if queue.room < math.inf:
        yield numbers_present(queue, int(queue.capacity))
        return
    places = FIRST_PLACES
    while places < MOST_PLACES:
        yield numbers_present(queue, places)
        places *= 2


def _birth_death(queue: MultiserverQueue) -> Array:
    """While a server is free the chances are those of a Poisson law, and beyond that those of the line."""
    servers, line = int(min(queue.servers, queue.capacity)), np.ones(1)
    if queue.room:
        service, abandonment = servers / queue.means[0], float(queue.abandonment_rates[0])
        line = birth_death.line_lengths(queue.rates.sum(), service, abandonment, queue.room)
    found = birth_death.occupancy(servers, queue.load, line)
    logs = np.array([log_poisson(busy, np.array(queue.load)) for busy in range(servers)])
    with_free_server = np.exp(logs - logs.max())
    return np.r_[found.free * with_free_server / with_free_server.sum(), found.busy * line]
