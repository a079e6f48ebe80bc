"""The jump matrix that minimises a ratio (top . x) / (bottom . x) of linear forms in the means x.

This is Howard's policy iteration inside Dinkelbach's method for ratios. Each round:

1. Solve the chain under the present matrix a. Its ratio is t, so w = top - t bottom has w . x = 0.
2. Spread w . x over the states as a cost rate c(s, a), by `rewards`.
3. Solve c + Q_a h = 0 for the relative values h, with h = 0 in the likeliest state. Measuring from there
   keeps them accurate under overload.
4. In each state, g(s) is how much c + Q h falls if the other action is taken. Switch where g(s) > 0.

The bound. Any other matrix b has stationary probabilities p_b with p_b Q_b h = 0. Therefore

    w . x_b = sum of p_b(s) (c + Q_b h)(s) = - sum of p_b(s) P(b differs from a in s) g(s),

and once no g is positive, no ratio is below t. In doubles, g(s) is known only to the rounding error
e(s) of its two values of h, and a state is switched only if g(s) > e(s) + d, where d is negligible at the
accuracy asked for. So at the end

    ratio of b >= t - (d + sum of p_b(s) e(s)) / (bottom . x_b).

That rounding term is evaluated with the final matrix in place of b, over the states whose g + e is
positive, and multiplied by ALLOWANCE for the difference.

Where the state holds more than the queue lengths, a has an entry for every state. That is no design, but
every design is such an a, so the bound holds for them all.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from queuewright.models.jump.exact.chain import Chain
from queuewright.models.jump.exact.elimination import censor, top_of
from queuewright.models.jump.exact.level_chain import LevelChain
from queuewright.models.jump.exact.means import MEANS
from queuewright.models.jump.exact.rewards import (
    LEVEL_SUMS,
    LevelSums,
    Rates,
    level_means,
    low_waiting,
    open_state,
)
from queuewright.models.numerics.arrays import Array, keep_freed_memory
from queuewright.models.numerics.compiling import inline, inner, kernel, unsigned

# The relative error taken for h: a few thousand roundings along the longest chain of eliminations.
TOLERANCE = 1e-12
# Covers a rival matrix that accepts a quarter of the flow, or dwells four times as long in doubtful states.
ALLOWANCE = 4
# Under twenty rounds is usual. After every CYCLE, rounding is taken to be the cause and e grows CYCLE-fold.
ROUNDS, CYCLE = 120, 30


@dataclass(frozen=True)
class BestPolicy:
    """A matrix of zeros and ones, its means, a value that no matrix's ratio is below, and the rounds used."""

    policy: Array
    means: Array
    lower: float
    rounds: int


def _values_kernel(chain: Chain) -> Callable[..., None]:
    return values_one_server if chain.servers == 1 else _values_servers


class _PlainRounds:
    """Steps 1 to 4 on the paper's chain."""

    def __init__(self, chain: Chain) -> None:
        self._chain = chain
        self._h, self._weights = np.empty(chain.shape), np.empty((chain.shape[0], LEVEL_SUMS))

    def policy(self, start: Array) -> Array:
        return start.astype(float)

    def result(self, a: Array) -> Array:
        return a.astype(bool)

    def solve(self, a: Array) -> Array:
        means, self._p, self._shares, self._pivots = self._chain.solve(a)
        return means

    def switch(self, a: Array, w: Array, negligible: float, tolerance: float) -> tuple[int, float]:
        rates, p, h = self._chain.rates, self._p, self._h
        level = int((p.max(1) * self._shares).argmax())
        state_costs(rates, a, w, self._weights, h)
        _values_kernel(self._chain)(rates, a, self._pivots, h, level, int(p[level].argmax()))
        return _switch(rates, a, self._weights, h, p, self._shares, negligible, tolerance)


class _LevelRounds:
    """The same by the level solver, with a flat policy that has an entry for every state."""

    def __init__(self, chain: LevelChain) -> None:
        self._chain = chain

    def policy(self, start: Array) -> Array:
        return self._chain.by_state(start).astype(float)

    def result(self, a: Array) -> Array:
        return (a if self._chain.hidden else self._chain.by_cell(a, self._solved[1])).astype(bool)

    def solve(self, a: Array) -> Array:
        self._solved = self._chain.solved(a)
        return self._solved[0]

    def switch(self, a: Array, w: Array, negligible: float, tolerance: float) -> tuple[int, float]:
        extra, sizes = (each[:, 0] for each in self._chain.advantages(self._solved, w[None]))
        gain, error = extra * (2 * a - 1), tolerance * sizes
        better = gain > negligible + error
        a[better] = 1 - a[better]
        return int(better.sum()), float(self._solved[2].p @ np.maximum(0.0, np.minimum(error, gain + error)))


