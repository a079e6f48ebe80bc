"""Passing a trace through a station whose number of servers changes.

Between two changes the usual driver runs, so a station with no roster pays nothing for them. A change comes
before every other event of its instant.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from queuewright.models.numerics.arrays import Array
from queuewright.models.numerics.compiling import kernel
from queuewright.models.simulation.servers.driver import History, Offer, run_until
from queuewright.models.simulation.servers.events import change_servers
from queuewright.models.simulation.servers.state import State
from queuewright.models.simulation.servers.station import Station
from queuewright.models.simulation.timing import Timing


class Changes(NamedTuple):
    """From each of the `times` on there are so many `servers`, at least 1. The first holds before too."""

    times: Array
    servers: Array


def serve_by_roster(station: Station, changes: Changes, offer: Offer, resolution: float) -> History:
    """As `serve`, for a discipline that does not preempt. `station.servers` plays no part."""
    history, state = History.blank(offer.trace), State.empty(station.queues, len(station.rules))
    timing = Timing.between(0.0, np.inf, resolution)
    changes = Changes(np.ascontiguousarray(changes.times, float), changes.servers.astype(np.int64))
    done = 0
    while True:
        done = _run_changes(station, state, changes, done, offer, timing, history)
        if done == len(changes.times):
            return history
        state = state.copy(more_slots=len(state.jobs))


@kernel
def _run_changes(
    station: Station,
    state: State,
    changes: Changes,
    first: int,
    offer: Offer,
    timing: Timing,
    history: History,
) -> int:
    """Go on from change number `first`. Returns the one in which the slots ran out, or else their number."""
    _, queues, room, selection, preemption, newest_first, rules, bytes_per_time = station
    for k in range(first, len(changes.times)):
        staffed = Station(
            changes.servers[k], queues, room, selection, preemption, newest_first, rules, bytes_per_time
        )
        change_servers(staffed, state, changes.times[k], offer.coins, timing.resolution)
        until = changes.times[k + 1] - timing.resolution if k + 1 < len(changes.times) else np.inf
        if not run_until(staffed, state, offer, timing, history, until):
            return k
    return len(changes.times)
