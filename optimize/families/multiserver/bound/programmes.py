"""Goals as a programme in the means, for given servers and room.

Each piece of a goal is a sum of terms. If they all have one divisor, the piece is a ratio of linear forms.
If not, it is replaced by a linear form that is never larger where the limits hold. A term that is not linear
counts with its least value, and a piece that has none is left out. So the optimum is always a lower bound.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from queuewright.models.multiserver.formulas import METRICS
from queuewright.models.multiserver.queue import MultiserverQueue
from queuewright.models.numerics.arrays import Array
from queuewright.optimize.algorithms.columns import Programme, Row, Vector, ratio_floor
from queuewright.optimize.families.multiserver.bound.means import ONE, Means, Reading
from queuewright.optimize.goals.expressions import Node, interval, number, pieces, terms
from queuewright.optimize.goals.objectives import Limit

# A limit is broken for certain only by more than this share of its size, which rounding cannot explain.
ROUNDING = 1e-9
# By name, the least and the greatest of a design value.
Ranges = Mapping[str, tuple[float, float]]


@dataclass(frozen=True)
class SchedulerProgramme(Programme):
    """The goals for one queue.

    Attributes
    ----------
    least : for each mean, a value that it cannot be below where the limits hold.
    """

    least: Vector


def least_value(node: Node, ranges: Ranges) -> float:
    """A value that a goal cannot be below, whatever the scheduler does."""

    def span(leaf: Node) -> tuple[float, float]:
        if leaf.op == "design":
            return ranges[leaf.value]
        return 0.0, 1.0 if METRICS[leaf.value[0]].probability else math.inf

    return float(interval(node, span)[0])


def build_programme(
    queue: MultiserverQueue, ranges: Ranges, score: Node, limits: Sequence[Limit], lossless: bool
) -> SchedulerProgramme:
    """The programme for the traffic and the servers of `queue`. With `lossless`, every job is taken."""
    means = Means(queue)
    limit_pieces = [
        (index, piece) for index, limit in enumerate(limits) for piece in _pieces(limit.excess, means, ranges)
    ]
    least = means.form(ONE)
    least[means.taken] = 1.0 if lossless else 1 - _most_lost([piece for _, piece in limit_pieces], means)
    objective = [ratio for piece in _pieces(score, means, ranges) if (ratio := _ratio(piece, least))]
    floor = max([least_value(score, ranges), *(ratio_floor(*ratio) for ratio in objective)])
    rows = []
    for index, piece in limit_pieces:
        limit, ratio = limits[index], _ratio(piece, least)
        if ratio is None:
            continue
        top, bottom = ratio
        if ratio_floor(top, bottom) > ROUNDING * limit.unit:
            floor = math.inf
        if any(top[1:]):
            unit = limit.unit if limit.bound.op == "number" and limit.bound.value else 0.0
            rows.append(Row(top, bottom, unit, index))
    return SchedulerProgramme(means.width, tuple(objective), tuple(rows), floor, tuple(least.tolist()))


def _pieces(node: Node, means: Means, ranges: Ranges) -> list[list[Reading]]:
    """Sums of readings whose maximum is never above the goal."""

    def known(leaf: Node) -> Node:
        is_fixed = leaf.op == "design" and ranges[leaf.value][0] == ranges[leaf.value][1]
        return number(ranges[leaf.value][0]) if is_fixed else leaf

    def read(factor: float, term: Node) -> Reading:
        if reading := means.reading(term):
            return Reading(factor * reading.constant, factor * reading.form, reading.per)
        return means.constant(least_value(Node("*", (number(factor), term)), ranges))

    sums = [[read(*term) for term in terms(piece)] for piece in pieces(node.substitute(known))]
    return [piece for piece in sums if all(math.isfinite(each.constant) for each in piece)]


def _ratio(piece: list[Reading], least: Array) -> tuple[Vector, Vector] | None:
    """The top and the bottom of a ratio that is never above the piece; None if there is none."""
    constant, one = sum(each.constant for each in piece), np.eye(len(least))[ONE]
    forms: dict[Vector, Array] = {}
    for each in piece:
        if each.form.any():
            is_one = bool((least[each.per > 0] == 1).all())
            divisor = tuple((one if is_one else each.per).tolist())
            forms[divisor] = forms.get(divisor, 0.0) + each.form
    if len(forms) == 1:
        [(divisor, form)] = forms.items()
        return tuple((form + constant * np.array(divisor)).tolist()), divisor
    # Each divisor lies between its least value and 1. It is put at the end that makes the piece smaller.
    top = constant * one
    for divisor, form in forms.items():
        smallest = float(least @ divisor)
        if form.min() < 0 and not smallest:
            return None
        top += np.maximum(form, 0) + np.minimum(form, 0) / (smallest or 1.0)
    return tuple(top.tolist()), tuple(one.tolist())


def _most_lost(limit_pieces: list[list[Reading]], means: Means) -> Array:
    """By class, the largest loss that the limits allow. Only pieces that rise with every mean can tell."""
    most = np.ones(len(means.lost))
    for piece in limit_pieces:
        if all(each.form.min() >= 0 for each in piece):
            allowed = max(0.0, -sum(each.constant for each in piece))
            slopes = np.sum([each.form[means.lost] for each in piece], axis=0)
            rising = slopes > 0
            most[rising] = np.minimum(most[rising], allowed / slopes[rising])
    return most
