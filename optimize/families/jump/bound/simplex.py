"""The master programme of column generation, compiled for the thousands that branch and bound solves:

    minimise z + PENALTY s over weights w >= 0 that sum to 1, such that
        rows[o] . w <= z for the first few rows,        rows[l] . w <= s for the others,        s >= 0.

It is a dense tableau, since it has a handful of rows. Bounds hold for any duals, so they do not rest on it.
"""

from __future__ import annotations

import numpy as np

from queuewright.models.numerics.arrays import Array
from queuewright.models.numerics.compiling import inner, kernel

# Above any relative shadow price that matters, so that s is 0 wherever it can be.
PENALTY = 1e5
TINY, MOST_PIVOTS = 1e-11, 200


@inner
def _pivot(table: Array, basis: Array, row: int, column: int) -> None:
    inverse = 1 / table[row, column]
    for k in range(table.shape[1]):
        table[row, k] *= inverse
    for other in range(len(table)):
        factor = table[other, column]
        if other != row and factor:
            for k in range(table.shape[1]):
                table[other, k] -= factor * table[row, k]
    basis[row] = column


@kernel
def solve_master(rows: Array, scores: int, count: int, weights: Array, duals: Array) -> float:
    """Over the first `count` columns, with the first `scores` rows under z. Fills in w and the duals; returns
    s.
    """
    m = len(rows)
    z, s, slack, right = count, count + 1, count + 2, count + 2 + m
    table, basis, sizes = np.zeros((m + 2, right + 1)), np.zeros(m + 2, np.int64), np.ones(count)
    for k in range(count):
        for r in range(m):
            sizes[k] = max(sizes[k], abs(rows[r, k]))
        for r in range(m):
            table[r, k] = rows[r, k] / sizes[k]
        table[m, k] = 1 / sizes[k]
    for r in range(m):
        table[r, z if r < scores else s], table[r, slack + r], basis[r] = -1.0, 1.0, slack + r
    table[m, right], table[m + 1, z], table[m + 1, s] = 1.0, 1.0, PENALTY
    # Start from the mildest column alone, with z and s at its largest rows.
    first = free = worst = 0
    for k in range(count):
        first = k if sizes[k] < sizes[first] else first
    for r in range(m):
        free = r if r < scores and rows[r, first] > rows[free, first] else free
        worst = r if r >= scores and rows[r, first] > (rows[worst, first] if worst else 0.0) else worst
    row, column = m, first
    for step in range(MOST_PIVOTS):
        _pivot(table, basis, row, column)
        if step == 0 or (step == 1 and worst):
            row, column = (worst, s) if step else (free, z)
            continue
        row, column, least = -1, 0, np.inf
        for k in range(right):
            column = k if table[m + 1, k] < table[m + 1, column] else column
        for r in range(m + 1):
            if r != free and table[r, column] > TINY and table[r, right] < least * table[r, column]:
                row, least = r, table[r, right] / table[r, column]
        if row < 0 or table[m + 1, column] > -TINY:
            break
    excess = total = 0.0
    for k in range(len(weights)):
        weights[k] = 0.0
    for r in range(m + 1):
        if basis[r] < count:
            weights[basis[r]] = max(table[r, right], 0.0) / sizes[basis[r]]
            total += weights[basis[r]]
        excess = table[r, right] if basis[r] == s else excess
    for k in range(count):
        weights[k] /= total
    for r in range(m):
        duals[r] = max(table[m + 1, slack + r], 0.0)
    return excess
