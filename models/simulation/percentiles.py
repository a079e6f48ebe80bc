"""Percentiles of the times of all replications together.

A replication's own percentile is too low wherever it holds few independent long times, and so is the
mean of many. So each keeps only a sketch of its times, and the percentile q is that of the pooled sketches.

Its interval is Woodruff's (1952). The replications' shares above q have the mean s and Student's
half-width h, and the interval runs between the pooled percentiles at s + h and at s - h. Long times come
in clusters, and a run that has met too few is both too low and too sure of itself. Clusters are about as
large further in, where there are many, so h is at least that of a wider share s', times sqrt(s / s').
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from queuewright.models.numerics.arrays import Array
from queuewright.models.numerics.compiling import inner, kernel, unsigned
from queuewright.models.simulation.intervals import half_width, student_factor

# Kept ranks lie this far apart in log odds. Interpolating between them is good to 0.1% of a tail's share.
STEP = 0.0625
# With fewer jobs than this above a percentile, or s - h below this part of s, the tail was seen too seldom.
FEWEST_ABOVE, LEAST_PART = 5, 0.1
# The h in that rule is the one that this many replications would give.
USUAL_REPLICATIONS = 16
# s' / s. With it, intervals cover known percentiles about 95 times in 100; see `benchmarks/intervals.py`.
WIDER = 10
# Equal stretches that times are counted in before any is sorted. Their counts fit a first-level cache.
BUCKETS = 4096


class Sketch(NamedTuple):
    """Some of a sample's values in rising order, and for each the number of values up to and including it."""

    values: Array
    counts: Array


class Percentile(NamedTuple):
    """A pooled percentile.

    Attributes
    ----------
    half_width : the longer side of the 95% interval; if `resolved` is False, only the lower side.
    samples : by replication, values whose mean is `value` and whose spread gives that half-width.
    resolved : whether the tail was seen often enough to bound the percentile from above.
    """

    value: float
    half_width: float
    samples: Array
    resolved: bool


def sketch(times: Array) -> Sketch:
    """A sketch that keeps every value near both ends, and shows how many values equal the least one."""
    size = len(times)
    if not size:
        return Sketch(np.empty(0), np.empty(0, np.int32))
    least, most = float(times.min()), float(times.max())
    reach = math.ceil(math.log(size) / STEP) + 1
    ranks = (size / (1 + np.exp(STEP * np.arange(-reach, reach + 1)))).astype(np.int32)
    atom = int(np.count_nonzero(times == least))
    ranks = np.unique(np.minimum(np.append(ranks, (0, size - 1, atom - 1, atom)), size - 1)).astype(np.int32)
    places, values = ranks[ranks >= atom].astype(np.int64), np.full(len(ranks), least)
    scale = min((BUCKETS - 2) / ((most - least) or 1.0), 1e300)
    # The scale is not positive if a time has overflowed.
    near = np.sort(_near_ranks(times, least, scale, places) if scale > 0 else times)
    values[len(ranks) - len(places) :] = near[places]
    return Sketch(values, ranks + 1)


@kernel
def _near_ranks(times: Array, least: float, scale: float, ranks: Array) -> Array:
    """The times in those buckets that hold the rising `ranks`. `ranks` is changed to count among these times.

    Sorting only these is several times as fast as sorting all. Bucket 0 holds the times equal to `least`.
    """
    counts, wanted = np.zeros(BUCKETS, np.int64), np.zeros(BUCKETS, np.int64)
    for time in times:
        counts[unsigned(min((time - least) * scale, BUCKETS - 2) + (time > least))] += 1
    passed = dropped = k = 0
    for bucket in range(BUCKETS):
        passed += counts[bucket]
        while k < len(ranks) and ranks[k] < passed:
            wanted[bucket], ranks[k], k = 1, ranks[k] - dropped, k + 1
        dropped += 0 if wanted[bucket] else counts[bucket]
    near, filled = np.empty(len(times) - dropped + 1), 0
    for time in times:
        near[filled] = time
        filled += wanted[unsigned(min((time - least) * scale, BUCKETS - 2) + (time > least))]
    return near[:filled]


def exact_percentiles(times: Array, percents: Sequence[float]) -> list[float]:
    """For each of the rising `percents`, the least time that so many do not exceed; 0 if there is none.

    Reorders `times`. Each selection works on what lies above the last, which is far less than a sort.
    """
    above = times[times > 0] if np.count_nonzero(times == 0) else times  # ties slow a selection down
    passed, values = len(times) - len(above), []
    for percent in percents:
        at = math.ceil(len(times) * (percent / 100 - 1e-14)) - 1 - passed
        if at >= 0:
            above.partition(at)
            above, passed = above[at:], passed + at
        values.append(float(above[0]) if at >= 0 else 0.0)
    return values


