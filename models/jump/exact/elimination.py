"""Exact solution of the jump-priority chain, without subtraction.

`chain` lists the transitions of the state (i, j); level j is a row of states. Time is in mean service
times. `a[j, i]` is the jump probability of every state, 0 wherever the high buffer has no room.

A level is left downwards only from its first c states. Eliminating its other states from the top,
while carrying the rates of escape instead of a diagonal (Grassmann, Taksar and Heyman, 1985),
adds only positive numbers, so a probability of 1e-200 keeps its relative accuracy.

With one server, the flow across the cut below level j gives p(0, j), and levels follow one another
upwards in time linear in the states. With c servers, the chance of returning to each of the first c
states is first computed from the top level down, at c^2 operations a state.

Each row of `p` is kept at a scale of its own: its true weight is `weight[j, 0] * BIG ** weight[j, 1]`.
`a`, `p` and `pivots` are shaped (level, i); `sums` holds each level's part of the means.
"""

from __future__ import annotations

import math

import numpy as np

from queuewright.models.jump.exact.means import MEANS, ONE
from queuewright.models.jump.exact.rates import Rates
from queuewright.models.jump.exact.rewards import LevelSums, level_means, low_waiting, open_state
from queuewright.models.numerics.arrays import Array
from queuewright.models.numerics.compiling import inner, int64, kernel, unsigned

# Rows are rescaled by BIG or SMALL, so that a product of three entries still fits a double.
BIG, SMALL = 1e100, 1e-100
# Below this a probability is about to lose digits to underflow, and counts as 0.
NOTHING = 1e-300
# A difference smaller than this share of its terms has lost two digits, and is summed afresh.
CANCELLED = 0.01
# For `censor`, where the chain is not stopped in any state.
NO_STOP = -1
# The column of `sums`, after the means, that holds the share of low arrivals that lead up from a level.
JOINED = MEANS


def level_scratch(*levels: int) -> tuple[Array, Array]:
    """Empty `weight` and `sums` for that many levels, or for so many scenarios and levels."""
    return np.zeros((*levels, 2)), np.zeros((*levels, MEANS + 1))


@inner
def top_of(rates: Rates, width: int, j: int) -> int:
    """The largest i in level j, where level 0 has `width` states."""
    return width - 1 - j if rates.common else width - 1


@inner
def upward_rate(rates: Rates, last_level: bool, high_full: bool, jump: float) -> float:
    """The rate at which low jobs join the low buffer in a state."""
    low_full = last_level or (rates.common and high_full)
    return 0.0 if low_full else rates.low * (1 - jump)


@inner
def pivot_level(rates: Rates, a: Array, j: int, pivots: Array) -> None:
    """One server: the chance that each state of level j is left towards i - 1 rather than upwards."""
    high, low = rates.high, rates.low
    top = top_of(rates, a.shape[1], j)
    upward = low if j < a.shape[0] - 1 else 0.0
    # The rate of escape is kept as the fraction escape / unit, which takes division off the critical path.
    escape, unit, i = (0.0 if rates.common else upward), 1.0, top
    while i > 0:
        escape, unit = escape / unit, 1.0
        while i > 0 and unit < BIG:
            jump, total = a[j, unsigned(i - 1)], unit + escape
            pivots[j, unsigned(i)] = unit / total
            escape = upward * (1 - jump) * total + (high + low * jump) * escape
            unit, i = total, i - 1


@inner
def _weigh(weight: Array, j: int, factor: float, shifts: float) -> None:
    """Record that row j weighs factor * BIG ** shifts times as much as the row below."""
    value = weight[j - 1, 0] if j else 1.0
    power = (weight[j - 1, 1] if j else 0.0) + shifts
    while 0 < factor < SMALL:
        factor, power = factor * BIG, power - 1
    value *= factor
    while value > BIG and value < np.inf:
        value, power = value * SMALL, power + 1
    while 0 < value < 1:
        value, power = value * BIG, power - 1
    weight[j, 0], weight[j, 1] = value, power


@inner
def _climb(rates: Rates, a: Array, j: int, first: int, pivots: Array, p: Array, shifts: float) -> float:
    """Turn the inflows held in p[j, first:] into probabilities.

    `shifts` says how often the row has been shrunk by SMALL so far, and the new count is returned. That is
    NaN if a probability too small for a double could have grown back to matter.
    """
    high, low = rates.high, rates.low
    value = p[j, first - 1]
    inflow_scale = SMALL**shifts if shifts else 1.0
    regrowth = 0.0  # once a probability has underflowed: the factor by which it could have grown since
    for i in range(first, top_of(rates, a.shape[1], j) + 1):
        at = unsigned(i)
        gain = (high + low * a[j, unsigned(i - 1)]) * pivots[j, at]
        # The first product is the one fused with the sum, so each state waits for a single operation.
        p[j, at] = value = gain * value + p[j, at] * inflow_scale * pivots[j, at]
        if regrowth or not NOTHING < value < BIG:
            if regrowth or value < BIG:
                regrowth = max(1.0, regrowth * gain)
            if value >= BIG:
                for k in range(i + 1):
                    p[j, k] = p[j, k] * SMALL if p[j, k] > NOTHING * BIG else 0.0
                inflow_scale, shifts = inflow_scale * SMALL, shifts + 1
            elif value <= NOTHING:
                p[j, at] = 0.0
            value = p[j, at]
    return np.nan if regrowth > BIG else shifts


