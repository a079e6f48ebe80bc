"""Does an arrival get in, and into which queue?"""

from __future__ import annotations

from queuewright.models.numerics.compiling import inline
from queuewright.models.simulation.servers.state import State
from queuewright.models.simulation.servers.station import Station


@inline
def queue_for(station: Station, state: State, rank: int, coin: float) -> int:
    """The queue that an arrival asks to join. `coin` is a uniform number that decides a jump."""
    jumps = station.room.jumps
    if len(jumps) and coin < jumps[state.present[1], state.present[0]]:
        return 0
    return min(rank, station.queues - 1)


@inline
def has_room(station: Station, state: State, queue: int) -> bool:
    """Whether an arrival may join that queue. If not, it is lost."""
    if state.counts.busy + state.counts.waiting >= station.room.capacity:
        return False
    rows, columns = station.room.jumps.shape
    if rows:
        places = columns - 1 if queue == 0 else rows - 1
        return state.present[queue] < places
    return True
