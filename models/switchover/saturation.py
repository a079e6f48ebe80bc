"""Stability under arrivals that come in phases.

Mean rates do not settle it, since a burst of jobs shares one switch and a lull leaves long stretches
without interruptions. But no class notices those below it. So class k is stable exactly if, given an
endless backlog below the classes above it, it would be served faster than it arrives.

That rate is 1 / b_1 for the top class, which switches only once. Under resume, with mean times b and c,

    sum of lam_j b_j                                   is at most the server's share that level k needs,
    sum of lam_j (b_j + c_j + largest c below j)       is at least that share,

as an arrival causes at most its own switch and one for the class that it interrupts. Where these do not
decide, the backlog is simulated until the 95% interval of its rate of service excludes the arrival rate.
"""

from __future__ import annotations

import bisect
import functools
from typing import NamedTuple

import numpy as np

from queuewright.models.simulation.intervals import half_width
from queuewright.models.switchover.paths import sample_path
from queuewright.models.switchover.queue import SwitchoverQueue
from queuewright.models.traffic.offered import Traffic
from queuewright.models.traffic.traces import Streams, Trace, draw_trace

# The upper bound is used only if it leaves this share spare, since the spare also sizes the warm-up.
CLEARLY_SPARE = 0.1
# Runs of the backlog and the jobs in each. The last round takes a few seconds and resolves about 0.2%.
RUNS, RUN_JOBS = 12, (20_000, 160_000, 1_280_000)
# A run spans this many mixing times of the phases, where the longest can.
MIXING_TIMES = 50
# A verdict needs this many half-widths, as it is taken on up to three looks.
CERTAINTY = 1.5


class Margin(NamedTuple):
    """The share of the server's time that a class has to spare, and whether its sign is certain."""

    spare: float
    certain: bool

    @property
    def stable(self) -> bool:
        return self.certain and self.spare > 0


def stable_classes(queue: SwitchoverQueue, traffic: Traffic) -> tuple[int, float, bool]:
    """How many classes are stable, the last one's spare share, and whether the next is surely unstable.

    `queue` gives the laws, and `traffic` the arrivals.
    """
    margin = functools.cache(lambda rank: _margin(queue.top(rank + 1), traffic.top(rank + 1)))
    total = count = len(queue.classes)
    if not margin(total - 1).stable:
        count = bisect.bisect_left(range(total - 1), True, key=lambda rank: not margin(rank).stable)
    return count, margin(count - 1).spare if count else 0.0, count == total or margin(count).certain


def _margin(level: SwitchoverQueue, traffic: Traffic) -> Margin:
    """The margin of the level's last class."""
    rates, sizes = traffic.arrivals.rates, traffic.mean_sizes
    switches = np.array([each.switch.first_moment for each in level.classes])
    least = float(rates @ sizes) + 1e-13  # a load within rounding of 1 counts as reaching it
    if len(rates) == 1 or (level.interrupted == "resume" and (least >= 1 or not switches.any())):
        return Margin(1 - least, True)
    below = np.r_[np.maximum.accumulate(switches[:0:-1])[::-1], 0.0]
    most = least + float(rates @ (switches + below))
    if level.interrupted == "resume" and most < 1 - CLEARLY_SPARE:
        return Margin(1 - most, True)
    needed = MIXING_TIMES * rates.sum() * traffic.arrivals.mixing_time
    for jobs in [each for each in RUN_JOBS if each >= needed] or RUN_JOBS[-1:]:
        served, time = np.transpose([_backlog(level, traffic, Streams(0, k), jobs) for k in range(RUNS)])
        surplus = (served - rates[-1] * time) / time.mean()
        if certain := bool(abs(surplus.mean()) > CERTAINTY * half_width(surplus)):
            break
    return Margin(min(1.0, float(surplus.mean() * sizes[-1])), certain)


def _backlog(level: SwitchoverQueue, traffic: Traffic, streams: Streams, jobs: int) -> tuple[int, float]:
    """Jobs of the last class that are served, with all of them there from the start, and in what time."""
    last, drawn = len(level.classes) - 1, draw_trace(traffic, streams, jobs)
    opened, closed = float(drawn.arrival[jobs // 10]), float(drawn.arrival[-1])
    # More than the server can finish, or else several times as many as arrive.
    service = traffic.services[last]
    count = int(min(2 * closed / service.first_moment, 4 * jobs)) + 100
    backlog = np.zeros(count), np.full(count, last), service.sample(streams.named("backlog"), count)
    above = drawn.rank < last
    trace = Trace(*(np.r_[first, rest[above]] for first, rest in zip(backlog, drawn, strict=True)))
    end = sample_path(level, trace, streams, (opened, closed), np.full(last + 1, 1 / (last + 1))).end[:count]
    if end[-1] <= closed:
        return count, closed
    return int(np.count_nonzero((opened < end) & (end <= closed))), closed - opened
