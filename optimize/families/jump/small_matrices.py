"""Local search over every entry of a small jump matrix, for goals that the bound does not solve.

Ratios of delays, and several scenarios, make the problem non-convex. So SLSQP runs from several starts, with
slopes by forward differences, and the best matrix that any run meets is kept.
"""

from __future__ import annotations

import contextlib
import math
import warnings
from collections.abc import Sequence

import numpy as np

from queuewright.models.errors import SolveError
from queuewright.models.numerics.arrays import Array
from queuewright.optimize.algorithms.local import MARGIN, STEP, UNDEFINED
from queuewright.optimize.families.jump.bound.matrices import (
    PURITY_PRICE,
    BestMatrix,
    snapped,
    written_matrix,
)
from queuewright.optimize.families.jump.checkpoints import Checkpoint
from queuewright.optimize.families.jump.instructions import (
    EXCESSES,
    SCORE,
    Rank,
    assemble,
    matrix_outputs,
    rank_outputs,
)
from queuewright.optimize.families.jump.layouts import Layout
from queuewright.optimize.families.jump.targets import Target

# SLSQP's own work grows as the cube of the entries, and takes about a second for each start at this many.
MOST_ENTRIES = 120
# It seldom gains after this many.
ITERATIONS = 60
# Starts besides those given: never, always, one half, and this many matrices of random zeros and ones.
RANDOM_STARTS = 3


def free_entries(layout: Layout) -> int:
    return int(np.count_nonzero(layout.chains[0].pad(1.0)))


def refine_matrix(
    layout: Layout,
    target: Target,
    starts: Sequence[Sequence[Sequence[float]]],
    seed: int,
    checkpoint: Checkpoint,
) -> BestMatrix:
    """The best matrix that SLSQP meets, from `starts` and from some of its own."""
    from scipy.optimize import minimize

    chain, program = layout.chains[0], assemble(layout, target)
    free = chain.pad(1.0) > 0
    best_rank, best_a = Rank(math.inf, math.inf, math.inf), np.zeros(chain.shape)
    remembered: dict[bytes, Array] = {}

    def outputs(x: Array) -> Array:
        """The outputs of the goals, where `x` holds the free entries."""
        nonlocal best_rank, best_a
        a = np.zeros(chain.shape)
        a[free] = np.clip(x, 0, 1)
        found = matrix_outputs(layout, program, a, checkpoint)
        rank = rank_outputs(found)
        if rank < best_rank:
            best_rank, best_a = rank, a
            checkpoint.best_so_far = BestMatrix(written_matrix(chain, a), rank)
        return found

    def scaled(x: Array) -> Array:
        """The score, then the excesses, on scales at which a step of 1 matters."""
        found = outputs(x)
        score = found[SCORE] / unit
        score = math.log(max(score, 1e-300)) if target.logarithmic else math.asinh(score)
        return np.clip(np.r_[score, np.arcsinh(found[EXCESSES:])], -10 * UNDEFINED, UNDEFINED)

    def slopes(x: Array) -> Array:
        """By output and entry. They are kept, since SLSQP asks for the score's and the limits' apart."""
        if x.tobytes() not in remembered:
            steps = np.where(x > 0.5, -STEP, STEP)
            shifted = np.array([scaled(each) for each in x + np.diag(steps)])
            remembered.clear()
            remembered[x.tobytes()] = (shifted - scaled(x)).T / steps
        return remembered[x.tobytes()]

    count, generator = int(free.sum()), np.random.default_rng(seed)
    points = [chain.pad(np.array(each, float))[free] for each in starts]
    points += [
        *(np.full(count, each) for each in (0.0, 1.0, 0.5)),
        *generator.random((RANDOM_STARTS, count)).round(),
    ]
    limits = {"type": "ineq", "fun": lambda x: -MARGIN - scaled(x)[1:], "jac": lambda x: -slopes(x)[1:]}
    for point in points:
        with warnings.catch_warnings(), contextlib.suppress(SolveError):
            warnings.filterwarnings("ignore", "Values in x were outside bounds")
            unit = abs(outputs(point)[SCORE])
            unit = unit if 0 < unit < math.inf else 1.0
            found = minimize(
                lambda x: scaled(x)[0],
                point,
                jac=lambda x: slopes(x)[0].copy(),
                method="SLSQP",
                bounds=[(0, 1)] * count,
                constraints=[limits] if len(program.outputs) > EXCESSES else [],
                options={"maxiter": ITERATIONS, "ftol": 1e-10},
            )
            outputs(found.x)
    # Entries that SLSQP left a hair from 0 or 1 go there, if that costs nothing.
    rank, a = best_rank, best_a
    rounded = snapped(a, 1e-5)
    rounded_rank = rank_outputs(outputs(rounded[free]))
    if rounded_rank.is_about_as_good_as(rank, PURITY_PRICE):
        rank, a = rounded_rank, rounded
    return BestMatrix(written_matrix(chain, a), rank)
