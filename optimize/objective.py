"""A problem as the objective of someone's own optuna study."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from queuewright.models.base import Model
from queuewright.models.errors import InputError, Refusal, SolveError, shown
from queuewright.models.methods import SIMULATION
from queuewright.optimize.candidates import Candidate, judge, judge_failure
from queuewright.optimize.execution.executor import Executor
from queuewright.optimize.execution.ledger import Ledger
from queuewright.optimize.execution.workers import Workers
from queuewright.optimize.logged.margins import Resamples, grown
from queuewright.optimize.outcomes import constraints_of, metric_names, values_of
from queuewright.optimize.pipeline.confirmation import referee_of
from queuewright.optimize.pipeline.stresses import StressSource
from queuewright.optimize.pipeline.tolerance import ToleranceBox
from queuewright.optimize.problem import Problem, with_method_for_tails
from queuewright.optimize.space.coding import Coding
from queuewright.optimize.space.params import distributions_of


class OptunaObjective:
    """A function of an optuna trial: it suggests a design, sets constraints, and returns the values.

    It keeps nothing between trials, so threads can share it.

    Attributes
    ----------
    directions : "minimize" or "maximize" for each value, as `optuna.create_study` takes them.
    metric_names : the objectives as they were written, as `Study.set_metric_names` takes them.
    """

    def __init__(self, problem: Problem) -> None:
        self._coding = Coding.whole(problem.space)
        self._has_margin = bool(problem.margin and problem.limits)
        # The problem that the corners of a rate tolerance apply to.
        self._grown = _judged_directly(problem).with_stresses(grown(problem) if self._has_margin else ())
        self._problem = self._grown
        if problem.settings.rate_tolerance:
            self._problem = self._grown.with_stresses(ToleranceBox(self._grown, _executor()).top_corner())
        self.directions = ["maximize" if each.maximize else "minimize" for each in problem.objectives]
        self.metric_names = metric_names(problem)

    @property
    def distributions(self) -> dict[str, Any]:
        """optuna's range of each param, by name."""
        return distributions_of(self._coding.params)

    def model(self, trial_or_params: Any) -> Model:
        """The design of a trial, or of a dict of params."""
        params = getattr(trial_or_params, "params", trial_or_params)
        if not isinstance(params, Mapping):
            raise InputError(f"must be an optuna trial or a dict of params, not {shown(params)}.", "params")
        return self._problem.space.build(self._coding.decode(params))

    def __call__(self, trial: Any) -> float | list[float]:
        model = self.model(self._coding.suggest(trial))
        try:
            candidate = self._judged(model)
        except (SolveError, Refusal) as error:
            candidate = judge_failure(self._problem, "", {}, model)
            trial.set_user_attr("failure", str(error))
        else:
            trial.set_user_attr("exact", candidate.exact)
        trial.set_user_attr("design", self._problem.space.summary(model))
        for name, value in constraints_of(candidate).items():
            trial.set_constraint(name, value)
        values = values_of(candidate)
        return values[0] if len(values) == 1 else values

    def _judged(self, model: Model) -> Candidate:
        """If a method that nobody asked for gives up, the design is simulated instead."""
        problem = self._problem
        try:
            return self._stressed(problem, model)
        except Refusal:
            if problem.settings.method or problem.traits.by_jobs:
                raise
            return self._stressed(_by_referee(replace(problem, method=SIMULATION.name)), model)

    def _stressed(self, problem: Problem, model: Model) -> Candidate:
        """A design that meets the limits is also tried under all other stresses, until one breaks it."""
        found = [problem.evaluator.evaluate(each) for each in problem.under_scenarios(model)]
        candidate = judge(problem, "", {}, model, found)
        if not candidate.feasible:
            return candidate
        for source in self._sources():
            stresses = [stress for kind in source.breaking(model, problem) for stress in kind]
            if stresses:
                found += [problem.evaluator.evaluate(each.apply(model)) for each in stresses]
                return judge(problem.with_stresses(stresses), "", {}, model, found)
        return candidate

    def _sources(self) -> list[StressSource]:
        sources: list[StressSource] = []
        if self._problem.settings.rate_tolerance:
            sources.append(ToleranceBox(self._grown, _executor()))
        if self._has_margin and self._problem.margin.resamples:
            sources.append(Resamples(self._problem, _executor()))
        return sources


def _executor() -> Executor:
    """One for a single trial. It uses one core, since optuna's `n_jobs` runs trials side by side."""
    return Executor(Workers(), Ledger())


def _judged_directly(problem: Problem) -> Problem:
    """The problem with a method that gives all of its goals. A trial has no later check to rely on."""
    if problem.screened_tails:
        for_means, problem = problem.method, with_method_for_tails(problem)
        # Where only the tails call for a simulation, the means stay exact.
        problem = replace(problem, prefer_exact=problem.traits.random and problem.method != for_means)
    return _by_referee(problem) if problem.traits.by_jobs else problem


def _by_referee(problem: Problem) -> Problem:
    """A simulation runs as `[simulation]` says, since no race adds replications later."""
    referee = referee_of(problem).with_replications(problem.simulation.replications)
    return replace(referee, prefer_exact=problem.prefer_exact)
