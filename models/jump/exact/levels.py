"""Solving a chain that is a stack of levels, without subtraction.

A state is a queue state with an arrival phase. Each level is entered from above, and left downwards, only
through its first e states, and is otherwise a band of half-width w. From the top level down:

1. A move up becomes a move to the first states, by the level above's G.
2. The states are eliminated from last to first. Each pivot is the sum of the rates to earlier states and out
   of the level (Grassmann, Taksar and Heyman, 1985), so tiny probabilities keep their relative accuracy.
3. Substituting back gives G: from each state, the chance of each entry into the level below.

Probabilities then follow from the bottom up, each level at a scale of its own. The work is states w (w + 2
e).

For relative values, the chain is also stopped at rate 1 in one state, and h is the cost until it stops.

A row of `factors` holds the rate of stopping, the rates to the first E states, and the band. After the rows
come each level's exits: for its first states, the rates to those of the level below. Once a state is
eliminated, its rates to earlier states are divided by their sum.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from queuewright.models.jump.exact.means import MEANS, ONE
from queuewright.models.jump.exact.queue_states import (
    HIGH,
    HIGH_FULL,
    JUMP,
    LOW_FULL,
    LOW_WAITING,
    N1,
    N2,
    STAY,
    WAIT,
    QueueMoves,
    QueueStates,
)
from queuewright.models.numerics.arrays import Array
from queuewright.models.numerics.compiling import inline, inner, int64, kernel, unsigned

# A level is shrunk by 2^-SHIFT when an entry passes 2^SHIFT. Below NOTHING, underflow is about to cost
# digits.
SHIFT, NOTHING = 300, 1e-300


class LevelGraph(NamedTuple):
    """A chain's structure, whatever its arrival rates.

    Attributes
    ----------
    sizes : P, w and the largest e. None stands for 2 of each, the commonest case. Kernels are then compiled
        for just that, which unrolls their loops.
    first, entries : by level, its first state (and then the number of states), and its e.
    facts, cell : by queue state, as in `QueueStates`, and its place in the flat jump matrix.
    within, within_edges : the moves that do not go up, and where each level's begin. A move's target is
        replaced by its place in `factors` for the phases (0, 0).
    strides : how far that place moves with the phase that the move starts in.
    upward, upward_edges : the same for the moves up a level.
    choices : the moves that a low arrival makes where it has a choice.
    """

    sizes: tuple[int, int, int] | None
    first: Array
    entries: Array
    facts: Array
    cell: Array
    within: QueueMoves
    within_edges: Array
    strides: Array
    upward: QueueMoves
    upward_edges: Array
    choices: QueueMoves


class LevelFactors(NamedTuple):
    """Room for one solve: `factors`, the inverse pivots, each state's chance to jump, and its probability."""

    factors: Array
    pivots: Array
    a: Array
    p: Array


def level_graph(states: QueueStates, width: int, phases: int, diagonal: bool) -> LevelGraph:
    """`width` is that of the jump matrix. `diagonal` says that no arrival changes the phase."""
    facts, level, is_entry, moves = states
    level = np.cumsum(np.diff(level, prepend=level[0]) > 0)
    first = np.searchsorted(level, np.arange(level[-1] + 2))
    entries = np.bincount(level, is_entry).astype(np.int64)
    moves = QueueMoves(*(each[np.argsort(moves.source, kind="stable")] for each in moves))
    source, target, kind, _ = moves
    own, rise = level[source], level[target] - level[source]
    column = target - first[level[target]]
    banded = (rise == 0) & (column >= entries[own])
    reach = np.abs(target - source)[banded] * phases + (phases - 1) * (
        (kind[banded] >= HIGH) & (not diagonal)
    )
    band, most = int(max(phases - 1, reach.max(initial=1))), int(entries.max()) * phases
    row = most + 2 + 2 * band
    places = source * phases * row + np.where(
        banded, most + 1 + band + (target - source) * phases, 1 + column * phases
    )
    exits = len(level) * phases * row + (own * most + (source - first[own]) * phases) * most + column * phases
    strides = np.where(rise < 0, most, row - banded)

    def chosen(mask: Array, targets: Array = target) -> QueueMoves:
        return QueueMoves(source[mask], targets[mask], kind[mask], moves.weight[mask])

    within, upward = chosen(rise <= 0, np.where(rise < 0, exits, places)), chosen(rise > 0)
    return LevelGraph(
        None if phases == band == most == 2 else (phases, band, most),
        first * phases,
        entries * phases,
        facts,
        (facts[:, N2] * width + facts[:, N1]).astype(np.int64),
        within,
        np.searchsorted(within.source, first),
        strides[rise <= 0],
        upward,
        np.searchsorted(upward.source, first),
        chosen((kind >= JUMP) & (facts[source, HIGH_FULL] == 0)),
    )


