"""Priority order under switchover times.

A class's delay depends on the order of the classes above it, not only on their set. Local moves find
good orders; then the tree of prefixes is walked, with pruning, where that is affordable.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from queuewright.models.switchover.model import ALGORITHMS
from queuewright.optimize.algorithms import generic
from queuewright.optimize.algorithms.sampling import sample_space
from queuewright.optimize.families.switchover.orders import OrderGoals, judge_orders, walk
from queuewright.optimize.fronts import FRONT_DESIGNS, best_of, nondominated, thin
from queuewright.optimize.proofs import Proof
from queuewright.optimize.search import Search
from queuewright.optimize.space.designs import Point
from queuewright.optimize.space.dimensions import Order
from queuewright.optimize.strategy import Strategy

# Up to ALWAYS classes the walk is sure to end. Up to TRIED it may, within BUDGET prefixes.
ALWAYS, TRIED, BUDGET = 9, 12, 1_200_000
# The work of the local moves, counted as classes placed.
MOVE_WORK = 1_200_000
# A space this small is enumerated, which is as quick and gives the report every design.
SMALL_SPACE = 48
# Beginnings walked at once. It is fixed, so that the pruning does not depend on the number of cores.
WALKS = 4


class ScoredOrder(NamedTuple):
    scores: list[float]
    order: list[int]


@dataclass(frozen=True)
class Move:
    """The best of an order and its neighbours, how many those were, and their front."""

    order: list[int]
    tried: int
    front: list[ScoredOrder]


def run(search: Search) -> Proof:
    problem, space = search.problem, search.problem.space
    if space.size <= SMALL_SPACE:
        return generic.run(search)
    count = len(space.base.classes)
    settings = list(space.without("order").points())
    goals = [
        OrderGoals(
            tuple(each.queue() for each in problem.under_scenarios(space.base.replace(**setting))),  # type: ignore[attr-defined]
            tuple(objective.score for objective in problem.objectives),
            problem.limits,
            problem.mean_shares,
            tuple(problem.scored),
        )
        for setting in settings
    ]
    if count > ALWAYS:
        sample_space(search)
    search.begin("Moving classes")
    for setting, each in zip(settings, goals, strict=True):
        _move(search, setting, each, MOVE_WORK / len(settings) / len(problem.shares))
    if count <= TRIED:
        search.begin("Walking the tree of orders")
        if _walk_all(search, settings, goals):
            how = "Every order was either evaluated or ruled out by a bound on its beginning."
            return search.proof(how, exhaustive=True)
    return search.proof("optuna and local moves searched the orders.")


def _walk_all(search: Search, settings: Sequence[Point], goals: Sequence[OrderGoals]) -> bool:
    count = len(search.problem.space.base.classes)
    starts = (
        [[a] for a in range(count)]
        if count < ALWAYS
        else [[a, b] for a in range(count) for b in range(count) if a != b]
    )
    tasks = [
        (setting, each, start) for setting, each in zip(settings, goals, strict=True) for start in starts
    ]
    left = math.inf if count <= ALWAYS else BUDGET / len(goals[0].queues)
    for first in range(0, len(tasks), WALKS):
        group = tasks[first : first + WALKS]
        known = [each.scores for each in best_of(search.seen())]
        # Early beginnings are the least pruned, but one that needs many times its share is a bad sign.
        share = int(min(left * min(0.25, 6 / (len(tasks) - first)), 1e9))
        found = search.executor.steps(walk, [(each, start, known, share) for _, each, start in group])
        for (setting, _, _), result in zip(group, found, strict=True):
            search.evaluate(setting | {"order": order} for order in result.orders)
            left -= result.spent
        if not all(result.complete for result in found):
            return False
    return True


def step(
    goals: OrderGoals, order: list[int], reach: int, weights: Sequence[float], origin: Sequence[float]
) -> Move:
    """One step of a descent on the largest weighted score."""
    listed = np.array([order, *Order("order", len(order)).neighbours(order, reach)])
    violation, scores = judge_orders(goals, listed)
    used = np.array(weights) > 0
    merit = ((scores[:, used] - np.array(origin)[used]) * np.array(weights)[used]).max(1)
    feasible = np.flatnonzero(violation == 0)
    front = feasible[nondominated(scores[feasible])]
    best = np.lexsort((merit, violation))[0]
    scored = [ScoredOrder(scores[k].tolist(), listed[k].tolist()) for k in front]
    return Move(listed[best].tolist(), len(listed), scored)


def _rising(values: list[float]) -> list[int]:
    """The order that puts the class with the least value first."""
    return sorted(range(len(values)), key=values.__getitem__)


def _move(search: Search, setting: Point, goals: OrderGoals, work: float) -> None:
    """Descents from rule-of-thumb orders and the best sampled ones; on a front, in several directions."""
    classes = goals.queues[0].classes
    count, objectives = len(classes), len(goals.scores)
    archive: list[ScoredOrder] = []

    def descend(order: list[int], weights: Sequence[float], origin: Sequence[float], allowed: float) -> None:
        reach = 2
        while allowed > 0:
            [found] = search.executor.steps(step, [(goals, order, reach, weights, origin)], "here")
            allowed -= found.tried * count
            archive.extend(found.front)
            if found.order == order and (reach >= count or count**3 > 2 * work):
                break
            # With no better neighbour the descent looks further, and after a move it looks nearby again.
            reach = min(count, 4 * reach) if found.order == order else 2
            order = found.order
        search.evaluate([setting | {"order": order}])

    def leader(weights: Sequence[float], origin: Sequence[float]) -> list[int]:
        mine = [c for c in search.seen() if c.point == setting | {"order": c.point["order"]}]
        best = min(
            mine,
            key=lambda c: (
                c.violation,
                max(w * (s - o) for w, s, o in zip(weights, c.scores, origin, strict=True) if w),
            ),
        )
        return list(best.point["order"])

    by_service = _rising([each.service.first_moment for each in classes])
    by_service_and_switch = _rising(
        [each.service.first_moment + each.switch.first_moment for each in classes]
    )
    by_rate = _rising([each.arrival_rate for each in classes])
    starts = [by_service, by_service_and_switch, by_rate]
    search.evaluate(setting | {"order": order} for order in starts)
    zero = [0.0] * objectives
    share = work / (2 if objectives == 1 else 2 * objectives)
    for weights in np.eye(objectives).tolist():
        first = leader(weights, zero)
        descend(first, weights, zero, share)
        if objectives == 1:
            second = next((each for each in (by_service_and_switch, by_service) if each != first), by_rate)
            descend(second, weights, zero, share)
    if objectives == 1 or not archive:
        return
    scores = np.array([row.scores for row in archive])
    scores = scores[nondominated(scores)]
    origin, spans = scores.min(0), np.where(np.ptp(scores, axis=0) > 0, np.ptp(scores, axis=0), 1.0)
    generator = np.random.default_rng(search.problem.settings.seed)
    for direction in generator.dirichlet(np.full(objectives, 2.0), 8 if count > ALWAYS else 0):
        weights = (direction / spans).tolist()
        descend(leader(weights, origin.tolist()), weights, origin.tolist(), work / 16)
    archive = [
        row for row, kept in zip(archive, nondominated([row.scores for row in archive]), strict=True) if kept
    ]
    archive.sort()
    placed = (np.array([row.scores for row in archive]) - origin) / spans
    search.evaluate(setting | {"order": archive[k].order} for k in thin(placed, FRONT_DESIGNS))


STRATEGY = Strategy(
    name="the search over beginnings of orders",
    run=run,
    methods=ALGORITHMS,
    handles=(),
    varies=("order", "interrupted"),
    objection=lambda problem: None if problem.space.find(Order) else "needs the order to vary",
)
STRATEGIES = (STRATEGY,)
