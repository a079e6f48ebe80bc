"""The `[sweep]` table: axes, variants and the designs they span."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Annotated, Any, NamedTuple, Self

import numpy as np
from pydantic import BeforeValidator, model_validator

from queuewright.models.base import Model
from queuewright.models.errors import InputError, shown
from queuewright.models.families import family_of
from queuewright.models.inputs.hints import suggest
from queuewright.models.inputs.limits import MAX_SWEEP_CELLS, MAX_SWEEP_POINTS, check_limit
from queuewright.models.inputs.tables import (
    Count,
    Flag,
    Number,
    Positive,
    Table,
    find_name,
    fold_keys,
    to_name,
    to_non_negative,
    to_positive,
)
from queuewright.models.inputs.units import RATE, TIME
from queuewright.optimize.problem import Scenario, Texts, check_scenarios

# Twenty even steps, which give round values on a round range.
DEFAULT_POINTS = 21
_POWERS = {"arrival_rate": RATE, "patience": TIME}


class Span(Table):
    """The values of one axis. `total` goes with a split, whose values are the first of the two sizes."""

    values: tuple[Number, ...] | None = None
    min: Number | None = None
    max: Number | None = None
    step: Positive | None = None
    points: Count | None = None
    log: Flag = False
    total: Count | None = None

    @model_validator(mode="after")
    def _one_form(self) -> Self:
        if self.values is not None and (self.min, self.max, self.step, self.points) != (None,) * 4:
            raise InputError("takes either values, or min and max.")
        if self.step is not None and (self.points is not None or self.log):
            raise InputError("does not go with points or log. Remove one.", "step")
        if self.values == ():
            raise InputError("is an empty list. Give at least one value.")
        return self

    def spread(self, whole: bool) -> list[float]:
        """The distinct values in rising order. `whole` says that the key takes whole numbers."""
        values: Any = self.values
        if values is None:
            low, high = self.min, self.max
            if self.total is not None:  # each part of a split has at least 1
                low = 1 if low is None else low
                high = self.total - 1 if high is None else high
            if low is None or high is None or low > high or (self.log and low <= 0):
                raise InputError("needs min and max, in that order and above 0 for log, or a list of values.")
            step = self.step or (1 if whole and not self.points and not self.log else None)
            count = (high - low) / step + 1 + 1e-9 if step else self.points or DEFAULT_POINTS
            check_limit(min(count, 1e300) // 1, MAX_SWEEP_POINTS, "sweep points")
            spaced = np.geomspace if self.log else np.linspace
            values = low + step * np.arange(int(count)) if step else spaced(low, high, int(count))
            values = [round(x) if whole and not step else float(f"{x:.12g}") for x in values]
        return [int(x) if whole and x == int(x) else x for x in sorted(set(values))]


def _axes(table: Any) -> dict[str, Any]:
    """Dotted TOML keys such as arrival_rate.voice arrive as nested tables."""
    if not isinstance(table, Mapping):
        raise InputError(f"must be a table of keys and values, not {shown(table)}.")
    axes = {}
    for written, given in table.items():
        head, dot, name = str(written).partition(".")
        nested = (
            isinstance(given, Mapping)
            and given
            and all(isinstance(x, Mapping | list) for x in given.values())
        )
        pairs = given.items() if nested and not dot and "values" not in given else [(name, given)]
        for name, each in pairs:
            listed = {"values": list(each)} if isinstance(each, list | tuple | range | np.ndarray) else each
            axes[head.strip().lower() + (f".{name}" if name else "")] = listed
    return axes


class SweepSettings(Table):
    vary: Annotated[dict[str, Span], BeforeValidator(_axes)]
    variants: tuple[Annotated[dict[str, Any], BeforeValidator(fold_keys)], ...] = ()
    methods: Texts = ()
    metrics: Texts = ()
    subject_to: Texts | None = None
    scenarios: Flag = False

    @model_validator(mode="after")
    def _one_or_two(self) -> Self:
        if len(self.vary) not in (1, 2):
            raise InputError(f"takes one or two parameters, not {len(self.vary)}.", "vary")
        return self


@dataclass(frozen=True)
class Axis:
    """One swept key. `power` is that of time in its unit: 1 for a time, and -1 for a rate."""

    name: str
    label: str
    values: list[float]
    span: Span
    power: int

    @property
    def extremes(self) -> list[float]:
        """The values at which a design is smallest or largest. A split is largest near its middle."""
        total = self.span.total
        middle = [min(self.values, key=lambda value: abs(2 * value - total))] if total else []
        return [self.values[0], *middle, self.values[-1]]


class GridPlace(NamedTuple):
    """One evaluation of a sweep. `values` has one entry for each axis."""

    variant: str
    scenario: Scenario | None
    values: tuple[float, ...]
    method: str


class Grid:
    """Every design of a sweep.

    Attributes
    ----------
    corners : by variant, the designs at the extremes of the axes. Building them checks the input.
    asked : the methods that the study names.
    """

    def __init__(self, model: Any, settings: SweepSettings, scenarios: Sequence[Scenario]) -> None:
        try:
            self.family = family_of(dict(model))
        except InputError as error:
            raise error.under("model") from None
        self.variants = self._read_variants(settings.variants)
        try:
            self.asked = list(dict.fromkeys(self.family.method_named(each).name for each in settings.methods))
        except InputError as error:
            raise InputError(error.problem, ("sweep", "methods")) from None
        try:
            self.axes = [self._read_axis(name, span) for name, span in settings.vary.items()]
            self._table = self.family.table_to_sweep(dict(model), settings.vary)
        except InputError as error:
            raise error.under("sweep", "vary") from None
        if settings.scenarios and not scenarios:
            raise InputError("is true, but the study has no [[scenarios]]. Add some.", ("sweep", "scenarios"))
        self._scenarios: Sequence[Scenario | None] = scenarios if settings.scenarios else [None]
        size = (
            math.prod(len(axis.values) for axis in self.axes) * len(self._scenarios) * max(1, len(self.asked))
        )
        check_limit(size * len(self.variants), MAX_SWEEP_POINTS, "sweep points", "sweep")
        ends = list(itertools.product(*(axis.extremes for axis in self.axes)))
        self.corners = {variant: [self.build(variant, end) for end in ends] for variant in self.variants}
        for axis, models in itertools.product(self.axes, self.corners.values()):
            try:
                models[0].require_effect(axis.name)
            except InputError as error:
                raise error.under("sweep", "vary", axis.name) from None
        classes = sum(len(models[0].classes) for models in self.corners.values())
        check_limit(size * classes, MAX_SWEEP_CELLS, "sweep points times classes", "sweep")
        if settings.scenarios:
            for models in self.corners.values():
                check_scenarios(scenarios, max(models, key=lambda each: each.load()))
        if len({models[0].time_unit for models in self.corners.values()}) > 1:
            raise InputError("differ in time_unit. Set it once, in [model].", ("sweep", "variants"))

    def _read_axis(self, name: str, span: Span) -> Axis:
        variable = self.family.variables.get(name)
        try:
            if (span.total is None) == bool(variable and variable.shape == "split"):
                raise InputError("goes with a key that is split in two, and such a key needs it.", "total")
            whole = variable.shape in ("count", "split") if variable else name in self.family.derived_sizes
            label = f"{name}: {variable.first_part}, of {span.total}" if variable and span.total else name
            power = variable.power if variable else _POWERS.get(name.partition(".")[0], 0)
            return Axis(name, label, span.spread(whole), span, power)
        except InputError as error:
            raise error.under(name) from None

    @staticmethod
    def _read_variants(tables: Sequence[Mapping[str, Any]]) -> dict[str, dict[str, Any]]:
        variants: dict[str, dict[str, Any]] = {}
        for index, table in enumerate(tables):
            try:
                name = to_name(table.get("name"))
                if name in variants:
                    raise InputError(f"{shown(name)} is a duplicate. Rename one variant.")
            except InputError as error:
                raise error.under("sweep", "variants", index, "name") from None
            variants[name] = {key: value for key, value in table.items() if key != "name"}
        return variants or {"model": {}}

    def places(self, methods: Mapping[str, Sequence[str]]) -> Iterator[GridPlace]:
        """Every evaluation of the sweep, given the `methods` of each variant."""
        for variant, scenario in itertools.product(self.variants, self._scenarios):
            for values in itertools.product(*(axis.values for axis in self.axes)):
                yield from (GridPlace(variant, scenario, values, method) for method in methods[variant])

    def describe(self, place: GridPlace) -> str:
        pairs = zip(self.axes, place.values, strict=True)
        return f"for {place.variant} at " + ", ".join(f"{axis.name} = {value:g}" for axis, value in pairs)

    def build(self, variant: str, values: Sequence[float], scenario: Scenario | None = None) -> Model:
        """The design of a variant where the axes have these `values`."""
        changes: dict[str, Any] = {}  # keys of the model's table
        later = []  # axes that act on the finished model
        for axis, value in zip(self.axes, values, strict=True):
            variable = self.family.variables.get(axis.name)
            if variable and variable.shape in ("count", "real", "split"):
                changes[axis.name] = value if axis.span.total is None else [value, axis.span.total - value]
            elif variable and variable.probability_form:
                changes[axis.name] = {variable.probability_form: value}
            else:
                later.append((axis.name, value))
        try:
            table = functools.reduce(self.family.merged, (self._table, self.variants[variant], changes))
            model = family_of(table).from_table(table)
        except InputError as error:
            key = error.key[0] if error.key else None
            if key in self.variants[variant] and key not in changes:
                raise error.under("sweep", "variants", list(self.variants).index(variant)) from None
            raise error.under(*(("sweep", "vary") if key in changes else ("model",))) from None
        # A scenario acts on the traffic that the axes set, except that the load multiplies whatever results.
        model = _with_axes(model, [(name, value) for name, value in later if name != "load"])
        if scenario:
            model = scenario.apply(model)
        return _with_axes(model, [(name, value) for name, value in later if name == "load"])


def _with_axes(model: Model, values: Sequence[tuple[str, float]]) -> Model:
    for name, value in values:
        try:
            model = _changed(model, name, value)
        except InputError as error:
            problem = f"at {value:g}, {error}" if error.key else error.problem
            raise InputError(problem, ("sweep", "vary", name)) from None
    return model


def _with_patience(each: Any, mean: float) -> Any:
    """The class's law of patience keeps its shape, and is exponential if it had none."""
    mean = to_positive(mean)
    return each.replace(patience=each.patience.with_mean(mean) if each.patience else mean)


