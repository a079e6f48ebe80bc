"""Does an arrival get in, and into which queue?"""

from __future__ import annotations

from queuewright.models.numerics.compiling import inline
from queuewright.models.simulation.servers.state import NOBODY, State, as_slot
from queuewright.models.simulation.servers.station import Station


@inline
def queue_for(station: Station, state: State, rank: int, coin: float) -> int:
    """The queue that an arrival asks to join. `coin` is a uniform number that decides a jump."""
    jumps = station.room.jumps
    if len(jumps) and coin < jumps[state.present[1], state.present[0]]:
        return 0
    return min(rank, station.queues - 1)


@inline
def is_admitted(station: Station, state: State, rank: int, queue: int, displaced: int) -> bool:
    """Whether an arrival may join that queue. If not, it is lost.

    `displaced` is the slot of the job whose server it would take, or NOBODY. If that job is of its own class,
    one more job of the class would wait, so the arrival needs a place to wait like any other.
    """
    counts, own, rules = state.counts, state.classes[rank], station.rules[rank]
    if not _has_room(station, state, queue) or own.present >= rules.capacity:
        return False
    if own.waiting < rules.waiting_room and counts.waiting < rules.admit_below:
        return True
    return counts.busy < station.servers or (displaced != NOBODY and state.jobs[displaced].rank != rank)


@inline
def fits(station: Station, state: State, slot: int, displaced: int) -> bool:
    """Whether the arrival in `slot` passes the limits in bytes, which count only the packets that wait.

    If it would displace a packet, that one waits in its place, and takes its whole size of the shared room.
    """
    if state.counts.busy < station.servers:
        return True
    rank = state.jobs[slot].rank
    waiter = state.jobs[slot if displaced == NOBODY else as_slot(displaced)]
    if state.counts.waiting_bytes + waiter.bytes > station.room.waiting_bytes:
        return False
    return (
        waiter.rank != rank
        or state.classes[rank].waiting_bytes + waiter.bytes <= station.rules[rank].waiting_bytes
    )


@inline
def _has_room(station: Station, state: State, queue: int) -> bool:
    """Whether there is a place in the room that all classes share, and in the queue's buffer."""
    if state.counts.busy + state.counts.waiting >= station.room.capacity:
        return False
    rows, columns = station.room.jumps.shape
    if rows:
        places = columns - 1 if queue == 0 else rows - 1
        return state.present[queue] < places
    return True
