"""Compiled search over the thresholds of one layout: simulated annealing, or all of them in turn.

The energy is an augmented Lagrangian whose multipliers start at the shadow prices of the bound and
adapt on the way. The walk so moves freely along and across the limits, and the best design that meets
them is kept aside. With one server, only the levels from the first changed one up are solved again,
and the energy of a design met before is looked up.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from queuewright.models.jump.exact.elimination import combine, pivot_level, solve_levels, solve_servers
from queuewright.models.jump.exact.means import MEANS
from queuewright.models.numerics.arrays import Array
from queuewright.models.numerics.compiling import inner, int64, kernel
from queuewright.optimize.families.jump.instructions import (
    ADD,
    DIVIDE,
    LARGER,
    MULTIPLY,
    POWER,
    SMALLER,
    Instructions,
)

# Positions in the array of settings.
HOT, COLD, UNIT, LOGARITHMIC, STIFFNESS, ADAPTATION, FRONT = range(7)
# Positions in the outputs, and in the record of the best design.
SCORE, FIRST, SECOND, EXCESSES = range(4)
REMEMBERED = 1 << 16


@kernel
def _run(code: Array, registers: Array) -> None:
    for line in range(len(code)):
        op, x, y = code[line, 0], registers[code[line, 2]], registers[code[line, 3]]
        if op == MULTIPLY:
            value = x * y
        elif op == ADD:
            value = x + y
        elif op == DIVIDE:
            value = x / y
        elif op == LARGER:
            value = y if y > x or y != y else x
        elif op == SMALLER:
            value = y if y < x or y != y else x
        else:
            value = x**y if op == POWER else abs(x)
        registers[code[line, 1]] = value


def rank_means(program: Instructions, means: Sequence[Array]) -> tuple[float, float, float]:
    """From each scenario's means: the worst excess if it is positive, the score, and the worst excess."""
    registers = program.registers.copy()
    registers[: MEANS * len(means)] = np.ravel(means)
    _run(program.code, registers)
    values = np.nan_to_num(registers[program.outputs], nan=np.inf, posinf=np.inf)
    worst = float(values[EXCESSES:].max(initial=-np.inf))
    return max(worst, 0.0), float(values[SCORE]), worst


@inner
def _propose(t: Array, tops: Array, monotone: bool, uniforms: Array, weights: Array) -> None:
    """Change `t` in place by one random move. `uniforms` holds eight uniform numbers."""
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


@inner
def _energy(values: Array, prices: Array, settings: Array, temperature: float) -> float:
    energy = math.log(max(values[SCORE], 1e-300)) if settings[LOGARITHMIC] else values[SCORE] / settings[UNIT]
    for k in range(len(prices)):
        excess = values[EXCESSES + k]
        if excess > 1:
            excess = 1 + math.log(excess)
        stiffness = max(settings[STIFFNESS] * prices[k] ** 2 / temperature, 100 * temperature)
        excess = max(excess, -prices[k] / stiffness)
        energy += excess * (prices[k] + stiffness * excess / 2)
    return energy if abs(energy) < np.inf else np.inf


