"""The optimum over all jump matrices of one chain, by column generation.

The means x of all matrices form a convex set, whose corners are matrices of zeros and ones.
A `Programme` asks for

    the least  max over o of (T_o . x) / (B_o . x)        such that  R_l . x <= 0 for every row l.

The master programme mixes the corners x_k found so far. With t the objective of the present mixture,

    minimise z over z and the weights w_k >= 0, which sum to 1, such that
        sum of w_k (T_o - t B_o) . x_k <= z        for every o        (dual u_o)
        sum of w_k R_l . x_k <= 0                  for every l        (dual y_l).

Its mixture is the upper value. Each row is divided by its size at the present mixture, which is what
resolves losses far below the solver's tolerances.

Pricing. For any u, y >= 0 and any x that meets the rows,

    max over o of (T_o . x) / (B_o . x)  >=  (sum of u_o T_o + sum of y_l R_l) . x / (sum of u_o B_o) . x.

`policy_iteration` finds the corner that minimises the right side, and derives the rounding term of that
minimum. The corner is the next column, and the minimum is the lower bound. Since it holds for any u and
y, the bound does not rest on the master being solved accurately.

Feasibility comes first, with the rows in the objective's place. If the least (sum of y_l R_l) . x is
positive, no matrix meets them all.
"""

from __future__ import annotations

import functools
import math
import threading
from collections.abc import Sequence
from dataclasses import dataclass, field

import highspy
import numpy as np

from queuewright.models.errors import SolveError
from queuewright.models.jump.exact.chain import Chain
from queuewright.models.jump.exact.means import MEANS, ONE
from queuewright.models.jump.exact.policy_iteration import minimise_ratio
from queuewright.models.numerics.arrays import Array
from queuewright.optimize.families.jump.bound.programmes import UNIT, Programme

# There are only ten means, so some tens of columns are enough. At this many the bound stays as it is.
ITERATIONS = 300
# Every row keeps some weight, so that pricing never ignores a loss that the LP's duals are too coarse
# to see. The weight costs the bound as much, so it rises only when no new corner turns up.
LEAST_WEIGHTS = (1e-10, 1e-10, 1e-9, 1e-8, 1e-7, 1e-6, 1e-5)
# A row with less slack than this share of its size binds.
BINDING = 1e-4
_NOT_STARTED = highspy.HighsModelStatus.kNotset
_THREAD = threading.local()


def _solver() -> highspy.Highs:
    """This thread's solver, emptied. Making one takes as long as solving a master programme."""
    if not hasattr(_THREAD, "solver"):
        # The option `threads` is left alone: HiGHS refuses to run if it differs from an earlier solve's.
        _THREAD.solver = highspy.Highs()
        _THREAD.solver.setOptionValue("output_flag", False)
        _THREAD.solver.setOptionValue("presolve", "off")
        _THREAD.solver.setOptionValue("small_matrix_value", 1e-12)
    _THREAD.solver.clearModel()
    return _THREAD.solver


def linear_programme(
    costs: Array, rows: Array, upper: Array, lower: Array, least: Array, most: Array | None = None
) -> tuple[Array, Array] | None:
    """x from least to most that minimises costs . x with lower <= rows x <= upper, and the duals; or None."""
    solver = _solver()
    count, width = rows.shape
    solver.addVars(width, least, np.full(width, np.inf) if most is None else most)
    solver.changeColsCost(width, np.arange(width), costs)
    solver.addRows(
        count,
        lower,
        upper,
        rows.size,
        np.arange(count) * width,
        np.arange(rows.size) % width,
        rows.ravel(),
    )
    for tolerance in (1e-10, 1e-8):
        solver.setOptionValue("primal_feasibility_tolerance", tolerance)
        solver.setOptionValue("dual_feasibility_tolerance", tolerance)
        if solver.run() == highspy.HighsStatus.kError and solver.getModelStatus() == _NOT_STARTED:
            raise SolveError("HiGHS refused to solve a linear programme. Run the study in a new process.")
        if solver.getModelStatus() == highspy.HighsModelStatus.kOptimal:
            solution = solver.getSolution()
            return np.array(solution.col_value), -np.array(solution.row_dual)
        solver.clearSolver()
    return None


