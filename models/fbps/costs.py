"""What an evaluation will cost: the length of a simulation's warm-up, and the work of the analysis."""

from __future__ import annotations

import math

import numpy as np

from queuewright.models.errors import InputError
from queuewright.models.fbps.analysis.levels import FbpsQueue

# The most work that one call may ask for, in the units of `pass_cost`.
MOST_WORK = 300.0
MOST_CHANGES = 1000  # of phase for each simulated arrival
TYPICAL_LEVELS = 250
# Passes over the levels for one value of the delay distribution, and for one percentile.
INVERSION_PASSES, PERCENTILE_PASSES = 40, 150


def pass_cost(queue: FbpsQueue, levels: int = TYPICAL_LEVELS) -> float:
    """Roughly the seconds that one pass over the levels takes. It depends on the model alone."""
    n, classes = queue.arrivals.phases, len(queue.sizes)
    return 1e-6 * levels * (2 + 1.5 * classes * n + n**3 * (0.3 + 0.02 * classes) + 0.002 * n**4)


def check_work(work: float, key: str) -> None:
    if work > MOST_WORK:
        raise InputError(
            f"would take about {work / 60:,.0f} minutes, past the limit of {MOST_WORK / 60:.0f} minutes "
            "for one call. Ask for less, or use simulation.",
            key,
        )


def relaxation(queue: FbpsQueue) -> float:
    """Arrivals until the queue forgets its start: the time scales of the work and of the phases."""
    arrivals = queue.arrivals
    total = float(arrivals.rates.sum())
    if (changes := float(arrivals.stationary @ arrivals.changes.sum(1)) / total) > MOST_CHANGES:
        raise InputError(
            f"the phase changes {changes:,.0f} times for each arrival, past the simulator's limit of "
            f"{MOST_CHANGES:,}. Use the method exact.",
            "method",
        )
    if not queue.stable.any():
        return 0.0
    # A run seldom meets a Pareto size beyond the one-in-a-million quantile.
    top = max(
        float(queue.level(k, min(each.marks[-1], math.log(each.mean) + 14 / each.alpha)))
        if each.alpha < math.inf
        else queue.last_level(k)
        for k, each in enumerate(queue.sizes)
        if queue.stable[k]
    )
    levels = queue.at(np.array([top]))
    load = float(levels.load[0])
    brought = np.tensordot(levels.means[0], arrivals.marked, 1)
    bursts = -2 * arrivals.stationary @ brought @ arrivals.fundamental @ (brought.sum(1) - load)
    variance = 2 * math.exp(min(levels.log_residual[0], 200)) + max(float(bursts), 0.0)
    mixing = float(np.abs(arrivals.fundamental).sum(1).max()) if arrivals.phases > 1 else 0.0
    return total * (variance / (1 - load) ** 2 + mixing)
