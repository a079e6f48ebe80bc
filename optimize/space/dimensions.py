"""One kind of dimension for each shape of variable that a family can declare."""

from __future__ import annotations

import bisect
import itertools
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from queuewright.models.base import Model
from queuewright.models.inputs.tables import Table, fold_keys
from queuewright.optimize.space.params import Param
from queuewright.optimize.space.schemes import FORMS, PROBABILITY

# Up to this many classes, an order is one choice among all 24. With more, a sampler could learn nothing so.
MOST_LISTED_CLASSES = 4
# The form of a space in which no job jumps, and only the layout varies. Users cannot name it.
NEVER = "never"


@dataclass(frozen=True)
class Dimension:
    """The values of one key of `[search.vary]`. They are plain data, so that they can be stored.

    `params`, `decode` and `encode` state how optuna sees a value. They serve `studies.objective`, our own
    sampling, the journal and `Result.to_optuna`.
    """

    name: str

    @property
    def size(self) -> float:
        return math.inf

    @property
    def free(self) -> int:
        """How many real coordinates a value has."""
        return 0

    def values(self) -> Iterable[Any]:
        """Every value, if `size` is finite."""
        raise NotImplementedError

    def corners(self) -> list[Any]:
        """A sensible first value, then the extremes that must make valid models."""
        raise NotImplementedError

    def apply(self, value: Any, table: dict[str, Any]) -> None:
        table[self.name] = value

    def extremes(self) -> list[Any]:
        """The corners, and any further values at which a part of the design is at its largest."""
        return self.corners()

    def params(self, extremes: Sequence[Model]) -> Iterator[tuple[str, Param]]:
        """Each param with its name. `extremes` are the largest designs; the first has the listed order."""
        raise NotImplementedError

    def decode(self, params: Mapping[str, Any], model: Model) -> Any:
        """The value that params within their ranges spell. `model` has the classes as listed."""
        return params[self.name]

    def encode(self, value: Any, model: Model) -> dict[str, Any]:
        """Params that `decode` turns into this value. Those that make no difference may be left out."""
        return {self.name: value}

    def restated(self, model: Model) -> Model:
        """A design from outside the space, such as a rival, with this key written as the space writes it."""
        return model

    def neighbours(self, value: Any, reach: int) -> Iterator[Any]:
        """Values one move away. Counts move by 1, 2, 4 and so on up to `reach`."""
        return iter(())

    def to_unit(self, value: Any) -> list[float]:
        return []

    def from_unit(self, unit: Sequence[float]) -> Any:
        raise NotImplementedError


def steps_up_to(reach: int) -> list[int]:
    """-1, 1, -2, 2, -4, 4 and so on."""
    return [sign * 2**k for k in range(reach.bit_length()) for sign in (-1, 1)]


