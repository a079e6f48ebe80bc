"""What to solve for a study that varies the jump scheme, and what that proves."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from queuewright.optimize.algorithms.generic import ENUMERABLE
from queuewright.optimize.algorithms.sampling import sample
from queuewright.optimize.candidates import Candidate
from queuewright.optimize.execution.digests import digest
from queuewright.optimize.families.jump.bound.branching import branch_and_bound
from queuewright.optimize.families.jump.bound.listing import list_layouts
from queuewright.optimize.families.jump.bound.programmes import build_programme
from queuewright.optimize.families.jump.bound.scan import WIDEST_TIE, Scan
from queuewright.optimize.families.jump.exploration import pattern_search, search_by_bounds
from queuewright.optimize.families.jump.instructions import assemble
from queuewright.optimize.families.jump.layouts import Layout, layout_key
from queuewright.optimize.families.jump.schemes import FrontDesign, SchemeSearch
from queuewright.optimize.families.jump.simplicity import best_plain, exhaust_front
from queuewright.optimize.families.jump.targets import Target
from queuewright.optimize.families.jump.thresholds.shapes import (
    SHAPE,
    all_lists,
    count_schemes,
    shaped,
)
from queuewright.optimize.families.jump.thresholds.tidying import SEARCHED, tidy
from queuewright.optimize.fronts import (
    FRONT_DESIGNS,
    Axes,
    best_of,
    fill_gaps,
    nondominated,
    recommended,
    thin,
)
from queuewright.optimize.goals.expressions import combine, difference, number, scale
from queuewright.optimize.goals.objectives import Limit
from queuewright.optimize.result import PLAIN_PRIORITY, SIMPLE_RULE, Relaxation
from queuewright.optimize.search import Search
from queuewright.optimize.space.designs import Point

# Capped problems solved along a front. Annealing fills the stretches between them; matrices do not.
ANCHORS, MATRIX_ANCHORS = 30, 60
# Weightings solved for a front of three objectives or more.
DIRECTIONS = 30
# Past this many states over all layouts, or with layouts that must be sampled, a front gets fewer of both.
HEAVY_FRONT, HEAVY_ANCHORS, HEAVY_DIRECTIONS = 3e6, 8, 6
# Efforts, as shares of a full search: for a point inside a front, and for an end or the nearest design.
QUICK, MODERATE = 0.15, 0.4
# A bound that may lie further than this share below the optimum of the matrices is not called that optimum.
ATTAINED = 1e-5
# Each takes a quick search of its own.
MOST_RELAXATIONS = 10


class Hint(NamedTuple):
    """A layout's point, and thresholds that did well there."""

    point: Point
    thresholds: Sequence[int]


