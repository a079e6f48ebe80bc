"""The servers and the room, by branch and bound.

A box holds a range of server counts and a range of rooms, for one order and discipline. A metric with a known
trend along both lies between its values at two corners of the box, and any other within its natural range.
That bounds the goals. The box with the least bound is halved, until none can meet the limits and beat what
is known. With trends this is bisection. Without them the designs are tried from the cheapest up.
"""

from __future__ import annotations

import heapq
import itertools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

from queuewright.models.methods import BY_JOBS, LOG, PATIENCE, PHASES, ROOM
from queuewright.optimize.algorithms import generic
from queuewright.optimize.candidates import ROUNDING, Candidate, reader
from queuewright.optimize.families.multiserver.trends import RISES, at_least_without_priorities, trend
from queuewright.optimize.fronts import best_of
from queuewright.optimize.goals.expressions import Node, combine, interval, scale, without_classes
from queuewright.optimize.problem import Problem
from queuewright.optimize.search import Search
from queuewright.optimize.space.designs import Point
from queuewright.optimize.strategy import Strategy

SIZES = ("servers", "capacity", "waiting_room")
# Orders and disciplines that each get boxes of their own: those of six classes, or of three if simulated.
MOST_SETTINGS, MOST_SIMULATED_SETTINGS = 720, 6
# Designs after which a search that simulates leaves the rest to its confirmation.
MOST_SIMULATED = 120


class Box(NamedTuple):
    """`low` and `high` are positions along each size that varies. Boxes sort by `bound`, on the scores."""

    bound: tuple[float, ...]
    serial: int
    setting: Point
    low: tuple[int, ...]
    high: tuple[int, ...]


class Sizing:
    """The search for one problem."""

    def __init__(self, search: Search) -> None:
        self._search, self._problem = search, search.problem
        space = search.problem.space
        self._levels: dict[str, Any] = {d.name: d.values() for d in space.dimensions if d.name in SIZES}
        self._simulated = search.problem.by_jobs
        self._serial = itertools.count()

    def run(self) -> bool:
        """Returns whether every design was evaluated or ruled out."""
        problem, search = self._problem, self._search
        budget = problem.settings.trials or (MOST_SIMULATED if self._simulated else generic.ENUMERABLE)
        budget = budget if self._simulated else max(budget, generic.ENUMERABLE)
        low, high = (0,) * len(self._levels), tuple(len(each) - 1 for each in self._levels.values())
        least = (-math.inf,) * len(problem.objectives)
        settings = list(problem.space.without(*SIZES).points())
        boxes = [Box(least, next(self._serial), setting, low, high) for setting in settings]
        front: list[Candidate] = []
        seen = 0
        while boxes and seen < budget:
            if len(judged := search.seen()) > seen:
                front, seen = best_of([*front, *judged[seen:]]), len(judged)
            box = heapq.heappop(boxes)
            if _beaten(box.bound, front) or (bound := self._bound(box)) is None or _beaten(bound, front):
                continue
            if all(b - a <= 1 for a, b in zip(box.low, box.high, strict=True)):
                search.evaluate(self._point(box, at) for at in self._corners(box))
                continue
            for half in self._halves(box):
                by_price = self._bound(half, by_trends=False)
                if by_price is not None:
                    heapq.heappush(boxes, half._replace(bound=tuple(map(max, bound, by_price))))
        if not best_of(search.seen()):
            whole = Box(least, 0, settings[0], low, high)
            search.evaluate(self._point(whole, at) for at in self._corners(whole))
        return not boxes

    @staticmethod
    def _corners(box: Box) -> Iterator[tuple[int, ...]]:
        return itertools.product(*({a: 0, b: 0} for a, b in zip(box.low, box.high, strict=True)))

    def _point(self, box: Box, at: tuple[int, ...]) -> Point:
        point = box.setting | {
            key: levels[k] for (key, levels), k in zip(self._levels.items(), at, strict=True)
        }
        return {each.name: point[each.name] for each in self._problem.space.dimensions}

    def _halves(self, box: Box) -> Iterator[Box]:
        """They share their middle, so that each split costs the fewest new corners."""
        axis = max(range(len(box.low)), key=lambda k: box.high[k] - box.low[k])
        middle = (box.low[axis] + box.high[axis]) // 2
        yield box._replace(serial=next(self._serial), high=(*box.high[:axis], middle, *box.high[axis + 1 :]))
        yield box._replace(serial=next(self._serial), low=(*box.low[:axis], middle, *box.low[axis + 1 :]))

    def _bound(self, box: Box, by_trends: bool = True) -> tuple[float, ...] | None:
        """Scores that no feasible design in the box beats; None if it holds no such design."""
        problem = self._problem
        models: dict[tuple[int, ...], Any] = {
            at: problem.space.build(self._point(box, at)) for at in self._corners(box)
        }
        largest: list[Any] = [each.present() for each in problem.under_scenarios(models[box.high])]
        if any(each.surely_unstable() for each in largest):
            return None
        sizes = [each.design_values() for each in models.values()]

        def least(node: Node, scenario: int, otherwise: float) -> float:
            def read(leaf: Node) -> tuple[float, float]:
                if leaf.op == "design":
                    return min(each[leaf.value] for each in sizes), max(each[leaf.value] for each in sizes)
                if leaf.value[0] == "utilization" and largest[scenario].can_lose():
                    low, high = interval(_utilization(largest[scenario]), read)
                    return low * (1 - ROUNDING), min(1.0, high * (1 + ROUNDING))
                natural = 0.0, 1.0 if largest[0].metric_named(leaf.value[0]).probability else math.inf
                known = self._range(box, largest[scenario], leaf, scenario) if by_trends else natural
                low, high = (end if math.isnan(x) else x for x, end in zip(known, natural, strict=True))
                return min(low, high), max(low, high)

            kept = without_classes(node, problem.absent[scenario])
            return float(interval(kept, read)[0]) if kept else otherwise

        scenarios = range(len(largest))
        if any(least(limit.excess, k, -1.0) > 0 for limit in problem.limits for k in scenarios):
            return None
        return tuple(
            problem.aggregate([least(each.score, k, problem.idle_score) for k in scenarios])
            for each in problem.objectives
        )

    def _range(self, box: Box, largest: Any, leaf: Node, scenario: int) -> tuple[float, float]:
        """The least and the greatest value of a metric in the box; NaN where nothing is known."""
        problem, (metric, name) = self._problem, leaf.value
        if ends := self._ends(box, largest, metric):
            low, high = (self._value(self._point(box, at), leaf, scenario) for at in ends)
            return low, high
        plain = at_least_without_priorities(largest.queue(), metric, name) and largest.without_priorities()
        if plain and problem.method == "exact" and (ends := self._ends(box, plain, metric)):
            model = problem.under_scenarios(problem.space.build(self._point(box, ends[0])))[scenario]
            found = model.replace(discipline=plain.discipline).evaluate("exact")
            return reader(model, found.metrics)(leaf) * (1 - ROUNDING), math.nan
        return math.nan, math.nan

    def _ends(self, box: Box, largest: Any, metric: str) -> tuple[tuple[int, ...], ...]:
        """The corners at which a metric is least and greatest, or none if that is not known."""
        queue, ends = largest.queue(), []
        for key, low, high in zip(self._levels, box.low, box.high, strict=True):
            way = RISES if low == high else trend(queue, metric, key, bool(largest.capacity), self._simulated)
            if way is None:
                return ()
            ends.append((low, high) if way == RISES else (high, low))
        return tuple(zip(*ends, strict=True))

    def _value(self, point: Point, leaf: Node, scenario: int) -> float:
        """NaN for a design that is unstable or has no values."""
        problem = self._problem
        if any(
            each.present().surely_unstable() for each in problem.under_scenarios(problem.space.build(point))
        ):
            return math.nan
        [found] = self._search.evaluate([point])
        return reader(found.model, found.evaluations[scenario].rough_metrics)(leaf)


