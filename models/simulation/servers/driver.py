"""Passing a trace through a station, for simulation and for replay."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from queuewright.models.numerics.arrays import Array
from queuewright.models.numerics.compiling import kernel, unsigned
from queuewright.models.simulation.borrowing import borrowed
from queuewright.models.simulation.servers.events import ARRIVAL, Newcomer, next_event, step
from queuewright.models.simulation.servers.state import NOBODY, State
from queuewright.models.simulation.servers.station import Room, Station
from queuewright.models.simulation.tallies import ServedTrace
from queuewright.models.simulation.timing import Timing, overlap
from queuewright.models.traffic.traces import Trace


class Offer(NamedTuple):
    """A trace with the further columns of `Newcomer`. One that the model does not need is empty."""

    trace: Trace
    patience: Array = np.empty(0)
    coins: Array = np.empty(0)


class History(NamedTuple):
    """What happened to an offer.

    Attributes
    ----------
    served : each job's times and outcome.
    queue, preemptions : by job, the queue that it asked to join and how often it was displaced.
    idle_time, busy_time : inside the windows, the time with no job and the servers' total time at work. Each
        is an array of one number, which the loop adds to.
    """

    served: ServedTrace
    queue: Array
    preemptions: Array
    idle_time: Array
    busy_time: Array

    @classmethod
    def blank(cls, trace: Trace) -> History:
        jobs = len(trace.arrival)
        size, start, end = np.empty((3, jobs))
        served = ServedTrace(trace.arrival, trace.rank, size, start, end, np.empty(jobs, np.int8))
        return cls(served, np.empty(jobs, np.int32), np.empty(jobs, np.int32), np.zeros(1), np.zeros(1))


def serve(station: Station, offer: Offer, timing: Timing) -> History:
    """Run all the jobs, from an empty station until it is empty again."""
    history = History.blank(offer.trace)
    advance(station, State.empty(station.queues, len(station.rules)), offer, timing, history)
    return history


def advance(
    station: Station,
    state: State,
    offer: Offer,
    timing: Timing,
    history: History,
    until: float = math.inf,
) -> State:
    """Apply the events before `until`, and add them to the history. The result takes the place of `state`."""
    while not run_until(station, state, offer, timing, history, until):
        state = state.copy(more_slots=len(state.jobs))
    return state


@kernel
def run_until(
    station: Station, state: State, offer: Offer, timing: Timing, history: History, until: float
) -> bool:
    """As `advance`, but it stops early and returns False when an arrival finds no free slot."""
    # `step` must get borrowed arrays only, or it is several times slower.
    servers, queues, room, selection, preemption, newest_first, rules, bytes_per_time = station
    room = Room(room.capacity, borrowed(room.jumps), room.waiting_bytes)
    station = Station(
        servers, queues, room, selection, preemption, newest_first, borrowed(rules), bytes_per_time
    )
    counts, jobs, present, classes, ends, give_ups = state
    state = State(
        counts, borrowed(jobs), borrowed(present), borrowed(classes), borrowed(ends), borrowed(give_ups)
    )
    arrival, rank, size = offer.trace
    served = history.served
    windows, window = borrowed(timing.windows), 0
    newcomer = Newcomer(0, 0.0, 0.0, 0.0)
    while True:
        coming = unsigned(counts.arrived)
        next_arrival = arrival[coming] if counts.arrived < len(arrival) else np.inf
        kind, time = next_event(state, next_arrival, timing.resolution)
        if time >= until:
            return True
        if kind == ARRIVAL:
            if counts.free_slot == len(state.jobs):
                return False
            patience = offer.patience[coming] if len(offer.patience) else np.inf
            coin = offer.coins[coming] if len(offer.coins) else 0.0
            newcomer = Newcomer(rank[coming], size[coming], patience, coin)

        elapsed, window = overlap(windows, window, counts.now, time)
        history.idle_time[0] += 0.0 if counts.busy else elapsed
        history.busy_time[0] += counts.busy * elapsed

        left = step(station, state, kind, time, newcomer, timing.resolution)
        if left != NOBODY:
            job = state.jobs[unsigned(left)]
            number = unsigned(job.number)
            served.start[number], served.end[number] = job.first_start, time
            served.size[number], served.outcome[number] = size[number] - job.work_left, job.outcome
            history.queue[number], history.preemptions[number] = job.queue, job.preemptions
