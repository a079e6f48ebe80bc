"""A sweep with `optimize = true`: the best design at every point.

Each point is searched by itself, and stored as one step, so the order in which they end changes nothing. Then
each is offered the designs of the others. So where a parameter only eases a limit, the objective never gets
worse along it, although no single search is sure to find the optimum.
"""

from __future__ import annotations

import contextlib
import threading
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from queuewright.models.errors import InputError
from queuewright.optimize.brief import Brief, solve_briefly, with_best_of
from queuewright.optimize.execution.budget import THOROUGH, Budget
from queuewright.optimize.execution.digests import digest
from queuewright.optimize.execution.executor import Executor
from queuewright.optimize.execution.ledger import Ledger
from queuewright.optimize.execution.workers import Place, Workers
from queuewright.optimize.pipeline.report import objective_infos
from queuewright.optimize.problem import Problem, SafetyMargin, SearchSettings, read_problem
from queuewright.optimize.roster_goals import check_roster_search
from queuewright.optimize.space.designs import Point
from queuewright.optimize.space.dimensions import Scheme
from queuewright.studies.sweeps.grids import GridPlace
from queuewright.studies.sweeps.points import PointResult, Question, evaluate_points
from queuewright.studies.sweeps.result import SweepPoint, SweepResult
from queuewright.studies.sweeps.runner import Sweep, SweepInputs

# Up to this many points in a series, each gets a whole search. More get the least effort that is thorough,
# since their neighbours' designs make up for much of the rest.
FEW_POINTS = 8
# A point is offered the designs of this many others on each side, or of fewer if each must be simulated or
# replayed. A good design still travels further, from point to point.
REACH, DEAR_REACH = 32, 2
KNEES = "The search has several objectives, so each point shows the knee of its front."


class Cores(NamedTuple):
    """What one point's search may use, which never changes its result: its `jobs`, and a way to stop it."""

    jobs: int
    interrupt: threading.Event | None


def search_point(problem: Problem, effort: float, cores: Cores) -> Brief:
    with _own_budget(problem, cores) as budget:
        return solve_briefly(problem, replace(budget, effort=effort))


def offer_designs(problem: Problem, earlier: Brief, offers: Sequence[Point], cores: Cores) -> Brief:
    with _own_budget(problem, cores) as budget:
        return with_best_of(problem, budget, earlier, offers)


@contextlib.contextmanager
def _own_budget(problem: Problem, cores: Cores) -> Iterator[Budget]:
    """A search that is interrupted gives its best design so far. That must not be stored as the point's."""
    executor = Executor(Workers(cores.jobs), Ledger(), interrupt=cores.interrupt)
    yield Budget.of(executor, problem.settings.time_limit)
    if executor.interrupt.is_set():
        raise KeyboardInterrupt


class OptimizingSweep(Sweep):
    """`search` is the study's `[search]`, and `margin` that of its log."""

    def __init__(self, inputs: SweepInputs, search: SearchSettings, margin: SafetyMargin) -> None:
        super().__init__(inputs, search.vary)
        self._search, self._margin = search, margin
        # Reading the problems at the extremes checks the input before any work is done.
        self._first_problem, *_ = [
            self._problem(GridPlace(variant, None, values, method))
            for variant, methods in self._methods.items()
            for method in methods
            for values in self._grid.extremes
        ]

    def _choose_methods(self, variant: str) -> list[str]:
        """An empty name leaves the choice to each point's search."""
        return self._grid.asked or [""]

    def _problem(self, place: GridPlace) -> Problem:
        grid, inputs = self._grid, self._inputs
        changes: dict[str, Any] = {"vary": grid.varied(place.variant, place.values)}
        if place.method:
            changes["method"] = place.method
        try:
            problem = read_problem(
                grid.table_to_search(place),
                self._search.model_copy(update=changes),
                () if inputs.settings.scenarios else grid.scenarios_at(place.values, inputs.scenarios),
                inputs.simulation,
                grid.parameters_at(place.values),
            )
            check_roster_search(problem)
        except InputError as error:
            raise InputError(f"{grid.describe(place)}: {error.problem}", error.key) from None
        return problem.with_margin(self._margin)

    def run(self, executor: Executor) -> SweepResult:
        places = list(self._grid.places(self._methods))
        problems = [self._problem(place) for place in places]
        in_a_series = len(places) // len({place.series for place in places})
        effort = 1.0 if in_a_series <= FEW_POINTS else THOROUGH
        executor.begin("Searching at every point", len(places))
        briefs = _run(executor, search_point, [(problem, effort) for problem in problems])
        has_one_objective = len(self._first_problem.objectives) == 1
        if has_one_objective:
            executor.begin("Trying each design at the other points")
            _share_designs(executor, problems, briefs, self._lines(places))
        results = self._points(executor, places, problems, briefs)
        varied = dict.fromkeys(each.name for problem in problems for each in problem.space.dimensions)
        return self._document(
            results,
            [] if has_one_objective else [KNEES],
            objectives=objective_infos(self._first_problem),
            varied=list(varied),
        )

    def _lines(self, places: Sequence[GridPlace]) -> list[list[int]]:
        """The positions of the places that differ only along one axis, for each axis."""
        lines: dict[Any, list[int]] = {}
        for position, place in enumerate(places):
            for axis in range(len(place.values)):
                other_values = place.values[:axis] + place.values[axis + 1 :]
                lines.setdefault((place.series, axis, other_values), []).append(position)
        return list(lines.values())

    def _points(
        self,
        executor: Executor,
        places: Sequence[GridPlace],
        problems: Sequence[Problem],
        briefs: Sequence[Brief],
    ) -> list[PointResult]:
        # The points of a series carry one name: the method that was asked for, or those that judged.
        judges: dict[Any, set[str]] = {place.series: set() for place in places}
        for place, brief in zip(places, briefs, strict=True):
            if brief.design:
                judges[place.series].add(brief.design.method)
        named = {place.series: problem.method for place, problem in zip(places, problems, strict=True)}
        results = []
        for place, problem, brief in zip(places, problems, briefs, strict=True):
            method = place.method or " or ".join(sorted(judges[place.series])) or named[place.series]
            point = _as_point(place._replace(method=method), problem, brief)
            if brief.point is not None:
                point = self._with_plotted(executor, point, place, problem, brief.point)
            results.append(PointResult(point, brief.warnings))
        return results

    def _with_plotted(
        self, executor: Executor, point: SweepPoint, place: GridPlace, problem: Problem, design: Point
    ) -> SweepPoint:
        """The point with the plotted expressions and percentiles that its search had no need of."""
        goals = self._goals_at(place.variant, place.values)
        missing = tuple(each for each in goals.plotted if each.label not in point.metrics)
        if not missing:
            return point
        question = Question(place, replace(goals, limits=(), plotted=missing))
        task = self._task([question], problem.space.build(design))
        [[found]] = executor.steps(evaluate_points, [([task],)], "here", executor.workers.cores_per_task)
        labels = [each.label for each in missing if each.label in found.point.metrics]
        update: dict[str, Any] = {
            "metrics": point.metrics | {key: found.point.metrics[key] for key in labels}
        }
        if widths := found.point.half_widths:
            update["half_widths"] = (point.half_widths or {}) | {
                key: widths[key] for key in labels if key in widths
            }
            update["exact"] = False
        return point.model_copy(update=update)


