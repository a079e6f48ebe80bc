"""The compiled event loop of `jump` and `multiserver`, against the rules written out plainly."""

import math
from dataclasses import dataclass

import numpy as np
import pytest

from queuewright.models.disciplines import CLASSICAL, NON_PREEMPTIVE, PREEMPTIVE_FIFO
from queuewright.models.simulation.servers.driver import History, Offer, advance, serve
from queuewright.models.simulation.servers.state import State
from queuewright.models.simulation.servers.station import Room, Station
from queuewright.models.simulation.tallies import ABANDONED, BLOCKED, SERVED
from queuewright.models.simulation.timing import Timing
from queuewright.models.traffic.traces import Trace

TIMING = Timing(np.array([[10.0, 30], [33, 34], [34, 35], [40, 60]]))


@dataclass(eq=False)
class Job:
    number: int
    work: float
    patience: float
    queue: int
    start: float = math.inf
    end: float = math.inf
    outcome: int = SERVED
    preemptions: int = 0


def by_the_rules(offer, servers, name, room):
    """Moves a clock on in whole ticks. Returns the jobs, and the idle and the busy time in the windows."""
    arrival, rank, size = offer.trace
    jobs, serving, waiting, now, idle, busy = [], [], [], 0, 0, 0

    def claim(job):
        return job.queue, -job.number if name == "preemptive-lifo" else job.number

    def move(job, source, target):
        source.remove(job)
        target.append(job)

    def fill():
        while waiting and len(serving) < servers:
            move(min(waiting, key=claim), waiting, serving)
            serving[-1].start = min(serving[-1].start, now)

    def give_up():
        for job in [job for job in waiting if job.patience <= 0]:
            waiting.remove(job)
            job.end, job.outcome = now, ABANDONED

    while len(jobs) < len(arrival) or serving:
        for job in [job for job in serving if job.work == 0]:
            serving.remove(job)
            job.end = now
        fill()
        give_up()
        while len(jobs) < len(arrival) and arrival[len(jobs)] == now:
            k = len(jobs)
            patience = offer.patience[k] if len(offer.patience) else math.inf
            jobs.append(job := Job(k, size[k], patience, 0 if name == "fifo" else rank[k]))
            full = len(serving + waiting) >= room.capacity
            if room.jumps.size:
                high, low = (sum(each.queue == queue for each in serving + waiting) for queue in (0, 1))
                if offer.coins[k] < room.jumps[low, high]:
                    job.queue = 0
                full |= (high == room.jumps.shape[1] - 1, low == room.jumps.shape[0] - 1)[job.queue]
            if full:
                job.start, job.end, job.outcome = now, now, BLOCKED
                continue
            waiting.append(job)
            if len(serving) == servers and name.startswith("preemptive"):
                weakest = max(serving, key=claim)
                if claim(job) < claim(weakest):
                    move(weakest, serving, waiting)
                    weakest.preemptions += 1
            fill()
            give_up()
        if any(opening <= now < closing for opening, closing in TIMING.windows):
            idle, busy = idle + (not serving), busy + len(serving)
        for job in serving:
            job.work -= 1
        for job in waiting:
            job.patience -= 1
        now += 1
    return jobs, idle, busy


def drawn_case(seed, jobs=300):
    """All times are small whole numbers, so most events share their instant with others."""
    generator = np.random.default_rng(seed)
    servers, classes = int(generator.choice([1, 2, 3, 9])), int(generator.integers(1, 5))
    discipline, room = CLASSICAL[seed % 4], Room(generator.choice([math.inf, servers, servers + 4]))
    if seed % 5 == 0:
        classes, discipline = 2, (PREEMPTIVE_FIFO, NON_PREEMPTIVE)[seed % 2]
        jumps = generator.choice([0, 0.5, 1], generator.integers(2, 8, 2))
        jumps[:, -1] = 0
        room = Room(room.capacity, jumps)
    gap = 3 / servers / generator.uniform(0.6, 1.4)
    arrival = np.floor(np.cumsum(generator.exponential(gap, jobs)))
    trace = Trace(arrival, generator.integers(0, classes, jobs), generator.integers(1, 6, jobs).astype(float))
    patience = generator.choice([1, 2, 3, 7, 20, math.inf], jobs) if seed % 3 else np.empty(0)
    return Offer(trace, patience, generator.random(jobs)), servers, classes, discipline, room


@pytest.mark.parametrize("seed", range(120))
def test_every_job_fares_as_the_rules_say(seed):
    offer, servers, classes, discipline, room = drawn_case(seed)
    history = serve(Station.of(servers, classes, discipline, room), offer, TIMING)
    jobs, idle, busy = by_the_rules(offer, servers, discipline.name, room)
    for name in ("start", "end", "outcome"):
        assert getattr(history.served, name).tolist() == [getattr(job, name) for job in jobs], name
    for name in ("queue", "preemptions"):
        assert getattr(history, name).tolist() == [getattr(job, name) for job in jobs], name
    assert (offer.trace.size - history.served.size).tolist() == [job.work for job in jobs]
    assert history.busy_time.sum() == busy
    assert history.idle_time.sum() == idle


@pytest.mark.parametrize("seed", range(30))
def test_a_state_copied_in_mid_run_goes_on_alike(seed):
    offer, servers, classes, discipline, room = drawn_case(seed)
    station, middle = Station.of(servers, classes, discipline, room), offer.trace.arrival[150] + 0.5
    whole = serve(station, offer, TIMING)
    state = advance(
        station, State.empty(station.queues, 1), offer, TIMING, History.blank(offer.trace), middle
    )
    assert state.counts.busy
    later = whole.served.end > middle
    # The original runs to its end first, so a copy that shared anything with it would go wrong.
    for each in (state, state.copy(), state.copy(more_slots=7)):
        rest = History.blank(offer.trace)
        advance(station, each, offer, TIMING, rest)
        for column, expected in zip(rest.served, whole.served, strict=True):
            assert column[later].tolist() == expected[later].tolist()
        assert rest.preemptions[later].tolist() == whole.preemptions[later].tolist()


def test_the_size_of_a_state_follows_the_jobs_present_and_not_the_trace():
    offer, *_ = drawn_case(1, jobs=50_000)
    station = Station.of(2, 4, PREEMPTIVE_FIFO, Room(capacity=10))
    state = advance(station, State.empty(4, 1), offer, TIMING, History.blank(offer.trace))
    assert state.counts.arrived == 50_000 and len(state.jobs) <= 2 * (8 + 11)
