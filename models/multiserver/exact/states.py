"""Markov chains whose states are rows of counts."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from queuewright.models.errors import SolveError
from queuewright.models.inputs.arguments import TooCostly
from queuewright.models.multiserver.exact.tagged import factorise
from queuewright.models.numerics.arrays import Array

# A move: its rate in each state, and what it adds to the counts.
Move = tuple[Array, Array]
# Added to each state's rate of leaving, as a share of it: far above rounding and far below the chain's gap.
SHIFT = 1e-11
# Each round of inverse iteration gains about as many digits as SHIFT has. A double spans some 300.
ROUNDS = 80


def counts_up_to(total: int, limits: Sequence[float]) -> Array:
    """Every row of counts within their `limits` whose sum is at most `total`."""
    rows = np.zeros((1, 0), np.int64)
    for limit in limits:
        choices = np.minimum(total - rows.sum(1), int(min(limit, total))) + 1
        last = np.arange(choices.sum()) - np.repeat(np.cumsum(choices) - choices, choices)
        rows = np.c_[np.repeat(rows, choices, axis=0), last]
    return rows


def rows_by_sum(total: int, limits: Sequence[float]) -> Array:
    """How many of those rows have each sum, without listing them."""
    ways = np.r_[1.0, np.zeros(total)]
    for limit in limits:
        ways, span = np.cumsum(ways), int(min(limit, total)) + 1
        ways[span:] -= ways[:-span].copy()
    return ways


class States:
    """A set of rows, which can find the position of any of them."""

    def __init__(self, rows: Array) -> None:
        radixes = (rows.max(axis=0, initial=0) + 1).tolist()
        if math.prod(radixes) >= 2**62:
            raise TooCostly("exact has too many different classes here. Use simulation.", "method")
        self._weights = np.cumprod([1, *radixes])[:-1]
        self.rows = rows[np.argsort(rows @ self._weights)]
        self._codes = self.rows @ self._weights

    def __len__(self) -> int:
        return len(self.rows)

    def find(self, rows: Array) -> Array:
        return np.searchsorted(self._codes, rows @ self._weights)

    def matrix(self, moves: Iterable[Move]) -> Any:
        """The rates between the states, as a sparse matrix."""
        sources, targets, rates = [], [], []
        for rate, step in moves:
            where = np.flatnonzero(rate > 0)
            sources.append(where)
            targets.append(self.find(self.rows[where] + step))
            rates.append(rate[where])
        entries = np.concatenate(rates), (np.concatenate(sources), np.concatenate(targets))
        return sparse.csr_array(entries, shape=(len(self), len(self)))


def stationary(moves: Any, wide: bool) -> Array:
    """The stationary distribution, by inverse iteration unless the chain is `wide`.

    Every step only adds positive numbers, so small probabilities keep their digits.
    """
    leaving = moves.sum(axis=1)
    if wide:
        return factorise(moves, leaving, wide).stationary()
    solver, shares = factorise(moves, leaving * (1 + SHIFT)), np.full(len(leaving), 1 / len(leaving))
    for _ in range(ROUNDS):
        before, shares = shares, solver.solve(shares * leaving, "T")
        shares /= shares.sum()
        if np.all(np.abs(shares - before) <= 1e-11 * shares + 1e-290):
            return shares
    raise SolveError("the chain's rates lie too far apart for double precision. Use simulation.")
