"""Running a sweep. Points are stored in batches as they end, so that a sweep resumes like a search."""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from queuewright.models.base import Model, choose_method, simulated_after
from queuewright.models.errors import InputError, Refusal
from queuewright.models.inputs.units import unit_label, with_unit
from queuewright.models.methods import SIMULATION
from queuewright.models.simulation.settings import Simulation
from queuewright.models.version import VERSION
from queuewright.optimize.execution.evaluator import Evaluator, place_for
from queuewright.optimize.execution.executor import Executor
from queuewright.optimize.goals.measures import Measure, parse_measure
from queuewright.optimize.goals.parameters import Parameters
from queuewright.optimize.goals.parser import check_parameters
from queuewright.optimize.pipeline.cautions import share_cautions
from queuewright.optimize.problem import Scenario, read_limits
from queuewright.studies.sweeps.grids import Grid, GridPlace, SweepSettings
from queuewright.studies.sweeps.points import PointResult, PointTask, SweepGoals, evaluate_points
from queuewright.studies.sweeps.result import Plotted, SweepPoint, SweepResult

# Storing a batch takes some milliseconds. So a sweep has about this many, of at most this many points.
BATCHES, LARGEST_BATCH = 100, 50
# Batches whose designs are built at once, which bounds the memory that they take.
CHUNK = 40
_FIGURE = re.compile(r"(?<![\w.])\d[\d,.]*(?:e[+-]?\d+)?")


class SweepLimits(NamedTuple):
    """The limits as they are written, and the name of the table that holds them."""

    texts: Sequence[str]
    table: str


