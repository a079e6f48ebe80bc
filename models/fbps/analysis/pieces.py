"""A survival function F as piecewise polynomials, which integrate exactly against exp(t u).

On a piece u = middle + half v with v in [-1, 1], let p(v) interpolate F and put w = t half. Then

    integral of exp(t u) p du = exp(t middle) sum_k w^k / k! integral of v^k p du         |w| <= 2
                              = half [exp(t u) sum_k (-1)^k p^(k)(v) / w^(k+1)] at the ends     otherwise

so the cost does not grow with the oscillation of exp(t u). The pieces below 2 / |t| are taken
together, by the moments of F from 0 up to their last edge.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from numpy.polynomial import legendre

from queuewright.models.errors import SolveError
from queuewright.models.numerics.arrays import Array

ORDER = 16  # coefficients of a polynomial
MOMENTS = 24  # terms of a power series
# A row holds the middle, the half-width, the moments, and the signed derivatives at both ends.
MIDDLE, HALF, SERIES, LEFT, RIGHT = 0, 1, 2, 2 + MOMENTS, 2 + MOMENTS + ORDER
# A survival function that needs more is too rough to tabulate; this many take some 10 MB.
MAX_PIECES = 20_000

NODES, WEIGHTS = legendre.leggauss(ORDER)
_FACTORIALS = np.array([math.factorial(k) for k in range(MOMENTS)], dtype=float)
_TO_LEGENDRE = legendre.legvander(NODES, ORDER - 1) * WEIGHTS[:, None] * (np.arange(ORDER) + 0.5)
_TO_SERIES = WEIGHTS[:, None] * NODES[:, None] ** np.arange(MOMENTS) / _FACTORIALS
_TO_ENDS = np.array(
    [
        (-1) ** k * legendre.legval(end, legendre.legder(np.eye(ORDER), k))
        for end in (-1.0, 1.0)
        for k in range(ORDER)
    ]
).T

Survival = Callable[[Array], Array]


def sample(survival: Survival, low: Array, high: Array) -> tuple[Array, Array]:
    """The Gauss nodes of each piece, and F at them."""
    sizes = low[:, None] + ((high - low) / 2)[:, None] * (NODES + 1)
    return sizes, survival(sizes)


def refine(survival: Survival, edges: Array, mean: float) -> Array:
    """Bisect until polynomials match F to 12 digits wherever it adds to the second moment."""
    low, high = edges[1:-1], edges[2:]  # the first piece is too short to matter, or flat
    found = [edges]
    while len(low):
        _, values = sample(survival, low, high)
        error = np.abs(values @ _TO_LEGENDRE[:, -2:]).sum(1)
        rounding = 1e-14 * np.ptp(values, axis=1) * high / (high - low)
        rough = error > 1e-12 * np.maximum(values[:, 0], 0.1 * np.minimum(1, mean / high) ** 2) + rounding
        middle = (low + high)[rough] / 2
        found.append(middle)
        low, high = np.concatenate([low[rough], middle]), np.concatenate([middle, high[rough]])
        if sum(map(len, found)) > MAX_PIECES:
            raise SolveError("a service distribution is too extreme to tabulate. Use simulation.")
    return np.unique(np.concatenate(found))


def piece_rows(low: Array, high: Array, values: Array) -> Array:
    """One row for each piece, from F at its nodes."""
    half = ((high - low) / 2)[:, None]
    # Going through the Legendre coefficients keeps the large derivatives those of one polynomial.
    ends = (values @ _TO_LEGENDRE) @ _TO_ENDS
    return np.hstack([low[:, None] + half, half, half * (values @ _TO_SERIES), half * ends])


def head_rows(edges: Array, sizes: Array, values: Array) -> Array:
    """For each upper edge b, a row with 0, b and the integrals of (u / b)^k F(u) / k! over [0, b]."""
    powers = np.arange(MOMENTS)
    terms = values * WEIGHTS * (np.diff(edges) / 2)[:, None]
    moments = np.einsum("pi,pik->pk", terms, (sizes / edges[1:, None])[..., None] ** powers)
    shrink = (edges[:-1] / edges[1:])[:, None] ** powers
    for piece in range(1, len(moments)):
        moments[piece] += shrink[piece] * moments[piece - 1]
    return np.column_stack([np.zeros(len(moments)), edges[1:], moments / _FACTORIALS])
