"""The layouts to bound and search: all of them, or the cheapest if there are too many."""

from __future__ import annotations

import math
from collections.abc import Iterable

import numpy as np

from queuewright.optimize.families.jump.bound.scan import Scan
from queuewright.optimize.families.jump.layouts import Layout
from queuewright.optimize.families.jump.targets import Target
from queuewright.optimize.search import Search
from queuewright.optimize.space.designs import Point
from queuewright.optimize.space.dimensions import Split

# All layouts are listed if there are few enough to build in seconds, with few enough states to bound.
MOST_LAYOUTS, MOST_STATES = 60_000, 3e9
# Otherwise the totals with the lowest free bounds are listed, up to a smaller allowance.
CHEAPEST_LAYOUTS, CHEAPEST_STATES = 10_000, 6e8


def list_layouts(search: Search, target: Target) -> tuple[list[Layout], float | None]:
    """The layouts, or none if they must be sampled; and a bound on those left out, if any are."""
    space = search.problem.space.without("jump")
    layouts = _built(search, space.points()) if space.size <= MOST_LAYOUTS else []
    if layouts:
        return layouts, None
    split = space.find(Split)
    named = {name for node in search.problem.nodes for name in node.leaves("design")}
    if not split or len(search.problem.objectives) > 1 or named & {"high_buffer", "low_buffer"}:
        return [], None
    others = space.without(split.name)
    if others.size * split.totals.size > MOST_LAYOUTS:
        return [], None

    def at(setting: Point, high: int, total: int) -> Point:
        return space.start | setting | {split.name: [high, total - high]}

    # The bound that needs no solve is the same for every split of a total.
    groups = [(setting, total) for setting in others.points() for total in split.totals.values()]
    evens = []
    for setting, total in groups:
        search.executor.pause()
        evens.append(Layout.at(search.problem, at(setting, total // 2, total)))
    floors = Scan(search, evens, target).lower
    order = np.lexsort(([-total for _, total in groups], floors))
    counts = np.array([groups[k][1] - 1 for k in order])
    states = counts * [evens[k].cost for k in order]
    fits = (np.cumsum(counts) <= CHEAPEST_LAYOUTS) & (np.cumsum(states) <= CHEAPEST_STATES)
    taken = max(1, int(np.count_nonzero(fits & (floors[order] < math.inf))))
    beyond = float(floors[order[taken:]].min(initial=math.inf))
    if beyond == floors.min() < math.inf:
        return [], None
    chosen = [groups[k] for k in order[:taken]]
    layouts = _built(
        search, (at(setting, high, total) for setting, total in chosen for high in range(1, total))
    )
    return layouts, beyond if layouts else None


def _built(search: Search, points: Iterable[Point]) -> list[Layout]:
    """The layouts at these points, or none if they have too many states to bound."""
    layouts, states = [], 0
    for point in points:
        layouts.append(Layout.at(search.problem, point))
        states += layouts[-1].cost
        if states > MOST_STATES:
            return []
        search.executor.pause()
    return layouts
