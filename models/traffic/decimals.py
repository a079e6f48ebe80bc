"""Taking the rounding of binary floating point out of times that were written in decimals."""

from __future__ import annotations

import math

import numpy as np

from queuewright.models.inputs.limits import SMALLEST
from queuewright.models.numerics.arrays import Array


def _nearest(values: Array, noise: float) -> tuple[Array, Array]:
    """The values rounded to the finest power of ten that `noise` cannot blur, and which were too far off.

    A difference of two rounded numbers is off by up to `noise`. A quarter more is allowed for the arithmetic.
    """
    nearest = np.round(values, -math.ceil(math.log10(3 * max(noise, SMALLEST))))
    with np.errstate(invalid="ignore"):  # an infinite value is not off at all
        return nearest, np.abs(nearest - values) > 1.25 * noise


def are_decimals(values: Array, noise: float) -> bool:
    """Whether all values are short decimals that are off by about `noise` at most. NaN counts as one."""
    return not _nearest(values, noise)[1].any()


def as_decimals(values: Array, noise: float) -> Array:
    """The values, with each one that is about `noise` or less from a short decimal moved onto it."""
    nearest, too_far = _nearest(values, noise)
    return np.where(too_far | (nearest == 0), values, nearest)