def _master(objective: Array, limits: Array, room: float) -> tuple[Array, Array] | None:
    """Weights on the columns that minimise the largest objective row with every limit row at most `room`."""
    scores, count = objective.shape
    rows = np.zeros((scores + len(limits) + 1, count + 1))  # the last column is z's
    rows[:scores, :-1], rows[scores:-1, :-1], rows[-1, :-1] = objective, limits, 1
    sizes = np.abs(rows[:, :-1]).max(0)
    rows[:, :-1] /= sizes
    rows[:scores, -1] = -1
    upper = np.array([0.0] * scores + [room] * len(limits) + [1.0])
    lower = np.array([-np.inf] * (len(rows) - 1) + [1.0])
    costs, least = (np.array([0.0] * count + [last]) for last in (1.0, -np.inf))
    found = linear_programme(costs, rows, upper, lower, least)
    if found is None:
        return None
    weights = np.maximum(found[0][:-1], 0) / sizes
    return (weights / weights.sum(), np.maximum(found[1][:-1], LEAST_WEIGHTS[0])) if weights.any() else None


def _forms(programme: Programme) -> Array:
    return np.array([row.form for row in programme.rows]).reshape(-1, MEANS)


@dataclass(frozen=True)
class Weighting:
    """Weights on the objective's ratios and on the rows. With none on the first, it tests feasibility."""

    objective: Sequence[float]
    rows: Sequence[float]

    def fits(self, programme: Programme) -> bool:
        return len(self.rows) == len(programme.rows) and len(self.objective) in (0, len(programme.objective))

    def ratio(self, programme: Programme) -> tuple[Array, Array]:
        """The ratio to price."""
        top = np.array(self.rows) @ _forms(programme)
        if not len(self.objective):
            return top, UNIT[ONE]
        tops, bottoms = self.objective @ np.array(programme.objective).swapaxes(0, 1)
        return top + tops, bottoms


