"""Server count and priority order by the structure of the multi-server formulas.

Waiting never grows with more servers, so a range of counts is bounded by the metrics at its top and the
price of its bottom. Splitting ranges by that bound is bisection when the goal is the fewest servers.
"""

from __future__ import annotations

import functools
import heapq
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from queuewright.models.multiserver import MultiserverModel
from queuewright.models.multiserver.model import FORMULA, FORMULA_B
from queuewright.optimize.algorithms import generic
from queuewright.optimize.families.multiserver.orders import ByClass, best_order, classes_in, split_by_class
from queuewright.optimize.families.multiserver.sizing import SIZING
from queuewright.optimize.search import Search
from queuewright.optimize.space.designs import Point
from queuewright.optimize.space.dimensions import Order
from queuewright.optimize.strategy import Strategy

# The programme over subsets holds 2^classes entries: some seconds and 100 MB at this many.
MOST_SUBSET_CLASSES = 20
# A space this small is enumerated, which is as quick and gives the report every design.
SMALL_SPACE = 200
# On a front: the subsets weighed over all server counts, a few seconds' worth. A count costs OVERHEAD more.
MOST_FRONT_WORK, OVERHEAD = 3e7, 1e4


def run(search: Search) -> None:
    problem, space = search.problem, search.problem.space
    base, order = space.base, space.find(Order)
    assert isinstance(base, MultiserverModel)
    if space.size <= SMALL_SPACE:
        return generic.run(search)
    varied = [list(each.values()) for each in space.dimensions if each.name == "servers"]
    counts = varied[0] if varied else [base.servers]
    settings = list(space.without("servers", "order").points())
    # The objectives that the order affects. With several, or with scenarios, each gives only a start.
    ordered = [each.score for each in problem.objectives if classes_in(each.value)] or [
        problem.objectives[0].score
    ]
    model: Any = problem.under_scenarios(base)[-1]
    splits = [split_by_class(score, problem, model) for score in ordered]
    usable = [
        goals
        for goals in splits
        if goals and (not order or goals.fills_from_below or len(base.classes) <= MOST_SUBSET_CLASSES)
    ]
    proves = len(usable) == len(ordered) == 1 and len(problem.shares) == 1
    if not proves and generic.enumerable(problem):
        return generic.run(search)
    if not proves and not SIZING.refusal(problem):
        return SIZING.run(search)
    search.begin("Searching servers and orders")

    def solve(goals: ByClass, setting: Point, low: int, high: int) -> tuple[float, Point]:
        design = model.replace(**setting, servers=counts[high])
        [best] = search.executor.steps(
            best_order, [(design, problem.method, goals, counts[low], bool(order))], "here"
        )
        point = setting | {"servers": counts[high], "order": best.order}
        return best.score, {dimension.name: point[dimension.name] for dimension in space.dimensions}

    starts: list[Point] = []
    for goals in usable:
        if len(problem.objectives) == 1:
            starts += _split_ranges(functools.partial(solve, goals), settings, len(counts))
            continue
        work = (
            len(counts)
            * len(settings)
            * (OVERHEAD + len(base.classes) * 2.0 ** min(len(base.classes), 30) * bool(order))
        )
        chosen = np.linspace(0, len(counts) - 1, max(2, int(len(counts) * min(1, MOST_FRONT_WORK / work))))
        proves &= len(chosen) >= len(counts)
        for k in dict.fromkeys(chosen.round().astype(int).tolist()):
            search.evaluate([solve(goals, setting, k, k)[1] for setting in settings])
    if order and not usable:
        quickest = sorted(range(len(base.classes)), key=lambda k: base.classes[k].service.first_moment)
        starts.append(space.start | {"order": quickest})
    search.evaluate(starts)
    if proves:
        search.findings.exhausted = True
        search.findings.how = (
            "Every server count and order was either evaluated or ruled out by the formulas' structure."
        )
    else:
        generic.run(search)


def _split_ranges(
    solve: Callable[[Point, int, int], tuple[float, Point]], settings: list[Point], counts: int
) -> list[Point]:
    """The best design of each setting, and those with a server more or less for a simulation to weigh."""
    points = []
    for setting in settings:
        queue = [(solve(setting, 0, counts - 1)[0], 0, counts - 1)]
        while queue[0][0] < math.inf and queue[0][1] < queue[0][2]:
            _, low, high = heapq.heappop(queue)
            middle = (low + high) // 2
            for part in ((low, middle), (middle + 1, high)):
                heapq.heappush(queue, (solve(setting, *part)[0], *part))
        at = queue[0][1] if queue[0][0] < math.inf else counts - 1
        points += [solve(setting, k, k)[1] for k in (at, at - 1, at + 1) if 0 <= k < counts]
    return points


STRATEGY = Strategy(
    name="the search by the formulas' structure",
    run=run,
    methods=(FORMULA.name, FORMULA_B.name),
    handles=(),
    varies=("servers", "discipline", "order"),
    objection=lambda problem: "works on means alone" if problem.direct_tails else None,
)
STRATEGIES = (STRATEGY, SIZING)
