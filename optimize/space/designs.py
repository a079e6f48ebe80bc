"""The designs that a study allows."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

from queuewright.models.base import Model
from queuewright.optimize.execution.digests import digest
from queuewright.optimize.space.dimensions import NEVER, Dimension, Scheme

# A value for each dimension, by name.
Point = dict[str, Any]
D = TypeVar("D", bound=Dimension)


@dataclass(frozen=True)
class Space:
    """The designs that differ from `base` only along the `dimensions`.

    Attributes
    ----------
    base : the design at the first point, with the classes as the user listed them.
    given : the design that the study's `[model]` states before anything is varied, if it states a whole one.
    """

    base: Model
    dimensions: tuple[Dimension, ...]
    given: Model | None = None

    @property
    def size(self) -> float:
        return math.prod(float(dimension.size) for dimension in self.dimensions)

    @property
    def free(self) -> int:
        return sum(dimension.free for dimension in self.dimensions)

    @property
    def start(self) -> Point:
        return {dimension.name: dimension.corners()[0] for dimension in self.dimensions}

    @functools.cached_property
    def corner_models(self) -> list[Model]:
        """The designs at the extremes. An assumption that holds at all of them is taken to hold between.

        The corners' points have no scheme, but a method must cover one. So these have one that acts.
        """
        models = [self.build(point) for point in self.corners()]
        scheme = self.find(Scheme)
        if scheme is None or scheme.form == NEVER:
            return models
        acting = {self.base.variables[scheme.name].probability_form: 0.5}
        return [each.replace(**{scheme.name: acting}) for each in models]

    def corners(self) -> Iterator[Point]:
        return self._product(dimension.corners() for dimension in self.dimensions)

    def _product(self, values: Iterable[Iterable[Any]]) -> Iterator[Point]:
        names = [dimension.name for dimension in self.dimensions]
        return (dict(zip(names, each, strict=True)) for each in itertools.product(*values))

    def find(self, kind: type[D]) -> D | None:
        return next((each for each in self.dimensions if isinstance(each, kind)), None)

    def without(self, *names: str) -> Space:
        return replace(self, dimensions=tuple(each for each in self.dimensions if each.name not in names))

    def with_dimension(self, dimension: Dimension) -> Space:
        """The space with this dimension in place of the one of the same name."""
        dimensions = tuple(dimension if each.name == dimension.name else each for each in self.dimensions)
        return replace(self, dimensions=dimensions)

    def build(self, point: Point) -> Model:
        table = dict(self.base)
        for dimension in self.dimensions:
            dimension.apply(point[dimension.name], table)
        return type(self.base)(**table)

    def points(self) -> Iterator[Point]:
        return self._product(dimension.values() for dimension in self.dimensions)

    def extreme_models(self) -> list[Model]:
        """The first design, and those that differ from it by one extreme value."""
        start = self.start
        moved = [start | {each.name: value} for each in self.dimensions for value in each.extremes()]
        return [self.base, *map(self.build, moved)]

    def summary(self, model: Model) -> dict[str, str | int | float]:
        """A design's varied keys, as one cell of a table each."""
        varied = {each.name for each in self.dimensions}
        return {key: value for key, value in model.summary().items() if key in varied}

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
        return digest([point[each.name] for each in self.dimensions if not each.free])
