"""The compiled loop over the thresholds of one layout: given lists, simulated annealing, or all in turn.

At the temperature T, a move that raises the energy by d is accepted with probability exp(-d / T). The
energy is an augmented Lagrangian. With each limit's relative excess e, price y and stiffness r,

    energy = score / unit + sum over the limits of e' (y + r e' / 2),        e' = max(e, -y / r).

Prices start at the shadow prices of the bound and adapt on the way. The walk so moves freely along and
across the limits, and the best design that meets them is kept aside. With one server, only the levels
from the first changed one up are solved again, and the values of a design met before are looked up.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from queuewright.models.jump.exact import levels as level_solver
from queuewright.models.jump.exact.elimination import combine, pivot_level, solve_levels, solve_servers
from queuewright.models.jump.exact.level_graph import LevelFactors, LevelGraph
from queuewright.models.jump.exact.means import MEANS
from queuewright.models.jump.exact.rates import PhaseRates, Rates
from queuewright.models.numerics.arrays import Array
from queuewright.models.numerics.compiling import inner, int64, kernel
from queuewright.optimize.families.jump.instructions import EXCESSES, SCORE, Instructions, execute
from queuewright.optimize.families.jump.thresholds.archive import Archive, keep
from queuewright.optimize.families.jump.thresholds.moves import ACCEPTANCE, count_on, propose

# Where `explore` takes its lists from: the given ones, random moves, or counting.
GIVEN, ANNEALING, COUNTING = range(3)
# Slots in the table of designs met before. A cooled walk revisits fewer, and more would miss the cache.
REMEMBERED = 1 << 14
# Knuth's multiplier for linear congruential generators, here used to hash a list of thresholds.
MIXER = 6364136223846793005
# r = STIFFNESS y^2 / T, so the walk strays about three times T / y from a limit, whatever its price.
STIFFNESS = 0.1
# A threshold that no list has, for a level that has not been solved yet.
UNSOLVED = -2


class PlainChains(NamedTuple):
    """The paper's chain in every scenario.

    Attributes
    ----------
    loads : by scenario, the high and the low arrival rate over the service rate.
    pivots, p, weight, sums : by scenario, as in `elimination`.
    shares : as in `elimination`, for one scenario at a time.
    """

    loads: Array
    servers: int
    pivots: Array
    p: Array
    weight: Array
    sums: Array
    shares: Array


class LevelChains(NamedTuple):
    """The level solver's chain in every scenario. Each array of `rates` runs over the scenarios first."""

    graph: LevelGraph
    rates: PhaseRates
    factors: LevelFactors


class Moves(NamedTuple):
    """Where the walk may go.

    Attributes
    ----------
    tops : the largest threshold of each level.
    given : lists of thresholds, one for each step that is GIVEN.
    uniforms : a row of random numbers for each step of ANNEALING.
    picks : each level, as often as a random move should choose it.
    """

    tops: Array
    monotone: bool
    given: Array
    uniforms: Array
    picks: Array


class Energy(NamedTuple):
    """What the walk minimises.

    Attributes
    ----------
    unit, logarithmic : the size of the score, or whether its logarithm is taken instead.
    cooling : the factor by which each step lowers the temperature.
    prices : of the limits and the cap. They change in place, by the share `adaptation` each step.
    """

    unit: float
    logarithmic: bool
    cooling: float
    prices: Array
    adaptation: float


class WalkState(NamedTuple):
    """What one call of `explore` leaves for the next.

    Attributes
    ----------
    t, values : the list being judged, and the outputs of the goals for it.
    current, current_values : the same for the list where the walk stands.
    solved, a : the list that was solved last, and its jump matrix.
    common : whether the buffer is common, so that each row of `a` is one entry shorter than the last.
    hashes, remembered : a table of the lists met before, and their values.
    """

    t: Array
    values: Array
    current: Array
    current_values: Array
    solved: Array
    a: Array
    common: bool
    hashes: Array
    remembered: Array


