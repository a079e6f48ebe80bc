"""Adaptive Gauss quadrature over levels.

One grid serves all classes: it is everywhere as fine as the finest class needs, with an edge at every
corner of a survival function. A panel's roughness is the size of the last two Legendre coefficients
of the integrand. The rule is exact to twice that degree, so its error is far smaller. Bursts put sharp
bends where a phase becomes overloaded, which only bisection finds.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np
from numpy.polynomial import legendre

from queuewright.models.errors import SolveError
from queuewright.models.fbps.analysis.levels import TOO_FAR_APART, FbpsQueue
from queuewright.models.numerics.arrays import Array

# Nodes in a panel. Each costs a solve of the matrix equation, and ten keep most panels whole.
ORDER = 10
# Some seconds of work. An integrand that needs more is not smooth between its marks.
MAX_PANELS = 6000
PANELS_PER_MARK = 1.25  # so that most integrals need no second round
NODES, WEIGHTS = legendre.leggauss(ORDER)
TO_LEGENDRE = (legendre.legvander(NODES, ORDER - 1) * WEIGHTS[:, None] * (np.arange(ORDER) + 0.5)).T
_DOUBLINGS = 2.0 ** np.arange(2, 90) - 2


def first_level(queue: FbpsQueue) -> float:
    """A level below which no class has received service to speak of."""
    return min(float(queue.level(k, each.marks[0] - 18)) for k, each in enumerate(queue.sizes))


def panel_edges(queue: FbpsQueue, low: float, high: float, corners: Sequence[float] = ()) -> Array:
    """Edges from `low` to `high` that follow the marks of every class, and widen away from them."""
    ladders, fixed = [], [low, high, *corners]
    for k, each in enumerate(queue.sizes):
        marks = queue.level(k, each.marks)
        below, above = (marks[1] - marks[0]) * _DOUBLINGS[::-1], (marks[-1] - marks[-2]) * _DOUBLINGS
        ladders.append(np.concatenate([marks[0] - below, marks, marks[-1] + above]))
        fixed += [float(queue.level(k, corner)) for corner in each.corners]
    forced = np.unique(np.clip(fixed, low, high))
    points = np.unique(np.clip(np.concatenate([forced, *ladders]), low, high))
    rungs = [np.diff(np.interp(points, ladder, np.arange(len(ladder)))) for ladder in ladders]
    panels = np.concatenate([[0.0], np.cumsum(np.max(rungs, axis=0)) * PANELS_PER_MARK])
    at = np.interp(forced, points, panels)
    inner = [np.linspace(a, b, 1 + math.ceil(b - a))[1:-1] for a, b in zip(at[:-1], at[1:], strict=True)]
    return np.unique(np.concatenate([forced, np.interp(np.concatenate(inner), panels, points)]))


def nodes_of(low: Array, high: Array) -> Array:
    """The levels at which panels are sampled, in one rising row."""
    return (low[:, None] + ((high - low) / 2)[:, None] * (NODES + 1)).ravel()


def roughness(values: Array, low: Array, high: Array) -> Array:
    """By panel and column, from `values` by panel, node and column."""
    return np.abs(TO_LEGENDRE[-2:] @ values).sum(1) * ((high - low) / 2)[:, None]


def bisect(low: Array, high: Array, count: int) -> tuple[Array, Array]:
    """The halves of some panels, in rising order. `count` panels have been tried so far."""
    middle = (low + high) / 2
    if count > MAX_PANELS or np.any((middle <= low) | (middle >= high)):
        raise SolveError(f"the integral over job sizes did not converge. {TOO_FAR_APART}")
    return np.column_stack([low, middle]).ravel(), np.column_stack([middle, high]).ravel()


def integrate(
    function: Callable[[Array], Array],
    edges: Array,
    allowed: Callable[[Array], Array],
    first: Array | None = None,
) -> Array:
    """The integral of each column of `function`, which maps rising levels to rows.

    `allowed` maps the integrals so far to the roughness that a panel may have in each column. `first`
    holds the rows at the nodes of `edges`, if the caller has them already.
    """
    low, high = edges[:-1], edges[1:]
    settled: Array = np.zeros(1)
    count = 0
    while len(low):
        rows = function(nodes_of(low, high)) if count or first is None else first
        values = rows.reshape(len(low), ORDER, -1)
        if not np.all(np.isfinite(values)):
            raise SolveError("a result is too large for double precision. Bring the exponents closer.")
        parts = WEIGHTS @ values * ((high - low) / 2)[:, None]
        rough = np.any(roughness(values, low, high) > allowed(settled + parts.sum(0)), axis=1)
        settled = settled + parts[~rough].sum(0)
        count += len(low)
        low, high = bisect(low[rough], high[rough], count)
    return settled
