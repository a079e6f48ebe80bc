"""Going through every simple rule of every layout."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from queuewright.optimize.families.jump.instructions import SCORE, assemble, outputs_of, rank_outputs
from queuewright.optimize.families.jump.layouts import Layout
from queuewright.optimize.families.jump.targets import Target
from queuewright.optimize.families.jump.thresholds.rules import count_rules, rule_grid, rule_near
from queuewright.optimize.fronts import FRONT_DESIGNS, Axes, nondominated, thin
from queuewright.optimize.search import Search
from queuewright.optimize.space.designs import Point

# Work is counted in states solved, at a few nanoseconds each. A rule has this overhead in Python for each
# scenario, and one task does about half a second's work, so that a search can stop between tasks.
RULE_OVERHEAD, TASK_WORK = 8000, 1e8


class ScoredRule(NamedTuple):
    """A design with a simple rule. `excess` is how far it breaks its worst limit, and 0 if it breaks none."""

    excess: float
    scores: list[float]
    point: Point


def work_of_all_rules(layouts: Sequence[Layout]) -> float:
    return sum(
        count_rules(each.chains[0]) * (each.cost + RULE_OVERHEAD * len(each.chains)) for each in layouts
    )


def evaluate_every_rule(search: Search, layouts: Sequence[Layout]) -> None:
    """Add the best rule or the front of all rules to the search, or else the rule nearest to the limits."""
    problem = search.problem
    search.begin("Evaluating every rule")
    targets = [Target.of(problem, axis) for axis in range(len(problem.objectives))]
    tasks = []
    for layout in layouts:
        parts = math.ceil(work_of_all_rules([layout]) / TASK_WORK)
        tasks += [(layout, targets, part, parts) for part in range(parts)]
    found: list[ScoredRule] = []
    try:
        for rules in search.executor.in_order(best_rules, tasks, tasks, "processes"):
            found += rules
    finally:
        best = sorted(_unbeaten(found), key=lambda each: each.scores)
        if len(best) > FRONT_DESIGNS:
            scores = [each.scores for each in best]
            best = [best[k] for k in thin(Axes.around(problem, scores).place(scores), FRONT_DESIGNS)]
        with search.executor.shielded():  # a search that is stopped keeps what it has found
            search.evaluate(each.point for each in best)


def best_rules(layout: Layout, targets: Sequence[Target], part: int, parts: int) -> list[ScoredRule]:
    """The unbeaten rules in one of so many equal `parts` of a layout's rules. Each target gives one score."""
    programs = [assemble(layout, target) for target in targets]
    feasible: list[ScoredRule] = []
    nearest = None
    for thresholds in np.array_split(rule_grid(layout.chains[0], 1), parts)[part]:
        matrix = layout.chains[0].threshold_matrix(thresholds)
        means = [chain.means(matrix) for chain in layout.chains]
        outputs = outputs_of(programs[0], means)
        excess = rank_outputs(outputs).broken
        if excess and (feasible or (nearest and excess >= nearest.excess)):
            continue
        scores = [float(outputs[SCORE]), *(float(outputs_of(each, means)[SCORE]) for each in programs[1:])]
        if not np.isfinite([excess, *scores]).all():
            continue
        rule = ScoredRule(excess, scores, layout.point | {"jump": rule_near(thresholds)})
        if excess:
            nearest = rule
        else:
            feasible.append(rule)
    return _unbeaten(feasible or list(filter(None, [nearest])))


def _unbeaten(rules: list[ScoredRule]) -> list[ScoredRule]:
    """The front of the rules that meet the limits. If none does, the one that comes nearest."""
    feasible = [each for each in rules if not each.excess]
    if not feasible:
        return sorted(rules, key=lambda each: each.excess)[:1]
    return list(itertools.compress(feasible, nondominated([each.scores for each in feasible])))
