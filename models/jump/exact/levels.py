"""Solving a chain that is a stack of levels, without subtraction.

`level_graph` explains the sizes P, w, e and E, and how the factors are stored. From the top level down:

1. A move up becomes a move to the first states, by the level above's G.
2. The states are eliminated from last to first. Each pivot is the sum of the rates to earlier states and out
   of the level (Grassmann, Taksar and Heyman, 1985), so tiny probabilities keep their relative accuracy.
3. Substituting back gives G: from each state, the chance of each entry into the level below.

Probabilities then follow from the bottom up, each level at a scale of its own. Each state takes about
w (w + 2 e) operations.

For relative values, the chain is also stopped at rate 1 in one state, and h is the cost until it stops.

The kernels are long, with numbered phases, since numba compiles a function once more for each caller.
"""

from __future__ import annotations

import math

import numpy as np

from queuewright.models.jump.exact.level_graph import LevelFactors, LevelGraph, LevelSizes
from queuewright.models.jump.exact.means import MEANS, ONE
from queuewright.models.jump.exact.queue_states import (
    HIGH_FULL,
    JUMP,
    LOW_FULL,
    LOW_WAITING,
    N1,
    N2,
    STAY,
    WAIT,
)
from queuewright.models.jump.exact.rates import PhaseRates
from queuewright.models.numerics.arrays import Array
from queuewright.models.numerics.compiling import inline, inner, int64, kernel, unsigned

# A level is shrunk by 2^-SHIFT when an entry passes 2^SHIFT, so a product of three entries fits a double.
SHIFT = 300
# Below this, a probability is about to lose digits to underflow.
NOTHING = 1e-300
# For `factorise`, where the chain is not stopped in any state.
NO_STOP = -1


@inline
def _sizes(sizes: LevelSizes | None) -> tuple[int, int, int]:
    """P, w and E. For the usual sizes they are constants, which the compiler makes use of."""
    if sizes is None:
        return int64(2), int64(2), int64(2)
    return sizes.phases, sizes.band, sizes.most_entries


@inline
def _is_usual(sizes: LevelSizes | None) -> bool:
    return sizes is None


@inline
def _taken(kind: int, a: float) -> float:
    """The share of a move's rate that is taken where the chance to jump is a."""
    if kind < JUMP:
        return 1.0
    return a if kind == JUMP else 1 - a


@inline
def _add(into: Array, at: int, factor: float, values: Array, start: int, count: int) -> None:
    """into[at : at + count] += factor * values[start : start + count], without making slices."""
    for k in range(count):
        into[unsigned(at + k)] += factor * values[unsigned(start + k)]


@inline
def _normalise(values: Array, start: int, count: int, other_start: int, other_count: int) -> float:
    """Divide two stretches of `values` by their joint sum, and return 1 over that sum."""
    total = 0.0
    for k in range(count):
        total += values[unsigned(start + k)]
    for k in range(other_count):
        total += values[unsigned(other_start + k)]
    inverse = 1 / total
    for k in range(count):
        values[unsigned(start + k)] *= inverse
    for k in range(other_count):
        values[unsigned(other_start + k)] *= inverse
    return inverse


