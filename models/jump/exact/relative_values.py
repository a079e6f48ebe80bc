"""The kernels of policy iteration on the paper's chain: steps 2 to 4 of `policy_iteration`.

The relative values h solve c + Q h = 0. They are found as the cost until the chain stops, which it does at
rate 1 in one state. Arrays over the states are shaped (level, i), as in `elimination`.
"""

from __future__ import annotations

import math

import numpy as np

from queuewright.models.jump.exact.elimination import censor, top_of, upward_rate
from queuewright.models.jump.exact.means import MEANS
from queuewright.models.jump.exact.rates import Rates
from queuewright.models.jump.exact.rewards import LEVEL_SUMS, LevelSums, level_means, low_waiting, open_state
from queuewright.models.numerics.arrays import Array
from queuewright.models.numerics.compiling import inner, kernel, unsigned


@inner
def _as_sums(table: Array, row: int) -> LevelSums:
    return LevelSums(
        table[row, 0], table[row, 1], table[row, 2], table[row, 3], table[row, 4],
        table[row, 5], table[row, 6], table[row, 7], table[row, 8],
    )  # fmt: skip


@inner
def _action_cost(weight: LevelSums, part: LevelSums) -> float:
    """The cost of those of a state's terms that depend on the action."""
    return weight.jumped * part.jumped + weight.jumped_ahead * part.jumped_ahead + weight.stayed * part.stayed


# Row k holds the level sums in which only sum k is 1.
_UNIT_SUMS = np.eye(LEVEL_SUMS)


@kernel
def state_costs(rates: Rates, a: Array, form: Array, weights: Array, h: Array) -> None:
    """Spread a form in the means over the states.

    `weights[j]` becomes the weight that the form gives to each of level j's sums, and `h` the cost rates.
    """
    servers, levels = rates.servers, a.shape[0]
    for j in range(levels):
        top = top_of(rates, a.shape[1], j)
        for k in range(LEVEL_SUMS):
            means = level_means(rates, j, top, j == levels - 1, _as_sums(_UNIT_SUMS, k))
            total = 0.0
            for m in range(MEANS):
                total += form[m] * means[m]
            weights[j, k] = total
        weight = _as_sums(weights, j)
        for i in range(top):
            part = open_state(servers, i, a[j, i], 1.0)
            cost = weight.open * part.open + weight.length * part.length + weight.ahead * part.ahead
            h[j, i] = cost + _action_cost(weight, part) + weight.low_waiting * low_waiting(servers, i, j)
        h[j, top] = weight.full + weight.low_waiting * low_waiting(servers, top, j)
        h[j, 0] += weight.first


@kernel
def values_one_server(rates: Rates, a: Array, pivots: Array, h: Array, stop_level: int, stop_i: int) -> None:
    """Turn the cost rates in `h` into relative values. `pivots` are the solver's, and are spoilt."""
    levels, width = a.shape
    # By state: the chance to come down a level before stopping.
    down = np.empty((levels, width))
    # By state of the level in hand: the chance to stop before coming down, and the chance to reach the
    # level's state 0 by way of higher levels before stepping to i - 1.
    by_state = np.empty((2, width))
    stops, returns = by_state[0], by_state[1]
    for j in range(levels - 1, -1, -1):
        top = top_of(rates, width, j)
        # 1. Eliminate the states from the top. What is left of each is a return, a stop and a cost.
        returned = stopped = cost = 0.0
        for state in range(top, -1, -1):
            i = unsigned(state)
            upward = upward_rate(rates, j == levels - 1, state == top, a[j, i])
            forward = rates.high + rates.low * a[j, i]
            down_above = stops_above = cost_above = 0.0
            if upward:
                down_above, stops_above, cost_above = down[j + 1, i], stops[i], h[j + 1, i]
            returned = upward * down_above + forward * returned
            stopped = upward * stops_above + forward * stopped
            cost = h[j, i] + upward * cost_above + forward * cost
            if j == stop_level:
                if state == stop_i:
                    stopped += 1
                pivots[j, i] = 1 / (1 + returned + stopped)
            if state:
                pivot = pivots[j, i]
                returned, stopped, cost = returned * pivot, stopped * pivot, cost * pivot
            returns[i], stops[i], h[j, i] = returned, stopped, cost
        # 2. State 0 is the only way down. Solve it, and substitute back.
        down_rate = 1.0 if j else 0.0
        leaving = stopped + down_rate
        first_down, first_stopped, first_cost = down_rate / leaving, stopped / leaving, cost / leaving
        down[j, 0], stops[0], h[j, 0] = first_down, first_stopped, first_cost
        came_down, stopped, cost = first_down, first_stopped, first_cost
        for i in range(1, top + 1):
            down[j, i] = came_down = returns[i] * first_down + pivots[j, i] * came_down
            stops[i] = stopped = stops[i] + returns[i] * first_stopped + pivots[j, i] * stopped
            h[j, i] = cost = h[j, i] + returns[i] * first_cost + pivots[j, i] * cost
    # 3. So far h is the cost until coming down. Add the value of the state that is reached.
    for j in range(1, levels):
        below = h[j - 1, 0]
        for i in range(top_of(rates, width, j) + 1):
            h[j, i] += down[j, i] * below