@dataclass(frozen=True)
class Ordinal(Dimension):
    """Numbers in rising order."""

    levels: Sequence[Any]

    @property
    def size(self) -> float:
        return len(self.levels)

    def values(self) -> Iterable[Any]:
        return self.levels

    def corners(self) -> list[Any]:
        return [self.levels[len(self.levels) // 2], self.levels[0], self.levels[-1]]

    def params(self, extremes: Sequence[Model]) -> Iterator[tuple[str, Param]]:
        yield self.name, Param.among(self.levels)

    def moved(self, value: Any, by: int) -> Any:
        """The level `by` places on, or the last one that way."""
        return self.levels[min(len(self.levels) - 1, max(0, bisect.bisect_left(self.levels, value) + by))]

    def neighbours(self, value: Any, reach: int) -> Iterator[Any]:
        at = bisect.bisect_left(self.levels, value)
        return (self.levels[at + step] for step in steps_up_to(reach) if 0 <= at + step < len(self.levels))


@dataclass(frozen=True)
class Choice(Ordinal):
    def corners(self) -> list[Any]:
        return list(self.levels)

    def params(self, extremes: Sequence[Model]) -> Iterator[tuple[str, Param]]:
        yield self.name, Param("choice", choices=tuple(self.levels))

    def neighbours(self, value: Any, reach: int) -> Iterator[Any]:
        return (other for other in self.levels if other != value)


@dataclass(frozen=True)
class Split(Dimension):
    """Pairs of counts, each at least 1, whose sum is one of `totals`.

    The params are the first count, which is called `head_name`, and the total if that varies. A first count
    that is too large for the total is folded back, so that the rest of its range runs through the splits
    again. Cutting it off would spend half of all trials on the most lopsided split.
    """

    totals: Ordinal
    head_name: str = "high_buffer"

    @property
    def size(self) -> float:
        return sum(self.totals.levels) - len(self.totals.levels)

    def values(self) -> Iterable[Any]:
        return ([head, total - head] for total in self.totals.levels for head in range(1, total))

    def corners(self) -> list[Any]:
        even = [[total - total // 2, total // 2] for total in self.totals.corners()]
        return [*even, [1, self.totals.levels[-1] - 1]]

    def extremes(self) -> list[Any]:
        return [*self.corners(), [self.totals.levels[-1] - 1, 1]]

    def params(self, extremes: Sequence[Model]) -> Iterator[tuple[str, Param]]:
        if self.totals.size > 1:
            yield from self.totals.params(extremes)
        yield self.head_name, Param("whole", 1, self.totals.levels[-1] - 1)

    def decode(self, params: Mapping[str, Any], model: Model) -> Any:
        head, largest = params[self.head_name], self.totals.levels[-1]
        total = params[self.totals.name] if self.totals.size > 1 else largest
        if head >= total:
            head = total - 1 - (head - total) * (total - 1) // (largest - total)
        return [head, total - head]

    def encode(self, value: Any, model: Model) -> dict[str, Any]:
        return {self.totals.name: sum(value), self.head_name: value[0]}

    def neighbours(self, value: Any, reach: int) -> Iterator[Any]:
        head, total = value[0], sum(value)
        moves = [(head + step, total) for step in steps_up_to(reach)]
        for other in self.totals.neighbours(total, reach):
            moves += [(head, other), (head + other - total, other), (round(head * other / total), other)]
        return ([first, both - first] for first, both in dict.fromkeys(moves) if 0 < first < both)


@dataclass(frozen=True)
class Order(Dimension):
    """Permutations of the listed classes.

    The param of a few classes is the order in words. More classes have a rank each, and ties go as listed.
    """

    count: int

    @property
    def size(self) -> float:
        return math.factorial(min(self.count, 100))

    def values(self) -> Iterable[Any]:
        return map(list, itertools.permutations(range(self.count)))

    def corners(self) -> list[Any]:
        return [list(range(self.count))]

    def apply(self, value: Any, table: dict[str, Any]) -> None:
        table["classes"] = [table["classes"][k] for k in value]

    def _in_words(self, model: Model) -> dict[str, list[int]]:
        """Every order by its text. There are none if they are too many, or if the texts could be confused."""
        names = model.names
        if self.count > MOST_LISTED_CLASSES or any(">" in name for name in names):
            return {}
        return {" > ".join(names[k] for k in order): order for order in self.values()}

    def params(self, extremes: Sequence[Model]) -> Iterator[tuple[str, Param]]:
        if orders := self._in_words(extremes[0]):
            yield self.name, Param("choice", choices=tuple(orders))
        else:
            yield from ((f"rank.{name}", Param("whole", 1, self.count)) for name in extremes[0].names)

    def decode(self, params: Mapping[str, Any], model: Model) -> Any:
        if orders := self._in_words(model):
            return orders[params[self.name]]
        ranks = [params[f"rank.{name}"] for name in model.names]
        return sorted(range(self.count), key=ranks.__getitem__)

    def encode(self, value: Any, model: Model) -> dict[str, Any]:
        listed = model.names
        names = [listed[k] for k in value]
        if self._in_words(model):
            return {self.name: " > ".join(names)}
        return {f"rank.{name}": rank for rank, name in enumerate(names, 1)}

    def neighbours(self, value: Any, reach: int) -> Iterator[Any]:
        """One class moved by up to `reach` ranks, or two classes that near swapped."""
        for first, second in itertools.combinations(range(self.count), 2):
            if second - first <= reach:
                head, (a, *between, b), tail = value[:first], value[first : second + 1], value[second + 1 :]
                yield [*head, b, *between, a, *tail]
                if between:
                    yield [*head, *between, b, a, *tail]
                    yield [*head, b, a, *between, *tail]


@dataclass(frozen=True)
class Real(Dimension):
    """A range of positive numbers, searched on a log scale."""

    low: float
    high: float

    @property
    def free(self) -> int:
        return 1

    def corners(self) -> list[Any]:
        return [self.from_unit([unit] * self.free) for unit in (0.5, 0, 1)]

    def params(self, extremes: Sequence[Model]) -> Iterator[tuple[str, Param]]:
        yield self.name, Param("real", self.low, self.high, log=True)

    def to_unit(self, value: Any) -> list[float]:
        return [math.log(value / self.low) / math.log(self.high / self.low)]

    def from_unit(self, unit: Sequence[float]) -> Any:
        value = float(f"{self.low * (self.high / self.low) ** unit[0]:.13g}")
        return min(self.high, max(self.low, value))


def with_class_keys(job_class: Any, keys: Mapping[str, Any]) -> Any:
    """A class, given as a table or as an object, with other keys. A key set to None is not given."""
    return job_class.replace(**keys) if isinstance(job_class, Table) else fold_keys(job_class) | dict(keys)


@dataclass(frozen=True)
class Weights(Real):
    """One key of every class but the first, which keeps its value."""

    class_key: str
    count: int

    @property
    def free(self) -> int:
        return self.count - 1

    def apply(self, value: Any, table: dict[str, Any]) -> None:
        first, *others = table["classes"]
        table["classes"] = [first] + [
            with_class_keys(each, {self.class_key: weight})
            for each, weight in zip(others, value, strict=True)
        ]

    def _param_names(self, model: Model) -> list[str]:
        return [f"{self.class_key}.{name}" for name in model.names[1:]]

    def params(self, extremes: Sequence[Model]) -> Iterator[tuple[str, Param]]:
        for name in self._param_names(extremes[0]):
            yield name, Param("real", self.low, self.high, log=True)

    def decode(self, params: Mapping[str, Any], model: Model) -> Any:
        return [params[name] for name in self._param_names(model)]

    def encode(self, value: Any, model: Model) -> dict[str, Any]:
        return dict(zip(self._param_names(model), value, strict=True))

    def to_unit(self, value: Any) -> list[float]:
        return [Real.to_unit(self, weight)[0] for weight in value]

    def from_unit(self, unit: Sequence[float]) -> Any:
        return [Real.from_unit(self, [each]) for each in unit]


@dataclass(frozen=True)
class UnitInterval(Dimension):
    """A scheme that is one probability, under the key `form`."""

    form: str

    @property
    def free(self) -> int:
        return 1

    def corners(self) -> list[Any]:
        return [{self.form: 0.0}]

    def params(self, extremes: Sequence[Model]) -> Iterator[tuple[str, Param]]:
        yield self.form, PROBABILITY

    def decode(self, params: Mapping[str, Any], model: Model) -> Any:
        return {self.form: params[self.form]}

    def encode(self, value: Any, model: Model) -> dict[str, Any]:
        return dict(value)

    def restated(self, model: Model) -> Model:
        return model if getattr(model, self.name) else model.replace(**{self.name: self.corners()[0]})

    def to_unit(self, value: Any) -> list[float]:
        return [value[self.form]]

    def from_unit(self, unit: Sequence[float]) -> Any:
        return {self.form: float(unit[0])}


@dataclass(frozen=True)
class Scheme(Dimension):
    """A scheme too large for the generic search. A strategy of the family supplies its values.

    `kept` are the keys of the model's own scheme, with their values, that stay as they are. The `model` of
    `decode` and `encode` has the layout that the scheme is for.
    """

    form: str
    kept: tuple[tuple[str, Any], ...] = ()

    def apply(self, value: Any, table: dict[str, Any]) -> None:
        table[self.name] = FORMS[self.form].completed(value) | dict(self.kept) if value else value

    def corners(self) -> list[Any]:
        return [None]

    def params(self, extremes: Sequence[Model]) -> Iterator[tuple[str, Param]]:
        return FORMS[self.form].params(extremes)

    def decode(self, params: Mapping[str, Any], model: Model) -> Any:
        return FORMS[self.form].decode(params, model)

    def encode(self, value: Any, model: Model) -> dict[str, Any]:
        """There are no params for a design with no scheme, if the `kept` keys would make jobs jump."""
        if value is None and self.kept:
            return {}
        form = FORMS[self.form]
        return form.encode(form.rewritten(model) or value, model)

    def restated(self, model: Model) -> Model:
        scheme = FORMS[self.form].rewritten(model)
        return model if scheme is None else model.replace(**{self.name: scheme})
