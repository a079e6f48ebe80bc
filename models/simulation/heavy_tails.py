"""Whether a run can see the large jobs on which mean waits depend.

A job of size S adds about S^2 to the total wait of others. The mean of n such terms has the relative
variance K / n, with K = E S^4 / (E S^2)^2. Where K is large, a short run misses the jobs that matter, so
its mean is too low and its interval, built from the same jobs, too narrow. K is infinite for a Pareto
law with alpha up to 4.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from queuewright.models.traffic.distributions import Distribution, Pareto
from queuewright.models.traffic.offered import Traffic

# K is 6 for an exponential law. Up to this, a run that is long enough for its load sees the tail too.
HEAVY = 200
# Jobs for each unit of K, which put the mean of S^2 within about 3%.
JOBS_PER_UNIT = 1000


class TimeSource(NamedTuple):
    """Times that take the server, at a mean `rate`. `what` completes "The ... of"."""

    what: str
    name: str
    rate: float
    law: Distribution


class HeavyTail(NamedTuple):
    """The jobs that a run needs before its intervals can be trusted, and what to say to a shorter one."""

    jobs: float
    warning: str


def heavy_tail_of(traffic: Traffic, power: float = 2, more: Iterable[TimeSource] = ()) -> HeavyTail | None:
    """The tail that takes the longest to see, among the traffic's work, `more` times and the gaps."""
    columns = zip(traffic.names, traffic.rates.tolist(), traffic.services, strict=True)
    sources = [*(TimeSource("service times", *each) for each in columns), *more]
    for rank, law in traffic.batches.items():
        work = law.scaled(traffic.services[rank].first_moment)
        sources.append(TimeSource("batches", traffic.names[rank], float(traffic.arrivals.rates[rank]), work))
    found = [find_heavy_tail(sources, power), *(_rare_gaps(traffic, rank) for rank in traffic.gaps)]
    return max(filter(None, found), default=None)


def _rare_gaps(traffic: Traffic, rank: int) -> HeavyTail | None:
    """A run that misses the longest gaps has too high a rate of arrivals."""
    ratio = math.exp(min(traffic.gaps[rank].log_moment(2), 600))
    if ratio <= HEAVY:
        return None
    return HeavyTail(
        JOBS_PER_UNIT * ratio * float(traffic.rates.sum() / traffic.arrivals.rates[rank]),
        f"The gaps of {traffic.names[rank]} have a heavy tail, and the run is too short to see the longest. "
        "So simulated means over time tend to be too high and their intervals too narrow.",
    )


def find_heavy_tail(sources: Iterable[TimeSource], power: float = 2) -> HeavyTail | None:
    """None if the times together have no heavy tail.

    A job of size S is taken to delay the others by S^power. That is less than S^2 where jobs are lost or
    large ones yield.
    """
    kept = [each for each in sources if each.law.first_moment and each.rate]
    if not kept:
        return None
    shares = np.log([each.rate for each in kept]) - math.log(sum(each.rate for each in kept))
    means = np.log([each.law.first_moment for each in kept])
    # The logarithms of each source's part in E S^power, and in E S^(2 power).
    low, high = (shares + k * means + [each.law.log_moment(k) for each in kept] for k in (power, 2 * power))
    infinite, ratio = np.isinf(high).any(), math.inf
    if not infinite:
        ratio = math.exp(min(np.logaddexp.reduce(high) - 2 * np.logaddexp.reduce(low), 600))
    if ratio <= HEAVY:
        return None
    worst = kept[int(high.argmax())]
    if worst.law.log_moment(2 * power) < 2 * worst.law.log_moment(power) + math.log(HEAVY) and not infinite:
        tail = "are rare and long beside the others, a heavy tail of the whole traffic"
    else:
        alpha = f" (alpha {worst.law.alpha:g})" if isinstance(worst.law, Pareto) else ""
        tail = f"have a heavy {worst.law.dist.replace('pareto', 'Pareto')} tail{alpha}"
    remedy = (
        "No run is long enough: prefer an exact method where there is one."
        if infinite
        else (f"It takes about {JOBS_PER_UNIT * ratio:.1g} jobs in all to see that tail.")
    )
    return HeavyTail(
        JOBS_PER_UNIT * ratio,
        f"The {worst.what} of {worst.name} {tail}, so simulated means tend to be too low and their "
        f"intervals too narrow. {remedy}",
    )
