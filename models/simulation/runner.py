"""Independent replications, pooled into estimates with 95% intervals.

An estimate is a ratio of sums over all replications. Its interval is Student's, on the linearised
values R + (sum - R count) / mean count, which are also what `Evaluation.samples` holds.
"""

from __future__ import annotations

import math
import time
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from joblib import Parallel, delayed

from queuewright.models.evaluation import Evaluation, by_class, cells, lookup
from queuewright.models.metrics import Metrics, parse_tail
from queuewright.models.numerics.arrays import Array
from queuewright.models.simulation.replication import Plan, Replication, Tally
from queuewright.models.simulation.settings import MAX_REPLICATIONS, Simulation

if TYPE_CHECKING:
    from queuewright.models.base import Model

FIRST_REPLICATIONS = 16
DEFAULT_LENGTH = 100_000
LONGEST_DEFAULT = 2_000_000
DEFAULT_MAX_JOBS = 100_000_000


def half_width(samples: Any) -> Any:
    """Half the width of the 95% interval of a mean, along the first axis."""
    from scipy.special import stdtrit

    count = len(samples)
    return stdtrit(count - 1, 0.975) * np.std(samples, axis=0, ddof=1) / math.sqrt(count)


def replication_size(plan: Plan, settings: Simulation) -> tuple[int, int]:
    """Jobs to discard and jobs to measure in each replication."""
    needed = min(5 * plan.relaxation, LONGEST_DEFAULT / 4)
    length = settings.length or int(min(max(DEFAULT_LENGTH, 10 * needed), LONGEST_DEFAULT))
    return int(max(length // 10, needed)) if settings.warmup is None else settings.warmup, length


def simulate(model: Model, settings: Simulation, wanted: Sequence[str], jobs: int) -> Evaluation:
    """Add replications until the delays and the `wanted` metrics are precise enough or a limit is met."""
    plan = model.plan_simulation()
    tails = tuple(dict.fromkeys([*settings.tails, *filter(None, map(parse_tail, wanted))]))
    if len(plan.unstable) == len(model.classes):
        return _pool(model, plan, [], [tail.name for tail in tails], [])
    warmup, length = replication_size(plan, settings)
    budget = settings.max_jobs or (math.inf if settings.time_limit else DEFAULT_MAX_JOBS)
    most = settings.replications or int(min(max(2, budget / length), MAX_REPLICATIONS))
    deadline = time.monotonic() + (settings.time_limit or math.inf)
    warnings = []
    if warmup < plan.relaxation:
        warnings.append(
            f"The warm-up of {warmup:,} jobs is short for this load, so the estimates may be biased. "
            "Raise simulation.warmup and simulation.length."
        )

    def replicate(index: int) -> Tally | None:
        if index >= 2 and time.monotonic() > deadline:
            return None
        return model.replicate(Replication(settings.seed, index, warmup, length, tails))

    tallies: list[Tally] = []
    goal = settings.replications or min(FIRST_REPLICATIONS, most)
    with Parallel(n_jobs=jobs, backend="threading") as parallel:
        while True:
            tallies += filter(None, parallel(delayed(replicate)(i) for i in range(len(tallies), goal)))
            result = _pool(model, plan, tallies, [tail.name for tail in tails], warnings)
            reached = _precision(result, ["delay", *wanted])
            timed_out = time.monotonic() > deadline
            if settings.replications == len(tallies) or (
                settings.replications is None and reached <= settings.precision
            ):
                return result
            if timed_out or len(tallies) >= most:
                break
            goal = int(min(most, goal * min(4.0, max(1.5, 1.2 * (reached / settings.precision) ** 2))))
    warnings.append(
        f"The simulation stopped at its limit after {len(tallies) * length:,} jobs, with a precision of "
        f"{reached:.2%} where {settings.precision:.2%} was asked. "
        f"Raise simulation.{'time_limit' if timed_out else 'max_jobs'}."
    )
    return _pool(model, plan, tallies, [tail.name for tail in tails], warnings)


def _precision(result: Evaluation, metrics: Sequence[str]) -> float:
    """The widest relative half-width among `metrics`."""
    widths = [
        (lookup(result.half_widths or {}, metric, name) or 0.0) / value
        for metric, name, value in cells(result.metrics)
        if metric in metrics and value
    ]
    return max(widths, default=0.0)


def _pool(
    model: Model, plan: Plan, tallies: Sequence[Tally], tails: Sequence[str], warnings: Sequence[str]
) -> Evaluation:
    names = model.names
    metrics: Metrics = {}
    widths: Metrics = {}
    samples: list[Metrics] = [{} for _ in tallies]
    notes = [*plan.warnings, *warnings]

    def shaped(metric: str, values: Array, exactly: bool = False) -> Any:
        """Estimates in the shape of a metric, with what the plan already knows put in their place."""
        plain = [None if math.isnan(value) else value for value in np.ravel(values).tolist()]
        known: Any = plan.known.get(metric, {})
        if not model.metric_named(metric).per_class:
            if metric not in plan.known:
                return plain[0] if plain else None
            return 0.0 if exactly and known is not None else known
        if exactly:
            known = {name: None if value is None else 0.0 for name, value in known.items()}
        return by_class(names, plain) | dict.fromkeys(plan.unstable) | known

    for metric in [*model.metrics, *tails]:
        values = width = np.empty(0)
        linear = np.empty((len(tallies), 0))
        if tallies and metric in tallies[0].ratios:
            sums, counts = (np.array([tally.ratios[metric][part] for tally in tallies]) for part in (0, 1))
            with np.errstate(invalid="ignore", divide="ignore"):
                values = np.where(counts.sum(0) > 0, sums.sum(0) / counts.sum(0), np.nan)
                linear = values + (sums - values * counts) / counts.mean(0)
                width = half_width(linear)
                if model.metric_named(metric).probability and model.metric_named(metric).per_class:
                    # An event never or always seen: the rule of three.
                    width = np.where((values == 0) | (values == 1), np.minimum(3 / counts.sum(0), 1), width)
        metrics[metric], widths[metric] = shaped(metric, values), shaped(metric, width, exactly=True)
        for sample, row in zip(samples, linear, strict=True):
            sample[metric] = shaped(metric, row)

    seen = np.sum([tally.ratios["delay"][1] for tally in tallies], axis=0) if tallies else []
    if rare := [name for name, count in zip(names, seen, strict=False) if count < 1000]:
        notes.append(
            f"Fewer than 1,000 jobs of {', '.join(rare)} were served, so their estimates are unreliable. "
            "Raise simulation.length."
        )
    if stragglers := sum(tally.stragglers for tally in tallies):
        notes.append(
            f"{stragglers:,} measured jobs outlasted their replication, so the delays may be too low. "
            "Raise simulation.length."
        )
    return Evaluation("simulation", False, metrics, plan.unstable, tuple(notes), widths, {}, tuple(samples))
