"""Branch and bound on thresholds, for one scheme that must serve several scenarios or hidden states.

A node is a layout with a range for each threshold. That fixes the entries below and above the ranges. On the
rest, each scenario and each hidden state may still act as suits it, so `relaxations` gives a bound. A branch
puts one entry on either side of its row's threshold; with monotone thresholds that binds the earlier or the
later rows too.

To first order, forbidding an action costs its frequency times its advantage. The branch is taken where the
product of that cost for its two sides is largest. The node with the lowest bound is opened next, in any
layout.
"""

from __future__ import annotations

import heapq
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from queuewright.models.numerics.arrays import Array
from queuewright.optimize.execution.executor import Stopped
from queuewright.optimize.families.jump.bound.relaxations import Relaxed, ScenarioRelaxation
from queuewright.optimize.families.jump.bound.scan import Scan
from queuewright.optimize.families.jump.checkpoints import Checkpoint
from queuewright.optimize.families.jump.instructions import Instructions, assemble, rank_matrix
from queuewright.optimize.families.jump.layouts import Layout
from queuewright.optimize.families.jump.schemes import BestScheme, SchemeSearch
from queuewright.optimize.families.jump.thresholds.shapes import highest
from queuewright.optimize.families.jump.thresholds.tidying import COUNTED, tidy

# The limit on the work, in states solved: some ten seconds.
WORK = 2.4e9
# Where states are hidden, the bound is close to begin with and rises slowly, so it gets this share of that.
HIDDEN_SHARE = 0.35
# What choosing a branch or judging a design costs besides its solves, in the same unit.
NODE_OVERHEAD = 20_000
# A node is dropped if its bound is this close to the best design, which is half of what counts as optimal.
CLOSED = 5e-7
# A node is solved to this share of its distance from the best design, and at least as well as ROUGHEST.
ACCURACY, ROUGHEST = 0.1, 0.01
# The thresholds that most of a node's scenarios favour are tried as a design at one node in this many.
TRY_EVERY = 16


@dataclass(order=True)
class Branch:
    """A node: in the layout with this number, each threshold lies from `low` to `high`.

    `relaxed` holds its scenarios, or at first its parent's. It is empty in a root that has not been solved.
    """

    bound: float
    serial: int
    layout: int = field(compare=False)
    low: Array = field(compare=False)
    high: Array = field(compare=False)
    relaxed: list[Relaxed] = field(compare=False, default_factory=list)


class Branched(NamedTuple):
    """The lowest bound left, and the layout and thresholds of a better design if one was met."""

    lowest: float
    layout: int | None
    thresholds: list[int]


