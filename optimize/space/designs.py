"""The designs that a study allows."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

from queuewright.models.base import Model
from queuewright.models.errors import InputError, suggest
from queuewright.models.families import family_of
from queuewright.models.inputs.tables import fold_keys
from queuewright.optimize.space.dimensions import Dimension, Order, Parameter, Scheme, read_dimension

# A value for each dimension, by name.
Point = dict[str, Any]
D = TypeVar("D", bound=Dimension)


@dataclass(frozen=True)
class Space:
    """`base` is the design at the first point, with the classes as the user listed them."""

    base: Model
    dimensions: tuple[Dimension, ...]

    @property
    def size(self) -> float:
        return math.prod(float(dimension.size) for dimension in self.dimensions)

    @property
    def free(self) -> int:
        return sum(dimension.free for dimension in self.dimensions)

    @property
    def start(self) -> Point:
        return {dimension.name: dimension.corners()[0] for dimension in self.dimensions}

    def find(self, kind: type[D]) -> D | None:
        return next((each for each in self.dimensions if isinstance(each, kind)), None)

    def without(self, *names: str) -> Space:
        return replace(self, dimensions=tuple(each for each in self.dimensions if each.name not in names))

    def build(self, point: Point) -> Model:
        table = dict(self.base)
        for dimension in self.dimensions:
            dimension.apply(point[dimension.name], table)
        return type(self.base)(**table)

    def points(self) -> Iterator[Point]:
        names = [dimension.name for dimension in self.dimensions]
        for values in itertools.product(*(dimension.values() for dimension in self.dimensions)):
            yield dict(zip(names, values, strict=True))

    def parameters(self) -> dict[str, Parameter]:
        return {key: each for dimension in self.dimensions for key, each in dimension.parameters().items()}

    def decode(self, drawn: Mapping[str, Any]) -> Point:
        return {dimension.name: dimension.decode(drawn) for dimension in self.dimensions}

    def neighbours(self, point: Point, reach: int) -> list[Point]:
        """Points one move away. A scheme fits only the layout it was made for, so its points have none."""
        if self.find(Scheme):
            return []
        return [
            point | {dimension.name: value}
            for dimension in self.dimensions
            for value in dimension.neighbours(point[dimension.name], reach)
        ]

    def to_unit(self, point: Point) -> list[float]:
        """The real coordinates of a point, each from 0 to 1."""
        return [unit for each in self.dimensions for unit in each.to_unit(point[each.name])]

    def from_unit(self, point: Point, unit: Sequence[float]) -> Point:
        """`point` with its real coordinates replaced."""
        rest = (min(1.0, max(0.0, float(each))) for each in unit)
        return point | {
            each.name: each.from_unit(list(itertools.islice(rest, each.free)))
            for each in self.dimensions
            if each.free
        }

    def discrete_part(self, point: Point) -> str:
        return repr([point[each.name] for each in self.dimensions if not each.free])


def read_space(model: Any, vary: Mapping[str, Any]) -> Space:
    """The space that a `[model]` table, or a model, and a `[search.vary]` table describe."""
    try:
        table = dict(model) if isinstance(model, Model) else fold_keys(model)
        family = family_of(table)
    except InputError as error:
        raise error.under("model") from None
    classes = table.get("classes")
    listed = isinstance(classes, list | tuple) and all(
        isinstance(c, Mapping) or hasattr(c, "name") for c in classes
    )
    count = len(classes) if listed and classes else 0
    dimensions = []
    for name, given in vary.items():
        try:
            if name not in family.variables:
                raise InputError(f"cannot be varied in this family. {suggest(name, family.variables)}")
            if dimension := read_dimension(name, family.variables[name], given, count):
                dimensions.append(dimension)
        except InputError as error:
            raise error.under("search", "vary", name) from None
    # The order comes last, so that the others see the classes as listed.
    dimensions.sort(key=lambda each: (isinstance(each, Order), each.name))

    def build(point: Point) -> Model:
        keys = family.merged(table, {key: point[key] for key in point if key in family.model_fields})
        try:
            for dimension in dimensions:
                if count or not isinstance(dimension, Order):
                    dimension.apply(point[dimension.name], keys)
            return family(**keys)
        except InputError as error:
            varied = bool(error.key) and error.key[0] in vary and error.key[0] in family.model_fields
            raise error.under(*(("search", "vary") if varied else ("model",))) from None

    start = {each.name: each.corners()[0] for each in dimensions}
    base = build(start)
    for corner in itertools.product(*(each.corners() for each in dimensions)):
        build(dict(zip(start, corner, strict=True)))
    return Space(base, tuple(dimensions))
