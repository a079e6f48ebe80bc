"""phi_l and g_l of `roots` at complex arguments, from the tables of `pieces`, compiled."""

from __future__ import annotations

import cmath
import math
from typing import NamedTuple

from queuewright.models.fbps.analysis.matrices import reciprocal, size
from queuewright.models.fbps.analysis.pieces import HALF, LEFT, MIDDLE, MOMENTS, ORDER, RIGHT, SERIES
from queuewright.models.numerics.arrays import Array
from queuewright.models.numerics.compiling import kernel

# Rows of `terms`, which holds for every class and eigenvalue phi, g and the derivative of g.
PHI, G, SLOPE = 0, 1, 2


class SizeTables(NamedTuple):
    """The cut sizes at several levels.

    Attributes
    ----------
    rows, heads : the pieces of all classes, and the moments from 0 up to each; see `pieces`.
    spans : by level and class, the first whole piece, the end of the whole ones, and the partial one.
    cuts : by level and class, c_l and F_l(c_l).
    """

    rows: Array
    heads: Array
    spans: Array
    cuts: Array


@kernel
def _series(rows: Array, row: int, t: complex) -> tuple[complex, complex]:
    """The integral over one piece and its derivative in t, for |t| half <= 2."""
    middle, half = rows[row, MIDDLE], rows[row, HALF]
    w = t * half
    value = slope = 0j
    for k in range(min(MOMENTS, 8 + int(9 * math.sqrt(size(w)) + 2 * size(w))) - 1, -1, -1):
        slope = slope * w + value
        value = value * w + rows[row, SERIES + k]
    scale = cmath.exp(t * middle)
    return scale * value, scale * (middle * value + half * slope)


@kernel
def _by_parts(rows: Array, row: int, t: complex) -> tuple[complex, complex]:
    """As `_series`, for |t| half > 2."""
    middle, half = rows[row, MIDDLE], rows[row, HALF]
    r = reciprocal(t * half)
    left = right = left_slope = right_slope = 0j
    for k in range(ORDER - 1, -1, -1):
        left_slope, right_slope = left_slope * r + left, right_slope * r + right
        left, right = left * r + rows[row, LEFT + k], right * r + rows[row, RIGHT + k]
    low, high = r * cmath.exp(t * (middle - half)), r * cmath.exp(t * (middle + half))
    left_slope = (middle - half) * left - half * r * (left + r * left_slope)
    right_slope = (middle + half) * right - half * r * (right + r * right_slope)
    return high * right - low * left, high * right_slope - low * left_slope


@kernel
def fill_terms(
    terms: Array, j: int, t: complex, z: Array, rows: Array, heads: Array, spans: Array, cuts: Array
) -> None:
    """phi_l(t), g_l(t) and g_l'(t) of every class, as column j of `terms`.

    `spans` and `cuts` are those of one level in `SizeTables`.
    """
    short = 2 / abs(t)
    for k in range(len(z)):
        first, stop = spans[k, 0], spans[k, 1]
        low, high = first, stop
        while low < high:
            if heads[(low + high) // 2, HALF] <= short:
                low = (low + high) // 2 + 1
            else:
                high = (low + high) // 2
        value, slope = _series(heads, low - 1, t) if low > first else (0j, 0j)
        for piece in range(low, stop + 1):
            row = piece if piece < stop else spans[k, 2]
            if t.real * (rows[row, MIDDLE] - rows[row, HALF]) < -38 or rows[row, HALF] == 0:
                break
            part, part_slope = _series(rows, row, t) if rows[row, HALF] <= short else _by_parts(rows, row, t)
            value += part
            slope += part_slope
        counted = (1 - z[k]) * cuts[k, 1]
        if size(counted) > 0:
            counted *= cmath.exp(t * cuts[k, 0])
        terms[PHI, k, j] = value
        terms[G, k, j] = t * value - counted
        terms[SLOPE, k, j] = value + t * slope - counted * cuts[k, 0]
