"""From a mixture of matrices to the one randomised matrix that behaves like it.

If matrix k has the weight w_k and the stationary probabilities p_k, the mixture's state-action
frequencies are those of the single matrix

    a(s) = sum of w_k p_k(s) a_k(s) / sum of w_k p_k(s).

It may leave many states to chance. An optimum needs only as many as there are binding limits, and
`_purify` moves towards one.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from queuewright.models.jump.exact.chain import Chain
from queuewright.models.numerics.arrays import Array
from queuewright.optimize.algorithms.columns import Mixture
from queuewright.optimize.algorithms.linear import linear_programme
from queuewright.optimize.families.jump.bound.pricing import MatrixPricing
from queuewright.optimize.families.jump.bound.programmes import build_programme
from queuewright.optimize.families.jump.checkpoints import Checkpoint
from queuewright.optimize.families.jump.instructions import (
    Instructions,
    Rank,
    assemble,
    rank_matrix,
    rank_means,
)
from queuewright.optimize.families.jump.layouts import Layout
from queuewright.optimize.families.jump.targets import Target
from queuewright.optimize.families.jump.thresholds.shapes import resized

# Limits are tightened by these shares in turn, until rounding no longer breaks one.
MARGINS = (1e-8, 1e-6, 1e-4)
# Goals that are not linear: the tangent problems solved, and the share of the score that a whole limit's
# worth of excess costs in a step. That is above any usual relative shadow price.
TANGENT_STEPS, PENALTY = 15, 20
# Random states made pure at once; each costs a solve. All batches together solve about a second's worth.
BATCH, PURIFYING_WORK = 24, 1.5e8
# The share of the score that a matrix with fewer random states may cost.
PURITY_PRICE = 1e-7

# Matrices of zeros and ones, each with its weight in a mixture.
Parts = list[tuple[float, Array]]


@dataclass(frozen=True)
class BestMatrix:
    matrix: list[list[int | float]]
    rank: Rank


def best_matrix(
    layout: Layout,
    target: Target,
    scenario: int,
    starts: Sequence[Sequence[int]],
    checkpoint: Checkpoint | None = None,
) -> BestMatrix:
    """The best matrix for one scenario, or the one nearest to the limits, with its rank in all."""
    chain, checkpoint = layout.chains[scenario], checkpoint or Checkpoint()
    programme, pricing = build_programme(layout, target, scenario), MatrixPricing(chain, checkpoint)
    program = assemble(layout, target)
    policies = [chain.threshold_matrix(resized(each, chain)) for each in starts]
    for margin in MARGINS:
        mixture = pricing.mixture(programme, policies)
        mixture.solve(tolerance=1e-9, margin=margin)
        parts = _parts(mixture)
        if not programme.exact and len(layout.chains) == 1:
            parts, mixture = _follow_tangents(layout, target, program, pricing, mixture, 10 * margin)
        a = _blend(chain, parts, checkpoint)
        rank = rank_matrix(layout, program, a, checkpoint)
        if rank.worst < -1e-13 or mixture.upper == math.inf or len(layout.chains) > 1:
            break
        policies = [policy for _, policy in parts]
    checkpoint.best_so_far = mixed = BestMatrix(written_matrix(chain, a), rank)
    # Where many matrices tie, rounding all but the likeliest states gets there in one batch.
    for start in (_rounded(chain, a), a):
        purer = _purify(chain, mixture, start, margin / 8, checkpoint)
        purer_rank = rank_matrix(layout, program, purer, checkpoint)
        if purer_rank.is_about_as_good_as(rank, PURITY_PRICE):
            return BestMatrix(written_matrix(chain, purer), purer_rank)
    return mixed


def written_matrix(chain: Chain, a: Array) -> list[list[int | float]]:
    """The matrix as users write it."""
    rows, columns = chain.matrix_shape
    return [[int(x) if x in (0, 1) else x for x in row] for row in a[:rows, :columns].tolist()]


def _parts(mixture: Mixture) -> Parts:
    return [(weight, column.policy) for weight, column in mixture.parts()]


def _blend(chain: Chain, parts: Parts, checkpoint: Checkpoint) -> Array:
    """In each state, the chance to jump is the mixture's frequency of jumping over that of being there."""
    mass, jumped = np.zeros((2, *chain.shape))
    for weight, policy in parts:
        checkpoint.before(chain.cost)
        p = weight * chain.distribution(policy.astype(float))[1]
        mass += p
        jumped += p * policy
    heaviest = max(parts, key=lambda part: part[0])[1].astype(float)
    return np.divide(jumped, mass, out=heaviest, where=mass > 1e-290)