@dataclass
class Mixture:
    """The state of column generation on one chain.

    Attributes
    ----------
    policies, columns, weights : the corners found, their means, and the present mixture of them.
    lower, upper : bounds on the optimum. `lower` is infinite if no matrix meets the limits.
    weighting : the duals that gave `lower`.
    """

    chain: Chain
    programme: Programme
    policies: list[Array] = field(default_factory=list)
    columns: Array = field(default_factory=lambda: np.empty((0, MEANS)))
    weights: Array = field(default_factory=lambda: np.ones(1))
    lower: float = -math.inf
    upper: float = math.inf
    excess: float = -math.inf  # the worst relative excess of the roomiest mixture found
    weighting: Weighting | None = None
    rounds: int = 0  # of policy iteration

    @property
    def means(self) -> Array:
        return self.weights @ self.columns[: len(self.weights)]

    def add(self, policy: Array, means: Array | None = None) -> bool:
        means = self.chain.means(policy.astype(float)) if means is None else means
        if (self.columns == means).all(1).any():
            return False
        self.policies.append(policy.astype(bool))
        self.columns = np.concatenate([self.columns, means[None]])
        return True

    @property
    def gap(self) -> float:
        """How far below this chain's optimum `lower` may lie, relative to the objective's terms."""
        if self.lower >= self.upper:
            return 0.0
        sizes = [
            np.abs(top) @ self.means / max(np.dot(bottom, self.means), 1e-200)
            for top, bottom in self.programme.objective
        ]
        return float((self.upper - self.lower) / max([*sizes, 1e-250]))

    def _rows(self) -> tuple[Array, Array]:
        """The rows, and their sizes at the present mixture."""
        (forms, pers, units), x = self._row_arrays, self.means
        sizes = np.where(units, units * np.maximum(pers @ x, 1e-9), np.abs(forms) @ x)
        return forms, np.maximum(sizes, 1e-200)

    @functools.cached_property
    def _row_arrays(self) -> tuple[Array, Array, Array]:
        rows = self.programme.rows
        pers = np.array([row.per for row in rows]).reshape(-1, MEANS)
        return _forms(self.programme), pers, np.array([row.unit for row in rows])

    def _leading(self) -> Array:
        return self.policies[int(self.weights.argmax())]

    def find_room(self, enough: float) -> None:
        """Lower the worst excess to `enough` or as far as it goes, or prove that it stays positive."""
        for _ in range(ITERATIONS if self.programme.rows else 0):
            forms, sizes = self._rows()
            rows = forms / sizes[:, None] @ self.columns.T
            stretch = max(1.0, float((rows[:, : len(self.weights)] @ self.weights).max()))
            if not (found := _master(rows / stretch, rows[:0], 0.0)):
                break
            before = self.excess
            self.weights, duals = found
            self.excess = float((forms @ self.means / self._rows()[1]).max())
            if self.excess <= enough:
                return
            weighting = Weighting((), (duals / duals.sum() / sizes).tolist())
            priced = minimise_ratio(self.chain, weighting.rows @ forms, UNIT[ONE], self._leading(), 1e-9)
            self.rounds += priced.rounds
            if priced.lower > 0:
                self.lower, self.weighting = math.inf, weighting
                self.add(priced.policy, priced.means)
                return
            self.weighting = weighting
            fresh = self.add(priced.policy, priced.means)
            close = self.excess - priced.lower < 1e-10 + 0.02 * -self.excess
            if (close or not fresh) and (self.excess < 0 or abs(self.excess - before) < 1e-12):
                return

    def minimise(self, cutoff: float, tolerance: float, margin: float = 0.0) -> None:
        """Close the gap to `tolerance`, or until the bound passes `cutoff`. Rows keep `margin` spare."""
        tops, bottoms = np.swapaxes(self.programme.objective, 0, 1)
        room = max(-margin, self.excess / 2) if self.excess < 0 else self.excess
        stalls = 0
        for _ in range(ITERATIONS):
            x, columns = self.means, self.columns.T
            flows = np.maximum(bottoms @ x, 1e-200)
            level = float((tops @ x / flows).max())
            size = max(float((np.abs(tops) @ x / flows).max()), 1e-250)
            forms, sizes = self._rows()
            scales = 1 / np.concatenate([flows * size, sizes]) if (flows * size).min() > 1e-290 else None
            if scales is None:
                return
            rows = np.concatenate([tops - level * bottoms, forms]) @ columns * scales[:, None]
            if not (found := _master(rows[: len(tops)], rows[len(tops) :], room)):
                return
            self.weights, duals = found
            self.upper = float((tops @ self.means / np.maximum(bottoms @ self.means, 1e-200)).max())
            if level - self.upper > 0.5 * size:
                continue  # the scales are out of date
            duals = np.maximum(duals, LEAST_WEIGHTS[stalls])
            scaled = (duals * scales).tolist()
            weighting = Weighting(scaled[: len(tops)], scaled[len(tops) :])
            top, bottom = weighting.ratio(self.programme)
            priced = minimise_ratio(self.chain, top, bottom, self._leading(), tolerance)
            self.rounds += priced.rounds
            if priced.lower > self.lower or self.weighting is None or not self.weighting.objective:
                self.lower, self.weighting = max(self.lower, priced.lower), weighting
            stalls += not self.add(priced.policy, priced.means)
            if (
                self.upper - self.lower <= tolerance * size
                or self.lower >= cutoff
                or stalls == len(LEAST_WEIGHTS)
            ):
                return

    @property
    def _limits_cost(self) -> bool:
        """Whether corners beat the mixture in each ratio that is its largest. If not, the duals are noise."""
        tops, bottoms = np.swapaxes(self.programme.objective, 0, 1)
        points = np.array([self.means, *self.columns]).T
        ratios = tops @ points / np.maximum(bottoms @ points, 1e-200)
        size = (np.abs(tops) @ self.means / np.maximum(bottoms @ self.means, 1e-200)).max()
        gain = (ratios[:, 0] - ratios.min(1))[ratios[:, 0] >= ratios[:, 0].max() - BINDING * size].min()
        return bool(gain > 1e-9 * size)

    def prices(self) -> dict[int, float]:
        """How much the optimum falls for each unit by which a binding limit is eased."""
        prices: dict[int, float] = {}
        if self.weighting and self.weighting.objective and self._limits_cost:
            x, ratio = self.means, self.weighting.ratio(self.programme)
            for row, weight, size in zip(
                self.programme.rows, self.weighting.rows, self._rows()[1], strict=True
            ):
                if np.dot(row.form, x) < -BINDING * size or weight * size < 3 * LEAST_WEIGHTS[-1] * (
                    np.abs(ratio[0]) @ x
                ):
                    continue
                prices[row.limit] = prices.get(row.limit, 0.0) + float(
                    weight * np.dot(row.per, x) / (ratio[1] @ x)
                )
        return prices


def solve_programme(
    chain: Chain,
    programme: Programme,
    starts: Sequence[Array] = (),
    cutoff: float = math.inf,
    tolerance: float = 1e-8,
    margin: float = 0.0,
) -> Mixture:
    mixture = Mixture(chain, programme, lower=programme.floor)
    for policy in (chain.pad(1.0), chain.pad(0.0), *starts):
        mixture.add(policy)
    if programme.floor == math.inf:
        return mixture
    aimless = programme.constant or not programme.objective
    mixture.find_room(-math.inf if aimless else -1e-3)
    if mixture.lower < math.inf and mixture.excess <= 1e-9:
        if aimless:
            mixture.upper = programme.floor
        else:
            mixture.minimise(cutoff, tolerance, margin)
    return mixture
