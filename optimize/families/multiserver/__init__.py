"""Server count and priority order by the structure of the multi-server formulas.

Waiting never grows with more servers, so a range of counts is bounded by the metrics at its top and the
price of its bottom. Splitting ranges by that bound is bisection when the goal is the fewest servers.
"""

from __future__ import annotations

import functools
import heapq
import math
from collections.abc import Callable
from typing import cast

import numpy as np

from queuewright.models.disciplines import CLASSICAL
from queuewright.models.multiserver import MultiserverModel
from queuewright.models.multiserver.model import FORMULA, FORMULA_B
from queuewright.optimize.algorithms import generic
from queuewright.optimize.buffers.strategies import BY_ESTIMATES, EXACTLY
from queuewright.optimize.families.multiserver.orders import ByClass, best_order, classes_in, split_by_class
from queuewright.optimize.families.multiserver.rosters import ROSTERING
from queuewright.optimize.families.multiserver.schedulers import TUNING
from queuewright.optimize.families.multiserver.sizing import SIZING
from queuewright.optimize.goals.expressions import Node
from queuewright.optimize.proofs import Proof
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


def run(search: Search) -> Proof:
    problem, space = search.problem, search.problem.space
    if space.size <= SMALL_SPACE:
        return generic.run(search)
    structure = _Structure(search)
    # The objectives that the order affects. With several, or with scenarios, each gives only a start.
    scores = [each.score for each in problem.objectives if classes_in(each.value)]
    scores = scores or [problem.objectives[0].score]
    usable = [goals for goals in map(structure.by_class, scores) if goals]
    can_prove = len(usable) == len(scores) == 1 and len(problem.shares) == 1
    if not can_prove and generic.enumerable(problem):
        return generic.run(search)
    if not can_prove and not SIZING.refusal(problem):
        return SIZING.run(search)
    search.begin("Searching servers and orders")
    covered = [structure.search(goals) for goals in usable]
    if not usable and space.find(Order):
        means = [law.first_moment for law in space.base.services()]
        search.evaluate([space.start | {"order": sorted(range(len(means)), key=means.__getitem__)}])
    if can_prove and all(covered):
        how = "Every server count and order was either evaluated or ruled out by the formulas' structure."
        return search.proof(how, exhaustive=True)
    return generic.run(search)


class _Structure:
    """The best order for each server count and discipline, under the problem's last scenario."""

    def __init__(self, search: Search) -> None:
        self._search, self._problem = search, search.problem
        space = search.problem.space
        self._model = cast(MultiserverModel, self._problem.under_scenarios(space.base)[-1])
        self._free_order = space.find(Order) is not None
        varied = [list(each.values()) for each in space.dimensions if each.name == "servers"]
        self._counts = varied[0] if varied else [self._model.servers]
        self._settings = list(space.without("servers", "order").points())

    def by_class(self, score: Node) -> ByClass | None:
        """The goals split by class. None if they do not split, or if the classes are too many for that."""
        goals = split_by_class(score, self._problem, self._model)
        few = len(self._model.classes) <= MOST_SUBSET_CLASSES
        return goals if goals and (few or goals.fills_from_below or not self._free_order) else None

    def search(self, goals: ByClass) -> bool:
        """Evaluate the best designs for these goals. Returns whether every server count was considered."""
        count = len(self._counts)
        if len(self._problem.objectives) == 1:
            self._search.evaluate(_split_ranges(functools.partial(self._solve, goals), self._settings, count))
            return True
        classes = len(self._model.classes)
        subsets = classes * 2.0 ** min(classes, 30) if self._free_order else 0
        work = count * len(self._settings) * (OVERHEAD + subsets)
        chosen = np.linspace(0, count - 1, max(2, int(count * min(1, MOST_FRONT_WORK / work))))
        for k in dict.fromkeys(chosen.round().astype(int).tolist()):
            self._search.evaluate([self._solve(goals, setting, k, k)[1] for setting in self._settings])
        return len(chosen) >= count

    def _solve(self, goals: ByClass, setting: Point, low: int, high: int) -> tuple[float, Point]:
        """A bound for the counts at positions `low` to `high`, and the best design at `high`."""
        design = self._model.replace(**setting, servers=self._counts[high])
        task = design, self._problem.method, goals, self._counts[low], self._free_order
        [best] = self._search.executor.steps(best_order, [task], "here")
        point = setting | {"servers": self._counts[high], "order": best.order}
        return best.score, {each.name: point[each.name] for each in self._problem.space.dimensions}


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
    disciplines=CLASSICAL,
    varies=("servers", "discipline", "order"),
    objection=lambda problem: "works on means alone" if problem.direct_tails else None,
)
STRATEGIES = (ROSTERING, STRATEGY, EXACTLY, BY_ESTIMATES, SIZING, TUNING)
