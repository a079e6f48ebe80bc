"""For a study whose limits no scheme meets: how far each limit would have to be eased."""

from __future__ import annotations

import math
from collections.abc import Sequence

from queuewright.optimize.families.jump.bound.scan import Scan
from queuewright.optimize.families.jump.exploration import Hint, search_layouts
from queuewright.optimize.families.jump.layouts import Layout
from queuewright.optimize.families.jump.schemes import QUICK, SchemeSearch
from queuewright.optimize.families.jump.targets import Target
from queuewright.optimize.proofs import Easing
from queuewright.optimize.search import Search

# Each takes a quick search of its own.
MOST_EASINGS = 10
# A value that is enough is moved outwards by this share, which covers the rounding between the compiled
# search and a plain evaluation.
ROUNDING_MARGIN = 1e-9


def easings(
    search: Search, form: str, layouts: Sequence[Layout], hints: Sequence[Hint]
) -> tuple[Easing, ...]:
    """One for each limit with a constant bound, unless easing that limit alone is proved not to help."""
    limits = search.problem.limits[:MOST_EASINGS]
    found = (
        _ease(search, form, layouts, hints, index)
        for index, limit in enumerate(limits)
        if limit.bound.op == "number"
    )
    return tuple(filter(None, found))


def _ease(
    search: Search, form: str, layouts: Sequence[Layout], hints: Sequence[Hint], index: int
) -> Easing | None:
    """The bound says how far the limit must be eased, and a design found there says how far is enough."""
    limit = search.problem.limits[index]
    target = Target.of(search.problem).relaxing(index)
    scan = Scan(search, layouts, target, effort=0.1)
    scan.best()
    if scan.bound == math.inf:
        return None
    solver = SchemeSearch(search, target, form, QUICK, record=False)
    search_layouts(solver, layouts, hints, scan)
    if solver.incumbent == math.inf and form != "matrix":
        tried_all = solver.exhaust([layouts[k] for k in scan.open(math.inf)])
        if tried_all and solver.incumbent == math.inf:
            return None
    # A free matrix may meet the limit as it stands, although no scheme of the form wanted does.
    least = limit.sign * max(scan.bound, limit.sign * limit.bound.value)
    if solver.incumbent == math.inf:
        return Easing(index, least)
    enough = limit.sign * (solver.incumbent + ROUNDING_MARGIN * abs(solver.incumbent))
    best = solver.leaders[0]
    return Easing(index, least, enough, solver.written(best.layout, best.scheme))
