"""Pareto fronts: filtering, even spacing and the knee. Rows are scores, so less is better."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from queuewright.models.numerics.arrays import Array
from queuewright.optimize.candidates import Candidate, reader
from queuewright.optimize.goals.expressions import Node, constant_factor
from queuewright.optimize.problem import Problem

# The most designs that a result holds: a dense curve, in a report of a few megabytes.
FRONT_DESIGNS = 200
# A difference under this share of its largest term counts as 0 on a front. Bounds are accurate to about as
# much, and no rate is known to six digits.
FLOOR = 1e-6
# The digits of an objective in a table.
PRINTED_DIGITS = 6


def nondominated(scores: ArrayLike) -> Array:
    """A mask of the rows that no other row beats; of equal rows, the first."""
    rows = np.asarray(scores, dtype=float)
    if len(rows) == 0 or rows.shape[1] == 1:
        return np.arange(len(rows)) == (rows[:, 0].argmin() if len(rows) else 0)
    import moocore

    return np.asarray(moocore.is_nondominated(rows))


def best_of(candidates: Sequence[Candidate]) -> list[Candidate]:
    """The best feasible design, or the front, by rising first score. Differences in rounding are ties."""
    feasible = sorted((each for each in candidates if each.feasible), key=lambda each: each.rank)
    if not feasible or len(feasible[0].scores) == 1:
        return feasible[:1]
    rounded = [[float(f"{score:.12g}") for score in each.scores] for each in feasible]
    front = list(itertools.compress(feasible, nondominated(rounded)))
    # Only the best of the designs under a floor stays. The rest differ from it by nothing that matters.
    floored = [
        [0.0 if abs(score) < floor else score for score, floor in zip(each.scores, floors(each), strict=True)]
        for each in front
    ]
    return list(itertools.compress(front, nondominated(floored)))


def floors(candidate: Candidate) -> list[float]:
    """For each objective, the size under which its score counts as 0 on a front.

    That matters for a difference such as epsilon. It can be made as small as one likes at no visible cost,
    and in the end is only the rounding of its terms.
    """
    problem, found = candidate.problem, []
    for objective in problem.objectives:
        if not _has_sum(objective.value):
            found.append(0.0)
            continue
        scored = itertools.compress(candidate.evaluations, problem.scored)
        sizes = [_size_of_terms(objective.value, reader(candidate.model, each.metrics)) for each in scored]
        found.append(FLOOR * min(filter(math.isfinite, sizes), default=0.0))
    return found


def _has_sum(node: Node) -> bool:
    """Whether the node is a sum, or a multiple, an extreme or the absolute value of one."""
    if multiple := constant_factor(node):
        return _has_sum(multiple[1])
    return node.op == "+" or (node.op in ("abs", "max", "min") and any(map(_has_sum, node.args)))


def _size_of_terms(node: Node, read: Callable[[Node], float]) -> float:
    """The size that the node would have if nothing in it cancelled."""
    if not _has_sum(node):
        return abs(float(node.evaluate(read)))
    if multiple := constant_factor(node):
        return abs(multiple[0]) * _size_of_terms(multiple[1], read)
    sizes = [_size_of_terms(each, read) for each in node.args]
    return min(sizes) if node.op == "min" else max(sizes)


def alike_in_print(front: Sequence[Candidate]) -> list[Candidate]:
    """The designs of a front that another equals or beats in every score, to the digits that are printed."""
    printed = [[float(f"{score:.{PRINTED_DIGITS}g}") for score in each.scores] for each in front]
    return list(itertools.compress(front, ~nondominated(printed)))


def tightened(curve: Sequence[Sequence[float]]) -> list[tuple[float, float]]:
    """A bounding curve by rising first score, along which the second never rises.

    Each row says that no design beats it in both scores. So a row may take the second score of any row to its
    right: what no design reaches under a cap, none reaches under a smaller one.
    """
    rows, highest = [], -math.inf
    for first, second in sorted(map(tuple, curve), key=lambda row: (-row[0], row[1])):
        highest = max(highest, second)
        rows.append((first, highest))
    return list(dict.fromkeys(reversed(rows)))


@dataclass(frozen=True)
class Axes:
    """Maps the scores of a front to the unit cube, by logarithm where they are losses."""

    logarithmic: tuple[bool, ...]
    low: tuple[float, ...]
    span: tuple[float, ...]

    @classmethod
    def around(cls, problem: Problem, scores: ArrayLike) -> Axes:
        rows = np.asarray(scores, dtype=float)
        flags = tuple(
            problem.is_logarithmic(objective) and bool(column.min() > 0)
            for objective, column in zip(problem.objectives, rows.T, strict=True)
        )
        plain = cls(flags, (0.0,) * len(flags), (1.0,) * len(flags)).place(rows)
        return cls(
            flags, tuple(plain.min(0).tolist()), tuple(span or 1.0 for span in np.ptp(plain, axis=0).tolist())
        )

    def place(self, scores: ArrayLike) -> Array:
        rows = np.asarray(scores, dtype=float)
        return (np.where(self.logarithmic, np.log(np.maximum(rows, 1e-300)), rows) - self.low) / self.span

    def score(self, axis: int, position: float) -> float:
        value = self.low[axis] + position * self.span[axis]
        return float(np.exp(value) if self.logarithmic[axis] else value)


def knee(placed: Array) -> int:
    """The row furthest from the plane through the ends, on the good side; ties go to the most balanced."""
    depth = np.round(placed.sum(1), 3)
    if depth.min() > 0.98 and placed.shape[1] == 2:  # a straight or hollow front has no bend to prefer
        return int(placed.max(1).argmin())
    return int(np.lexsort((placed.max(1), depth))[0])


def thin(placed: Array, most: int) -> list[int]:
    """At most `most` rows, evenly spread, ends included. Rows must be sorted by their first score."""
    if len(placed) <= most:
        return list(range(len(placed)))
    chosen = list(dict.fromkeys(placed.argmin(0).tolist()))
    distance = np.min([np.linalg.norm(placed - placed[row], axis=1) for row in chosen], axis=0)
    while len(chosen) < most:
        chosen.append(int(distance.argmax()))
        distance = np.minimum(distance, np.linalg.norm(placed - placed[chosen[-1]], axis=1))
    return sorted(set(chosen))


def thinned(problem: Problem, front: Sequence[Candidate], most: int) -> list[Candidate]:
    if len(front) <= most:
        return list(front)
    scores = [each.scores for each in front]
    return [front[row] for row in thin(Axes.around(problem, scores).place(scores), most)]


def recommended(problem: Problem, candidates: Sequence[Candidate]) -> Candidate:
    """The best design, the knee of the front, or the design nearest to the limits."""
    front = best_of(candidates)
    if len(front) < 2:
        return min(candidates, key=lambda each: each.rank)
    scores = [each.scores for each in front]
    return front[knee(Axes.around(problem, scores).place(scores))]


class Gaps:
    """Evens out a front of two objectives by splitting its widest gaps, with about `most` caps in all."""

    def __init__(self, problem: Problem, most: int) -> None:
        self._problem, self._most = problem, most
        self._tried: list[tuple[int, float]] = []

    def caps(self, front: Sequence[Sequence[float]], count: int) -> list[tuple[int, float]]:
        """Up to `count` pairs (axis, cap), each a call for the best design with score `axis` at most `cap`.

        A gap is cut into equal parts along the axis on which it is longer, the widest part first.
        """
        scores = np.array(sorted(map(tuple, front)))
        if len(scores) < 2:
            return []
        axes = Axes.around(self._problem, scores)
        placed = axes.place(scores)
        gaps = np.abs(np.diff(placed, axis=0))
        along, parts = gaps.argmax(1).tolist(), np.ones(len(gaps), int)
        breaks = [self._is_break(scores[row : row + 2, axis], axis) for row, axis in enumerate(along)]
        widths = np.where(breaks, 0.0, np.hypot(*gaps.T))
        for _ in range(count):
            row = (widths / parts).argmax()
            if widths[row] and gaps[row].max() / parts[row] >= 0.5 / self._most:
                parts[row] += 1
        caps = [
            (axis, axes.score(axis, position))
            for row, axis in enumerate(along)
            for position in np.linspace(placed[row, axis], placed[row + 1, axis], parts[row] + 1)[
                1:-1
            ].tolist()
        ]
        self._tried += caps
        return caps

    def _is_break(self, ends: Array, axis: int) -> bool:
        """A cap that was tried and left the gap in place marks a break in the front."""
        low, high = sorted(ends)
        edge = 0.1 * (high - low)
        return any(at == axis and low + edge < cap < high - edge for at, cap in self._tried)
