"""Branch and bound on thresholds, for one scheme that must serve several scenarios or hidden states.

A node is a layout with a range for each threshold. That fixes the entries below and above the ranges. On the
rest, each scenario and each hidden state may still act as suits it, so `nodes` gives a bound. A branch puts
one entry on either side of its row's threshold; with monotone thresholds that binds the earlier or the later
rows too.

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

from queuewright.models.jump.exact.chain import Chain
from queuewright.models.jump.exact.elimination import level_room
from queuewright.models.jump.exact.level_chain import LevelChain, as_levels
from queuewright.models.jump.exact.levels import workspace
from queuewright.models.jump.exact.means import MEANS, ONE
from queuewright.models.jump.exact.rewards import LEVEL_SUMS
from queuewright.models.numerics.arrays import Array
from queuewright.optimize.families.jump.bound.nodes import (
    FREE,
    MOST_COLUMNS,
    Columns,
    LevelRoom,
    NodeGoals,
    PlainRoom,
    bound_scenario,
)
from queuewright.optimize.families.jump.bound.programmes import UNIT, Programme
from queuewright.optimize.families.jump.bound.scan import Scan
from queuewright.optimize.families.jump.instructions import Instructions, assemble, rank_means
from queuewright.optimize.families.jump.layouts import Layout
from queuewright.optimize.families.jump.schemes import BestScheme, SchemeSearch
from queuewright.optimize.families.jump.thresholds.shapes import highest
from queuewright.optimize.families.jump.thresholds.tidying import COUNTED, tidy

# The work limit in states solved, some ten seconds, and what a call and a state cost besides their solves.
WORK, CALL_OVERHEAD, STATE_OVERHEAD = 2.4e9, 35_000, 20
# Where states are hidden, the bound is close to begin with and rises slowly, so it gets this share of that.
HIDDEN_SHARE = 0.35
# A node is dropped if its bound is this close to the best design, which is half of what counts as optimal.
CLOSED = 5e-7
# A node is solved to this share of its distance from the best design.
ACCURACY = 0.02
# A state that is left to chance has no advantage, so each gets this share of the mean one.
LEAST_ADVANTAGE = 0.01
# What a limit's relative excess is taken to cost in a scenario that has no score to price it by.
USUAL_PRICE = 0.2


class Relaxed(NamedTuple):
    """One scenario in a node: its bound, its mixture's policies, and by entry what jumping and staying are
    worth.
    """

    lower: float
    policies: Array
    stakes: Array
    accuracy: float = 0.0


@dataclass(order=True)
class Branch:
    """Each threshold lies from `low` to `high`. `relaxed` is empty until the node has been solved."""

    bound: float
    serial: int
    layout: int = field(compare=False)
    low: Array = field(compare=False)
    high: Array = field(compare=False)
    relaxed: list[Relaxed] = field(compare=False, default_factory=list)


class Branched(NamedTuple):
    """The lowest bound left, and the layout and thresholds of a better design if one was met."""

    lowest: float
    layout: int
    thresholds: list[int]


class _Relaxation:
    """Solves the nodes of one layout in one scenario. With no score to minimise, it minimises the excess."""

    def __init__(self, chain: Chain, programme: Programme, weight: float) -> None:
        self._chain, self._floor, self._weight = chain, programme.floor, weight
        self._rooms: tuple[PlainRoom | None, LevelRoom | None]
        if isinstance(chain, LevelChain) or chain.servers > 1:
            general = as_levels(chain)
            self._rooms = (
                None,
                LevelRoom(graph := general.graph, general.move_rates, general.loads, workspace(graph)),
            )
            self._cell, self.cost = np.repeat(graph.cell, general.phases), general.cost
        else:
            a, pivots, p, h = np.zeros((4, *chain.shape))
            shares, weights = np.zeros(len(a)), np.zeros((len(a), LEVEL_SUMS))
            self._rooms = PlainRoom(chain.rates, a, pivots, p, *level_room(len(a)), shares, weights, h), None
            self._cell, self.cost = np.arange(a.size), 2 * chain.cost
        x = chain.means(chain.pad(0.5))
        rows = [
            np.divide(row.form, max(row.unit * np.dot(row.per, x) or np.abs(row.form) @ x, 1e-200))
            for row in programme.rows
        ]
        self.scored = bool(programme.objective) and not programme.constant
        ratios = programme.objective if self.scored else [(row, UNIT[ONE]) for row in rows]
        self._forms = [np.array([each[k] for each in ratios]).reshape(-1, MEANS) for k in (0, 1)]
        self._forms.append(np.array(rows if self.scored else []).reshape(-1, MEANS))
        self.size = len(self._cell)

    def root(self) -> Relaxed:
        return Relaxed(
            self._floor,
            np.repeat(np.array([[1], [0]], np.int8), self.size, 1),
            np.zeros((2, *self._chain.shape)),
        )

    def solve(
        self, parent: Relaxed, fixed: Array, cutoff: float, accuracy: float, columns: Columns
    ) -> tuple[Relaxed, float]:
        """Also returns the work that it took."""
        if not len(self._forms[0]):
            return parent, 0.0
        limits = (cutoff, -math.inf, accuracy) if self.scored else (1e-12, 0.0, 1e-4)
        goals = NodeGoals(self._forms[0], self._forms[1], self._forms[2], *limits)
        lower, solves = bound_scenario(
            *self._rooms, fixed.ravel()[self._cell], parent.policies, goals, columns
        )
        work = solves * self.cost + CALL_OVERHEAD + STATE_OVERHEAD * self.size
        if not self.scored:
            lower = math.inf if lower > 0 else self._floor
        if lower >= cutoff or not len(used := np.flatnonzero(columns.weights > 0)):
            return parent._replace(lower=max(lower, parent.lower)), work
        policies, mass = columns.policies[used], columns.p[used] * columns.weights[used, None]
        stakes = np.nan_to_num(np.abs(columns.gains))
        stakes += LEAST_ADVANTAGE * (mass.sum(0) @ stakes) + 1e-30
        stakes *= self._weight / max(abs(lower), 1e-200) if self.scored and lower > -math.inf else USUAL_PRICE
        by_action = [
            np.bincount(self._cell, (mass * each).sum(0) * stakes, fixed.size)
            for each in (policies, 1 - policies)
        ]
        return Relaxed(
            max(lower, parent.lower),
            policies,
            np.reshape(by_action, (2, *fixed.shape)),
            accuracy * self.scored,
        ), work


class _Tree:
    def __init__(self, solver: SchemeSearch, scan: Scan, layouts: Sequence[Layout]) -> None:
        self._solver, self._scan, self._layouts, self._target = solver, scan, layouts, solver.target
        self._relaxations: dict[int, list[_Relaxation]] = {}
        self._columns: dict[int, Columns] = {}
        self._programs: dict[int, Instructions] = {}
        self._serial, self._work = itertools.count(), 0.0
        self._best, self._found = solver.incumbent, (-1, list[int]())
        self._dropped = float(np.delete(scan.lower, scan.open(self._best)).min(initial=math.inf))
        self._open = []
        for k in scan.open(self._best):
            tops = highest(layouts[k].chains[0], solver.monotone)
            self._open.append(
                Branch(float(scan.lower[k]), next(self._serial), k, np.full(len(tops), -1), tops)
            )

    @property
    def _cutoff(self) -> float:
        return self._best - CLOSED * abs(self._best) if self._best < math.inf else math.inf

    def run(self) -> Branched:
        limit = WORK * (HIDDEN_SHARE if self._layouts[0].hidden else 1)
        while self._open and self._open[0].bound < self._cutoff and self._work < limit:
            self._solver.search.executor.check()
            node = heapq.heappop(self._open)
            for child in self._children(node) if node.relaxed else [node]:
                self._solve(child)
                if child.bound < self._cutoff:
                    heapq.heappush(self._open, child)
                else:
                    self._dropped = min(self._dropped, child.bound)
        return Branched(
            min([self._best, self._dropped, *(each.bound for each in self._open[:1])]), *self._found
        )

    def _solve(self, node: Branch) -> None:
        layout, target = self._layouts[node.layout], self._target
        if node.layout not in self._relaxations:
            weights = target.shares or [1.0] * len(layout.chains)
            parts = zip(layout.chains, self._scan.programmes[node.layout], weights, strict=True)
            self._relaxations[node.layout] = list(itertools.starmap(_Relaxation, parts))
        relaxations, chain = self._relaxations[node.layout], layout.chains[0]
        if (size := relaxations[0].size) not in self._columns:
            room = (
                np.zeros((MOST_COLUMNS, size), np.int8),
                np.zeros((MOST_COLUMNS, size)),
                np.zeros((MOST_COLUMNS, MEANS)),
            )
            self._columns[size] = Columns(*room, np.zeros(MOST_COLUMNS), np.zeros(size))
        fixed, lengths = np.zeros(chain.shape, np.int8), np.arange(chain.shape[1])
        inside = lengths < np.minimum(node.high + 1, chain.room()[: len(node.high)])[:, None]
        fixed[: len(inside)] = np.where(lengths <= node.low[:, None], 1, FREE) * inside
        fresh, node.relaxed = not node.relaxed, list(node.relaxed) or [each.root() for each in relaxations]
        distance = (self._best - node.bound) / max(abs(self._best), 1e-200) if self._best < math.inf else 0.01
        accuracy = float(np.clip(ACCURACY * distance, CLOSED / 8, 1e-3))
        for k, relaxation in enumerate(relaxations):
            jumping, staying = node.relaxed[k].stakes
            stale = fresh or node.relaxed[k].accuracy > 10 * accuracy
            if stale or jumping[fixed == 0].any() or staying[fixed == 1].any():
                cutoff = self._cutoff_in(k, [each.lower for each in node.relaxed])
                node.relaxed[k], work = relaxation.solve(
                    node.relaxed[k], fixed, cutoff, accuracy, self._columns[size]
                )
                self._work += work
                node.bound = max(node.bound, target.joined([each.lower for each in node.relaxed]))
                if node.bound >= self._cutoff:
                    return

    def _cutoff_in(self, scenario: int, lowers: list[float]) -> float:
        """The bound in one scenario that rules the node out, given the others'."""
        shares = self._target.shares
        if shares is None:
            return self._cutoff
        others = sum(
            share * lower
            for k, (share, lower) in enumerate(zip(shares, lowers, strict=True))
            if share and k != scenario
        )
        return (self._cutoff - others) / shares[scenario] if shares[scenario] else math.inf

    def _children(self, node: Branch) -> list[Branch]:
        low, high, monotone = node.low, node.high, self._solver.monotone
        jumping, staying = sum(each.stakes for each in node.relaxed)[:, : len(low)]  # type: ignore[index]
        lengths = np.arange(jumping.shape[1])
        free = (low[:, None] < lengths) & (lengths <= high[:, None])
        # What it costs to put the threshold below each entry, and at it or above.
        below, above = np.cumsum((jumping * free)[:, ::-1], 1)[:, ::-1], np.cumsum(staying * free, 1)
        if monotone:
            below, above = np.cumsum(below, 0), np.cumsum(above[::-1], 0)[::-1]
        merit = np.sqrt(below) * np.sqrt(above) * free
        row, entry = divmod(int(merit.argmax()), len(lengths))
        self._work += CALL_OVERHEAD
        if merit[row, entry] < CLOSED / 100 or node.serial % 16 == 0:
            # All agree, or it is time to see whether the majority has a better design.
            thresholds = low + (free & (below > above)).sum(1)
            self._try(node.layout, np.maximum.accumulate(thresholds) if monotone else thresholds)
        if not free.any():
            return []
        if not merit[row, entry] > 0:
            row = int((high - low).argmax())
            entry = (low[row] + high[row] + 1) // 2
        lower_high, higher_low = high.copy(), low.copy()
        earlier, later = (slice(row + 1), slice(row, None)) if monotone else (slice(row, row + 1),) * 2
        lower_high[earlier], higher_low[later] = (
            np.minimum(high[earlier], entry - 1),
            np.maximum(low[later], entry),
        )
        ranges = (low, lower_high), (higher_low, high)
        return [Branch(node.bound, next(self._serial), node.layout, *each, node.relaxed) for each in ranges]

    def _try(self, index: int, thresholds: Array) -> None:
        layout = self._layouts[index]
        a = layout.chains[0].threshold_matrix(thresholds)
        rank = rank_means(self._program(index), [chain.means(a) for chain in layout.chains])
        self._work += layout.cost + CALL_OVERHEAD
        if not rank.broken and rank.score < self._best:
            self._best, self._found = rank.score, (index, thresholds.tolist())

    def _program(self, index: int) -> Instructions:
        if index not in self._programs:
            self._programs[index] = assemble(self._layouts[index], self._target)
        return self._programs[index]


def branch_and_bound(solver: SchemeSearch, scan: Scan, layouts: Sequence[Layout]) -> float:
    """A score that no thresholds of these layouts beat. A better design that turns up goes to the solver."""
    question = layouts, solver.target, solver.form, solver.incumbent, scan.lower
    lowest, index, thresholds = solver.search.executor.kept(_Tree(solver, scan, layouts).run, question)
    if index >= 0:
        program = assemble(layouts[index], solver.target)
        neat, rank = tidy(layouts[index], program, np.array(thresholds), 4 * len(thresholds), COUNTED)
        solver.note([BestScheme(layouts[index], rank, {"thresholds": neat.tolist()})])
    return lowest
