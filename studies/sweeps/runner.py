"""Metrics along a grid."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from queuewright.models.base import Model
from queuewright.models.errors import InputError
from queuewright.models.evaluation import cells, lookup
from queuewright.models.metrics import Metrics, parse_tail
from queuewright.models.simulation.settings import Simulation
from queuewright.optimize.candidates import judge_limit, reader
from queuewright.optimize.execution.workers import Workers
from queuewright.optimize.goals.expressions import Node
from queuewright.optimize.goals.objectives import reference
from queuewright.optimize.goals.parser import Parser
from queuewright.optimize.problem import read_limits
from queuewright.optimize.result import RESULT_FORMAT, Record
from queuewright.optimize.search import Progress, evaluate_models
from queuewright.studies.sweeps.grids import Grid, SweepSettings

if TYPE_CHECKING:
    import pandas as pd

CHUNK = 2000


class SweepPoint(Record):
    """`metrics` also holds the plotted expressions. `limits_hold` is None if the study has no limits."""

    variant: str
    method: str
    values: list[int | float]
    exact: bool
    limits_hold: bool | None
    metrics: Metrics
    half_widths: Metrics | None = None


class Plotted(Record):
    """One figure: a metric or expression, and the classes to draw (None for a single number)."""

    metric: str
    classes: list[str | None]
    logarithmic: bool


class SweepResult(Record):
    """Metrics at every point of a grid, for each variant and method."""

    format: int = RESULT_FORMAT
    parameters: list[str]
    parameter_labels: list[str]
    log_parameters: list[bool]
    limits: list[str]
    plotted: list[Plotted]
    warnings: list[str]
    points: list[SweepPoint]

    def to_dict(self) -> dict[str, Any]:
        return self.model_dump(mode="json")

    def to_frame(self) -> pd.DataFrame:
        """One row for each variant, method, point, metric and class."""
        import pandas as pd

        rows = [
            (point.variant, point.method, *point.values, metric, name, value)
            + (lookup(point.half_widths or {}, metric, name), point.exact, point.limits_hold)
            for point in self.points
            for metric, name, value in cells(point.metrics)
        ]
        last = ["metric", "class", "value", "half_width", "exact", "limits_hold"]
        return pd.DataFrame(rows, columns=["variant", "method", *self.parameters, *last])


class Sweep:
    """A sweep whose input has been checked."""

    def __init__(
        self, model: Any, settings: SweepSettings, limits: tuple[Sequence[str], str], simulation: Simulation
    ) -> None:
        self._grid, self._simulation = Grid(model, settings), simulation
        first = [axis.values[0] for axis in self._grid.axes]
        self._goals = {}
        for variant in self._grid.variants:
            sample = self._grid.build(variant, first)
            loses = any(each.drops_jobs for each in sample.variables.values())
            wanted = settings.metrics or ("delay", "loss")[: 1 + loses]
            self._goals[variant] = (
                read_limits(limits[0], sample, limits[1], "subject_to"),
                _read_metrics(wanted, sample),
            )

    def run(self, workers: Workers, progress: Progress | None) -> SweepResult:
        grid = self._grid
        places = [(variant, values, method) for variant, values in grid.places() for method in grid.methods]
        points: dict[int, SweepPoint] = {}
        warnings: dict[str, int] = {}
        simulated = grid.methods == ["simulation"] and not workers.client
        for first in range(0, len(places), CHUNK):
            tasks = []
            for variant, values, method in places[first : first + CHUNK]:
                model = grid.build(variant, values)
                tails = [
                    name
                    for name in self._tails(variant)
                    if model.computes(method, name) or len(grid.methods) == 1
                ]
                where = ", ".join(f"{a.name} = {v:g}" for a, v in zip(grid.axes, values, strict=True))
                tasks.append(
                    (
                        f"for {variant} at {where}",
                        [model],
                        method,
                        tails,
                        self._simulation,
                        workers.jobs if simulated else 1,
                    )
                )
            for index, found in workers.map(_evaluate_point, tasks, "here" if simulated else "processes"):
                points[first + index] = self._point(places[first + index], tasks[index][1][0], found)
                for note in (
                    [f"A point is missing, since {found}"] if isinstance(found, str) else found[0].warnings
                ):
                    warnings[note] = min(warnings.get(note, first + index), first + index)
                if progress:
                    progress("Sweeping", len(points), len(places))
        # Warnings that differ only in their figures are given once.
        distinct: dict[str, str] = {}
        for note in sorted(warnings, key=lambda each: (warnings[each], each)):
            distinct.setdefault(note[:24], note)
        limits, plotted = next(iter(self._goals.values()))
        return SweepResult(
            parameters=[axis.name for axis in grid.axes],
            parameter_labels=[
                axis.name + (f": places for the high queue, of {axis.span.total}" if axis.span.total else "")
                for axis in grid.axes
            ],
            log_parameters=[axis.span.log for axis in grid.axes],
            limits=[limit.text for limit in limits],
            plotted=[each for each, _ in plotted],
            warnings=[f"At some points: {note}" for note in distinct.values()],
            points=[points[index] for index in range(len(places))],
        )

    def _tails(self, variant: str) -> list[str]:
        limits, plotted = self._goals[variant]
        nodes = [limit.excess for limit in limits] + [node for _, group in plotted for node in group]
        return sorted({metric for node in nodes for metric, _ in node.leaves("metric") if parse_tail(metric)})

    def _point(self, place: tuple[str, tuple[float, ...], str], model: Model, found: Any) -> SweepPoint:
        variant, values, method = place
        limits, plotted = self._goals[variant]
        where: dict[str, Any] = {"variant": variant, "method": method, "values": list(values)}
        if isinstance(found, str):
            return SweepPoint(**where, exact=False, limits_hold=False if limits else None, metrics={})
        [evaluation] = found
        metrics, read = dict(evaluation.metrics), reader(model, evaluation.metrics)
        for each, nodes in plotted:
            if each.metric not in metrics:
                numbers = [float(x) if math.isfinite(x := node.evaluate(read)) else None for node in nodes]
                metrics[each.metric] = (
                    numbers[0] if each.classes == [None] else dict(zip(model.names, numbers, strict=False))
                )
        checks = [judge_limit(limit, read).met for limit in limits]
        known = all(tail in evaluation.metrics for tail in self._tails(variant))
        holds = all(checks) and not evaluation.unstable if limits and known else None
        return SweepPoint(
            **where,
            exact=evaluation.exact,
            limits_hold=holds,
            metrics=metrics,
            half_widths=evaluation.half_widths,
        )


def _evaluate_point(where: str, *task: Any) -> Any:
    try:
        return evaluate_models(*task)
    except InputError as error:
        raise InputError(f"{where}: {error.problem}", ("sweep", "methods")) from None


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
