"""One run of the compiled threshold search, as a task with plain results."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from queuewright.models.jump.exact.means import MEANS
from queuewright.models.numerics.arrays import Array
from queuewright.optimize.families.jump.instructions import Instructions, assemble
from queuewright.optimize.families.jump.layouts import Layout
from queuewright.optimize.families.jump.targets import Target
from queuewright.optimize.families.jump.thresholds.annealing import explore, rank_means
from queuewright.optimize.families.jump.thresholds.shapes import as_starts, highest
from queuewright.optimize.fronts import Axes
from queuewright.optimize.goals.expressions import Node

SLICES = 440
# The walk's penalty for straying from a limit, its final temperature as a share of the first, and
# how far a price may move in one run (as a logarithm).
STIFFNESS, COOLING, ADAPTATION = 0.1, 0.05, 20


@dataclass(frozen=True)
class ThresholdRun:
    """`steps` of annealing from the best of `starts`; with 0 steps, every threshold list instead.

    `prices` are relative: the share of the score that a limit costs for each share of its size.
    With `front`, the best design in each slice across those two scores is returned too.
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


def run_thresholds(run: ThresholdRun) -> dict[str, Any]:
    """The best thresholds with their rank (excess if any, score, worst excess), and a front's designs."""
    chains, target = run.layout.chains, run.target
    chain, tops = chains[0], highest(chains[0], run.monotone)
    program = assemble(run.layout, target, run.front[0] if run.front else ())
    kept = np.zeros((1 + (SLICES if run.front else 0), len(tops)), np.int64)
    records = np.full((len(kept), 3), np.inf)
    count = len(program.outputs) - 3
    prices = np.maximum(
        np.array(run.prices if len(run.prices) == count else [1.0] * count, float), run.heat / 10
    )
    axes = run.front[1] if run.front else Axes((False, False), (0.0, 0.0), (1.0, 1.0))
    shapes = (chain.shape, chain.shape, (chain.shape[0], 2), (chain.shape[0], MEANS + 1))
    scratch = tuple(np.zeros((len(chains), *shape)) for shape in shapes)

    def walk(starts: Array, uniforms: Array, weights: Array, unit: float) -> None:
        settings = [
            run.heat,
            run.heat * COOLING,
            unit,
            target.logarithmic,
            STIFFNESS,
            min(0.01, ADAPTATION / max(run.steps, 1)),
        ]
        explore(
            np.array([each.queue[:2] for each in chains]),
            None if chain.servers == 1 else chain.servers,
            chain.common,
            np.zeros(chain.shape),
            tops,
            run.monotone,
            starts,
            uniforms,
            weights,
            program.code,
            program.registers,
            program.outputs,
            len(target.limits),
            prices,
            np.array([*settings, *axes.logarithmic, *axes.low, *axes.span], float),
            kept,
            records,
            scratch,  # type: ignore[arg-type]
        )

    levels = np.arange(len(tops))
    if run.steps:
        starts = as_starts(run.starts, chain, run.monotone)
        generator = np.random.default_rng(list(run.seed))
        walk(starts, generator.random((1, 9)), levels, 1.0)  # only to learn the size of the score
        unit = abs(records[0, 1]) if 0 < abs(records[0, 1]) < np.inf else 1.0
        walk(starts, generator.random((run.steps, 9)), _level_weights(run, kept[0]), unit)
        if np.isfinite(records[0, 0]):
            _tidy(run, program, kept[0], records[0])
    else:
        walk(np.full((1, len(tops)), -1, np.int64), np.empty((0, 9)), levels, 1.0)
    filled = np.flatnonzero(np.isfinite(records[1:, 0])) + 1
    return {
        "thresholds": kept[0].tolist(),
        "rank": records[0].tolist(),
        "prices": prices.tolist(),
        "front": [[*records[row, 1:].tolist(), kept[row].tolist()] for row in filled],
    }


def _level_weights(run: ThresholdRun, thresholds: Array) -> Array:
    """Ordinal, repeated by how much they matter: all evenly, the likely ones, and those near a full buffer."""
    chain, count = run.layout.chains[0], len(thresholds)
    likely = np.sqrt(chain.distribution(chain.threshold_matrix(thresholds))[1].sum(1)[:count]) + 1e-300
    late = 1 / np.arange(count, 0, -1.0)
    shares = 0.4 / count + 0.4 * likely / likely.sum() + 0.2 * late / late.sum()
    return np.repeat(np.arange(count), np.ceil(shares * 20 * count).astype(int))


def _tidy(run: ThresholdRun, program: Instructions, thresholds: Array, record: Array) -> None:
    """Flatten the stretches of levels in which the walk's raggedness makes no difference."""
    tops = highest(run.layout.chains[0], run.monotone)
    allowed = (record[0], record[1] + 1e-10 * abs(record[1]))
    stretches = [(0, len(thresholds))]
    for _ in range(min(60, run.steps // 20)):
        if not stretches:
            return
        low, high = stretches.pop(0)
        flat = thresholds.copy()
        flat[low:high] = np.minimum(np.sort(flat[low:high])[(high - low) // 2], tops[low:high])
        rank = rank_means(program, [each.means(each.threshold_matrix(flat)) for each in run.layout.chains])
        if rank[:2] <= allowed:
            thresholds[:], record[:] = flat, rank
        elif high - low > 3:
            stretches += [(low, (low + high) // 2), ((low + high) // 2, high)]