def _utilization(model: Any) -> Node:
    """The work served for each server. Where jobs are lost, only the throughputs have a trend."""
    pairs = zip(model.names, model.services(), strict=True)
    work = (scale(law.first_moment, Node("metric", value=("throughput", name))) for name, law in pairs)
    return combine("/", combine("+", *work), Node("design", value="servers"))


def _beaten(bound: tuple[float, ...], front: list[Candidate]) -> bool:
    return any(all(score <= least for score, least in zip(each.scores, bound, strict=True)) for each in front)


def run(search: Search) -> None:
    search.begin("Searching servers and room")
    finished, findings = Sizing(search).run(), search.findings
    if search.problem.by_jobs:
        findings.how = f"The sizes were narrowed down by {search.problem.method}, taking more to be better."
    elif finished:
        findings.exhausted = True
        findings.how = "Every design was either evaluated, or ruled out by its cost or by a proved trend."
    else:
        generic.run(search)


def _objection(problem: Problem) -> str | None:
    if not any(each.name in SIZES for each in problem.space.dimensions):
        return "needs the servers or the room to vary"
    most = MOST_SIMULATED_SETTINGS if problem.by_jobs else MOST_SETTINGS
    if problem.space.without(*SIZES).size > most:
        return f"takes at most {most} orders and disciplines"
    if problem.by_jobs and len(problem.objectives) > 1:
        return "does not simulate a front"
    return None


SIZING = Strategy(
    name="the search over servers and room",
    run=run,
    methods=("exact", "formula", "formula-b", *BY_JOBS),
    handles=(PHASES, LOG, ROOM, PATIENCE),
    varies=(*SIZES, "discipline", "order"),
    absent_classes=True,
    objection=_objection,
)
