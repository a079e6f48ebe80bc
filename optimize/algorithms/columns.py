"""The optimum over all policies of a decision problem, by column generation.

This module knows nothing of the problem but its `Pricing`. Each policy has a vector x of stationary means, of
which the first is the constant 1. The means of all policies form a convex set, whose corners are the policies
that leave nothing to chance. A `Programme` asks for

    the least  max over o of (T_o . x) / (B_o . x)        such that  R_l . x <= 0 for every row l.

The master programme mixes the corners x_k found so far. With t the objective of the present mixture,

    minimise z over z and the weights w_k >= 0, which sum to 1, such that
        sum of w_k (T_o - t B_o) . x_k <= z        for every o        (dual u_o)
        sum of w_k R_l . x_k <= 0                  for every l        (dual y_l).

Its mixture is the upper value. Each row is divided by its size at the present mixture, which is what
resolves losses far below the solver's tolerances.

Pricing. For any u, y >= 0 and any x that meets the rows,

    max over o of (T_o . x) / (B_o . x)  >=  (sum of u_o T_o + sum of y_l R_l) . x / (sum of u_o B_o) . x.

The pricing finds the corner that minimises the right side. The corner is the next column, and the minimum is
the lower bound. Since it holds for any u and y, the bound does not rest on the master being solved
accurately.

Feasibility comes first, with the rows in the objective's place. If the least (sum of y_l R_l) . x is
positive, no policy meets them all.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from queuewright.models.numerics.arrays import Array
from queuewright.optimize.algorithms.linear import linear_programme

# With about ten means, some tens of columns are enough. After this many steps the bound stays as it is.
ITERATIONS = 300
# Every row keeps some weight, so that pricing never ignores a loss that the LP's duals are too coarse
# to see. The weight costs the bound as much, so it rises only when no new corner turns up.
LEAST_WEIGHTS = (1e-10, 1e-10, 1e-9, 1e-8, 1e-7, 1e-6, 1e-5)
# A row with less slack than this share of its size binds.
BINDING = 1e-4
# A mixture meets the rows if its relative excess is at most this. Feasibility is priced as accurately.
MET = 1e-9
# The objective is taken up once every row has this share of its size as slack, or as much as it can have.
ENOUGH_SLACK = 1e-3
# The least excess is known well enough once its bound is within this share of it.
EXCESS_ACCURACY = 0.02

Vector = tuple[float, ...]


class Column(NamedTuple):
    """A policy, in whatever form its pricing uses, and its means."""

    policy: Any
    means: Array


class Priced(NamedTuple):
    """The best corner that a pricing found, and a value that no policy's ratio is below, or -inf."""

    column: Column
    lower: float


# pricing(top, bottom, start, accuracy) minimises (top . x) / (bottom . x) over all policies, to a relative
# accuracy. `start` is the policy of an earlier column.
Pricing = Callable[[Array, Array, Any, float], Priced]


@dataclass(frozen=True)
class Row:
    """The condition form . x <= 0.

    Attributes
    ----------
    limit : the number of the user's limit that it comes from.
    per : easing that limit by d lowers the row by d * (per . x).
    unit : the size of that limit, or 0 if it has no constant to measure against.
    """

    form: Vector
    per: Vector
    unit: float
    limit: int


def ratio_floor(top: Vector, bottom: Vector) -> float:
    """The largest t for which no coefficient of top - t * bottom is negative.

    No mean is negative, so the ratio (top . x) / (bottom . x) cannot be below it.
    """
    pairs = list(zip(top, bottom, strict=True))
    if any(above < 0 and not below for above, below in pairs):
        return -math.inf
    return min(above / below for above, below in pairs if below)


@dataclass(frozen=True)
class Programme:
    """What column generation solves.

    Attributes
    ----------
    width : the number of means.
    objective : the ratios, each as (top, bottom), whose maximum is to be least.
    floor : a bound that needs no solve. It is infinite if some row cannot hold.
    """

    width: int
    objective: tuple[tuple[Vector, Vector], ...]
    rows: tuple[Row, ...]
    floor: float

    @functools.cached_property
    def constant(self) -> bool:
        """Whether the policy has no effect on the objective, or there is no objective."""
        return not (self.tops[:, 1:].any() or self.bottoms[:, 1:].any())

    @functools.cached_property
    def tops(self) -> Array:
        return np.reshape([top for top, _ in self.objective], (-1, self.width))

    @functools.cached_property
    def bottoms(self) -> Array:
        return np.reshape([bottom for _, bottom in self.objective], (-1, self.width))

    @functools.cached_property
    def forms(self) -> Array:
        return np.reshape([row.form for row in self.rows], (-1, self.width))

    @functools.cached_property
    def _pers(self) -> Array:
        return np.reshape([row.per for row in self.rows], (-1, self.width))

    @functools.cached_property
    def _units(self) -> Array:
        return np.array([row.unit for row in self.rows])

    def flows(self, x: Array) -> Array:
        """The denominators of the objective's ratios at x, kept above 0."""
        return np.maximum(self.bottoms @ x, 1e-200)

    def value(self, x: Array) -> float:
        return float((self.tops @ x / self.flows(x)).max())

    def value_size(self, x: Array) -> float:
        """The size of the objective's terms at x, which does not vanish where they cancel."""
        return float((np.abs(self.tops) @ x / self.flows(x)).max(initial=1e-250))

    def row_sizes(self, x: Array) -> Array:
        """The size of each row at x: that of its limit, or else that of its terms."""
        by_limit = self._units * np.maximum(self._pers @ x, 1e-9)
        return np.maximum(np.where(self._units, by_limit, np.abs(self.forms) @ x), 1e-200)