class _Tree:
    def __init__(self, solver: SchemeSearch, scan: Scan, layouts: Sequence[Layout]) -> None:
        self._scan, self._layouts, self._target, self._monotone = (
            scan,
            layouts,
            solver.target,
            solver.monotone,
        )
        self._checkpoint = Checkpoint(solver.search.executor)
        self._relaxations: dict[int, list[ScenarioRelaxation]] = {}
        self._programs: dict[int, Instructions] = {}
        self._serial, self._work = itertools.count(), 0.0
        self._best = solver.incumbent
        self.better: BestScheme | None = None  # a design that beats the solver's
        open_layouts = scan.open(self._best)
        # The lowest bound among the layouts and nodes that are done with.
        self._dropped = float(np.delete(scan.lower, open_layouts).min(initial=math.inf))
        self._open: list[Branch] = []
        for k in open_layouts:
            high = highest(layouts[k].chains[0], solver.monotone)
            self._open.append(
                Branch(float(scan.lower[k]), next(self._serial), k, np.full(len(high), -1), high)
            )

    @property
    def _cutoff(self) -> float:
        return self._best - CLOSED * abs(self._best) if self._best < math.inf else math.inf

    def run(self) -> Branched:
        limit = WORK * (HIDDEN_SHARE if self._layouts[0].hidden else 1)
        while self._open and self._open[0].bound < self._cutoff and self._work < limit:
            node = heapq.heappop(self._open)
            for child in self._children(node) if node.relaxed else [node]:
                self._solve(child)
                if child.bound < self._cutoff:
                    heapq.heappush(self._open, child)
                else:
                    self._dropped = min(self._dropped, child.bound)
        lowest = min(self._best, self._dropped, self._open[0].bound if self._open else math.inf)
        if self.better is None:
            return Branched(lowest, None, [])
        return Branched(lowest, self._layouts.index(self.better.layout), self.better.scheme["thresholds"])

    def _spend(self, work: float) -> None:
        self._checkpoint.before(work)
        self._work += work

    def _relaxations_of(self, index: int) -> list[ScenarioRelaxation]:
        if index not in self._relaxations:
            chains = self._layouts[index].chains
            weights = self._target.shares or [1.0] * len(chains)
            self._relaxations[index] = [
                ScenarioRelaxation(chain, programme, weight, self._checkpoint)
                for chain, programme, weight in zip(
                    chains, self._scan.programmes[index], weights, strict=True
                )
            ]
        return self._relaxations[index]

    def _solve(self, node: Branch) -> None:
        """Raise the node's bound, solving again each scenario whose mixture the new ranges forbid."""
        relaxations, chain = self._relaxations_of(node.layout), self._layouts[node.layout].chains[0]
        jumps, may_jump = chain.threshold_matrix(node.low) > 0, chain.threshold_matrix(node.high) > 0
        is_root = not node.relaxed
        node.relaxed = [each.root() for each in relaxations] if is_root else list(node.relaxed)
        distance = (self._best - node.bound) / max(abs(self._best), 1e-200) if self._best < math.inf else 0.01
        accuracy = min(max(ACCURACY * distance, CLOSED / 8), ROUGHEST)
        for k, relaxation in enumerate(relaxations):
            known = node.relaxed[k]
            forbidden = known.jumping[~may_jump].any() or known.staying[jumps].any()
            if is_root or forbidden or known.accuracy > 10 * accuracy:
                cutoff, before = self._cutoff_in(k, [each.lower for each in node.relaxed]), relaxation.work
                node.relaxed[k] = relaxation.solve(known, jumps, may_jump & ~jumps, cutoff, accuracy)
                self._work += relaxation.work - before + NODE_OVERHEAD
                node.bound = max(node.bound, self._target.joined([each.lower for each in node.relaxed]))
                if node.bound >= self._cutoff:
                    return

    def _cutoff_in(self, scenario: int, lowers: list[float]) -> float:
        """The bound in one scenario that rules the node out, given the others'."""
        shares = self._target.shares
        if shares is None:
            return self._cutoff
        if not shares[scenario]:
            return math.inf
        others = sum(share * lowers[k] for k, share in enumerate(shares) if share and k != scenario)
        return (self._cutoff - others) / shares[scenario]

    def _children(self, node: Branch) -> list[Branch]:
        self._spend(NODE_OVERHEAD)
        low, high = node.low, node.high
        jumping = np.sum([each.jumping[: len(low)] for each in node.relaxed], axis=0)
        staying = np.sum([each.staying[: len(low)] for each in node.relaxed], axis=0)
        lengths = np.arange(jumping.shape[1])
        free = (low[:, None] < lengths) & (lengths <= high[:, None])
        # What it costs to put the threshold below each entry, and at it or above.
        below, above = np.cumsum((jumping * free)[:, ::-1], 1)[:, ::-1], np.cumsum(staying * free, 1)
        if self._monotone:
            below, above = np.cumsum(below, 0), np.cumsum(above[::-1], 0)[::-1]
        merit = np.sqrt(below) * np.sqrt(above) * free
        row, entry = divmod(int(merit.argmax()), len(lengths))
        all_agree = merit[row, entry] < CLOSED / 100
        if all_agree or node.serial % TRY_EVERY == 0:
            favoured = low + (free & (below > above)).sum(1)
            self._try(node.layout, np.maximum.accumulate(favoured) if self._monotone else favoured)
        if not free.any():
            return []
        if not merit[row, entry] > 0:  # halve the widest range instead
            row = int((high - low).argmax())
            entry = (low[row] + high[row] + 1) // 2
        earlier = slice(0 if self._monotone else row, row + 1)
        later = slice(row, None if self._monotone else row + 1)
        lowered_high, raised_low = high.copy(), low.copy()
        lowered_high[earlier] = np.minimum(high[earlier], entry - 1)
        raised_low[later] = np.maximum(low[later], entry)
        return [
            Branch(node.bound, next(self._serial), node.layout, low, lowered_high, node.relaxed),
            Branch(node.bound, next(self._serial), node.layout, raised_low, high, node.relaxed),
        ]

    def _try(self, index: int, thresholds: Array) -> None:
        """Keep these thresholds if they are the best design so far."""
        layout = self._layouts[index]
        if index not in self._programs:
            self._programs[index] = assemble(layout, self._target)
        a = layout.chains[0].threshold_matrix(thresholds)
        rank = rank_matrix(layout, self._programs[index], a, self._checkpoint)
        self._work += layout.cost + NODE_OVERHEAD
        if not rank.broken and rank.score < self._best:
            self._best, self.better = (
                rank.score,
                BestScheme(layout, rank, {"thresholds": thresholds.tolist()}),
            )


def branch_and_bound(solver: SchemeSearch, scan: Scan, layouts: Sequence[Layout]) -> float:
    """A score that no thresholds of these layouts beat. A better design that turns up goes to the solver."""
    executor, tree = solver.search.executor, _Tree(solver, scan, layouts)
    inputs = layouts, solver.target, solver.form, solver.incumbent, scan.lower
    try:
        branched = executor.kept(tree.run, inputs)
        if branched.layout is not None:
            layout, thresholds = layouts[branched.layout], np.array(branched.thresholds)
            program = assemble(layout, solver.target)
            neat, rank = tidy(layout, program, thresholds, 4 * len(thresholds), COUNTED, Checkpoint(executor))
            solver.note([BestScheme(layout, rank, {"thresholds": neat.tolist()})])
    except (Stopped, KeyboardInterrupt):
        solver.note_unfinished([tree.better] if tree.better else [])
        raise
    return branched.lowest
