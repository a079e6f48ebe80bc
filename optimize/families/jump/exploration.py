"""Which layouts to give to the inner searches: by their bounds, or else by pattern search."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from queuewright.optimize.candidates import Candidate
from queuewright.optimize.families.jump.bound.scan import DRAWN_TIE, TIE, Scan
from queuewright.optimize.families.jump.layouts import Layout, layout_key
from queuewright.optimize.families.jump.rivals import RANDOMIZED
from queuewright.optimize.families.jump.schemes import FrontDesign, SchemeSearch
from queuewright.optimize.space.designs import Point

# How many layouts get a short run.
VISITS = 28
# Layouts of more than HEAVY states each get fewer visits, and none is solved just for its starts.
HEAVY, HEAVY_VISITS = 12_000, 14
# While nothing is feasible: layouts tried at one value of the bound before the next, dearer value.
VISITS_PER_BOUND = 4
# The best matrices that are rounded to thresholds, or refined for all scenarios at once.
ROUNDED = 4
# Above this many states in a layout, gradients take seconds before they give any thresholds.
SLOW_GRADIENTS = 1e6
# The layouts with the lowest bounds that are searched for randomized thresholds, which come close to those.
RANDOMIZED_LAYOUTS = 4
# States that a pattern search may solve: about half a minute.
PATTERN_SEARCH_WORK = 8e9
# The final runs are skipped once the best design is within this many ties of the bound.
CLOSE_ENOUGH = 5


class Hint(NamedTuple):
    """A layout's point, and thresholds that did well there."""

    point: Point
    thresholds: Sequence[int]


# Thresholds that are worth a try, by the number of their layout.
PlacedHints = Sequence[tuple[int, Sequence[int]]]


def best_hints(
    designs: Sequence[Candidate | FrontDesign], count: int, axis: int = 0, cap: float | None = None
) -> list[Hint]:
    """The layouts and thresholds of the best designs for objective `axis`, with the other under `cap`."""

    def rank(design: Candidate | FrontDesign) -> tuple[float, float, float]:
        over = 0.0 if cap is None else max(0.0, design.scores[1 - axis] - cap)
        return design.violation if isinstance(design, Candidate) else 0.0, over, design.scores[axis]

    hints: dict[str, Hint] = {}
    for point in (each.point for each in sorted(designs, key=rank)):
        thresholds = (point["jump"] or {}).get("thresholds")
        if thresholds and len(hints) < count:
            hints.setdefault(layout_key(point), Hint(point | {"jump": None}, thresholds))
    return list(hints.values())


def search_layouts(
    solver: SchemeSearch, layouts: Sequence[Layout], hints: Sequence[Hint], scan: Scan | None = None
) -> tuple[Scan | None, bool]:
    """Search the layouts, or with none, those that a pattern search finds.

    Returns their bounds if there are layouts, and whether the search covered every scheme.
    """
    if not layouts and solver.form == RANDOMIZED:
        problem = solver.search.problem
        solver.randomize(
            [Layout.at(problem, each.point) for each in hints], [each.thresholds for each in hints]
        )
        return None, False
    if not layouts:
        pattern_search(solver, hints or [Hint(solver.search.problem.space.without("jump").start, [-1])])
        return None, False
    index_of = {each.key: k for k, each in enumerate(layouts)}
    keyed = [(layout_key(point), thresholds) for point, thresholds in hints]
    placed = [(index_of[key], thresholds) for key, thresholds in keyed if key in index_of]
    if scan is None:
        first = placed[0][0] if placed and not solver.thorough else None
        tie = DRAWN_TIE if solver.front else TIE
        scan = Scan(solver.search, layouts, solver.target, first, solver.effort**2, tie)
    return scan, _search_by_bounds(solver, scan, layouts, placed)


def _search_by_bounds(
    solver: SchemeSearch, scan: Scan, layouts: Sequence[Layout], hints: PlacedHints
) -> bool:
    """Search the layouts that their bounds leave open. Returns whether no better scheme can exist."""
    first = scan.best()
    if scan.bound == math.inf:
        return True
    if solver.form == RANDOMIZED:
        _search_randomized(solver, scan, layouts, hints)
        return False
    if layouts[0].hidden and solver.form != "simple":
        if first is not None and solver.form != "matrix" and layouts[first].cost > SLOW_GRADIENTS:
            _record_first_designs(solver, layouts[first], scan.solved[first][0].starts)
        return _search_hidden(solver, scan, layouts, hints)
    if solver.form == "matrix":
        _search_matrices(solver, scan, layouts, hints, first)
        return False
    _Visits(solver, scan, layouts, hints).run()
    if solver.thorough and solver.exhaust(_still_open(solver, scan, layouts)):
        return True
    _finals(solver, scan)
    may_count = solver.thorough or solver.form == "simple"
    return may_count and solver.exhaust(_still_open(solver, scan, layouts))


