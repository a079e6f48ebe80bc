"""The bound for one scenario of a node, in which some states' actions are fixed.

It is the column generation of `columns` and the policy iteration of `policy_iteration`, with the same
rounding term, compiled as a whole. Fixed states are never switched, and add nothing to that term.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from queuewright.models.jump.exact import levels
from queuewright.models.jump.exact.elimination import solve_one_server, top_of
from queuewright.models.jump.exact.level_chain import LIKELY_ENOUGH
from queuewright.models.jump.exact.means import MEANS, ONE
from queuewright.models.jump.exact.policy_iteration import (
    ALLOWANCE,
    CYCLE,
    TOLERANCE,
    advantage,
    state_costs,
    values_one_server,
)
from queuewright.models.jump.exact.rewards import Rates
from queuewright.models.numerics.arrays import Array
from queuewright.models.numerics.compiling import inner, int64, kernel
from queuewright.optimize.families.jump.bound.simplex import solve_master

FREE = -1
# A node starts from its parent's matrices, and seldom needs ten more. At this many its bound stays as it is.
MOST_COLUMNS = 32
# Every row keeps some weight, as in `columns`, and a mixture that is this close to its rows meets them.
LEAST_WEIGHT, MET = 1e-10, 1e-9


class PlainRoom(NamedTuple):
    """The paper's chain with one server, and room to solve it, as in `elimination` and `policy_iteration`."""

    rates: Rates
    a: Array
    pivots: Array
    p: Array
    weight: Array
    sums: Array
    shares: Array
    weights: Array
    h: Array


class LevelRoom(NamedTuple):
    """Any other chain."""

    graph: levels.LevelGraph
    rates: Array
    loads: Array
    work: levels.LevelFactors


class NodeGoals(NamedTuple):
    """A `Programme` as arrays, with each row divided by its size.

    Attributes
    ----------
    cutoff, enough : work stops once the bound is above the first, or the mixture's value below the second.
    accuracy : the relative gap at which it stops otherwise.
    """

    tops: Array
    bottoms: Array
    rows: Array
    cutoff: float
    enough: float
    accuracy: float


class Columns(NamedTuple):
    """By column: its policy, its probabilities, its means and its weight. `gains` are the last advantages."""

    policies: Array
    p: Array
    means: Array
    weights: Array
    gains: Array


@inner
def _dot(x: Array, y: Array) -> float:
    total = 0.0
    for k in range(MEANS):
        total += x[k] * y[k]
    return total


@inner
def _solve(plain: PlainRoom | None, general: LevelRoom | None, policy: Array, p: Array, means: Array) -> None:
    if plain is not None:
        count, width = plain.a.shape
        for j in range(count):
            for i in range(width):
                plain.a[j, i] = policy[j * width + i]
        solve_one_server(
            plain.rates, plain.a, plain.pivots, plain.p, plain.weight, plain.sums, plain.shares, means
        )
        for j in range(count):
            for i in range(width):
                p[j * width + i] = plain.p[j, i] * plain.shares[j]
    if general is not None:
        work = general.work
        for state in range(len(policy)):
            work.a[state] = policy[state]
        levels.factorise(general.graph, general.rates, work, int64(-1))
        levels.stationary(general.graph, general.rates, general.loads, work, 0.0, means)
        for state in range(len(policy)):
            p[state] = work.p[state]