@inline
def _sizes(sizes: tuple[int, int, int] | None) -> tuple[int, int, int]:
    if sizes is None:
        return int64(2), int64(2), int64(2)
    return sizes


@inline
def _entries(sizes: tuple[int, int, int] | None, entries: Array, level: int) -> int:
    if sizes is None:
        return int64(2)
    return entries[level]


@inline
def _unrolled(sizes: tuple[int, int, int] | None) -> bool:
    return sizes is None


@inline
def _chosen(kind: int, a: float) -> float:
    """The share of a move's rate that is taken where the chance to jump is a."""
    return a if kind == JUMP else 1 - a if kind == STAY else 1.0


def workspace(graph: LevelGraph) -> LevelFactors:
    states, (_, band, most) = int(graph.first[-1]), _sizes(graph.sizes)
    return LevelFactors(
        np.empty(states * (most + 2 + 2 * band) + len(graph.entries) * most**2), *np.empty((3, states))
    )


@inner
def _nonzero(rates: Array) -> tuple[Array, Array, Array]:
    """By kind of move: where its entries begin, and the pairs of phases and the rates of all entries."""
    edges, pairs, values = (
        np.zeros(len(rates) + 1, np.int64),
        np.empty((rates.size, 2), np.int64),
        np.empty(rates.size),
    )
    count = 0
    for kind in range(len(rates)):
        for i in range(rates.shape[1]):
            for j in range(rates.shape[1]):
                if rates[kind, i, j] > 0:
                    pairs[count, 0], pairs[count, 1], values[count] = i, j, rates[kind, i, j]
                    count += 1
        edges[kind + 1] = count
    return edges, pairs, values


@inline
def _add(into: Array, at: int, factor: float, values: Array, start: int, count: int) -> None:
    for k in range(count):
        into[unsigned(at + k)] += factor * values[unsigned(start + k)]


@inline
def _normalise(values: Array, one: int, count: int, other: int, other_count: int) -> float:
    """Divide two stretches by their sum, and return its inverse."""
    total = 0.0
    for k in range(count):
        total += values[unsigned(one + k)]
    for k in range(other_count):
        total += values[unsigned(other + k)]
    inverse = 1 / total
    for k in range(count):
        values[unsigned(one + k)] *= inverse
    for k in range(other_count):
        values[unsigned(other + k)] *= inverse
    return inverse


