"""From the candidates of a finished search to its result."""

from __future__ import annotations

import contextlib
import functools
import itertools
import math
from collections.abc import Sequence
from dataclasses import replace

from queuewright.models.base import Model
from queuewright.models.errors import InputError, Refusal, SolveError
from queuewright.models.evaluation import Evaluation, lookup, relative_error
from queuewright.models.version import VERSION
from queuewright.optimize.candidates import Candidate, is_unresolved, judge, rounding, uncertainty
from queuewright.optimize.confirmation import referee_of
from queuewright.optimize.fronts import FRONT_DESIGNS, best_of, recommended, thinned
from queuewright.optimize.goals.objectives import reference
from queuewright.optimize.headroom import find_headroom, load_curves
from queuewright.optimize.problem import Problem
from queuewright.optimize.result import (
    PLAIN_PRIORITY,
    SIMPLE_RULE,
    Comparison,
    Design,
    LimitCheck,
    Nearest,
    ObjectiveInfo,
    Price,
    Result,
    Status,
    Trial,
)
from queuewright.optimize.search import Findings, Search
from queuewright.optimize.space.dimensions import Order

# A design this close to its bound is called optimal.
OPTIMAL_GAP = 1e-6
# Screening and referee are said to disagree past this share, or past the simulation's interval if wider.
DISAGREEMENT = 0.05
# Replications for the percentiles that no goal names: enough for a few percent.
SHOWN_REPLICATIONS = 16


def summarise(
    search: Search, problem: Problem, candidates: Sequence[Candidate], findings: Findings, complete: bool
) -> Result:
    """`problem` is the user's, and `search` the one under whose problem `candidates` were judged."""
    judge_by = search.problem
    writer = DesignWriter(problem, judge_by, search.executor.workers.jobs)
    front = thinned(problem, best_of(candidates), FRONT_DESIGNS)
    chosen = recommended(
        problem, front or [c for c in candidates if c.key not in search.trials.failures] or candidates
    )
    signs = [objective.sign for objective in problem.objectives]
    bound = gap = None
    if front and len(signs) == 1:
        score = chosen.scores[0]
        if findings.bound is not None or findings.exhausted:
            lowest = score if findings.bound is None else min(findings.bound, score)
            bound, gap = (
                signs[0] * lowest,
                _finite((score - lowest) / (abs(lowest) or math.nan) if score > lowest else 0),
            )
    status: Status
    if front:
        status = "optimal" if findings.exhausted or (gap is not None and gap <= OPTIMAL_GAP) else "feasible"
    else:
        status = "infeasible" if findings.exhausted or findings.bound == math.inf else "not-found"
    designs = [writer.design(each) for each in front]
    nearest = None
    if not front:
        design = writer.design(chosen)
        nearest = Nearest(**dict(design), broken=[check for check in design.limits if not check.met])
    warnings = findings.cautions + findings.warnings
    for index, each in enumerate(chosen.evaluations):
        everywhere = set.intersection(*(set(other.warnings) for other in chosen.evaluations))
        warnings += [
            note if note in everywhere else f"In the scenario {problem.scenarios[index].name}: {note}"
            for note in each.warnings
        ]
    warnings += writer.disagreements(nearest or designs[front.index(chosen)])
    comparisons, headroom, curves = [], None, None
    if front:
        with contextlib.suppress(KeyboardInterrupt):
            rivals = [(label, problem.space.build(point)) for label, point in findings.rivals.items()]
            rivals += filter(None, [chosen.model.baseline(problem.space.base.names)])
            if problem.space.find(Order) and (plain := chosen.model.without_priorities()):
                rivals.append(("no priorities (first come, first served)", plain))
            for label, model in sorted(rivals, key=lambda pair: pair[0] in (PLAIN_PRIORITY, SIMPLE_RULE)):
                with contextlib.suppress(SolveError, Refusal):
                    comparisons.append(writer.comparison(label, writer.assess(model), chosen))
    slow = judge_by.method == "simulation" or bool(judge_by.screened_tails)
    if not slow or (complete and not search.executor.interrupt.is_set()):
        stated = DesignWriter(problem.as_stated(), judge_by.as_stated(), search.executor.workers.jobs)
        assess = functools.cache(functools.partial(stated.assess, chosen.model))
        with contextlib.suppress(KeyboardInterrupt, SolveError, InputError):
            headroom = find_headroom(judge_by, assess, 3 if slow else 10) if front else None
            curves = (
                load_curves(assess, slow or judge_by.by_jobs)
                if problem.limits and not chosen.unstable
                else None
            )
    return Result(
        version=VERSION,
        time_unit=problem.space.base.time_unit,
        status=status,
        bound=bound,
        gap=gap,
        warnings=list(dict.fromkeys(warnings)),
        cautions=findings.cautions or None,
        designs=designs,
        recommended=front.index(chosen) if front else None,
        nearest=nearest,
        objectives=[
            ObjectiveInfo(
                goal=each.text,
                sense="maximize" if each.maximize else "minimize",
                logarithmic=problem.is_logarithmic(each),
                unit=each.unit_label,
            )
            for each in problem.objectives
        ],
        aggregate=problem.settings.aggregate if sum(problem.scored) > 1 else None,
        complete=complete,
        how=findings.how.strip(),
        bound_meaning=findings.bound_meaning,
        bounding_curve=[[s * score for s, score in zip(signs, row, strict=True)] for row in findings.curve],
        shadow_prices=[
            Price(goal=problem.limits[k].text, price=price) for k, price in findings.prices.items() if front
        ],
        relaxations=findings.relaxations,
        comparisons=comparisons,
        headroom=headroom,
        load_curves=curves,
        trials=[
            Trial(
                stage=stage,
                method=each.evaluations[0].method,
                feasible=each.feasible,
                objectives=writer.objectives(each),
                design={key: value for key, value in each.model.summary().items() if key in each.point},
            )
            for stage, each in search.trials.asked.values()
        ],
    )