class PooledTimes:
    """The sketches of one quantity, one from each replication."""

    def __init__(self, sketches: Sequence[Sketch]) -> None:
        self._all = Sketch(*map(np.concatenate, zip(*sketches, strict=True)))
        self._edges = np.cumsum([0, *(len(each.values) for each in sketches)])
        self.sizes = np.array([each.counts[-1] if len(each.counts) else 0 for each in sketches], float)

    def _with_above(self, share: float) -> tuple[float, Array]:
        """The least time with at most this share of the jobs above it, and each replication's jobs above."""
        below = np.empty(len(self.sizes))
        time = _invert(self._all, self._edges, (1 - share) * self.sizes.sum(), below)
        return time, self.sizes - below

    def _deviations(self, above: Array) -> Array:
        """Each replication's share above, less the pooled share, linearised as for any ratio."""
        return (above - self.sizes * (above.sum() / self.sizes.sum())) / self.sizes.mean()

    def percentile(self, percent: float) -> Percentile:
        """There must be at least one time."""
        total, share = self.sizes.sum(), 1 - percent / 100
        value, above = self._with_above(share)
        deviations = self._deviations(above)
        student = float(half_width(deviations))
        # Even independent jobs leave the binomial spread, which a few replications may happen to hide.
        margin = max(student, 1.96 * math.sqrt(share * percent / 100 / total))
        if share < 0.5:
            _, wider = self._with_above(min(0.5, WIDER * share))
            if wider.any():
                margin = max(
                    margin, half_width(self._deviations(wider)) * math.sqrt(above.sum() / wider.sum())
                )
        width = value - self._with_above(min(1.0, share + margin))[0]
        # With few replications, a large h comes from Student's factor and not from a tail seen seldom.
        # s - h may then be 0 or less, so below LEAST_PART of s it is continued by an exponential.
        excess = margin / share - (1 - LEAST_PART)
        upper = share - margin if excess <= 0 else LEAST_PART * share * math.exp(-excess)
        usual = margin * min(1.0, student_factor(USUAL_REPLICATIONS) / student_factor(len(above)))
        resolved = bool(share * total >= FEWEST_ABOVE and usual <= (1 - LEAST_PART) * share)
        if resolved:
            width = max(width, self._with_above(upper)[0] - value)
        if student < 1e-9 * margin:  # the replications agree, as they do inside an atom
            deviations = np.arange(len(above)) - (len(above) - 1) / 2
        return Percentile(value, width, value + deviations * (width / half_width(deviations)), resolved)


class PooledLengths(PooledTimes):
    """The time that each replication spent at each length of one queue.

    Time is counted in mean gaps between the `jobs` of all replications, so it can stand for their count.
    """

    def __init__(self, spent: Sequence[Array], jobs: float) -> None:
        self._spent = np.zeros((len(spent), max(map(len, spent))))
        for row, times in zip(self._spent, spent, strict=True):
            row[: len(times)] = times
        self._spent *= jobs / (self._spent.sum() or 1.0)
        self.sizes = self._spent.sum(1)

    def _with_above(self, share: float) -> tuple[float, Array]:
        """As much of the time at the percentile itself counts as above it as makes up the share."""
        pooled, wanted = self._spent.sum(0), share * self.sizes.sum()
        longer = np.r_[np.cumsum(pooled[:0:-1])[::-1], 0.0]
        length = int(np.argmax((longer <= wanted) & (pooled > 0)))
        part = (wanted - longer[length]) / pooled[length]
        return float(length), self._spent[:, length + 1 :].sum(1) + part * self._spent[:, length]


@inner
def _count_up_to(values: Array, counts: Array, first: int, stop: int, time: float) -> float:
    """A sketch's number of values up to `time`. Those between two kept ones are spread evenly."""
    low, high = first, stop
    while low < high:
        middle = (low + high) // 2
        if values[middle] <= time:
            low = middle + 1
        else:
            high = middle
    if low == first:
        return 0.0
    if low == stop:
        return float(counts[stop - 1])
    between = counts[low] - counts[low - 1] - 1
    return counts[low - 1] + between * (time - values[low - 1]) / (values[low] - values[low - 1])


@kernel
def _invert(sketches: Sketch, edges: Array, wanted: float, below: Array) -> float:
    """The least time with `wanted` values up to it, by bisection. Fills `below` with each sketch's part."""
    values, counts = sketches
    low, high = values.min(), values.max()
    time, last = low, False
    while True:
        total = 0.0
        for k in range(len(below)):
            below[k] = _count_up_to(values, counts, edges[k], edges[k + 1], time)
            total += below[k]
        if last:
            return time
        if total >= wanted:
            high = time
        else:
            low = time
        time = (low + high) / 2
        if not low < time < high:
            time, last = high, True
