"""A design judged against the goals."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from queuewright.models.base import Model
from queuewright.models.errors import InternalError
from queuewright.models.evaluation import Evaluation, lookup
from queuewright.models.metrics import Metrics
from queuewright.optimize.goals.expressions import Node
from queuewright.optimize.goals.objectives import Limit, reference
from queuewright.optimize.problem import Problem
from queuewright.optimize.space.designs import Point, Space
from queuewright.optimize.space.dimensions import Order, Scheme

# The violation of an unstable class or an undefined goal: above that of any finite excess.
HOPELESS = 1e4


@dataclass(frozen=True)
class Check:
    """One limit in the scenario where it does worst. `excess` is infinite if a side is undefined."""

    value: float
    bound: float
    excess: float
    met: bool
    scenario: int

    @property
    def relative(self) -> float:
        return self.excess / (abs(self.bound) or 1.0) if math.isfinite(self.excess) else self.excess


@dataclass(frozen=True)
class Candidate:
    """A design with its values.

    Attributes
    ----------
    key : the digest of `point`.
    evaluations : one for each scenario.
    scores : the objectives with signs that make less better; undefined ones are infinite.
    checks : one for each limit.
    violation : 0 if the design is feasible, and larger the further it is from that.
    """

    key: str
    point: Point
    model: Model
    evaluations: tuple[Evaluation, ...]
    scores: tuple[float, ...]
    checks: tuple[Check, ...]
    violation: float

    @property
    def feasible(self) -> bool:
        return self.violation == 0

    @property
    def exact(self) -> bool:
        return all(evaluation.exact for evaluation in self.evaluations)

    @property
    def unstable(self) -> bool:
        return any(evaluation.unstable for evaluation in self.evaluations)

    @property
    def rank(self) -> tuple[float, ...]:
        """Sorts better designs first. Among equals, the one with more room under its limits leads."""
        return self.violation, *self.scores, max((check.relative for check in self.checks), default=0.0)


def reader(model: Model, metrics: Metrics) -> Callable[[Node], float]:
    """Looks up the leaves of a goal. An unbounded or undefined metric is NaN; a missing one is an error."""
    design = model.design_values()

    def read(leaf: Node) -> float:
        if leaf.op == "design":
            return float(design[leaf.value])
        metric, name = leaf.value
        found = metrics.get(metric, {})
        if isinstance(found, dict) and name not in found:
            raise InternalError(f"the method gave no value for {reference(metric, name)}.")
        value = found[name] if isinstance(found, dict) else found
        if value is None and model.metric_named(metric).conditional:
            return 0.0 if lookup(metrics, "delay", name) is not None else math.nan
        return math.nan if value is None else value

    return read


def finite_or_worst(value: float) -> float:
    return float(value) if math.isfinite(value) else math.inf


def judge_limit(limit: Limit, read: Callable[[Node], float], scenario: int = 0) -> Check:
    value, bound = float(limit.value.evaluate(read)), float(limit.bound.evaluate(read))
    excess = finite_or_worst(limit.sign * (value - bound))
    return Check(value, bound, excess, excess < 0 or (excess == 0 and not limit.strict), scenario)


def measure(
    problem: Problem, model: Model, metrics: Sequence[Metrics]
) -> tuple[tuple[float, ...], tuple[Check, ...]]:
    """Scores and checks from one set of metrics for each scenario."""
    reads = [reader(model, each) for each in metrics]
    scores = tuple(
        problem.aggregate(
            [finite_or_worst(objective.sign * objective.value.evaluate(read)) for read in reads]
        )
        for objective in problem.objectives
    )
    checks = tuple(
        max((judge_limit(limit, read, k) for k, read in enumerate(reads)), key=lambda check: check.excess)
        for limit in problem.limits
    )
    return scores, checks


def judge(problem: Problem, key: str, point: Point, model: Model, found: Sequence[Evaluation]) -> Candidate:
    scores, checks = measure(problem, model, [evaluation.metrics for evaluation in found])
    violation = sum(
        min(HOPELESS, max(1e-300, math.log1p(check.relative))) for check in checks if not check.met
    )
    violation += HOPELESS * (sum(len(each.unstable) for each in found) + scores.count(math.inf))
    return Candidate(key, point, model, tuple(found), scores, checks, violation)


def judge_failure(problem: Problem, key: str, point: Point, model: Model) -> Candidate:
    """A design that could not be evaluated: every metric is undefined."""
    blank = Evaluation(problem.method, False, dict.fromkeys(metric for metric, _ in problem.references))
    return judge(problem, key, point, model, [blank] * len(problem.shares))


def constraints_of(problem: Problem, candidate: Candidate) -> dict[str, float]:
    """The limits as optuna takes them: at most 0 where met. It counts a trial without any as feasible."""
    constraints = {
        "stable and defined": float(not candidate.feasible and all(c.met for c in candidate.checks))
    }
    for index, (limit, check) in enumerate(zip(problem.limits, candidate.checks, strict=True)):
        excess = math.asinh(min(check.relative, 1e300))
        constraints[f"{index}: {limit.text}"] = excess if check.met else max(excess, 1e-300)
    return constraints


def contrast(space: Space, candidate: Candidate, other: Candidate) -> str:
    """The settings in which a design differs from another, in words."""
    parts = []
    for dimension in space.dimensions:
        value = candidate.point[dimension.name]
        if value == other.point[dimension.name]:
            continue
        if isinstance(dimension, Order):
            parts.append("the order " + " > ".join(candidate.model.names))
        else:
            setting = candidate.model.summary().get(dimension.name)
            parts.append(
                "another scheme" if isinstance(dimension, Scheme) else f"{dimension.name} = {setting}"
            )
    return " with ".join(parts)