def _changed(model: Model, name: str, value: float) -> Model:
    """The model with the axis `name` at `value`."""
    key, _, written = name.partition(".")
    class_keys = [each.class_key for each in model.variables.values() if each.class_key]
    sizes = [each for each in model.design_values() if each in model.variables or each in model.derived_sizes]
    if name == "load":
        return model.scaled(value)
    if name in sizes:
        return model.resized(name, value)
    has_patience = "patience" in type(model.classes[0]).model_fields
    if key == "patience" and has_patience:
        names = [find_name(written, model.names)] if written else model.names
        return model.replace(
            classes=[_with_patience(c, value) if c.name in names else c for c in model.classes]
        )
    if key == "arrival_rate" and (written or len(model.classes) == 1):
        return model.with_rates({written or model.names[0]: to_non_negative(value)})
    if written and key in class_keys:
        chosen = find_name(written, model.names)
        return model.replace(
            classes=[c.replace(**{key: value}) if c.name == chosen else c for c in model.classes]
        )
    direct = [each for each, v in model.variables.items() if v.shape in ("count", "real", "split", "scheme")]
    known = ["load", *direct, *sizes]
    if has_patience:
        known.append("patience")
    known += [f"{each}.{model.names[0]}" for each in ("arrival_rate", *class_keys)]
    raise InputError(f"cannot be swept. {suggest(name, dict.fromkeys(known))}")