class Sweep:
    """A sweep whose input has been checked."""

    def __init__(
        self,
        model: Any,
        settings: SweepSettings,
        limits: SweepLimits,
        scenarios: Sequence[Scenario],
        simulation: Simulation,
        parameters: Parameters,
    ) -> None:
        self._grid, self._simulation = Grid(model, settings, scenarios), simulation
        self._goals: dict[str, SweepGoals] = {}
        # By variant: those asked for, or else the best one that applies at all its corners.
        self._methods: dict[str, list[str]] = {}
        for variant, (sample, *_) in self._grid.corners.items():
            check_parameters(parameters, sample)
            wanted = settings.metrics or (("delay", "loss") if sample.can_lose() else ("delay",))
            goals = SweepGoals(
                read_limits(limits.texts, sample, limits.table, "subject_to", parameters=parameters),
                _read_metrics(wanted, sample, parameters),
            )
            self._goals[variant] = goals
            for metric in goals.metrics:
                if reason := sample.undefined(metric):
                    raise InputError(f"{reason}. Use another metric.", "sweep")
            self._methods[variant] = self._grid.asked or [
                choose_method(self._grid.corners[variant], None, goals.metrics)
            ]

    @property
    def first_model(self) -> Model:
        return next(iter(self._grid.corners.values()))[0]

    def run(self, executor: Executor) -> SweepResult:
        notes = []
        try:
            results = list(self._results(executor))
        except Refusal as refusal:
            if self._grid.asked:
                raise
            self._methods = dict.fromkeys(self._methods, [SIMULATION.name])
            notes.append(simulated_after(refusal))
            results = list(self._results(executor))
        axes, model = self._grid.axes, self.first_model
        goals = next(iter(self._goals.values()))
        cautions = share_cautions(goals.limits, model)
        unit = model.time_unit
        units = model.units([*model.metrics, *goals.tails, *(tail.name for tail in self._simulation.tails)])
        units |= {each.label: each.unit for each in goals.plotted if each.unit}
        units |= {axis.name: label for axis in axes if (label := unit_label(unit, axis.power))}
        return SweepResult(
            version=VERSION,
            time_unit=unit,
            units=units or None,
            parameters=[axis.name for axis in axes],
            parameter_labels=[with_unit(axis.label, units.get(axis.name)) for axis in axes],
            log_parameters=[axis.span.log for axis in axes],
            limits=[limit.text for limit in goals.limits],
            plotted=[_plotted(each, model) for each in goals.plotted],
            warnings=cautions + notes + self._point_warnings(results),
            cautions=cautions or None,
            points=[each.point for each in results],
        )

    def _point_warnings(self, results: Sequence[PointResult]) -> list[str]:
        """One warning of each kind, with the point that it is quoted from: the worst, where that is known.

        Warnings are of one kind if their first sentences differ in nothing but figures.
        """
        kinds: dict[str, list[tuple[str, PointResult]]] = {}
        for each in results:
            for note in each.warnings:
                kind = _FIGURE.sub("#", note.partition(". ")[0]).replace("# servers", "# server")
                kinds.setdefault(kind, []).append((note, each))
        warnings = []
        for cases in kinds.values():
            note, quoted = max(cases, key=lambda case: case[1].decades_off)
            count = len({id(each) for _, each in cases})
            source = f"That is at {self._describe(quoted.point)}"
            if count > 1:
                is_worst = quoted.decades_off > min(each.decades_off for _, each in cases)
                source += f", {'the worst' if is_worst else 'one'} of {count:,} such points"
            warnings.append(f"At some points: {note} {source}.")
        return warnings

    def _describe(self, point: SweepPoint) -> str:
        pairs = zip(self._grid.axes, point.values, strict=True)
        where = " and ".join(f"{axis.name} = {value:g}" for axis, value in pairs)
        variant, _ = point.series
        return where if variant == "model" else f"{where} for {variant}"

    def _results(self, executor: Executor) -> Iterator[PointResult]:
        places = list(self._grid.places(self._methods))
        # A point that spreads over the cores takes long enough to be stored alone.
        methods = [
            self._grid.corners[variant][0].method_named(name)
            for variant, names in self._methods.items()
            for name in names
        ]
        spreading = [method for method in methods if method.parallel_inside]
        size = 1 if spreading else min(LARGEST_BATCH, 1 + len(places) // BATCHES)
        jobs = executor.workers.cores_per_task if spreading else 1
        runs_in = place_for(spreading[0] if spreading else methods[0])
        batches = []
        for _, group in itertools.groupby(places, lambda place: place.variant):
            of_variant = list(group)
            batches += [of_variant[first : first + size] for first in range(0, len(of_variant), size)]
        executor.begin("Sweeping", len(places), size)
        for first in range(0, len(batches), CHUNK):
            tasks = [
                (self._goals[batch[0].variant], self._tasks(batch))
                for batch in batches[first : first + CHUNK]
            ]
            for found in executor.steps(evaluate_points, tasks, runs_in, jobs):
                yield from found

    def _tasks(self, batch: Sequence[GridPlace]) -> list[PointTask]:
        """The work for points of one variant."""
        variant = batch[0].variant
        tasks = []
        for place in batch:
            model = self._grid.build(variant, place.values, place.scenario)
            tails = self._goals[variant].tails
            if len(self._methods[variant]) > 1:
                # Beside other methods, one that cannot give a percentile leaves it out.
                tails = [name for name in tails if not model.refusal(place.method, [name])]
            settings = self._simulation if model.method_named(place.method).by_jobs else None
            evaluator = Evaluator(place.method, tuple(tails), settings)
            tasks.append(PointTask(place, self._grid.describe(place), model, evaluator))
        return tasks


def _read_metrics(texts: Sequence[str], model: Model, parameters: Parameters) -> tuple[Measure, ...]:
    measures = []
    for index, text in enumerate(texts):
        try:
            measures.append(parse_measure(text, model, parameters))
        except InputError as error:
            raise error.under("sweep", "metrics", index) from None
    return tuple(measures)


def _plotted(measure: Measure, model: Model) -> Plotted:
    named = [model.metric_named(metric) for metric in measure.metrics]
    return Plotted(
        metric=measure.label,
        classes=list(model.names) if measure.per_class else [None],
        logarithmic=bool(named) and all(each.logarithmic for each in named),
    )
