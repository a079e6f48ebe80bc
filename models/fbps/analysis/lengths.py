"""Queue-length probabilities.

Take the root Q for (s = 0, z) at every level, with M and u_j as in `newton`, and let m_l' be the
derivative of m_l with respect to the level. Then

    r_j = M(theta_j)^-1 sum_l z_l m_l' exp(theta_j c_l) D_l u_j,        N = U [r_1, ..., r_n] U^-1,
    Y'  = N Y from Y = I at the bottom,        E[prod_k z_k^(N_k); phase] = v0 Y at the top.

Each panel is crossed by Gauss collocation. At z = 1, v0 Y is pi at every level, which decides the
panels to bisect. The slope at z = 1 must be the mean number that Little's law gives from the delays.
An FFT on circles turns the generating function into probabilities.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np
from numpy.polynomial import legendre

from queuewright.models.errors import InputError, SolveError
from queuewright.models.fbps.analysis import quadrature
from queuewright.models.fbps.analysis.levels import TOO_FAR_APART, FbpsQueue
from queuewright.models.fbps.analysis.quadrature import NODES, ORDER, TO_LEGENDRE, WEIGHTS
from queuewright.models.fbps.analysis.roots import Equation, batches
from queuewright.models.numerics import inversion
from queuewright.models.numerics.arrays import Array

# Integrals from -1 to each node of the polynomial through given values at the nodes.
_COLLOCATION = legendre.legval(NODES, legendre.legint(TO_LEGENDRE, lbnd=-1)).T
# The mean number of jobs that may lie above the highest level that fits a double. They are counted as
# a Poisson number, which is wrong by about the square of this.
MOST_BEYOND = 1e-3


def _slopes(equation: Equation, z: Array) -> Array:
    """N by panel and node."""
    levels, roots = equation.levels, equation.solve(0, z)
    weights = (z * levels.climb)[:, None] * np.exp(roots.theta[:, :, None] * levels.sizes[:, None])
    columns = np.einsum("ljik,ljk->lij", equation.respond(roots, roots), weights)
    return (roots.vectors @ columns @ roots.inverse).reshape(-1, ORDER, *columns.shape[1:])


def _propagators(slopes: Array, widths: Array) -> Array:
    """Y at the top of each panel, from Y = I at its bottom."""
    panels, _, n, _ = slopes.shape
    scaled = slopes * (widths / 2)[:, None, None, None]
    system = -(scaled[:, :, :, None] * _COLLOCATION[:, None, :, None]).reshape(panels, ORDER * n, ORDER * n)
    stages = np.linalg.solve(system + np.eye(ORDER * n), scaled.reshape(panels, ORDER * n, n))
    return np.eye(n) + np.einsum("s,psij->pij", WEIGHTS, stages.reshape(slopes.shape))


class Lengths:
    """The joint generating function of the numbers of jobs of some stable classes."""

    def __init__(self, queue: FbpsQueue, classes: Sequence[int], numbers: Array) -> None:
        """`numbers` are the mean numbers of jobs of `classes`."""
        self.queue, self.classes = queue, list(classes)
        self._step = 1e-3 / (1 + numbers)  # of the angle of z, for slopes at z = 1
        top = max(map(queue.reach, classes))
        if queue.stable.all() and not all(queue.sizes[k].has_atoms for k in classes):
            top = max(top, *map(queue.last_level, range(len(queue.sizes))))
        tables = [(k, each) for k, each in enumerate(queue.sizes) if each.alpha <= 2]
        limit = min((float(queue.level(k, math.log(each.edges[-1]))) for k, each in tables), default=top)
        self._edges = self._refine(
            quadrature.panel_edges(queue, quadrature.first_level(queue), min(top, limit))
        )
        self._top = Equation(queue.at(self._edges[-1:])).empty[0]
        self._beyond = np.zeros(len(classes))

        # Rare long queues call for a short step, and rounding near full load for a long one.
        steps = np.outer([1, 1e-2, 1e-4], self._step)
        turns = (steps[:, :, None] * np.eye(len(classes))).reshape(-1, len(classes))
        values = self(np.vstack([np.ones(len(classes)), np.exp(1j * turns)]))
        if not np.abs(values[0] - queue.arrivals.stationary).max() < 1e-6:
            raise SolveError(f"the queue-length probabilities do not sum to 1. {TOO_FAR_APART}")
        misses = numbers - (values[1:] - values[0]).sum(1).imag.reshape(steps.shape) / steps
        missing = misses[np.abs(misses).argmin(0), np.arange(len(classes))]
        if limit < top:
            if not missing.max() <= MOST_BEYOND:
                raise SolveError(
                    "queue lengths are out of reach: a Pareto tail is so heavy that jobs of more than "
                    "1e120 times the mean size matter. Raise alpha; the mean numbers do not need this."
                )
            self._beyond = np.maximum(missing, 0.0)
        if not np.all(np.abs(missing - self._beyond) <= 1e-4 * numbers + 1e-5):
            raise SolveError(f"the queue-length probabilities miss Little's law. {TOO_FAR_APART}")

    def _everyone(self, z: Array | complex) -> Array:
        full = np.ones(len(self.queue.sizes), dtype=complex)
        full[self.classes] = z
        return full

    def _refine(self, edges: Array) -> Array:
        low, high = edges[:-1], edges[1:]
        found, count = [edges], 0
        while len(low):
            parts = batches(self.queue, len(low), 8 * ORDER)
            rough = np.concatenate([self._is_rough(low[part], high[part]) for part in parts])
            count += len(low)
            low, high = quadrature.bisect(low[rough], high[rough], count)
            found.append(low)
        return np.unique(np.concatenate(found))

    def _is_rough(self, low: Array, high: Array) -> Array:
        equation = Equation(self.queue.at(quadrature.nodes_of(low, high)))
        empty = Equation(self.queue.at(np.column_stack([low, high]).ravel())).empty
        carried = empty[1::2, None] @ _propagators(_slopes(equation, self._everyone(1)), high - low)
        rough = ~(np.abs(carried[:, 0] - empty[::2]).max(1) <= 1e-9)
        shares = (empty / empty.sum(1, keepdims=True))[1::2, None, None]

        def roughness(z: Array | complex, part: Callable[[Array], Array]) -> Array:
            rows = (shares @ _slopes(equation, self._everyone(z)))[:, :, 0]
            return quadrature.roughness(part(rows), low, high).max(1)

        # N bends elsewhere for other z, and its slope at z = 1 is steeper than N itself.
        rough |= ~(np.maximum(roughness(-0.5, np.real), roughness(0.8 + 0.4j, np.asarray)) <= 1e-5)
        rough |= ~(roughness(np.exp(1j * self._step), np.imag) <= 3e-8)
        return rough

    def __call__(self, points: Array) -> Array:
        """The generating function by point and phase, from z by point and class."""
        values = np.tile(self._top.astype(complex), (len(points), 1))
        low, high = self._edges[:-1], self._edges[1:]
        for part in reversed(list(batches(self.queue, len(low), 8 * ORDER))):
            equation = Equation(self.queue.at(quadrature.nodes_of(low[part], high[part])))
            for i, z in enumerate(points):
                row = values[i]
                for step in _propagators(_slopes(equation, self._everyone(z)), (high - low)[part])[::-1]:
                    row = row @ step
                values[i] = row
        return values * np.exp((points - 1) @ self._beyond)[:, None]

    def probabilities(self, count: int) -> Array:
        """By phase, then by the number of each class from 0 to `count` - 1."""
        circle, axes = inversion.circle_points(count), len(self.classes)
        shape = (len(circle),) * axes
        index = np.indices(shape).reshape(axes, -1)
        # Conjugate points have conjugate values.
        mirror = np.arange(index.shape[1]).reshape(shape)[tuple(-index)]
        own = np.arange(len(mirror)) <= mirror
        values = np.empty((len(mirror), self.queue.arrivals.phases), dtype=complex)
        values[own] = self(circle[index.T[own]])
        values[~own] = values[mirror[~own]].conj()
        found = inversion.circle_sum(values.T.reshape(-1, *shape), [count] * axes).real
        if not (found.min() > -1e-6 and found.sum() < 1 + 1e-5):
            raise SolveError(f"rounding errors swamp the queue-length probabilities. {TOO_FAR_APART}")
        return np.maximum(found, 0.0)


def passes(axes: int, count: int) -> float:
    """How many times `probabilities` passes over the levels. Refuses what rounding would ruin."""
    samples = inversion.OVERSAMPLING * count
    digits = axes * (-math.log10(inversion.ALIASING) * (count - 1) / samples - math.log10(samples) / 2)
    if digits > 8 or axes > 8:
        raise InputError(
            f"joint probabilities of {axes} classes up to {count - 1} jobs each would be lost in rounding. "
            "Ask for fewer classes or fewer jobs.",
            "up_to",
        )
    return float(samples) ** axes / 2 + 1


def as_seen(queue: FbpsQueue, by_phase: Array, seen_by: int | None) -> Array:
    """Probabilities over time, or just before the arrivals of a class."""
    arrivals = queue.arrivals
    if seen_by is None:
        return by_phase.sum(0)
    return np.tensordot(arrivals.phase_rates[seen_by] / arrivals.rates[seen_by], by_phase, 1)
