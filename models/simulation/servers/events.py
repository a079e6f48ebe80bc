"""What one event does to a station.

At one instant, services end first, then waiting jobs give up, and then jobs arrive, one by one.
A change in the number of servers, under a roster, comes before all of those.
The servers are alike, so a busy one is known by nothing but the position of its timer in `State.ends`.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from queuewright.models.numerics.arrays import Array
from queuewright.models.numerics.compiling import inline, int64
from queuewright.models.simulation.servers.admission import fits, is_admitted, queue_for
from queuewright.models.simulation.servers.preemption import NO_PREEMPTION, displaced_by
from queuewright.models.simulation.servers.selection import next_queue
from queuewright.models.simulation.servers.state import (
    NOBODY,
    State,
    as_slot,
    put_behind,
    serving_list,
    take_out,
    waiting_list,
)
from queuewright.models.simulation.servers.station import Station
from queuewright.models.simulation.servers.timers import put_timer, remove_timer
from queuewright.models.simulation.servers.turns import join_turns, leave_turns, takes_turns
from queuewright.models.simulation.tallies import ABANDONED, BLOCKED, SERVED
from queuewright.models.simulation.timing import time_after
from queuewright.models.traffic.packets import GRAIN

# The kinds of event.
END, GIVE_UP, ARRIVAL = range(3)


class Newcomer(NamedTuple):
    """The job that arrives next, with every random number that the station may need for it.

    Attributes
    ----------
    patience : the time that it will spend out of service before it gives up; infinite if it never does.
    coin : a uniform number, which decides whether it jumps, or else the random pick when its service ends.
    """

    rank: int
    size: float
    patience: float
    coin: float


@inline
def next_event(state: State, next_arrival: float, resolution: float) -> tuple[int, float]:
    """The kind and the time of what happens next. The time is infinite if nothing ever does.

    Times that are no more than `resolution` apart are one instant, so the clock may step back by that much.
    """
    end, give_up = state.ends[0].time, state.give_ups[0].time
    if end <= min(give_up, next_arrival) + resolution:
        return END, end
    if give_up <= next_arrival + resolution:
        return GIVE_UP, give_up
    return ARRIVAL, next_arrival


@inline
def step(
    station: Station, state: State, kind: int, time: float, newcomer: Newcomer, resolution: float
) -> int:
    """Apply one event. Only an arrival reads `newcomer`, and it needs a free slot.

    Returns the slot of the job that left, or NOBODY. That slot can be read until the next arrival.
    """
    state.counts.now = time
    if kind == ARRIVAL:
        return _arrive(station, state, newcomer)
    slot = _end(station, state, resolution) if kind == END else _give_up(station, state)
    job = state.jobs[slot]
    state.present[job.queue] -= 1
    state.classes[job.rank].present -= 1
    job.behind, state.counts.free_slot = state.counts.free_slot, slot
    return int64(slot)


@inline
def change_servers(station: Station, state: State, time: float, coins: Array, resolution: float) -> None:
    """The event at which `station` gets its number of servers. New ones take waiting jobs at once.

    If there are fewer than before, no job is interrupted. A random pick has no ending job to bring its coin,
    so each takes another of the `coins`.
    """
    counts = state.counts
    while counts.waiting and counts.busy < station.servers:
        counts.now = time
        coin = coins[(counts.arrived + counts.busy) % len(coins)] if len(coins) else 0.0
        slot = state.jobs[waiting_list(next_queue(station, state, coin, resolution))].behind
        _stop_waiting(station, state, slot)
        counts.busy += 1
        _begin_service(station, state, slot, counts.busy - 1)


@inline
def _arrive(station: Station, state: State, newcomer: Newcomer) -> int:
    """The newcomer is lost, takes a free server, displaces a job, or waits. Returns as `step` does."""
    counts = state.counts
    slot, queue = as_slot(counts.free_slot), queue_for(station, state, newcomer.rank, newcomer.coin)
    job = state.jobs[slot]
    job.number, job.queue, job.first_start, job.preemptions = counts.arrived, queue, np.inf, 0
    job.work_left, job.patience_left = newcomer.size, newcomer.patience
    job.rank, job.arrival, job.coin = newcomer.rank, counts.now, newcomer.coin
    counts.arrived += 1
    displaced = displaced_by(station, state, queue)
    admitted = is_admitted(station, state, job.rank, queue, displaced)
    if station.bytes_per_time:
        job.bytes = np.rint(newcomer.size * station.bytes_per_time / GRAIN) * GRAIN
        admitted = admitted and fits(station, state, slot, displaced)
    if not admitted:
        job.first_start, job.outcome = counts.now, BLOCKED
        return int64(slot)
    counts.free_slot = job.behind
    state.present[job.queue] += 1
    state.classes[job.rank].present += 1
    if counts.busy < station.servers:
        server = counts.busy
        counts.busy += 1
    elif displaced == NOBODY:
        _begin_waiting(station, state, slot, station.newest_first)
        return NOBODY
    else:
        server = _interrupt(station, state, as_slot(displaced))
    _begin_service(station, state, slot, server)
    return NOBODY


@inline
def _end(station: Station, state: State, resolution: float) -> int:
    """The earliest service ends, and its server takes a waiting job or falls idle. Returns the job's slot."""
    counts, jobs = state.counts, state.jobs
    server = 0  # the root of the heap
    slot = state.ends[server].slot
    jobs[slot].work_left, jobs[slot].outcome = 0.0, SERVED
    if station.preemption != NO_PREEMPTION:
        take_out(jobs, slot)
    if counts.waiting and counts.busy <= station.servers:  # a roster may have taken this server away
        successor = jobs[waiting_list(next_queue(station, state, jobs[slot].coin, resolution))].behind
        _stop_waiting(station, state, successor)
        jobs[successor].work_left += jobs[slot].rounding
        _begin_service(station, state, successor, server)
    else:
        remove_timer(state.ends, counts.busy, jobs, server)
        counts.busy -= 1
    return slot