@inner
def _keep(values: Array, hard: int, t: Array, settings: Array, kept: Array, records: Array) -> None:
    """Record `t` if it is the best so far (row 0), or the best in its slice of a front (other rows)."""
    worst = -np.inf
    for k in range(EXCESSES, len(values)):
        if k == EXCESSES + hard:
            break
        worst = values[k] if not values[k] <= worst else worst
    if not (worst < np.inf and abs(values[SCORE]) < np.inf):
        return
    row = -1
    if worst <= 0 and len(kept) > 1:
        x = math.log(max(values[FIRST], 1e-300)) if settings[FRONT] else values[FIRST]
        y = math.log(max(values[SECOND], 1e-300)) if settings[FRONT + 1] else values[SECOND]
        x, y = (
            (x - settings[FRONT + 2]) / settings[FRONT + 4],
            (y - settings[FRONT + 3]) / settings[FRONT + 5],
        )
        if abs(x + y) < np.inf:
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
    rates: Array,
    servers: int | None,
    common: bool,
    a: Array,
    tops: Array,
    monotone: bool,
    starts: Array,
    uniforms: Array,
    weights: Array,
    code: Array,
    registers: Array,
    outputs: Array,
    hard: int,
    prices: Array,
    settings: Array,
    kept: Array,
    records: Array,
    scratch: tuple[Array, Array, Array, Array],
) -> None:
    """Judge `starts`, then anneal from the best, a row of `uniforms` a step. Without uniforms, count through all.

    `servers` is None for one server, which spares compiling the other solver. `a` starts as zeros.
    `weights` lists levels as often as they should be picked. The first `hard` excesses are the limits.
    """
    pivots, p, weight, sums = scratch
    levels, count = len(tops), len(prices)
    t, current, solved = starts[0].copy(), starts[0].copy(), starts[0].copy()
    shares, values, present = np.empty(a.shape[0]), np.empty(len(outputs)), np.empty(len(outputs))
    seen, memory = (
        np.empty(REMEMBERED, np.int64),
        np.empty((REMEMBERED if len(uniforms) else 1, len(outputs))),
    )
    for k in range(REMEMBERED):
        seen[k] = 0
    temperature, energy = settings[HOT], np.inf
    cooling = (settings[COLD] / settings[HOT]) ** (1 / max(len(uniforms), 1))
    step = -len(starts)
    while step < len(uniforms) or not len(uniforms):
        if step < 0:
            for j in range(levels):
                t[j] = starts[step + len(starts), j]
        elif len(uniforms):
            for j in range(levels):
                t[j] = current[j]
            _propose(t, tops, monotone, uniforms[step], weights)
        elif not _count_on(t, tops, monotone):
            break
        code_of = slot = 1
        if len(uniforms):
            for j in range(levels):
                code_of = (code_of ^ (code_of >> 29)) * 6364136223846793005 + t[j] + 2
            slot = ((code_of * 6364136223846793005) >> 40) & (REMEMBERED - 1)
        if len(uniforms) and seen[slot] == code_of:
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
                    if servers is None:
                        for s in range(len(rates)):
                            pivot_level((rates[s, 0], rates[s, 1], int64(1), common), a, j, pivots[s])
            for s in range(len(rates)):
                means = registers[s * MEANS : (s + 1) * MEANS]
                if servers is None:
                    solve_levels(
                        (rates[s, 0], rates[s, 1], int64(1), common),
                        a,
                        first,
                        pivots[s],
                        p[s],
                        weight[s],
                        sums[s],
                    )
                    combine(weight[s], sums[s], shares, means)
                else:
                    solve_servers(
                        (rates[s, 0], rates[s, 1], servers, common), a, pivots[s], p[s], shares, means
                    )
            _run(code, registers)
            for k in range(len(values)):
                values[k] = registers[outputs[k]]
                if len(uniforms):
                    memory[slot, k] = values[k]
            seen[slot] = code_of
            _keep(values, hard, t, settings, kept, records)
        if len(uniforms):
            proposed = _energy(values, prices, settings, temperature)
            allowance = -temperature * math.log(uniforms[step, 8] + 1e-300) if step >= 0 else 0.0
            if proposed <= energy + allowance:
                for j in range(levels):
                    current[j] = t[j]
                for k in range(len(values)):
                    present[k] = values[k]
                energy = proposed
            if step >= 0 and energy < np.inf:
                temperature *= cooling
                for k in range(count):
                    # Each price creeps up while its limit is broken, and down while it is not.
                    change = settings[ADAPTATION] if present[EXCESSES + k] > 0 else -settings[ADAPTATION]
                    prices[k] = min(1e4, max(1e-2 * temperature, prices[k] * (1 + change)))
                energy = _energy(present, prices, settings, temperature)
        step += 1
