"""Metrics along a grid."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

from queuewright.models.base import Model
from queuewright.models.errors import InputError
from queuewright.models.evaluation import Evaluation
from queuewright.models.metrics import parse_tail
from queuewright.models.simulation.settings import Simulation
from queuewright.models.version import VERSION
from queuewright.optimize.candidates import judge_limit, reader
from queuewright.optimize.execution.evaluator import Evaluator, Failure, evaluate_models
from queuewright.optimize.execution.executor import Progress
from queuewright.optimize.execution.workers import Workers
from queuewright.optimize.goals.expressions import Node
from queuewright.optimize.goals.objectives import reference
from queuewright.optimize.goals.parser import Parser
from queuewright.optimize.problem import read_limits
from queuewright.studies.sweeps.grids import Grid, GridPlace, SweepSettings
from queuewright.studies.sweeps.result import Plotted, SweepPoint, SweepResult

# Designs built at once, which bounds the memory that they take.
CHUNK = 2000


class Sweep:
    """A sweep whose input has been checked. `limits` are their texts, and the table that they stand in."""

    def __init__(
        self, model: Any, settings: SweepSettings, limits: tuple[Sequence[str], str], simulation: Simulation
    ) -> None:
        self._grid, self._simulation = Grid(model, settings), simulation
        self._goals = {}
        for variant, (sample, *_) in self._grid.corners.items():
            loses = any(each.drops_jobs for each in sample.variables.values())
            wanted = settings.metrics or ("delay", "loss")[: 1 + loses]
            self._goals[variant] = (
                read_limits(limits[0], sample, limits[1], "subject_to"),
                _read_metrics(wanted, sample),
            )
            for metric in self._named(variant):
                if reason := sample.undefined(metric):
                    raise InputError(f"{reason}. Use another metric.", "sweep")

    def run(self, workers: Workers, progress: Progress | None) -> SweepResult:
        grid, places = self._grid, list(self._grid.places())
        points: dict[int, SweepPoint] = {}
        warnings: dict[str, int] = {}
        # A simulation spreads its own replications over the cores.
        simulated = all(place.method == "simulation" for place in places) and not workers.client
        for first in range(0, len(places), CHUNK):
            chunk = places[first : first + CHUNK]
            models = [grid.build(place.variant, place.values) for place in chunk]
            tasks = [
                (grid.describe(place), self._evaluator(place, model), model, workers.jobs if simulated else 1)
                for place, model in zip(chunk, models, strict=True)
            ]
            for index, found in workers.map(_evaluate_point, tasks, "here" if simulated else "processes"):
                points[first + index] = self._point(chunk[index], models[index], found)
                notes = (
                    (f"A point is missing, since {found.reason}",)
                    if isinstance(found, Failure)
                    else found.warnings
                )
                for note in notes:
                    warnings[note] = min(warnings.get(note, first + index), first + index)
                if progress:
                    progress("Sweeping", len(points), len(places))
        # Warnings that differ only in their figures are given once.
        distinct: dict[str, str] = {}
        for note in sorted(warnings, key=lambda each: (warnings[each], each)):
            distinct.setdefault(note[:24], note)
        limits, plotted = next(iter(self._goals.values()))
        return SweepResult(
            version=VERSION,
            parameters=[axis.name for axis in grid.axes],
            parameter_labels=[axis.label for axis in grid.axes],
            log_parameters=[axis.span.log for axis in grid.axes],
            limits=[limit.text for limit in limits],
            plotted=[each for each, _ in plotted],
            warnings=[f"At some points: {note}" for note in distinct.values()],
            points=[points[index] for index in range(len(places))],
        )

    def _named(self, variant: str) -> list[str]:
        """The metrics in the limits and the plots."""
        limits, plotted = self._goals[variant]
        nodes = [limit.excess for limit in limits] + [node for _, group in plotted for node in group]
        return sorted({metric for node in nodes for metric, _ in node.leaves("metric")})

    def _tails(self, variant: str) -> list[str]:
        return list(filter(parse_tail, self._named(variant)))

    def _evaluator(self, place: GridPlace, model: Model) -> Evaluator:
        """Beside other methods, one that cannot give a percentile leaves it out."""
        alone = len(self._grid.methods[place.variant]) == 1
        tails = [
            name for name in self._tails(place.variant) if alone or not model.refusal(place.method, [name])
        ]
        return Evaluator(
            place.method, tuple(tails), self._simulation if place.method == "simulation" else None
        )

    def _point(self, place: GridPlace, model: Model, found: Evaluation | Failure) -> SweepPoint:
        limits, plotted = self._goals[place.variant]
        point = partial(SweepPoint, variant=place.variant, method=place.method, values=list(place.values))
        if isinstance(found, Failure):
            return point(exact=False, limits_hold=False if limits else None, metrics={})
        left_out = dict.fromkeys(tail for tail in self._tails(place.variant) if tail not in found.metrics)
        metrics, read = dict(found.metrics), reader(model, found.metrics | left_out)
        for each, nodes in plotted:
            if each.metric not in metrics:
                numbers = [float(x) if math.isfinite(x := node.evaluate(read)) else None for node in nodes]
                metrics[each.metric] = (
                    numbers[0] if each.classes == [None] else dict(zip(model.names, numbers, strict=False))
                )
        met = all(judge_limit(limit, read).met for limit in limits) and not found.unstable
        holds = met if limits and not left_out else None
        return point(exact=found.exact, limits_hold=holds, metrics=metrics, half_widths=found.half_widths)


def _evaluate_point(where: str, evaluator: Evaluator, model: Model, jobs: int) -> Evaluation | Failure:
    try:
        found = evaluate_models(evaluator, [model], jobs)
    except InputError as error:
        raise InputError(f"{where}: {error.problem}", ("sweep", "methods")) from None
    return found if isinstance(found, Failure) else found[0]


def _read_metrics(texts: Sequence[str], model: Model) -> list[tuple[Plotted, list[Node]]]:
    plotted = []
    for index, text in enumerate(texts):
        try:
            (parsed, *_), signs = Parser(text, model).comparison()
            if signs:
                raise InputError("holds a limit. Move it to subject_to.")
        except InputError as error:
            raise error.under("sweep", "metrics", index) from None
        nodes = parsed if isinstance(parsed, list) else [parsed]
        named = [model.metric_named(metric) for node in nodes for metric, _ in node.leaves("metric")]
        label: str = text.strip()
        classes: list[str | None] = list(model.names) if isinstance(parsed, list) else [None]
        if all(node.op == "metric" for node in nodes):
            metric, name = nodes[0].value
            label = metric if isinstance(parsed, list) else reference(metric, name)
        plotted.append(
            (
                Plotted(
                    metric=label,
                    classes=classes,
                    logarithmic=bool(named) and all(m.logarithmic for m in named),
                ),
                nodes,
            )
        )
    return plotted
