"""Evaluating one design as a task that can be sent to a worker."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

from queuewright.models.base import Model, choose_method
from queuewright.models.errors import SolveError
from queuewright.models.evaluation import Evaluation
from queuewright.models.inputs.arguments import TooCostly
from queuewright.models.methods import SIMULATION, SPLITTING, Method
from queuewright.models.metrics import Metrics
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
        certain = self._exact_metrics(model) if self.prefer_exact and not self.by_estimates else {}
        # Splitting adds nothing to a simulation but the losses.
        method = SIMULATION.name if self.method == SPLITTING.name and "loss" in certain else self.method
        found = model.evaluate(method, metrics=self.metrics, simulation=self.simulation, jobs=jobs)
        if self.by_estimates:
            return replace(
                found, metrics=found.rough_metrics, half_widths=None, samples=(), unresolved={}, unseen={}
            )
        return found.corrected_by(certain) if certain else found

    def _exact_metrics(self, model: Model) -> Metrics:
        best = model.method_named(choose_method([model]))
        if best.name == self.method or best.random:
            return {}
        try:
            solved = model.evaluate(best.name)
        except TooCostly:
            return {}
        return {
            metric: solved.metrics[metric]
            for metric in (solved.metrics if solved.exact else best.exact_metrics)
        }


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
