"""Symmetric Gauss-Seidel, for chains of so many dimensions that a sparse LU fills up.

It solves leaving * x = b + moves x, and only adds positive numbers. If the changes between sweeps fall by a
ratio r, the error after a change d is about d r / (1 - r), and that is held below a tolerance in every entry.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from queuewright.models.inputs.arguments import TooCostly
from queuewright.models.numerics.arrays import Array
from queuewright.models.numerics.compiling import kernel

TOLERANCE = 1e-10
# Entries of the matrix that one solve may visit: some five seconds.
MOST_VISITS = 4e9
# Sweeps between two looks at the change.
BATCH = 5


class GaussSeidel:
    """Stands in for the LU of diag(leaving) - moves."""

    def __init__(self, moves: Any, leaving: Array) -> None:
        self._moves, self._leaving = {"N": moves.tocsr(), "T": moves.T.tocsr()}, leaving

    def solve(self, right: Array, trans: str = "N") -> Array:
        return self._iterate(self._moves[trans], right, np.zeros(len(right)))

    def stationary(self) -> Array:
        """For a chain that nothing leaves, whose second state is next to its first."""
        start = np.zeros(len(self._leaving))
        start[:2] = 0.5
        return self._iterate(self._moves["T"], np.zeros(len(start)), start)

    def _iterate(self, moves: Any, right: Array, x: Array) -> Array:
        starts, columns = moves.indptr.astype(np.int64), moves.indices.astype(np.uint32)
        homogeneous, change = bool(x.any()), np.inf
        for _ in range(int(MOST_VISITS / (2 * BATCH * (moves.nnz + len(x))))):
            before = x.copy()
            _sweep(starts, columns, moves.data, self._leaving, right, x)
            if homogeneous:  # the equations then fix x only up to a factor
                x /= x.sum()
            earlier, change = change, float((np.abs(x - before) / (x + 1e-280)).max())
            if change <= TOLERANCE * (1 - change / earlier) or change < 1e-14:
                return x
        raise TooCostly("exact would take too long for these classes at this load. Use simulation.", "method")


@kernel
def _sweep(starts: Array, columns: Array, rates: Array, leaving: Array, right: Array, x: Array) -> None:
    """BATCH sweeps forwards and backwards over the rows of a sparse matrix."""
    size = len(x)
    for turn in range(2 * BATCH):
        for step in range(size):
            row = size - 1 - step if turn % 2 else step
            total = right[row]
            for entry in range(starts[row], starts[row + 1]):
                total += rates[entry] * x[columns[entry]]
            x[row] = total / leaving[row]
