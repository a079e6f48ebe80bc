"""Warnings that a study is unlikely to say what its author meant."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial

from queuewright.models.base import Model
from queuewright.optimize.goals.expressions import Node, interval, pieces
from queuewright.optimize.goals.objectives import Limit
from queuewright.optimize.problem import Problem

# A limit on a share of the jobs rests on a handful of them if it allows fewer than this.
FEWEST_EVENTS = 10


def cautions(problem: Problem, solved: bool) -> list[str]:
    """`solved` says whether some design met the limits."""
    base = problem.space.base
    notes = share_cautions(problem.limits, base)
    if not solved:
        # The least loaded design, in its busiest scenario.
        busiest = (
            max(problem.under_scenarios(each), key=type(base).load) for each in problem.space.corner_models
        )
        notes += min(busiest, key=type(base).load).doubt_units()
    notes += [base.metric_named(metric).caution for metric, _ in problem.references]
    return list(dict.fromkeys(filter(None, notes + _free_drops(problem))))


def share_cautions(limits: Sequence[Limit], model: Model) -> list[str]:
    """Limits on shares that no share, or every share, meets. A percent sign is probably missing."""

    def span(throughput: float, leaf: Node) -> tuple[float, float]:
        if leaf.op == "metric" and model.metric_named(leaf.value[0]).probability:
            return 0.0, 1.0
        return (throughput,) * 2 if leaf.op == "metric" and leaf.value[0] == "throughput" else (0, math.inf)

    notes = []
    for limit in limits:
        # `mean` weighs shares by throughputs, whose scale then plays no part.
        (low, high), other = (
            tuple(map(float, interval(limit.value, partial(span, flow)))) for flow in (1, 2)
        )
        if limit.bound.op != "number" or (low, high) != other or not -1 <= low < high <= 1 + 1e-12:
            continue
        bound = limit.bound.value
        if bound > 1 or (bound == 1 and limit.relation == "<=") or bound < low:
            effect = "always holds" if (bound < low) == (limit.sign < 0) else "can never hold"
            hint = (
                f" For {bound:g} percent, write {bound:g}% or {bound / 100:g}." if 1 <= bound <= 100 else ""
            )
            notes.append(f"The limit {limit.text} {effect}, since a share lies between 0 and 1.{hint}")
    return notes


def too_rare(problem: Problem, jobs: float, what: str) -> list[str]:
    """Limits on losses that `what`, with so many jobs, cannot show."""
    base, notes = problem.space.base, []
    for limit in problem.limits:
        losses = [base.metric_named(metric).logarithmic for metric, _ in limit.value.leaves("metric")]
        small = limit.bound.op == "number" and 0 < limit.bound.value * jobs < FEWEST_EVENTS
        if small and losses and all(losses) and base.can_lose():
            notes.append(
                f"The limit {limit.text} is too small for {what} of {jobs:,.0f} jobs to see, as it allows "
                f"fewer than {FEWEST_EVENTS} of them to be lost."
            )
    return notes


def _free_drops(problem: Problem) -> list[str]:
    base = problem.space.base
    named = {metric for each in problem.objectives for metric, _ in each.value.leaves("metric")}
    can_drop = any(base.variables[each.name].drops_jobs for each in problem.space.dimensions)

    def losing_all(leaf: Node) -> float:
        return {"loss": 1.0, "blocked": 1.0, "throughput": 0.0}.get(leaf.value[0], math.nan)

    guarded = any(
        piece.evaluate(losing_all) > 0 for limit in problem.limits for piece in pieces(limit.excess)
    )
    timed = any(not base.metric_named(metric).probability for metric in named)
    if not can_drop or not timed or named & {"loss", "blocked", "throughput"} or guarded:
        return []
    return [
        "Buffers are free and no goal limits the loss, so dropping jobs is the easiest way to a short delay. "
        "Add a limit such as 'max(loss) <= 0.01'."
    ]