def minimise_ratio(
    chain: Chain,
    top: Array,
    bottom: Array,
    start: Array,
    accuracy: float,
    useless_below: float = -math.inf,
    enough: float = math.inf,
) -> BestPolicy:
    """Minimise to a relative `accuracy`, or more loosely while the ratio is well above `enough`.

    Gives up, with no bound, once the ratio is under `useless_below` or the rounds run out.
    """
    keep_freed_memory()
    rounds = _LevelRounds(chain) if isinstance(chain, LevelChain) else _PlainRounds(chain)
    a, tolerance = rounds.policy(start), TOLERANCE
    for attempt in range(1, ROUNDS + 1):
        means = rounds.solve(a)
        size = float(bottom @ means)
        ratio = float(top @ means) / size if size > 1e-280 else math.inf
        if not math.isfinite(ratio) and attempt == 1:
            a = rounds.policy(chain.pad(1.0))  # the start starves the low class
            continue
        if not useless_below <= ratio < math.inf or attempt == ROUNDS:
            break
        magnitude = float(np.abs(top) @ means + abs(ratio) * size)
        slack = max(accuracy * abs(ratio), accuracy * magnitude / size / 100, (ratio - enough) / 2)
        # This is d. It costs the bound half of the slack.
        negligible = max(tolerance * magnitude, slack * size / (2 * ALLOWANCE))
        switched, rounding = rounds.switch(a, top - ratio * bottom, negligible, tolerance)
        if not switched:
            lower = ratio - ALLOWANCE * (negligible + rounding) / size
            return BestPolicy(rounds.result(a), means, lower if math.isfinite(lower) else -math.inf, attempt)
        if attempt % CYCLE == 0:
            tolerance *= CYCLE
    return BestPolicy(rounds.result(a), means, -math.inf, attempt)


@inner
def _unit(k: int) -> LevelSums:
    return LevelSums(
        1.0 * (k == 0), 1.0 * (k == 1), 1.0 * (k == 2), 1.0 * (k == 3), 1.0 * (k == 4),
        1.0 * (k == 5), 1.0 * (k == 6), 1.0 * (k == 7), 1.0 * (k == 8),
    )  # fmt: skip


@inline
def _row(weights: Array, j: int) -> LevelSums:
    w = weights[j]
    return LevelSums(w[0], w[1], w[2], w[3], w[4], w[5], w[6], w[7], w[8])


@inner
def _action_cost(weight: LevelSums, part: tuple[float, ...]) -> float:
    """The cost of those terms of `open_state` that depend on the action."""
    return weight.jumped * part[3] + weight.jumped_ahead * part[4] + weight.stayed * part[5]


@kernel
def state_costs(rates: Rates, a: Array, w: Array, weights: Array, h: Array) -> None:
    """Fill `weights[j]` with what w . x makes of each of level j's sums, and `h` with the states' costs."""
    servers = rates[2]
    for j in range(a.shape[0]):
        top = top_of(rates, a, j)
        for k in range(LEVEL_SUMS):
            means, total = level_means(rates, j, top, j == a.shape[0] - 1, _unit(k)), 0.0
            for m in range(MEANS):
                total += w[m] * means[m]
            weights[j, k] = total
        weight = _row(weights, j)
        for i in range(top):
            part = open_state(servers, i, a[j, i], 1.0)
            cost = weight.room * part[0] + weight.length * part[1] + weight.ahead * part[2]
            h[j, i] = cost + _action_cost(weight, part) + weight.low_waiting * low_waiting(servers, i, j)
        h[j, top] = weight.full + weight.low_waiting * low_waiting(servers, top, j)
        h[j, 0] += weight.first


