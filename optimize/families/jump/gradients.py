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
from queuewright.optimize.algorithms.linear import linear_programme
from queuewright.optimize.families.jump.bound.matrices import BestMatrix, written_matrix
from queuewright.optimize.families.jump.checkpoints import Checkpoint
from queuewright.optimize.families.jump.instructions import (
    EXCESSES,
    SCORE,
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
# A score that is a difference can vanish, and would then outweigh any limit. So its size is at least this
# share of its terms. That leaves other scores alone, since a ratio's terms come to twice its value.
LEAST_SIZE = 0.25
# An entry's move limit: at first, at most, and the factor by which it grows when it binds.
FIRST_MOVE, LARGEST_MOVE, GROWTH = 0.2, 0.3, 1.25
# Steps from a fresh start, and after a row is fixed.
STEPS, REPAIR_STEPS = 90, 7
# The steps end early once one promises less than this share of the score.
SETTLED = 2e-6
# Rounds of fixing. A layout with more rows fixes several at once.
FIXING_ROUNDS = 16
# Limits are aimed at from this far inside, or from twice the last step's error if that is more.
LEAST_MARGIN = 1e-9


class Descent:
    """Steps from one matrix of a layout to better ones.

    The goals are split into pieces, of which each goal is the largest. Those of the score come first.

    Attributes
    ----------
    a, rank : the present matrix and its rank.
    least, most : the range of each entry.
    groups : a number for each entry. Entries with the same number must be equal, and move together.
    values, slopes : by piece, relative to its size: its value, and its slope by each entry. The values of the
        score's pieces are measured from the score.
    usable : whether all of those are finite.
    """

    def __init__(self, layout: Layout, target: Target, start: Array, checkpoint: Checkpoint) -> None:
        self._chains, self._logarithmic = [as_levels(each) for each in layout.chains], target.logarithmic
        self._program, self._checkpoint = assemble(layout, target), checkpoint
        trees = goal_trees(layout, target)
        score_pieces = pieces(trees[SCORE])
        self._pieces = score_pieces + [piece for tree in trees[EXCESSES:] for piece in pieces(tree)]
        self._is_score = np.arange(len(self._pieces)) < len(score_pieces)
        self.least, self.most = np.zeros(start.shape), layout.chains[0].pad(1.0)
        self.groups = np.arange(start.size).reshape(start.shape)
        self._duals = self._is_score / len(score_pieces)
        self.restart(start)

    def restart(self, a: Array) -> None:
        """Move to `a`, and forget the best matrix so far."""
        self.move_to(a)
        self.best = self.rank, self.a

    def lagrangian_slopes(self) -> Array:
        """By entry, the slope of the pieces weighed by the duals of the last step. Lower is better."""
        return np.tensordot(self._duals, np.nan_to_num(self.slopes), 1)

    def move_to(self, a: Array) -> None:
        solutions = []
        for chain in self._chains:
            self._checkpoint.before(chain.cost)
            solutions.append(chain.solved(a))
        means = [each.means for each in solutions]
        self.a, self.rank = a, rank_means(self._program, means)
        self.values, forms = self._linearised(np.concatenate(means))
        self.slopes = np.zeros((len(self.values), *a.shape))
        self.usable = bool(np.isfinite(self.values).all() and np.isfinite(forms).all())
        if not self.usable:
            return
        by_scenario = np.split(forms, len(solutions), axis=1)
        for chain, solved, own_forms in zip(self._chains, solutions, by_scenario, strict=True):
            affected = np.flatnonzero(own_forms.any(1))
            if len(affected):
                self._checkpoint.before(chain.cost)
                for piece, found in zip(affected, chain.advantages(solved, own_forms[affected]), strict=True):
                    self.slopes[piece] += chain.by_cell(found.extra * solved.factors.p, solved.graph)
        self.usable = bool(np.isfinite(self.slopes).all())

    def _linearised(self, means: Array) -> tuple[Array, Array]:
        """`values`, and the slopes of the pieces by the means of all scenarios."""
        units, is_score = np.eye(len(means)), self._is_score

        def read(leaf: Node) -> tuple[float, Array]:
            scenario, position = leaf.value
            return means[scenario * MEANS + position], units[scenario * MEANS + position]

        values, forms = np.empty(len(self._pieces)), np.empty((len(self._pieces), len(means)))
        with np.errstate(all="ignore"):
            for k, piece in enumerate(self._pieces):
                values[k], forms[k] = value_and_slopes(piece, read)
            score = values[is_score].max()
            sizes = np.maximum(1.0, np.abs(values))
            terms = np.abs(forms[is_score] * means).sum(1)[values[is_score].argmax()]
            sizes[is_score] = max(abs(score), LEAST_SIZE * terms) or 1.0
            values[is_score] -= score
            return np.maximum(values / sizes, -1e6), forms / sizes[:, None]

    def run(self, steps: int, first_move: float = FIRST_MOVE) -> None:
        """Take steps, and keep the rank and the matrix of the best in `best`."""
        free, is_score = self.least < self.most, self._is_score
        # Each group of free entries is one variable: `first` is one of its entries, and `group` each entry's.
        _, first, group = np.unique(self.groups[free], return_index=True, return_inverse=True)
        move_limits, last_step = np.full(len(first), first_move), np.zeros(len(first))
        margins = np.full(len(is_score), LEAST_MARGIN)
        for _ in range(steps):
            if not (self.usable and free.any()):
                break
            a, values = self.a[free][first], self.values
            slopes = np.array([np.bincount(group, each[free]) for each in self.slopes])
            # The variables are d, z and s. A score that must stay positive cannot fall by more than itself.
            found = linear_programme(
                np.r_[np.zeros(len(a)), 1, PRICE],
                np.c_[slopes, np.where(is_score, -1.0, 0.0), np.where(is_score, 0.0, -1.0)],
                np.where(is_score, -values, -values - margins),
                np.full(len(values), -np.inf),
                np.r_[np.maximum(-move_limits, -a), -1.0 if self._logarithmic else -np.inf, 0],
                np.r_[np.minimum(move_limits, 1 - a), np.inf, np.inf],
            )
            if found is None:
                break
            self._duals = found.duals
            step = np.where(slopes.any(0), found.x[:-2], 0.0)
            score_change, excess_left = found.x[-2:]
            promised = PRICE * (values[~is_score].max(initial=0.0) - excess_left) - score_change
            if abs(promised) < SETTLED and (not self.rank.broken or excess_left > 0):
                break
            binds, turned = np.abs(step) >= 0.99 * move_limits, step * last_step < 0
            grown = np.where(binds, np.minimum(GROWTH * move_limits, LARGEST_MOVE), move_limits)
            move_limits = np.where(turned, move_limits / 2, grown)
            last_step = np.where(step, step, last_step)
            moved = self.a.copy()
            moved[free] = np.clip(a + step, 0, 1).round(14)[group]
            self.move_to(moved)
            margins = np.clip(2 * (self.values - values - slopes @ step), LEAST_MARGIN, 1e-3)
            if self.rank < self.best[0]:
                self.best = self.rank, self.a


def descend_matrix(
    layout: Layout, target: Target, starts: Sequence[Sequence[Sequence[float]]], checkpoint: Checkpoint
) -> BestMatrix:
    """From the first of `starts`, which may be another layout's, or else from one half everywhere."""
    chain = layout.chains[0]
    if starts:  # a written matrix lacks the states in which the high buffer is full
        start = fitted(np.pad(starts[0], ((0, 1 if chain.common else 0), (0, 1))), chain)
    else:
        start = chain.pad(0.5)
    descent = Descent(layout, target, start, checkpoint)
    try:
        descent.run(STEPS)
    finally:
        rank, a = descent.best
        checkpoint.best_so_far = best = BestMatrix(written_matrix(chain, a), rank)
    return best


def fix_rows(
    layout: Layout, target: Target, matrix: Sequence[Sequence[float]], monotone: bool, checkpoint: Checkpoint
) -> list[int]:
    """Thresholds that do nearly as well as a matrix of this layout."""
    chain = layout.chains[0]
    rows, columns = chain.matrix_shape
    descent = Descent(layout, target, chain.pad(np.array(matrix, float)), checkpoint)
    low, high = np.full(rows, -1), highest(chain, monotone)
    choices = np.arange(-1, columns)
    while (low < high).any():
        slopes, a = np.nan_to_num(descent.slopes[:, :rows, :columns]), descent.a[:rows, :columns]
        # By row and threshold: how far rounding to it moves the goals, to first order.
        changes = np.cumsum(np.pad(slopes, ((0, 0), (0, 0), (1, 0))), 2) - (slopes * a).sum(2, keepdims=True)
        # Where that is nothing, the tiny term picks the threshold nearest to the row as it is.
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
