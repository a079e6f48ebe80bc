"""Does an arrival take a server from a running job?"""

from __future__ import annotations

from queuewright.models.disciplines import Preemption
from queuewright.models.numerics.compiling import inline, int64
from queuewright.models.simulation.servers.state import NOBODY, State, serving_list
from queuewright.models.simulation.servers.station import Station

NO_PREEMPTION, OWN_CLASS_TOO = int(Preemption.NONE), int(Preemption.OWN_OR_LOWER_CLASS)


@inline
def displaced_by(station: Station, state: State, queue: int) -> int:
    """The slot of the job that yields to an arrival in `queue`; NOBODY if none does or a server is free.

    It is the job with the least claim to a server: the last one of the lowest queue that has any in service.
    """
    if station.preemption == NO_PREEMPTION or state.counts.busy < station.servers:
        return NOBODY
    highest_to_yield = queue if station.preemption == OWN_CLASS_TOO else queue + 1
    lowest = station.queues - 1
    while lowest >= highest_to_yield:
        last = state.jobs[serving_list(lowest)].ahead
        if last != serving_list(lowest):
            return int64(last)
        lowest -= 1
    return NOBODY
