"""From a judged candidate to the `Design` that a result holds."""

from __future__ import annotations

import itertools
import math
from dataclasses import replace
from typing import Any, cast

from queuewright.models.base import Model
from queuewright.models.evaluation import Evaluation
from queuewright.models.methods import SIMULATION, SPLITTING
from queuewright.models.metrics import Metrics, parse_tail
from queuewright.optimize.candidates import Candidate, is_unresolved, uncertainty
from queuewright.optimize.execution.executor import Executor
from queuewright.optimize.pipeline.assessing import evaluate_as
from queuewright.optimize.problem import Problem
from queuewright.optimize.result import Design, HigherPercentile, LimitCheck

# Replications for the percentiles that no goal names: enough for a few percent.
SHOWN_REPLICATIONS = 16
# The jobs that may be simulated for the higher percentiles: under a second.
HIGHER_JOBS = 8_000_000


def write_design(problem: Problem, candidate: Candidate, executor: Executor) -> Design:
    """`problem` is the user's. The candidate may have been judged by another method than it names."""
    own = _own_evaluation(problem, candidate, executor)
    stated = zip(problem.as_stated().scenarios, candidate.evaluations, strict=False)
    return Design(
        model=candidate.model,
        objectives=objective_values(problem, candidate),
        objective_half_widths=objective_half_widths(candidate),
        metrics=own.metrics,
        limits=limit_checks(candidate),
        method=own.method,
        exact=own.exact,
        unstable=list(dict.fromkeys(name for each in candidate.evaluations for name in each.unstable)),
        half_widths=own.half_widths,
        replications=len(own.samples) or None,
        compared=_other_methods(problem, candidate.model, own),
        scenarios={scenario.name: found.metrics for scenario, found in stated},
    )


def with_higher_percentiles(problem: Problem, design: Design, executor: Executor) -> Design:
    """The design with a higher percentile beside each that a goal names, where its method gives that."""
    named = filter(None, map(parse_tail, problem.tails))
    higher = [replace(each, at=_above(each.at)).name for each in named if each.is_percentile]
    wanted = [
        name
        for name in dict.fromkeys(higher)
        if name not in problem.tails and parse_tail(name) and not design.model.refusal(design.method, [name])
    ]
    metrics, half_widths = design.metrics, design.half_widths
    if any(name not in metrics for name in wanted):
        settings = problem.simulation.replace(
            replications=min(design.replications or 2, SHOWN_REPLICATIONS), max_jobs=HIGHER_JOBS
        )
        again = design.model.evaluate(
            _for_percentiles(design.method), metrics=wanted, simulation=settings, jobs=executor.workers.jobs
        )
        metrics, half_widths = again.metrics, again.half_widths
    found = [
        HigherPercentile(metric=name, values=values, half_widths=cast(Any, (half_widths or {}).get(name)))
        for name in wanted
        if isinstance(values := metrics[name], dict)
    ]
    return design.model_copy(update={"higher_percentiles": found or None})


def _for_percentiles(method: str) -> str:
    """Splitting takes its percentiles from a plain simulation, which is far quicker on its own."""
    return SIMULATION.name if method == SPLITTING.name else method


def _above(percentile: float) -> float:
    """99 for any below that, and from there on one more nine."""
    return 99.0 if percentile < 99 else round(100 - (100 - percentile) / 10, 8)


def finite_or_none(value: float) -> float | None:
    return float(value) if math.isfinite(value) else None


def objective_values(problem: Problem, candidate: Candidate) -> list[float | None]:
    """None for an objective that is undefined, or whose tail a simulation saw too seldom."""
    values = []
    for objective, score in zip(problem.objectives, candidate.scores, strict=True):
        unresolved = any(is_unresolved(objective.value, *pair) for pair in candidate.by_scenario)
        values.append(None if unresolved else finite_or_none(objective.sign * score))
    return values


def objective_half_widths(candidate: Candidate) -> list[float] | None:
    """Of each objective's 95% interval, in the scenario where it is widest. None if nothing was simulated."""
    scored = itertools.compress(candidate.by_scenario, candidate.problem.scored)
    simulated = [(model, found) for model, found in scored if found.samples and not found.unstable]
    if not simulated:
        return None
    return [
        max(finite_or_none(uncertainty(objective.value, model, found)) or 0.0 for model, found in simulated)
        for objective in candidate.problem.objectives
    ]


def limit_checks(candidate: Candidate) -> list[LimitCheck]:
    scenarios = candidate.problem.scenarios
    return [
        LimitCheck(
            goal=limit.text,
            value=None if check.unbounded else finite_or_none(check.value),
            limit=finite_or_none(check.bound),
            slack=None if check.unbounded else finite_or_none(0.0 - check.excess),
            half_width=None if check.unbounded else check.margin or None,
            met=check.met,
            unit=limit.unit_label,
            scenario=scenarios[check.scenario].name if scenarios else None,
            undecided=True if check.unbounded and check.close else None,
        )
        for limit, check in zip(candidate.problem.limits, candidate.checks, strict=True)
    ]


def _own_evaluation(problem: Problem, candidate: Candidate, executor: Executor) -> Evaluation:
    """The metrics of the design under the model's own traffic, which need not be one of the scenarios."""
    model = candidate.model
    pairs = zip(candidate.problem.under_scenarios(model), candidate.evaluations, strict=True)
    own = next((found for each, found in pairs if each is model), None)
    if own is None:
        own = evaluate_as(candidate.problem, model, executor)
    return _with_usual_percentiles(problem, model, own, executor)


def _with_usual_percentiles(
    problem: Problem, model: Model, found: Evaluation, executor: Executor
) -> Evaluation:
    """A search leaves out the percentiles that no goal names, but a design that is shown has them."""
    usual = problem.simulation
    missing = [tail.name for tail in usual.tails if tail.name not in found.metrics]
    if not found.samples or not missing:
        return found
    settings = usual.replace(replications=min(len(found.samples), SHOWN_REPLICATIONS))
    again = model.evaluate(_for_percentiles(found.method), simulation=settings, jobs=executor.workers.jobs)
    return replace(
        found,
        metrics=found.metrics | {name: again.metrics[name] for name in missing},
        half_widths=(found.half_widths or {}) | {name: (again.half_widths or {})[name] for name in missing},
    )


def _other_methods(problem: Problem, model: Model, own: Evaluation) -> dict[str, Metrics]:
    """The metrics by the screening method, if another had the last word, and by any shown beside it."""
    compared = dict(own.compared)
    if problem.method != own.method and not problem.traits.random and not model.refusal(problem.method):
        quick = model.evaluate(problem.method)
        compared = {problem.method: quick.metrics} | quick.compared | compared
        compared.pop(own.method, None)
    return compared