@dataclass(frozen=True)
class Weighting:
    """The duals u of the objective's ratios, and y of the rows. With no u, they test feasibility."""

    objective: Sequence[float]
    rows: Sequence[float]

    def fits(self, programme: Programme) -> bool:
        return len(self.rows) == len(programme.rows) and len(self.objective) in (0, len(programme.objective))

    def ratio(self, programme: Programme) -> tuple[Array, Array]:
        """The top and the bottom of the ratio to price."""
        top = np.array(self.rows) @ programme.forms
        if not self.objective:
            return top, np.eye(1, programme.width)[0]
        weights = np.array(self.objective)
        return top + weights @ programme.tops, weights @ programme.bottoms


class Mixture:
    """Column generation on one programme, from the columns `starts`.

    Attributes
    ----------
    columns : the corners found.
    weights, means : the present mixture of the first few columns, and its means.
    lower, upper : bounds on the optimum. `lower` is infinite if no policy meets the rows.
    excess : the largest relative excess of a row, in the mixture that made it least. Negative is slack.
    weighting : the duals that gave `lower`.
    masters : how many master programmes have been solved.
    """

    def __init__(self, programme: Programme, pricing: Pricing, starts: Iterable[Column]) -> None:
        self.programme, self._pricing = programme, pricing
        self.columns: list[Column] = []
        self._corners = np.empty((0, programme.width))  # the columns' means
        for column in starts:
            self._add(column)
        self.weights, self.means = np.ones(1), self._corners[0]
        self.lower, self.upper, self.excess = programme.floor, math.inf, -math.inf
        self.weighting: Weighting | None = None
        self.masters = 0

    def solve(self, cutoff: float = math.inf, tolerance: float = 1e-8, margin: float = 0.0) -> None:
        """Meet the rows if that can be done, and then `minimise`."""
        if self.lower == math.inf:
            return
        self.lower_excess(-math.inf if self.programme.constant else -ENOUGH_SLACK)
        if self.lower == math.inf or self.excess > MET:
            return
        if self.programme.constant:
            self.upper = self.programme.floor
        else:
            self.minimise(cutoff, tolerance, margin)

    def parts(self) -> list[tuple[float, Column]]:
        """The columns that the mixture uses, each with its weight."""
        return [(float(w), column) for w, column in zip(self.weights, self.columns, strict=False) if w > 0]

    @property
    def gap(self) -> float:
        """How far below the optimum `lower` may lie, relative to the objective's terms."""
        if self.lower >= self.upper:
            return 0.0
        return (self.upper - self.lower) / self.programme.value_size(self.means)

    def _add(self, column: Column) -> bool:
        """Returns whether the column is new."""
        if (self._corners == column.means).all(1).any():
            return False
        self.columns.append(column)
        self._corners = np.concatenate([self._corners, column.means[None]])
        return True

    def _solve_master(self, objective: Array, limits: Array, allowed: float) -> Array | None:
        """Take the mixture that minimises the largest row of `objective`, with no row of `limits` above
        `allowed`. Both have an entry for each column. Returns their duals, or None if HiGHS found no mixture.
        """
        self.masters += 1
        scores, count = objective.shape
        # The last row makes the weights sum to 1, and the last variable is z.
        rows = np.zeros((scores + len(limits) + 1, count + 1))
        rows[:scores, :-1], rows[scores:-1, :-1], rows[-1, :-1] = objective, limits, 1
        column_sizes = np.abs(rows[:, :-1]).max(0)
        rows[:, :-1] /= column_sizes
        rows[:scores, -1] = -1
        upper, lower = np.full(len(rows), allowed), np.full(len(rows), -np.inf)
        upper[:scores], upper[-1], lower[-1] = 0.0, 1.0, 1.0
        costs, least = np.zeros(count + 1), np.zeros(count + 1)
        costs[-1], least[-1] = 1.0, -np.inf
        found = linear_programme(costs, rows, upper, lower, least)
        if found is None:
            return None
        weights = np.maximum(found.x[:-1], 0) / column_sizes
        if not weights.any():
            return None
        self.weights = weights / weights.sum()
        self.means = self.weights @ self._corners
        return np.maximum(found.duals[:-1], LEAST_WEIGHTS[0])

    @property
    def _has_prices(self) -> bool:
        return bool(self.weighting and self.weighting.objective)

    def price(self, weighting: Weighting, accuracy: float) -> tuple[float, bool]:
        """Raise `lower` by any duals, and add their corner.

        Returns the bound on their ratio, and whether the corner is new.
        """
        heaviest = self.columns[int(self.weights.argmax())]
        column, lower = self._pricing(*weighting.ratio(self.programme), heaviest.policy, accuracy)
        if weighting.objective:
            bound = lower
        else:
            bound = math.inf if lower > 0 else -math.inf
        if bound > self.lower or not self._has_prices:
            self.lower, self.weighting = max(self.lower, bound), weighting
        return lower, self._add(column)

    def lower_excess(self, enough: float) -> None:
        """Lower the largest excess to `enough` or as far as it goes, or prove that it stays positive."""
        programme = self.programme
        if not programme.rows:
            return
        for _ in range(ITERATIONS):
            sizes = programme.row_sizes(self.means)
            rows = programme.forms / sizes[:, None] @ self._corners.T
            # A loss can be many orders of magnitude past its limit, which the master must not see as such.
            stretch = max(1.0, float((rows[:, : len(self.weights)] @ self.weights).max()))
            duals = self._solve_master(rows / stretch, rows[:0], 0.0)
            if duals is None:
                return
            before = self.excess
            self.excess = float((programme.forms @ self.means / programme.row_sizes(self.means)).max())
            if self.excess <= enough:
                return
            least_excess, is_new = self.price(Weighting((), (duals / duals.sum() / sizes).tolist()), MET)
            if self.lower == math.inf:
                return
            close = self.excess - least_excess < 1e-10 - EXCESS_ACCURACY * self.excess
            if (close or not is_new) and (self.excess < 0 or abs(self.excess - before) < 1e-12):
                return

    def minimise(self, cutoff: float, tolerance: float, margin: float = 0.0) -> None:
        """Close the gap to `tolerance`, or until `lower` reaches `cutoff`.

        The rows keep the share `margin` as slack, if they can. Nothing is done if no mixture of the present
        columns meets them.
        """
        programme, scores = self.programme, len(self.programme.objective)
        allowed = max(-margin, self.excess / 2) if self.excess < 0 else self.excess
        stalls = 0
        for step in range(ITERATIONS):
            level, size = programme.value(self.means), programme.value_size(self.means)
            objective_sizes = programme.flows(self.means) * size
            if not objective_sizes.min() > 1e-290:
                return
            scales = 1 / np.concatenate([objective_sizes, programme.row_sizes(self.means)])
            forms = np.concatenate([programme.tops - level * programme.bottoms, programme.forms])
            rows = forms @ self._corners.T * scales[:, None]
            duals = self._solve_master(rows[:scores], rows[scores:], allowed)
            if duals is None:
                return
            self.upper = programme.value(self.means)
            if level - self.upper > 0.5 * size:
                continue  # the scales are out of date
            if step == 0 and self._has_prices and self.upper - self.lower <= tolerance * size:
                return  # the duals that the caller has priced were good enough
            scaled = (np.maximum(duals, LEAST_WEIGHTS[stalls]) * scales).tolist()
            _, is_new = self.price(Weighting(scaled[:scores], scaled[scores:]), tolerance)
            if not is_new:
                stalls += 1
            closed = self.upper - self.lower <= tolerance * size
            if closed or self.lower >= cutoff or stalls == len(LEAST_WEIGHTS):
                return

    def _rows_cost_something(self) -> bool:
        """Whether corners beat the mixture in each ratio that is its largest. If not, the duals are noise."""
        programme, size = self.programme, self.programme.value_size(self.means)
        mixed = programme.tops @ self.means / programme.flows(self.means)
        best = (programme.tops @ self._corners.T / programme.flows(self._corners.T)).min(1)
        largest = mixed >= mixed.max() - BINDING * size
        return bool((mixed - best)[largest].min() > 1e-9 * size)

    def prices(self) -> dict[int, float]:
        """By the number of each binding limit, how much the optimum falls for each unit that it is eased."""
        if not (self.weighting and self.weighting.objective and self._rows_cost_something()):
            return {}
        programme, x = self.programme, self.means
        top, bottom = self.weighting.ratio(programme)
        # A weight as small as this may be only the least that every row is given.
        noise = 3 * LEAST_WEIGHTS[-1] * (np.abs(top) @ x)
        prices: dict[int, float] = {}
        for row, weight, size in zip(
            programme.rows, self.weighting.rows, programme.row_sizes(x), strict=True
        ):
            if np.dot(row.form, x) >= -BINDING * size and weight * size >= noise:
                price = float(weight * np.dot(row.per, x) / (bottom @ x))
                prices[row.limit] = prices.get(row.limit, 0.0) + price
        return prices
