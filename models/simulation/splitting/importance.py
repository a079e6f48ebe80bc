"""Target weights, from the moves between cells that were counted.

The counts make a Markov chain on the cells, which is stopped at home. It gives V, the visits to each cell in
an excursion, and h_k, the losses of kind k that are still to come from each cell. With H_k the mean of h_k
over home, the importance I of a cell is the mean over k of h_k / H_k, and a copy there should weigh 1 / I.

A route to a loss that has not been seen has no importance, and so would never be seen. As a guard, each cell
gets some more importance in proportion to 1 / V, which spreads work evenly over all cells.

The chain's own loss H is often ten times off, since cells are not states. It only steers, and is never
reported.
"""

from __future__ import annotations

import numpy as np

from queuewright.models.numerics.arrays import Array
from queuewright.models.numerics.compiling import kernel, unsigned
from queuewright.models.simulation.splitting.cells import MOST_CELLS, Table

# No copy is made heavier than 1 over this.
LEAST_IMPORTANCE = 1e-3
# The guard ignores cells that are visited less often than this share of the smallest loss.
NEGLIGIBLE = 1e-3
# Sweeps stop once `SWEEPS` of them change no value by this share. Targets need only be right to a factor of
# 2.
SWEEPS, SETTLED, MOST_SWEEPS = 20, 0.02, 2000


def set_targets(table: Table, guard: float) -> float:
    """`guard` is the guard's work, as a share of the rest. Returns about the events in an excursion."""
    cells, moves = table.seen, table.moves[: table.move_index[-1]]
    home, steps = cells["home"], cells["steps"]
    source, target = np.divmod(moves["key"], MOST_CELLS)
    staying = np.bincount(source, moves["steps"] * ((source == target) & ~home[source]), len(cells))
    # A cell that was never seen to be left must not hold a copy for ever.
    leaving = np.maximum(steps - staying, 0.5 * steps / (1 + steps))
    leaving[steps == 0] = 1.0
    onward = (source != target) & ~home[target]
    source, target, counts = source[onward], target[onward], moves["steps"][onward]
    order = np.argsort(cells["key"])  # which puts neighbours next to each other

    starts = np.where(home, steps, 0.0) / steps[home].sum()
    entries = _solve(target, source, counts / leaving[source], starts[:, None], order)[:, 0]
    visits = entries * np.maximum(steps / leaving, 1.0)
    to_come = _solve(
        source, target, counts / leaving[source], table.losses[: len(cells)] / leaving[:, None], order
    )
    from_home = starts @ to_come
    reached = from_home > 0
    if not reached.any():
        return 0.0
    importance = (to_come[:, reached] / from_home[reached]).mean(1)
    even = 1 / (visits + NEGLIGIBLE * from_home[reached].min())
    importance += even * guard * (visits @ importance) / (visits @ even)
    cells["target"] = 1 / np.maximum(importance, LEAST_IMPORTANCE)
    return float(visits @ importance)


def _solve(rows: Array, columns: Array, entries: Array, constants: Array, order: Array) -> Array:
    """x = constants + A x, for the matrix A with these entries and each column of the constants."""
    by_row = np.argsort(rows, kind="stable")
    bounds = np.searchsorted(rows[by_row], np.arange(len(constants) + 1))
    columns, entries = columns[by_row], entries[by_row]
    constants = np.ascontiguousarray(constants.T)
    solutions = constants.copy()
    for constant, solution in zip(constants, solutions, strict=True):
        for _ in range(MOST_SWEEPS // SWEEPS):
            before = solution.copy()
            _sweep(bounds, columns, entries, constant, order, solution)
            if np.all(solution <= before * (1 + SETTLED)):
                break
    return solutions.T


@kernel
def _sweep(bounds: Array, columns: Array, entries: Array, constant: Array, order: Array, x: Array) -> None:
    """Gauss-Seidel sweeps in alternate directions. They never subtract, so tiny values keep their digits."""
    for sweep in range(SWEEPS):
        for position in range(len(order)):
            row = order[len(order) - 1 - position if sweep % 2 else position]
            total = constant[row]
            for entry in range(bounds[row], bounds[row + 1]):
                total += entries[unsigned(entry)] * x[unsigned(columns[unsigned(entry)])]
            x[row] = total
