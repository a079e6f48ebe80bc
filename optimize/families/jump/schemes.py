"""Runs of the inner searches for one target, and the best scheme found for each layout."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeVar

import numpy as np

from queuewright.optimize.execution.budget import THOROUGH
from queuewright.optimize.execution.executor import Stopped
from queuewright.optimize.execution.workers import Place
from queuewright.optimize.families.jump.bound.matrices import BestMatrix, best_matrix
from queuewright.optimize.families.jump.checkpoints import run_steps
from queuewright.optimize.families.jump.gradients import descend_matrix, fix_rows
from queuewright.optimize.families.jump.instructions import Rank
from queuewright.optimize.families.jump.layouts import Layout
from queuewright.optimize.families.jump.randomizing import BestRandomized, randomize
from queuewright.optimize.families.jump.small_matrices import MOST_ENTRIES, free_entries, refine_matrix
from queuewright.optimize.families.jump.targets import Target
from queuewright.optimize.families.jump.thresholds.rules import count_rules, rule_near
from queuewright.optimize.families.jump.thresholds.runs import BestThresholds, ThresholdRun, run_thresholds
from queuewright.optimize.families.jump.thresholds.shapes import count_schemes, plain_starts
from queuewright.optimize.families.jump.thresholds.walks import STEP_OVERHEAD
from queuewright.optimize.fronts import Axes
from queuewright.optimize.goals.expressions import Node
from queuewright.optimize.search import Search
from queuewright.optimize.space.designs import Point

T = TypeVar("T")

# Efforts, as shares of a full search: for a point inside a front, and for an end or the nearest design.
QUICK, MODERATE = 0.15, 0.4
# Work is counted in states solved, at a few nanoseconds each. Setting a run up costs this much.
RUN_OVERHEAD = 300_000
# An annealing run takes about a tenth of a second, or RUN_STEPS steps if that is more, up to about a second.
SHORT_RUN, LONG_RUN, RUN_STEPS = 2e7, 2.5e8, 2e4
# However large the chain, a run has this many steps.
LEAST_STEPS = 50
# Where gradients give the start, a run need only be this many times shorter.
GUIDED = 3
# Solving for a matrix costs about as much as this many solves of its chain, by columns or by gradients.
MATRIX_ROUNDS, GRADIENT_ROUNDS = 2000, 300
# The entries of small matrices that one search refines, at about 10 ms each.
REFINED_ENTRIES = 400
# Enumeration is for layouts that each take a few seconds, and all together some ten.
ENUMERATION_RUN, ENUMERATION = 6e8, 2.5e9
# Rules may take three times as long, since their grids are a poorer substitute than annealing is for lists.
RULE_ENUMERATION = 3 * ENUMERATION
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
    """A scheme of thresholds or a matrix, as the matrix that users write."""
    if "matrix" in scheme:
        return scheme["matrix"]
    chain = layout.chains[0]
    rows, columns = chain.matrix_shape
    return chain.threshold_matrix(np.array(scheme["thresholds"]))[:rows, :columns].tolist()


@dataclass
class SchemeSearch:
    """The inner searches for one target, and what they have found.

    If the search is stopped, the best scheme so far still goes to `search`, even from an unfinished run.

    Attributes
    ----------
    form : the kind of scheme wanted.
    effort : below 1, it makes a quicker, rougher search.
    front : two scores and their axes. The designs that annealing meets on their front go to `archive`.
    record : whether the designs found go to `search`, where they may be chosen.
    found : the best scheme of each layout, by its key.
    enumerated : the keys of the layouts whose schemes have all been judged.
    work : the states solved so far, roughly.
    """

    search: Search
    target: Target
    form: str
    effort: float = 1.0
    front: tuple[tuple[Node, ...], Axes] | None = None
    record: bool = True
    found: dict[str, BestScheme] = field(default_factory=dict)
    archive: list[FrontDesign] = field(default_factory=list)
    enumerated: set[str] = field(default_factory=set)
    work: float = 0.0
    _runs: int = 0

    @property
    def monotone(self) -> bool:
        return self.form == "monotone-thresholds"

    @property
    def thorough(self) -> bool:
        return self.effort >= THOROUGH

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
        """How many schemes of the form wanted the layout has."""
        chain = layout.chains[0]
        return count_rules(chain) if self.form == "simple" else count_schemes(chain, self.monotone)

    def written(self, layout: Layout, scheme: dict[str, Any]) -> Point:
        """The design in the form that the study asked for."""
        if self.form == "simple":
            scheme = rule_near(np.array(scheme["thresholds"]))
        elif self.form == "matrix":
            scheme = {"matrix": as_matrix(layout, scheme)}
        return layout.point | {"jump": scheme}

    def note(self, results: Sequence[BestScheme]) -> None:
        """Take in the results of runs. Matrices are large, so only a new leader among them is recorded."""
        before = self.leaders[:1]
        self._keep_best(results)
        if not (self.record and results):
            return
        if self.form == "matrix":
            results = [leader for leader in self.leaders[:1] if [leader] != before]
        try:
            self.search.evaluate([self.written(each.layout, each.scheme) for each in results])
        except (Stopped, KeyboardInterrupt):
            self.note_unfinished([])
            raise

    def note_unfinished(self, results: Sequence[BestScheme]) -> None:
        """As `note`, for a search that is being stopped. There is time to record only the leader."""
        self._keep_best([each for each in results if math.isfinite(each.rank.broken)])
        if self.record:
            with self.search.executor.shielded():
                self.search.evaluate([self.written(each.layout, each.scheme) for each in self.leaders[:1]])

    def _keep_best(self, results: Sequence[BestScheme]) -> None:
        for each in results:
            known = self.found.get(each.layout.key)
            if known is None or each.rank < known.rank:
                self.found[each.layout.key] = each

    def anneal(
        self,
        layouts: Sequence[Layout],
        starts: Sequence[Sequence[Any]] = (),
        prices: Sequence[Any] = (),
        length: float = 1,
    ) -> None:
        """One run on each layout, from its `starts`, its own best thresholds and those of the leader.

        `starts` and the relative `prices` are by layout. `length` scales the runs. A layout with no more
        schemes than its run has steps is counted through instead.
        """
        runs = []
        leading = [each for each in self.leaders if "thresholds" in each.scheme][:1]
        for k, layout in enumerate(layouts):
            work = min(LONG_RUN, length * max(SHORT_RUN, RUN_STEPS * layout.cost)) * max(self.effort, 0.5)
            if layout.hidden:
                work /= GUIDED
            steps = max(LEAST_STEPS, int(work / (layout.cost + STEP_OVERHEAD)))
            self._runs += 1
            self.work += work
            if layout.key in self.enumerated:
                continue
            own = self.found.get(layout.key)
            known = [each for each in (own, *leading) if each and "thresholds" in each.scheme]
            given_starts, given_prices = starts[k] if starts else (), prices[k] if prices else ()
            known_starts = [each.scheme["thresholds"] for each in known]
            # In a run of the least length, judging the plain starts again would be a third of the work.
            if not (own and steps == LEAST_STEPS):
                known_starts += plain_starts(layout.chains[0])
            runs.append(
                ThresholdRun(
                    layout,
                    self.target,
                    self.monotone,
                    starts=[*given_starts, *known_starts],
                    steps=0 if self.count(layout) <= steps else steps,
                    heat=HEATS[self._runs % len(HEATS)] if own else HEATS[0],
                    prices=given_prices or (known[0].prices if known else ()),
                    seed=(self.search.problem.settings.seed, self._runs),
                    front=self.front,
                    rules=self.form == "simple",
                )
            )
        self._run_thresholds(runs)

    def _run_thresholds(self, runs: Sequence[ThresholdRun]) -> None:
        def scheme_of(k: int, result: BestThresholds) -> BestScheme:
            prices = result.prices if runs[k].steps else ()
            return BestScheme(runs[k].layout, result.rank, {"thresholds": result.thresholds}, prices)

        results = self._run(run_thresholds, [(run,) for run in runs], scheme_of)
        for run, result in zip(runs, results, strict=True):
            for scores, thresholds in result.front:
                self.archive.append(FrontDesign(scores, self.written(run.layout, {"thresholds": thresholds})))
            if not run.steps:
                self.enumerated.add(run.layout.key)

    def _run_matrices(
        self, function: Callable[..., BestMatrix], tasks: Sequence[tuple[Any, ...]], where: Place = "threads"
    ) -> None:
        """Each task begins with its layout."""

        def scheme_of(k: int, result: BestMatrix) -> BestScheme:
            return BestScheme(tasks[k][0], result.rank, {"matrix": result.matrix})

        self._run(function, tasks, scheme_of, where)

    def _run(
        self,
        function: Callable[..., T],
        tasks: Sequence[tuple[Any, ...]],
        scheme_of: Callable[[int, T], BestScheme],
        where: Place = "threads",
    ) -> list[T]:
        """Run the tasks, and note their schemes. `scheme_of` is given a task's number and its result."""

        def if_stopped(so_far: dict[int, T]) -> None:
            self.note_unfinished([scheme_of(k, result) for k, result in so_far.items()])

        results = run_steps(self.search.executor, function, tasks, where, if_stopped)
        self.note([scheme_of(k, result) for k, result in enumerate(results)])
        return results

    def descend_matrices(self, layouts: Sequence[Layout]) -> None:
        """By policy gradients, from the layout's own best scheme or else from the leader's."""
        tasks = []
        for layout in layouts:
            known = self.found.get(layout.key) or next(iter(self.leaders), None)
            starts = [as_matrix(known.layout, known.scheme)] if known and not known.rank.broken else []
            tasks.append((layout, self.target, starts))
        self.work += GRADIENT_ROUNDS * sum(each.cost for each in layouts)
        self._run_matrices(descend_matrix, tasks)

    def round_matrices(self, matrices: Sequence[BestScheme], known: Mapping[str, Sequence[int]]) -> None:
        """Fix the rows of each to thresholds, and anneal from those or the ones `known` for its layout."""
        tasks = [(each.layout, self.target, each.scheme["matrix"], self.monotone) for each in matrices]
        starts = [[rounded] for rounded in run_steps(self.search.executor, fix_rows, tasks)]
        for each, own_starts in zip(matrices, starts, strict=True):
            if each.layout.key in known:
                own_starts.append(list(known[each.layout.key]))
        self.anneal([each.layout for each in matrices], starts)

    def solve_matrices(self, layouts: Sequence[Layout], starts: Sequence[Any] = ()) -> None:
        """The best matrix of each layout: by column generation, or by gradients where states are hidden."""
        if any(each.hidden for each in layouts):
            self.descend_matrices(layouts)
            return
        self.work += MATRIX_ROUNDS * sum(each.cost for each in layouts)
        tasks = [(each, self.target, k, starts) for each in layouts for k in range(len(each.chains))]
        self._run_matrices(best_matrix, tasks)

    def randomize(self, layouts: Sequence[Layout], starts: Sequence[Sequence[int]]) -> None:
        """The best randomized thresholds of each layout, from the plain ones in `starts`."""

        def scheme_of(k: int, result: BestRandomized) -> BestScheme:
            return BestScheme(layouts[k], result.rank, result.scheme)

        tasks = [
            (layout, self.target, start, self.effort) for layout, start in zip(layouts, starts, strict=True)
        ]
        self._run(randomize, tasks, scheme_of)

    def refine_matrices(self, layouts: Sequence[Layout]) -> None:
        """SLSQP on those of these layouts that are small, in their order and as far as the effort goes."""
        tasks, entries = [], 0
        for layout in {each.key: each for each in layouts}.values():
            count = free_entries(layout)
            if count <= MOST_ENTRIES and entries < REFINED_ENTRIES * self.effort:
                entries += count * len(layout.chains)
                known = self.found.get(layout.key)
                starts = [as_matrix(layout, known.scheme)] if known else []
                tasks.append((layout, self.target, starts, self.search.problem.settings.seed))
        self._run_matrices(refine_matrix, tasks, "processes")

    def finals(self, good_enough: float = -math.inf) -> None:
        """Give longer and longer runs to fewer and fewer leaders, until a score is `good_enough`."""
        if not self.thorough or self.form == "simple":
            return
        before = self.leaders[:1]
        for done, (count, repeats, length) in enumerate(FINALS):
            if self.incumbent <= good_enough:
                return
            # On a chain so large that runs cannot grow, the last round would only repeat two fruitless ones.
            cannot_grow = all(each.layout.cost * LEAST_STEPS >= LONG_RUN for each in before)
            if done == len(FINALS) - 1 and cannot_grow and self.leaders[:1] == before:
                return
            self.anneal(
                [each.layout for each in self.leaders[:count]] * repeats,
                length=length * min(1.0, self.effort),
            )

    def exhaust(self, layouts: Sequence[Layout]) -> bool:
        """Count through all schemes of these layouts if that is affordable. Returns whether it did."""
        rules = self.form == "simple"
        left = [each for each in layouts if each.key not in self.enumerated]
        total = 0.0
        for layout in left:
            work = self.count(layout) * (self._counting_cost(layout) + STEP_OVERHEAD) + RUN_OVERHEAD
            total += work
            if work > ENUMERATION_RUN or total > (RULE_ENUMERATION if rules else ENUMERATION) * self.effort:
                return False
        self._run_thresholds(
            [ThresholdRun(each, self.target, self.monotone, (), 0, rules=rules) for each in left]
        )
        return True

    def _counting_cost(self, layout: Layout) -> float:
        """The states that are solved for each scheme that is counted through."""
        chain = layout.chains[0]
        if self.form == "simple" or chain.servers > 1 or layout.by_levels:
            return layout.cost
        # With one server, most lists need only the last two levels solved again, and all levels added up.
        levels = chain.shape[0]
        return 2 * layout.cost / levels + 3 * levels
