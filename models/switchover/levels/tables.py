"""Level tables for real arguments.

Each level needs the one above at two new arguments (see `cycles`), so nested root searches cost
exponentially. Here each level's G is tabulated once, and the next level's roots are found by Newton's
method on that table. The equation is convex and the start is above the root, so the steps are monotone.

G and one less a law's transform are Bernstein functions f: they map Re s > 0 into itself. So log f
and s f' / f are analytic in log s within pi / 2 of the real line, whatever the laws. A table holds
the Chebyshev series of both in log s, and the length that gives about 1e-13 follows from the span
alone. The last coefficients are checked all the same.
"""

from __future__ import annotations

import math
from functools import lru_cache

import numpy as np

from queuewright.models.errors import SolveError
from queuewright.models.numerics.arrays import Array
from queuewright.models.switchover.levels.cycles import LevelValues, rate_above
from queuewright.models.switchover.levels.table_kernels import LawTables, LevelTables, Placements, next_tables
from queuewright.models.switchover.queue import SwitchoverQueue
from queuewright.models.traffic.distributions import Distribution

# A series is sized to end near 1e-13, so one that ends above this has not converged.
_LAST_COEFFICIENT = 1e-10


@lru_cache(maxsize=64)
def _chebyshev(size: int) -> tuple[Array, Array]:
    """Nodes on [0, 1], and the matrix from values there to coefficients."""
    odd = 2 * np.arange(size) + 1
    fit = np.cos(np.outer(odd, np.arange(size)) % (4 * size) * (math.pi / (2 * size))) * (2 / size)
    fit[:, 0] /= 2
    return (1 + np.cos(odd * (math.pi / (2 * size)))) / 2, fit


def _checked(series: Array) -> Array:
    last = series[..., -2:] if series.shape[-1] > 1 else 0 * series
    if not np.all(np.abs(last) < _LAST_COEFFICIENT):
        raise SolveError(
            "a level table did not converge: a level is all but critical, or its jobs are repeated "
            "millions of times. Lower the load, or bring the rates and times closer together."
        )
    return series


class Tabulator:
    """Builds the tables of one model's levels. No law is read outside `low` to `high`.

    `fineness` multiplies the length of every series.
    """

    def __init__(
        self, queue: SwitchoverQueue, count: int, low: float, high: float, fineness: float = 1.0
    ) -> None:
        self._repeat, self._fineness = queue.interrupted == "repeat", fineness
        self._rates = np.array([each.arrival_rate for each in queue.classes])
        self._span = np.log([low, high])
        nodes, fit = _chebyshev(self.size(low, high))
        points = low * (high / low) ** nodes
        laws = [law for each in queue.classes[:count] for law in (each.service, each.switch)]
        series = {law: self._law_series(law, points, fit) for law in dict.fromkeys(laws)}
        self._laws = _checked(np.array([series[law] for law in laws]))

    @staticmethod
    def _law_series(law: Distribution, points: Array, fit: Array) -> Array:
        if law.first_moment == 0:
            return LevelTables.zero(1, len(points)).series[0]
        _, complement, slope = law.transforms(points)
        return np.array([np.log(complement), -points * slope / complement]) @ fit

    def size(self, low: float, high: float) -> int:
        """The length of a series that covers `low` to `high`."""
        if high <= low:
            return 1
        terms = self._fineness * (2 + 30 / math.asinh(math.pi / max(math.log(high / low), 0.1)))
        return 4 * math.ceil(terms / 4)

    def extend(
        self,
        above: LevelTables,
        rows: Array,
        classes: Array,
        rates: Array,
        loads: Array,
        ends: Array,
        size: int,
    ) -> LevelTables:
        """The tables of the levels that put `classes` below the tables `rows`.

        Parameters
        ----------
        rates : the total rate of each level above.
        loads : each class's rate times its mean service cycle; 1 if that is not known.
        ends : the least and greatest argument of each new table, shaped (row, 2).
        """
        nodes, fit = _chebyshev(size)
        spans = np.log(ends)
        points = np.exp(spans[:, :1] + (spans[:, 1:] - spans[:, :1]) * nodes)
        placed = Placements(rows, classes, self._rates[classes], rates, loads)
        series = next_tables(above, LawTables(self._laws, self._span, self._repeat), placed, points, fit)
        return LevelTables(_checked(series), spans)


def real_values(queue: SwitchoverQueue, count: int, s: Array) -> LevelValues:
    """The first `count` levels at positive `s`."""
    rates = [each.arrival_rate for each in queue.classes[:count]]
    low, high = float(s.min()), float(s.max())
    tabulator = Tabulator(queue, count, low, high + sum(rates))
    tables, row = LevelTables.zero(), np.zeros(1, np.int64)
    own, shifted = np.zeros((count + 1, len(s))), np.zeros((count, len(s)))
    for rank, rate in enumerate(rates):
        shifted[rank] = tables.read(row, s[None] + rate)[0, 0]
        reach = high + sum(rates[rank + 1 :])
        above = np.array([rate_above(queue, rank)], float)
        ends, size = np.array([[low, reach]]), tabulator.size(low, reach)
        tables = tabulator.extend(tables, row, row + rank, above, np.ones(1), ends, size)
        own[rank + 1] = tables.read(row, s[None])[0, 0]
    return LevelValues(own, shifted)
