"""From independent replications to estimates with 95% intervals.

An estimate R is a ratio of sums over all replications. Its interval is Student's, on the linearised
values R + (sum - R count) / mean count, which are also what `Evaluation.samples` holds. A share that was
never or always seen in n jobs has no spread, and gets the half-width 3 / n (the rule of three).
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from queuewright.models.errors import InternalError
from queuewright.models.evaluation import Evaluation, by_class
from queuewright.models.metrics import Metric, Metrics
from queuewright.models.numerics.arrays import Array
from queuewright.models.simulation.replication import Plan
from queuewright.models.simulation.tallies import Tally

# With fewer jobs than this, a class's skewed delays are too far from normal for Student's interval.
FEWEST_JOBS = 1000


def half_width(samples: Any) -> Any:
    """Half the width of the 95% interval of a mean, along the first axis."""
    from scipy.special import stdtrit

    count = len(samples)
    return stdtrit(count - 1, 0.975) * np.std(samples, axis=0, ddof=1) / math.sqrt(count)


def pool(
    names: Sequence[str],
    wanted: Mapping[str, Metric],
    plan: Plan,
    tallies: Sequence[Tally],
    warnings: Sequence[str],
) -> Evaluation:
    """The `wanted` metrics of the classes `names`. With no tallies, only what the plan knows has a value."""
    metrics: Metrics = {}
    widths: Metrics = {}
    samples: list[Metrics] = [{} for _ in tallies]

    def shaped(metric: str, values: Array, as_width: bool = False) -> Any:
        """Numbers in the shape of a metric, with what cannot be observed put in their place."""
        plain = [None if math.isnan(value) else value for value in np.ravel(values).tolist()]
        known: Any = plan.unobservable.get(metric, {})
        if not wanted[metric].per_class:
            if metric not in plan.unobservable:
                return plain[0] if plain else None
            return 0.0 if as_width and known is not None else known
        if as_width:
            known = {name: None if value is None else 0.0 for name, value in known.items()}
        return by_class(names, plain) | dict.fromkeys(plan.unstable) | known

    for metric, meaning in wanted.items():
        values = width = np.empty(0)
        linear = np.empty((len(tallies), 0))
        if tallies and metric in tallies[0].ratios:
            sums, counts = (np.array([tally.ratios[metric][part] for tally in tallies]) for part in (0, 1))
            with np.errstate(invalid="ignore", divide="ignore"):
                values = np.where(counts.sum(0) > 0, sums.sum(0) / counts.sum(0), np.nan)
                linear = values + (sums - values * counts) / counts.mean(0)
                width = half_width(linear)
                if meaning.probability and meaning.per_class:
                    possible = ~np.isin(names[: len(values)], plan.impossible.get(metric, ()))
                    unseen = possible & ((values == 0) | (values == 1))
                    width = np.where(unseen, np.minimum(3 / counts.sum(0), 1), width)
        elif tallies and metric not in plan.unobservable:
            raise InternalError(f"the simulator did not measure {metric}.")
        metrics[metric], widths[metric] = shaped(metric, values), shaped(metric, width, as_width=True)
        for sample, row in zip(samples, linear, strict=True):
            sample[metric] = shaped(metric, row)
    notes = (*plan.warnings, *warnings, *_shortfalls(names, tallies))
    return Evaluation("simulation", False, metrics, plan.unstable, notes, widths, {}, tuple(samples))


def _shortfalls(names: Sequence[str], tallies: Sequence[Tally]) -> list[str]:
    notes = []
    seen = np.sum([tally.ratios["delay"][1] for tally in tallies], axis=0) if tallies else []
    if rare := [name for name, count in zip(names, seen, strict=False) if count < FEWEST_JOBS]:
        notes.append(
            f"Fewer than {FEWEST_JOBS:,} jobs of {', '.join(rare)} were served, so their estimates are "
            "unreliable. Raise simulation.length."
        )
    if stragglers := sum(tally.stragglers for tally in tallies):
        notes.append(
            f"{stragglers:,} measured jobs outlasted their replication, so the delays may be too low. "
            "Raise simulation.length."
        )
    return notes
