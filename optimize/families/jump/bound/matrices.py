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
from queuewright.optimize.families.jump.bound.columns import Mixture, linear_programme, solve_programme
from queuewright.optimize.families.jump.bound.programmes import build_programme
from queuewright.optimize.families.jump.instructions import Instructions, Rank, assemble, rank_means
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

# Matrices of zeros and ones, each with its weight in a mixture.
Parts = list[tuple[float, Array]]


@dataclass(frozen=True)
class BestMatrix:
    matrix: list[list[int | float]]
    rank: Rank


def best_matrix(layout: Layout, target: Target, scenario: int, starts: Sequence[Sequence[int]]) -> BestMatrix:
    """The best matrix for one scenario, or the one nearest to the limits, with its rank in all."""
    chain = layout.chains[scenario]
    programme = build_programme(layout, target, scenario)
    program = assemble(layout, target)
    policies = [chain.threshold_matrix(resized(each, chain)) for each in starts]

    def rank(a: Array) -> Rank:
        return rank_means(program, [each.means(a) for each in layout.chains])

    for margin in MARGINS:
        mixture = solve_programme(chain, programme, policies, tolerance=1e-9, margin=margin)
        parts = _parts(mixture)
        if not programme.exact and len(layout.chains) == 1:
            parts, mixture = _follow_tangents(layout, target, program, mixture, 10 * margin)
        a = _blend(chain, parts)
        if rank(a).worst < -1e-13 or mixture.upper == math.inf or len(layout.chains) > 1:
            break
        policies = [policy for _, policy in parts]
    mixed = rank(a)
    # Where many matrices tie, rounding all but the likeliest states gets there in one batch.
    for start in (_rounded(chain, a), a):
        purer = _purify(mixture, start, margin / 8)
        if rank(purer)[:2] <= (mixed.broken, mixed.score + 1e-7 * abs(mixed.score)):
            a = purer
            break
    return BestMatrix(written_matrix(chain, a), rank(a))


def written_matrix(chain: Chain, a: Array) -> list[list[int | float]]:
    """The matrix as users write it."""
    rows, columns = chain.matrix_shape
    return [[int(x) if x in (0, 1) else x for x in row] for row in a[:rows, :columns].tolist()]


def _parts(mixture: Mixture) -> Parts:
    return [(float(w), policy) for w, policy in zip(mixture.weights, mixture.policies, strict=False) if w > 0]


def _blend(chain: Chain, parts: Parts) -> Array:
    """In each state, the chance to jump is the mixture's frequency of jumping over that of being there."""
    mass, jumped = np.zeros((2, *chain.shape))
    for weight, policy in parts:
        p = weight * chain.distribution(policy.astype(float))[1]
        mass += p
        jumped += p * policy
    heaviest = max(parts, key=lambda part: part[0])[1].astype(float)
    return np.divide(jumped, mass, out=heaviest, where=mass > 1e-290)


def _follow_tangents(
    layout: Layout, target: Target, program: Instructions, mixture: Mixture, margin: float
) -> tuple[Parts, Mixture]:
    """For goals that are not linear: solve their tangents at the present means and move that way."""
    parts, x = _parts(mixture), mixture.means
    best = rank_means(program, [x]), parts, mixture
    for _ in range(TANGENT_STEPS):
        tangent = build_programme(layout, target, 0, near=x)
        mixture = solve_programme(mixture.chain, tangent, [p for _, p in parts[-4:]], margin=margin)
        ranks = {0.5**k: rank_means(program, [x + 0.5**k * (mixture.means - x)]) for k in range(12)}
        size = abs(ranks[1].score) if 0 < abs(ranks[1].score) < math.inf else 1.0
        step = min(ranks, key=lambda each: ranks[each].score / size + PENALTY * ranks[each].broken)
        moved = step * (mixture.means - x)
        parts = [(w * (1 - step), p) for w, p in parts if step < 1] + [
            (w * step, p) for w, p in _parts(mixture)
        ]
        x = x + moved
        if ranks[step] < best[0]:
            best = ranks[step], parts, mixture
        if np.all(np.abs(moved) <= 1e-9 * x):
            break
    return best[1:]


def _rounded(chain: Chain, a: Array) -> Array:
    random = np.flatnonzero((a > 0) & (a < 1))
    unlikely = random[np.argsort(-chain.distribution(a)[1].flat[random], kind="stable")[BATCH:]]
    rounded = a.copy()
    rounded.flat[unlikely] = a.flat[unlikely].round()
    return rounded


def _purify(mixture: Mixture, a: Array, margin: float) -> Array:
    """A matrix near `a`, as good as the mixture, that leaves few states to chance.

    Changing one state moves the frequencies along a line. For a batch of states those lines span a
    polytope, and at a corner of its part within the goals only as many are random as goals bind.
    """
    chain, programme = mixture.chain, mixture.programme
    x = mixture.means
    level = max((np.dot(top, x) / np.dot(bottom, x) for top, bottom in programme.objective), default=0.0)
    goals = [np.subtract(top, level * np.array(bottom)) for top, bottom in programme.objective]
    forms = np.reshape(goals + [row.form for row in programme.rows], (-1, len(x)))
    forms /= np.maximum(np.abs(forms) @ x, 1e-250)[:, None]
    a = np.where(a < 1e-13, 0.0, np.where(a > 1 - 1e-13, 1.0, a))
    for _ in range(int(min(100, PURIFYING_WORK / chain.cost / BATCH))):
        x, p = chain.distribution(a)
        random = np.flatnonzero((a > 0) & (a < 1))
        states = random[np.argsort(p.flat[random], kind="stable")[:BATCH]]
        if len(states) < 2:
            break
        room = -forms @ x - np.r_[np.full(len(goals), -margin), np.full(len(programme.rows), margin)]
        before = np.r_[a.flat[states], 1 - a.flat[states]]
        moves, shifts = [], []
        for state in states:
            other = a.copy()
            other.flat[state] = a.flat[state] < 0.5
            means, q = chain.distribution(other)
            share = q.flat[states] / np.maximum(p.flat[states], 1e-300)
            moves.append(np.r_[share * other.flat[states], share * (1 - other.flat[states])] - before)
            shifts.append(forms @ (means - x))
        rows = np.vstack([np.transpose(shifts), -np.transpose(moves)])
        costs = np.array(moves)[:, : len(states)].sum(1)
        free = np.full(len(states), -np.inf)
        found = linear_programme(costs, rows, np.r_[room, before], np.full(len(rows), -np.inf), free)
        if found is None:
            break
        jumping, staying = np.split(np.maximum(before + found[0] @ moves, 0), 2)
        chance = jumping / np.maximum(jumping + staying, 1e-300)
        chance = np.where(chance < 1e-9, 0.0, np.where(chance > 1 - 1e-9, 1.0, chance))
        a.flat[states] = chance
        if np.all((chance > 0) & (chance < 1)) or len(random) <= BATCH:
            break
    return a