@inner
def _advantages(
    plain: PlainRoom | None, general: LevelRoom | None, w: Array, p: Array, gains: Array, sizes: Array
) -> None:
    likeliest = int64(0)
    for state in range(len(p)):
        likeliest = state if p[state] > p[likeliest] else likeliest
    if plain is not None:
        width = plain.a.shape[1]
        state_costs(plain.rates, plain.a, w[0], plain.weights, plain.h)
        values_one_server(plain.rates, plain.a, plain.pivots, plain.h, likeliest // width, likeliest % width)
        for j in range(len(plain.a)):
            for i in range(top_of(plain.rates, plain.a, j)):
                gains[j * width + i], sizes[j * width + i] = advantage(
                    plain.rates, plain.weights, plain.h, j, i
                )
    if general is not None:
        if p[0] < LIKELY_ENOUGH * p[likeliest]:
            levels.factorise(general.graph, general.rates, general.work, likeliest)
        levels.advantages(general.graph, general.rates, general.loads, general.work, w, gains, sizes)


@inner
def _price(
    plain: PlainRoom | None,
    general: LevelRoom | None,
    fixed: Array,
    ratio: Array,
    accuracy: float,
    columns: Columns,
    new: int,
) -> tuple[float, int]:
    """Minimise ratio[0] . x / ratio[1] . x in the column `new`. Returns a bound on that, and the rounds."""
    policy, p, means, gains = columns.policies[new], columns.p[new], columns.means[new], columns.gains
    w, sizes = np.empty((1, MEANS)), np.zeros(len(p))
    for attempt in range(1, CYCLE):
        _solve(plain, general, policy, p, means)
        size = _dot(ratio[1], means)
        value = _dot(ratio[0], means) / size
        magnitude = abs(value) * size
        for k in range(MEANS):
            w[0, k] = ratio[0, k] - value * ratio[1, k]
            magnitude += abs(ratio[0, k]) * means[k]
        if not (size > 1e-280 and magnitude < np.inf) or attempt == CYCLE - 1:
            break
        slack = accuracy * max(abs(value), magnitude / size / 100)
        negligible = max(TOLERANCE * magnitude, slack * size / (2 * ALLOWANCE))
        _advantages(plain, general, w, p, gains, sizes)
        switched, rounding = False, 0.0
        for state in range(len(p)):
            if fixed[state] == FREE:
                gain, error = gains[state] * (2 * policy[state] - 1), TOLERANCE * sizes[state]
                rounding += p[state] * max(0.0, min(error, gain + error)) + 0 * gain  # keeps a NaN
                if gain > negligible + error:
                    policy[state], switched = 1 - policy[state], True
            gains[state] = gains[state] / size if fixed[state] == FREE else 0.0
        if not switched:
            lower = value - ALLOWANCE * (negligible + rounding) / size
            return lower if abs(lower) < np.inf else -np.inf, attempt
    return -np.inf, CYCLE


@inner
def _is_new(columns: Columns, new: int) -> bool:
    for old in range(new):
        same = True
        for k in range(MEANS):
            same &= columns.means[old, k] == columns.means[new, k]
        if same:
            return False
    return abs(_dot(columns.means[new], columns.means[new])) < np.inf


@kernel
def bound_scenario(
    plain: PlainRoom | None,
    general: LevelRoom | None,
    fixed: Array,
    starts: Array,
    goals: NodeGoals,
    columns: Columns,
) -> tuple[float, int]:
    """A bound on the policies that agree with `fixed`, infinite if none meets the rows; and the solves
    used.
    """
    tops, bottoms, forms, cutoff, enough, accuracy = goals
    policies, means, weights = columns.policies, columns.means, columns.weights
    scores, count, solves, lower = len(tops), int64(0), len(starts), -np.inf
    for start in range(len(starts)):
        for state in range(len(fixed)):
            policies[count, state] = starts[start, state] if fixed[state] == FREE else fixed[state]
        _solve(plain, general, policies[count], columns.p[count], means[count])
        count += _is_new(columns, count)
    x, ratio = means[0].copy(), np.zeros((2, MEANS))
    rows, duals, scales = (
        np.zeros((scores + len(forms), MOST_COLUMNS)),
        np.zeros(scores + len(forms)),
        np.ones(scores),
    )
    stalled = stale = 0
    while 0 < count < MOST_COLUMNS and stalled < 2:
        level, size = -np.inf, 1e-250
        for o in range(scores):
            flow = max(_dot(bottoms[o], x), 1e-200)
            level, scales[o] = max(level, _dot(tops[o], x) / flow), flow
            for k in range(MEANS):
                size = max(size, abs(tops[o, k]) * x[k] / flow)
        for c in range(count):
            for o in range(scores):
                rows[o, c] = (_dot(tops[o], means[c]) - level * _dot(bottoms[o], means[c])) / (
                    scales[o] * size
                )
            for r in range(len(forms)):
                rows[scores + r, c] = _dot(forms[r], means[c])
        unmet = solve_master(rows, scores, count, weights, duals) > MET
        heaviest, upper = 0, -np.inf
        for k in range(MEANS):
            x[k] = ratio[0, k] = ratio[1, k] = 0.0
        for c in range(count):
            heaviest = c if weights[c] > weights[heaviest] else heaviest
            for k in range(MEANS):
                x[k] += weights[c] * means[c, k]
        for o in range(scores):
            upper = max(upper, _dot(tops[o], x) / max(_dot(bottoms[o], x), 1e-200))
        if not unmet and lower > -np.inf and (upper - lower <= accuracy * size or upper < enough):
            break
        if not unmet and abs(level - upper) > accuracy * size and stale < 3:
            stale += 1  # the duals belong to another level of the ratio
            continue
        testing, stale = unmet and not stalled, 0
        for k in range(MEANS):
            for r in range(len(forms)):
                ratio[0, k] += max(duals[scores + r], LEAST_WEIGHT) * forms[r, k]
            for o in range(0 if testing else scores):
                weight = max(duals[o], LEAST_WEIGHT) / (scales[o] * size)
                ratio[0, k] += weight * tops[o, k]
                ratio[1, k] += weight * bottoms[o, k]
        ratio[1, ONE] += testing
        for state in range(len(fixed)):
            policies[count, state] = policies[heaviest, state]
        found, rounds = _price(plain, general, fixed, ratio, 1e-6 if testing else accuracy, columns, count)
        solves += 2 * rounds
        if testing and found > 0:
            return np.inf, solves
        lower = lower if testing else max(lower, found)
        if lower >= cutoff:
            break
        fresh = _is_new(columns, count)
        count, stalled = count + fresh, stalled + (not fresh) * (1 if testing else 2)
    return lower, solves