@kernel
def factorise(graph: LevelGraph, rates: Array, work: LevelFactors, stop: int) -> None:
    """Steps 1 to 3 for `work.a`. `rates` are by kind of move and two phases. `stop` is a state, or -1."""
    (phases, w, most), first, entries = _sizes(graph.sizes), graph.first, graph.entries
    within, strides, upward = graph.within, graph.strides, graph.upward
    f, pivots, a, _ = work
    edges, pairs, values = _nonzero(rates)
    row, centre, flat = most + 2 + 2 * w, most + 1 + w, rates.reshape(-1)
    # 1 if the rate of stopping is left out. In unrolled loops, carrying a 0 costs less than asking.
    skip = int64(0) if _unrolled(graph.sizes) else int64(stop < 0)
    longest = 0
    for level in range(len(entries)):
        longest = max(longest, first[level + 1] - first[level])
    g = np.empty(longest * (most + 1))  # a row holds the chance to stop, and then G
    for level in range(len(entries) - 1, -1, -1):
        base, size, e = first[level], first[level + 1] - first[level], _entries(graph.sizes, entries, level)
        below, exits = (
            _entries(graph.sizes, entries, level - 1) if level else 0,
            first[-1] * row + level * most * most,
        )
        for k in range(base * row, (base + size) * row):
            f[unsigned(k)] = 0.0
        for k in range(exits, exits + e * most):
            f[unsigned(k)] = 0.0
        if base <= stop < base + size:
            f[stop * row] = 1.0
        for move in range(graph.within_edges[level], graph.within_edges[level + 1]):
            m = unsigned(move)
            kind, state, weight = within.kind[m], within.source[m] * phases, within.weight[m]
            if _unrolled(graph.sizes):  # adding all four rates, zeros too, is faster than listing them
                for i in range(2):
                    share = weight * _chosen(kind, a[unsigned(state + i)])
                    _add(f, within.target[m] + i * strides[m], share, flat, 4 * kind + 2 * i, 2)
                continue
            for entry in range(edges[unsigned(kind)], edges[unsigned(kind + 1)]):
                k = unsigned(entry)
                rate = weight * values[k]
                if kind >= JUMP:
                    rate *= _chosen(kind, a[unsigned(state + pairs[k, 0])])
                f[unsigned(within.target[m] + pairs[k, 0] * strides[m] + pairs[k, 1])] += rate
        for move in range(graph.upward_edges[level], graph.upward_edges[level + 1]):
            m = unsigned(move)
            kind = upward.kind[m]
            for entry in range(edges[unsigned(kind)], edges[unsigned(kind + 1)]):
                k = unsigned(entry)
                state, rate = upward.source[m] * phases + pairs[k, 0], upward.weight[m] * values[k]
                if kind >= JUMP:
                    rate *= a[unsigned(state)] if kind == JUMP else 1 - a[unsigned(state)]
                above = upward.target[m] * phases + pairs[k, 1] - base - size
                _add(f, state * row + skip, rate, g, above * (most + 1) + skip, e + 1 - skip)
        for k in range(size - 1, e - 1, -1):
            at, reach = (base + k) * row, min(w, k - e)
            pivots[unsigned(base + k)] = _normalise(f, at + skip, e + 1 - skip, at + centre - reach, reach)
            for back in range(1, min(w, k) + 1):
                other = at - back * row
                rate = f[unsigned(other + centre + back)]
                if rate:
                    _add(f, other + skip, rate, f, at + skip, e + 1 - skip)
                    _add(f, other + centre + back - reach, rate, f, at + centre - reach, reach)
        for k in range(e - 1, -1, -1):
            at = (base + k) * row
            pivots[base + k] = _normalise(f, at, k + 1, exits + k * most, below)
            for i in range(k):
                rate = f[(base + i) * row + 1 + k]
                if rate:
                    _add(f, (base + i) * row, rate, f, at, k + 1)
                    _add(f, exits + i * most, rate, f, exits + k * most, below)
        for k in range(size if level else 0):
            at, mine, count = (base + k) * row, k * (most + 1), below + 1 - skip
            g[unsigned(mine)] = f[unsigned(at)]
            for j in range(below):
                g[unsigned(mine + 1 + j)] = f[unsigned(exits + k * most + j)] if k < e else 0.0
            for j in range(min(k, e)):
                _add(g, mine + skip, f[unsigned(at + 1 + j)], g, j * (most + 1) + skip, count)
            for back in range(1, min(w, k - e) + 1):
                _add(
                    g, mine + skip, f[unsigned(at + centre - back)], g, mine - back * (most + 1) + skip, count
                )


@inline
def state_means(facts: Array, q: int, loads: Array, phase: int, a: float) -> tuple[float, ...]:
    """A state's part in each mean. `loads` has rows by phase: each class's rate over its mean, and its
    rate.
    """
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


