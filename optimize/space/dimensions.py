"""One kind of dimension for each shape of variable that a family can declare."""

from __future__ import annotations

import bisect
import itertools
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

from queuewright.models.inputs.tables import Table, fold_keys


class Parameter(NamedTuple):
    """What a sampler draws from: whole numbers, reals or numbered categories in a closed range."""

    kind: Literal["whole", "real", "category"]
    low: float
    high: float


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
        return {f"{self.name}_{k}": Parameter("real", 0, 1) for k in range(self.free)}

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
        return {self.name: Parameter("whole", 0, len(self.levels) - 1)}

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
        return {self.name: Parameter("category", 0, len(self.levels) - 1)}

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
        return ([head, total - head] for total in self.totals.levels for head in range(1, total))

    def corners(self) -> list[Any]:
        even = [[total - total // 2, total // 2] for total in self.totals.corners()]
        return [*even, [1, self.totals.levels[-1] - 1]]

    def parameters(self) -> dict[str, Parameter]:
        return {**self.totals.parameters(), "head_share": Parameter("real", 0, 1)}

    def decode(self, drawn: Mapping[str, Any]) -> Any:
        total = self.totals.decode(drawn)
        head = min(total - 1, 1 + int(drawn["head_share"] * (total - 1)))
        return [head, total - head]

    def neighbours(self, value: Any, reach: int) -> Iterator[Any]:
        head, total = value[0], sum(value)
        moves = [(head + step, total) for step in _steps(reach)]
        for other in self.totals.neighbours(total, reach):
            moves += [(head, other), (head + other - total, other), (round(head * other / total), other)]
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
        return {f"rank_{k}": Parameter("real", 0, 1) for k in range(self.count)}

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
    """A scheme that is one probability, under the key `form`."""

    form: str

    @property
    def free(self) -> int:
        return 1

    def corners(self) -> list[Any]:
        return [{self.form: 0.0}]

    def to_unit(self, value: Any) -> list[float]:
        return [value[self.form]]

    def from_unit(self, unit: Sequence[float]) -> Any:
        return {self.form: float(unit[0])}


@dataclass(frozen=True)
class Scheme(Dimension):
    """A scheme too large for the generic search. A strategy of the family supplies its values.

    `kept` are the keys of the model's own scheme, with their values, that stay as they are.
    """

    form: str
    kept: tuple[tuple[str, Any], ...] = ()

    def apply(self, value: Any, table: dict[str, Any]) -> None:
        table[self.name] = value | dict(self.kept) if value else value

    def corners(self) -> list[Any]:
        return [None]
