"""Evaluating one design as a task that can be sent to a worker."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

from queuewright.models.base import Model, choose_method
from queuewright.models.errors import SolveError
from queuewright.models.evaluation import Evaluation
from queuewright.models.inputs.arguments import TooCostly
from queuewright.models.methods import Method
from queuewright.models.simulation.settings import Simulation
from queuewright.optimize.execution.workers import Place


@dataclass(frozen=True)
class Failure:
    """A design for which the method could not reach trustworthy values."""

    reason: str


@dataclass(frozen=True)
class Evaluator:
    """All that decides a design's values, other than the design.

    Attributes
    ----------
    metrics : those to compute besides the declared ones, and in a simulation to make precise.
    simulation : None unless the method is simulation, or replay, which takes its percentiles from it.
    prefer_exact : whether a simulation supplies only what the model's best method cannot give exactly.
    by_estimates : whether a simulation's estimates are taken as they are, with no intervals.
    """

    method: str
    metrics: tuple[str, ...] = ()
    simulation: Simulation | None = None
    prefer_exact: bool = False
    by_estimates: bool = False

    def evaluate(self, model: Model, jobs: int = 1) -> Evaluation:
        found = model.evaluate(self.method, metrics=self.metrics, simulation=self.simulation, jobs=jobs)
        if self.by_estimates:
            return replace(found, metrics=found.rough_metrics, half_widths=None, samples=(), unresolved={})
        best = choose_method([model]) if self.prefer_exact else self.method
        if best == self.method:
            return found
        try:
            solved = model.evaluate(best)
        except TooCostly:
            return found
        certain = solved.metrics if solved.exact else model.method_named(best).exact_metrics
        return found.corrected_by({metric: solved.metrics[metric] for metric in certain})


def place_for(method: Method) -> Place:
    """Where a method's evaluations should run. A pass over single jobs is compiled, so threads will do."""
    if method.parallel_inside:
        return "here"
    return "threads" if method.by_jobs else "processes"


def evaluate_models(evaluator: Evaluator, models: Sequence[Model], jobs: int) -> list[Evaluation] | Failure:
    """One design under each of its scenarios."""
    try:
        return [evaluator.evaluate(model, jobs) for model in models]
    except SolveError as error:
        return Failure(str(error))
