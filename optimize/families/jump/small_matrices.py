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
from queuewright.optimize.families.jump.bound.matrices import BestMatrix, written_matrix
from queuewright.optimize.families.jump.instructions import (
    EXCESSES,
    SCORE,
    Rank,
    assemble,
    outputs_of,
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
    layout: Layout, target: Target, starts: Sequence[Sequence[Sequence[float]]], seed: int
) -> BestMatrix:
    from scipy.optimize import minimize

    chain, program = layout.chains[0], assemble(layout, target)
    free = chain.pad(1.0) > 0
    best = Rank(math.inf, math.inf, math.inf), np.zeros(chain.shape)
    remembered: dict[bytes, Array] = {}

    def outputs(x: Array) -> Array:
        nonlocal best
        a = np.zeros(chain.shape)
        a[free] = np.clip(x, 0, 1)
        found = outputs_of(program, [each.means(a) for each in layout.chains])
        if (rank := rank_outputs(found)) < best[0]:
            best = rank, a
        return found

    def scaled(x: Array) -> Array:
        """The score, then the excesses, on scales at which a step of 1 matters."""
        found = outputs(x)
        score = found[SCORE] / unit
        score = math.log(max(score, 1e-300)) if target.logarithmic else math.asinh(score)
        return np.clip(np.r_[score, np.arcsinh(found[EXCESSES:])], -10 * UNDEFINED, UNDEFINED)

    def slopes(x: Array) -> Array:
        if x.tobytes() not in remembered:
            steps = np.where(x > 0.5, -STEP, STEP)
            remembered.clear()
            remembered[x.tobytes()] = (
                np.array([scaled(each) for each in x + np.diag(steps)]) - scaled(x)
            ).T / steps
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
    (rank, a), rounded = best, np.where(np.abs(best[1] - best[1].round()) < 1e-5, best[1].round(), best[1])
    tidy = rank_outputs(outputs(rounded[free]))
    if (tidy.broken, tidy.score) <= (rank.broken, rank.score + 1e-7 * abs(rank.score)):
        rank, a = tidy, rounded
    return BestMatrix(written_matrix(chain, a), rank)
