"""Goals as a linear-fractional programme in the stationary means.

The objective becomes a maximum of ratios of linear forms, and each limit a set of rows that must
not be positive. A goal that does not fit is replaced by something never larger, or left out, so the
programme's optimum is always a lower bound. `exact` says that nothing had to be.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from queuewright.models.jump.exact.means import IDLE, JUMPED, LOST_H, LOST_L, MEANS, ONE, TAKEN_H, TAKEN_L
from queuewright.models.numerics.arrays import Array
from queuewright.optimize.families.jump.layouts import Layout
from queuewright.optimize.families.jump.targets import Target
from queuewright.optimize.goals.expressions import Node, number, pieces, terms

Vector = tuple[float, ...]
Ratio = tuple[Array, Array]
UNIT = np.eye(MEANS)
# A common buffer fixes these means, whatever the matrix.
FIXED_BY_COMMON = (LOST_H, LOST_L, TAKEN_H, TAKEN_L, IDLE)
SHARES = [ONE, TAKEN_H, TAKEN_L, JUMPED]


@dataclass(frozen=True)
class Row:
    """form . means <= 0. Easing limit number `limit` by d lowers the row by d * (per . means)."""

    form: Vector
    per: Vector
    unit: float  # 0 if the limit has no constant to measure against
    limit: int


@dataclass(frozen=True)
class Programme:
    """`objective` holds the ratios, each as (top, bottom), whose maximum is to be least."""

    objective: tuple[tuple[Vector, Vector], ...]
    rows: tuple[Row, ...]
    exact: bool
    floor: float  # a bound that needs no solve; infinite if some limit cannot hold
    most_lost: Vector  # the largest loss that the limits allow each class

    @property
    def constant(self) -> bool:
        """Whether the matrix has no effect on the objective."""
        return not any(any(top[1:]) or any(bottom[1:]) for top, bottom in self.objective)


def build_programme(layout: Layout, target: Target, scenario: int, near: Array | None = None) -> Programme:
    """With `near`, goals that do not fit are replaced by their tangents at those means instead.

    That programme is a guide to good matrices, and bounds nothing.
    """
    chain = layout.chains[scenario]
    fixed = {}
    if chain.common:
        means = chain.means(chain.pad(0.0))
        fixed = {k: number(means[k]) for k in FIXED_BY_COMMON}

    def opened(node: Node, otherwise: float = -1.0) -> list[Node]:
        tree = layout.in_means(node, scenario, otherwise)
        return pieces(
            tree.substitute(lambda leaf: fixed.get(leaf.value[1], leaf) if leaf.op == "mean" else leaf)
        )

    limits, idle = target.limits_in(scenario), 0.0 if target.shares else -1e300
    goals = [
        opened(number(idle) if scenario in target.unscored else target.score, idle),
        *(opened(limit.excess) for limit in limits),
    ]
    ratios = [[_ratio(piece) for piece in goal] for goal in goals]
    most_lost = _most_lost([ratio[0] for goal in ratios[1:] for ratio in goal if ratio])
    least = UNIT[ONE] + (1 - np.array(most_lost)) @ UNIT[[TAKEN_H, TAKEN_L]]
    exact = target.cap is None or target.shares is None
    objective, rows, impossible = [], [], False
    for index, (goal, found) in enumerate(zip(goals, ratios, strict=True)):
        for piece, ratio in zip(goal, found, strict=True):
            if ratio is None or (index == 0 and not _is_share(ratio[1])):
                exact = False
                ratio = _underestimate(piece, least) if near is None else _tangent(piece, near)
            if ratio is None or not np.isfinite(ratio).all():
                exact = False
                continue
            top, bottom = (tuple(part.tolist()) for part in ratio)
            if index == 0:
                objective.append((top, bottom))
                continue
            limit = limits[index - 1]
            if any(top[1:]):
                unit = limit.unit if limit.bound.op == "number" and limit.bound.value else 0.0
                rows.append(Row(top, bottom, unit, index - 1))
            impossible |= min(top) >= 0 and (top[ONE] > 1e-12 * limit.unit or (limit.strict and not any(top)))
    floor = math.inf if impossible else max((_floor(*ratio) for ratio in objective), default=-math.inf)
    return Programme(tuple(objective), tuple(rows), exact, floor, most_lost)


def _is_constant(form: Array) -> bool:
    return not form[1:].any()


def _is_share(form: Array) -> bool:
    """Whether a denominator is made of probabilities that stay well above 0."""
    return not np.delete(form, SHARES).any() and bool(form[SHARES[:3]].any())


def _multiple(form: Array, of: Array) -> float | None:
    """c, if form = c * of."""
    k = np.abs(of).argmax()
    factor = form[k] / of[k] if of[k] else 0.0
    return factor if np.abs(form - factor * of).max() <= 1e-15 * np.abs(form).max() else None


def _ratio(node: Node) -> Ratio | None:
    """The node as one linear form over another whose coefficients are not negative, if it is one."""
    if not node.args:
        return (node.value * UNIT[ONE] if node.op == "number" else UNIT[node.value[1]]), UNIT[ONE]
    parts = [_ratio(arg) for arg in node.args] if node.op in "+*/" else [None]
    known = [part for part in parts if part is not None]
    if len(known) < len(parts):
        return None
    if node.op == "+":
        groups = _grouped(known)
        return groups[0] if len(groups) == 1 else None
    (top, bottom), (other_top, other_bottom) = known[0], known[1][:: 1 if node.op == "*" else -1]
    if other_bottom.min() < 0 or not other_bottom.any():
        return None
    tops, bottoms = [top, other_top], [bottom, other_bottom]
    for t in range(2):
        for b in range(2):
            if not _is_constant(bottoms[b]) and (factor := _multiple(tops[t], bottoms[b])) is not None:
                tops[t], bottoms[b] = factor * UNIT[ONE], UNIT[ONE]
    tops.sort(key=_is_constant)
    bottoms.sort(key=_is_constant)
    if not (_is_constant(tops[1]) and _is_constant(bottoms[1])):
        return None
    size = bottoms[0].sum()
    return tops[0] * (tops[1][ONE] / (bottoms[1][ONE] * size)), bottoms[0] / size


def _grouped(parts: list[Ratio]) -> list[Ratio]:
    """A sum of ratios, with those of one denominator added up and constants folded in."""
    constant = 0.0
    groups: dict[bytes, Ratio] = {}
    for top, bottom in parts:
        if (factor := _multiple(top, bottom)) is not None:
            constant += factor
        else:
            key = bottom.tobytes()
            groups[key] = (top + groups[key][0] if key in groups else top, bottom)
    (top, bottom), *others = [each for each in groups.values() if each[0].any()] or [
        (0 * UNIT[ONE], UNIT[ONE])
    ]
    return [(top + constant * bottom, bottom), *others]


def _most_lost(rows: list[Array]) -> Vector:
    caps = [row for row in rows if row[1:].min() >= 0]
    return tuple(
        float(np.clip(min((-row[ONE] / row[lost] for row in caps if row[lost]), default=1), 0, 1))
        for lost in (LOST_H, LOST_L)
    )


def _underestimate(piece: Node, least: Array) -> Ratio | None:
    """A linear form never above the piece where the limits hold: each denominator at its far end.

    `least` holds the smallest values of the means that denominators are made of.
    """
    total = np.zeros(MEANS)
    for factor, term in terms(piece):
        ratio = _ratio(term)
        if ratio is None or not _is_share(ratio[1]):
            return None
        top, bottom = factor * ratio[0], ratio[1]
        # The part proportional to the denominator is a constant, and needs no estimate.
        k = bottom.argmax()
        constant = top[k] / bottom[k] if np.count_nonzero(bottom) == 1 else 0.0
        top = top - constant * bottom
        if top.min() < 0 and not bottom @ least:
            return None
        total += np.maximum(top, 0) / bottom.sum() + np.minimum(top, 0) / (bottom @ least or 1)
        total[ONE] += constant
    return total, UNIT[ONE]


def _tangent(piece: Node, near: Array) -> Ratio:
    steps = 1e-6 * np.maximum(near, 1e-200)
    points = np.vstack([near, near + np.diag(steps)])
    values = piece.evaluate(lambda leaf: points[:, leaf.value[1]]) + np.zeros(len(points))
    with np.errstate(all="ignore"):
        slopes = (values[1:] - values[0]) / steps
        slopes[ONE] = values[0] - slopes[1:] @ near[1:]
    return slopes, UNIT[ONE]


def _floor(top: Vector, bottom: Vector) -> float:
    """The largest t for which no coefficient of top - t * bottom is negative."""
    if any(t < 0 and not b for t, b in zip(top, bottom, strict=True)):
        return -math.inf
    return min(t / b for t, b in zip(top, bottom, strict=True) if b)
