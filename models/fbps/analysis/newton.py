"""Newton's method for the matrix equation of `roots`, compiled.

The iterate is P = Q + s I. With Q = U diag(theta) U^-1 and columns u_j, one step adds
U [M_1^-1 f_1, ..., M_n^-1 f_n] U^-1, where

    f_j = (D - (s + theta_j) I + sum_l g_l(theta_j) D_l) u_j
    M_j = M(theta_j),    M(t) = U - sum_l D_l U diag_i((g_l(theta_i) - g_l(t)) / (theta_i - t)).

Each level starts from the one before. If a phase is overloaded on its own, that can lead to a root
with a positive eigenvalue, so any sign of one restarts the level from D0, below the right root.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from queuewright.models.fbps.analysis.matrices import eigenvectors, norm, reciprocal, schur, size, solve
from queuewright.models.fbps.analysis.terms import SLOPE, G, SizeTables, fill_terms
from queuewright.models.numerics.arrays import Array
from queuewright.models.numerics.compiling import kernel

# From the root of the level before, the iteration converges quadratically or is on its way to a wrong
# root. From D0 it first converges only linearly.
WARM_STEPS, COLD_STEPS = 8, 80


class Process(NamedTuple):
    """The arrivals as the iteration needs them.

    Attributes
    ----------
    generator, marked : D, and D_l by class.
    restart : D0.
    nudge : a small dense generator, which parts the eigenvalues of a defective iterate.
    floor : residuals are judged against the size of Q plus this.
    """

    generator: Array
    marked: Array
    restart: Array
    nudge: Array
    floor: float


class Roots(NamedTuple):
    """Q = vectors diag(theta) inverse at each level, with phi, g and g' by class and eigenvalue."""

    theta: Array
    vectors: Array
    inverse: Array
    terms: Array


class NewtonScratch(NamedTuple):
    """Complex scratch arrays: two for D_l U, two square matrices and a column."""

    products: Array
    base_products: Array
    residuals: Array
    square: Array
    column: Array

    @classmethod
    def sized(cls, classes: int, phases: int) -> NewtonScratch:
        products, base_products = np.empty((2, classes, phases, phases), complex)
        residuals, square = np.empty((2, phases, phases), complex)
        return cls(products, base_products, residuals, square, np.empty((phases, 1), complex))


@kernel
def _multiply(marked: Array, vectors: Array, products: Array) -> None:
    """D_l U for every class."""
    for k in range(len(marked)):
        for i in range(len(vectors)):
            for j in range(len(vectors)):
                total = 0j
                for m in range(len(vectors)):
                    total += marked[k, i, m] * vectors[m, j]
                products[k, i, j] = total


@kernel
def _derivative(
    out: Array, theta: Array, vectors: Array, products: Array, terms: Array, t: complex, at_t: Array, j: int
) -> None:
    """M(t). The terms of t are column j of `at_t`."""
    for i in range(len(theta)):
        close = size(theta[i] - t) <= 1e-5 * size(t)
        scale = 0j if close else reciprocal(theta[i] - t)
        for m in range(len(theta)):
            out[m, i] = vectors[m, i]
        for k in range(len(products)):
            if close:
                quotient = 0.5 * (terms[SLOPE, k, i] + at_t[SLOPE, k, j])
            else:
                quotient = (terms[G, k, i] - at_t[G, k, j]) * scale
            for m in range(len(theta)):
                out[m, i] -= products[k, m, i] * quotient


@kernel
def _residuals(
    out: Array, generator: Array, s: complex, theta: Array, vectors: Array, products: Array, terms: Array
) -> None:
    """The columns f_j."""
    for i in range(len(theta)):
        for j in range(len(theta)):
            total = -(s + theta[j]) * vectors[i, j]
            for m in range(len(theta)):
                total += generator[i, m] * vectors[m, j]
            for k in range(len(products)):
                total += terms[G, k, j] * products[k, i, j]
            out[i, j] = total


@kernel
def _step(root: Array, roots: Roots, level: int, scratch: NewtonScratch) -> None:
    """Add Newton's correction to the iterate, whose residuals are in `scratch`."""
    theta, vectors, inverse = roots.theta[level], roots.vectors[level], roots.inverse[level]
    terms = roots.terms[level]
    products, _, residuals, square, column = scratch
    n = len(theta)
    for j in range(n):
        _derivative(square, theta, vectors, products, terms, theta[j], terms, j)
        for i in range(n):
            column[i, 0] = residuals[i, j]
        solve(square, column)
        for i in range(n):
            total = 0j
            for m in range(n):
                total += vectors[i, m] * column[m, 0]
            for m in range(n):
                root[i, m] += total * inverse[j, m]


@kernel
def _make_generator(root: Array) -> None:
    """Make the iterate real, with rows that sum to 0."""
    for i in range(len(root)):
        root[i, i] = total = 0.0
        for j in range(len(root)):
            root[i, j] = root[i, j].real
            total += root[i, j].real
        root[i, i] = -total


@kernel
def _shift(root: Array, theta: Array, vectors: Array, inverse: Array, s: complex, pinned: bool) -> float:
    """From the eigenvalues of P to those of Q. Positive real parts are cut off; returns the largest."""
    nearest, growth = 0, 0.0
    for j in range(len(theta)):
        if size(theta[j]) < size(theta[nearest]):
            nearest = j
    if pinned:  # exactly 0, because heavy tails multiply it by huge sizes
        theta[nearest] = 0.0
    for j in range(len(theta)):
        excess = max(theta[j].real, 0.0)
        growth = max(growth, excess)
        theta[j] = theta[j] - excess - s
        if excess:
            for i in range(len(theta)):
                for m in range(len(theta)):
                    root[i, m] -= excess * vectors[i, j] * inverse[j, m]
    return growth


