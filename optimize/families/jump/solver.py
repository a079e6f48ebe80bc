"""Runs of the inner searches for one target, and the best scheme found for each layout."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from queuewright.optimize.families.jump.bound.matrices import best_matrix
from queuewright.optimize.families.jump.layouts import Layout
from queuewright.optimize.families.jump.targets import Target
from queuewright.optimize.families.jump.thresholds.runs import ThresholdRun, run_thresholds
from queuewright.optimize.families.jump.thresholds.shapes import count_schemes, plain_starts
from queuewright.optimize.fronts import Axes
from queuewright.optimize.goals.expressions import Node
from queuewright.optimize.search import Search
from queuewright.optimize.space.designs import Point

# Work is counted in states solved, at a few nanoseconds each. A step has some overhead of its own.
STEP_OVERHEAD = 100
SHORT_RUN, LONG_RUN = 2e7, 2.5e8
MATRIX_ROUNDS = 2000
ENUMERATION_RUN, ENUMERATION = 6e8, 2.5e9
HEATS = (0.002, 0.001, 0.005, 0.0005)
# After the layouts are explored: how many leaders go on, with how many runs each, and how long.
FINALS = ((6, 1, 2), (3, 2, 2), (2, 2, 4))


@dataclass(frozen=True)
class BestScheme:
    """The best scheme known for one layout. `rank` is (excess if any, score, worst excess)."""

    layout: Layout
    rank: tuple[float, ...]
    scheme: dict[str, Any]
    prices: Sequence[float] = ()

    @property
    def point(self) -> Point:
        return self.layout.point | {"jump": self.scheme}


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
    archive: list[tuple[float, float, Point]] = field(default_factory=list)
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
        return min((each.rank[1] for each in self.found.values() if each.rank[0] == 0), default=math.inf)

    def written(self, layout: Layout, scheme: dict[str, Any]) -> Point:
        """The design in the form that the study asked for."""
        if self.form == "matrix" and "thresholds" in scheme:
            chain = layout.chains[0]
            rows, columns = chain.matrix_shape
            scheme = {
                "matrix": chain.threshold_matrix(np.array(scheme["thresholds"]))[:rows, :columns].tolist()
            }
        return layout.point | {"jump": scheme}

    def _note(self, results: Sequence[BestScheme]) -> None:
        before = self.leaders[:1]
        for each in results:
            known = self.found.get(repr(each.layout.point))
            if known is None or each.rank < known.rank:
                self.found[repr(each.layout.point)] = each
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
            work = min(LONG_RUN, length * max(SHORT_RUN, 2e4 * layout.cost)) * max(self.effort, 0.5)
            steps = max(50, int(work / (layout.cost + STEP_OVERHEAD)))
            own = self.found.get(repr(layout.point))
            known = [each for each in (own, *leading) if each and "thresholds" in each.scheme]
            self._runs, self.work = self._runs + 1, self.work + work
            runs.append(
                ThresholdRun(
                    layout,
                    self.target,
                    self.monotone,
                    [*given, *(each.scheme["thresholds"] for each in known), *plain_starts(layout.chains[0])],
                    0 if count_schemes(layout.chains[0], self.monotone) <= steps else steps,
                    HEATS[self._runs % len(HEATS)] if own else HEATS[0],
                    guess or (known[0].prices if known else ()),
                    (self.search.problem.settings.seed, self._runs),
                    self.front,
                )
            )
        self._execute([run for run in runs if repr(run.layout.point) not in self.enumerated])

    def _execute(self, runs: Sequence[ThresholdRun]) -> None:
        results = []
        for run, result in zip(
            runs, self.search.steps(run_thresholds, [(run,) for run in runs]), strict=True
        ):
            scheme = {"thresholds": result["thresholds"]}
            results.append(
                BestScheme(run.layout, tuple(result["rank"]), scheme, result["prices"] if run.steps else ())
            )
            self.archive += [
                (x, y, run.layout.point | {"jump": {"thresholds": t}}) for x, y, t in result["front"]
            ]
            if not run.steps:
                self.enumerated.add(repr(run.layout.point))
        self._note(results)

    def solve_matrices(self, layouts: Sequence[Layout], starts: Sequence[Any] = ()) -> None:
        tasks = [(each, self.target, k, starts) for each in layouts for k in range(len(each.chains))]
        results = self.search.steps(best_matrix, tasks)
        self.work += MATRIX_ROUNDS * sum(each.cost for each in layouts)
        self._note(
            [
                BestScheme(t[0], tuple(r["rank"]), {"matrix": r["matrix"]})
                for t, r in zip(tasks, results, strict=True)
            ]
        )

    def finals(self, good_enough: float = -math.inf) -> None:
        """Give longer and longer runs to fewer and fewer leaders."""
        for count, repeats, length in FINALS if self.effort >= 1 else ():
            if self.incumbent <= good_enough:
                return
            self.anneal([each.layout for each in self.leaders[:count]] * repeats, length=length)

    def exhaust(self, layouts: Sequence[Layout]) -> bool:
        """Count through all thresholds of these layouts, if that is affordable."""
        left = [each for each in layouts if repr(each.point) not in self.enumerated]
        works = []
        for layout in left:
            chain = layout.chains[0]
            # With one server, most steps solve only the last two levels again.
            each = layout.cost if chain.servers > 1 else 2 * layout.cost / chain.shape[0] + 3 * chain.shape[0]
            works.append(count_schemes(chain, self.monotone) * (each + STEP_OVERHEAD))
            if works[-1] > ENUMERATION_RUN:
                return False
        if sum(works) > ENUMERATION:
            return False
        self._execute([ThresholdRun(layout, self.target, self.monotone, (), 0) for layout in left])
        return True