@inner
def sum_level(rates: Rates, a: Array, j: int, p: Array, sums: Array) -> None:
    """Fill `sums[j]` with row j's part of every mean, and of JOINED."""
    servers, top = rates.servers, top_of(rates, a.shape[1], j)
    open_mass = length = ahead = jumped = jumped_ahead = stayed = 0.0
    for i in range(top):
        part = open_state(servers, i, a[j, i], p[j, i])
        open_mass += part.open
        length += part.length
        ahead += part.ahead
        jumped += part.jumped
        jumped_ahead += part.jumped_ahead
        stayed += part.stayed
    full = p[j, top]
    # From i = c on, all j low jobs wait, so only the mass of those states is needed.
    waiting, beyond = 0.0, open_mass + full
    for i in range(min(servers, top + 1)):
        waiting += low_waiting(servers, i, j) * p[j, i]
        beyond -= p[j, i]
    if beyond < CANCELLED * (open_mass + full):
        beyond = 0.0
        for i in range(servers, top + 1):
            beyond += p[j, i]
    waiting += j * beyond
    level = LevelSums(open_mass, length, ahead, jumped, jumped_ahead, stayed, full, waiting, p[j, 0])
    means = level_means(rates, j, top, j == a.shape[0] - 1, level)
    for k in range(MEANS + 1):
        sums[j, k] = means[k]


@inner
def _inflow(rates: Rates, sums: Array, j: int) -> tuple[float, float]:
    """The factor that scales the flow from row j - 1 into level j to 1, and row j's relative weight."""
    if j == 0:
        return 0.0, 1.0
    joined = sums[j - 1, JOINED]
    if joined > NOTHING:
        return 1 / joined, rates.low * joined
    return 0.0, 0.0


@inner
def solve_levels(
    rates: Rates, a: Array, first: int, pivots: Array, p: Array, weight: Array, sums: Array
) -> None:
    """One server: solve the levels from `first` up, given their pivots and the level below."""
    for j in range(first, a.shape[0]):
        scale, relative_weight = _inflow(rates, sums, j)
        below, inflow, falling = max(j - 1, 0), 0.0, 0.0
        for i in range(top_of(rates, a.shape[1], j), 0, -1):
            at = unsigned(i)
            arriving = (1 - a[below, at]) * p[below, at] * scale if j else 0.0
            p[j, at] = inflow = arriving + inflow * falling
            falling = pivots[j, at]
        p[j, 0] = 1.0
        shifts = _climb(rates, a, j, int64(1), pivots, p, 0.0)
        _weigh(weight, j, relative_weight, shifts)
        sum_level(rates, a, j, p, sums)


@inner
def combine(weight: Array, sums: Array, shares: Array, means: Array) -> None:
    """Add up the levels. `shares[j]` becomes the factor that turns row j into probabilities."""
    largest = -np.inf
    for j in range(len(shares)):
        if weight[j, 0] != 0:
            largest = max(largest, weight[j, 1])
    total = 0.0
    for j in range(len(shares)):
        shares[j] = weight[j, 0]
        gap = largest - weight[j, 1]
        if gap != 0 and shares[j] != 0:
            if math.isnan(gap):
                shares[j] = np.nan
            else:
                for _ in range(int(min(gap, 7.0))):  # seven shifts underflow any double
                    shares[j] *= SMALL
        total += shares[j] * sums[j, ONE]
    for k in range(MEANS):
        means[k] = 0.0
    for j in range(len(shares)):
        shares[j] /= total
        for k in range(MEANS):
            means[k] += shares[j] * sums[j, k]
    means[ONE] = 1.0


@kernel
def solve_one_server(
    rates: Rates, a: Array, pivots: Array, p: Array, weight: Array, sums: Array, shares: Array, means: Array
) -> None:
    """Fill `means`, and `p` with rows that `shares` scales to probabilities."""
    for j in range(a.shape[0]):
        pivot_level(rates, a, j, pivots)
    solve_levels(rates, a, int64(0), pivots, p, weight, sums)
    combine(weight, sums, shares, means)


