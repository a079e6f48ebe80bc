"""One run of the compiled threshold search, as a task whose result can be stored."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from queuewright.models.jump.exact.elimination import level_room
from queuewright.models.jump.exact.levels import workspace
from queuewright.models.numerics.arrays import Array
from queuewright.optimize.families.jump.instructions import EXCESSES, Rank, assemble
from queuewright.optimize.families.jump.layouts import Layout
from queuewright.optimize.families.jump.targets import Target
from queuewright.optimize.families.jump.thresholds.annealing import (
    UNIFORMS,
    Archive,
    Chains,
    Energy,
    LevelChains,
    Moves,
    explore,
    start_walk,
)
from queuewright.optimize.families.jump.thresholds.rules import rule_grid
from queuewright.optimize.families.jump.thresholds.shapes import as_starts, highest
from queuewright.optimize.families.jump.thresholds.tidying import COUNTED, SEARCHED, tidy
from queuewright.optimize.fronts import Axes
from queuewright.optimize.goals.expressions import Node

# Slices across a front: about twice the designs that a result keeps, so that those can be spread evenly.
SLICES = 440
# The last temperature as a share of the first, at which the walk hardly moves any more.
COOLING = 0.05
# How far a price may move in one run (as a logarithm), and at most in one step.
ADAPTATION, FASTEST_ADAPTATION = 20, 0.01


@dataclass(frozen=True)
class ThresholdRun:
    """`steps` of annealing from the best of `starts`; with 0 steps, every threshold list instead.

    `prices` are relative: the share of the score that a limit costs for each share of its size.
    With `front`, the best design in each slice across those two scores is returned too.
    With `rules`, the simple rules are judged instead: all, or about `steps` of them on finer and finer grids.
    """

    layout: Layout
    target: Target
    monotone: bool
    starts: Sequence[Sequence[int]]
    steps: int
    heat: float = 0.003
    prices: Sequence[float] = ()
    seed: Sequence[int] = ()
    front: tuple[tuple[Node, ...], Axes] | None = None
    rules: bool = False


@dataclass(frozen=True)
class BestThresholds:
    """The best list, the prices at the end of the run, and a front's designs as scores and thresholds."""

    thresholds: list[int]
    rank: Rank
    prices: list[float]
    front: list[tuple[tuple[float, float], list[int]]]


def run_thresholds(run: ThresholdRun) -> BestThresholds:
    chains, target = run.layout.chains, run.target
    chain, tops = chains[0], highest(chains[0], run.monotone)
    program = assemble(run.layout, target, run.front[0] if run.front else ())
    kept = np.zeros((1 + (SLICES if run.front else 0), len(tops)), np.int64)
    records = np.full((len(kept), 3), np.inf)
    axes = run.front[1] if run.front else Axes((False, False), (0.0, 0.0), (1.0, 1.0))
    archive = Archive(
        kept, records, len(target.limits), np.array([axes.logarithmic, axes.low, axes.span], float)
    )
    count = len(program.outputs) - EXCESSES
    prices = np.maximum(
        np.array(run.prices if len(run.prices) == count else [1.0] * count, float), run.heat / 10
    )
    loads = np.array([each.rates[:2] for each in chains])
    pivots, p = (np.zeros((len(chains), *chain.shape)) for _ in range(2))
    weight, sums = level_room(len(chains), chain.shape[0])
    adaptation = min(FASTEST_ADAPTATION, ADAPTATION / max(run.steps, 1))

    def walk(starts: Array, uniforms: Array, levels: Array, unit: float) -> None:
        room = Chains(loads, chain.common, np.zeros(chain.shape), pivots, p, weight, sums)
        moves = Moves(tops, run.monotone, starts, uniforms, not (run.steps or run.rules), levels)
        energy = Energy(run.heat, run.heat * COOLING, float(unit), target.logarithmic, prices, adaptation)
        explore(room, *_solvers(run.layout), start_walk(room, moves, program), program, energy, archive)

    levels = np.arange(len(tops))
    if run.rules:
        stride = max(1, round(math.sqrt(len(tops) * chain.shape[1] / run.steps))) if run.steps else 1
        walk(rule_grid(chain, stride), np.empty((0, UNIFORMS)), levels, 1.0)
        while stride > 1:
            stride = (stride + 1) // 2
            walk(rule_grid(chain, stride, kept[0]), np.empty((0, UNIFORMS)), levels, 1.0)
    elif run.steps:
        starts = as_starts(run.starts, chain, run.monotone)
        generator = np.random.default_rng(list(run.seed))
        walk(starts, generator.random((1, UNIFORMS)), levels, 1.0)  # only to learn the size of the score
        unit = abs(records[0, 1]) if 0 < abs(records[0, 1]) < np.inf else 1.0
        walk(starts, generator.random((run.steps, UNIFORMS)), _level_weights(run, kept[0]), unit)
    else:
        walk(np.full((1, len(tops)), -1, np.int64), np.empty((0, UNIFORMS)), levels, 1.0)
    if np.isfinite(records[0, 0]) and not run.rules:
        tries = run.steps // 20 if run.steps else 4 * len(tops)
        kept[0], records[0] = tidy(run.layout, program, kept[0], tries, SEARCHED if run.steps else COUNTED)
    filled = np.flatnonzero(np.isfinite(records[1:, 0])) + 1
    front = [(tuple(records[row, 1:].tolist()), kept[row].tolist()) for row in filled]
    return BestThresholds(kept[0].tolist(), Rank(*records[0].tolist()), prices.tolist(), front)


def _solvers(layout: Layout) -> tuple[bool | None, int | None, LevelChains | None]:
    chains: Any = layout.chains
    if not layout.by_levels:
        return (True, None, None) if chains[0].servers == 1 else (None, chains[0].servers, None)
    rates, loads = np.array([each.move_rates for each in chains]), np.array([each.loads for each in chains])
    return None, None, LevelChains(graph := chains[0].graph, rates, loads, workspace(graph))


def _level_weights(run: ThresholdRun, thresholds: Array) -> Array:
    """Levels, repeated by how much they matter: all evenly, the likely ones, and the nearly full."""
    chain, count = run.layout.chains[0], len(thresholds)
    likely = np.sqrt(chain.distribution(chain.threshold_matrix(thresholds))[1].sum(1)[:count]) + 1e-300
    late = 1 / np.arange(count, 0, -1.0)
    shares = 0.4 / count + 0.4 * likely / likely.sum() + 0.2 * late / late.sum()
    return np.repeat(np.arange(count), np.ceil(shares * 20 * count).astype(int))
