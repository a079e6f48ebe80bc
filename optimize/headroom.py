"""How much more traffic a design takes before a limit breaks."""

from __future__ import annotations

import math
from collections.abc import Callable

from queuewright.models.base import Model
from queuewright.optimize.candidates import Candidate
from queuewright.optimize.problem import Problem
from queuewright.optimize.result import Headroom

# Steps are fine near 1, where most designs break, and bisection does the rest.
FACTORS = (1.01, 1.05, 1.1, 1.2, 1.4, 1.7, 2, 3, 5, 10, 30, 100)


def find_headroom(
    problem: Problem, model: Model, assess: Callable[[Model, float], Candidate], halvings: int
) -> Headroom | None:
    """Raise all arrival rates in steps until a limit breaks, then bisect. `assess` takes the factor.

    A simulation goes by its estimates. None if there is no limit and the queue stays stable.
    """

    def breaks(factor: float) -> str | None:
        candidate = assess(model, factor)
        if candidate.unstable:
            return "stability"
        broken = [
            (c.relative, limit.text)
            for c, limit in zip(candidate.checks, problem.limits, strict=True)
            if not c.met and not (c.close and c.excess <= 0)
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
