"""Estimates and intervals, from independent paths that share a fixed table.

Let a path start excursions with the chance s, and collect the score S while it spends the time T in the home
phase, whose stationary probability is p. For a class that arrives at the mean rate r,

    loss = p S / (s r T).

T / p stands in for the whole time, which spares the estimate the noise of slow phases. Every path starts and
stops at home, so it consists of whole cycles. S and T are summed over the paths, and the interval is
Student's for that ratio.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from queuewright.models.numerics.arrays import Array
from queuewright.models.simulation.intervals import half_width
from queuewright.models.simulation.splitting.budget import Budget, Spread
from queuewright.models.simulation.splitting.paths import Path

# Their number is fixed, so that the result does not depend on the cores. With fewer, skewed scores would be
# too far from normal for Student's interval.
PATHS = 32
# The events of each path before the first look at the interval.
FIRST_EVENTS = 50_000
# If one excursion holds more of a score than this, others like it may be missing, and the interval is void.
LARGEST_SHARE = 0.1
# Scores are skewed, and a run stops when its interval looks narrow. Student's interval then held 91% of the
# exact losses in the tests, so it is widened by this factor.
WIDENING = 1.1
# The share of the budget that is planned for. The rest lets the last excursions end.
PLANNED = 0.85

NOT_SEEN = "no such loss was seen"
NO_TIME = "the limit was reached before the queue had settled"
CUT_SHORT = "an excursion was cut short"
PART_MISSING = "it gives no share of the jobs that give up"
LOPSIDED = f"one excursion holds over {LARGEST_SHARE:.0%} of the estimate"


class Estimate(NamedTuple):
    """One loss.

    Attributes
    ----------
    by_path : values whose mean is the estimate, and on whose spread its interval rests.
    fault : why there is no interval and the value may be far too low; None if all is well.
    """

    by_path: Array
    fault: str | None = None

    @classmethod
    def missing(cls, fault: str) -> Estimate:
        return cls(np.zeros(PATHS), fault)

    @property
    def value(self) -> float:
        return max(float(self.by_path.mean()), 0.0)

    @property
    def half_width(self) -> float:
        return WIDENING * float(half_width(self.by_path))

    @property
    def precision(self) -> float:
        return self.half_width / self.value


def measure(
    paths: Sequence[Path],
    factors: Array,
    precision: float | None,
    events: float,
    budget: Budget,
    spread: Spread,
) -> list[Estimate]:
    """Run each path for `events`, and then on until every loss has the `precision`, if one is given.

    `factors` are p / (s r), for each score of a path.
    """
    began, done, most = sum(path.events for path in paths), 0.0, PLANNED * budget.events / len(paths)
    while True:
        finished = budget.run(paths, min(events, most - done), spread)
        if not finished and budget.late:
            budget.finish_excursions(paths, spread)
        found = _estimates(paths, factors)
        shortfall = max(_shortfall(each, precision) for each in found) if precision else 0.0
        done = (sum(path.events for path in paths) - began) / len(paths)
        if shortfall <= 1 or not finished or done + 1 >= most:
            return found
        # Aim a fifth past the length that seems needed, within sober steps.
        events = done * (min(3.0, 1.2 * shortfall) - 1)


def _shortfall(estimate: Estimate, precision: float) -> float:
    """How many times as long the run must be. A loss that was never seen is not waited for."""
    if estimate.fault == NOT_SEEN:
        return 0.0
    needed = (estimate.precision / precision) ** 2 if estimate.value else 0.0
    return max(needed, 1.5) if estimate.fault else needed


def _estimates(paths: Sequence[Path], factors: Array) -> list[Estimate]:
    scores = np.array([path.scores for path in paths])
    times = np.array([path.run.home_time for path in paths])
    cut_short = any(path.in_excursion for path in paths) or not times.all()
    found = []
    for score, factor in zip(scores.T, factors, strict=True):
        totals = score["total"]
        if not totals.any():
            found.append(Estimate.missing(CUT_SHORT if cut_short else NOT_SEEN))
            continue
        ratio = totals.sum() / times.sum()
        by_path = factor * (ratio + (totals - ratio * times) / times.mean())
        if cut_short:
            found.append(Estimate(by_path, CUT_SHORT))
        elif score["largest"].max() > LARGEST_SHARE * totals.sum():
            found.append(Estimate(by_path, LOPSIDED))
        else:
            found.append(Estimate(by_path))
    return found