@inner
def _fill_level(graph: LevelGraph, work: LevelFactors, level: int, floor: float) -> tuple[int, bool]:
    """Turn a level's inflows into probabilities. Returns the power of 2 taken out, and whether any
    underflowed.
    """
    (_, w, most), first, entries = _sizes(graph.sizes), graph.first, graph.entries
    f, pivots, _, p = work
    row, centre, base, e = most + 2 + 2 * w, most + 1 + w, first[level], _entries(graph.sizes, entries, level)
    size, power, vanished = first[level + 1] - base, 0, False
    for k in range(size - 1 if level else 0, 0, -1):
        at, reach, flow = (base + k) * row, max(0, min(w, k - e)), p[unsigned(base + k)]
        _add(p, base, flow, f, at + 1, min(k, e))
        _add(p, base + k - reach, flow, f, at + centre - reach, reach)
    for k in range(size):
        value = p[unsigned(base + k)]
        if k < e:
            for i in range(k):
                value += p[base + i] * f[(base + i) * row + 1 + k]
        else:
            for back in range(1, min(w, k) + 1):
                value += p[unsigned(base + k - back)] * f[unsigned((base + k - back) * row + centre + back)]
        value = value * pivots[unsigned(base + k)] if level or k else 1.0
        if 0 < value < NOTHING:
            value, vanished = floor, True
        p[unsigned(base + k)] = value
        if value > 2.0**SHIFT:
            power += SHIFT
            for i in range(base, base + size):
                p[i] *= 2.0**-SHIFT
    return power, vanished


