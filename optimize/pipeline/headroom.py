"""How a design's limits fare at other loads, and how much more it takes before one breaks."""

from __future__ import annotations

import math
from collections.abc import Callable

from queuewright.optimize.candidates import Candidate
from queuewright.optimize.problem import Problem
from queuewright.optimize.result import Headroom, LoadCurves

# Steps are fine near 1, where most designs break, and bisection does the rest.
FACTORS = (1.01, 1.05, 1.1, 1.2, 1.4, 1.7, 2, 3, 5, 10, 30, 100)
# The loads of a curve, and fewer where each is dear.
CURVE, SHORT_CURVE = (0.8, 0.85, 0.9, 0.95, 0.98, 1, 1.02, 1.05, 1.1, 1.15, 1.2), (0.9, 1, 1.05, 1.1, 1.2)


def find_headroom(problem: Problem, assess: Callable[[float], Candidate], halvings: int) -> Headroom | None:
    """Raise all arrival rates in steps until a limit breaks, then bisect. `assess` takes the factor.

    A simulation goes by its estimates, and counts as breaking the limits once it no longer settles.
    None if there is no limit and the queue stays stable.
    """

    def breaks(factor: float) -> str | None:
        candidate = assess(factor)
        if candidate.unstable:
            return "stability"
        broken = [
            (c.relative, limit.text)
            for c, limit in zip(candidate.checks, problem.limits, strict=True)
            if not c.met and (candidate.unsettled or not (c.close and c.excess <= 0))
        ]
        return max(broken)[1] if broken else "a finite objective" if math.inf in candidate.scores else None

    low = 1.0
    for high in FACTORS:
        if broken := breaks(high):
            break
        low = high
    else:
        return Headroom(factor=low, breaks=None) if problem.limits else None
    for _ in range(halvings):
        middle = (low + high) / 2
        if found := breaks(middle):
            high, broken = middle, found
        else:
            low = middle
    return Headroom(factor=low, breaks=broken)


def load_curves(assess: Callable[[float], Candidate], short: bool) -> LoadCurves:
    factors = SHORT_CURVE if short else CURVE
    by_limit = list(zip(*(assess(factor).checks for factor in factors), strict=True))

    def known(value: float) -> float | None:
        return value if math.isfinite(value) else None

    return LoadCurves(
        factors=list(factors),
        values=[[known(each.value) for each in checks] for checks in by_limit],
        limits=[[known(each.bound) for each in checks] for checks in by_limit],
    )
