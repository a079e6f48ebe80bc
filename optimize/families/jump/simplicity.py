"""What simple rules can do: their whole front, and the price of simplicity beside a richer design."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import numpy as np

from queuewright.optimize.families.jump.instructions import (
    SCORE,
    Rank,
    assemble,
    outputs_of,
    rank_means,
    rank_outputs,
)
from queuewright.optimize.families.jump.layouts import Layout
from queuewright.optimize.families.jump.targets import Target
from queuewright.optimize.families.jump.thresholds.rules import count_rules, rule_grid, rule_near
from queuewright.optimize.fronts import FRONT_DESIGNS, Axes, nondominated, thin
from queuewright.optimize.search import Search
from queuewright.optimize.space.designs import Point

# A rule's overhead in Python, in states solved, and the work of a whole front: some twenty seconds.
RULE_OVERHEAD, FRONT_WORK = 8000, 5e9
# Layouts that plain priority is tried on at once, and the states that this may solve.
PLAIN_LAYOUTS, PLAIN_WORK = 60, 1e8


def front_of_rules(layout: Layout, targets: Sequence[Target]) -> list[tuple[list[float], list[int]]]:
    """The scores and thresholds of the rules that meet the limits and that no other beats in every target."""
    programs, found = [assemble(layout, target) for target in targets], []
    for thresholds in rule_grid(layout.chains[0], 1):
        a = layout.chains[0].threshold_matrix(thresholds)
        means = [chain.means(a) for chain in layout.chains]
        if not rank_outputs(first := outputs_of(programs[0], means)).broken:
            scores = [float(first[SCORE]), *(float(outputs_of(each, means)[SCORE]) for each in programs[1:])]
            found += [(scores, thresholds.tolist())] * bool(np.isfinite(scores).all())
    return list(itertools.compress(found, nondominated([scores for scores, _ in found])))


def exhaust_front(search: Search, layouts: Sequence[Layout]) -> bool:
    """Add the front of all rules to the search, if that is affordable."""
    problem = search.problem
    work = sum(
        count_rules(each.chains[0]) * (each.cost + RULE_OVERHEAD * len(each.chains)) for each in layouts
    )
    if not layouts or work > FRONT_WORK:
        return False
    search.begin("Evaluating every rule")
    targets = [Target.of(problem, axis) for axis in range(len(problem.objectives))]
    fronts = search.executor.steps(front_of_rules, [(layout, targets) for layout in layouts], "processes")
    rows = [
        (scores, layout, each)
        for layout, front in zip(layouts, fronts, strict=True)
        for scores, each in front
    ]
    rows = sorted(itertools.compress(rows, nondominated([row[0] for row in rows])), key=lambda row: row[0])
    if scores := [row[0] for row in rows]:
        chosen = thin(Axes.around(problem, scores).place(scores), FRONT_DESIGNS)
        search.evaluate(rows[k][1].point | {"jump": rule_near(np.array(rows[k][2]))} for k in chosen)
    return True


def best_plain(layouts: Sequence[Layout], target: Target) -> Point:
    """The layout that does best with no jumps, or comes nearest to the limits. Many are narrowed down in
    rounds.
    """
    count = int(np.clip(PLAIN_WORK / max(each.cost for each in layouts), 8, PLAIN_LAYOUTS))

    def rank(layout: Layout) -> Rank:
        return rank_means(assemble(layout, target), [chain.means(chain.pad(0.0)) for chain in layout.chains])

    while len(layouts) > count:
        stride = -(-len(layouts) // count)
        at = min(range(0, len(layouts), stride), key=lambda k: rank(layouts[k]))
        layouts = layouts[max(0, at - stride + 1) : at + stride]
    return min(layouts, key=rank).point