@kernel
def factorise(graph: LevelGraph, rates: PhaseRates, solution: LevelFactors, stop: int) -> None:
    """Fill in the factors and pivots for `solution.a`. The chain is stopped in the state `stop`, if any."""
    phases, w, most = _sizes(graph.sizes)
    usual = _is_usual(graph.sizes)
    first, entries, within, upward = graph.first, graph.entries, graph.within, graph.upward
    dense, listed, edges, _ = rates
    f, pivots, a, _ = solution
    row_length, centre = most + 2 * w + 2, most + 1 + w
    # Without a stop, the first column is skipped. In unrolled loops, carrying its zeros costs less.
    skip = int64(stop == NO_STOP and not usual)
    longest = int64(0)
    for level in range(len(entries)):
        longest = max(longest, first[level + 1] - first[level])
    g = np.empty(longest * (most + 1))  # for each state of a level: the chance to stop, and then G
    for level in range(len(entries) - 1, -1, -1):
        base, size = first[level], first[level + 1] - first[level]
        e = most if usual else entries[level]
        e_below = int64(0)
        if level:
            e_below = most if usual else entries[level - 1]
        exits = first[-1] * row_length + level * most * most

        # 0. Write down the rates that stay in the level or go down.
        for k in range(base * row_length, (base + size) * row_length):
            f[unsigned(k)] = 0.0
        for k in range(exits, exits + e * most):
            f[unsigned(k)] = 0.0
        if base <= stop < base + size:
            f[stop * row_length] = 1.0
        for m in range(graph.within_edges[level], graph.within_edges[level + 1]):
            placed = within[unsigned(m)]
            kind, state = placed["kind"], placed["source"] * phases
            place, stride, weight = placed["place"], placed["stride"], placed["weight"]
            if usual:  # adding all four rates, zeros too, is faster than going through a list
                for i in range(2):
                    share = weight * _taken(kind, a[unsigned(state + i)])
                    f[unsigned(place + i * stride)] += share * dense[unsigned(kind), i, 0]
                    f[unsigned(place + i * stride + 1)] += share * dense[unsigned(kind), i, 1]
                continue
            for k in range(edges[unsigned(kind)], edges[unsigned(kind + 1)]):
                change = listed[unsigned(k)]
                rate = weight * change["rate"] * _taken(kind, a[unsigned(state + change["source"])])
                f[unsigned(place + change["source"] * stride + change["target"])] += rate

        # 1. A move up comes back to the first states, or stops on the way.
        for m in range(graph.upward_edges[level], graph.upward_edges[level + 1]):
            move = upward[unsigned(m)]
            kind = move["kind"]
            for k in range(edges[unsigned(kind)], edges[unsigned(kind + 1)]):
                change = listed[unsigned(k)]
                state = move["source"] * phases + change["source"]
                rate = move["weight"] * change["rate"] * _taken(kind, a[unsigned(state)])
                above = move["target"] * phases + change["target"] - base - size
                _add(f, state * row_length + skip, rate, g, above * (most + 1) + skip, e + 1 - skip)

        # 2. Eliminate the states of the band, and then the first states.
        for k in range(size - 1, e - 1, -1):
            row, reach = (base + k) * row_length, min(w, k - e)
            earlier = row + centre - reach
            pivots[unsigned(base + k)] = _normalise(f, row + skip, e + 1 - skip, earlier, reach)
            for back in range(1, min(w, k) + 1):
                other_row = row - back * row_length
                rate = f[unsigned(other_row + centre + back)]
                if rate:
                    _add(f, other_row + skip, rate, f, row + skip, e + 1 - skip)
                    _add(f, other_row + centre + back - reach, rate, f, earlier, reach)
        for k in range(e - 1, -1, -1):
            row = (base + k) * row_length
            pivots[base + k] = _normalise(f, row, k + 1, exits + k * most, e_below)
            for i in range(k):
                other_row = (base + i) * row_length
                rate = f[other_row + 1 + k]
                if rate:
                    _add(f, other_row, rate, f, row, k + 1)
                    _add(f, exits + i * most, rate, f, exits + k * most, e_below)

        # 3. Substitute back for G, which the level below needs.
        if level == 0:
            break
        count = e_below + 1 - skip
        for k in range(size):
            row, g_row = (base + k) * row_length, k * (most + 1)
            g[unsigned(g_row)] = f[unsigned(row)]
            for j in range(e_below):
                g[unsigned(g_row + 1 + j)] = f[unsigned(exits + k * most + j)] if k < e else 0.0
            for j in range(min(k, e)):
                _add(g, g_row + skip, f[unsigned(row + 1 + j)], g, j * (most + 1) + skip, count)
            for back in range(1, min(w, k - e) + 1):
                chance = f[unsigned(row + centre - back)]
                _add(g, g_row + skip, chance, g, g_row - back * (most + 1) + skip, count)


@inline
def _state_means(facts: Array, q: int, loads: Array, phase: int, a: float) -> tuple[float, ...]:
    """The part in each mean of the queue state q in this phase, where the chance to jump is a."""
    high, low, wait = loads[0, phase], loads[1, phase], facts[q, WAIT]
    high_full, low_full = facts[q, HIGH_FULL], facts[q, LOW_FULL]
    return (
        1.0,  # ONE
        high * high_full,  # LOST_H
        low * (1 - a) * low_full,  # LOST_L
        high * (1 - high_full),  # TAKEN_H
        low * (a + (1 - a) * (1 - low_full)),  # TAKEN_L
        loads[2, phase] * (1 - high_full) * wait,  # QUEUED_H
        facts[q, LOW_WAITING] + loads[3, phase] * a * wait,  # QUEUED_L
        facts[q, N1],  # LENGTH_H
        facts[q, N2],  # LENGTH_L
        0.0 if facts[q, N1] + facts[q, N2] else 1.0,  # IDLE
        low * a,  # JUMPED
    )


