"""Randomized thresholds: in each row, one chance of a jump up to a threshold and another above it.

With the thresholds fixed, the chances are a matrix whose entries are tied in two groups in each row, and
`Descent` finds their best values. Its duals weigh the goals into one Lagrangian, with the slope g[n2, n1] by
each entry. If row n2 is cut at T, the best that its two chances can do, to first order, is

    min(0, sum of g[n2, :T + 1]) + min(0, sum of g[n2, T + 1:]).

That ranks the thresholds. There are two starts: the best plain thresholds, and the best matrix, whose rows
are tied one after another while the free ones make up for it. The better start then tries the most promising
other thresholds, one row at a time. The result is a local optimum, and never worse than the plain thresholds.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from queuewright.models.numerics.arrays import Array
from queuewright.optimize.families.jump.bound.matrices import best_matrix
from queuewright.optimize.families.jump.checkpoints import Checkpoint
from queuewright.optimize.families.jump.gradients import (
    FIRST_MOVE,
    FIXING_ROUNDS,
    REPAIR_STEPS,
    STEPS,
    Descent,
)
from queuewright.optimize.families.jump.instructions import Rank
from queuewright.optimize.families.jump.layouts import Layout
from queuewright.optimize.families.jump.targets import Target
from queuewright.optimize.families.jump.thresholds.shapes import highest, resized

# Other thresholds that a whole search tries in one layout, and the steps of descent that each gets.
TRIES, TRY_STEPS = 40, 16
# The states that those tries may solve in all: a few seconds' worth, since slopes cost several solves.
TRY_WORK = 5e7
# A try is kept if it gains this share of the score. Less would only restart the ranking.
LEAST_GAIN = 1e-6


@dataclass(frozen=True)
class BestRandomized:
    """`scheme` has the keys `thresholds`, `below` and `above`."""

    scheme: dict[str, Any]
    rank: Rank


class _Found(NamedTuple):
    """A matrix `a` that has one value on either side of each row's threshold."""

    rank: Rank
    a: Array
    thresholds: Array


def randomize(
    layout: Layout, target: Target, start: Sequence[int], effort: float, checkpoint: Checkpoint
) -> BestRandomized:
    """The best scheme found in a layout. `start` are plain thresholds, perhaps of another layout."""
    chain = layout.chains[0]
    thresholds = np.minimum(resized(start, chain), highest(chain))
    rows = _Rows(layout, Descent(layout, target, chain.threshold_matrix(thresholds), checkpoint))
    best = rows.descend(thresholds, STEPS)
    checkpoint.best_so_far = rows.written(best)
    if layout.hidden or len(layout.chains) > 1:
        rows.free_from(best.a, STEPS)
    else:
        matrix = best_matrix(layout, target, 0, [thresholds.tolist()], checkpoint.for_a_part()).matrix
        rows.free_from(chain.pad(np.array(matrix, float)), 1)
    best = min(best, rows.descend(rows.tie_one_by_one(), STEPS), key=lambda each: each.rank)

    tries = int(effort * min(TRIES, TRY_WORK / (TRY_STEPS * layout.cost)))
    while tries > 0:
        checkpoint.best_so_far = rows.written(best)
        for thresholds in rows.promising_changes(best, tries):
            tries -= 1
            rows.descent.move_to(best.a)
            found = rows.descend(thresholds, TRY_STEPS)
            if not best.rank.is_about_as_good_as(found.rank, LEAST_GAIN):
                best = rows.descend(thresholds, STEPS, found.a)
                break
        else:
            break
    return rows.written(best)


