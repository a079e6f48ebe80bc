"""Stability where mean rates do not settle it.

A class is stable exactly if, given an endless backlog, it is served faster than it arrives. That backlog is
simulated until the 95% interval of its rate of service excludes the arrival rate. Under priority, the classes
below it can be left out, since they are then never served.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from queuewright.models.numerics.arrays import Array
from queuewright.models.simulation.intervals import half_width
from queuewright.models.simulation.timing import Timing
from queuewright.models.traffic.offered import Traffic
from queuewright.models.traffic.traces import Streams, Trace, draw_trace

# Runs of the backlog and the jobs in each. The last round takes a few seconds and resolves about 0.2%.
RUNS, RUN_JOBS = 12, (20_000, 160_000, 1_280_000)
# A run spans this many mixing times of the phases, where the longest can.
MIXING_TIMES = 50
# A verdict needs this many half-widths, as it is taken on up to three looks.
CERTAINTY = 1.5
TOO_CLOSE = "that class is too close to saturation for a simulation to tell. Lower the load."

# The time at which each job of a trace leaves, given its random numbers.
Departures = Callable[[Trace, Streams, Timing], Array]


class Margin(NamedTuple):
    """The servers that a class has to spare, and whether the sign of that is certain."""

    spare: float
    certain: bool

    @property
    def stable(self) -> bool:
        return self.certain and self.spare > 0


def backlog_margin(
    traffic: Traffic, departures: Departures, servers: int = 1, rank: int | None = None
) -> Margin:
    """The margin of one class, which is the traffic's last unless `rank` is given."""
    rates = traffic.rates
    rank = len(rates) - 1 if rank is None else rank
    needed = max(MIXING_TIMES * rates.sum() * traffic.mixing_time, 100 * servers)
    for jobs in [each for each in RUN_JOBS if each >= needed] or RUN_JOBS[-1:]:
        runs = [_backlog(traffic, departures, servers, rank, Streams(0, k), jobs) for k in range(RUNS)]
        served, time = np.transpose(runs)
        surplus = (served - rates[rank] * time) / time.mean()
        certain = bool(abs(surplus.mean()) > CERTAINTY * half_width(surplus))
        if certain:
            break
    return Margin(min(servers, float(surplus.mean() * traffic.mean_sizes[rank])), certain)


def _backlog(
    traffic: Traffic, departures: Departures, servers: int, rank: int, streams: Streams, jobs: int
) -> tuple[int, float]:
    """Jobs of one class that are served, with all of them there from the start, and in what time."""
    drawn = draw_trace(traffic, streams, jobs)
    opened, closed = float(drawn.arrival[jobs // 10]), float(drawn.arrival[-1])
    # More than the servers can finish, or else several times as many as arrive.
    service = traffic.services[rank]
    count = int(min(2 * servers * closed / service.first_moment, 4 * jobs)) + 100
    backlog = np.zeros(count), np.full(count, rank), service.sample(streams.named("backlog"), count)
    others = drawn.rank != rank
    trace = Trace(*(np.r_[first, rest[others]] for first, rest in zip(backlog, drawn, strict=True)))
    end = departures(trace, streams, Timing.between(opened, closed))[:count]
    if end.max() <= closed:
        return count, closed
    return int(np.count_nonzero((opened < end) & (end <= closed))), closed - opened