@inner
def censor(rates: Rates, a: Array, stop: int, pivots: Array, returns: Array, blocks: Array) -> None:
    """Any servers: factorise the chain from the top level down.

    The chain stops at rate 1 in the state whose flat index is `stop`, if there is one. The results are:

    - `pivots[j, i]`, 1 over the rate of leaving a state once all later states are eliminated;
    - `returns[j, i, k]`, the chance that state i >= c is left for state k < c of its level by way of higher
      levels, before it steps to i - 1;
    - `blocks[j]`, the factorised rates among the first c states of level j.
    """
    high, low, servers, _ = rates
    levels, width = a.shape
    c = blocks.shape[1]
    # The columns are the c states at which a level is entered from above, and then stopping.
    down = np.zeros((width + 1, c + 1))  # by state of the level above: how it comes down to this one
    rows = np.zeros((width + 1, c + 1))  # by state of this level: its rates, with later states eliminated
    exits = np.zeros((c, c + 1))  # by first state: its rates to the level below
    for j in range(levels - 1, -1, -1):
        top = top_of(rates, width, j)
        first = min(c, top + 1)
        block = blocks[j]
        # 1. Eliminate the states i >= c from the top. Each leads only to i - 1 and to the first states.
        for i in range(top, -1, -1):
            upward = upward_rate(rates, j == levels - 1, i == top, a[j, i])
            forward = high + low * a[j, i] if first <= i + 1 <= top else 0.0
            for k in range(c + 1):
                rows[i, k] = upward * down[i, k] + forward * rows[i + 1, k]
            if j * width + i == stop:
                rows[i, c] += 1
            if i >= first:
                leaving = float(servers)
                for k in range(c + 1):
                    leaving += rows[i, k]
                pivots[j, i] = 1 / leaving
                for k in range(c + 1):
                    rows[i, k] *= pivots[j, i]
                for k in range(c):
                    returns[j, i, k] = rows[i, k]
            else:
                for k in range(c):
                    block[i, k], exits[i, k] = rows[i, k], 0.0
                exits[i, i], exits[i, c] = min(j, servers - i), rows[i, c]
                if i + 1 < first:
                    block[i, i + 1] += high + low * a[j, i]
                if i:
                    block[i, i - 1] += i
        # 2. Eliminate the dense block of the first states. Each pivot is a sum of rates, not a diagonal.
        for i in range(first - 1, -1, -1):
            leaving = 0.0
            for k in range(i):
                leaving += block[i, k]
            for k in range(c + 1):
                leaving += exits[i, k]
            pivots[j, i] = 1 / leaving if leaving else 0.0
            for lower in range(i):
                through = block[lower, i] * pivots[j, i]
                for k in range(i):
                    block[lower, k] += through * block[i, k]
                for k in range(c + 1):
                    exits[lower, k] += through * exits[i, k]
        # 3. Substitute back, for how each state of this level comes down to the next.
        for i in range(first):
            for k in range(c + 1):
                total = exits[i, k]
                for lower in range(i):
                    total += block[i, lower] * down[lower, k]
                down[i, k] = total * pivots[j, i]
        for i in range(first, top + 1):
            for k in range(c + 1):
                total = servers * pivots[j, i] * down[i - 1, k] + (rows[i, c] if k == c else 0.0)
                for entry in range(first):
                    total += rows[i, entry] * down[entry, k]
                down[i, k] = total


@kernel
def solve_servers(
    rates: Rates, a: Array, pivots: Array, p: Array, weight: Array, sums: Array, shares: Array, means: Array
) -> None:
    """As `solve_one_server`, for any number of servers."""
    servers = rates.servers
    levels, width = a.shape
    c = min(servers, width)
    returns, blocks = np.empty((levels, width, c)), np.empty((levels, c, c))
    censor(rates, a, int64(NO_STOP), pivots, returns, blocks)
    for j in range(levels):
        top = top_of(rates, a.shape[1], j)
        first = min(c, top + 1)
        scale, relative_weight = _inflow(rates, sums, j)
        # Pass the inflow from the level below down to the first states, then solve from there upwards.
        for i in range(top + 1):
            p[j, i] = (1 - a[j - 1, i]) * p[j - 1, i] * scale if j else 0.0
        for i in range(top, 0, -1):
            if i >= first:
                p[j, i - 1] += servers * pivots[j, i] * p[j, i]
            for k in range(min(i, first)):
                p[j, k] += p[j, i] * (returns[j, i, k] if i >= first else blocks[j, i, k] * pivots[j, i])
        shifts = 0.0
        p[j, 0] = p[j, 0] * pivots[j, 0] if j else 1.0
        for i in range(1, first):
            value = p[j, i] * SMALL**shifts
            for k in range(i):
                value += p[j, k] * blocks[j, k, i]
            p[j, i] = value * pivots[j, i]
            if p[j, i] > BIG:
                for k in range(i + 1):
                    p[j, k] *= SMALL
                shifts += 1
        shifts = _climb(rates, a, j, first, pivots, p, shifts)
        _weigh(weight, j, relative_weight, shifts)
        sum_level(rates, a, j, p, sums)
    combine(weight, sums, shares, means)


@kernel
def merge(
    rates: Rates, a: Array, pivots: Array, p: Array, weight: Array, sums: Array, shares: Array, means: Array
) -> None:
    """Space merging, one server: each level is a birth-death chain, and so are the levels together."""
    for j in range(a.shape[0]):
        for i in range(a.shape[1]):
            p[j, i], pivots[j, i] = 0.0, 1.0
        p[j, 0] = 1.0
        shifts = _climb(rates, a, j, int64(1), pivots, p, 0.0)
        _weigh(weight, j, rates.low * sums[j - 1, JOINED] if j else 1.0, shifts)
        sum_level(rates, a, j, p, sums)
    combine(weight, sums, shares, means)
