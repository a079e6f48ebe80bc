"""A design judged against the goals."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from queuewright.models.base import Model
from queuewright.models.errors import InternalError
from queuewright.models.evaluation import Evaluation, by_class, lookup
from queuewright.models.metrics import Metrics, Value
from queuewright.models.numerics.arrays import Array
from queuewright.models.simulation.intervals import half_width
from queuewright.optimize.goals.expressions import Node, interval, number, without_classes
from queuewright.optimize.goals.measures import Measure
from queuewright.optimize.goals.objectives import Limit, Objective, reference
from queuewright.optimize.problem import Problem
from queuewright.optimize.space.designs import Point, Space
from queuewright.optimize.space.dimensions import Order, Scheme

# The violation of an unstable class or an undefined goal: above that of any finite excess.
HOPELESS = 1e4
# The least violation of a design that is not feasible.
SLIGHT = 1e-300
# The relative error of an exact metric, with an allowance for the longest solves.
ROUNDING = 1e-10


@dataclass(frozen=True)
class Check:
    """One limit in the scenario where it does worst.

    Attributes
    ----------
    excess : positive if the estimate breaks the limit, and infinite if a side is undefined.
    margin : the 95% half-width of a simulated excess.
    met : whether the limit holds throughout that interval.
    unbounded : whether it names a percentile whose tail was seen too seldom, or comes from a simulation that
        has not settled, so that its estimate may be far too low.
    """

    value: float
    bound: float
    excess: float
    met: bool
    scenario: int
    margin: float = 0.0
    unbounded: bool = False

    @property
    def close(self) -> bool:
        """Whether it is not met, but a longer simulation might show that it is."""
        return not self.met and (self.unbounded or self.margin > 0) and self.excess <= self.margin

    @property
    def relative(self) -> float:
        return self.excess / (abs(self.bound) or 1.0) if math.isfinite(self.excess) else self.excess


@dataclass(frozen=True)
class Candidate:
    """A design with its values.

    Attributes
    ----------
    problem : the one under which it was judged.
    key : the digest of `point`.
    evaluations : one for each scenario.
    scores : the objectives with signs that make less better; undefined ones are infinite.
    checks : one for each limit.
    violation : 0 if the design is feasible, and larger the further it is from that. Among unstable
        designs, it is least for the least overloaded.
    """

    problem: Problem = field(repr=False, compare=False)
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
    def unsettled(self) -> bool:
        return any(evaluation.unsettled for evaluation in self.evaluations)

    @property
    def broken(self) -> bool:
        """Whether it is unstable, or breaks a limit by more than a simulation's noise could explain."""
        return self.unstable or any(not check.met and not check.close for check in self.checks)

    @property
    def undecided(self) -> bool:
        """Whether only a longer simulation could tell if it meets the limits."""
        return not self.broken and any(check.close for check in self.checks)

    @property
    def replications(self) -> int:
        """How many it was simulated for, or 0 if it was not simulated."""
        return min(len(evaluation.samples) for evaluation in self.evaluations)

    @property
    def rank(self) -> tuple[float, ...]:
        """Sorts better designs first. Among equals, the one with more slack under its limits leads."""
        return self.violation, *self.scores, max((check.relative for check in self.checks), default=0.0)

    def no_worse_than(self, scores: Sequence[float]) -> bool:
        """Whether each of its scores is at most the one given."""
        return all(own <= other for own, other in zip(self.scores, scores, strict=True))


def reader(model: Model, metrics: Metrics) -> Callable[[Node], float]:
    """Looks up the leaves of a goal. An unbounded or undefined metric is NaN; a missing one is an error."""

    def read(leaf: Node) -> float:
        if leaf.op == "design":
            return float(model.design_values()[leaf.value])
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


def judge_limit(limit: Limit, model: Model, found: Evaluation, scenario: int = 0) -> Check:
    if found.absent:
        left, right = (without_classes(side, found.absent) for side in (limit.value, limit.bound))
        if not (left and right):
            return Check(
                math.nan,
                right.value if right and right.op == "number" else math.nan,
                -math.inf,
                True,
                scenario,
            )
        limit = replace(limit, value=left, bound=right)
    read = reader(model, found.rough_metrics)
    value, bound = float(limit.value.evaluate(read)), float(limit.bound.evaluate(read))
    excess = finite_or_worst(limit.sign * (value - bound))
    if abs(excess) <= 2 * math.ulp(bound) < math.inf:
        excess = 0.0  # the two sides were converted to the model's unit by different routes
    margin, unbounded = 0.0, False
    if found.samples and excess < math.inf:
        margin, unbounded = uncertainty(limit.excess, model, found), is_unresolved(limit.excess, found)
        unbounded = unbounded or found.unsettled
    met = not unbounded and (excess + margin < 0 or (excess + margin == 0 and not limit.strict))
    return Check(value, bound, excess, met, scenario, margin, unbounded)


def by_replication(node: Node, model: Model, found: Evaluation) -> Array:
    """A goal's value in each replication of a simulation."""
    node = without_classes(node, found.absent) or number(0)
    reads = [reader(model, sample) for sample in found.samples]
    return node.evaluate(lambda leaf: np.array([read(leaf) for read in reads])) + np.zeros(len(reads))


