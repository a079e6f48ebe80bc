"""One kind of dimension for each shape of variable that a family can declare."""

from __future__ import annotations

import bisect
import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from queuewright.models.base import Variable
from queuewright.models.errors import InputError, shown
from queuewright.models.inputs.limits import MAX_STATES, check_limit
from queuewright.models.inputs.tables import Table, fold_keys, to_flag, to_integer, to_keyword, to_positive

# What a sampler draws from: whole numbers or reals in a closed range, or a number of categories.
Parameter = tuple[str, float, float]


@dataclass(frozen=True)
class Dimension:
    """The values of one key of `[search.vary]`. They are plain data, so that they can be stored."""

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

    def parameters(self) -> dict[str, Parameter]:
        return {f"{self.name}_{k}": ("real", 0, 1) for k in range(self.free)}

    def decode(self, drawn: Mapping[str, Any]) -> Any:
        return self.from_unit([drawn[key] for key in self.parameters()])

    def neighbours(self, value: Any, reach: int) -> Iterator[Any]:
        """Values one move away. Counts move by 1, 2, 4 and so on up to `reach`."""
        return iter(())

    def to_unit(self, value: Any) -> list[float]:
        return []

    def from_unit(self, unit: Sequence[float]) -> Any:
        raise NotImplementedError


def _steps(reach: int) -> list[int]:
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

    def parameters(self) -> dict[str, Parameter]:
        return {self.name: ("whole", 0, len(self.levels) - 1)}

    def decode(self, drawn: Mapping[str, Any]) -> Any:
        return self.levels[drawn[self.name]]

    def moved(self, value: Any, by: int) -> Any:
        """The level `by` places on, or the last one that way."""
        return self.levels[min(len(self.levels) - 1, max(0, bisect.bisect_left(self.levels, value) + by))]

    def neighbours(self, value: Any, reach: int) -> Iterator[Any]:
        at = bisect.bisect_left(self.levels, value)
        return (self.levels[at + step] for step in _steps(reach) if 0 <= at + step < len(self.levels))


@dataclass(frozen=True)
class Choice(Ordinal):
    def corners(self) -> list[Any]:
        return list(self.levels)

    def parameters(self) -> dict[str, Parameter]:
        return {self.name: ("category", 0, len(self.levels) - 1)}

    def neighbours(self, value: Any, reach: int) -> Iterator[Any]:
        return (other for other in self.levels if other != value)


