"""What every exact case gives: the shares that are admitted, and each class's wait."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from queuewright.models.errors import SolveError
from queuewright.models.metrics import Tail
from queuewright.models.numerics.arrays import Array
from queuewright.models.numerics.inversion import Transform, invert

# The error of an inverted probability that is aimed for, and the terms of the first and the last attempt.
INVERSION_ERROR, FIRST_TERMS, MOST_TERMS = 1e-8, 32, 2**13


class WaitMeans(NamedTuple):
    """Over one class's admitted jobs. A mean over events that never happen is NaN.

    Attributes
    ----------
    served, abandoned : their shares. Both are kept, since either may be tiny.
    wait, wait_served, p_wait, first_start, preemptions, interruption : the metrics of those names.
    """

    served: float = 1.0
    abandoned: float = 0.0
    wait: float = 0.0
    wait_served: float = 0.0
    p_wait: float = 0.0
    first_start: float = math.nan
    preemptions: float = 0.0
    interruption: float = math.nan


class WaitLaw:
    """The time W that an admitted job spends out of service. In this base class it is 0.

    Attributes
    ----------
    scale : a typical positive wait, to start the search for a percentile from.
    error : the largest error of a probability so far, where that is more than rounding.
    """

    scale = 1.0
    error = 0.0

    def tail(self, time: float) -> float:
        """P(W > time)."""
        return 0.0

    def started_within(self, time: float) -> float:
        """The share that first starts within `time`. Override this where jobs are preempted or give up."""
        return 1 - self.tail(time)

    def percentile(self, percent: float) -> float:
        from scipy.optimize import brentq

        share = 1 - percent / 100
        if self.tail(0.0) <= share:
            return 0.0
        low, high, earlier = 0.0, self.scale, self.error
        while self.tail(high) > share:
            low, high = high, 2 * high
            if high > 1e300:
                raise SolveError(f"percentile {percent:g} of the wait is too large for a double.")
        found = brentq(
            lambda t: self.tail(t) - share, low, high, xtol=1e-14 * high, rtol=max(1e-10, self.error)
        )
        # Only the error at the answer counts.
        self.error = earlier
        self.tail(found)
        return float(found)

    def value(self, tail: Tail) -> float:
        if tail.is_percentile:
            return self.percentile(tail.at)
        return min(1.0, max(0.0, self.started_within(tail.at)))


@dataclass
class ExponentialWait(WaitLaw):
    """0, or with the probability `chance` exponential with the mean `scale`."""

    chance: float
    scale: float

    def tail(self, time: float) -> float:
        return self.chance * math.exp(-time / self.scale)


class InvertedWait(WaitLaw):
    """0, or with the probability `chance` a positive time whose tail has the Laplace `transform`."""

    def __init__(
        self, chance: float, transform: Transform, scale: float, most_terms: int = MOST_TERMS
    ) -> None:
        self._chance, self._transform, self.scale, self._most_terms = chance, transform, scale, most_terms

    def tail(self, time: float) -> float:
        if time == 0 or not self._chance:
            return self._chance
        terms = FIRST_TERMS
        found = invert(self._transform, time, terms=terms)
        while found.error > INVERSION_ERROR and 4 * terms <= self._most_terms:
            terms *= 4
            found = invert(self._transform, time, terms=terms)
        if found.error > INVERSION_ERROR:
            self.error = max(self.error, self._chance * float(found.error))
        return self._chance * min(1.0, max(0.0, float(found.value)))


class Solution(NamedTuple):
    """What an exact case gives.

    Attributes
    ----------
    blocked, admitted : shares of the arrivals. They are the same for all classes, or else are given by class.
    idle : the share of time with no job.
    means, laws : of the wait, by class.
    notes : warnings for the result.
    """

    blocked: float | Array
    admitted: float | Array
    idle: float
    means: Sequence[WaitMeans]
    laws: Sequence[WaitLaw]
    notes: tuple[str, ...] = ()
