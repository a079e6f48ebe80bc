"""Rooms that vary in bytes or in time. A search counts them in whole steps, just as it counts places."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from decimal import Decimal
from typing import Any, NamedTuple

from queuewright.models.errors import InputError
from queuewright.models.inputs.powers import SIZE
from queuewright.models.inputs.tables import fold_keys
from queuewright.models.inputs.units import in_common_unit, read_quantity
from queuewright.models.traffic.packets import load_size
from queuewright.optimize.space.by_class import RoomSplit
from queuewright.optimize.space.dimensions import Ordinal
from queuewright.optimize.space.ranges import read_counts, read_list, read_range

# A step is a power of ten of the written unit. It is the largest of which the largest room has this many,
# so that the answer is good to a few percent, and of which every written value is a multiple.
FEWEST_STEPS = 30


class Step(NamedTuple):
    """So much of a unit of size or of time. `length` is the text of a decimal, which keeps it exact."""

    length: str
    unit: str

    def times(self, count: int) -> str:
        """That many steps, as a study would write them."""
        return f"{(count * Decimal(self.length)).normalize():f} {self.unit}"


@dataclass(frozen=True)
class MeasuredRoom(Ordinal):
    """A model's room, whose `levels` count steps."""

    step: Step

    def apply(self, value: Any, table: dict[str, Any]) -> None:
        table[self.name] = self.step.times(value)


@dataclass(frozen=True)
class MeasuredSplit(RoomSplit):
    """The same for the rooms of the classes."""

    step: Step = Step("1", "B")

    def apply(self, value: Any, table: dict[str, Any]) -> None:
        super().apply([self.step.times(each) for each in value], table)


def _in_steps(given: Any) -> tuple[Sequence[int], Step] | None:
    """The counts that a list or a range of quantities stands for; None if it has no units."""
    keys = fold_keys(given) if isinstance(given, Mapping) else None
    common = in_common_unit(list(keys.values()) if keys is not None else read_list(given))
    if common is None:
        return None
    numbers, unit = common
    if min(numbers) <= 0:
        raise InputError("must be large enough for the largest packet, so it cannot start at 0.")
    if keys is not None:
        read_range(dict(zip(keys, numbers, strict=True)), float)  # its faults are told in the written unit
    values = [Decimal(repr(each)) for each in numbers]
    length = Decimal(10) ** math.floor(math.log10(max(numbers) / FEWEST_STEPS))
    while any(each % length for each in values):
        length /= 10
    counts = [int(each / length) for each in values]
    return read_counts(counts if keys is None else dict(zip(keys, counts, strict=True)), 1), Step(
        str(length), unit
    )


def read_measured_room(name: str, given: Any) -> MeasuredRoom | None:
    """None if the values are plain counts."""
    found = _in_steps(given)
    return MeasuredRoom(name, *found) if found else None


def read_measured_split(
    name: str, key: str, total: Any, classes: Sequence[Mapping[str, Any]]
) -> MeasuredSplit | None:
    """None if the totals are plain counts. Every class gets at least the largest packet of any."""
    found = _in_steps(total)
    if found is None:
        return None
    totals, step = found
    step_bytes, largest = read_quantity(step.times(1), SIZE, "s") or 1.0, 0.0
    for each in classes:
        with contextlib.suppress(InputError):  # building the model reports a faulty or an unbounded size
            size = load_size(each.get("size")).largest
            largest = max(largest, size if size < math.inf else 0.0)
    least = max(1, math.ceil(largest / step_bytes - 1e-9))
    if totals[0] < least * len(classes):
        raise InputError(
            f"must be at least {step.times(least * len(classes))}, so that every class has room for the "
            "largest packet."
        )
    ranks = tuple(range(len(classes)))
    return MeasuredSplit(name, key, ranks, Ordinal("total_room", totals), least, step)