def uncertainty(node: Node, model: Model, found: Evaluation) -> float:
    """The 95% half-width of a simulated goal.

    It comes from the replications. Where they all agree, as for an event that was never seen, or where one
    leaves the goal undefined, it comes from the intervals of the metrics.
    """
    samples = by_replication(node, model, found)
    if np.isfinite(samples).all() and np.ptp(samples) > 0:
        return float(half_width(samples))
    read = reader(model, found.rough_metrics)

    def around(leaf: Node) -> tuple[float, float]:
        width = (lookup(found.half_widths or {}, *leaf.value) or 0.0) if leaf.op == "metric" else 0.0
        return read(leaf) - width, read(leaf) + width

    low, high = interval(node, around)
    widened = any(lookup(found.half_widths or {}, *each) for each in node.leaves("metric"))
    return min(float(high - low) / 2, 1e300) if widened else 0.0


def measure(wanted: Measure, model: Model, found: Evaluation) -> tuple[Value, Value]:
    """The measure's value and its 95% half-width. They are None where it is undefined."""
    read = reader(model, dict.fromkeys(wanted.metrics) | found.metrics)

    def one(node: Node) -> tuple[float | None, float | None]:
        if math.isnan(node.evaluate(read)):
            node = without_classes(node, found.absent) or node
        if not math.isfinite(value := float(node.evaluate(read))):
            return None, None
        return value, uncertainty(node, model, found) if found.samples else 0.0

    values, widths = zip(*map(one, wanted.nodes), strict=True)
    if wanted.per_class:
        return by_class(model.names, values), by_class(model.names, widths)
    return values[0], widths[0]


def rounding(node: Node, candidate: Candidate) -> float:
    """How far rounding in the metrics can move a goal. In a difference, that may be all of its value."""

    def blurred(read: Callable[[Node], float], leaf: Node) -> tuple[float, float]:
        return read(leaf) * (1 - ROUNDING), read(leaf) * (1 + ROUNDING)

    reads = [reader(candidate.model, each.rough_metrics) for each in candidate.evaluations]
    spans = [
        float(high - low) / 2 for low, high in (interval(node, partial(blurred, read)) for read in reads)
    ]
    return max((span for span in spans if span < math.inf), default=0.0)


def is_unresolved(node: Node, found: Evaluation) -> bool:
    """Whether the goal names a percentile whose tail the simulation saw too seldom."""
    return bool(found.unresolved) and any(
        name in found.unresolved.get(metric, ()) for metric, name in node.leaves("metric")
    )


def judge(problem: Problem, key: str, point: Point, model: Model, found: Sequence[Evaluation]) -> Candidate:
    """`found` has one evaluation for each scenario."""
    scores = tuple(
        problem.aggregate([_score(problem, objective, model, each) for each in found])
        for objective in problem.objectives
    )
    checks = tuple(_worst_check(limit, model, found) for limit in problem.limits)
    violation = sum(_violation(check) for check in checks if not check.met)
    # An objective whose tail was seen too seldom has no value to report, but more replications may give one.
    if any(is_unresolved(objective.value, each) for objective in problem.objectives for each in found):
        violation += SLIGHT
    # The objectives of a simulation that has not settled cannot be trusted either.
    if any(each.unsettled for each in found):
        violation += SLIGHT
    unstable = sum(len(each.unstable) for each in found)
    violation += HOPELESS * (unstable + scores.count(math.inf))
    if unstable:
        pairs = zip(problem.under_scenarios(model), found, strict=True)
        violation += math.log1p(max(scaled.present().overload() for scaled, each in pairs if each.unstable))
    return Candidate(problem, key, point, model, tuple(found), scores, checks, violation)


def _score(problem: Problem, objective: Objective, model: Model, found: Evaluation) -> float:
    """An objective's score in one scenario."""
    node = without_classes(objective.value, found.absent)
    if node is None:
        return problem.idle_score
    return finite_or_worst(objective.sign * node.evaluate(reader(model, found.rough_metrics)))


def _worst_check(limit: Limit, model: Model, found: Sequence[Evaluation]) -> Check:
    """The worst scenario is one that breaks the limit, or else one that is too close to tell."""
    checks = (judge_limit(limit, model, each, scenario) for scenario, each in enumerate(found))
    return max(checks, key=lambda check: (not check.met, not check.close, check.excess + check.margin))


def _violation(check: Check) -> float:
    """It grows with the logarithm of the excess, so that one badly broken limit does not hide the others."""
    at_worst = check.relative + check.margin / (abs(check.bound) or 1.0)
    return min(HOPELESS, max(SLIGHT, math.log1p(max(0.0, at_worst))))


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
        excess = math.asinh(max(-1e300, min(check.relative, 1e300)))
        # A database holds 512 characters of the name.
        constraints[f"{index}: {limit.text[:200]}"] = min(excess, 0.0) if check.met else max(excess, 1e-300)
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
