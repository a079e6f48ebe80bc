"""Runs of the inner searches for one target, and the best scheme found for each layout."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from queuewright.optimize.families.jump.bound.matrices import BestMatrix, best_matrix
from queuewright.optimize.families.jump.gradients import descend_matrix, fix_rows
from queuewright.optimize.families.jump.instructions import Rank
from queuewright.optimize.families.jump.layouts import Layout
from queuewright.optimize.families.jump.small_matrices import MOST_ENTRIES, free_entries, refine_matrix
from queuewright.optimize.families.jump.targets import Target
from queuewright.optimize.families.jump.thresholds.rules import count_rules, rule_near
from queuewright.optimize.families.jump.thresholds.runs import ThresholdRun, run_thresholds
from queuewright.optimize.families.jump.thresholds.shapes import count_schemes, plain_starts
from queuewright.optimize.fronts import Axes
from queuewright.optimize.goals.expressions import Node
from queuewright.optimize.search import Search
from queuewright.optimize.space.designs import Point

# Efforts, as shares of a full search: for a point inside a front, and for an end or the nearest design.
QUICK, MODERATE = 0.15, 0.4
# Work is counted in states solved, at a few nanoseconds each. A step and a run have their overheads.
STEP_OVERHEAD, RUN_OVERHEAD = 100, 300_000
# An annealing run takes about a tenth of a second, or RUN_STEPS steps if that is more, up to about a second.
SHORT_RUN, LONG_RUN, RUN_STEPS = 2e7, 2.5e8, 2e4
# Where gradients give the start, a run need only be this many times shorter.
GUIDED = 3
# Solving for a matrix costs about as much as this many solves of its chain, by columns or by gradients.
MATRIX_ROUNDS, GRADIENT_ROUNDS = 2000, 300
# The entries of small matrices that one search refines, at about 10 ms each.
REFINED_ENTRIES = 400
# Enumeration is for layouts that each take a few seconds, and all together some ten; rules get more.
ENUMERATION_RUN, ENUMERATION = 6e8, 2.5e9
# First temperatures, as shares of the score, since good schemes differ by tenths of a percent. A layout
# that is annealed again takes them in turn.
HEATS = (0.002, 0.001, 0.005, 0.0005)
# After the layouts are explored: how many leaders go on, with how many runs each, and how long.
FINALS = ((6, 1, 2), (3, 2, 2), (2, 2, 4))


class FrontDesign(NamedTuple):
    """A design that annealing met on the front of two scores."""

    scores: tuple[float, float]
    point: Point


@dataclass(frozen=True)
class BestScheme:
    """The best scheme known for one layout, with the relative prices at which its annealing ended."""

    layout: Layout
    rank: Rank
    scheme: dict[str, Any]
    prices: Sequence[float] = ()

    @property
    def point(self) -> Point:
        return self.layout.point | {"jump": self.scheme}


def as_matrix(layout: Layout, scheme: dict[str, Any]) -> Any:
    chain = layout.chains[0]
    rows, columns = chain.matrix_shape
    return (
        scheme.get("matrix")
        or chain.threshold_matrix(np.array(scheme["thresholds"]))[:rows, :columns].tolist()
    )


@dataclass
class SchemeSearch:
    """`form` is the kind of scheme wanted. `effort` below 1 makes a quicker, rougher search."""

    search: Search
    target: Target
    form: str
    effort: float = 1.0
    front: tuple[tuple[Node, ...], Axes] | None = None
    record: bool = True  # whether the designs found may be chosen
    found: dict[str, BestScheme] = field(default_factory=dict)
    archive: list[FrontDesign] = field(default_factory=list)
    enumerated: set[str] = field(default_factory=set)
    work: float = 0.0
    _runs: int = 0

    @property
    def monotone(self) -> bool:
        return self.form == "monotone-thresholds"

    @property
    def leaders(self) -> list[BestScheme]:
        return sorted(self.found.values(), key=lambda each: each.rank)

    @property
    def incumbent(self) -> float:
        """The best score that meets the limits."""
        return min(
            (each.rank.score for each in self.found.values() if not each.rank.broken), default=math.inf
        )

    def count(self, layout: Layout) -> float:
        """Its schemes of the form wanted."""
        chain = layout.chains[0]
        return count_rules(chain) if self.form == "simple" else count_schemes(chain, self.monotone)

    def written(self, layout: Layout, scheme: dict[str, Any]) -> Point:
        """The design in the form that the study asked for."""
        if self.form == "simple":
            scheme = rule_near(np.array(scheme["thresholds"]))
        return layout.point | {
            "jump": {"matrix": as_matrix(layout, scheme)} if self.form == "matrix" else scheme
        }

    def note(self, results: Sequence[BestScheme]) -> None:
        before = self.leaders[:1]
        for each in results:
            known = self.found.get(each.layout.key)
            if known is None or each.rank < known.rank:
                self.found[each.layout.key] = each
        if self.record and results:
            fresh = (
                results if self.form != "matrix" else [each for each in self.leaders[:1] if [each] != before]
            )
            self.search.evaluate([self.written(each.layout, each.scheme) for each in fresh])

    def anneal(
        self,
        layouts: Sequence[Layout],
        starts: Sequence[Sequence[Any]] = (),
        prices: Sequence[Any] = (),
        length: float = 1,
    ) -> None:
        """One run on each layout, from its `starts`, its own best thresholds and those of the leader."""
        runs = []
        leading = [each for each in self.leaders if "thresholds" in each.scheme][:1]
        none = [()] * len(layouts)
        for layout, given, guess in zip(layouts, starts or none, prices or none, strict=True):
            work = min(LONG_RUN, length * max(SHORT_RUN, RUN_STEPS * layout.cost)) * max(self.effort, 0.5)
            work /= GUIDED if layout.hidden else 1
            steps = max(50, int(work / (layout.cost + STEP_OVERHEAD)))
            own = self.found.get(layout.key)
            known = [each for each in (own, *leading) if each and "thresholds" in each.scheme]
            self._runs, self.work = self._runs + 1, self.work + work
            runs.append(
                ThresholdRun(
                    layout,
                    self.target,
                    self.monotone,
                    [*given, *(each.scheme["thresholds"] for each in known), *plain_starts(layout.chains[0])],
                    0 if self.count(layout) <= steps else steps,
                    HEATS[self._runs % len(HEATS)] if own else HEATS[0],
                    guess or (known[0].prices if known else ()),
                    (self.search.problem.settings.seed, self._runs),
                    self.front,
                    self.form == "simple",
                )
            )
        self._execute([run for run in runs if run.layout.key not in self.enumerated])

    def _execute(self, runs: Sequence[ThresholdRun]) -> None:
        results = []
        for run, result in zip(
            runs, self.search.executor.steps(run_thresholds, [(run,) for run in runs]), strict=True
        ):
            scheme = {"thresholds": result.thresholds}
            results.append(BestScheme(run.layout, result.rank, scheme, result.prices if run.steps else ()))
            self.archive += [
                FrontDesign(scores, self.written(run.layout, {"thresholds": t})) for scores, t in result.front
            ]
            if not run.steps:
                self.enumerated.add(run.layout.key)
        self.note(results)

    def descend_matrices(self, layouts: Sequence[Layout]) -> None:
        """By policy gradients, from the layout's own best scheme or else from the leader's."""
        tasks = []
        for layout in layouts:
            known = self.found.get(layout.key) or next(iter(self.leaders), None)
            starts = [as_matrix(known.layout, known.scheme)] if known and not known.rank.broken else []
            tasks.append((layout, self.target, starts))
        self.work += GRADIENT_ROUNDS * sum(each.cost for each in layouts)
        self._note_matrices(layouts, self.search.executor.steps(descend_matrix, tasks))

    def round_matrices(self, matrices: Sequence[BestScheme]) -> None:
        """Fix the rows of each to thresholds, and anneal from there."""
        tasks = [(each.layout, self.target, each.scheme["matrix"], self.monotone) for each in matrices]
        starts = self.search.executor.steps(fix_rows, tasks)
        self.anneal([each.layout for each in matrices], [[each] for each in starts])

    def solve_matrices(self, layouts: Sequence[Layout], starts: Sequence[Any] = ()) -> None:
        if any(each.hidden for each in layouts):
            return self.descend_matrices(layouts)
        tasks = [(each, self.target, k, starts) for each in layouts for k in range(len(each.chains))]
        results = self.search.executor.steps(best_matrix, tasks)
        self.work += MATRIX_ROUNDS * sum(each.cost for each in layouts)
        self._note_matrices([layout for layout, *_ in tasks], results)

    def refine_matrices(self, layouts: Sequence[Layout]) -> None:
        """SLSQP on those of these layouts that are small, in their order and as far as the effort goes."""
        tasks, entries = [], 0
        for layout in {each.key: each for each in layouts}.values():
            if (count := free_entries(layout)) <= MOST_ENTRIES and entries < REFINED_ENTRIES * self.effort:
                entries += count * len(layout.chains)
                known = self.found.get(layout.key)
                starts = [self.written(layout, known.scheme)["jump"]["matrix"]] if known else []
                tasks.append((layout, self.target, starts, self.search.problem.settings.seed))
        results = self.search.executor.steps(refine_matrix, tasks, "processes")
        self._note_matrices([layout for layout, *_ in tasks], results)

    def _note_matrices(self, layouts: Sequence[Layout], results: Sequence[BestMatrix]) -> None:
        pairs = zip(layouts, results, strict=True)
        self.note([BestScheme(layout, result.rank, {"matrix": result.matrix}) for layout, result in pairs])

    def finals(self, good_enough: float = -math.inf) -> None:
        """Give longer and longer runs to fewer and fewer leaders."""
        for count, repeats, length in FINALS if self.effort >= 1 and self.form != "simple" else ():
            if self.incumbent <= good_enough:
                return
            self.anneal([each.layout for each in self.leaders[:count]] * repeats, length=length)

    def exhaust(self, layouts: Sequence[Layout]) -> bool:
        """Count through all schemes of these layouts, if that is affordable."""
        left = [each for each in layouts if each.key not in self.enumerated]
        works = []
        for layout in left:
            chain = layout.chains[0]
            # With one server, most steps solve only the last two levels again.
            each = (
                layout.cost
                if chain.servers > 1 or layout.by_levels
                else 2 * layout.cost / chain.shape[0] + 3 * chain.shape[0]
            )
            each = layout.cost if self.form == "simple" else each
            works.append(self.count(layout) * (each + STEP_OVERHEAD) + RUN_OVERHEAD)
            if works[-1] > ENUMERATION_RUN:
                return False
        if sum(works) > ENUMERATION * self.effort * (1 + 2 * (self.form == "simple")):
            return False
        self._execute(
            [
                ThresholdRun(layout, self.target, self.monotone, (), 0, rules=self.form == "simple")
                for layout in left
            ]
        )
        return True
