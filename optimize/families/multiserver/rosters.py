"""The fewest server hours that meet every limit in every interval, by replay.

An interval depends on those before it and a little on the next, so all intervals move at once and one replay
serves them all. This follows the iterative staffing of Feldman, Mandelbaum, Massey and Whitt (2008), with a
log in the place of known Poisson rates. It proves nothing.

1. Start from Erlang C for each interval.
2. Raise each broken interval by its step and lower each other one. Halve a step when its direction turns.
3. Until all hold, add servers where a run of broken intervals begins.
4. Try one fewer in every third interval, and undo it where that interval or a neighbour breaks.
"""

from __future__ import annotations

import bisect
from collections.abc import Sequence
from dataclasses import replace
from typing import cast

import numpy as np

from queuewright.models.disciplines import DISCIPLINES
from queuewright.models.evaluation import Evaluation, lookup
from queuewright.models.methods import REPLAY
from queuewright.models.metrics import Metrics
from queuewright.models.multiserver import MultiserverModel
from queuewright.models.multiserver.model import EXACT, FORMULA
from queuewright.models.numerics.arrays import Array
from queuewright.models.rosters.demand import Demand, demands
from queuewright.optimize.candidates import interval_checks, judge_limit
from queuewright.optimize.problem import Problem, Scenario
from queuewright.optimize.proofs import Proof
from queuewright.optimize.roster_goals import asks_for_servers
from queuewright.optimize.search import Search
from queuewright.optimize.space.rosters import RosterCounts
from queuewright.optimize.strategy import Strategy

# A step of the square root of some hundreds halves to 1 in four turns, and a turn takes two or three rounds.
ROUNDS = 14
# After this many repairs, every broken interval rises, and by more and more.
GENTLE_REPAIRS = 8
# Intervals this far apart hardly notice one another, so one replay tries them all.
APART = 3
# Passes over all intervals that try one server fewer. One that saves no more than this share is the last.
MOST_PASSES, WORTHWHILE = 4, 0.002


def run(search: Search) -> Proof:
    dimension = search.problem.space.find(RosterCounts)
    assert dimension is not None
    busiest = _Staffing(search.under(_under_growth(search.problem)), dimension)
    search.begin("Searching the roster")
    start = [dimension.position(count) for count in erlang_c_counts(busiest.search.problem, dimension)]
    positions = busiest.trimmed(busiest.repaired(busiest.settled(np.array(start))))
    _Staffing(search, dimension).repaired(positions)
    return search.proof(
        "All intervals were adjusted together, by replay. A roster with fewer hours may exist."
    )


def _under_growth(problem: Problem) -> Problem:
    """The problem on the grown log alone, which halves the replays. The log as it is seldom needs more."""
    grown = [each for each in problem.stresses if each.growth]
    if not grown:
        return problem
    first = grown[0]  # one of the scenarios must be scored, and no stress is
    scored = Scenario(
        name=first.name, load=first.load * (1 + first.growth), arrival_rates=first.arrival_rates
    )
    return replace(problem, scenarios=(scored, *grown[1:]))


def by_erlang_c(model: MultiserverModel, demand: Demand, servers: int, tails: Sequence[str]) -> Evaluation:
    """The interval as a steady M/M/c queue, in which all classes are one and no job is ever lost."""
    pooled = {"name": "all", "arrival_rate": demand.rate, "service": demand.load / demand.rate}
    plain = MultiserverModel(servers=servers, classes=[pooled])
    rough = [name for name in tails if plain.refusal(EXACT.name, [name])]
    found = plain.evaluate(EXACT.name, metrics=[name for name in tails if name not in rough])
    if rough:
        found = replace(found, metrics=plain.evaluate(FORMULA.name, metrics=rough).metrics | found.metrics)
    metrics: Metrics = {}
    for metric, values in found.metrics.items():
        value, meaning = lookup(found.metrics, metric, "all"), plain.metric_named(metric)
        if isinstance(values, dict):
            parts = {name: demand.shares.get(name, 0.0) if meaning.additive else 1.0 for name in model.names}
            metrics[metric] = {name: None if value is None else value * part for name, part in parts.items()}
        else:
            metrics[metric] = value
    return replace(found, metrics=metrics, absent=tuple(set(model.names) - set(demand.shares)))


