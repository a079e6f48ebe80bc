"""One run of the threshold search, as a task whose result can be stored."""

from __future__ import annotations

import contextlib
import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from queuewright.models.errors import SolveError
from queuewright.models.numerics.arrays import Array
from queuewright.optimize.families.jump.checkpoints import Checkpoint
from queuewright.optimize.families.jump.instructions import EXCESSES, Rank, assemble, matrix_outputs
from queuewright.optimize.families.jump.layouts import Layout
from queuewright.optimize.families.jump.targets import Target
from queuewright.optimize.families.jump.thresholds.annealing import Energy
from queuewright.optimize.families.jump.thresholds.archive import (
    BEST,
    best_rank,
    empty_archive,
    front_of,
    keep,
)
from queuewright.optimize.families.jump.thresholds.rules import rule_grid
from queuewright.optimize.families.jump.thresholds.shapes import as_starts
from queuewright.optimize.families.jump.thresholds.tidying import COUNTED, SEARCHED, tidy
from queuewright.optimize.families.jump.thresholds.walks import ThresholdWalk
from queuewright.optimize.fronts import Axes
from queuewright.optimize.goals.expressions import Node

# The last temperature as a share of the first, at which the walk hardly moves any more.
COOLING = 0.05
# How far a price may move in one run (as a logarithm), and at most in one step.
ADAPTATION, FASTEST_ADAPTATION = 20, 0.01
# Tidying may add one solve for this many steps of annealing.
STEPS_PER_TIDYING = 20


@dataclass(frozen=True)
class ThresholdRun:
    """`steps` of annealing from the best of `starts`; with 0 steps, every threshold list instead.

    Attributes
    ----------
    heat : the first temperature, as a share of the score.
    prices : for each limit, the share of the score that it costs for each share of its size.
    front : two scores and their axes. The best design in each slice across them is returned too.
    rules : whether the simple rules are judged instead: all, or about `steps` of them on ever finer grids.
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


def run_thresholds(run: ThresholdRun, checkpoint: Checkpoint | None = None) -> BestThresholds:
    checkpoint = checkpoint or Checkpoint()
    runner = _Runner(run, checkpoint)
    try:
        if run.rules:
            runner.try_rules()
        elif run.steps:
            runner.anneal()
        else:
            runner.count_through()
    finally:
        checkpoint.best_so_far = result = runner.result()
    return result


class _Runner:
    def __init__(self, run: ThresholdRun, checkpoint: Checkpoint) -> None:
        self._run, self._checkpoint, self._chain = run, checkpoint, run.layout.chains[0]
        scores, axes = run.front or ((), None)
        self._program = assemble(run.layout, run.target, scores)
        self._archive = empty_archive(self._chain.matrix_shape[0], len(run.target.limits), axes)
        count = len(self._program.outputs) - EXCESSES
        prices = run.prices if len(run.prices) == count else [1.0] * count
        self._prices = np.maximum(np.array(prices, float), run.heat / 10)
        self._rules_judged: set[bytes] = set()

    @functools.cached_property
    def _walk(self) -> ThresholdWalk:
        run = self._run
        return ThresholdWalk(run.layout, self._program, run.monotone, self._archive, self._checkpoint.before)

    @property
    def _best(self) -> Array:
        return self._archive.thresholds[BEST]

    def result(self) -> BestThresholds:
        archive = self._archive
        return BestThresholds(
            self._best.tolist(), best_rank(archive), self._prices.tolist(), front_of(archive)
        )

    def try_rules(self) -> None:
        chain, steps = self._chain, self._run.steps
        stride = max(1, round(math.sqrt(len(self._best) * chain.shape[1] / steps))) if steps else 1
        if stride > 1:
            # Coarser parts of the grid come first, so that a run that is stopped has looked everywhere.
            self._judge_rules(rule_grid(chain, 4 * stride))
            self._judge_rules(rule_grid(chain, 2 * stride))
        self._judge_rules(rule_grid(chain, stride))
        while stride > 1:
            stride = (stride + 1) // 2
            self._judge_rules(rule_grid(chain, stride, self._best))

    def _judge_rules(self, lists: Array) -> None:
        layout = self._run.layout
        if not layout.by_levels:
            self._walk.judge(lists)
            return
        # Beside the level solver a loop in Python costs little, and it spares compiling that solver again.
        for thresholds in lists:
            if thresholds.tobytes() not in self._rules_judged:
                self._rules_judged.add(thresholds.tobytes())
                a = self._chain.threshold_matrix(thresholds)
                with contextlib.suppress(SolveError):  # as in the compiled loop, such a rule is passed over
                    keep(
                        matrix_outputs(layout, self._program, a, self._checkpoint), thresholds, self._archive
                    )

    def count_through(self) -> None:
        self._walk.count_through()
        self._tidy(4 * len(self._best), COUNTED)

    def anneal(self) -> None:
        run = self._run
        starts = as_starts(run.starts, self._chain, run.monotone)
        adaptation = min(FASTEST_ADAPTATION, ADAPTATION / run.steps)
        settings = Energy(1.0, run.target.logarithmic, COOLING, self._prices, adaptation)
        generator = np.random.default_rng(list(run.seed))
        # A walk of one step tells the size of the score, and which levels matter.
        self._walk.anneal(starts, 1, np.arange(len(self._best)), settings, run.heat, generator)
        size = abs(best_rank(self._archive).score)
        settings = settings._replace(
            unit=size if 0 < size < math.inf else 1.0, cooling=COOLING ** (1 / run.steps)
        )
        self._walk.anneal(starts, run.steps, self._level_picks(), settings, run.heat, generator)
        self._tidy(run.steps // STEPS_PER_TIDYING, SEARCHED)

    def _level_picks(self) -> Array:
        """The levels, repeated by how much they matter: all evenly, the likely ones, and the nearly full."""
        chain, count = self._chain, len(self._best)
        self._checkpoint.before(chain.cost)
        _, p = chain.distribution(chain.threshold_matrix(self._best))
        likely = np.sqrt(p.sum(1)[:count]) + 1e-300
        late = 1 / np.arange(count, 0, -1.0)
        shares = 0.4 / count + 0.4 * likely / likely.sum() + 0.2 * late / late.sum()
        return np.repeat(np.arange(count), np.ceil(shares * 20 * count).astype(int))

    def _tidy(self, tries: int, share: float) -> None:
        archive = self._archive
        if math.isfinite(best_rank(archive).broken):
            neat, rank = tidy(self._run.layout, self._program, self._best, tries, share, self._checkpoint)
            archive.thresholds[BEST], archive.records[BEST] = neat, rank