@kernel
def stationary(
    graph: LevelGraph, rates: PhaseRates, solution: LevelFactors, floor: float, means: Array
) -> bool:
    """Fill in `solution.p` and the means, from the factors with no stop.

    A probability that underflows in its level becomes `floor`. Returns whether any did.
    """
    phases, w, most = _sizes(graph.sizes)
    usual = _is_usual(graph.sizes)
    first, entries, upward, facts = graph.first, graph.entries, graph.upward, graph.facts
    _, listed, edges, loads = rates
    f, pivots, a, p = solution
    row_length, centre, levels = most + 2 * w + 2, most + 1 + w, len(entries)
    # A level's true probabilities are in proportion to its entries of p times 2 to its power.
    powers, masses = np.empty(levels), np.empty(levels)
    power, highest_power, underflowed = 0, -np.inf, False
    for k in range(len(p)):
        p[k] = 0.0
    for level in range(levels):
        base, size = first[level], first[level + 1] - first[level]
        e = most if usual else entries[level]
        if level:
            # 1. Collect the flow from the level below, and scale it to about 1.
            flow = 0.0
            for m in range(graph.upward_edges[level - 1], graph.upward_edges[level]):
                move = upward[unsigned(m)]
                kind = move["kind"]
                for k in range(edges[unsigned(kind)], edges[unsigned(kind + 1)]):
                    change = listed[unsigned(k)]
                    source = unsigned(move["source"] * phases + change["source"])
                    rate = move["weight"] * change["rate"] * p[source] * _taken(kind, a[source])
                    p[unsigned(move["target"] * phases + change["target"])] += rate
                    flow += rate
            exponent = max(-1000, math.frexp(flow)[1])
            power += exponent
            scale = math.ldexp(1.0, -exponent)
            for k in range(base, base + size):
                p[unsigned(k)] *= scale

            # 2. Pass it on to earlier states, in the order in which the states were eliminated.
            for k in range(size - 1, 0, -1):
                row, reach, flow = (base + k) * row_length, max(0, min(w, k - e)), p[unsigned(base + k)]
                _add(p, base, flow, f, row + 1, min(k, e))
                _add(p, base + k - reach, flow, f, row + centre - reach, reach)

        # 3. Turn the inflows into probabilities, from the first state on.
        mass = 0.0
        for k in range(size):
            value = p[unsigned(base + k)]
            if k < e:
                for i in range(k):
                    value += p[base + i] * f[(base + i) * row_length + 1 + k]
            else:
                for back in range(1, min(w, k) + 1):
                    earlier = base + k - back
                    value += p[unsigned(earlier)] * f[unsigned(earlier * row_length + centre + back)]
            value = value * pivots[unsigned(base + k)] if level or k else 1.0
            if 0 < value < NOTHING:
                value, underflowed = floor, True
            p[unsigned(base + k)] = value
            mass += value
            if value > 2.0**SHIFT:
                power += SHIFT
                mass *= 2.0**-SHIFT
                for i in range(base, base + size):
                    p[i] *= 2.0**-SHIFT
        powers[level], masses[level] = power, mass
        if mass and power > highest_power:
            highest_power = power

    # 4. Bring the levels to one scale, and add up the means.
    scales, total = np.empty(levels), 0.0
    for level in range(levels):
        scales[level] = 2.0 ** (powers[level] - highest_power) if masses[level] else 0.0
        total += scales[level] * masses[level]
    sums = np.empty(MEANS)  # apart from `means`, so that the compiler can keep them in registers
    for k in range(MEANS):
        sums[k] = 0.0
    for level in range(levels):
        scale = scales[level] / total
        for q in range(first[level] // phases, first[level + 1] // phases):
            for phase in range(phases):
                state = unsigned(q * phases + phase)
                p[state] = mass = p[state] * scale
                parts = _state_means(facts, unsigned(q), loads, unsigned(phase), a[state])
                for k in range(MEANS):
                    sums[k] += mass * parts[k]
    for k in range(MEANS):
        means[k] = sums[k]
    means[ONE] = np.nan if math.isnan(sums[ONE]) else 1.0
    return underflowed


@inner
def spread_matrix(cell: Array, matrix: Array, a: Array) -> None:
    """Give each state the entry of the jump matrix for its queue lengths. `cell` is the graph's."""
    phases, entries = len(a) // len(cell), matrix.flat
    for q in range(len(cell)):
        for phase in range(phases):
            a[unsigned(q * phases + phase)] = entries[cell[q]]


@inner
def _substitute(f: Array, w: int, most: int, base: int, size: int, e: int, values: Array) -> None:
    """Add to the value of each state of a level those of earlier states, by the chances to go there."""
    for k in range(size):
        row, value = (base + k) * (most + 2 * w + 2), values[unsigned(base + k)]
        for j in range(min(k, e)):
            value += f[unsigned(row + 1 + j)] * values[unsigned(base + j)]
        for back in range(1, min(w, k - e) + 1):
            value += f[unsigned(row + most + 1 + w - back)] * values[unsigned(base + k - back)]
        values[unsigned(base + k)] = value


@kernel
def advantages(
    graph: LevelGraph, rates: PhaseRates, solution: LevelFactors, form: Array, extra: Array, sizes: Array
) -> None:
    """Fill in by state what jumping adds to c + Q h, and the size of the values of h in that.

    The costs c are those of `form`, which has a weight for each mean and the value 0. The factors must have a
    stop, or else the first state serves as one.
    """
    phases, w, most = _sizes(graph.sizes)
    usual = _is_usual(graph.sizes)
    first, entries, facts = graph.first, graph.entries, graph.facts
    upward, choices = graph.upward, graph.choices
    _, listed, edges, loads = rates
    f, pivots, a, _ = solution
    row_length, centre = most + 2 * w + 2, most + 1 + w
    # `until_down` is the cost until the chain first goes down a level, or stops.
    h, until_down = np.empty(len(a)), np.empty(len(a))

    # 1. The cost rate of each state, and what jumping adds to it.
    for q in range(len(facts)):
        for phase in range(phases):
            state = q * phases + phase
            jumping = _state_means(facts, unsigned(q), loads, unsigned(phase), 1.0)
            staying = _state_means(facts, unsigned(q), loads, unsigned(phase), 0.0)
            difference = cost = 0.0
            for k in range(MEANS):
                difference += form[k] * (jumping[k] - staying[k])
                cost += form[k] * (a[state] * jumping[k] + (1 - a[state]) * staying[k])
            extra[state], h[state], sizes[state] = difference * (1 - facts[q, HIGH_FULL]), cost, 0.0

    # 2. From the top down, eliminate the costs as the states were eliminated.
    for level in range(len(entries) - 1, -1, -1):
        base, size = first[level], first[level + 1] - first[level]
        e = most if usual else entries[level]
        for m in range(graph.upward_edges[level], graph.upward_edges[level + 1]):
            move = upward[unsigned(m)]
            for k in range(edges[move["kind"]], edges[move["kind"] + 1]):
                change = listed[unsigned(k)]
                source = unsigned(move["source"] * phases + change["source"])
                rate = move["weight"] * change["rate"] * _taken(move["kind"], a[source])
                h[source] += rate * until_down[unsigned(move["target"] * phases + change["target"])]
        for k in range(size - 1, -1, -1):
            pivot = pivots[unsigned(base + k)]
            serves_as_stop = base + k == 0 and not pivot < np.inf
            value = 0.0 if serves_as_stop else h[unsigned(base + k)] * pivot
            h[unsigned(base + k)] = until_down[unsigned(base + k)] = value
            for back in range(1, (min(w, k) if k >= e else k) + 1):
                column = centre + back if k >= e else 1 + k
                h[unsigned(base + k - back)] += f[unsigned((base + k - back) * row_length + column)] * value
        if level:
            _substitute(f, w, most, base, size, e, until_down)

    # 3. From the bottom up, add the values of the states that the chain comes down to.
    for level in range(len(entries)):
        base, size = first[level], first[level + 1] - first[level]
        e = most if usual else entries[level]
        exits = first[-1] * row_length + level * most * most
        if level:
            for k in range(e):
                for j in range(entries[level - 1]):
                    h[base + k] += f[exits + k * most + j] * h[first[level - 1] + j]
        _substitute(f, w, most, base, size, e, h)

    # 4. Compare the states that jumping and staying lead to.
    for m in range(len(choices)):
        move = choices[m]
        for k in range(edges[STAY], edges[STAY + 1]):  # both have the rates of a low arrival
            change = listed[unsigned(k)]
            source = unsigned(move["source"] * phases + change["source"])
            term = move["weight"] * change["rate"] * h[unsigned(move["target"] * phases + change["target"])]
            extra[source] += term if move["kind"] == JUMP else -term
            sizes[source] += abs(term)
