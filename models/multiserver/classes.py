"""The keys of one class of a multi-server model."""

from __future__ import annotations

import math
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, PlainValidator, model_validator

from queuewright.models.disciplines import DISCIPLINES, SCHEDULING_KEYS, Discipline
from queuewright.models.errors import InputError, shown
from queuewright.models.inputs.limits import MAX_ROOM, check_limit
from queuewright.models.inputs.powers import SIZE, TIME
from queuewright.models.inputs.tables import Flag, to_non_negative, to_number, to_positive
from queuewright.models.inputs.units import Amount, parse_quantity
from queuewright.models.links import PacketClass
from queuewright.models.multiserver.class_room import ClassRoom
from queuewright.models.traffic.packets import Places, PlacesOrNone, WaitingRoom

# The bytes that a class may send in a turn of round robin on a link, unless it has a weight: one full packet.
QUANTUM = 1500.0
# No packet is shorter than its IP header. A weight below that was meant to count packets.
SMALLEST_QUANTUM = 20


def _to_weight(value: Any) -> float | Amount:
    quantity = parse_quantity(value, SIZE) if isinstance(value, str) else None
    if quantity and quantity.power != SIZE:
        raise InputError(f'must be a number, or on a link a size such as "1500 B", not {shown(value)}.')
    number = quantity.in_unit("s") if quantity else to_number(value)
    if number <= 0:
        raise InputError(
            f"must be greater than 0, not {number:g}. To serve this class only when no other waits, give "
            'the others strict = true, or use discipline = "non-preemptive".'
        )
    number = to_positive(number)
    return Amount.written(quantity) if quantity else number


def _to_offset(value: Any) -> float:
    number = to_number(value)
    if number < 0:
        raise InputError(
            f"must be 0 or more, not {number:g}. Only the differences count, so add the same time to the "
            "offsets of all classes."
        )
    return to_non_negative(number)


class MultiserverClass(PacketClass):
    """A class of jobs. A key that is not given is None, so that it is left out of the model's table.

    Attributes
    ----------
    weight : its weight under weighted, round-robin or accumulating; 1 by default. Under round-robin on a
        link it is in bytes, and `QUANTUM` by default.
    strict : under weighted or round-robin, whether it is served before all classes that have a weight.
    offset : under deadline, the time from a job's arrival to its deadline; 0 by default.
    waiting_room, capacity, admit_below : its own limits, as in `ClassRoom`. On a link, its
        `waiting_room` may be a size or a time.
    """

    weight: Annotated[float | Amount, PlainValidator(_to_weight)] | None = None
    strict: Flag | None = None
    offset: Annotated[float, BeforeValidator(_to_offset), TIME] | None = None
    waiting_room: WaitingRoom | None = None
    capacity: Places | None = None
    admit_below: PlacesOrNone | None = None

    @model_validator(mode="after")
    def _within_limits(self) -> Self:
        for key, limit in self.room._asdict().items():
            check_limit(limit if limit < math.inf else 0, MAX_ROOM, "places", key)
        return self

    @property
    def room(self) -> ClassRoom:
        """Its limits that are written as numbers of jobs. A model's `queue` has those in bytes too."""
        limits = (self.waiting_room, self.capacity, self.admit_below)
        return ClassRoom(*(limit if isinstance(limit, int) else math.inf for limit in limits))

    def weight_or(self, default: float) -> float:
        """Its weight as a number, which for a size is its bytes."""
        return self.weight.number if isinstance(self.weight, Amount) else self.weight or default

    def with_weight_in(self, in_bytes: bool) -> Self:
        """The class with its plain weight as a size, or the other way. A weight of 1 is one `QUANTUM`."""
        if self.weight is None:
            return self
        if in_bytes:
            return self.replace(weight=Amount.of(max(SMALLEST_QUANTUM, QUANTUM * self.weight_or(1)), SIZE))
        return self.replace(weight=self.weight_or(QUANTUM) / QUANTUM)

    def check_weight(self, by_size: bool) -> None:
        """`by_size` says whether the discipline charges a class for its bytes."""
        if isinstance(self.weight, Amount) and not by_size:
            raise InputError(
                'is a size, which only discipline = "round-robin" on a link takes. Give a plain number.',
                "weight",
            )
        weight = self.weight_or(QUANTUM)
        if by_size and weight < SMALLEST_QUANTUM:
            raise InputError(
                f"is {weight:g} B, since round robin on a link charges by size. For "
                f'{weight:g} times a full packet in each turn, write "{QUANTUM * weight:g} B".',
                "weight",
            )

    def _unread_keys(self, discipline: Discipline) -> list[str]:
        return [
            key
            for key in SCHEDULING_KEYS
            if getattr(self, key) is not None and key not in discipline.class_keys
        ]

    def check_keys_for(self, discipline: Discipline) -> None:
        """Refuse a key that would silently do nothing under this discipline."""
        for key in self._unread_keys(discipline):
            readers = " or ".join(f'"{each.name}"' for each in DISCIPLINES.values() if key in each.class_keys)
            raise InputError(
                f"is not used by the discipline {discipline.name}. Remove it, or set discipline = {readers}.",
                key,
            )
        if self.strict and self.weight is not None:
            raise InputError(
                "is not used by a strict class, which goes before all weights. Remove it, or remove strict.",
                "weight",
            )

    def with_keys_for(self, discipline: Discipline) -> Self:
        """The class without the keys that this discipline does not read."""
        unread = self._unread_keys(discipline)
        return self.replace(**dict.fromkeys(unread)) if unread else self
