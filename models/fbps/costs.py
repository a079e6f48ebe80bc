"""What the analysis will cost, so that a call can refuse work that would take too long."""

from __future__ import annotations

from queuewright.models.errors import InputError
from queuewright.models.fbps.analysis.levels import FbpsQueue

# The most work that one call may ask for, in the units of `pass_cost`.
MOST_WORK = 300.0
TYPICAL_LEVELS = 250  # that the quadrature of an ordinary model visits
# Passes over the levels for one value of the delay distribution, and for one percentile.
INVERSION_PASSES, PERCENTILE_PASSES = 40, 150


def pass_cost(queue: FbpsQueue, levels: int = TYPICAL_LEVELS) -> float:
    """Roughly the seconds that one pass over the levels takes. A fit to timings, so machines agree."""
    n, classes = queue.arrivals.phases, len(queue.sizes)
    return 1e-6 * levels * (2 + 1.5 * classes * n + n**3 * (0.3 + 0.02 * classes) + 0.002 * n**4)


def check_work(work: float, key: str) -> None:
    if work > MOST_WORK:
        raise InputError(
            f"would take about {work / 60:,.0f} minutes, past the limit of {MOST_WORK / 60:.0f} minutes "
            "for one call. Ask for less, or use simulation.",
            key,
        )
