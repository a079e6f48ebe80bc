"""The distribution of the delay T.

A job of class k and size x leaves when the cut work that it found, and its own, is cleared. With the
root Q for (s, z = 1) at its final level, and W as in `roots`,

    E[exp(-s T) | x] = sum_j W(-theta_j) D_k u_j exp(theta_j x) (U^-1 1)_j / lambda_k.

This is averaged over x and inverted by Euler summation. What is inverted is T less the least size of
the class, so that the jump or kink there does no harm. Given x, the delay has atoms at x plus whole
multiples of the cuts c_l. They remain if the class's sizes are discrete or nearly fixed, and its
distribution then inverts only roughly.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cache
from typing import NamedTuple

import numpy as np

from queuewright.models.errors import SolveError
from queuewright.models.fbps.analysis.levels import FbpsQueue
from queuewright.models.fbps.analysis.means import waits_by_size
from queuewright.models.fbps.analysis.quadrature import first_level, integrate, panel_edges
from queuewright.models.fbps.analysis.roots import Equation, batches
from queuewright.models.numerics import inversion
from queuewright.models.numerics.arrays import Array

PRECISE, ROUGH = 1e-4, 1e-2  # relative errors of a percentile
# Terms of the Euler series where the delay has atoms. It then resolves times to about ROUGH.
ATOM_TERMS = 120
# Beyond this many times 1 / Re s, a size makes the transform 0 even after the inversion magnifies it.
NEGLIGIBLE = 32


class InvertedPercentile(NamedTuple):
    time: float
    precise: bool


def _complement(queue: FbpsQueue, at: Array, classes: Sequence[int], s: Array, shifts: Array) -> Array:
    """1 - E[exp(-s (T - shift)) | final level], by level, class and s."""
    out = np.ones((len(at), len(classes), len(s)), dtype=complex)
    log_sizes = queue.log_weights[classes] + at[:, None] * queue.exponents[classes]
    excess = np.maximum(np.exp(np.minimum(log_sizes, 400)) - shifts, 0.0)
    count = int(np.count_nonzero(s.real.min() * excess.min(1) < NEGLIGIBLE))
    for part in batches(queue, count):
        equation = Equation(queue.at(at[:count][part]))
        for i, point in enumerate(s):
            roots = equation.solve(point)
            theta = roots.theta[:, :, None]
            decay = np.exp(theta * excess[:count][part, None] + (theta + point) * shifts)
            terms = equation.found(roots)[:, :, classes] * decay * roots.inverse.sum(2, keepdims=True)
            out[:count][part, :, i] -= terms.sum(1)
    return out


def _average(
    queue: FbpsQueue,
    classes: Sequence[int],
    s: Array,
    shifts: Array,
    gauge: Callable[[Array], Array],
    roughness: float,
) -> Array:
    """E[exp(-s (T - shift))] by class and s. The grid is refined until the `gauge` of it is smooth."""
    complement = np.zeros((len(classes), len(s)), dtype=complex)
    for i, k in enumerate(classes):
        if queue.sizes[k].has_atoms:
            by_atom = _complement(queue, queue.atom_levels(k), [k], s, shifts[[i]])[:, 0]
            complement[i] = queue.sizes[k].chances @ by_atom
    rows = [i for i, k in enumerate(classes) if not queue.sizes[k].has_atoms]
    if not rows:
        return 1 - complement
    spread = [classes[i] for i in rows]  # the classes whose sizes have a density
    width = len(spread) * len(s)

    def integrand(at: Array) -> Array:
        density = np.exp(queue.at(at).log_density[:, spread, None])
        values = density * _complement(queue, at, spread, s, shifts[rows])
        return np.hstack([values.reshape(len(at), -1), gauge(values).reshape(len(at), -1)])

    def allowed(totals: Array) -> Array:
        smaller = np.minimum(np.abs(totals[width:]), np.abs(1 - totals[width:]))
        return np.concatenate([np.full(width, np.inf), roughness * smaller + 1e-9])

    low = min(_first_level(queue, k, float(np.abs(s).max())) for k in spread)
    edges = panel_edges(queue, low, max(map(queue.last_level, spread)))
    complement[rows] = integrate(integrand, edges, allowed)[:width].reshape(len(spread), -1)
    return 1 - complement


def _first_level(queue: FbpsQueue, k: int, frequency: float) -> float:
    """Jobs of class k below this level are too few, or their delays too short, to matter."""
    if least := queue.sizes[k].least:
        return float(queue.level(k, math.log(least)))
    return min(first_level(queue), float(queue.level(k, -23 - math.log(frequency))))


def transform(queue: FbpsQueue, k: int, s: complex) -> complex:
    """E[exp(-s T)] of class k."""
    if s == 0:
        return 1.0
    return complex(_average(queue, [k], np.array([s]), np.zeros(1), lambda values: values, 3e-6)[0, 0])


def excess_transform(queue: FbpsQueue, classes: Sequence[int], s: Array, roughness: float = 2e-5) -> Array:
    """The transform of T less the least size, by class, at the Euler points `s` of one time."""
    time = inversion.DAMPING / 2 / s[0].real
    shifts = np.array([queue.sizes[k].least for k in classes])
    return _average(
        queue, classes, s, shifts, lambda values: inversion.euler_sum(values / s, time).value, roughness
    )


def _no_wait(queue: FbpsQueue, k: int) -> float:
    """For sizes with atoms: the chance of the least size, an empty cut queue and no arrival meanwhile."""
    from scipy.linalg import expm

    arrivals = queue.arrivals
    empty = Equation(queue.at(queue.atom_levels(k)[:1])).empty[0]
    quiet = expm((arrivals.changes - np.diag(arrivals.leaving)) * queue.sizes[k].least).sum(1)
    return float(
        np.clip(queue.sizes[k].chances[0] * empty @ arrivals.marked[k] @ quiet / arrivals.rates[k], 0, 1)
    )


def tail(queue: FbpsQueue, k: int, excess: float, terms: int) -> tuple[float, float]:
    """P(T > least size + excess) and its estimated error."""
    found = inversion.tail_and_density(lambda s: excess_transform(queue, [k], s)[0], excess, terms=terms)
    return float(found.tail), float(found.error)


def distribution(queue: FbpsQueue, k: int, time: float) -> tuple[float, float]:
    """P(T <= time) of class k and its estimated error, which is too low close to an atom."""
    sizes = queue.sizes[k]
    if time <= sizes.least * (1 + 1e-12):
        return (_no_wait(queue, k) if sizes.has_atoms and time >= sizes.least else 0.0), 0.0
    if sizes.has_atoms:
        series_lengths = [4 * ATOM_TERMS]
    elif sizes.is_narrow:
        series_lengths = [ATOM_TERMS]
    else:
        series_lengths = [inversion.TERMS * 2**i for i in range(4)]
    for terms in series_lengths:
        above, error = tail(queue, k, time - sizes.least, terms)
        if error < 1e-5:
            break
    error = max(error, -above, above - 1)
    if error > 0.02:
        raise SolveError(f"the delay distribution is too steep near {time:g} to invert. Use simulation.")
    return min(max(1 - above, 0.0), 1.0), error


def _guess(queue: FbpsQueue, k: int, percent: float) -> float:
    """The mean delay, less the least size, of a job whose size is at the same percentile."""
    sizes = queue.sizes[k]
    within = np.linspace(sizes.marks[0], sizes.marks[-1], 200)
    candidates = np.exp(np.concatenate([sizes.marks[0] - np.arange(150.0, 0, -1), within]))
    below = 1 - sizes.law.survival(candidates)
    if below[0] > percent / 100:
        raise SolveError(
            f"percentile {percent:g} is too close to 0 for double precision. Ask for a higher one."
        )
    size = sizes.mean if sizes.has_atoms else math.exp(np.interp(percent / 100, below, np.log(candidates)))
    return float(max(size - sizes.least + waits_by_size(queue, k, np.array([size]))[0], 1e-9 * size))


def percentile(queue: FbpsQueue, k: int, percent: float) -> InvertedPercentile:
    """The delay that `percent` of class k do not exceed."""
    sizes, start = queue.sizes[k], _guess(queue, k, percent)
    if sizes.has_atoms:
        return _percentile_with_atoms(queue, k, percent, start)
    tried = [start]

    def excess(s: Array) -> Array:
        tried.append(inversion.DAMPING / 2 / s[0].real)
        return excess_transform(queue, [k], s)[0]

    if not sizes.is_narrow:
        with suppress(SolveError):  # a kink near the percentile
            found = inversion.percentile(excess, percent, start, most_terms=60, tolerance=PRECISE / 2)
            return InvertedPercentile(sizes.least + found, True)
    found = inversion.percentile(excess, percent, tried[-1], terms=60, tolerance=ROUGH / 2)
    return InvertedPercentile(sizes.least + found, False)


def _percentile_with_atoms(queue: FbpsQueue, k: int, percent: float, start: float) -> InvertedPercentile:
    """Bracketing, which unlike Newton's method also ends on a jump. A longer series must confirm it."""
    from scipy.optimize import brentq

    size = queue.sizes[k].least
    if percent / 100 <= _no_wait(queue, k):
        return InvertedPercentile(size, True)

    @cache
    def surplus(excess: float, terms: int) -> float:
        return tail(queue, k, excess, terms)[0] - (1 - percent / 100)

    for terms in (ATOM_TERMS, 4 * ATOM_TERMS, 16 * ATOM_TERMS):
        low, high = size * ROUGH / 10, start + size
        if surplus(low, terms) <= 0:
            return InvertedPercentile(size, False)
        while surplus(high, terms) > 0 and high < 1e12 * (start + size):
            low, high = high, 4 * high
        if surplus(high, terms) > 0:
            break
        excess = brentq(surplus, low, high, args=(terms,), xtol=size * ROUGH / 100, rtol=ROUGH / 100)
        margin = 0.9 * ROUGH * (size + excess)
        if surplus(excess + margin, 2 * terms) <= 0 and (
            excess <= margin or surplus(excess - margin, 2 * terms) >= 0
        ):
            return InvertedPercentile(size + excess, False)
    raise SolveError(
        f"inverting the transform did not give percentile {percent:g} to {ROUGH:.0%}, because the "
        "delay of a class with fixed or discrete sizes has atoms. Use simulation."
    )
