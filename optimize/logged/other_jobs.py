"""The same search on other jobs than the log's own."""

from __future__ import annotations

from dataclasses import replace

from queuewright.models.traffic.recordings import Log, Recording
from queuewright.optimize.execution.budget import Budget
from queuewright.optimize.pipeline.stresses import find_aside
from queuewright.optimize.problem import Problem, SafetyMargin
from queuewright.optimize.space.designs import Point

# With fewer jobs than this in a half, a backtest shows only noise.
FEWEST_BACKTEST_JOBS = 50


def on_other_jobs(
    problem: Problem, recording: Recording, name: str, margin: SafetyMargin | None = None
) -> Problem:
    """The problem with other jobs in place of its log's."""
    base = problem.space.base
    space = replace(problem.space, base=base.replace(log=Log.of(recording, f"{base.log} {name}")))
    return replace(problem, space=space, margin=margin or SafetyMargin())


def best_point(problem: Problem, budget: Budget, starts: tuple[Point, ...] = ()) -> Point | None:
    best = find_aside(problem, budget, starts).best
    return best.point if best else None
