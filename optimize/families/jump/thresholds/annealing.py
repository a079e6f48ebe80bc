"""Compiled search over the thresholds of one layout: simulated annealing, or all of them in turn.

At the temperature T, a move that raises the energy by d is accepted with probability exp(-d / T). The
energy is an augmented Lagrangian. With each limit's relative excess e, price y and stiffness r,

    energy = score / unit + sum over the limits of e' (y + r e' / 2),        e' = max(e, -y / r).

Prices start at the shadow prices of the bound and adapt on the way. The walk so moves freely along and
across the limits, and the best design that meets them is kept aside. With one server, only the levels
from the first changed one up are solved again, and the energy of a design met before is looked up.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from queuewright.models.jump.exact import levels as level_solver
from queuewright.models.jump.exact.elimination import combine, pivot_level, solve_levels, solve_servers
from queuewright.models.jump.exact.means import MEANS
from queuewright.models.numerics.arrays import Array
from queuewright.models.numerics.compiling import inner, int64, kernel
from queuewright.optimize.families.jump.instructions import (
    EXCESSES,
    FIRST,
    SCORE,
    SECOND,
    Instructions,
    execute,
)

# Slots in the table of designs met before. A cooled walk revisits fewer, and more would miss the cache.
REMEMBERED = 1 << 14
# Knuth's multiplier for linear congruential generators, here used to hash a list of thresholds.
MIXER = 6364136223846793005
# Uniform numbers for each step: eight choose the move, and the last decides whether to accept it.
UNIFORMS = 9
# r = STIFFNESS y^2 / T, so the walk strays about three times T / y from a limit, whatever its price.
STIFFNESS = 0.1


class Chains(NamedTuple):
    """One layout in every scenario, with room to solve it. Arrays run over the scenarios first.

    Attributes
    ----------
    loads : the high and the low arrival rate, over the service rate.
    a : the jump matrix in hand, the same for all; it starts as zeros.
    pivots, p, weight, sums : as in `elimination`.
    """

    loads: Array
    common: bool
    a: Array
    pivots: Array
    p: Array
    weight: Array
    sums: Array


class LevelChains(NamedTuple):
    """The same for the level solver: the graph, by scenario the rates and the loads, and room to solve."""

    graph: level_solver.LevelGraph
    rates: Array
    loads: Array
    work: level_solver.LevelFactors


class Moves(NamedTuple):
    """Where the walk may go.

    Attributes
    ----------
    tops : the largest threshold of each level.
    starts : threshold lists to judge first.
    uniforms : a row for each step of annealing.
    counting : whether every list is counted through instead.
    levels : each level, as often as it should be picked.
    """

    tops: Array
    monotone: bool
    starts: Array
    uniforms: Array
    counting: bool
    levels: Array


class Energy(NamedTuple):
    """What the walk minimises.

    Attributes
    ----------
    hot, cold : the first and the last temperature.
    unit, logarithmic : the size of the score, or whether its logarithm is taken instead.
    prices : of the limits and the cap; they change in place, by the share `adaptation` each step.
    """

    hot: float
    cold: float
    unit: float
    logarithmic: bool
    prices: Array
    adaptation: float


class Archive(NamedTuple):
    """The best design in row 0, and in the other rows the best of each slice across a front.

    Attributes
    ----------
    records : in row 0 a `Rank`; in the others the distance from the ideal, and the two scores.
    limits : how many of the excesses are limits. A cap follows them, and does not bind the front.
    axes : for the front's two scores, rows of whether they are logarithmic, their least value and span.
    """

    thresholds: Array
    records: Array
    limits: int
    axes: Array


class WalkState(NamedTuple):
    """The moves of one call of `explore`, and room for it.

    Attributes
    ----------
    t, current, solved : the list being judged, the one where the walk stands, and the one that `a` holds.
    shares : as in `elimination`.
    values, present : the program's outputs for `t` and for `current`.
    seen, memory : the hashes of lists met before, and their values.
    """

    moves: Moves
    t: Array
    current: Array
    solved: Array
    shares: Array
    values: Array
    present: Array
    seen: Array
    memory: Array


def start_walk(chains: Chains, moves: Moves, program: Instructions) -> WalkState:
    outputs, slots = len(program.outputs), REMEMBERED if len(moves.uniforms) else 2
    t, current, solved = np.repeat(moves.starts[:1], 3, axis=0)
    shares, values, present = np.empty(len(chains.a)), np.empty(outputs), np.empty(outputs)
    seen, memory = np.zeros(slots, np.int64), np.empty((slots, outputs))
    return WalkState(moves, t, current, solved, shares, values, present, seen, memory)


@kernel
def _propose(t: Array, tops: Array, monotone: bool, uniforms: Array, weights: Array) -> None:
    """Change `t` in place by one random move.

    A third of the moves change two levels, so that a limit can stay met, and a fifth change a block.
    Most changes are by 1; others are log-uniform in size, go to an extreme, or copy the next level.
    """
    levels = len(t)
    kind = uniforms[0]
    for turn in range(2 if kind < 0.35 else 1):
        where, how, far = uniforms[1 + 3 * turn], uniforms[2 + 3 * turn], uniforms[3 + 3 * turn]
        j = weights[int(where * len(weights))]
        if turn and uniforms[7] < 0.5:  # next to the first change
            j = min(
                levels - 1,
                max(0, weights[int(uniforms[1] * len(weights))] + (1 if uniforms[7] < 0.25 else -1)),
            )
        last = j
        if kind > 0.8:  # a block of levels
            reach = int(math.exp(uniforms[4] * math.log(levels + 1)))
            j, last = (j, min(levels - 1, j + reach)) if uniforms[5] < 0.5 else (max(0, j - reach), j)
        step = 1 if how < 0.55 else int(math.exp(far * math.log(tops[j] + 2.0)) + 0.5)
        sign = 1 if int(how * 4096) % 2 else -1
        beside = t[min(levels - 1, last + 1) if sign > 0 else max(0, j - 1)]
        for k in range(j, last + 1):
            if how < 0.75:
                t[k] += sign * step
            elif how < 0.88:
                t[k] = step - 2 if sign > 0 else tops[k] + 1 - step
            else:
                t[k] = beside
            t[k] = min(tops[k], max(-1, t[k]))
        if monotone:
            for k in range(j + 1, levels):
                t[k] = max(t[k], t[k - 1])
            for k in range(j - 1, -1, -1):
                t[k] = min(t[k], t[k + 1])


@inner
def _count_on(t: Array, tops: Array, monotone: bool) -> bool:
    """The next threshold list in order, last level fastest. False after the last."""
    for j in range(len(t) - 1, -1, -1):
        if t[j] < tops[j]:
            t[j] += 1
            for k in range(j + 1, len(t)):
                t[k] = t[j] if monotone else -1
            return True
    return False


@kernel
def _energy(values: Array, settings: Energy, temperature: float) -> float:
    prices = settings.prices
    energy = math.log(max(values[SCORE], 1e-300)) if settings.logarithmic else values[SCORE] / settings.unit
    for k in range(len(prices)):
        excess = values[EXCESSES + k]
        if excess > 1:  # a loss can be past its limit by many orders of magnitude
            excess = 1 + math.log(excess)
        stiffness = max(STIFFNESS * (prices[k] * prices[k]) / temperature, 100 * temperature)
        excess = max(excess, -prices[k] / stiffness)
        energy += excess * (prices[k] + stiffness * excess / 2)
    return energy if abs(energy) < np.inf else np.inf


@kernel
def _keep(values: Array, t: Array, archive: Archive) -> None:
    """Record `t` if it is the best so far (row 0), or the best in its slice of a front (other rows)."""
    kept, records, hard, axes = archive
    worst = -np.inf
    for k in range(EXCESSES, len(values)):
        if k == EXCESSES + hard:
            break
        worst = values[k] if not values[k] <= worst else worst
    if not (worst < np.inf and abs(values[SCORE]) < np.inf):
        return
    row = -1
    if worst <= 0 and len(kept) > 1:
        x = math.log(max(values[FIRST], 1e-300)) if axes[0, 0] else values[FIRST]
        y = math.log(max(values[SECOND], 1e-300)) if axes[0, 1] else values[SECOND]
        x, y = (x - axes[1, 0]) / axes[2, 0], (y - axes[1, 1]) / axes[2, 1]
        if abs(x + y) < np.inf:
            # Slices run across the diagonal of the unit square, and a little past both ends.
            row = 1 + int(min(max((x - y + 1.1) / 2.2, 0.0), 0.999999) * (len(kept) - 1))
            if x + y < records[row, 0]:
                records[row, 0], records[row, 1], records[row, 2] = x + y, values[FIRST], values[SECOND]
                for j in range(len(t)):
                    kept[row, j] = t[j]
    if len(values) > EXCESSES + hard:
        worst = max(worst, values[EXCESSES + hard])
    broken = max(worst, 0.0)
    if broken > records[0, 0] or (broken == records[0, 0] and values[SCORE] > records[0, 1]):
        return
    if broken < records[0, 0] or values[SCORE] < records[0, 1] or worst < records[0, 2]:
        records[0, 0], records[0, 1], records[0, 2] = broken, values[SCORE], worst
        for j in range(len(t)):
            kept[0, j] = t[j]


@kernel
def explore(
    chains: Chains,
    one_server: bool | None,
    servers: int | None,
    general: LevelChains | None,
    walk: WalkState,
    program: Instructions,
    settings: Energy,
    archive: Archive,
) -> None:
    """Judge the starts, then anneal from the best of them or count through all lists, filling `archive`.

    Two of `one_server`, `servers` and `general` are None, which spares compiling their solvers.
    """
    loads, common, a, pivots, p, weight, sums = chains
    moves, t, current, solved, shares, values, present, seen, memory = walk
    tops, monotone, starts, uniforms, counting, picks = moves
    code, registers, outputs = program
    prices, levels, annealing = settings.prices, len(tops), len(uniforms) > 0
    temperature, energy = settings.hot, np.inf
    cooling = (settings.cold / settings.hot) ** (1 / max(len(uniforms), 1))
    step = -len(starts)
    while step < len(uniforms) or counting:
        # 1. Choose the next list.
        if step < 0:
            for j in range(levels):
                t[j] = starts[step + len(starts), j]
        elif annealing:
            for j in range(levels):
                t[j] = current[j]
            _propose(t, tops, monotone, uniforms[step], picks)
        elif not _count_on(t, tops, monotone):
            break
        # 2. Look its values up, or solve the levels that have changed.
        hashed = slot = int64(1)
        if annealing:
            for j in range(levels):
                hashed = (hashed ^ (hashed >> 29)) * MIXER + t[j] + 2
            slot = ((hashed * MIXER) >> 40) & (REMEMBERED - 1)
        if annealing and seen[slot] == hashed:
            for k in range(len(values)):
                values[k] = memory[slot, k]
        else:
            first = levels
            for j in range(a.shape[0] - 1, -1, -1):
                if step == -len(starts) or (j < levels and t[j] != solved[j]):
                    first = j
                    if j < levels:
                        solved[j] = t[j]
                        for i in range(a.shape[1] - 1 - j * common):
                            a[j, i] = i <= t[j]
                    if one_server is not None:
                        for s in range(len(loads)):
                            pivot_level((loads[s, 0], loads[s, 1], int64(1), common), a, j, pivots[s])
            for s in range(len(loads)):
                means = registers[s * MEANS : (s + 1) * MEANS]
                if general is not None:
                    graph, work = general.graph, general.work
                    level_solver.spread_matrix(graph, a.reshape(-1), work.a)
                    level_solver.factorise(graph, general.rates[s], work, int64(-1))
                    level_solver.stationary(graph, general.rates[s], general.loads[s], work, 0.0, means)
                if one_server is not None:
                    rates = loads[s, 0], loads[s, 1], int64(1), common
                    solve_levels(rates, a, first, pivots[s], p[s], weight[s], sums[s])
                    combine(weight[s], sums[s], shares, means)
                if servers is not None:
                    rates = loads[s, 0], loads[s, 1], servers, common
                    solve_servers(rates, a, pivots[s], p[s], weight[s], sums[s], shares, means)
            execute(code, registers)
            for k in range(len(values)):
                values[k] = registers[outputs[k]]
                if annealing:
                    memory[slot, k] = values[k]
            seen[slot] = hashed
            _keep(values, t, archive)
        # 3. Accept or reject it, cool, and adapt the prices.
        if annealing:
            proposed = _energy(values, settings, temperature)
            allowance = -temperature * math.log(uniforms[step, UNIFORMS - 1] + 1e-300) if step >= 0 else 0.0
            if proposed <= energy + allowance:
                for j in range(levels):
                    current[j] = t[j]
                for k in range(len(values)):
                    present[k] = values[k]
                energy = proposed
            if step >= 0 and energy < np.inf:
                temperature *= cooling
                for k in range(len(prices)):
                    # Each price creeps up while its limit is broken, and down while it is not.
                    change = settings.adaptation if present[EXCESSES + k] > 0 else -settings.adaptation
                    prices[k] = min(1e4, max(1e-2 * temperature, prices[k] * (1 + change)))
                energy = _energy(present, settings, temperature)
        step += 1
