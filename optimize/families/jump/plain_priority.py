"""The best layout for a queue in which no job jumps."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from queuewright.optimize.algorithms.local import FAR
from queuewright.optimize.families.jump.bound.scan import Scan
from queuewright.optimize.families.jump.instructions import Rank, assemble, rank_means
from queuewright.optimize.families.jump.layouts import Layout, layout_key
from queuewright.optimize.families.jump.targets import Target
from queuewright.optimize.search import Search
from queuewright.optimize.space.designs import Point

# The work for the layouts that are tried in turn, in states solved: a second or two. A layout also costs
# OVERHEAD in Python. However large they are, at least FEWEST layouts are tried.
WORK, OVERHEAD, FEWEST = 4e8, 60_000, 8


def best_plain_layout(search: Search, layouts: Sequence[Layout], target: Target) -> Point:
    """The layout that does best with no jumps, or comes nearest to the limits.

    The listed layouts are tried from the lowest price up, or an even sample of them if they are too many. A
    descent over neighbouring layouts follows.
    """
    problem = search.problem
    ranks: dict[str, tuple[Rank, Point]] = {}

    def rank(layout: Layout) -> Rank:
        if layout.key not in ranks:
            search.executor.pause()
            means = [chain.means(chain.pad(0.0)) for chain in layout.chains]
            ranks[layout.key] = rank_means(assemble(layout, target), means), layout.point
        return ranks[layout.key][0]

    for each in search.seen():
        rank(Layout.at(problem, each.point))
    if layouts:
        # No solve has been made yet, so these bounds come from the layouts' prices and sizes alone.
        floors = Scan(search, layouts, target).lower
        possible = np.flatnonzero(floors < math.inf)
        most = max(FEWEST, int(WORK / (OVERHEAD + max(each.cost for each in layouts))))
        sample = possible[:: max(1, math.ceil(len(possible) / most))]
        least = math.inf
        for k in sample[np.argsort(floors[sample], kind="stable")].tolist():
            if floors[k] >= least:
                break
            if not rank(layouts[k]).broken:
                least = min(least, rank(layouts[k]).score)
    space = problem.space.without("jump")
    while True:
        best, point = min(ranks.values(), key=lambda pair: pair[0])
        fresh = [each for each in space.neighbours(point, FAR) if layout_key(each) not in ranks]
        if min([best, *(rank(Layout.at(problem, each)) for each in fresh)]) == best:
            return point