def _follow_tangents(
    layout: Layout,
    target: Target,
    program: Instructions,
    pricing: MatrixPricing,
    mixture: Mixture,
    margin: float,
) -> tuple[Parts, Mixture]:
    """For goals that are not linear: solve their tangents at the present means and move that way."""
    parts, x = _parts(mixture), mixture.means
    best_rank, best_parts, best_mixture = rank_means(program, [x]), parts, mixture
    for _ in range(TANGENT_STEPS):
        tangent = build_programme(layout, target, 0, near=x)
        mixture = pricing.mixture(tangent, [policy for _, policy in parts[-4:]])
        mixture.solve(margin=margin)
        # The share of the way to go is the best of 1, 1/2, 1/4 and so on.
        ranks = {0.5**k: rank_means(program, [x + 0.5**k * (mixture.means - x)]) for k in range(12)}
        size = abs(ranks[1].score) if 0 < abs(ranks[1].score) < math.inf else 1.0
        step = min(ranks, key=lambda each: ranks[each].score / size + PENALTY * ranks[each].broken)
        moved = step * (mixture.means - x)
        x = x + moved
        parts = [(weight * (1 - step), policy) for weight, policy in parts] if step < 1 else []
        parts += [(weight * step, policy) for weight, policy in _parts(mixture)]
        if ranks[step] < best_rank:
            best_rank, best_parts, best_mixture = ranks[step], parts, mixture
        if np.all(np.abs(moved) <= 1e-9 * x):
            break
    return best_parts, best_mixture


def _rounded(chain: Chain, a: Array) -> Array:
    """The matrix with all but the likeliest of its random states rounded."""
    random = np.flatnonzero((a > 0) & (a < 1))
    unlikely = random[np.argsort(-chain.distribution(a)[1].flat[random], kind="stable")[BATCH:]]
    rounded = a.copy()
    rounded.flat[unlikely] = a.flat[unlikely].round()
    return rounded


def snapped(a: Array, distance: float) -> Array:
    """The chances, with those within `distance` of 0 or 1 moved there."""
    return np.where(a < distance, 0.0, np.where(a > 1 - distance, 1.0, a))


def _purify(chain: Chain, mixture: Mixture, a: Array, margin: float, checkpoint: Checkpoint) -> Array:
    """A matrix near `a`, as good as the mixture, that leaves few states to chance.

    Changing one state moves the frequencies along a line. For a batch of states those lines span a
    polytope, and at a corner of its part within the goals only as many are random as goals bind.
    """
    programme, x = mixture.programme, mixture.means
    level = programme.value(x) if programme.objective else 0.0
    forms = np.concatenate([programme.tops - level * programme.bottoms, programme.forms])
    forms /= np.maximum(np.abs(forms) @ x, 1e-250)[:, None]
    # The objective may rise by the margin, and the limits keep it as slack.
    allowed = np.r_[np.full(len(programme.objective), margin), np.full(len(programme.rows), -margin)]
    a = snapped(a, 1e-13)
    for _ in range(int(min(100, PURIFYING_WORK / chain.cost / BATCH))):
        x, p = chain.distribution(a)
        random = np.flatnonzero((a > 0) & (a < 1))
        states = random[np.argsort(p.flat[random], kind="stable")[:BATCH]]
        if len(states) < 2:
            break
        # The frequencies of jumping and then of staying in the batch, relative to its probabilities.
        frequencies = np.r_[a.flat[states], 1 - a.flat[states]]
        frequency_changes, goal_changes = [], []
        for state in states:
            checkpoint.before(chain.cost)
            other = a.copy()
            other.flat[state] = 1.0 if a.flat[state] < 0.5 else 0.0
            other_x, other_p = chain.distribution(other)
            share = other_p.flat[states] / np.maximum(p.flat[states], 1e-300)
            jumps = other.flat[states]
            frequency_changes.append(np.r_[share * jumps, share * (1 - jumps)] - frequencies)
            goal_changes.append(forms @ (other_x - x))
        # Any costs lead to a corner. These ask for the fewest jumps.
        rows = np.vstack([np.transpose(goal_changes), -np.transpose(frequency_changes)])
        costs = np.array(frequency_changes)[:, : len(states)].sum(1)
        upper = np.r_[allowed - forms @ x, frequencies]
        found = linear_programme(
            costs, rows, upper, np.full(len(rows), -np.inf), np.full(len(costs), -np.inf)
        )
        if found is None:
            break
        jumping, staying = np.split(np.maximum(frequencies + found.x @ frequency_changes, 0), 2)
        chance = snapped(jumping / np.maximum(jumping + staying, 1e-300), 1e-9)
        a.flat[states] = chance
        if np.all((chance > 0) & (chance < 1)) or len(random) <= BATCH:
            break
    return a