class _Rows:
    """Ties the entries of a descent's matrix by thresholds."""

    def __init__(self, layout: Layout, descent: Descent) -> None:
        self._chain, self.descent = layout.chains[0], descent
        self._count, self._columns = self._chain.matrix_shape
        self._highest = highest(self._chain)
        self._untied = descent.groups.copy()

    def free_from(self, a: Array, steps: int) -> None:
        """Descend from `a` with no entries tied."""
        self.descent.groups = self._untied.copy()
        self.descent.restart(a)
        self.descent.run(steps)
        self.descent.move_to(self.descent.best[1])

    def descend(self, thresholds: Array, steps: int, start: Array | None = None) -> _Found:
        """The best chances for these thresholds, from `start` or else from the present matrix."""
        descent = self.descent
        if start is not None:
            descent.move_to(start)
        self._tie(dict(enumerate(thresholds.tolist())))
        descent.run(steps)
        return _Found(*descent.best, thresholds)

    def _tie(self, thresholds: dict[int, int]) -> None:
        """Tie these rows at these thresholds. Each side takes the mean of its entries, by their influence."""
        descent = self.descent
        a, influence = descent.a.copy(), np.abs(np.nan_to_num(descent.slopes)).sum(0) + 1e-300
        for row, threshold in thresholds.items():
            for side in (slice(0, threshold + 1), slice(threshold + 1, self._highest[row] + 1)):
                entries = a[row, side]
                if len(entries):
                    descent.groups[row, side] = self._untied[row, side.start]
                    if np.ptp(entries):
                        a[row, side] = np.clip(np.average(entries, weights=influence[row, side]), 0, 1)
        descent.restart(a)

    def _costs(self) -> Array:
        """By row and by threshold from -1 up: the change in the Lagrangian if the row is cut there."""
        within = (slice(self._count), slice(self._columns))
        slopes, a = self.descent.lagrangian_slopes()[within], self.descent.a[within]
        # The two sums run from either end, so that tiny slopes are not lost beside large ones.
        below = np.cumsum(np.pad(slopes, ((0, 0), (1, 0))), 1)
        above = np.cumsum(np.pad(slopes, ((0, 0), (0, 1)))[:, ::-1], 1)[:, ::-1]
        costs = np.minimum(below, 0) + np.minimum(above, 0) - (slopes * a).sum(1, keepdims=True)
        return np.where(np.arange(-1, self._columns) <= self._highest[:, None], costs, np.inf)

    def tie_one_by_one(self) -> Array:
        """Thresholds for the present matrix. The rows that lose most by a tie come first."""
        thresholds, left = np.full(self._count, -1), set(range(self._count))
        while left:
            costs = self._costs()
            dearest = sorted(left, key=lambda row: (-costs[row].min(), row))
            chosen = dearest[: math.ceil(self._count / FIXING_ROUNDS)]
            thresholds[chosen] = costs[chosen].argmin(1) - 1
            left.difference_update(chosen)
            self._tie({row: int(thresholds[row]) for row in chosen})
            self.descent.run(REPAIR_STEPS, FIRST_MOVE / 2)
        return thresholds

    def promising_changes(self, found: _Found, most: int) -> list[Array]:
        """Thresholds that differ from those `found` in one row, the most promising first."""
        self.descend(found.thresholds, 1, found.a)
        self.descent.move_to(found.a)
        costs = self._costs()
        changes: list[Array] = []
        for flat in np.argsort(costs, axis=None, kind="stable"):
            row, position = divmod(int(flat), costs.shape[1])
            if len(changes) == most or not costs[row, position] < 0:
                break
            if position - 1 != found.thresholds[row]:
                changed = found.thresholds.copy()
                changed[row] = position - 1
                changes.append(changed)
        return changes

    def written(self, found: _Found) -> BestRandomized:
        """A row with one chance throughout is written as plainly as it can be."""
        thresholds, below, above = [], [], []
        for row, threshold in enumerate(found.thresholds.tolist()):
            last = int(self._highest[row])
            first_chance, last_chance = float(found.a[row, 0]), float(found.a[row, last])
            if first_chance == last_chance == 0:
                threshold, first_chance = -1, 1.0
            elif first_chance == last_chance:
                threshold, last_chance = last, 0.0
            thresholds.append(threshold)
            below.append(first_chance)
            above.append(last_chance)
        return BestRandomized({"thresholds": thresholds, "below": below, "above": above}, found.rank)
