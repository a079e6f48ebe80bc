"""A Pareto front, traced by single-objective problems, the anchors, of which many are solved side by side.

With two objectives an anchor minimises one under a cap on the other, and annealing keeps the designs that it
meets on the way. With more, it minimises the largest weighted distance from the best of each.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from queuewright.optimize.candidates import Candidate
from queuewright.optimize.families.jump.bound.scan import DRAWN_TIE, WIDEST_TIE, Scan
from queuewright.optimize.families.jump.checkpoints import Checkpoint
from queuewright.optimize.families.jump.exploration import Hint, best_hints, search_layouts
from queuewright.optimize.families.jump.instructions import assemble
from queuewright.optimize.families.jump.layouts import Layout, layout_key
from queuewright.optimize.families.jump.rivals import RANDOMIZED
from queuewright.optimize.families.jump.schemes import MODERATE, QUICK, FrontDesign, SchemeSearch
from queuewright.optimize.families.jump.targets import Target
from queuewright.optimize.families.jump.thresholds.tidying import SEARCHED, tidy
from queuewright.optimize.fronts import (
    FRONT_DESIGNS,
    Axes,
    Gaps,
    alike_in_print,
    best_of,
    floors,
    nondominated,
    recommended,
    thin,
    thinned,
)
from queuewright.optimize.goals.expressions import Node, combine, difference, number, scale
from queuewright.optimize.search import Search
from queuewright.optimize.space.designs import Point

# By form: the caps in each wave, which starts from the designs of those before, and an anchor's effort.
# Annealing fills the stretches between anchors, and matrices do not. The bound is a poor guide to monotone
# thresholds, so they lean more on their neighbours and try more layouts.
WAVES = {
    "matrix": ((10, 20, 20, 10), QUICK),
    "monotone-thresholds": ((2, 4, 4, 6, 6, 8), 1.5 * QUICK),
    RANDOMIZED: ((10, 15, 15), QUICK),
}
USUAL_WAVES = (14, 16), QUICK
# Weightings solved for a front of three objectives or more.
DIRECTIONS = 30
# Past this many states over all layouts, or with layouts that must be sampled, a front gets fewer of both.
HEAVY_FRONT, HEAVY_WAVES, HEAVY_DIRECTIONS = 3e6, (0, 1, 1, 2, 2, 2), 6
# The points of a bounding curve that is worked out by itself, for a usual front and for a heavy one.
CURVE_POINTS, HEAVY_CURVE_POINTS = 24, 8


@dataclass(frozen=True)
class AnchorTask:
    """`front` is as in `SchemeSearch`."""

    target: Target
    form: str
    effort: float
    hints: Sequence[Hint]
    front: tuple[tuple[Node, ...], Axes] | None = None


class AnchorBound(NamedTuple):
    """A bound on an anchor's score, and whether some matrix attains it.

    The `score` is infinite if nothing meets the limits, and None if there is no bound to speak of.
    """

    score: float | None
    attained: bool


@dataclass(frozen=True)
class Anchor:
    """The answer to one task.

    Attributes
    ----------
    designs : the best of each layout that was tried, the best of all first.
    met : the designs that annealing met on the front.
    """

    designs: list[Point]
    met: list[FrontDesign]
    bound: AnchorBound


@dataclass
class Curve:
    """Bounds on one of two scores, each under a cap on the other."""

    _rows: list[tuple[float, float]] = field(default_factory=list)
    _attained: bool = True

    def add(self, axis: int, cap: float, bound: AnchorBound) -> None:
        """With score `axis` at most `cap`, the other is at least the bound.

        A bound of just 0 is that of a difference which can vanish, and says nothing.
        """
        if bound.score and math.isfinite(bound.score):
            self._rows.append((cap, bound.score) if axis == 0 else (bound.score, cap))
            self._attained &= bound.attained

    def rows(self) -> tuple[tuple[float, float], ...]:
        return tuple(sorted(self._rows, key=lambda row: (row[0], -row[1])))

    @property
    def meaning(self) -> str:
        if not self._rows:
            return ""
        return "the optimum over all jump matrices" if self._attained else "a bound on all jump matrices"


def _bound_of(scan: Scan | None) -> AnchorBound:
    if not scan or (scan.bound < math.inf and (scan.gave_up or not scan.programmes[0][0].objective)):
        return AnchorBound(None, False)
    lowest = scan.solved.get(int(scan.lower.argmin()))
    return AnchorBound(scan.bound, scan.is_exact(0) and (lowest is None or lowest[0].gap < WIDEST_TIE))


def solve_anchor(search: Search, layouts: Sequence[Layout], task: AnchorTask) -> Anchor:
    solver = SchemeSearch(search, task.target, task.form, task.effort, task.front, record=False)
    scan, _ = search_layouts(solver, layouts, task.hints)
    designs = [solver.written(each.layout, each.scheme) for each in solver.leaders]
    return Anchor(designs, _unbeaten(solver.archive), _bound_of(scan))


def bound_anchor(search: Search, layouts: Sequence[Layout], task: tuple[Target, int]) -> AnchorBound:
    """The bound alone for a target, starting from the layout with the given number."""
    target, first = task
    scan = Scan(search, layouts, target, first, QUICK**2, DRAWN_TIE)
    scan.best()
    return _bound_of(scan)


def bounding_curve(search: Search, layouts: Sequence[Layout]) -> Curve:
    """For a front that is already known: the bound on its second score under the first of some designs."""
    problem = search.problem
    search.begin("Bounding the front")
    heavy = _is_heavy(layouts)
    designs = thinned(problem, best_of(search.seen()), HEAVY_CURVE_POINTS if heavy else CURVE_POINTS)
    numbers = {layout.key: k for k, layout in enumerate(layouts)}
    caps = [_just_above(each.scores[0]) for each in designs]
    tasks = [
        (Target.of(problem, 1, cap), numbers[layout_key(each.point)])
        for cap, each in zip(caps, designs, strict=True)
    ]
    curve = Curve()
    for cap, bound in zip(caps, search.subsearches(bound_anchor, layouts, tasks, not heavy), strict=True):
        curve.add(0, cap, bound)
    return curve


def _is_heavy(layouts: Sequence[Layout]) -> bool:
    return not layouts or layouts[0].hidden or sum(each.cost for each in layouts) > HEAVY_FRONT


def _just_above(score: float) -> float:
    """A cap that a design with this score meets in spite of rounding."""
    return score + 1e-7 * abs(score)


def _above_the_floor(end: Candidate) -> tuple[float, ...]:
    """The scores of an end of the front, with none so near 0 that a cap there would be lost in rounding.

    Half the floor leaves room for the terms of the design that is found there to be smaller than these.
    """
    pairs = zip(end.scores, floors(end), strict=True)
    return tuple(floor / 2 if abs(score) < floor / 2 else score for score, floor in pairs)


def _unbeaten(designs: Sequence[FrontDesign]) -> list[FrontDesign]:
    return list(itertools.compress(designs, nondominated([each.scores for each in designs])))


class FrontTracer:
    """`sampled` are designs from outside the search that may serve as starts.

    Attributes
    ----------
    curve : the one that was given, with the bounds of the anchors solved so far.
    infeasible : whether an anchor has shown that no matrix meets the limits.
    """

    def __init__(
        self, search: Search, form: str, layouts: Sequence[Layout], sampled: Sequence[Candidate], curve: Curve
    ) -> None:
        self._search, self._form, self._layouts, self._sampled = search, form, layouts, sampled
        self._rough = not layouts or layouts[0].hidden
        self._heavy = _is_heavy(layouts)
        self._met: list[FrontDesign] = []
        self._anchors: list[tuple[float, ...]] = []
        self.curve = curve
        self.infeasible = False

    def run(self) -> None:
        search, problem = self._search, self._search.problem
        search.begin("Finding the ends of the front")
        axes = range(len(problem.objectives))
        tasks = [
            AnchorTask(Target.of(problem, axis), self._form, MODERATE, self._hints(axis)) for axis in axes
        ]
        for anchor in self._solve(tasks):
            search.evaluate(anchor.designs)
            if anchor.bound.score == math.inf:
                self.infeasible = True
                return
        if not (ends := best_of(search.seen())):
            return
        search.begin("Filling the front")
        if len(axes) == 2:
            self._fill_pair(ends)
            self._tidy_knee()
        else:
            self._fill_directions(ends)
        # A traced front is only a sample of designs, and needs none that a table cannot tell from another.
        while alike := alike_in_print(best_of(search.seen())):
            for each in alike:
                search.discard(each.point)

    def _hints(self, axis: int, cap: float | None = None) -> list[Hint]:
        return best_hints([*self._sampled, *self._search.seen(), *self._met], 1, axis, cap)

    def _solve(self, tasks: Sequence[AnchorTask]) -> Iterator[Anchor]:
        """An anchor that is done stays, even if time is up. Heavy ones store their own steps as they go."""
        for anchor in self._search.subsearches(solve_anchor, self._layouts, tasks, not self._heavy):
            with self._search.executor.shielded():
                self._search.evaluate(anchor.designs[:1])
            yield anchor

    def _fill_pair(self, ends: Sequence[Candidate]) -> None:
        search, problem = self._search, self._search.problem
        self._anchors = [_above_the_floor(ends[0]), _above_the_floor(ends[-1])]
        axes = Axes.around(problem, self._anchors)
        annealed = self._form not in ("matrix", RANDOMIZED)
        front = (tuple(each.score for each in problem.objectives), axes) if annealed else None
        waves, effort = (HEAVY_WAVES, QUICK) if self._heavy else WAVES.get(self._form, USUAL_WAVES)
        gaps = Gaps(problem, sum(waves))
        caps = [(axis, _just_above(end[axis])) for axis, end in enumerate(self._anchors)]
        try:
            for count in waves:
                known = list(itertools.compress(self._anchors, nondominated(self._anchors)))
                caps += self._as_solvable(gaps.caps(known, count), known, floors(ends[0]))
                tasks = [
                    AnchorTask(
                        Target.of(problem, 1 - axis, cap),
                        self._form,
                        effort,
                        self._hints(1 - axis, cap),
                        front,
                    )
                    for axis, cap in caps
                ]
                for anchor in self._solve(tasks):
                    self._note(anchor, *caps.pop(0))
        finally:
            met = sorted(self._met, key=lambda each: each.scores)
            chosen = thin(axes.place(np.reshape([each.scores for each in met], (-1, 2))), FRONT_DESIGNS)
            with search.executor.shielded():
                search.evaluate([met[k].point for k in chosen])

    def _as_solvable(
        self, caps: list[tuple[int, float]], known: Sequence[tuple[float, ...]], least: Sequence[float]
    ) -> list[tuple[int, float]]:
        """Gradients do far better with a difference as the cap than as the score, so it is always the cap.

        A cap on the other score moves to where the line between the `known` anchors crosses it. `least` are
        the floors of the two scores, of which only a difference has one.
        """
        differences = np.flatnonzero(least)
        if self._form != RANDOMIZED or len(differences) != 1:
            return caps
        capped = int(differences[0])
        other, own = np.array(sorted((each[1 - capped], each[capped]) for each in known)).T
        return [(capped, cap if axis == capped else float(np.interp(cap, other, own))) for axis, cap in caps]

    def _note(self, anchor: Anchor, axis: int, cap: float) -> None:
        """The answer with objective `axis` under `cap`."""
        search = self._search
        self._met = _unbeaten(self._met + anchor.met)
        for best in search.evaluate(anchor.designs[:1]):
            if best.feasible and best.scores[axis] <= cap + 1e-9 * abs(cap):
                self._anchors.append(best.scores)
                if not any(search.problem.objectives[axis].value.leaves("metric")):
                    cap = best.scores[axis]  # a count has no values in between
        self.curve.add(axis, cap, anchor.bound)

    def _tidy_knee(self) -> None:
        search, problem = self._search, self._search.problem
        knee = recommended(problem, search.seen())
        thresholds = knee.point["jump"].get("thresholds")
        if thresholds and self._form != RANDOMIZED:
            layout = Layout.at(problem, knee.point)
            target = Target.of(problem, 1, knee.scores[0] + SEARCHED * abs(knee.scores[0]))
            program, checkpoint = assemble(layout, target), Checkpoint(search.executor)
            neat = tidy(layout, program, np.array(thresholds), 200, SEARCHED, checkpoint)[0].tolist()
            if (
                neat != thresholds
                and search.evaluate([knee.point | {"jump": {"thresholds": neat}}])[0].feasible
            ):
                search.discard(knee.point)

    def _fill_directions(self, ends: Sequence[Candidate]) -> None:
        problem = self._search.problem
        scores = np.array([each.scores for each in ends])
        spans = np.where(np.ptp(scores, axis=0) > 0, np.ptp(scores, axis=0), 1.0)
        generator = np.random.default_rng(problem.settings.seed)
        tasks = []
        for weights in generator.dirichlet(
            np.ones(len(spans)), HEAVY_DIRECTIONS if self._rough else DIRECTIONS
        ):
            distances = (
                scale(1 / (span * weight), difference(objective.score, number(best - 0.01 * span)))
                for objective, span, best, weight in zip(
                    problem.objectives, spans, scores.min(0), weights, strict=True
                )
            )
            target = replace(Target.of(problem), score=combine("max", *distances), logarithmic=False)
            tasks.append(AnchorTask(target, self._form, QUICK, ()))
        for anchor in self._solve(tasks):
            self._search.evaluate(anchor.designs)
