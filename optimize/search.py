"""The state of a running search, which strategies read and add to."""

from __future__ import annotations

import contextlib
import math
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

from queuewright.models.base import Model
from queuewright.models.errors import SolveError
from queuewright.models.evaluation import Evaluation
from queuewright.models.simulation.settings import Simulation
from queuewright.optimize.candidates import Candidate, judge
from queuewright.optimize.execution.ledger import Ledger, work_key
from queuewright.optimize.execution.workers import Workers
from queuewright.optimize.problem import Problem
from queuewright.optimize.space.designs import Point

# Called with the stage, the tasks done in it and the tasks known.
Progress = Callable[[str, int, int], None]


class Stopped(Exception):
    """The time limit has passed, or the user has asked to stop."""


@dataclass
class Findings:
    """What a strategy has proved, in scores. It holds for the method that the strategy used."""

    how: str = ""
    exhausted: bool = False  # no design outside those evaluated can be better
    bound: float | None = None
    bound_meaning: str = ""
    curve: list[tuple[float, float]] = field(default_factory=list)
    prices: dict[int, float] = field(default_factory=dict)  # score saved per unit a limit is eased
    relaxations: dict[int, float] = field(default_factory=dict)  # the nearest value a limit can be met at
    rivals: dict[str, Point] = field(default_factory=dict)  # designs outside the space, to compare with
    warnings: list[str] = field(default_factory=list)


def evaluate_models(
    models: Sequence[Model],
    method: str,
    metrics: Sequence[str],
    simulation: Simulation,
    jobs: int,
    prefer_exact: bool = False,
) -> list[Evaluation] | str:
    """One design under each scenario, or why that failed."""
    try:
        found = [each.evaluate(method, metrics=metrics, simulation=simulation, jobs=jobs) for each in models]
        for index, model in enumerate(models if prefer_exact else ()):
            if (solved := model.evaluate()).exact:
                found[index] = found[index].corrected_by(solved)
        return found
    except SolveError as error:
        return str(error)


class Search:
    """`problem` is the one that strategies work on; it may be a quick stand-in for the user's."""

    def __init__(self, problem: Problem, workers: Workers, ledger: Ledger, progress: Progress | None) -> None:
        self.problem = problem
        self.workers = workers
        self.findings = Findings()
        self.failures: dict[str, str] = {}
        # Every evaluation in the order the search asked for it, with its stage.
        self.trials: dict[str, tuple[str, Candidate]] = {}
        self.deadline = math.inf
        self.interrupt = threading.Event()
        self._shielded = False
        self._ledger = ledger
        self._progress = progress
        self._judged: dict[int, tuple[Problem, dict[str, Candidate]]] = {}
        self._stage, self._done, self._known = "", 0, 0

    def begin(self, stage: str) -> None:
        if stage != self._stage:
            self._stage, self._done, self._known = stage, 0, 0
            self.advance(0)

    def advance(self, done: int = 1, known: int = 0) -> None:
        """Count finished tasks and new ones, and stop if time is up."""
        self._done, self._known = self._done + done, self._known + known
        if self._progress:
            self._progress(self._stage, self._done, max(self._done, self._known))
        if not self._shielded and (time.monotonic() > self.deadline or self.interrupt.is_set()):
            raise Stopped

    @contextlib.contextmanager
    def shielded(self) -> Iterator[None]:
        """For short work that must end even if the search is being stopped."""
        before, self._shielded = self._shielded, True
        try:
            yield
        finally:
            self._shielded = before

    def seen(self, problem: Problem | None = None) -> list[Candidate]:
        """The designs judged so far under `problem`."""
        return list(self._table(problem or self.problem).values())

    def discard(self, point: Point) -> None:
        """Withdraw a design from those that can be chosen."""
        self._table(self.problem).pop(work_key(point), None)

    def _table(self, problem: Problem) -> dict[str, Candidate]:
        return self._judged.setdefault(id(problem), (problem, {}))[1]

    def evaluate(self, points: Iterable[Point], problem: Problem | None = None) -> list[Candidate]:
        """Judge designs, in order. None is evaluated twice in one way."""
        problem = problem or self.problem
        simulated = problem.method == "simulation"
        named = sorted({metric for metric, _ in problem.references}) if simulated else problem.tails
        how = work_key(
            problem.method,
            named,
            simulated and [problem.simulation.to_table(), problem.prefer_exact],
            repr(problem.scenarios),
        )
        table = self._table(problem)
        keyed = [(work_key(point), point) for point in points]
        fresh = {key: point for key, point in keyed if key not in table}
        models = {key: problem.space.build(point) for key, point in fresh.items()}
        stored = self._ledger.evaluations
        judged = {
            key: judge(problem, key, fresh[key], models[key], stored[key + how])
            for key in fresh
            if key + how in stored
        }
        missing = [key for key in fresh if key not in judged]
        jobs = 1 if self.workers.client else self.workers.jobs
        tasks = [
            (
                problem.under_scenarios(models[key]),
                problem.method,
                named,
                problem.simulation,
                jobs,
                problem.prefer_exact,
            )
            for key in missing
        ]
        try:
            self.advance(len(judged), len(fresh))
            for index, found in self.workers.map(
                evaluate_models, tasks, "here" if simulated else "processes"
            ):
                key = missing[index]
                if isinstance(found, str):
                    self.failures[key] = found
                    blank = Evaluation(problem.method, False, {})
                    judged[key] = judge(problem, key, fresh[key], models[key], [blank] * len(problem.shares))
                else:
                    judged[key] = judge(problem, key, fresh[key], models[key], found)
                    self._ledger.add_trial(key + how, problem, judged[key])
                self.advance()
        finally:
            for key in fresh:
                if key in judged:
                    table[key] = judged[key]
                    self.trials.setdefault(key + how, (self._stage, judged[key]))
        return [table[key] for key, _ in keyed]

    def steps(
        self, function: Callable[..., Any], tasks: Sequence[tuple[Any, ...]], where: str = "threads"
    ) -> list[Any]:
        """function(*task) for each task, stored under the task's repr. Results must be plain data."""
        keys = [work_key(function.__qualname__, repr(task)) for task in tasks]
        missing = [index for index, key in enumerate(keys) if key not in self._ledger.steps]
        self.advance(len(tasks) - len(missing), len(tasks))
        for index, result in self.workers.map(function, [tasks[index] for index in missing], where):
            self._ledger.add_step(keys[missing[index]], result)
            self.advance()
        return [self._ledger.steps[key] for key in keys]