class DesignWriter:
    """Turns candidates into designs. `problem` is the user's, and `judge_by` the one that judged them."""

    def __init__(self, problem: Problem, judge_by: Problem, jobs: int) -> None:
        self._problem, self._judge_by, self._jobs = problem, judge_by, jobs

    def _evaluate(self, model: Model) -> Evaluation:
        """A design from outside the space is simulated if the method that judged the others refuses it."""
        judge_by = self._judge_by
        if model.refusal(judge_by.method, judge_by.tails):
            judge_by = referee_of(replace(judge_by, method="simulation"))
        return judge_by.evaluator.evaluate(model, self._jobs)

    def _with_usual_percentiles(self, model: Model, found: Evaluation) -> Evaluation:
        usual = self._problem.simulation
        if not found.samples or all(tail.name in found.metrics for tail in usual.tails):
            return found
        settings = usual.replace(replications=min(len(found.samples), SHOWN_REPLICATIONS))
        again = model.evaluate("simulation", simulation=settings, jobs=self._jobs)
        names = [tail.name for tail in usual.tails if tail.name not in found.metrics]
        return replace(
            found,
            metrics=found.metrics | {name: again.metrics[name] for name in names},
            half_widths=(found.half_widths or {}) | {name: (again.half_widths or {})[name] for name in names},
        )

    def assess(self, model: Model, load: float = 1.0) -> Candidate:
        """Judge a design that need not be in the space, with its traffic times `load`."""
        models = [each if load == 1 else each.scaled(load) for each in self._judge_by.under_scenarios(model)]
        return judge(self._judge_by, "", {}, model, [self._evaluate(each) for each in models])

    def objectives(self, candidate: Candidate) -> list[float | None]:
        pairs = zip(self._problem.objectives, candidate.scores, strict=True)
        return [
            None
            if any(is_unresolved(objective.value, each) for each in candidate.evaluations)
            else _finite(objective.sign * score)
            for objective, score in pairs
        ]

    def design(self, candidate: Candidate) -> Design:
        problem, model = self._problem, candidate.model
        names = [scenario.name for scenario in problem.scenarios]
        pairs = zip(problem.under_scenarios(model), candidate.evaluations, strict=True)
        own = next((found for each, found in pairs if each is model), None) or self._evaluate(model)
        own = self._with_usual_percentiles(model, own)
        simulated = [
            each
            for each in itertools.compress(candidate.evaluations, problem.scored)
            if each.samples and not each.unstable
        ]
        compared = dict(own.compared)
        if problem.method not in (own.method, "simulation") and not model.refusal(problem.method):
            quick = model.evaluate(problem.method)
            compared = {problem.method: quick.metrics} | quick.compared | compared
            compared.pop(own.method, None)
        return Design(
            model=model,
            objectives=self.objectives(candidate),
            objective_half_widths=[
                max(_finite(uncertainty(each.value, model, found)) or 0.0 for found in simulated)
                for each in self._judge_by.objectives
            ]
            if simulated
            else None,
            metrics=own.metrics,
            limits=[
                LimitCheck(
                    goal=limit.text,
                    value=None if check.unbounded else _finite(check.value),
                    limit=_finite(check.bound),
                    slack=None if check.unbounded else _finite(0.0 - check.excess),
                    half_width=None if check.unbounded else check.margin or None,
                    met=check.met,
                    unit=limit.unit_label,
                    scenario=names[check.scenario] if names else None,
                )
                for limit, check in zip(problem.limits, candidate.checks, strict=True)
            ],
            method=own.method,
            exact=own.exact,
            unstable=list(dict.fromkeys(name for each in candidate.evaluations for name in each.unstable)),
            half_widths=own.half_widths,
            compared=compared,
            scenarios={
                each.name: found.metrics
                for each, found in zip(problem.as_stated().scenarios, candidate.evaluations, strict=False)
            },
        )

    def comparison(self, label: str, other: Candidate, chosen: Candidate) -> Comparison:
        gain: list[float | None] = []
        for objective, mine, theirs in zip(
            self._problem.objectives, chosen.scores, other.scores, strict=True
        ):
            noise = rounding(objective.value, other) + rounding(objective.value, chosen)
            if abs(theirs - mine) <= noise:
                gain.append(0.0)
            else:
                gain.append(_finite((theirs - mine) / abs(theirs)) if abs(theirs) > noise else None)
        return Comparison(label=label, design=self.design(other), gain=gain)

    def disagreements(self, design: Design) -> list[str]:
        """The goals' metric in which the screening method is furthest from the referee, if that is far."""
        method, found = self._problem.method, []
        for metric, name in self._problem.references if method in design.compared else ():
            quick, true = lookup(design.compared[method], metric, name), lookup(design.metrics, metric, name)
            width = lookup(design.half_widths or {}, metric, name) or 0.0
            error = relative_error(quick, true)
            if error and true and abs(error) > max(DISAGREEMENT, width / true):
                found.append((abs(error), reference(metric, name), quick, true))
        if not found:
            return []
        _, goal, quick, true = max(found)
        return [f"The methods disagree on {goal}: {quick:.4g} by {method}, {true:.4g} by {design.method}."]


def _finite(value: float) -> float | None:
    return float(value) if math.isfinite(value) else None
