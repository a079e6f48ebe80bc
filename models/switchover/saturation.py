"""Stability under arrivals that are not Poisson.

Mean rates do not settle it, since a burst of jobs shares one switch and a lull leaves long stretches
without interruptions. A class is stable if a backlog of it would be served faster than it arrives.

That rate is 1 / b_1 for the top class, which switches only once. Under resume, with mean times b and c,

    sum of lam_j b_j                                   is at most the server's share that level k needs,
    sum of lam_j (b_j + c_j + largest c below j)       is at least that share,

as an arrival causes at most its own switch and one for the class that it interrupts. Where these do not
decide, the backlog is simulated.
"""

from __future__ import annotations

import bisect
import functools
from typing import NamedTuple

import numpy as np

from queuewright.models.simulation.saturation import Margin, backlog_margin
from queuewright.models.switchover.paths import sample_path
from queuewright.models.switchover.queue import SwitchoverQueue
from queuewright.models.traffic.offered import Traffic

# The upper bound is used only if it leaves this share spare, since the spare also sizes the warm-up.
CLEARLY_SPARE = 0.1


class Stability(NamedTuple):
    """How many classes are stable, the last one's `spare` share, and whether the next is surely unstable."""

    classes: int
    spare: float
    certain: bool


def stable_classes(queue: SwitchoverQueue, traffic: Traffic) -> Stability:
    """`queue` gives the laws, and `traffic` the arrivals."""
    margin = functools.cache(lambda rank: _margin(queue.top(rank + 1), traffic.top(rank + 1)))
    last = len(queue.classes) - 1
    if margin(last).stable:
        return Stability(last + 1, margin(last).spare, certain=True)
    count = bisect.bisect_left(range(last), True, key=lambda rank: not margin(rank).stable)
    return Stability(count, margin(count - 1).spare if count else 0.0, margin(count).certain)


def _margin(level: SwitchoverQueue, traffic: Traffic) -> Margin:
    """The margin of the level's last class."""
    rates, sizes = traffic.rates, traffic.mean_sizes
    switches = np.array([each.switch.first_moment for each in level.classes])
    least = float(rates @ sizes) + 1e-13  # a load within rounding of 1 counts as reaching it
    if len(rates) == 1 or (level.interrupted == "resume" and (least >= 1 or not switches.any())):
        return Margin(1 - least, True)
    below = np.r_[np.maximum.accumulate(switches[:0:-1])[::-1], 0.0]
    most = least + float(rates @ (switches + below))
    if level.interrupted == "resume" and most < 1 - CLEARLY_SPARE:
        return Margin(1 - most, True)
    shares = np.full(len(rates), 1 / len(rates))
    return backlog_margin(
        traffic, lambda trace, streams, timing: sample_path(level, trace, streams, timing, shares).end
    )
