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
from queuewright.optimize.algorithms.columns import Programme, Row, Vector, ratio_floor
from queuewright.optimize.families.jump.layouts import Layout
from queuewright.optimize.families.jump.targets import Target
from queuewright.optimize.goals.expressions import Node, number, pieces, terms

# A linear form in the means over another.
Ratio = tuple[Array, Array]
UNIT = np.eye(MEANS)
# A common buffer fixes these means, whatever the matrix.
FIXED_BY_COMMON = (LOST_H, LOST_L, TAKEN_H, TAKEN_L, IDLE)
# The means that are probabilities. All but the last stay well above 0.
SHARES = [ONE, TAKEN_H, TAKEN_L, JUMPED]


@dataclass(frozen=True)
class JumpProgramme(Programme):
    """The programme of one layout in one scenario.

    Attributes
    ----------
    exact : whether it holds every goal just as it was given.
    most_lost : the largest loss that the limits allow the high and the low class.
    """

    exact: bool
    most_lost: Vector


def build_programme(
    layout: Layout, target: Target, scenario: int, near: Array | None = None
) -> JumpProgramme:
    """With `near`, goals that do not fit are replaced by their tangents at those means instead.

    That programme is a guide to good matrices, and bounds nothing.
    """
    chain = layout.chains[scenario]
    fixed = {}
    if chain.common:
        means = chain.means(chain.pad(0.0))
        fixed = {k: number(means[k]) for k in FIXED_BY_COMMON}

    def pieces_of(node: Node, otherwise: float) -> list[Node]:
        """The goal as a maximum of trees over the means. `otherwise` is as in `Layout.in_means`."""
        tree = layout.in_means(node, scenario, otherwise)
        return pieces(
            tree.substitute(lambda leaf: fixed.get(leaf.value[1], leaf) if leaf.op == "mean" else leaf)
        )

    # The score of a scenario that does not count: it adds nothing to a mean, and is never the worst.
    neutral = 0.0 if target.shares else -1e300
    score_pieces = pieces_of(number(neutral) if scenario in target.unscored else target.score, neutral)
    limits = target.limits_in(scenario)
    limit_pieces = [
        (index, piece, _ratio(piece))
        for index, limit in enumerate(limits)
        for piece in pieces_of(limit.excess, -1.0)
    ]
    most_lost = _most_lost([ratio[0] for _, _, ratio in limit_pieces if ratio])
    least = UNIT[ONE] + (1 - np.array(most_lost)) @ UNIT[[TAKEN_H, TAKEN_L]]
    # A cap on a mean over the scenarios cannot be put on any one of them.
    exact = target.cap is None or target.shares is None

    def usable(piece: Node, ratio: Ratio | None) -> tuple[Vector, Vector] | None:
        """The piece's ratio, or else a stand-in for it if there is one."""
        nonlocal exact
        if ratio is None:
            exact = False
            ratio = _underestimate(piece, least) if near is None else _tangent(piece, near)
        if ratio is None or not np.isfinite(ratio).all():
            exact = False
            return None
        return tuple(ratio[0].tolist()), tuple(ratio[1].tolist())

    objective = []
    for piece in score_pieces:
        ratio = _ratio(piece)
        found = usable(piece, ratio if ratio and _is_share(ratio[1]) else None)
        if found:
            objective.append(found)
    floor = max((ratio_floor(top, bottom) for top, bottom in objective), default=-math.inf)

    rows = []
    for index, piece, ratio in limit_pieces:
        limit, found = limits[index], usable(piece, ratio)
        if not found:
            continue
        top, bottom = found
        if any(top[1:]):
            unit = limit.unit if limit.bound.op == "number" and limit.bound.value else 0.0
            rows.append(Row(top, bottom, unit, index))
        always_positive = min(top) >= 0 and top[ONE] > 1e-12 * limit.unit
        if always_positive or (limit.strict and not any(top)):
            floor = math.inf
    return JumpProgramme(MEANS, tuple(objective), tuple(rows), floor, exact, most_lost)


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
    if node.op not in ("+", "*", "/"):
        return None
    parts = [_ratio(arg) for arg in node.args]
    known = [part for part in parts if part is not None]
    if len(known) < len(parts):
        return None
    if node.op == "+":
        groups = _grouped(known)
        return groups[0] if len(groups) == 1 else None
    top, bottom = known[0]
    other_top, other_bottom = known[1] if node.op == "*" else reversed(known[1])
    if other_bottom.min() < 0 or not other_bottom.any():
        return None
    # Cancel what can be cancelled. At most one form that is not constant may be left on either side.
    tops, bottoms = [top, other_top], [bottom, other_bottom]
    for t in range(2):
        for b in range(2):
            factor = None if _is_constant(bottoms[b]) else _multiple(tops[t], bottoms[b])
            if factor is not None:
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
        factor = _multiple(top, bottom)
        if factor is not None:
            constant += factor
        else:
            key = bottom.tobytes()
            groups[key] = (top + groups[key][0] if key in groups else top, bottom)
    ratios = [(top, bottom) for top, bottom in groups.values() if top.any()]
    if not ratios:
        return [(constant * UNIT[ONE], UNIT[ONE])]
    (top, bottom), *others = ratios
    return [(top + constant * bottom, bottom), *others]


def _most_lost(rows: list[Array]) -> Vector:
    """The largest loss of each class that these rows allow. Only rows that rise with every mean can tell."""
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
    """The linear form that touches the piece at the means `near`, by forward differences."""
    steps = 1e-6 * np.maximum(near, 1e-200)
    points = np.vstack([near, near + np.diag(steps)])
    values = piece.evaluate(lambda leaf: points[:, leaf.value[1]]) + np.zeros(len(points))
    with np.errstate(all="ignore"):
        slopes = (values[1:] - values[0]) / steps
        slopes[ONE] = values[0] - slopes[1:] @ near[1:]
    return slopes, UNIT[ONE]
