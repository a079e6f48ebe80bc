"""What to solve for a study that varies the jump scheme, and what that proves."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from queuewright.optimize.algorithms.generic import ENUMERABLE
from queuewright.optimize.algorithms.sampling import sample
from queuewright.optimize.candidates import Candidate
from queuewright.optimize.execution.digests import digest
from queuewright.optimize.families.jump.bound.branching import branch_and_bound
from queuewright.optimize.families.jump.bound.listing import list_layouts
from queuewright.optimize.families.jump.bound.programmes import build_programme
from queuewright.optimize.families.jump.bound.scan import Scan
from queuewright.optimize.families.jump.exploration import (
    Hint,
    best_hints,
    pattern_search,
    search_layouts,
)
from queuewright.optimize.families.jump.layouts import Layout
from queuewright.optimize.families.jump.schemes import MODERATE, QUICK, SchemeSearch
from queuewright.optimize.families.jump.simplicity import best_plain, exhaust_front
from queuewright.optimize.families.jump.targets import Target
from queuewright.optimize.families.jump.thresholds.shapes import (
    SHAPE,
    all_lists,
    count_schemes,
    shaped,
)
from queuewright.optimize.families.jump.tracing import FrontTracer
from queuewright.optimize.fronts import (
    best_of,
    recommended,
)
from queuewright.optimize.goals.objectives import Limit
from queuewright.optimize.result import PLAIN_PRIORITY, SIMPLE_RULE, Relaxation
from queuewright.optimize.search import Search
from queuewright.optimize.space.designs import Point

# A bound that may lie further than this share below the optimum of the matrices is not called that optimum.
ATTAINED = 1e-5
# Each takes a quick search of its own.
MOST_RELAXATIONS = 10


class Questions:
    """Turns a study into single-objective `Target`s, and notes what their answers prove.

    `form` is the kind of scheme wanted.
    """

    def __init__(self, search: Search, form: str) -> None:
        self._search, self._form, self._findings = search, form, search.findings
        self._space = search.problem.space.without("jump")
        self._layouts: list[Layout] = []
        self._beyond: float | None = None  # a bound on the layouts that are not listed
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

    def _hints(self, count: int) -> list[Hint]:
        return best_hints([*self._sampled, *self._search.seen()], count)

    def _solve(
        self, solver: SchemeSearch, hints: Sequence[Hint], scan: Scan | None = None
    ) -> tuple[Scan | None, bool]:
        return search_layouts(solver, self._layouts, hints, scan)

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
        hints = self._hints(3 if self._sampled else 0)
        _, findings.exhausted = self._solve(solver, hints, scan)
        if scan:
            self._note_bound(scan, scan.best())
        if self._beyond is not None and self._beyond < solver.incumbent:
            findings.exhausted = False
            pattern_search(solver, [(self._space.start, [-1]), *self._hints(2)])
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
        FrontTracer(self._search, self._form, self._layouts, self._sampled).run()

    def _explain_infeasibility(self, target: Target) -> None:
        """Find the nearest design, and how far the limits are from what any matrix can meet."""
        search, findings = self._search, self._findings
        if not target.limits:
            return
        search.begin("Looking for the nearest design")
        scan, _ = self._solve(SchemeSearch(search, target.nearest(), self._form, MODERATE), self._hints(1))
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
        self._solve(solver, self._hints(1), scan)
        if solver.incumbent == math.inf and self._form != "matrix":
            exhausted = solver.exhaust([self._layouts[k] for k in scan.open(math.inf)])
            if exhausted and solver.incumbent == math.inf:
                return None
        # The margin covers the rounding between the compiled search and a plain evaluation.
        found = solver.incumbent + 1e-9 * abs(solver.incumbent)
        enough = limit.sign * found if found < math.inf else None
        return Relaxation(goal=limit.text, limit=limit.sign * scan.bound, enough=enough)