@inline
def _give_up(station: Station, state: State) -> int:
    """The job whose patience is the first to run out leaves its queue. Returns its slot."""
    slot = state.give_ups[0].slot
    _stop_waiting(station, state, slot)
    state.jobs[slot].outcome = ABANDONED
    return slot


@inline
def _interrupt(station: Station, state: State, slot: int) -> int:
    """A job in service goes back to the front of its queue, with the work done. Returns its server."""
    job = state.jobs[slot]
    server = int64(job.timer)
    job.work_left = state.ends[server].time - state.counts.now + job.rounding
    job.preemptions += 1
    take_out(state.jobs, slot)
    _begin_waiting(station, state, slot, True)
    return server


@inline
def _begin_waiting(station: Station, state: State, slot: int, at_front: bool) -> None:
    counts, jobs = state.counts, state.jobs
    job = jobs[slot]
    head = waiting_list(job.queue)
    put_behind(jobs, slot, head if at_front else jobs[head].ahead)
    counts.waiting += 1
    state.classes[job.rank].waiting += 1
    if station.bytes_per_time:
        counts.waiting_bytes += job.bytes
        state.classes[job.rank].waiting_bytes += job.bytes
    if takes_turns(station, job.rank) and state.classes[job.rank].waiting == 1:
        join_turns(station, state, job.rank)
    if job.patience_left < np.inf:
        counts.impatient += 1
        give_up = counts.now + job.patience_left
        put_timer(state.give_ups, counts.impatient, jobs, counts.impatient - 1, slot, give_up)


@inline
def _stop_waiting(station: Station, state: State, slot: int) -> None:
    counts, job = state.counts, state.jobs[slot]
    take_out(state.jobs, slot)
    counts.waiting -= 1
    state.classes[job.rank].waiting -= 1
    if station.bytes_per_time:
        counts.waiting_bytes -= job.bytes
        state.classes[job.rank].waiting_bytes -= job.bytes
    if takes_turns(station, job.rank) and not state.classes[job.rank].waiting:
        leave_turns(state, job.rank)
    if job.patience_left < np.inf:
        job.patience_left = state.give_ups[job.timer].time - counts.now
        remove_timer(state.give_ups, counts.impatient, state.jobs, int64(job.timer))
        counts.impatient -= 1


@inline
def _begin_service(station: Station, state: State, slot: int, server: int) -> None:
    counts, jobs = state.counts, state.jobs
    job = jobs[slot]
    if station.preemption != NO_PREEMPTION:  # nothing else reads the lists of jobs in service
        head = serving_list(job.queue)
        at_front = station.newest_first and job.number > jobs[jobs[head].behind].number
        put_behind(jobs, slot, head if at_front else jobs[head].ahead)
    job.first_start = min(job.first_start, counts.now)
    end, job.rounding = time_after(counts.now, job.work_left)
    put_timer(state.ends, counts.busy, jobs, server, slot, end)