def _as_point(place: GridPlace, problem: Problem, brief: Brief) -> SweepPoint:
    design = brief.design
    return SweepPoint(
        variant=place.variant,
        scenario=place.scenario.name if place.scenario else None,
        method=place.method,
        values=list(place.values),
        exact=bool(design and design.exact),
        limits_hold=bool(design) if problem.limits else None,
        metrics=design.metrics if design else {},
        half_widths=design.half_widths if design else None,
        status=brief.status,
        objectives=design.objectives if design else None,
        objective_half_widths=design.objective_half_widths if design else None,
        bound=None if brief.bound is None else problem.objectives[0].sign * brief.bound,
        bound_meaning=brief.bound_meaning if brief.bound is not None and brief.bound_meaning else None,
        model=design.model if design else None,
    )


def _run(executor: Executor, function: Callable[..., Brief], tasks: Sequence[tuple[Any, ...]]) -> list[Brief]:
    """function(*task, cores) for each task, which begins with its problem."""
    problems: list[Problem] = [task[0] for task in tasks]
    where: Place = "processes"
    if any(each.traits.parallel_inside for each in problems):
        where = "here"
    elif any(each.traits.by_jobs or each.space.find(Scheme) for each in problems):
        where = "threads"  # such a search spends its time in compiled code
    elsewhere = executor.workers.remote or where == "processes"
    jobs = executor.workers.cores_per_task if where == "here" else 1
    cores = Cores(jobs, None if elsewhere else executor.interrupt)
    try:
        return list(executor.in_order(function, [(*task, cores) for task in tasks], tasks, where))
    except BaseException:
        executor.interrupt.set()  # which ends the searches that are still running on other threads
        raise


def _share_designs(
    executor: Executor, problems: Sequence[Problem], briefs: list[Brief], lines: Sequence[Sequence[int]]
) -> None:
    """Put better designs of other points into `briefs`, until no point gains by its neighbours' any more."""
    neighbours: list[list[int]] = [[] for _ in problems]
    for line in lines:
        for at, position in enumerate(line):
            problem = problems[position]
            reach = DEAR_REACH if problem.traits.by_jobs or problem.screened_tails else REACH
            neighbours[position] += [*line[max(0, at - reach) : at], *line[at + 1 : at + 1 + reach]]
    # Points with the same digest here give a design the same score.
    scoring = [digest(each.space, each.objectives, each.scenarios) for each in problems]
    names = [digest(brief.point) for brief in briefs]
    tried = [{name} for name in names]
    while True:
        offers: dict[int, list[Point]] = {}
        for position, (problem, own) in enumerate(zip(problems, briefs, strict=True)):
            for other in neighbours[position] if own.status != "infeasible" else ():
                point, score = briefs[other].point, briefs[other].score
                if point is None or score is None or names[other] in tried[position]:
                    continue
                tried[position].add(names[other])
                no_better = (
                    scoring[other] == scoring[position] and own.score is not None and score >= own.score
                )
                if not no_better and _fits(problem, problems[other], point):
                    offers.setdefault(position, []).append(point)
        if not offers:
            return
        tasks = [(problems[position], briefs[position], points) for position, points in offers.items()]
        for position, brief in zip(offers, _run(executor, offer_designs, tasks), strict=True):
            briefs[position], names[position] = brief, digest(brief.point)


def _fits(problem: Problem, source: Problem, point: Point) -> bool:
    """Whether a design of `source` is one of `problem` too. A scheme fits only buffers of its own size."""
    if problem.space.dimensions != source.space.dimensions:
        return False
    try:
        problem.space.build(point)
    except InputError:
        return False
    return True
