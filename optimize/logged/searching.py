"""The best design under one problem whose designs are replayed.

A replay is exact for its jobs but moves in small steps, and costs in proportion to the log. So a strategy
only narrows the space down, and a walk in steps that are large enough to feel the trend does the rest.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial

from queuewright.models.base import Model
from queuewright.optimize.algorithms import generic
from queuewright.optimize.algorithms.local import Aim, descend, line_search, minimise_reals, widen_front
from queuewright.optimize.families import choose_strategy
from queuewright.optimize.fronts import best_of
from queuewright.optimize.goals.expressions import Node, interval
from queuewright.optimize.problem import Problem
from queuewright.optimize.search import Search
from queuewright.optimize.space.designs import Point
from queuewright.optimize.space.dimensions import Scheme

# Jobs that one walk may replay, some ten seconds' worth, and the fewest and the most designs that it gets.
WALK_JOBS, FEWEST_DESIGNS, MOST_DESIGNS = 100_000_000, 60, 600
# Slopes are taken over this share of a real range, which moves enough jobs for their jumps to average out.
SLOPE_STEP, SLOPE_ITERATIONS = 0.01, 12
# A proof lists a space of at most this size, and replays at most this many of its designs.
MOST_LISTED, MOST_PROVED = 20_000, 2000


def _affordable(problem: Problem) -> float:
    return WALK_JOBS / len(problem.space.base.log.recording) / len(problem.shares)


def search_replays(search: Search, starts: Sequence[Point] = ()) -> None:
    """`starts` are the best designs of a problem much like this one. They take the place of sampling."""
    problem = search.problem
    strategy = choose_strategy(problem)
    search.evaluate(starts)
    if not starts or strategy is not generic.STRATEGY or generic.enumerable(problem):
        strategy.run(search)
    if search.findings.exhausted or problem.space.find(Scheme):  # a scheme's strategy does its own walk
        return
    budget = int(min(max(_affordable(problem), FEWEST_DESIGNS), MOST_DESIGNS))
    for aim in map(Aim, range(len(problem.objectives))):
        best = min(search.seen(), key=aim.rank)
        if problem.space.free:
            best = minimise_reals(search, best, aim, SLOPE_ITERATIONS, SLOPE_STEP)
        if not aim.axis:
            best = line_search(search, best, reals=True)
        # The other strategies have already been over the whole range of the counts.
        descend(search, best, aim, budget, 64 if strategy is generic.STRATEGY else 1)
    if len(problem.objectives) > 1:
        widen_front(search, budget, reach=2)


def try_the_rest(search: Search) -> None:
    """Replay every design that its price does not rule out, if they are few. No trend is assumed."""
    problem, space = search.problem, search.problem.space
    if search.findings.exhausted or space.size > MOST_LISTED:
        return
    front = best_of(search.seen())

    def may_be_better(point: Point) -> bool:
        read = partial(_known_range, space.build(point))
        if any(interval(limit.excess, read)[0] > 0 for limit in problem.limits):
            return False
        least = [interval(each.score, read)[0] for each in problem.objectives]
        return not any(all(a <= b for a, b in zip(each.scores, least, strict=True)) for each in front)

    most, points = min(_affordable(problem), MOST_PROVED) + len(search.seen()), []
    for point in filter(may_be_better, space.points()):
        points.append(point)
        if len(points) > most:
            return
    search.begin("Trying every design that could be better")
    search.evaluate(points)
    search.findings.exhausted = True
    search.findings.how = "Every design was either replayed or ruled out by its cost."


def _known_range(model: Model, leaf: Node) -> tuple[float, float]:
    if leaf.op == "design":
        return (model.design_values()[leaf.value],) * 2
    return 0.0, 1.0 if model.metric_named(leaf.value[0]).probability else math.inf