def _record_first_designs(solver: SchemeSearch, layout: Layout, starts: Sequence[Sequence[int]]) -> None:
    """Judge the thresholds near the bound's matrices, so that a search that is stopped has them to show."""
    if solver.record:
        lists = (sorted(each) if solver.monotone else list(each) for each in starts)
        solver.search.evaluate([solver.written(layout, {"thresholds": each}) for each in lists])


def _still_open(solver: SchemeSearch, scan: Scan, layouts: Sequence[Layout]) -> list[Layout]:
    """The layouts that might hold a better design than the solver has, lowest bound first."""
    return [layouts[k] for k in scan.open(solver.incumbent)]


def _finals(solver: SchemeSearch, scan: Scan) -> None:
    bound = scan.bound
    solver.finals(bound + CLOSE_ENOUGH * scan.tie * abs(bound) if math.isfinite(bound) else -math.inf)


def _search_matrices(
    solver: SchemeSearch, scan: Scan, layouts: Sequence[Layout], hints: PlacedHints, first: int | None
) -> None:
    """`first` is the layout with the lowest bound. If a matrix attains that, the search is done."""
    if first is not None:
        solver.solve_matrices([layouts[first]], scan.starts(first)[:2])
        if scan.is_exact(first) and solver.incumbent < math.inf:
            return
    _Visits(solver, scan, layouts, hints).run()
    _finals(solver, scan)
    promising = [each.layout for each in solver.leaders[:2]] + _still_open(solver, scan, layouts)[:2]
    solver.solve_matrices(list({each.key: each for each in promising}.values()))
    if len(layouts[0].chains) > 1:
        solver.descend_matrices([each.layout for each in solver.leaders[:ROUNDED]])
    unsettled = _still_open(solver, scan, layouts)
    keys = {each.key for each in unsettled}
    solver.refine_matrices([each.layout for each in solver.leaders if each.layout.key in keys] + unsettled)


def _search_randomized(
    solver: SchemeSearch, scan: Scan, layouts: Sequence[Layout], hints: PlacedHints
) -> None:
    """The layout of the first hint, and then those with the lowest bounds, as long as those leave room."""
    hinted = dict(hints)
    tried: list[int] = []
    batch = [k for k, _ in hints[:1]]
    for _ in range(max(1, round(RANDOMIZED_LAYOUTS * solver.effort))):
        lowest = scan.best(solver.incumbent, tried)
        if lowest is not None and lowest not in batch:
            batch.append(lowest)
        if not batch:
            return
        starts = [hinted.get(k) or next(iter(scan.starts(k)), [-1]) for k in batch]
        solver.randomize([layouts[k] for k in batch], starts)
        tried, batch = tried + batch, []


def _search_hidden(solver: SchemeSearch, scan: Scan, layouts: Sequence[Layout], hints: PlacedHints) -> bool:
    """Gradients find each layout's best matrix far sooner than annealing finds thresholds, so they lead."""
    if solver.form == "matrix":
        _Visits(solver, scan, layouts, hints).run()
        solver.descend_matrices([each.layout for each in solver.leaders[: round(2 * solver.effort)]])
        return False
    matrices = SchemeSearch(solver.search, solver.target, "matrix", solver.effort, record=False)
    _Visits(matrices, scan, layouts, hints).run()
    hinted = {layouts[k].key: thresholds for k, thresholds in hints}
    solver.round_matrices(matrices.leaders[: max(1, round(ROUNDED * solver.effort))], hinted)
    if solver.incumbent == math.inf or not any(solver.target.score.leaves("metric")):
        _Visits(solver, scan, layouts, hints).run()
    _finals(solver, scan)
    return solver.thorough and solver.exhaust(_still_open(solver, scan, layouts))


