"""Policy iteration: the jump matrix that minimises one ratio of linear forms in the means.

Each round takes the present ratio t, solves for the relative values h of the cost top - t * bottom,
whose mean is 0, and switches every state where the other action is better. When none is, no
matrix has a smaller ratio. Values are measured from the likeliest state, which keeps them accurate
under overload. A gain below the rounding error of h, or below the accuracy asked for, is ignored
and charged to the bound instead.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from queuewright.models.jump.exact.chain import Chain
from queuewright.models.jump.exact.elimination import Rates, censor, top_of
from queuewright.models.jump.exact.means import (
    IDLE,
    JUMPED,
    LENGTH_H,
    LENGTH_L,
    LOST_H,
    LOST_L,
    ONE,
    QUEUED_H,
    QUEUED_L,
    TAKEN_H,
    TAKEN_L,
)
from queuewright.models.numerics.arrays import Array
from queuewright.models.numerics.compiling import kernel, unsigned

TOLERANCE = 1e-12
ROUNDS = 120

# Freeing one large block makes glibc keep freed memory, and not map new pages for every solve.
np.empty(4_000_000)


@dataclass(frozen=True)
class Priced:
    """A matrix of zeros and ones, its means, and a value that no matrix's ratio is below."""

    policy: Array
    means: Array
    lower: float
    rounds: int


def price(
    chain: Chain,
    top: Array,
    bottom: Array,
    start: Array,
    accuracy: float,
    useless_below: float = -math.inf,
    enough: float = math.inf,
) -> Priced:
    """Minimise to a relative `accuracy`, or more loosely while the ratio is well above `enough`.

    Gives up, with no bound, once the ratio is under `useless_below`.
    """
    a, tolerance = start.astype(float), TOLERANCE
    h = np.empty(chain.shape)
    relative_values = _values_one_server if chain.servers == 1 else _values_servers
    for attempt in range(1, ROUNDS + 1):
        means, p, shares, pivots = chain.solve(a)
        size = float(bottom @ means)
        ratio = float(top @ means) / size if size > 1e-280 else math.inf
        if not math.isfinite(ratio) and attempt == 1:
            a = chain.pad(1.0)  # the start starves the low class
            continue
        if not useless_below <= ratio < math.inf or attempt == ROUNDS:
            break
        magnitude = float(np.abs(top) @ means + abs(ratio) * size)
        slack = max(accuracy * abs(ratio), accuracy * magnitude / size / 100, (ratio - enough) / 2)
        negligible = max(tolerance * magnitude, slack * size / 8)
        level = int((p.max(1) * shares).argmax())
        w = top - ratio * bottom
        _costs(chain.queue, a, w, h)
        relative_values(chain.queue, a, pivots, h, level, int(p[level].argmax()))
        switched, ignored = _switch(chain.queue, a, w, h, p, shares, negligible, tolerance)
        if not switched:
            lower = ratio - 4 * ignored / size
            return Priced(a.astype(bool), means, lower if math.isfinite(lower) else -math.inf, attempt)
        if attempt % 30 == 0:
            tolerance *= 30  # rounding may make it cycle
    return Priced(a.astype(bool), means, -math.inf, attempt)


@kernel
def _costs(queue: Rates, a: Array, w: Array, h: Array) -> None:
    """Fill `h` with each state's part in w . means."""
    high, low, servers, common = queue
    for j in range(a.shape[0]):
        top = top_of(queue, a, j)
        room = common or j < a.shape[0] - 1
        level = w[ONE] + w[LENGTH_L] * j
        jumping = w[TAKEN_H] + w[TAKEN_L] + w[JUMPED]
        staying = w[TAKEN_H] + (w[TAKEN_L] if room else w[LOST_L])
        length, queued_high, queued_low = w[LENGTH_H], w[QUEUED_H] * high, w[QUEUED_L]
        for i in range(top + 1):
            wait, jump = max(i - servers + 1, 0) * (1 / servers), a[j, i]
            cost = jump * (jumping + queued_low * low * wait) + (1 - jump) * staying + queued_high * wait
            if i == top:
                cost = w[LOST_H] + (w[TAKEN_L] if room and not common else w[LOST_L])
            h[j, i] = level + cost + length * i + queued_low * max(j - max(servers - i, 0), 0)
    h[0, 0] += w[IDLE]


@kernel
def _values_one_server(queue: Rates, a: Array, pivots: Array, h: Array, stop_level: int, stop: int) -> None:
    """Turn the cost rates in `h` into relative values: `censor` for one server, on the solver's pivots."""
    high, low, _, common = queue
    levels, width = a.shape
    # By state of the level above: the chance to come down, and to stop before that.
    down, stopped = np.zeros((levels + 1, width)), np.zeros(width)
    returning = np.empty(width)
    for j in range(levels - 1, -1, -1):
        top, above = top_of(queue, a, j), min(j + 1, levels - 1)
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
        leaving = halt + (j > 0)
        first = (j > 0) / leaving, halt / leaving, cost / leaving
        down[j, 0], stopped[0], h[j, 0] = back, halt, cost = first
        for i in range(1, top + 1):
            down[j, i] = back = returning[i] * first[0] + pivots[j, i] * back
            stopped[i] = halt = stopped[i] + returning[i] * first[1] + pivots[j, i] * halt
            h[j, i] = cost = h[j, i] + returning[i] * first[2] + pivots[j, i] * cost
    for j in range(1, levels):
        below = h[j - 1, 0]
        for i in range(top_of(queue, a, j) + 1):
            h[j, i] += down[j, i] * below


@kernel
def _values_servers(queue: Rates, a: Array, pivots: Array, h: Array, stop_level: int, stop: int) -> None:
    levels, width = a.shape
    c = min(queue[2], width)
    exits = np.empty((levels, width, c + 2))
    censor(queue, a, exits, pivots, np.empty((levels, c, c)), h, stop_level * width + stop)
    for j in range(levels):
        for i in range(top_of(queue, a, j) + 1):
            h[j, i] = exits[j, i, c + 1]
            for k in range(min(c, top_of(queue, a, j) + 1) if j else 0):
                h[j, i] += exits[j, i, k] * h[j - 1, k]


@kernel
def _switch(
    queue: Rates, a: Array, w: Array, h: Array, p: Array, shares: Array, negligible: float, tolerance: float
) -> tuple[int, float]:
    """Switch the states that gain by it. Returns their number, and the mean gain that may be ignored."""
    _, low, servers, common = queue
    switched, ignored = 0, 0.0
    for j in range(a.shape[0]):
        room = common or j < a.shape[0] - 1
        joined = j + 1 if room and j + 1 < a.shape[0] else j
        extra, queued = w[JUMPED] + (0.0 if room else w[TAKEN_L] - w[LOST_L]), w[QUEUED_L] * low / servers
        noises = 0.0
        for i in range(top_of(queue, a, j)):
            jumping, staying = h[j, i + 1], h[joined, i]
            gain = (extra + queued * max(i - servers + 1, 0) + low * (jumping - staying)) * (2 * a[j, i] - 1)
            noise = tolerance * low * (abs(jumping) + abs(staying))
            noises += p[j, i] * max(0.0, min(noise, gain + noise)) + 0 * gain  # keeps a NaN
            if gain > negligible + noise:
                a[j, i] = 1 - a[j, i]
                switched += 1
        ignored += shares[j] * noises
    return switched, negligible + ignored
