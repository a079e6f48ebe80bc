"""The best priority order by the multi-server formulas.

A class's metrics depend only on the set of classes above it. So if each goal splits by class, the
best order comes from a programme over subsets, or from filling the lowest rank first.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from queuewright.models.metrics import Metrics
from queuewright.models.multiserver import MultiserverModel
from queuewright.models.multiserver.formulas import Sums, class_measures
from queuewright.models.numerics.arrays import Array
from queuewright.optimize.goals.expressions import Node, combine, interval, number, pieces, scale, terms
from queuewright.optimize.problem import Problem

# These never rise with more servers, and never fall with more classes above.
MONOTONE = ("delay", "wait", "wait_served", "number", "waiting", "p_wait")
ORDER_FREE = ("loss", "blocked", "abandoned", "throughput", "idle", "utilization")


class Excess(NamedTuple):
    """Positive where a limit is broken. If the limit is strict, 0 breaks it too."""

    node: Node
    strict: bool


class BestOrder(NamedTuple):
    """The least score within the limits and its order; if there is none, inf and the nearest order."""

    score: float
    order: list[int]


class _Option(NamedTuple):
    """One class in the lowest free rank. The least option is the best, and ties keep the listed order."""

    breaks_a_limit: bool
    counts_in_score: bool
    cost: float
    worst_excess: float
    places_from_the_end: int


@dataclass(frozen=True)
class ByClass:
    """A score as `shared` plus the sum, or the maximum, of one part for each class.

    `excesses` has the limits by class, and `shared_excesses` those that the order does not affect.
    """

    shared: Node
    parts: dict[str, list[Node]]
    additive: bool
    excesses: dict[str, list[Excess]]
    shared_excesses: list[Excess]

    @property
    def fills_from_below(self) -> bool:
        """Whether the lowest-first rule is exact: no sum, and nothing improves by moving down."""
        nodes = [node for group in self.parts.values() for node in group]
        limits = [node for group in self.excesses.values() for node, _ in group]
        return not (self.additive and len(self.parts) > 1) and all(
            not classes_in(term) or (factor >= 0 and term.op == "metric" and term.value[0] in MONOTONE)
            for node in nodes + limits
            for factor, term in terms(node)
        )


def classes_in(node: Node) -> set[str]:
    return {name for metric, name in node.leaves("metric") if metric not in ORDER_FREE}


def split_by_class(score: Node, problem: Problem, model: MultiserverModel) -> ByClass | None:
    rates = model.arrival_rates()
    known = {"throughput": rates} | dict.fromkeys(("loss", "blocked", "abandoned"), dict.fromkeys(rates, 0.0))

    def constant(leaf: Node) -> Node:
        return (
            number(known[leaf.value[0]][leaf.value[1]])
            if leaf.op == "metric" and leaf.value[0] in known
            else leaf
        )

    def opened(node: Node) -> list[Node]:
        return pieces(node.substitute(constant))

    excesses: dict[Any, list[Excess]] = {}
    for limit in problem.limits:
        for piece in opened(scale(1 / limit.unit, limit.excess)):
            if len(names := classes_in(piece)) > 1:
                return None
            excesses.setdefault(next(iter(names), None), []).append(Excess(piece, limit.strict))
    maxima = opened(score)
    additive = len(maxima) == 1
    parts: dict[Any, list[Node]] = {}
    for node in [scale(*term) for term in terms(maxima[0])] if additive else maxima:
        if len(names := classes_in(node)) > 1:
            return None
        parts.setdefault(next(iter(names), None), []).append(node)
    shared = combine("+" if additive else "max", *parts.pop(None, [number(0 if additive else -math.inf)]))
    shared_excesses = excesses.pop(None, [])
    return ByClass(shared, parts, additive, excesses, shared_excesses)


class OrderSearch:
    """Orders of one model's classes. Scores are lower bounds for `fewest` servers and up."""

    def __init__(self, model: MultiserverModel, method: str, goals: ByClass, fewest: int) -> None:
        self._model, self._goals, self._fewest = model, goals, fewest
        self._method, self._estimate_b = method, method == "formula-b"
        self._own = model.loads().sums
        self._everyone = Sums.of(model.servers, *self._own.sum(1)[:, None])

    @functools.cached_property
    def _overall(self) -> Metrics:
        return self._model.evaluate(self._method).metrics

    def _least(self, node: Node, found: dict[str, Array]) -> Any:
        most = self._model.servers

        def read(leaf: Node) -> tuple[Any, Any]:
            if leaf.op == "design":
                return float(self._fewest), float(most)
            metric = leaf.value[0]
            value: Any
            if metric in ORDER_FREE:
                value = self._overall[metric]
            else:
                value = np.nan_to_num(found[metric], nan=0.0, posinf=np.inf)
            if self._fewest == most:
                return value, value
            return (value if metric in (*MONOTONE, "utilization") else 0.0), np.inf

        if self._fewest < most:
            return interval(node, read)[0]
        value = node.evaluate(lambda leaf: read(leaf)[0])
        return value if node.op == "number" else np.where(np.isfinite(value), value, np.inf)

    def _judge(self, k: int, above: Sums, through: Sums) -> tuple[Array, Array, Array]:
        """Class k below each of several sets: its cost, its worst excess, and whether it is allowed."""
        model, goals = self._model, self._goals
        own = Sums(*self._own[:, k, None])
        found = class_measures(
            model.scheduling(), self._estimate_b, model.servers, own, above, through, self._everyone
        )
        zero = np.zeros(len(above.rate))
        parts = [self._least(node, found) + zero for node in goals.parts.get(model.names[k], [])]
        cost = np.sum(parts or [zero], 0) if goals.additive else np.max(parts or [zero - np.inf], 0)
        worst, allowed = zero - np.inf, zero == 0
        for node, strict in goals.excesses.get(model.names[k], []):
            excess = self._least(node, found)
            worst, allowed = np.maximum(worst, excess), allowed & ((excess < 0) if strict else (excess <= 0))
        return cost, worst, allowed

    def best(self, free: bool) -> tuple[float, list[int]]:
        """As in `BestOrder`. Unless `free`, the order stays as listed."""
        count, goals = len(self._model.classes), self._goals
        if self._model.loads().stable < count:
            return math.inf, list(range(count))
        if free and not goals.fills_from_below:
            score, order = self._by_subsets()
            order = order if score < math.inf else self._lowest_first(free)[1]
        else:
            score, order = self._lowest_first(free)
        for node, strict in goals.shared_excesses:
            if (excess := self._least(node, {})) > 0 or (strict and excess == 0):
                return math.inf, order
        if score == math.inf:
            return score, order
        shared = float(self._least(goals.shared, {}))
        return shared + score if goals.additive else max(shared, score), order

    def _lowest_first(self, free: bool) -> tuple[float, list[int]]:
        """Give the lowest free rank to the class that suffers least there, or keep the listed order."""
        servers, left = self._model.servers, list(range(len(self._model.classes)))
        names = self._model.names
        costs: list[float] = []
        order: list[int] = []
        while left:
            choices = left if free else left[-1:]
            sets = [left] + [[other for other in left if other != k] for k in choices]
            sums = Sums.of(servers, *np.transpose([self._own[:, each].sum(1) for each in sets]))
            judged = [self._judge(k, sums[n + 1 : n + 2], sums[:1]) for n, k in enumerate(choices)]
            options = [
                _Option(
                    breaks_a_limit=not allowed[0],
                    counts_in_score=bool(allowed[0]) and names[k] in self._goals.parts,
                    cost=float(cost[0]) if allowed[0] else math.inf,
                    worst_excess=float(worst[0]),
                    places_from_the_end=len(names) - k,
                )
                for k, (cost, worst, allowed) in zip(choices, judged, strict=True)
            ]
            best = min(options)
            lowest = choices[options.index(best)]
            costs.append(best.cost)
            order.insert(0, lowest)
            left.remove(lowest)
        if math.inf in costs:
            return math.inf, order
        return sum(costs) if self._goals.additive else max(costs), order

    def _by_subsets(self) -> tuple[float, list[int]]:
        """f(A) is the best, over the class k ranked last in A, of f(A - k) and k's cost below A - k."""
        count = len(self._model.classes)
        totals = np.zeros((3, 1))
        for k in range(count):
            totals = np.c_[totals, totals + self._own[:, k, None]]
        sums = Sums.of(self._model.servers, *totals)
        subsets = np.arange(1 << count)
        sizes = np.bitwise_count(subsets)
        join: Callable[..., Array] = np.add if self._goals.additive else np.maximum
        best = np.r_[0.0 if self._goals.additive else -np.inf, np.full(len(subsets) - 1, np.inf)]
        last = np.zeros(len(subsets), np.int8)
        for size in range(count):
            layer = subsets[(sizes == size) & (best < np.inf)]
            for k in range(count):
                above = layer[layer & (1 << k) == 0]
                through = above | (1 << k)
                cost, _, allowed = self._judge(k, sums[above], sums[through])
                with np.errstate(invalid="ignore"):
                    value = join(best[above], np.where(allowed, cost, np.inf))
                better = value < best[through]
                best[through[better]], last[through[better]] = value[better], k
        order: list[int] = []
        subset = len(subsets) - 1
        while subset and best[-1] < np.inf:
            order.insert(0, int(last[subset]))
            subset ^= 1 << order[0]
        return float(best[-1]), order or list(range(count))


def best_order(model: MultiserverModel, method: str, goals: ByClass, fewest: int, free: bool) -> BestOrder:
    return BestOrder(*OrderSearch(model, method, goals, fewest).best(free))