@kernel
def values_one_server(rates: Rates, a: Array, pivots: Array, h: Array, stop_level: int, stop: int) -> None:
    """Turn the cost rates in `h` into relative values: `censor` for one server, on the solver's pivots."""
    high, low, _, common = rates
    levels, width = a.shape
    zeros = np.empty((levels + 3, width))  # np.zeros takes a quarter of a second to compile
    for j in range(levels + 3):
        for i in range(width):
            zeros[j, i] = 0.0
    # By state of the level above: the chance to come down, and to stop before that.
    down, stopped, returning = zeros[:-2], zeros[-2], zeros[-1]
    for j in range(levels - 1, -1, -1):
        top, above = top_of(rates, a, j), min(j + 1, levels - 1)
        # From the top state down: the chances to return from above or to stop, and the cost until then.
        back = halt = cost = 0.0
        for state in range(top, -1, -1):
            i = unsigned(state)
            upward = 0.0 if j == levels - 1 or (common and state == top) else low * (1 - a[j, i])
            forward = high + low * a[j, i]
            back = upward * down[j + 1, i] + forward * back
            halt = upward * stopped[i] + forward * halt
            cost = h[j, i] + (upward * h[above, i] if upward else 0.0) + forward * cost
            if j == stop_level:
                halt += state == stop
                pivots[j, i] = 1 / (1 + back + halt)
            if state:
                back, halt, cost = back * pivots[j, i], halt * pivots[j, i], cost * pivots[j, i]
            returning[i], stopped[i], h[j, i] = back, halt, cost
        # State 0 is the only way down. Solve it, and substitute back.
        leaving = halt + (j > 0)
        first = (j > 0) / leaving, halt / leaving, cost / leaving
        down[j, 0], stopped[0], h[j, 0] = back, halt, cost = first
        for i in range(1, top + 1):
            down[j, i] = back = returning[i] * first[0] + pivots[j, i] * back
            stopped[i] = halt = stopped[i] + returning[i] * first[1] + pivots[j, i] * halt
            h[j, i] = cost = h[j, i] + returning[i] * first[2] + pivots[j, i] * cost
    for j in range(1, levels):
        below = h[j - 1, 0]
        for i in range(top_of(rates, a, j) + 1):
            h[j, i] += down[j, i] * below


@kernel
def _values_servers(rates: Rates, a: Array, pivots: Array, h: Array, stop_level: int, stop: int) -> None:
    """As `values_one_server`, for any number of servers."""
    levels, width = a.shape
    c = min(rates[2], width)
    exits = np.empty((levels, width, c + 2))
    censor(rates, a, exits, pivots, np.empty((levels, c, c)), h, stop_level * width + stop)
    for j in range(levels):
        for i in range(top_of(rates, a, j) + 1):
            h[j, i] = exits[j, i, c + 1]
            for k in range(min(c, top_of(rates, a, j) + 1) if j else 0):
                h[j, i] += exits[j, i, k] * h[j - 1, k]


@inline
def advantage(rates: Rates, weights: Array, h: Array, j: int, i: int) -> tuple[float, float]:
    """What jumping adds to c + Q h in an open state, and the size of the values of h in that."""
    _, low, servers, _ = rates
    weight = _row(weights, j)
    # A job that finds the low buffer full changes nothing.
    jumping, staying = h[j, i + 1], h[min(j + 1, len(h) - 1), i]
    extra = _action_cost(weight, open_state(servers, i, 1.0, 1.0))
    extra -= _action_cost(weight, open_state(servers, i, 0.0, 1.0))
    return extra + low * (jumping - staying), low * (abs(jumping) + abs(staying))


@kernel
def _switch(
    rates: Rates,
    a: Array,
    weights: Array,
    h: Array,
    p: Array,
    shares: Array,
    negligible: float,
    tolerance: float,
) -> tuple[int, float]:
    """Switch the states that gain by it. Returns their number, and the mean of e over the doubtful states."""
    switched, rounding = 0, 0.0
    for j in range(a.shape[0]):
        errors = 0.0
        for i in range(top_of(rates, a, j)):
            extra, size = advantage(rates, weights, h, j, i)
            gain, error = extra * (2 * a[j, i] - 1), tolerance * size
            errors += p[j, i] * max(0.0, min(error, gain + error)) + 0 * gain  # keeps a NaN
            if gain > negligible + error:
                a[j, i] = 1 - a[j, i]
                switched += 1
        rounding += shares[j] * errors
    return switched, rounding