class _Visits:
    """Short runs: on the lowest bounds, then across the open layouts, then around the leaders."""

    def __init__(
        self, solver: SchemeSearch, scan: Scan, layouts: Sequence[Layout], hints: PlacedHints
    ) -> None:
        self._solver, self._scan, self._layouts, self._hints = solver, scan, layouts, hints
        self._heavy = np.median([each.cost for each in layouts]) > HEAVY
        self._left = max(4, round((HEAVY_VISITS if self._heavy else VISITS) * solver.effort))
        self._tried: set[int] = set()

    def run(self) -> None:
        lowest, hinted = self._lowest(1), [k for k, _ in self._hints]
        if self._solver.front:  # one after the other, since the first run may rule a hint's layout out
            self._visit(lowest)
            self._visit(hinted)
        else:
            self._visit(lowest + hinted)
        self._climb()
        if self._solver.thorough:
            # A third of the visits that are left are spread evenly over the open layouts.
            still = sorted(self._open())
            spread = np.linspace(0, len(still) - 1, min(len(still), self._left // 3) + 2).round().astype(int)
            self._visit(self._lowest(0 if self._heavy else 2) + [still[k] for k in spread[1:-1]])
        self._circle()

    def _open(self) -> set[int]:
        return set(self._scan.open(self._solver.incumbent)) - self._tried

    def _lowest(self, count: int) -> list[int]:
        """Up to so many open layouts that have not been tried, with the lowest bounds."""
        chosen: list[int] = []
        for _ in range(count):
            best = self._scan.best(self._solver.incumbent, [*self._tried, *chosen])
            if best is None:
                break
            chosen.append(best)
        return chosen

    def _visit(self, indexes: Sequence[int]) -> None:
        solver, scan = self._solver, self._scan
        fresh = [k for k in dict.fromkeys(indexes) if k not in self._tried][: self._left]
        self._tried.update(fresh)
        self._left -= len(fresh)
        # A layout's own bound gives better starts than its neighbour's, but along a front it does not pay.
        if not self._heavy and solver.form != "simple" and not solver.front:
            scan.solve(fresh, solver.incumbent)
        fresh = [k for k in fresh if scan.lower[k] < scan.beaten(solver.incumbent)]
        if solver.form == "matrix" and self._layouts[0].hidden:
            solver.descend_matrices([self._layouts[k] for k in fresh])
            return
        starts = [scan.starts(k) + [thresholds for at, thresholds in self._hints if at == k] for k in fresh]
        solver.anneal([self._layouts[k] for k in fresh], starts, [scan.relative_prices(k) for k in fresh])

    def _climb(self) -> None:
        """Until something is feasible, work upwards through the bounds, a few layouts for each value."""
        lower = self._scan.lower
        while self._solver.incumbent == math.inf and self._left > 2:
            batch = self._lowest(2)
            if not batch:
                return
            self._visit(batch)
            level = lower[batch[-1]]
            if sum(lower[k] == level for k in self._tried) >= VISITS_PER_BOUND:
                if not np.any(np.isfinite(lower) & (lower > level)):
                    return
                self._tried.update(np.flatnonzero(lower == level).tolist())
                self._left += 2

    def _circle(self) -> None:
        """Visit the neighbours of the leaders, at a distance that halves each time."""
        solver = self._solver
        index_of = {each.key: k for k, each in enumerate(self._layouts)}
        space = solver.search.problem.space.without("jump")
        reach = min(64, max(1, len(self._layouts) // 24)) if solver.thorough else 1
        while self._left > 0 and solver.found:
            still = self._open()
            leaders = solver.leaders[: 2 if solver.thorough and not self._heavy else 1]
            near = [
                index_of.get(layout_key(p), -1)
                for each in leaders
                for p in space.neighbours(each.layout.point, reach)[::-1]
            ]
            batch = [k for k in near if k in still][: 2 if self._heavy else 4]
            if not batch and reach == 1:
                batch = [] if self._heavy else self._lowest(2)
                if not batch:
                    return
            self._visit(batch)
            reach = max(1, reach // 2)


def pattern_search(solver: SchemeSearch, starts: Sequence[tuple[Point, Sequence[int]]]) -> None:
    """A pattern search over layouts from `starts`, which come with thresholds. It proves nothing."""
    problem = solver.search.problem
    space = problem.space.without("jump")

    def improves(points: Sequence[Point], given: Sequence[Sequence[int]] = ()) -> bool:
        """Search the layouts at these points, from the `given` thresholds. Returns whether one leads."""
        before = solver.leaders[:1]
        by_key = {layout_key(point): point for point in points}
        layouts = [Layout.at(problem, point) for key, point in by_key.items() if key not in solver.found]
        if solver.form == "matrix" and len(problem.shares) == 1:
            solver.solve_matrices(layouts)
        else:
            solver.anneal(layouts, [given] * len(layouts), length=0.4)
        return solver.leaders[:1] != before

    improves([point | {"jump": None} for point, _ in starts], [thresholds for _, thresholds in starts])
    # Real values move by `step`, as a share of their range, and whole numbers by `reach`.
    step, reach = 0.1, 4
    for _ in range(int(80 * solver.effort)):
        if solver.work > PATTERN_SEARCH_WORK * solver.effort:
            break
        point = solver.leaders[0].layout.point
        unit = np.array(space.to_unit(point))
        shifted = [
            space.from_unit(point, unit + sign * step * axis)
            for axis in np.eye(len(unit))
            for sign in (-1, 1)
        ]
        if improves(shifted) or improves(space.neighbours(point, reach)):
            continue
        # At middling steps, also try moving a real value and a whole number together.
        if 0.002 < step < 0.03 and improves([near for each in shifted for near in space.neighbours(each, 1)]):
            continue
        step, reach = step / 2.5, max(1, reach // 2)
        if step < 1e-5 or not space.free:
            break
    if solver.form != "matrix":
        solver.finals()
    else:
        solver.refine_matrices([each.layout for each in solver.leaders[:1]])