@inner
def _until_down(rates: Rates, a: Array, pivots: Array, returns: Array, block: Array, costs: Array) -> None:
    """Turn one level's cost rates into the cost until the chain goes down from it, or stops.

    The arguments are that level's part of the matrix and of what `censor` gave. The costs go through the same
    three steps as the rates did there.
    """
    top = len(costs) - 1
    first = min(len(block), top + 1)
    for i in range(top, first - 1, -1):
        costs[i] *= pivots[i]
        costs[i - 1] += (rates.high + rates.low * a[i - 1]) * costs[i]
    for i in range(first - 1, -1, -1):
        for lower in range(i):
            costs[lower] += block[lower, i] * pivots[i] * costs[i]
    for i in range(first):
        for lower in range(i):
            costs[i] += block[i, lower] * costs[lower]
        costs[i] *= pivots[i]
    for i in range(first, top + 1):
        cost = costs[i] + rates.servers * pivots[i] * costs[i - 1]
        for entry in range(first):
            cost += returns[i, entry] * costs[entry]
        costs[i] = cost


@kernel
def values_servers(rates: Rates, a: Array, pivots: Array, h: Array, stop_level: int, stop_i: int) -> None:
    """As `values_one_server`, for any number of servers."""
    levels, width = a.shape
    c = min(rates.servers, width)
    returns, blocks = np.empty((levels, width, c)), np.empty((levels, c, c))
    censor(rates, a, stop_level * width + stop_i, pivots, returns, blocks)
    # From the top down: the cost until the chain goes down a level.
    for j in range(levels - 1, -1, -1):
        top = top_of(rates, width, j)
        for i in range(top + 1):
            upward = upward_rate(rates, j == levels - 1, i == top, a[j, i])
            if upward:
                h[j, i] += upward * h[j + 1, i]
        _until_down(rates, a[j], pivots[j], returns[j], blocks[j], h[j, : top + 1])
    # From the bottom up: going down costs the value of the state that is reached.
    later = np.empty(width)
    for j in range(1, levels):
        top = top_of(rates, width, j)
        for i in range(top + 1):
            later[i] = min(j, rates.servers - i) * h[j - 1, i] if i < c else 0.0
        _until_down(rates, a[j], pivots[j], returns[j], blocks[j], later[: top + 1])
        for i in range(top + 1):
            h[j, i] += later[i]


@kernel
def switch_states(
    rates: Rates,
    a: Array,
    free: Array,
    weights: Array,
    h: Array,
    p: Array,
    shares: Array,
    negligible: float,
    tolerance: float,
    extra: Array,
) -> tuple[int, float]:
    """Switch the `free` states that gain by it, and fill `extra` with what jumping adds to c + Q h in them.

    Returns how many were switched, and the mean of the rounding error e over the doubtful states.
    """
    levels, width = a.shape
    switched, rounding = 0, 0.0
    for j in range(levels):
        weight, errors = _as_sums(weights, j), 0.0
        # A job that finds the low buffer full changes nothing.
        after_staying = min(j + 1, levels - 1)
        for i in range(top_of(rates, width, j)):
            if not free[j, i]:
                continue
            jumping, staying = h[j, i + 1], h[after_staying, i]
            cost = _action_cost(weight, open_state(rates.servers, i, 1.0, 1.0))
            cost -= _action_cost(weight, open_state(rates.servers, i, 0.0, 1.0))
            extra[j, i] = cost + rates.low * (jumping - staying)
            gain = extra[j, i] * (2 * a[j, i] - 1)
            error = tolerance * (rates.low * (abs(jumping) + abs(staying)))
            errors += p[j, i] * max(0.0, min(error, gain + error)) if math.isfinite(gain) else np.nan
            if gain > negligible + error:
                a[j, i] = 1 - a[j, i]
                switched += 1
        rounding += shares[j] * errors
    return switched, rounding
