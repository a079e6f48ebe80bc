"""Judging a design that need not be in the space, such as a rival or a design under more load."""

from __future__ import annotations

from dataclasses import replace

from queuewright.models.base import Model
from queuewright.models.evaluation import Evaluation
from queuewright.models.methods import SIMULATION
from queuewright.optimize.candidates import Candidate, judge
from queuewright.optimize.execution.executor import Executor
from queuewright.optimize.pipeline.confirmation import referee_of
from queuewright.optimize.problem import Problem


def evaluate_as(problem: Problem, model: Model, executor: Executor) -> Evaluation:
    """By the problem's method, or by simulation if that method refuses the design."""
    if model.refusal(problem.method, problem.tails):
        problem = referee_of(replace(problem, method=SIMULATION.name))
    executor.check()
    return problem.evaluator.evaluate(model, executor.workers.jobs)


def assess(problem: Problem, model: Model, executor: Executor, load: float = 1.0) -> Candidate:
    """Judge a design in each of the problem's scenarios, with its traffic times `load`. Nothing is stored."""
    models = problem.under_scenarios(model)
    if load != 1:
        models = [each.scaled(load) for each in models]
    return judge(problem, "", {}, model, [evaluate_as(problem, each, executor) for each in models], load)