@kernel
def _add(root: Array, factor: float, other: Array) -> None:
    for i in range(len(root)):
        for j in range(len(root)):
            root[i, j] += factor * other[i, j]


@kernel
def _assign(root: Array, other: Array) -> None:
    for i in range(len(root)):
        for j in range(len(root)):
            root[i, j] = other[i, j]


@kernel
def solve_levels(
    process: Process,
    tables: SizeTables,
    s: complex,
    z: Array,
    plain: bool,
    root: Array,
    roots: Roots,
    scratch: NewtonScratch,
) -> bool:
    """Fill `roots` at every level for one (s, z), from the guess `root`. False if a level does not converge.

    `plain` says that s = 0 and z = 1, so that Q is a generator.
    """
    generator, marked, restart, nudge, floor = process
    rows, heads, spans, cuts = tables
    all_theta, all_vectors, all_inverse, all_terms = roots
    products, _, residuals, square, _ = scratch
    level, steps, previous = 0, 0, math.inf  # `previous` is the residual before the latest step
    pinned = plain  # whether the iterate is forced to be a generator
    cold = False  # whether this level has been restarted from D0
    nudged = False  # whether the latest round only nudged the iterate, which is never done twice running
    while level < len(spans):
        theta, vectors, inverse = all_theta[level], all_vectors[level], all_inverse[level]
        terms = all_terms[level]
        if pinned:
            _make_generator(root)
        scale = norm(root) + floor
        tiny = schur(root, square, vectors)
        eigenvectors(square, vectors, tiny, theta, inverse)
        solve(square, inverse)
        condition = norm(inverse) if tiny < math.inf else math.inf
        nudged = not (nudged or condition < 1e8)
        if nudged:  # Q is nearly defective, as with Erlang arrivals and a large s
            _add(root, scale, nudge)
            continue
        growth = _shift(root, theta, vectors, inverse, s, pinned)
        scale += size(s)
        steps += 1
        if cold and not (condition < math.inf and steps <= COLD_STEPS):
            return False
        if not (cold or (condition < math.inf and steps <= WARM_STEPS and growth <= 1e-12 * scale)):
            _assign(root, restart)
            pinned, cold, steps, previous = False, True, 0, math.inf
            continue
        for j in range(len(theta)):
            fill_terms(terms, j, theta[j], z, rows, heads, spans[level], cuts[level])
        _multiply(marked, vectors, products)
        _residuals(residuals, generator, s, theta, vectors, products, terms)
        residual = norm(residuals) / scale
        stalled_at_rounding = previous / 2 < residual <= (1e-7 if condition > 1e3 else 1e-11)
        if not (residual <= 1e-14 or stalled_at_rounding):
            _step(root, roots, level, scratch)
            previous = residual
        elif pinned != plain:  # a restart is pinned only once it has converged
            pinned, previous = plain, math.inf
        else:
            level, cold, steps, previous = level + 1, False, 0, math.inf
    return True


@kernel
def refine_small(
    chosen: Array,
    starts: Array,
    stationary: Array,
    flows: Array,
    s: complex,
    z: Array,
    tables: SizeTables,
    roots: Roots,
) -> None:
    """Give tiny eigenvalues their full relative accuracy, by Newton's method on pi f_j = 0.

    As pi D = 0, that equation has no large terms. `chosen` holds pairs of a level and j; for each,
    `stationary` is pi u_j and `flows` is pi D_l u_j.
    """
    rows, heads, spans, cuts = tables
    theta, terms = roots.theta, roots.terms
    for i in range(len(chosen)):
        level, j, t = chosen[i, 0], chosen[i, 1], starts[i]
        for _ in range(COLD_STEPS):
            theta[level, j] = t
            fill_terms(terms[level], j, t, z, rows, heads, spans[level], cuts[level])
            value, slope = -stationary[i] * (s + t), -stationary[i]
            for k in range(len(z)):
                value += flows[i, k] * terms[level, G, k, j]
                slope += flows[i, k] * terms[level, SLOPE, k, j]
            change = value * reciprocal(slope)
            if size(change) <= 1e-13 * size(t):
                break
            t = complex(min(t.real - change.real, 0.0), t.imag - change.imag)


@kernel
def respond(marked: Array, base: Roots, roots: Roots, out: Array, scratch: NewtonScratch) -> None:
    """out[level, j, :, k] = M(theta_j)^-1 D_k u_j, where M belongs to the base root of the level."""
    base_theta, base_vectors, _, base_terms = base
    theta, vectors, _, terms = roots
    products, base_products, _, square, _ = scratch
    for level in range(len(theta)):
        _multiply(marked, base_vectors[level], base_products)
        _multiply(marked, vectors[level], products)
        for j in range(theta.shape[1]):
            _derivative(
                square, base_theta[level], base_vectors[level], base_products, base_terms[level],
                theta[level, j], terms[level], j,
            )  # fmt: skip
            right = out[level, j]
            for i in range(len(right)):
                for k in range(len(marked)):
                    right[i, k] = products[k, i, j]
            solve(square, right)
