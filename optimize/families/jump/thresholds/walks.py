"""Running the compiled loop of `annealing` on one layout, in pieces between which it can be stopped."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import cast

import numpy as np

from queuewright.models.jump.exact.elimination import level_scratch
from queuewright.models.jump.exact.level_chain import LevelChain
from queuewright.models.jump.exact.level_graph import empty_factors
from queuewright.models.jump.exact.rates import PhaseRates
from queuewright.models.numerics.arrays import Array
from queuewright.optimize.families.jump.checkpoints import PIECE
from queuewright.optimize.families.jump.instructions import EXCESSES, Instructions
from queuewright.optimize.families.jump.layouts import Layout
from queuewright.optimize.families.jump.thresholds.annealing import (
    ANNEALING,
    COUNTING,
    GIVEN,
    REMEMBERED,
    UNSOLVED,
    Energy,
    LevelChains,
    Moves,
    PlainChains,
    WalkState,
    explore,
)
from queuewright.optimize.families.jump.thresholds.archive import Archive
from queuewright.optimize.families.jump.thresholds.moves import UNIFORMS
from queuewright.optimize.families.jump.thresholds.shapes import count_schemes, highest

# What a step costs besides its solves, in states solved.
STEP_OVERHEAD = 100


def _plain_chains(layout: Layout) -> PlainChains:
    chain, scenarios = layout.chains[0], len(layout.chains)
    loads = np.array([(each.rates.high, each.rates.low) for each in layout.chains])
    pivots, p = np.zeros((scenarios, *chain.shape)), np.zeros((scenarios, *chain.shape))
    weight, sums = level_scratch(scenarios, chain.shape[0])
    return PlainChains(loads, chain.servers, pivots, p, weight, sums, np.empty(chain.shape[0]))


def _level_chains(layout: Layout) -> LevelChains:
    chains = cast(tuple[LevelChain, ...], layout.chains)
    by_array = zip(*(each.phase_rates for each in chains), strict=True)
    graph = chains[0].graph
    return LevelChains(graph, PhaseRates(*map(np.array, by_array)), empty_factors(graph))


class ThresholdWalk:
    """Judges lists of one layout, and keeps the best in `archive`. Lists that it has met are looked up.

    `before` is called with the work of each piece, and may raise to stop the walk.
    """

    def __init__(
        self,
        layout: Layout,
        program: Instructions,
        monotone: bool,
        archive: Archive,
        before: Callable[[float], None],
    ) -> None:
        self._layout, self._program, self._archive, self._before = layout, program, archive, before
        chain, outputs = layout.chains[0], len(program.outputs)
        self._by_levels = _level_chains(layout) if layout.by_levels else None
        self._one_server = _plain_chains(layout) if not layout.by_levels and chain.servers == 1 else None
        self._several_servers = _plain_chains(layout) if not layout.by_levels and chain.servers > 1 else None
        tops = highest(chain, monotone)
        levels = len(tops)
        no_lists, no_uniforms = np.empty((0, levels), np.int64), np.empty((0, UNIFORMS))
        self._moves = Moves(tops, monotone, no_lists, no_uniforms, np.arange(levels))
        self._state = WalkState(
            t=np.empty(levels, np.int64),
            values=np.empty(outputs),
            current=np.full(levels, -1),
            current_values=np.empty(outputs),
            solved=np.full(levels, UNSOLVED),
            a=np.zeros(chain.shape),
            common=chain.common,
            hashes=np.zeros(REMEMBERED, np.int64),
            remembered=np.empty((REMEMBERED, outputs)),
        )
        # The energy matters only to `anneal`, which sets it afresh.
        self._settings = Energy(1.0, False, 1.0, np.ones(outputs - EXCESSES), 0.0)
        self._temperature, self._energy = 1.0, math.inf

    def judge(self, lists: Array) -> None:
        for piece in self._pieces(len(lists)):
            self._explore(GIVEN, len(piece), self._moves._replace(given=lists[piece.start : piece.stop]))

    def count_through(self) -> None:
        """Judge every list."""
        chain = self._layout.chains[0]
        first = np.full((1, len(self._moves.tops)), -1)
        self.judge(first)
        for piece in self._pieces(int(count_schemes(chain, self._moves.monotone)) - 1):
            self._explore(COUNTING, len(piece), self._moves)

    def anneal(
        self,
        starts: Array,
        steps: int,
        picks: Array,
        settings: Energy,
        temperature: float,
        generator: np.random.Generator,
    ) -> None:
        """Anneal from the start with the least energy. `picks` is as in `Moves`."""
        self._settings, self._temperature, self._energy = settings, temperature, math.inf
        self.judge(starts)
        for piece in self._pieces(steps):
            uniforms = generator.random((len(piece), UNIFORMS))
            self._explore(ANNEALING, len(piece), self._moves._replace(uniforms=uniforms, picks=picks))

    def _pieces(self, steps: int) -> Iterator[range]:
        step_work = self._layout.cost + STEP_OVERHEAD
        size = max(1, int(PIECE / step_work))
        for start in range(0, steps, size):
            piece = range(start, min(steps, start + size))
            self._before(len(piece) * step_work)
            yield piece

    def _explore(self, source: int, steps: int, moves: Moves) -> None:
        self._temperature, self._energy = explore(
            self._one_server,
            self._several_servers,
            self._by_levels,
            self._program,
            source,
            steps,
            moves,
            self._settings,
            self._temperature,
            self._energy,
            self._state,
            self._archive,
        )