def erlang_c_counts(problem: Problem, dimension: RosterCounts) -> list[int]:
    """For each open interval, the fewest servers with which Erlang C meets the limits in every scenario."""
    limits, levels = [each for each in problem.limits if asks_for_servers(each)], dimension.levels

    def fewest(model: MultiserverModel, demand: Demand) -> int:
        def holds(position: int) -> bool:
            found = by_erlang_c(model, demand, levels[position], problem.tails)
            return not found.unstable and all(judge_limit(each, model, found).met for each in limits)

        if not demand.load:
            return levels[0]
        low, step, last = dimension.position(demand.load), 1, len(levels) - 1
        while low + step < last and not holds(low + step - 1):
            low, step = low + step, 2 * step
        return levels[low + bisect.bisect_left(range(low, min(low + step, last)), True, key=holds)]

    models = cast(list[MultiserverModel], problem.under_scenarios(problem.space.base))
    counts = [[fewest(model, demand) for demand in demands(model)] for model in models]
    return cast(list[int], np.max(counts, axis=0).tolist())


class _Staffing:
    """The steps of the search. They work on each open interval's position among the allowed counts."""

    def __init__(self, search: Search, dimension: RosterCounts) -> None:
        self.search, self._dimension = search, dimension
        self._highest = len(dimension.levels) - 1
        self._steering = [k for k, limit in enumerate(search.problem.limits) if asks_for_servers(limit)]

    def broken(self, positions: Array) -> Array:
        """By interval, whether it breaks a limit that asks for servers."""
        counts = [self._dimension.levels[k] for k in positions.tolist()]
        [candidate] = self.search.evaluate([{self._dimension.name: counts}])
        return np.array([not all(row[k].met for k in self._steering) for row in interval_checks(candidate)])

    def settled(self, positions: Array) -> Array:
        """Near the edge at which each interval breaks."""
        levels = self._dimension.levels
        counts = np.array([levels[k] for k in positions.tolist()])
        spacing = levels[1] - levels[0] if len(levels) > 1 else 1
        steps = np.maximum(1, np.sqrt(counts) / spacing).astype(np.int64)
        directions, turns_at_one = np.zeros_like(positions), np.zeros_like(positions)
        for _ in range(ROUNDS):
            wanted = np.where(self.broken(positions), 1, -1)
            turned = wanted == -directions
            turns_at_one += turned & (steps == 1)
            steps, directions = np.where(turned, np.maximum(1, steps // 2), steps), wanted
            moved = np.clip(positions + directions * steps, 0, self._highest)
            if np.all((turns_at_one > 1) | (moved == positions)):
                break
            positions = moved
        return positions

    def repaired(self, positions: Array) -> Array:
        """With servers added until every interval holds, or until none that could help can have more."""
        repairs = 0
        while True:
            broken, can_rise = self.broken(positions), positions < self._highest
            rising, step = broken & can_rise, 1
            if not rising.any():
                rising = _with_neighbours(broken) & can_rise
            if not rising.any():
                return positions
            if repairs < GENTLE_REPAIRS:
                rising &= ~np.r_[False, rising[:-1]]  # the rest of a run may only suffer from its backlog
            else:
                step = min(2 ** ((repairs - GENTLE_REPAIRS) // 2), self._highest)
            positions = np.where(rising, np.minimum(positions + step, self._highest), positions)
            repairs += 1

    def trimmed(self, positions: Array) -> Array:
        """With the servers taken away that no interval needs. An interval that is broken already stays so."""
        beyond_repair = self.broken(positions)
        for _ in range(MOST_PASSES):
            before = positions
            for first in range(APART):
                lowered = (np.arange(len(positions)) % APART == first) & (positions > 0) & ~beyond_repair
                lowered &= ~_with_neighbours(self.broken(positions - lowered) & ~beyond_repair)
                if not np.any(self.broken(positions - lowered) & ~beyond_repair):
                    positions = positions - lowered
            if np.sum(before - positions) <= WORTHWHILE * np.sum(before):
                break
        return positions


def _with_neighbours(marked: Array) -> Array:
    return np.asarray(marked | np.r_[False, marked[:-1]] | np.r_[marked[1:], False])


ROSTERING = Strategy(
    name="the search for a roster",
    run=run,
    methods=(REPLAY.name,),
    handles=REPLAY.handles,
    disciplines=tuple(each for each in DISCIPLINES.values() if not each.preemptive),
    varies=("roster",),
    absent_classes=True,
    functions=True,
    objection=lambda problem: None if problem.space.find(RosterCounts) else "needs a roster to vary",
)
