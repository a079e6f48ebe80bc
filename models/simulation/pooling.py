"""From independent replications to estimates with 95% intervals.

An estimate R is a ratio of sums over all replications. Its interval is Student's, on the linearised
values R + (sum - R count) / mean count, which are also what `Evaluation.samples` holds. Percentiles are
pooled by `percentiles`.

A share that was never seen in n jobs has no spread, and gets the half-width 3 / n (the rule of three).
Rare events come in clusters, so if most replications saw none, three clusters of the mean size are added
in the same way. Samples are stretched to match. A share with only a few events, or a few clusters'
worth, is also marked as `unseen`, since it cannot tell how large the clusters are.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from queuewright.models.errors import InternalError
from queuewright.models.evaluation import Evaluation, by_class
from queuewright.models.methods import FEWEST_EVENTS, SIMULATION
from queuewright.models.metrics import Metric, Metrics, Tail, parse_tail
from queuewright.models.numerics.arrays import Array
from queuewright.models.simulation.intervals import half_width
from queuewright.models.simulation.percentiles import PooledLengths, PooledTimes
from queuewright.models.simulation.replication import Plan
from queuewright.models.simulation.tallies import Tally

# With fewer jobs than this, a class's skewed delays are too far from normal for Student's interval.
FEWEST_JOBS = 1000


class _Pooled(NamedTuple):
    """One metric by rank, with NaN where it is undefined. `samples` runs over the replications first."""

    values: Array
    widths: Array
    samples: Array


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
    unresolved: dict[str, dict[str, float]] = {}
    unseen: dict[str, dict[str, float]] = {}
    times = {
        quantity: [
            PooledTimes([each.sketches[quantity][k] for each in tallies]) for k in range(len(sketches))
        ]
        for quantity, sketches in (tallies[0].sketches.items() if tallies else ())
    }
    for quantity, by_rank in tallies[0].lengths.items() if tallies else ():
        jobs = sum(each.ratios["loss"][1].sum() for each in tallies)
        times[quantity] = [
            PooledLengths([each.lengths[quantity][k] for each in tallies], jobs) for k in range(len(by_rank))
        ]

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
        tail = parse_tail(metric)
        if tail and tail.quantity in times:
            found, rough = _percentiles(tail, times[tail.quantity])
            if kept := {names[k]: value for k, value in rough.items() if names[k] not in plan.unstable}:
                unresolved[metric] = kept
        elif tallies and metric in tallies[0].ratios:
            sums, counts = (np.array([tally.ratios[metric][part] for tally in tallies]) for part in (0, 1))
            found = _ratios(sums, counts)
            if meaning.probability and meaning.per_class:
                possible = ~np.isin(names[: len(found.values)], plan.impossible.get(metric, ()))
                found = _with_rare_events(found, sums, counts, possible)
                settled = (*plan.unstable, *plan.unobservable.get(metric, ()))  # type: ignore[misc]
                least = _least_seen(sums.sum(0), counts.sum(0), plan)
                if kept := {names[k]: x for k, x in least.items() if possible[k] and names[k] not in settled}:
                    unseen[metric] = kept
        elif tallies and metric not in plan.unobservable:
            raise InternalError(f"the simulator did not measure {metric}.")
        else:
            found = _Pooled(np.empty(0), np.empty(0), np.empty((len(tallies), 0)))
        metrics[metric] = shaped(metric, found.values)
        widths[metric] = shaped(metric, found.widths, as_width=True)
        for sample, row in zip(samples, found.samples, strict=True):
            sample[metric] = shaped(metric, row)
    notes = (*plan.warnings, *warnings, *_shortfalls(names, plan, tallies, unresolved))
    return Evaluation(
        SIMULATION.name,
        exact=False,
        metrics=metrics,
        unstable=plan.unstable,
        warnings=notes,
        half_widths=widths,
        samples=tuple(samples),
        unresolved=unresolved,
        unseen=unseen,
    )


def _ratios(sums: Array, counts: Array) -> _Pooled:
    with np.errstate(invalid="ignore", divide="ignore"):
        values = np.where(counts.sum(0) > 0, sums.sum(0) / counts.sum(0), np.nan)
        linear = values + (sums - values * counts) / counts.mean(0)
        return _Pooled(values, half_width(linear), linear)


def _with_rare_events(shares: _Pooled, sums: Array, counts: Array, possible: Array) -> _Pooled:
    """Widen the intervals of shares that most replications never saw, as the top of this file describes.

    `sums` and `counts` are by replication and rank. `possible` is False for a rank whose share must be 0.
    """
    values, widths, linear = shares
    events = np.where(values > 0.5, counts - sums, sums)
    holding = np.count_nonzero(events, axis=0)  # the replications that saw any
    with np.errstate(invalid="ignore", divide="ignore"):
        cluster = np.where(holding, events.sum(0) / holding, possible)
        unseen = np.where(2 * holding < len(sums), 3 * cluster, 0)
        wider = np.minimum(widths + unseen / counts.sum(0), 1)
        stretched = values + (linear - values) * np.where(widths > 0, wider / widths, 1)
    return _Pooled(values, wider, np.where(wider == widths, linear, stretched))


def _least_seen(events: Array, jobs: Array, plan: Plan) -> dict[int, float]:
    """For the ranks whose share is too near 0 or 1 to have been seen: the nearest share that would have been.

    A queue that forgets its state in r arrivals stays full for about sqrt(r) / 2 losses, once it is full.
    Three such clusters are seen in 95% of runs.
    """
    needed = max(FEWEST_EVENTS, 1.5 * math.sqrt(plan.relaxation))
    found = {}
    for rank, (seen, count) in enumerate(zip(events.tolist(), jobs.tolist(), strict=True)):
        if count and min(seen, count - seen) < needed:
            least = min(needed / count, 0.5)
            found[rank] = least if 2 * seen < count else 1 - least
    return found


def _percentiles(tail: Tail, by_rank: Sequence[PooledTimes]) -> tuple[_Pooled, dict[int, float]]:
    """Also returns, by rank, the rough values of those that are left undefined as seen too seldom."""
    values, widths = np.full((2, len(by_rank)), np.nan)
    samples, rough = np.full((len(by_rank[0].sizes), len(by_rank)), np.nan), {}
    for k, times in enumerate(by_rank):
        if times.sizes.any():
            found = times.percentile(tail.at)
            samples[:, k] = found.samples
            if found.resolved:
                values[k], widths[k] = found.value, found.half_width
            else:
                rough[k] = found.value
    return _Pooled(values, widths, samples), rough


def _shortfalls(
    names: Sequence[str], plan: Plan, tallies: Sequence[Tally], unresolved: Mapping[str, Mapping[str, float]]
) -> list[str]:
    """Warnings about what the run was too short to see."""
    notes = []
    seen = np.sum([tally.ratios["delay"][1] for tally in tallies], axis=0) if tallies else []
    absent = {name for name, share in zip(names, plan.shares, strict=False) if not share}
    if rare := [
        name for name, count in zip(names, seen, strict=False) if count < FEWEST_JOBS and name not in absent
    ]:
        notes.append(
            f"Fewer than {FEWEST_JOBS:,} jobs of {', '.join(rare)} were served, so their estimates are "
            "unreliable. Raise simulation.length."
        )
    if stragglers := sum(tally.stragglers for tally in tallies):
        notes.append(
            f"{stragglers:,} measured jobs outlasted their replication, so the delays may be too low. "
            "Raise simulation.length."
        )
    if unresolved:
        listed = "; ".join(f"{metric} of {', '.join(classes)}" for metric, classes in unresolved.items())
        notes.append(
            f"The run is too short for {listed}. The tail was seen too seldom, so no percentile is given. "
            "Raise simulation.length."
        )
    return notes
