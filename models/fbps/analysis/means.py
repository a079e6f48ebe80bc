"""Mean waits, by job size and by class.

A job of class k and size x, at its final level, waits on average

    x rho_y / (1 - rho_y) + A / (1 - rho_y)^2 + C_k,          A = sum_l lambda_l q_l / 2.

The first two terms are the classical result for Poisson arrivals. C_k is bounded in x and is all that
the phases add. With B = sum_l m_l D_l, and Z, v0, W, theta and U as in `arrivals` and `roots`:

    e   = (pi - pi B - v0) Z                    h = Z (B 1 - rho_y 1) / (1 - rho_y)
    V   = e B 1 / (1 - rho_y)                   the mean cut work, less its classical value
    J   = sum_j W(-theta_j) D_k u_j exp(theta_j x) (U^-1 h)_j
    C_k = (V + e D_k 1 / lambda_k) / (1 - rho_y) + (J - pi D_k h) / lambda_k

Work is conserved: the mean cut work equals sum_k lambda_k * integral of F_k(x) E[T_k | x] dx. The
classical terms satisfy this identically, so V at the top level must equal the same integral of C_k.
The two sides come from different formulas at different levels, and every solve compares them.
"""

from __future__ import annotations

import numpy as np

from queuewright.models.errors import SolveError
from queuewright.models.fbps.analysis.levels import FULL_LOAD, TOO_FAR_APART, CutQueues, FbpsQueue
from queuewright.models.fbps.analysis.quadrature import first_level, integrate, nodes_of, panel_edges
from queuewright.models.numerics.arrays import Array

ROUGHNESS = 3e-5  # of a panel, relative to the mean wait
CONSERVATION = 1e-6  # relative to the work in the system


def _classical(levels: CutQueues, log_weights: Array | float = 0.0) -> Array:
    """The classical wait by level and class, times a weight that may offset a huge size."""
    load = levels.load[:, None]
    with np.errstate(over="ignore", invalid="ignore"):
        own = np.exp(levels.log_sizes + log_weights) * load
        return (own + np.exp(levels.log_residual[:, None] + log_weights) / (1 - load)) / (1 - load)


def _phase_terms(levels: CutQueues) -> tuple[Array, Array]:
    """C_k by level and class, and V by level."""
    arrivals = levels.queue.arrivals
    if arrivals.phases == 1:
        return np.zeros_like(levels.means), np.zeros(len(levels))
    from queuewright.models.fbps.analysis.roots import Equation, batches

    parts = list(batches(levels.queue, len(levels)))
    if len(parts) > 1:
        waits, work = zip(*(_phase_terms(levels[part]) for part in parts), strict=True)
        return np.concatenate(waits), np.concatenate(work)
    equation = Equation(levels)
    roots, spare = equation.plain, 1 - levels.load[:, None]
    brought = levels.means @ arrivals.phase_rates
    e = equation.weigh(equation.phi - levels.means[:, :, None]) @ arrivals.fundamental
    h = (brought - levels.load[:, None]) @ arrivals.fundamental.T / spare
    work = (e * brought).sum(1, keepdims=True) / spare
    decay = np.exp(roots.theta[:, :, None] * levels.sizes[:, None])
    at_end = (equation.found(roots) * decay * (roots.inverse @ h[:, :, None])).sum(1).real
    at_start = h @ (arrivals.stationary @ arrivals.marked).T / arrivals.rates
    return (work + e @ arrivals.phase_rates.T / arrivals.rates) / spare + at_end - at_start, work[:, 0]


def _checked(waits: Array, sizes: Array) -> Array:
    """Waits without the rounding that can take one just below 0."""
    if not np.all(waits >= -1e-7 * sizes):
        raise SolveError(f"a mean wait came out negative. {TOO_FAR_APART}")
    return np.maximum(waits, 0.0)


def waits_by_size(queue: FbpsQueue, k: int, sizes: Array) -> Array:
    """The mean waits of class-k jobs of given positive sizes; infinite for jobs that never finish."""
    distinct, place = np.unique(sizes, return_inverse=True)
    final = queue.level(k, np.log(distinct))
    ending = queue.at(final).load < FULL_LOAD
    waits = np.full(len(distinct), np.inf)
    if ending.any():
        levels = queue.at(final[ending])
        waits[ending] = _checked((_classical(levels) + _phase_terms(levels)[0])[:, k], distinct[ending])
    return waits[place]


def mean_waits(queue: FbpsQueue) -> Array:
    """The mean wait of each class. It is infinite unless `queue.finite`."""
    finite = np.flatnonzero(queue.finite).tolist()
    waits = np.full(len(queue.sizes), np.inf)
    if not finite:
        return waits
    rates, sizes = queue.arrivals.rates, queue.mean_sizes[finite]
    with_atoms = np.array([queue.sizes[k].has_atoms for k in finite])
    last = np.array([queue.last_level(k) for k in finite])
    # Above `top` so few jobs are left that the bounded C_k adds nothing.
    top = float(last.max())
    high = max(map(queue.reach, finite))
    if queue.stable.all() and not with_atoms.all():  # by then every q but a Pareto one has levelled off
        high = max(high, *map(queue.last_level, range(len(rates))))
    edges = panel_edges(queue, first_level(queue), high, [top])

    def sample(at: Array) -> tuple[Array, Array, Array]:
        """The integrand, the waits and V. Columns of the first: waits, sizes as a check, and work."""
        levels = queue.at(at)
        extra, work = np.zeros_like(levels.means), np.zeros(len(at))
        if solved := int(np.searchsorted(at, top, side="right")):
            extra[:solved], work[:solved] = _phase_terms(levels[:solved])
        weighted = _classical(levels, levels.log_density) + extra * np.exp(levels.log_density)
        size = np.exp(levels.log_density + levels.log_sizes)
        columns = np.column_stack([weighted[:, finite], size[:, finite], (extra * levels.climb) @ rates])
        return columns, _classical(levels) + extra, work

    # The first round also visits the classes' last levels, and those of any atoms.
    nodes = nodes_of(edges[:-1], edges[1:])
    atom_levels = {k: queue.atom_levels(k) for k in finite if queue.sizes[k].has_atoms}
    visited = np.unique(np.concatenate([nodes, last, *atom_levels.values()]))
    first, by_level, work_by_level = sample(visited)
    atoms = np.zeros(len(finite))
    for k, levels in atom_levels.items():
        atoms[finite.index(k)] = queue.sizes[k].chances @ by_level[np.searchsorted(visited, levels), k]
    work = work_by_level[np.searchsorted(visited, top)]

    def work_scale(found: Array) -> float:
        return float(rates[finite] @ (sizes * (sizes + np.abs(found))) + abs(work))

    def allowed(totals: Array) -> Array:
        found = np.abs(atoms + totals[: len(finite)])
        return ROUGHNESS * np.concatenate([found + 1e-5 * sizes, 10 * sizes, [work_scale(found) / 100]])

    totals = integrate(lambda at: sample(at)[0], edges, allowed, first[np.searchsorted(visited, nodes)])
    found = atoms + totals[: len(finite)]
    if not np.all(with_atoms | (np.abs(totals[len(finite) : -1] / sizes - 1) < 1e-6)):
        raise SolveError("a service distribution is too extreme to integrate in double precision.")
    miss = abs(totals[-1] - work) / work_scale(found)
    if not miss <= CONSERVATION:
        raise SolveError(f"the delays miss the conservation of work by {miss:.1e}. {TOO_FAR_APART}")
    waits[finite] = _checked(found, sizes)
    return waits