class Questions:
    """Turns a study into single-objective `Target`s, and notes what their answers prove.

    `form` is the kind of scheme wanted.
    """

    def __init__(self, search: Search, form: str) -> None:
        self._search, self._form, self._findings = search, form, search.findings
        self._space = search.problem.space.without("jump")
        self._layouts: list[Layout] = []
        self._beyond: float | None = None  # a bound on the layouts that are not listed
        self._index: dict[str, int] = {}
        self._sampled: list[Candidate] = []
        self._scan: Scan | None = None  # for a single objective

    def run(self) -> None:
        search, problem = self._search, self._search.problem
        target = Target.of(problem)
        start = Layout.at(problem, self._space.start)
        with search.executor.shielded():
            search.begin("Trying a first design")
            first = SchemeSearch(search, target, self._form, QUICK)
            if start.hidden and self._form == "matrix":  # annealing would be compiled just for this
                search.evaluate([first.written(start, {"thresholds": [0] * start.chains[0].matrix_shape[0]})])
            else:
                first.anneal([start], length=0.05)
        search.discard(problem.space.start)
        self._layouts, self._beyond = list_layouts(search, target)
        self._index = {each.key: k for k, each in enumerate(self._layouts)}
        linear = build_programme(start, target, 0).exact and sum(problem.scored) == 1
        settings = problem.settings
        if settings.method and problem.space.base.method_named(settings.method).name == "merging":
            self._sample(search.under(replace(problem, method="merging")))
        elif (
            not ((linear or self._form == "simple") and self._layouts) or settings.trials or settings.sampler
        ):
            self._sample(search)
        if len(problem.objectives) == 1:
            self._single(target)
        elif self._form == "simple":
            self._front()
            if self._findings.bound != math.inf and exhaust_front(search, self._layouts):
                self._findings.exhausted, self._findings.how = True, "Every simple rule was evaluated."
        elif not self._enumerate_front():
            self._front()
        if not best_of(search.seen()):
            self._explain_infeasibility(target)
        else:
            self._price_simplicity()

    def _price_simplicity(self) -> None:
        """On a front, the rivals must match the knee in the first objective."""
        search, problem, rivals = self._search, self._search.problem, self._findings.rivals
        search.begin("Comparing with simple rules")
        chosen = recommended(problem, search.seen())
        target = (
            Target.of(problem, 1, chosen.scores[0]) if len(problem.objectives) == 2 else Target.of(problem)
        )
        layout = Layout.at(problem, chosen.point)
        near = (
            [Layout.at(problem, each) for each in self._space.neighbours(layout.point, 64)]
            if not self._layouts
            else []
        )
        [rivals[PLAIN_PRIORITY]] = search.executor.steps(
            best_plain, [(self._layouts or [layout, *near], target)], "here"
        )
        if self._form == "simple":
            return
        solver = SchemeSearch(search, target, "simple", MODERATE, record=False)
        solver.anneal([layout])
        self._solve(solver, [Hint(layout.point, [-1])], self._scan)
        best = solver.leaders[0]
        rivals[SIMPLE_RULE] = solver.written(best.layout, best.scheme)
        if not best.rank.broken and len(problem.objectives) == 1 and best.rank.score < chosen.scores[0]:
            search.evaluate([SchemeSearch(search, target, self._form).written(best.layout, best.scheme)])

    def sketch(self, near: Sequence[Point]) -> None:
        """A quick answer that proves nothing, from designs that are likely to be `near` it."""
        search, problem = self._search, self._search.problem
        self._layouts, self._beyond = list_layouts(search, Target.of(problem))
        self._index = {each.key: k for k, each in enumerate(self._layouts)}
        hints = [Hint(each | {"jump": None}, (each["jump"] or {}).get("thresholds", [-1])) for each in near]
        if len(problem.objectives) > 1:
            self._front()
        else:
            self._solve(SchemeSearch(search, Target.of(problem), self._form, QUICK), hints)
        if not search.seen():
            self._solve(SchemeSearch(search, Target.of(problem).nearest(), self._form, QUICK), hints)

    def _sample(self, search: Search) -> None:
        """Let optuna choose layouts and threshold shapes, to give the local search more starts."""
        writer = SchemeSearch(search, Target.of(search.problem), self._form)
        shapes: dict[str, Point] = {}  # by design: the same one, written as thresholds

        def decode(drawn: Mapping[str, Any]) -> Point:
            layout = Layout.at(search.problem, self._space.decode(drawn))
            thresholds = {"thresholds": shaped(drawn, layout.chains[0], writer.monotone)}
            point = writer.written(layout, thresholds)
            shapes.setdefault(digest(point), layout.point | {"jump": thresholds})
            return point

        found = sample(search, self._space.parameters() | SHAPE, decode)
        self._sampled = [replace(each, point=shapes[each.key]) for each in found]

    def _hints(
        self, axis: int, cap: float | None, count: int, known: Sequence[FrontDesign] = ()
    ) -> list[Hint]:
        """The layouts and thresholds of the best designs so far for this objective and cap."""
        rows = [(c.violation, c.scores, c.point) for c in (*self._sampled, *self._search.seen())]
        rows += [(0.0, each.scores, each.point) for each in known]
        rows.sort(
            key=lambda row: (row[0], 0 if cap is None else max(0.0, row[1][1 - axis] - cap), row[1][axis])
        )
        hints: dict[str, Hint] = {}
        for _, _, point in rows:
            if len(hints) < count and (thresholds := (point["jump"] or {}).get("thresholds")):
                hints.setdefault(layout_key(point), Hint(point | {"jump": None}, thresholds))
        return list(hints.values())

    def _solve(
        self, solver: SchemeSearch, hints: Sequence[Hint], scan: Scan | None = None
    ) -> tuple[Scan | None, bool]:
        """Returns the bounds, if the layouts could be listed, and whether the search was exhaustive."""
        if not self._layouts:
            pattern_search(solver, hints or [(self._space.start, [-1])])
            return None, False
        placed = [
            (self._index[key], each) for point, each in hints if (key := layout_key(point)) in self._index
        ]
        near = placed[0][0] if placed and solver.effort < 1 else None
        scan = scan or Scan(self._search, self._layouts, solver.target, near, solver.effort**2)
        return scan, search_by_bounds(solver, scan, self._layouts, placed)

    def _single(self, target: Target) -> None:
        search, findings = self._search, self._findings
        scan = None
        if self._layouts:
            search.begin("Bounding over all jump matrices")
            scan = self._scan = Scan(search, self._layouts, target)
            self._note_bound(scan, scan.best())
        search.begin(
            {"matrix": "Solving for the matrix", "simple": "Trying rules"}.get(
                self._form, "Refining thresholds"
            )
        )
        solver = SchemeSearch(search, target, self._form)
        hints = self._hints(0, None, 3 if self._sampled else 0)
        _, findings.exhausted = self._solve(solver, hints, scan)
        if scan:
            self._note_bound(scan, scan.best())
        if self._beyond is not None and self._beyond < solver.incumbent:
            findings.exhausted = False
            pattern_search(solver, [(self._space.start, [-1]), *self._hints(0, None, 2)])
        if scan is None:
            findings.how = "optuna chose layouts and threshold shapes, and local search refined them."
        elif findings.exhausted:
            what = "simple rule" if self._form == "simple" else "threshold scheme"
            findings.how = f"Every {what} was either evaluated or ruled out by a bound."
        elif self._form == "simple":
            findings.how = "Rules were tried on finer and finer grids, in the layouts with the lowest bounds."
        elif self._layouts[0].hidden:
            findings.how = (
                "Policy gradients found the best matrices of the layouts that their bounds left open."
            )
            findings.how += " They were rounded row by row, and annealed." * (self._form != "matrix")
        elif self._form == "matrix":
            findings.how = (
                "The matrix comes from column generation over the policies of a Markov decision problem."
            )
        else:
            findings.how = "Annealing refined the thresholds of the layouts that their bounds left open."
        apart = scan and (len(search.problem.shares) > 1 or self._layouts[0].hidden)
        if (
            scan
            and apart
            and "thresholds" in self._form
            and not findings.exhausted
            and findings.bound is not None
        ):
            self._branch(solver, scan)
        if solver.monotone and solver.incumbent < math.inf:
            search.begin("Comparing with free thresholds")
            free = SchemeSearch(search, target, "thresholds", record=False, found=dict(solver.found))
            self._solve(free, hints, scan)
            findings.rivals["the best thresholds found without the monotone rule"] = free.leaders[0].point

    def _branch(self, solver: SchemeSearch, scan: Scan) -> None:
        """Tighten a bound that lets each scenario or hidden state have a matrix of its own."""
        findings = self._findings
        self._search.begin("Branching on thresholds")
        lowest = min(
            branch_and_bound(solver, scan, self._layouts), math.inf if self._beyond is None else self._beyond
        )
        if findings.bound is not None and lowest > findings.bound:
            findings.bound = lowest
            findings.bound_meaning = f"a bound on all {self._form.replace('-', ' ')}"
            findings.how += " Branch and bound on their ranges then raised the bound."

    def _note_bound(self, scan: Scan, best: int | None) -> None:
        findings = self._findings
        exact = all(map(scan.is_exact, range(len(self._layouts))))
        if not any(programme.objective for programme in scan.programmes[0]) and scan.bound < math.inf:
            return
        bound = scan.bound if self._beyond is None else min(scan.bound, self._beyond)
        findings.bound = bound if bound > -math.inf else None
        # Column generation may have stopped short, as when HiGHS could not solve its master programme.
        exact &= bound == scan.bound and (best is None or scan.solved[best][0].gap < ATTAINED)
        findings.bound_meaning = (
            "the optimum over all jump matrices"
            if exact and not scan.gave_up and scan.tie < ATTAINED
            else "a bound on all jump matrices, which may lie below their optimum"
        )
        if self._layouts[0].hidden:
            findings.bound_meaning = "a bound on all rules, even those that see more than the queue lengths"
        if best is not None and (exact or (self._layouts[0].hidden and scan.is_linear(best))):
            findings.prices = dict(sorted(scan.solved[best][0].prices.items()))

    def _enumerate_front(self) -> bool:
        monotone = self._form == "monotone-thresholds"
        counts = (count_schemes(layout.chains[0], monotone) for layout in self._layouts)
        if self._form == "matrix" or not self._layouts or sum(counts) > ENUMERABLE:
            return False
        self._search.begin("Evaluating every design")
        for layout in self._layouts:
            lists = all_lists(layout.chains[0], monotone)
            self._search.evaluate([layout.point | {"jump": {"thresholds": each}} for each in lists])
        self._findings.exhausted, self._findings.how = True, "Every threshold scheme was evaluated."
        return True

    def _front(self) -> None:
        search, problem, findings = self._search, self._search.problem, self._findings
        search.begin("Finding the ends of the front")
        for axis in range(len(problem.objectives)):
            solver = SchemeSearch(search, Target.of(problem, axis), self._form, MODERATE)
            scan, _ = self._solve(solver, self._hints(axis, None, 1))
            if scan and scan.bound == math.inf:
                findings.bound = math.inf
                return
        if not (ends := best_of(search.seen())):
            return
        search.begin("Filling the front")
        if len(problem.objectives) == 2:
            self._fill_pair(ends)
        else:
            self._fill_directions(ends)
        findings.how = (
            "The front was traced by minimising one objective under a series of caps on the others."
        )

    def _fill_pair(self, ends: Sequence[Candidate]) -> None:
        search, problem, findings = self._search, self._search.problem, self._findings
        anchors = [ends[0].scores, ends[-1].scores]
        axes = Axes.around(problem, anchors)
        scores = tuple(objective.score for objective in problem.objectives)
        archive: list[FrontDesign] = []
        curve, attained = [], True

        def solve(axis: int, cap: float) -> None:
            nonlocal attained
            target = Target.of(problem, 1 - axis, cap)
            solver = SchemeSearch(
                search, target, self._form, QUICK, None if self._form == "matrix" else (scores, axes)
            )
            scan, _ = self._solve(solver, self._hints(1 - axis, cap, 1, archive))
            archive.extend(solver.archive)
            if archive:
                archive[:] = itertools.compress(archive[:], nondominated([each.scores for each in archive]))
            if solver.incumbent < math.inf:
                best = solver.leaders[0]
                anchors.append(search.evaluate([solver.written(best.layout, best.scheme)])[0].scores)
            if scan and math.isfinite(scan.bound) and not scan.gave_up and scan.programmes[0][0].objective:
                counted = (
                    not any(problem.objectives[axis].value.leaves("metric")) and solver.incumbent < math.inf
                )
                at = anchors[-1][axis] if counted else cap
                curve.append((at, scan.bound) if axis == 0 else (scan.bound, at))
                lowest = scan.solved.get(int(scan.lower.argmin()))
                attained &= scan.is_exact(0) and (lowest is None or lowest[0].gap < WIDEST_TIE)
                findings.curve = sorted(curve, key=lambda row: (row[0], -row[1]))
                findings.bound_meaning = (
                    "the optimum over all jump matrices" if attained else "a bound on all jump matrices"
                )

        heavy = (
            not self._layouts
            or self._layouts[0].hidden
            or sum(each.cost for each in self._layouts) > HEAVY_FRONT
        )
        try:
            for axis, end in enumerate(list(anchors)):
                solve(axis, end[axis] + 1e-7 * abs(end[axis]))
            most = HEAVY_ANCHORS if heavy else MATRIX_ANCHORS if self._form == "matrix" else ANCHORS
            fill_gaps(problem, lambda: list(itertools.compress(anchors, nondominated(anchors))), solve, most)
        finally:
            archive.sort(key=lambda each: each.scores)
            chosen = thin(axes.place(np.reshape([each.scores for each in archive], (-1, 2))), FRONT_DESIGNS)
            with search.executor.shielded():
                search.evaluate([archive[k].point for k in chosen])
        knee = recommended(problem, search.seen())
        if thresholds := knee.point["jump"].get("thresholds"):
            layout, target = (
                Layout.at(problem, knee.point),
                Target.of(problem, 1, knee.scores[0] + SEARCHED * abs(knee.scores[0])),
            )
            neat = tidy(layout, assemble(layout, target), np.array(thresholds), 200, SEARCHED)[0].tolist()
            if (
                neat != thresholds
                and search.evaluate([knee.point | {"jump": {"thresholds": neat}}])[0].feasible
            ):
                search.discard(knee.point)

    def _fill_directions(self, ends: Sequence[Candidate]) -> None:
        """Three objectives or more: minimise the largest weighted distance from the best of each."""
        problem = self._search.problem
        scores = np.array([each.scores for each in ends])
        spans = np.where(np.ptp(scores, axis=0) > 0, np.ptp(scores, axis=0), 1.0)
        generator = np.random.default_rng(problem.settings.seed)
        for weights in generator.dirichlet(
            np.ones(len(spans)),
            DIRECTIONS if self._layouts and not self._layouts[0].hidden else HEAVY_DIRECTIONS,
        ):
            distances = (
                scale(1 / (span * weight), difference(objective.score, number(best - 0.01 * span)))
                for objective, span, best, weight in zip(
                    problem.objectives, spans, scores.min(0), weights, strict=True
                )
            )
            target = replace(Target.of(problem), score=combine("max", *distances), logarithmic=False)
            self._solve(SchemeSearch(self._search, target, self._form, QUICK), self._hints(0, None, 0))

    def _explain_infeasibility(self, target: Target) -> None:
        """Find the nearest design, and how far the limits are from what any matrix can meet."""
        search, findings = self._search, self._findings
        if not target.limits:
            return
        search.begin("Looking for the nearest design")
        scan, _ = self._solve(
            SchemeSearch(search, target.nearest(), self._form, MODERATE), self._hints(0, None, 1)
        )
        if scan is None or findings.bound != math.inf:
            return
        findings.how = "No jump matrix meets the limits, so no threshold scheme does."
        if self._beyond is not None:
            return
        if 0 < scan.bound < math.inf and all(
            each.bound.op == "number" and each.bound.value for each in target.limits
        ):
            findings.how += f" Easing all limits alike takes at least {100 * scan.bound:.3g}%."
        for index, limit in enumerate(target.limits[:MOST_RELAXATIONS]):
            if limit.bound.op == "number" and (relaxation := self._relax(target.relaxing(index), limit)):
                findings.relaxations.append(relaxation)

    def _relax(self, target: Target, limit: Limit) -> Relaxation | None:
        """The bound says how far the limit must be eased, and a design found there how far is enough.

        None if easing it alone is proved not to help.
        """
        scan = Scan(self._search, self._layouts, target, effort=0.1)
        scan.best()
        if not limit.sign * limit.bound.value < scan.bound < math.inf:
            return None
        solver = SchemeSearch(self._search, target, self._form, QUICK, record=False)
        self._solve(solver, self._hints(0, None, 1), scan)
        if solver.incumbent == math.inf and self._form != "matrix":
            exhausted = solver.exhaust([self._layouts[k] for k in scan.open(math.inf)])
            if exhausted and solver.incumbent == math.inf:
                return None
        # The margin covers the rounding between the compiled search and a plain evaluation.
        found = solver.incumbent + 1e-9 * abs(solver.incumbent)
        enough = limit.sign * found if found < math.inf else None
        return Relaxation(goal=limit.text, limit=limit.sign * scan.bound, enough=enough)
