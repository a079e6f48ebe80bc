"""What takes the place of a confirmation where designs are replayed on a log.

A replay is exact for its jobs but moves in small steps, and costs in proportion to the log. So a strategy
only narrows the space down, and a walk in steps that are large enough to feel the trend does the rest.
"""

from __future__ import annotations

from queuewright.optimize.algorithms import generic
from queuewright.optimize.algorithms.local import Aim, descend, line_search, minimise_reals, widen_front
from queuewright.optimize.candidates import known_range
from queuewright.optimize.fronts import best_of
from queuewright.optimize.goals.expressions import interval
from queuewright.optimize.problem import Problem
from queuewright.optimize.proofs import Proof
from queuewright.optimize.search import Search
from queuewright.optimize.space.designs import Point
from queuewright.optimize.space.dimensions import Scheme
from queuewright.optimize.space.rosters import RosterCounts
from queuewright.optimize.strategy import Strategy

# Jobs that one walk may replay, some ten seconds' worth, and the fewest and the most designs that it gets.
WALK_JOBS, FEWEST_DESIGNS, MOST_DESIGNS = 100_000_000, 60, 600
# Slopes are taken over this share of a real range, which moves enough jobs for their jumps to average out.
SLOPE_STEP, SLOPE_ITERATIONS = 0.01, 12
# A proof lists a space of at most this size, and replays at most this many of its designs.
MOST_LISTED, MOST_PROVED = 20_000, 2000


def refine_replays(search: Search, strategy: Strategy, proof: Proof) -> Proof:
    """Improve on what the strategy has found, and prove the result where that is affordable."""
    problem = search.problem
    # The strategies for a scheme and for a roster do their own walks.
    if proof.exhaustive or problem.space.find(Scheme) or problem.space.find(RosterCounts):
        return proof
    # The other strategies have already been over the whole range of the counts.
    _walk(search, reach=64 if strategy is generic.STRATEGY else 1)
    # A margin is an allowance, so nothing is proved of a design that has one.
    if problem.margin or search.budget.aside or not _try_the_rest(search):
        return proof
    return search.proof("Every design was either replayed or ruled out by its cost.", exhaustive=True)


def _affordable(problem: Problem) -> float:
    """The number of designs that one walk may replay."""
    return WALK_JOBS / len(problem.space.base.log.recording.replayed.arrival) / len(problem.shares)


def _walk(search: Search, reach: int) -> None:
    problem = search.problem
    designs = int(min(max(_affordable(problem), FEWEST_DESIGNS), MOST_DESIGNS))
    for aim in map(Aim, range(len(problem.objectives))):
        best = min(search.seen(), key=aim.rank)
        if problem.space.free:
            best = minimise_reals(search, best, aim, SLOPE_ITERATIONS, SLOPE_STEP)
        if aim.axis == 0:
            best = line_search(search, best, reals=True)
        descend(search, best, aim, designs, reach)
    if len(problem.objectives) > 1:
        widen_front(search, designs, reach=2)


def _try_the_rest(search: Search) -> bool:
    """Replay every design that its price does not rule out. Returns False if those are too many.

    No trend is assumed.
    """
    problem, space = search.problem, search.problem.space
    if space.size > MOST_LISTED:
        return False
    front = best_of(search.seen())

    def may_be_better(point: Point) -> bool:
        read = known_range(space.build(point))
        if any(interval(limit.excess, read)[0] > 0 for limit in problem.limits):
            return False
        least = [interval(each.score, read)[0] for each in problem.objectives]
        return not any(each.no_worse_than(least) for each in front)

    most = min(_affordable(problem), MOST_PROVED) + len(search.seen())
    points = []
    for point in filter(may_be_better, space.points()):
        points.append(point)
        if len(points) > most:
            return False
    search.begin("Trying every design that could be better")
    search.evaluate(points)
    return True