@kernel
def stationary(
    graph: LevelGraph, rates: Array, loads: Array, work: LevelFactors, floor: float, means: Array
) -> bool:
    """Fill in `work.p` and the means, from the factors with no stop.

    A probability that underflows in its level becomes `floor`. Returns whether any did.
    """
    phases, first, upward, a, p = _sizes(graph.sizes)[0], graph.first, graph.upward, work.a, work.p
    edges, pairs, values = _nonzero(rates)
    powers, masses = np.zeros(len(first) - 1), np.zeros(len(first) - 1)
    vanished = False
    for k in range(len(p)):
        p[k] = 0.0
    for level in range(len(powers)):
        flow = 0.0
        for move in range(graph.upward_edges[level - 1] if level else 0, graph.upward_edges[level]):
            m = unsigned(move)
            kind = upward.kind[m]
            for entry in range(edges[unsigned(kind)], edges[unsigned(kind + 1)]):
                k = unsigned(entry)
                state = unsigned(upward.source[m] * phases + pairs[k, 0])
                rate = upward.weight[m] * values[k] * p[state]
                if kind >= JUMP:
                    rate *= a[state] if kind == JUMP else 1 - a[state]
                p[unsigned(upward.target[m] * phases + pairs[k, 1])] += rate
                flow += rate
        if level:
            power = max(-1000, math.frexp(flow)[1])
            powers[level], scale = powers[level - 1] + power, math.ldexp(1.0, -power)
            for k in range(first[level], first[level + 1]):
                p[unsigned(k)] *= scale
        power, lost = _fill_level(graph, work, level, floor)
        powers[level], vanished = powers[level] + power, vanished or lost
        for k in range(first[level], first[level + 1]):
            masses[level] += p[unsigned(k)]
    top, total = -np.inf, 0.0
    for level in range(len(powers)):
        top = max(top, powers[level]) if masses[level] else top
    for level in range(len(powers)):
        powers[level] = 2.0 ** (powers[level] - top) if masses[level] else 0.0
        total += powers[level] * masses[level]
    sums = np.zeros(MEANS)
    for level in range(len(powers)):
        scale = powers[level] / total
        for q in range(first[level] // phases, first[level + 1] // phases):
            for phase in range(phases):
                state = unsigned(q * phases + phase)
                p[state] = mass = p[state] * scale
                parts = state_means(graph.facts, unsigned(q), loads, unsigned(phase), a[state])
                for k in range(MEANS):
                    sums[k] += mass * parts[k]
    for k in range(MEANS):
        means[k] = sums[k]
    means[ONE] = 1.0 + 0 * sums[ONE]  # keeps a NaN
    return vanished


@kernel
def spread_matrix(graph: LevelGraph, matrix: Array, a: Array) -> None:
    """Give each state the entry of the flat jump matrix for its queue lengths."""
    phases = _sizes(graph.sizes)[0]
    for q in range(len(graph.cell)):
        for phase in range(phases):
            a[unsigned(q * phases + phase)] = matrix[unsigned(graph.cell[q])]


@inner
def _forward(graph: LevelGraph, f: Array, level: int, values: Array, m: int) -> None:
    """Add to each state's m values those of the earlier states of its level, by the chances to go there."""
    (_, w, most), first, entries = _sizes(graph.sizes), graph.first, graph.entries
    row, base, e = most + 2 + 2 * w, first[level], _entries(graph.sizes, entries, level)
    for k in range(first[level + 1] - base):
        at, mine = (base + k) * row, (base + k) * m
        for j in range(min(k, e)):
            _add(values, mine, f[unsigned(at + 1 + j)], values, (base + j) * m, m)
        for back in range(1, min(w, k - e) + 1):
            _add(values, mine, f[unsigned(at + most + 1 + w - back)], values, mine - back * m, m)


@kernel
def advantages(
    graph: LevelGraph,
    rates: Array,
    loads: Array,
    work: LevelFactors,
    forms: Array,
    gains: Array,
    sizes: Array,
) -> None:
    """For each state and each form, what jumping adds to c + Q h, and the size of the values of h in that.

    The forms are rows of weights on the means, each with the value 0. The factors must have a stop, or else
    the first state serves as one. `gains` and `sizes` are flat, by state and then form.
    """
    (phases, w, most), first, entries = _sizes(graph.sizes), graph.first, graph.entries
    f, pivots, a, _ = work
    upward, choices, m = graph.upward, graph.choices, len(forms)
    edges, pairs, values = _nonzero(rates)
    row, centre = most + 2 + 2 * w, most + 1 + w
    h, until_down = np.empty(len(gains)), sizes
    for q in range(len(graph.cell)):
        for phase in range(phases):
            state = q * phases + phase
            jumping, staying = (
                state_means(graph.facts, q, loads, phase, 1.0),
                state_means(graph.facts, q, loads, phase, 0.0),
            )
            for form in range(m):
                one = other = 0.0
                for k in range(MEANS):
                    one += forms[form, k] * (jumping[k] - staying[k])
                    other += forms[form, k] * (a[state] * jumping[k] + (1 - a[state]) * staying[k])
                gains[unsigned(state * m + form)], h[unsigned(state * m + form)] = (
                    one * (1 - graph.facts[q, HIGH_FULL]),
                    other,
                )
    for level in range(len(entries) - 1, -1, -1):
        base, size, e = first[level], first[level + 1] - first[level], _entries(graph.sizes, entries, level)
        for move in range(graph.upward_edges[level], graph.upward_edges[level + 1]):
            kind = upward.kind[move]
            for k in range(edges[kind], edges[kind + 1]):
                state, rate = upward.source[move] * phases + pairs[k, 0], upward.weight[move] * values[k]
                if kind >= JUMP:
                    rate *= a[state] if kind == JUMP else 1 - a[state]
                _add(h, state * m, rate, until_down, (upward.target[move] * phases + pairs[k, 1]) * m, m)
        for k in range(size - 1, -1, -1):
            mine = (base + k) * m
            pivot = pivots[unsigned(base + k)]
            for form in range(m):
                value = h[unsigned(mine + form)] * pivot if level or k or pivot < np.inf else 0.0
                h[unsigned(mine + form)] = until_down[unsigned(mine + form)] = value
            for back in range(1, (min(w, k) if k >= e else k) + 1):
                at = (base + k - back) * row + (centre + back if k >= e else 1 + k)
                _add(h, mine - back * m, f[unsigned(at)], h, mine, m)
        if level:
            _forward(graph, f, level, until_down, m)
    for level in range(len(entries)):
        for k in range(entries[level] if level else 0):
            for j in range(entries[level - 1]):
                chance = f[first[-1] * row + (level * most + k) * most + j]
                _add(h, (first[level] + k) * m, chance, h, (first[level - 1] + j) * m, m)
        _forward(graph, f, level, h, m)
    for k in range(len(sizes)):
        sizes[k] = 0.0
    for move in range(len(choices.kind)):
        sign = 1.0 if choices.kind[move] == JUMP else -1.0
        for k in range(edges[STAY], edges[STAY + 1]):
            source, target = (
                choices.source[move] * phases + pairs[k, 0],
                choices.target[move] * phases + pairs[k, 1],
            )
            for form in range(m):
                term = choices.weight[move] * values[k] * h[unsigned(target * m + form)]
                gains[unsigned(source * m + form)] += sign * term
                sizes[unsigned(source * m + form)] += abs(term)