@dataclass(frozen=True)
class Split(Dimension):
    """Pairs of counts, each at least 1, whose sum is one of `totals`."""

    totals: Ordinal

    @property
    def size(self) -> float:
        return sum(self.totals.levels) - len(self.totals.levels)

    def values(self) -> Iterable[Any]:
        return ([high, total - high] for total in self.totals.levels for high in range(1, total))

    def corners(self) -> list[Any]:
        even = [[total - total // 2, total // 2] for total in self.totals.corners()]
        return [*even, [1, self.totals.levels[-1] - 1]]

    def parameters(self) -> dict[str, Parameter]:
        return {**self.totals.parameters(), "high_share": ("real", 0, 1)}

    def decode(self, drawn: Mapping[str, Any]) -> Any:
        total = self.totals.decode(drawn)
        high = min(total - 1, 1 + int(drawn["high_share"] * (total - 1)))
        return [high, total - high]

    def neighbours(self, value: Any, reach: int) -> Iterator[Any]:
        high, total = value[0], sum(value)
        moves = [(high + step, total) for step in _steps(reach)]
        for other in self.totals.neighbours(total, reach):
            moves += [(high, other), (high + other - total, other), (round(high * other / total), other)]
        return ([first, both - first] for first, both in dict.fromkeys(moves) if 0 < first < both)


@dataclass(frozen=True)
class Order(Dimension):
    """Permutations of the listed classes. A sampler draws a key for each class and sorts by it."""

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

    def parameters(self) -> dict[str, Parameter]:
        return {f"rank_{k}": ("real", 0, 1) for k in range(self.count)}

    def decode(self, drawn: Mapping[str, Any]) -> Any:
        return sorted(range(self.count), key=lambda k: drawn[f"rank_{k}"])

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

    def to_unit(self, value: Any) -> list[float]:
        return [math.log(value / self.low) / math.log(self.high / self.low)]

    def from_unit(self, unit: Sequence[float]) -> Any:
        value = float(f"{self.low * (self.high / self.low) ** unit[0]:.13g}")
        return min(self.high, max(self.low, value))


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
            each.replace(**{self.class_key: weight})
            if isinstance(each, Table)
            else fold_keys(each) | {self.class_key: weight}
            for each, weight in zip(others, value, strict=True)
        ]

    def to_unit(self, value: Any) -> list[float]:
        return [Real.to_unit(self, weight)[0] for weight in value]

    def from_unit(self, unit: Sequence[float]) -> Any:
        return [Real.from_unit(self, [each]) for each in unit]


@dataclass(frozen=True)
class UnitInterval(Dimension):
    """A scheme that is one probability."""

    @property
    def free(self) -> int:
        return 1

    def corners(self) -> list[Any]:
        return [{"probability": 0.0}]

    def to_unit(self, value: Any) -> list[float]:
        return [value["probability"]]

    def from_unit(self, unit: Sequence[float]) -> Any:
        return {"probability": float(unit[0])}


@dataclass(frozen=True)
class Scheme(Dimension):
    """A scheme too large for the generic search. A strategy of the family supplies its values."""

    form: str

    def corners(self) -> list[Any]:
        return [None]


def read_dimension(name: str, variable: Variable, given: Any, classes: int) -> Dimension | None:
    """The dimension that an entry of `[search.vary]` describes, or None if it varies nothing."""
    if variable.shape == "order":
        return Order(name, classes) if to_flag(given) else None
    if variable.shape == "scheme":
        form = to_keyword(given, variable.choices)
        return UnitInterval(name) if form == "probability" else Scheme(name, form)
    if variable.shape == "choice":
        listed = variable.choices if given is True else _listed(given)
        return Choice(name, tuple(dict.fromkeys(to_keyword(each, variable.choices) for each in listed)))
    if variable.shape == "count":
        return Ordinal(name, _counts(given, 1))
    if variable.shape == "split":
        total = _keys(given, "{ total = 40 } or { total = { min = 10, max = 60 } }", "total")["total"]
        try:
            return Split(name, Ordinal("total", _counts(total, 2)))
        except InputError as error:
            raise error.under("total") from None
    if variable.shape == "real" and not isinstance(given, Mapping):
        return Ordinal(name, sorted({to_positive(each) for each in _listed(given)}))
    low, high = _range(given, to_positive)
    if variable.shape == "real":
        return Real(name, low, high) if low < high else Ordinal(name, [low])
    if low == high:
        raise InputError("min equals max, so nothing varies. Widen the range.")
    return Weights(name, low, high, variable.class_key, classes) if classes > 1 else None


def _listed(given: Any) -> Sequence[Any]:
    values = given if isinstance(given, list | tuple | range) else [given]
    if not values:
        raise InputError("is an empty list. Give at least one value.")
    return values


def _keys(given: Any, example: str, *wanted: str) -> dict[str, Any]:
    if not isinstance(given, Mapping):
        raise InputError(f"must be written as {example}, not {shown(given)}.")
    keys = fold_keys(given)
    for key in (*keys, *wanted):
        if (key in keys) != (key in wanted):
            raise InputError(
                f"{'is not a known key' if key in keys else 'is required'}. Write {example}.", key
            )
    return keys


def _range(given: Any, convert: Callable[[Any], Any]) -> tuple[Any, Any]:
    keys, ends = _keys(given, "{ min = 1, max = 20 }", "min", "max"), []
    for key in ("min", "max"):
        try:
            ends.append(convert(keys[key]))
        except InputError as error:
            raise error.under(key) from None
    if ends[0] > ends[1]:
        raise InputError(f"min ({ends[0]:g}) is above max ({ends[1]:g}). Swap them.")
    return ends[0], ends[1]


def _counts(given: Any, least: int) -> Sequence[int]:
    if not isinstance(given, Mapping):
        return sorted({to_integer(each, least) for each in _listed(given)})
    low, high = _range(given, lambda value: to_integer(value, least))
    check_limit(high - low + 1, MAX_STATES, "values in a range")
    return range(low, high + 1)
