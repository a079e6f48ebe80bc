"""The server time that a job uses when Poisson interruptions of rate sig make it start afresh.

An attempt lasts until the service B or the next interruption, and succeeds with probability
b = E[exp(-sig B)]. Let J be the integral of t exp(-sig t) P(B > t), which is half the second moment
of an attempt. The time used has the moments

    K1 = (1 - b) / (sig b),    K2 = 2 J / b^2.

J equals (1 - b + sig b') / sig^2, which cancels when interruptions are rare. It is then integrated.
"""

from __future__ import annotations

import math

import numpy as np

from queuewright.models.numerics.arrays import Array
from queuewright.models.switchover.levels.cycles import CHUNK, law_transforms
from queuewright.models.traffic.distributions import Discrete, Distribution

# Cells of the bound on K1. With this many it is within about 0.1% of the least value.
_CELLS = 1024


def used_time(service: Distribution, rates: Array) -> tuple[Array, Array]:
    """K1 and K2 at positive `rates`. Both are inf where no attempt succeeds in double precision."""
    value, complement, slope = law_transforms(service, rates)
    two_or_more = complement + rates * slope
    half_square = two_or_more / rates**2
    rare = np.flatnonzero(two_or_more < 1e-3 * complement)
    for start in range(0, len(rare), CHUNK):
        rows = rare[start : start + CHUNK]
        half_square[rows] = _integrated(service, rates[rows])
    with np.errstate(divide="ignore", over="ignore"):
        return complement / (rates * value), 2 * half_square / value**2


def _integrated(service: Distribution, rates: Array) -> Array:
    """J by the trapezoid rule, with nodes that crowd in on the points where P(B > t) can be rough."""
    if isinstance(service, Discrete):  # which has too many such points, but a closed form
        from scipy.special import gammainc

        values, probs = service.atoms
        return gammainc(2, rates[:, None] * values) @ probs / rates**2
    edges = np.array([0.0, *(service.corners or [service.first_moment])])[:, None]
    step, last, lengths = 0.125, edges[-1, 0], np.diff(edges, axis=0)
    odds = np.exp(np.arange(-37, 37, step))
    beyond = np.exp(np.arange(-37, math.log(50 / (rates.min() * last)), step))
    t = np.append(edges[:-1] + lengths * (odds / (1 + odds)), last * (1 + beyond))
    widths = step * np.append(lengths * (odds / (1 + odds) ** 2), last * beyond)
    return np.exp(-rates[:, None] * t) @ (widths * t * service.survival(t))


def least_used_time(service: Distribution, rates: Array, highest: float) -> Array:
    """A lower bound on K1 at every rate from each of `rates` up to `highest`.

    Both (1 - b) / sig and b fall as sig grows, so K1 on a cell is at least the first at the cell's
    right end over the second at its left end.
    """
    edges = np.linspace(0, highest, _CELLS + 1)
    value, complement, _ = law_transforms(service, edges)
    with np.errstate(divide="ignore", over="ignore"):
        cells = complement[1:] / (edges[1:] * value[:-1])
    onward = np.minimum.accumulate(cells[::-1])[::-1]
    return onward[np.minimum(np.searchsorted(edges, rates, side="right") - 1, _CELLS - 1)]
