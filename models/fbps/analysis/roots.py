"""The matrix equation of the cut queue, on which every result for bursty arrivals rests.

    phi_l(t) = integral of exp(t u) F_l(u) over [0, c_l]
    g_l(t)   = t phi_l(t) - (1 - z_l) F_l(c_l) exp(t c_l)
    Q        = D - s I + sum_l D_l g_l(Q)

exp(Q x) is the transform of the time to clear the work x (in s) and of the number of cut jobs met on
the way (in z), by phase. The right root has eigenvalues theta_j with Re theta_j <= -Re s. For s = 0
and z = 1 it is a generator, and the cut queue is empty, by phase, with the probabilities

    v0 = pi (I - sum_l D_l phi_l(Q)).
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from queuewright.models.errors import SolveError
from queuewright.models.fbps.analysis import newton
from queuewright.models.fbps.analysis.levels import TOO_FAR_APART, CutQueues, FbpsQueue
from queuewright.models.fbps.analysis.newton import NewtonScratch, Process, Roots
from queuewright.models.fbps.analysis.pieces import piece_rows
from queuewright.models.fbps.analysis.terms import PHI, SLOPE, SizeTables
from queuewright.models.numerics.arrays import Array


class Equation:
    """The equation at several rising levels, each with a load below 1."""

    def __init__(self, levels: CutQueues) -> None:
        self.levels = levels
        self.arrivals = arrivals = levels.queue.arrivals
        tables = [each.rows for each in levels.queue.sizes]
        starts = np.cumsum([0, *(len(rows) for rows, _ in tables)])
        partial = []
        spans = np.empty((len(levels), len(tables), 3), dtype=np.int64)
        for k, (each, cut) in enumerate(zip(levels.queue.sizes, levels.cuts, strict=True)):
            partial.append(piece_rows(each.edges[cut.piece], cut.size, cut.values))
            spans[:, k, 0] = starts[k]
            spans[:, k, 1] = starts[k] + cut.piece
            spans[:, k, 2] = starts[-1] + k * len(levels) + np.arange(len(levels))
        self._tables = SizeTables(
            np.vstack([*(rows for rows, _ in tables), *partial]),
            np.vstack([heads for _, heads in tables]),
            spans,
            np.stack([levels.sizes, levels.survival], axis=2),
        )
        n = arrivals.phases
        self._speed = float(arrivals.leaving.max())
        dense = 1.5 + np.sin(np.arange(n * n) ** 2).reshape(n, n)  # fixed, but with no pattern
        self._process = Process(
            arrivals.generator,
            arrivals.marked,
            restart=arrivals.changes - np.diag(arrivals.leaving),
            nudge=1e-9 / n * (dense - np.diag(dense.sum(1))),
            floor=float(np.abs(arrivals.generator).max()) + 1e-12 * self._speed,
        )
        self._scratch = NewtonScratch.sized(len(tables), n)

    def solve(self, s: complex = 0, z: Array | None = None) -> Roots:
        arrivals, count, n = self.arrivals, len(self.levels), self.arrivals.phases
        z = np.ones(len(arrivals.marked), dtype=complex) if z is None else np.array(z, dtype=complex)
        theta = np.empty((count, n), dtype=complex)
        vectors, inverse = np.empty((2, count, n, n), dtype=complex)
        terms = np.empty((count, 3, len(z), n), dtype=complex)
        guess = arrivals.generator - np.einsum("k,kij->ij", 1 - z, arrivals.marked)
        plain = bool(s == 0 and np.all(z == 1))
        roots = Roots(theta, vectors, inverse, terms)
        if not newton.solve_levels(
            self._process, self._tables, complex(s), z, plain, guess, roots, self._scratch
        ):
            raise SolveError(f"Newton's method for the busy period did not converge. {TOO_FAR_APART}")
        if not plain:
            self._refine_small(roots, complex(s), z)
        return roots

    def _refine_small(self, roots: Roots, s: complex, z: Array) -> None:
        """Refine an eigenvalue that is far smaller than the others, since huge sizes multiply it."""
        arrivals, moduli = self.arrivals, np.abs(roots.theta)
        rest = np.partition(moduli, 1, axis=1)[:, 1:2] if arrivals.phases > 1 else self._speed
        chosen = np.argwhere(moduli < 1e-4 * np.minimum(rest, self._speed))
        if not len(chosen):
            return
        level, j = chosen.T
        vectors, starts = roots.vectors[level, :, j], roots.theta[level, j]
        starts[np.abs(starts) < 1e-12 * (moduli[level].max(1) + self._process.floor)] = 0  # mere rounding
        flows = vectors @ (arrivals.stationary @ arrivals.marked).T
        newton.refine_small(
            chosen.copy(), starts, vectors @ arrivals.stationary, flows, s, z, self._tables, roots
        )

    @cached_property
    def plain(self) -> Roots:
        """The roots for s = 0 and z = 1, checked to be generators."""
        roots = self.solve()
        # phi(0) = g'(0) = m, which also counts what lies beyond the end of a Pareto table.
        level, zero = np.nonzero(roots.theta == 0)
        for row in (PHI, SLOPE):
            roots.terms[level, row, :, zero] = self.levels.means[level]
        matrices = ((roots.vectors * roots.theta[:, None]) @ roots.inverse).real
        moves = matrices * (1 - np.eye(self.arrivals.phases))
        if not np.all(moves >= -1e-6 * np.abs(matrices).max((1, 2), keepdims=True)):
            raise SolveError(f"Newton's method found a root that is not a generator. {TOO_FAR_APART}")
        return roots

    def weigh(self, values: Array) -> Array:
        """pi sum_l D_l f_l(Q) at each level, from f by level, class and eigenvalue of the plain root."""
        entering = self.arrivals.stationary @ self.arrivals.marked
        weights = ((entering @ self.plain.vectors) * values).sum(1, keepdims=True)
        return (weights @ self.plain.inverse)[:, 0].real

    @property
    def phi(self) -> Array:
        return self.plain.terms[:, PHI]

    @cached_property
    def empty(self) -> Array:
        """v0 at each level."""
        empty = self.arrivals.stationary - self.weigh(self.phi)
        if not np.all(empty >= -1e-7):
            raise SolveError(f"the probability of an empty queue came out negative. {TOO_FAR_APART}")
        return empty

    def respond(self, base: Roots, roots: Roots) -> Array:
        """M(theta_j)^-1 D_k u_j by level, j, phase and k. M is that of `base`; see `newton`."""
        count, n = roots.theta.shape
        out = np.empty((count, n, n, len(self.arrivals.marked)), dtype=complex)
        newton.respond(self.arrivals.marked, base, roots, out, self._scratch)
        return out

    @cached_property
    def _empty_in_basis(self) -> Array:
        return self.empty[:, None, None] @ self.plain.vectors[:, None]

    def found(self, roots: Roots) -> Array:
        """W(-theta_j) D_k u_j / lambda_k by level, j and k: the work that an arrival finds.

        The transform of the cut work is W(t) = t v0 (t I + D + sum_l g_l(-t) D_l)^-1. It is computed
        as v0 U M(-t)^-1, which is the same without the removable singularities.
        """
        return (self._empty_in_basis @ self.respond(self.plain, roots))[:, :, 0] / self.arrivals.rates


def batches(queue: FbpsQueue, count: int, multiple: int = 1) -> Iterator[slice]:
    """Slices of `count` levels, short enough to bound the memory of one `Equation`."""
    entries = len(queue.sizes) * (queue.arrivals.phases**2 + 100)
    step = multiple * max(1, 2_000_000 // (entries * multiple))
    return (slice(start, start + step) for start in range(0, count, step))
