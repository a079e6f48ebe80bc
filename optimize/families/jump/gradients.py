"""Jump matrices by policy gradients, where one matrix must serve states that it cannot tell apart.

Those are the phases and the server's states, or the scenarios. The slope of a linear form in the means, by
the entry a[n2, n1], is the sum over the states s with those lengths of p(s) times the advantage of jumping in
s. Each step solves the linear programme

    minimise z + PRICE s        such that  f + f' d <= z  for each piece f of the objective,
                                           e + e' d <= s  for each piece e of an excess,    s >= 0,

over the change d. Every entry has a move limit, which halves when its step turns round and grows when it
binds. The result is a local optimum.

Plain rounding to thresholds breaks the limits. So the row that rounding changes most is fixed first, the
others make up for it, and so on.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from queuewright.models.jump.exact.level_chain import as_levels
from queuewright.models.jump.exact.means import MEANS
from queuewright.models.numerics.arrays import Array
from queuewright.optimize.families.jump.bound.columns import linear_programme
from queuewright.optimize.families.jump.bound.matrices import BestMatrix, written_matrix
from queuewright.optimize.families.jump.instructions import (
    EXCESSES,
    SCORE,
    Rank,
    assemble,
    goal_trees,
    rank_means,
)
from queuewright.optimize.families.jump.layouts import Layout
from queuewright.optimize.families.jump.targets import Target
from queuewright.optimize.families.jump.thresholds.shapes import fitted, highest
from queuewright.optimize.goals.expressions import Node, pieces, value_and_slopes

# What a whole limit's worth of excess costs, as a share of the score. It is above any usual shadow price.
PRICE = 50
FIRST_MOVE, LARGEST_MOVE, GROWTH = 0.2, 0.3, 1.25
# Steps from a fresh start, and after a row is fixed. They end early once one promises less than this share.
STEPS, REPAIR_STEPS, SETTLED = 90, 7, 2e-6
# Rounds of fixing. A layout with more rows fixes several at once.
FIXING_ROUNDS = 16
# Limits are aimed at from this far inside, or from twice the last step's error if that is more.
LEAST_MARGIN = 1e-9


class Descent:
    """The present matrix `a` of one layout, with its goals' values and slopes."""

    def __init__(self, layout: Layout, target: Target, start: Array) -> None:
        self._chains, self._logarithmic = [as_levels(each) for each in layout.chains], target.logarithmic
        trees, self._program = goal_trees(layout, target), assemble(layout, target)
        self._pieces = pieces(trees[SCORE])
        self._scores = len(self._pieces)
        self._pieces += [piece for tree in trees[EXCESSES:] for piece in pieces(tree)]
        self.least, self.most = np.zeros(start.shape), layout.chains[0].pad(1.0)
        self.move_to(start)

    def move_to(self, a: Array) -> None:
        solved = [chain.solved(a) for chain in self._chains]
        means = np.concatenate([each[0] for each in solved])
        units = np.eye(len(means))

        def read(leaf: Node) -> tuple[float, Array]:
            at = leaf.value[0] * MEANS + leaf.value[1]
            return means[at], units[at]

        with np.errstate(all="ignore"):
            found = [value_and_slopes(piece, read) for piece in self._pieces]
            values, forms = (
                np.array([x for x, _ in found], float),
                np.array([d + 0 * means for _, d in found]),
            )
            top = values[: self._scores].max()
            sizes = np.maximum(1.0, np.abs(values))
            sizes[: self._scores] = abs(top) or np.abs(forms[: self._scores] * means).sum() or 1.0
            values[: self._scores] -= top
            self.values, forms = np.maximum(values / sizes, -1e6), forms / sizes[:, None]
        self.a, self.slopes = a, np.zeros((len(values), *a.shape))
        self.rank = rank_means(self._program, [each[0] for each in solved])
        self.usable = bool(np.isfinite(self.values).all() and np.isfinite(forms).all())
        for chain, each, own in zip(self._chains, solved, np.split(forms, len(solved), axis=1), strict=True):
            if self.usable and len(rows := np.flatnonzero(own.any(1))):
                gains = chain.advantages(each, own[rows])[0] * each[2].p[:, None]
                self.slopes[rows] += [chain.by_cell(column, each[1]) for column in gains.T]
        self.usable &= bool(np.isfinite(self.slopes).all())

    def run(self, steps: int, first_move: float = FIRST_MOVE) -> tuple[Rank, Array]:
        """Returns the best matrix that it meets."""
        best, free = (self.rank, self.a), self.least < self.most
        limits, before = np.full(free.sum(), first_move), np.zeros(free.sum())
        is_score = np.arange(len(self.values)) < self._scores
        margins = np.full(len(is_score), LEAST_MARGIN)
        for _ in range(steps if free.any() else 0):
            if not self.usable:
                break
            a, values, slopes = self.a[free], self.values, self.slopes[:, free]
            found = linear_programme(
                np.r_[np.zeros(len(a)), 1, PRICE],
                np.c_[slopes, -1.0 * is_score, -1.0 * ~is_score],
                -values - margins * ~is_score,
                np.full(len(values), -np.inf),
                np.r_[np.maximum(-limits, -a), -1.0 if self._logarithmic else -np.inf, 0],
                np.r_[np.minimum(limits, 1 - a), np.inf, np.inf],
            )
            if found is None:
                break
            step = found[0][:-2] * slopes.any(0)
            promised = PRICE * (values[~is_score].max(initial=0.0) - found[0][-1]) - found[0][-2]
            if abs(promised) < SETTLED and (not self.rank.broken or found[0][-1] > 0):
                break
            grown = np.where(np.abs(step) >= 0.99 * limits, np.minimum(GROWTH * limits, LARGEST_MOVE), limits)
            limits, before = np.where(step * before < 0, limits / 2, grown), np.where(step, step, before)
            moved = self.a.copy()
            moved[free] = np.clip(a + step, 0, 1).round(14)
            self.move_to(moved)
            margins = np.clip(2 * (self.values - values - slopes @ step), LEAST_MARGIN, 1e-3)
            best = min(best, (self.rank, self.a), key=lambda each: each[0])
        return best


