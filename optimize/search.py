"""A running search: the designs judged under one problem, and what has been proved about them."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeVar

from queuewright.optimize.candidates import Candidate, constraints_of, judge, judge_failure
from queuewright.optimize.execution.digests import digest
from queuewright.optimize.execution.evaluator import Failure, evaluate_models, place_for
from queuewright.optimize.execution.executor import Executor
from queuewright.optimize.execution.ledger import TrialNote, work_key
from queuewright.optimize.problem import Problem
from queuewright.optimize.result import Relaxation
from queuewright.optimize.space.designs import Point

T = TypeVar("T")


@dataclass
class Findings:
    """What a strategy has proved, in scores. It holds for the method that the strategy used."""

    how: str = ""
    exhausted: bool = False  # no design outside those evaluated can be better
    bound: float | None = None
    bound_meaning: str = ""
    curve: list[tuple[float, float]] = field(default_factory=list)
    prices: dict[int, float] = field(default_factory=dict)  # score saved per unit a limit is eased
    relaxations: list[Relaxation] = field(default_factory=list)
    rivals: dict[str, Point] = field(default_factory=dict)  # designs outside the space, to compare with
    warnings: list[str] = field(default_factory=list)
    cautions: list[str] = field(default_factory=list)  # doubts about the study itself


@dataclass
class Trials:
    """What all the searches of one run have evaluated.

    Attributes
    ----------
    asked : every evaluation in the order it was asked for, with its stage.
    failures : by design, why it has no values.
    """

    asked: dict[str, tuple[str, Candidate]] = field(default_factory=dict)
    failures: dict[str, Failure] = field(default_factory=dict)


class Search:
    """Judges designs under one problem, which never changes.

    A run has several: a quick stand-in for the user's problem, the referee's version, and that with more
    replications. `under` gives the search of another one. They share their executor and their trials.
    """

    def __init__(self, problem: Problem, executor: Executor, parent: Search | None = None) -> None:
        self._problem, self.executor = problem, executor
        self.findings = Findings()
        self.trials: Trials = parent.trials if parent else Trials()
        self._related: dict[str, Search] = parent._related if parent else {}
        self._related[problem.key] = self
        self._judged: dict[str, Candidate] = {}
        # One run may search several models, such as the halves of a log or a model with pooled laws.
        self._way = work_key(problem.evaluator, problem.scenarios, problem.space.base)

    @property
    def problem(self) -> Problem:
        return self._problem

    def under(self, problem: Problem) -> Search:
        return self._related.get(problem.key) or Search(problem, self.executor, self)

    def begin(self, stage: str) -> None:
        self.executor.begin(stage)

    def seen(self) -> list[Candidate]:
        """The designs judged so far."""
        return list(self._judged.values())

    def discard(self, point: Point) -> None:
        """Withdraw a design from those that can be chosen."""
        self._judged.pop(digest(point), None)

    def evaluate(self, points: Iterable[Point]) -> list[Candidate]:
        """Judge designs, in order. None is evaluated twice in one way."""
        problem, executor = self._problem, self.executor
        keyed = [(digest(point), point) for point in points]
        fresh = {key: point for key, point in keyed if key not in self._judged}
        models = {key: problem.space.build(point) for key, point in fresh.items()}
        stored = executor.ledger.evaluations
        judged = {
            key: judge(problem, key, fresh[key], models[key], stored[key + self._way])
            for key in fresh
            if executor.ledger.has(key + self._way)
        }
        missing = [key for key in fresh if key not in judged]
        jobs = executor.workers.cores_per_task
        tasks = [(problem.evaluator, problem.under_scenarios(models[key]), jobs) for key in missing]
        try:
            executor.advance(len(judged), len(fresh))
            for index, found in executor.map(evaluate_models, tasks, place_for(problem.method)):
                key = missing[index]
                if isinstance(found, Failure):
                    self.trials.failures[key] = found
                    judged[key] = judge_failure(problem, key, fresh[key], models[key])
                else:
                    judged[key] = judge(problem, key, fresh[key], models[key], found)
                    self._store(judged[key])
        finally:
            for key in fresh:
                if key in judged:
                    self._judged[key] = judged[key]
                    self.trials.asked.setdefault(key + self._way, (executor.stage, judged[key]))
        return [self._judged[key] for key, _ in keyed]

    def subsearches(
        self, function: Callable[[Search, Any, Any], T], shared: Any, tasks: Sequence[Any], short: bool
    ) -> Iterator[T]:
        """function(search, shared, task) for each task, in order. It must leave the search as it was.

        `short` ones run side by side, each with a search of its own, and only their results are stored.
        """
        executor, problem = self.executor, self._problem
        if not short or executor.workers.remote:
            return (function(self, shared, task) for task in tasks)
        context = digest(shared, problem.settings.seed)
        calls = [(Search(problem, executor.private()), shared, task) for task in tasks]
        return executor.in_order(function, calls, [(context, task) for task in tasks], "threads")

    def _store(self, candidate: Candidate) -> None:
        problem = self._problem
        values = [each.sign * score for each, score in zip(problem.objectives, candidate.scores, strict=True)]
        note = TrialNote(candidate.point, values, constraints_of(problem, candidate))
        sampled = {"delay", *problem.evaluator.metrics}
        self.executor.ledger.add_trial(candidate.key + self._way, candidate.evaluations, sampled, note)