@inner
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
def explore(
    one_server: PlainChains | None,
    several_servers: PlainChains | None,
    by_levels: LevelChains | None,
    program: Instructions,
    source: int,
    steps: int,
    moves: Moves,
    settings: Energy,
    temperature: float,
    energy: float,
    walk: WalkState,
    archive: Archive,
) -> tuple[float, float]:
    """Judge `steps` lists from the `source`, and keep the best in the archive.

    Two of the first three arguments are None, which spares compiling their solvers. The walk moves to a
    given list only if that lowers its energy. Returns the new temperature and energy.
    """
    t, values, current, current_values, solved, a, common, hashes, remembered = walk
    tops, monotone, given, uniforms, picks = moves
    code, registers, outputs = program
    prices, levels = settings.prices, len(tops)
    for step in range(steps):
        # 1. Choose the next list.
        if source == COUNTING:
            count_on(t, tops, monotone)
        else:
            for j in range(levels):
                t[j] = given[step, j] if source == GIVEN else current[j]
            if source == ANNEALING:
                propose(t, tops, monotone, picks, uniforms, step)

        # 2. Look its values up, unless it cannot have been met before.
        hashed = slot = int64(1)
        if source != COUNTING:
            for j in range(levels):
                hashed = (hashed ^ (hashed >> 29)) * MIXER + t[j] + 2
            slot = ((hashed * MIXER) >> 40) & (REMEMBERED - 1)
        if source != COUNTING and hashes[slot] == hashed:
            for k in range(len(values)):
                values[k] = remembered[slot, k]
        else:
            # 3. Write the levels that have changed into the matrix, and solve each scenario.
            first_changed = levels
            for j in range(levels - 1, -1, -1):
                if t[j] != solved[j]:
                    first_changed, solved[j] = j, t[j]
                    for i in range(a.shape[1] - 1 - (j if common else 0)):
                        a[j, i] = i <= t[j]
                    if one_server is not None:
                        for s in range(len(one_server.loads)):
                            rates = Rates(one_server.loads[s, 0], one_server.loads[s, 1], int64(1), common)
                            pivot_level(rates, a, j, one_server.pivots[s])
            if one_server is not None:
                loads, _, pivots, p, weight, sums, shares = one_server
                for s in range(len(loads)):
                    rates = Rates(loads[s, 0], loads[s, 1], int64(1), common)
                    solve_levels(rates, a, first_changed, pivots[s], p[s], weight[s], sums[s])
                    combine(weight[s], sums[s], shares, registers[s * MEANS :])
            if several_servers is not None:
                loads, servers, pivots, p, weight, sums, shares = several_servers
                for s in range(len(loads)):
                    rates = Rates(loads[s, 0], loads[s, 1], servers, common)
                    solve_servers(
                        rates, a, pivots[s], p[s], weight[s], sums[s], shares, registers[s * MEANS :]
                    )
            if by_levels is not None:
                graph, (dense, listed, edges, phase_loads), factors = by_levels
                level_solver.spread_matrix(graph.cell, a, factors.a)
                for s in range(len(dense)):
                    phase_rates = PhaseRates(dense[s], listed[s], edges[s], phase_loads[s])
                    level_solver.factorise(graph, phase_rates, factors, int64(level_solver.NO_STOP))
                    level_solver.stationary(graph, phase_rates, factors, 0.0, registers[s * MEANS :])
            execute(code, registers)
            for k in range(len(values)):
                values[k] = registers[outputs[k]]
            keep(values, t, archive)
            if source == COUNTING:
                continue
            hashes[slot] = hashed
            for k in range(len(values)):
                remembered[slot, k] = values[k]

        # 4. Accept or reject it.
        proposed, allowance = _energy(values, settings, temperature), 0.0
        if source == ANNEALING:
            allowance = -temperature * math.log(uniforms[step, ACCEPTANCE] + 1e-300)
        if proposed <= energy + allowance:
            for j in range(levels):
                current[j] = t[j]
            for k in range(len(values)):
                current_values[k] = values[k]
            energy = proposed

        # 5. Cool. Each price creeps up while its limit is broken, and down while it is not.
        if source == ANNEALING and energy < np.inf:
            temperature *= settings.cooling
            for k in range(len(prices)):
                change = settings.adaptation if current_values[EXCESSES + k] > 0 else -settings.adaptation
                prices[k] = min(1e4, max(1e-2 * temperature, prices[k] * (1 + change)))
            energy = _energy(current_values, settings, temperature)
    return temperature, energy
