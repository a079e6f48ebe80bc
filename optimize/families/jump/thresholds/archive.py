"""What a search over thresholds keeps: its best list, and the best in each slice across a front."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from queuewright.models.numerics.arrays import Array
from queuewright.models.numerics.compiling import inner
from queuewright.optimize.families.jump.instructions import EXCESSES, FIRST, SCORE, SECOND, Rank
from queuewright.optimize.fronts import Axes

# Slices across a front: about twice the designs that a result keeps, so that those can be spread evenly.
SLICES = 440
# The row of the best list. The slices follow it.
BEST = 0


class FrontAxis(NamedTuple):
    """A score, or its logarithm, runs from `low` to `low + span` along the front."""

    logarithmic: bool
    low: float
    span: float


class Archive(NamedTuple):
    """The lists that are kept, with a row for BEST and one for each slice.

    Attributes
    ----------
    records : for BEST a `Rank`. For a slice, the distance from the ideal point and the two scores.
    limits : how many of the excesses are limits. A cap follows them, and does not bind the front.
    """

    thresholds: Array
    records: Array
    limits: int
    first_axis: FrontAxis
    second_axis: FrontAxis


def empty_archive(levels: int, limits: int, axes: Axes | None) -> Archive:
    """It has slices only if it is given a front's `axes`."""
    rows = 1 if axes is None else 1 + SLICES
    axes = axes or Axes((False, False), (0.0, 0.0), (1.0, 1.0))
    first, second = (
        FrontAxis(bool(axes.logarithmic[k]), float(axes.low[k]), float(axes.span[k])) for k in range(2)
    )
    return Archive(np.zeros((rows, levels), np.int64), np.full((rows, 3), np.inf), limits, first, second)


def best_rank(archive: Archive) -> Rank:
    return Rank(*archive.records[BEST].tolist())


def front_of(archive: Archive) -> list[tuple[tuple[float, float], list[int]]]:
    """The two scores and the thresholds of the best list in each slice that has one."""
    filled = np.flatnonzero(np.isfinite(archive.records[1:, 0])) + 1
    return [(tuple(archive.records[row, 1:].tolist()), archive.thresholds[row].tolist()) for row in filled]


@inner
def _position(score: float, axis: FrontAxis) -> float:
    value = math.log(max(score, 1e-300)) if axis.logarithmic else score
    return (value - axis.low) / axis.span


@inner
def keep(values: Array, t: Array, archive: Archive) -> None:
    """Record the list `t`, with the outputs `values`, if it is the best so far or the best in its slice."""
    kept, records, limits, first_axis, second_axis = archive
    score, worst = values[SCORE], -np.inf
    for k in range(EXCESSES, EXCESSES + limits):
        if not values[k] < np.inf:
            return
        if values[k] > worst:
            worst = values[k]
    if not abs(score) < np.inf:
        return

    slices = len(kept) - 1
    if slices and worst <= 0:
        x, y = _position(values[FIRST], first_axis), _position(values[SECOND], second_axis)
        if abs(x) < np.inf and abs(y) < np.inf:
            # Slices run across the diagonal of the unit square, and a little past both ends.
            row = 1 + int(min(max((x - y + 1.1) / 2.2, 0.0), 0.999999) * slices)
            if x + y < records[row, 0]:
                records[row, 0], records[row, 1], records[row, 2] = x + y, values[FIRST], values[SECOND]
                for j in range(len(t)):
                    kept[row, j] = t[j]

    has_cap = len(values) > EXCESSES + limits
    if has_cap:
        worst = max(worst, values[EXCESSES + limits])
    broken = max(worst, 0.0)
    # The order of `Rank`, written out since comparing tuples is slow to compile.
    if broken != records[BEST, 0]:
        better = broken < records[BEST, 0]
    elif score != records[BEST, 1]:
        better = score < records[BEST, 1]
    else:
        better = worst < records[BEST, 2]
    if better:
        records[BEST, 0], records[BEST, 1], records[BEST, 2] = broken, score, worst
        for j in range(len(t)):
            kept[BEST, j] = t[j]