def descend_matrix(layout: Layout, target: Target, starts: Sequence[Sequence[Sequence[float]]]) -> BestMatrix:
    """From one half everywhere, or else from the first of `starts`, which may be another layout's."""
    chain = layout.chains[0]
    start = fitted(np.pad(starts[0], ((0, chain.common), (0, 1))), chain) if starts else chain.pad(0.5)
    descent = Descent(layout, target, start)
    rank, a = descent.run(STEPS)
    return BestMatrix(written_matrix(chain, a), rank)


def fix_rows(layout: Layout, target: Target, matrix: Sequence[Sequence[float]], monotone: bool) -> list[int]:
    """Thresholds that do nearly as well as a matrix of this layout."""
    chain = layout.chains[0]
    rows, columns = chain.matrix_shape
    descent = Descent(layout, target, chain.pad(np.array(matrix, float)))
    low, high = np.full(rows, -1), highest(chain, monotone)
    choices = np.arange(-1, columns)
    while (low < high).any():
        slopes, a = np.nan_to_num(descent.slopes[:, :rows, :columns]), descent.a[:rows, :columns]
        # By row and threshold: how far rounding to it moves the goals, to first order.
        changes = np.cumsum(np.pad(slopes, ((0, 0), (0, 0), (1, 0))), 2) - (slopes * a).sum(2, keepdims=True)
        harm = np.abs(changes).sum(0) + 1e-30 * np.abs(choices + 1 - a.sum(1, keepdims=True))
        for _ in range(math.ceil(rows / FIXING_ROUNDS)):
            harm[(choices < low[:, None]) | (choices > high[:, None])] = np.inf
            if (low < high).any():
                row = np.where(low < high, harm.min(1), -1).argmax()
                low[row] = high[row] = choices[harm[row].argmin()]
            if monotone:
                low, high = np.maximum.accumulate(low), np.minimum.accumulate(high[::-1])[::-1]
        descent.least, descent.most = chain.threshold_matrix(low), chain.threshold_matrix(high)
        descent.move_to(np.clip(descent.a, descent.least, descent.most))
        descent.run(REPAIR_STEPS, FIRST_MOVE / 2)
    return low.tolist()
